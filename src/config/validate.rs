//! Rules that span several keys.

use std::collections::HashSet;
use std::hash::Hash;

use toml::Spanned;
use url::Host;

use super::{
    Config, IssuerConfig, ListenerConfig, Loader, Origin, Problem, Protocol, RouteConfig, SignInConfig,
    check_fetchable, suggest,
};

pub fn run(config: &Config, loader: &mut Loader) {
    let Config { source, settings } = config;
    let admin = settings.admin.as_ref().map(|admin| &admin.address);
    let metrics = settings.metrics.as_ref().map(|metrics| &metrics.address);
    let addresses = settings.listeners.iter().map(|listener| &listener.address).chain(admin).chain(metrics);
    distinct(config, loader, "address", addresses);
    distinct(config, loader, "issuer name", settings.issuers.iter().map(|issuer| &issuer.name));
    distinct(config, loader, "issuer URL", settings.issuers.iter().map(|issuer| &issuer.url));
    distinct(config, loader, "route name", settings.routes.iter().map(|route| &route.name));

    if let Some(address) = admin.filter(|address| !address.get_ref().ip().is_loopback()) {
        loader.report(
            source.at(address).warning("the admin API has no TLS, so its token crosses the network in the clear"),
        );
    }
    if let Some(second) = settings.issuers.iter().filter(|issuer| issuer.builtin).nth(1) {
        loader.report(source.at(&second.name).error("only one issuer can be `builtin`"));
    }
    sign_in(config, loader);
    loader.problems.extend(shared_password_host(config));
    loader.keep(console(config));
    for each in &settings.listeners {
        loader.keep(listener(each, &settings.routes).map_err(|cause| source.at(&each.address).error(cause)));
        if each.proxy_protocol && settings.trusted_proxies.is_empty() {
            loader.report(source.at(&each.address).error("`proxy_protocol` needs the balancers in `trusted_proxies`"));
        }
    }
    for each in &settings.issuers {
        loader.keep(issuer(each).map_err(|cause| source.at(&each.url).error(cause)));
    }
    for each in &settings.routes {
        loader.keep(route(each).map_err(|cause| source.at(&each.name).error(cause)));
        if each.upstream.get_ref().iter().any(|url| url.scheme.protocol() != each.protocol) {
            loader.report(source.at(&each.upstream).error(match each.protocol {
                Protocol::Http => {
                    "an HTTP route (WebSocket included) needs an http://, https:// or h2c:// upstream; \
                                   for a broker add `protocol = \"mqtt\"`"
                }
                Protocol::Mqtt => "an MQTT route needs an mqtt://, mqtts://, ws:// or wss:// upstream",
            }));
        }
    }
}

pub(super) fn distinct<'a, T: Hash + Eq + 'a>(
    config: &Config,
    loader: &mut Loader,
    what: &str,
    values: impl Iterator<Item = &'a Spanned<T>>,
) {
    let mut seen = HashSet::new();
    for value in values {
        if let Some(first) = seen.replace(value) {
            loader.report(
                config.source.at(value).error(format!("this {what} is already used at {}", config.source.at(first))),
            );
        }
    }
}

fn sign_in(Config { source, settings }: &Config, loader: &mut Loader) {
    for issuer in &settings.issuers {
        let expected = settings.sign_in.as_ref().and_then(SignInConfig::home).map(|home| format!("{home}/.watchgate"));
        let cause = match (&issuer.sign_in, expected) {
            (Some(_), _) if issuer.builtin || issuer.jwks_file.is_some() => {
                "an issuer's `sign_in` is for another provider, found by discovery".to_owned()
            }
            (Some(_), None) => "an issuer's `sign_in` needs a [sign_in] table that lists the origins".to_owned(),
            (None, Some(url)) if issuer.builtin && url != *issuer.url.get_ref() => {
                format!("people sign in at the first origin, so the built-in issuer's URL must be {url:?}")
            }
            _ if issuer.builtin && (!issuer.step_up.is_empty() || issuer.subject_claim.is_some()) => {
                "the built-in issuer takes no `step_up` or `subject_claim`".to_owned()
            }
            _ => continue,
        };
        loader.report(source.at(&issuer.url).error(cause));
    }
    let is_word =
        |acr: &str| !acr.is_empty() && acr.bytes().all(|byte| byte.is_ascii_graphic() && !b"\"\\".contains(&byte));
    for level in
        settings.issuers.iter().flat_map(|issuer| &issuer.step_up).filter(|level| !is_word(level.acr.get_ref()))
    {
        loader.report(source.at(&level.acr).error("an `acr` is one word without quotes"));
    }
    let known = || settings.issuers.iter().flat_map(|issuer| issuer.audience.iter()).map(String::as_str);
    for audience in settings
        .routes
        .iter()
        .filter_map(|route| route.audience.as_ref())
        .filter(|name| !known().any(|own| own == name.get_ref()))
    {
        loader.report(
            source.at(audience).error(format!("no issuer lists this audience{}", suggest(audience.get_ref(), known()))),
        );
    }

    let Some(table) = &settings.sign_in else { return };
    let (place, origins) = (source.at(&table.origins), table.origins.get_ref());
    if origins.iter().map(|origin| origin.authority()).collect::<HashSet<_>>().len() < origins.len() {
        loader.report(place.error("two origins have the same host and port"));
    }
    if table.idle() == 0 || table.lifetime() == 0 {
        loader.report(place.error("with an `idle` or `lifetime` of zero nobody could stay signed in"));
    }
    if !settings.issuers.iter().any(|issuer| issuer.builtin || issuer.sign_in.is_some()) {
        loader.report(place.error("signing in needs an issuer with `builtin = true` or with `sign_in`"));
    }
    let is_exposed = |origin: &&Origin| !origin.as_str().starts_with("https:") && !is_local(origin);
    if let Some(origin) = origins.iter().chain(&table.consoles).find(is_exposed) {
        loader.report(place.warning(format!("passwords and cookies for {origin} cross the network in the clear")));
    }
}

fn is_local(origin: &Origin) -> bool {
    url::Url::parse(origin.as_str()).is_ok_and(|url| match url.host() {
        Some(Host::Domain(name)) => name == "localhost" || name.ends_with(".localhost"),
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        None => false,
    })
}

/// A script on the page's origin can read a form, and a service worker every later one. Loopback is for trying out.
fn shared_password_host(Config { source, settings }: &Config) -> Option<Problem> {
    let table = settings.sign_in.as_ref().filter(|_| settings.issuers.iter().any(|issuer| issuer.builtin))?;
    let home = url::Url::parse(table.home().filter(|home| !is_local(home))?.as_str()).ok()?;
    let host = home.host_str()?;
    let serves_it =
        |written: String| written.strip_prefix('*').map_or(written == host, |suffix| host.ends_with(suffix));
    let is_there = |route: &&RouteConfig| {
        route.protocol == Protocol::Http
            && route.host.as_ref().is_none_or(|own| serves_it(own.get_ref().to_lowercase()))
    };
    let name = &settings.routes.iter().find(is_there)?.name.get_ref().0;
    Some(source.at(&table.origins).warning(format!(
        "the route `{name}` is served on {host}, where passwords are typed, so its scripts could read them; \
         give signing in a host of its own, and each route a `host`"
    )))
}

fn console(Config { source, settings }: &Config) -> Result<(), Problem> {
    let Some(origin) = settings.admin.as_ref().and_then(|admin| admin.origin.as_ref()) else { return Ok(()) };
    let is_taken = |other: &Origin| other.authority() == origin.get_ref().authority();
    match &settings.sign_in {
        None => Err("the admin token does not count at this origin, so it needs a [sign_in] table"),
        Some(table) if table.origins.get_ref().iter().any(is_taken) => {
            Err("the console needs an origin of its own, or an application's scripts could administer the gateway")
        }
        Some(_) => Ok(()),
    }
    .map_err(|cause| source.at(origin).error(cause))
}

fn listener(listener: &ListenerConfig, routes: &[RouteConfig]) -> Result<(), String> {
    let brokers =
        || routes.iter().filter(|route| route.protocol == Protocol::Mqtt).map(|route| route.name.get_ref().0.as_str());
    match (listener.protocol, listener.route.as_ref().map(|name| name.get_ref().0.as_str())) {
        (Protocol::Http, Some(_)) => Err("`route` belongs to a listener with `protocol = \"mqtt\"`".to_owned()),
        (Protocol::Mqtt, None) => Err("an MQTT listener needs `route`, the name of an MQTT route".to_owned()),
        (Protocol::Mqtt, Some(name)) if !brokers().any(|broker| broker == name) => {
            Err(format!("there is no MQTT route named `{name}`{}", suggest(name, brokers())))
        }
        _ => Ok(()),
    }
}

fn issuer(issuer: &IssuerConfig) -> Result<(), String> {
    if issuer.url.get_ref().is_empty() || issuer.audience.iter().any(String::is_empty) {
        return Err("an issuer's `url` and `audience` cannot be empty".to_owned());
    }
    match (issuer.builtin, &issuer.jwks_file) {
        (true, Some(_)) => Err("the built-in issuer has its own key, so it takes no `jwks_file`".to_owned()),
        (false, None) => check_fetchable(issuer.url.get_ref()).map(drop),
        _ => Ok(()),
    }
}

/// A key that would be ignored is an error: its writer expects it to protect something.
fn route(route: &RouteConfig) -> Result<(), String> {
    let http_keys = [
        ("methods", route.methods.is_some()),
        ("resource", route.resource.is_some()),
        ("action", route.action.is_some()),
        ("action_field", route.action_field.is_some()),
        ("report", !route.reports.is_empty()),
        ("strip_prefix", route.strip_prefix.is_some()),
        ("grpc", route.grpc.is_some()),
        ("rewrite_host", route.rewrite_host),
        ("forward_token", route.forward_token),
        ("health_check.path", route.health_check.as_ref().is_some_and(|check| check.get_ref().path.is_some())),
    ];
    let mqtt_keys = [
        ("topic", !route.topics.is_empty()),
        ("username", route.username.is_some()),
        ("password_file", route.password_file.is_some()),
        ("password_env", route.password_env.is_some()),
        ("max_packet", route.max_packet.is_some()),
        ("denied_publish", route.denied_publish.is_some()),
    ];
    let (foreign, kind) = match route.protocol {
        Protocol::Http => (mqtt_keys.as_slice(), "needs `protocol = \"mqtt\"`"),
        Protocol::Mqtt => (http_keys.as_slice(), "has no meaning on an MQTT route"),
    };
    if let Some((key, _)) = foreign.iter().find(|(_, written)| *written) {
        return Err(format!("`{key}` {kind}"));
    }
    let has_tls = route.upstream.get_ref().iter().any(|url| url.scheme.is_tls());
    let tls = &route.upstream_tls;
    let rules = [
        (route.protocol == Protocol::Http && route.path.is_none(), "missing key `path`"),
        (route.action.is_some() && route.action_field.is_some(), "write `action` or `action_field`, not both"),
        (route.password_file.is_some() && route.username.is_none(), "`password_file` needs `username`"),
        (route.password_env.is_some() && route.username.is_none(), "`password_env` needs `username`"),
        (tls.key().is_given() && tls.cert.is_none(), "a key in `upstream_tls` needs `cert`"),
        (
            !has_tls && (tls.ca_file.is_some() || tls.server_name.is_some() || tls.cert.is_some()),
            "`upstream_tls` needs an https://, mqtts:// or wss:// upstream",
        ),
        (
            [route.timeout, route.connect_timeout].iter().flatten().any(|period| period.0.is_zero()),
            "a timeout of zero would fail every request",
        ),
    ];
    rules.iter().find(|(broken, _)| *broken).map_or(Ok(()), |(_, rule)| Err((*rule).to_owned()))
}
