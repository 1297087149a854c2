//! Client certificates, introspection, public routes and CORS: their tables, and the rules that span their keys.

use std::path::PathBuf;

use serde::Deserialize;
use smol_str::SmolStr;
use toml::Spanned;

use super::{Config, IssuerConfig, Loader, OneOrMany, Period, Protocol, RouteConfig, TlsConfig};

pub(super) const CLIENT_ISSUER: &str = "cert";
const CACHE: Period = Period::seconds(30);

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct IntrospectionConfig {
    pub client_id: String,
    pub client_secret_file: Option<Spanned<PathBuf>>,
    pub client_secret_env: Option<Spanned<String>>,
    cache: Option<Period>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CorsConfig {
    pub origins: OneOrMany<String>,
    pub methods: Option<OneOrMany<String>>,
    pub headers: Option<Vec<String>>,
    #[serde(default)]
    pub expose: Vec<String>,
    #[serde(default)]
    pub credentials: bool,
    pub max_age: Option<Period>,
}

impl IntrospectionConfig {
    /// How long an answer counts, in seconds.
    pub fn cache(&self) -> i64 {
        self.cache.unwrap_or(CACHE).whole_seconds()
    }
}

impl TlsConfig {
    /// The issuer's name for the certificates of `client_ca`; `None` without that key.
    pub fn client_issuer(&self) -> Option<SmolStr> {
        let name = self.client_issuer.as_ref().map_or(CLIENT_ISSUER.into(), |name| name.get_ref().0.clone());
        self.client_ca.is_some().then_some(name)
    }
}

impl Config {
    pub fn client_issuers(&self) -> impl Iterator<Item = SmolStr> {
        self.tls_tables().filter_map(TlsConfig::client_issuer)
    }

    fn tls_tables(&self) -> impl Iterator<Item = &TlsConfig> {
        self.settings.listeners.iter().flat_map(|listener| listener.tls.as_deref().unwrap_or_default())
    }
}

pub(super) fn validate(config: &Config, loader: &mut Loader) {
    let Config { source, settings } = config;
    for table in config.tls_tables() {
        loader.keep(tls(table, &settings.issuers).map_err(|cause| source.at(&table.cert).error(cause)));
    }
    for (earlier, each) in settings.issuers.iter().filter(|issuer| issuer.introspection.is_some()).enumerate() {
        loader.keep(introspecting(each, earlier).map_err(|cause| source.at(&each.name).error(cause)));
    }
    for each in settings.routes.iter().filter(|route| route.public) {
        loader.keep(public(each).map_err(|cause| source.at(&each.name).error(cause)));
    }
    // No error: taking the last authority away must shut its devices out, not fail the reload.
    for each in settings.routes.iter().filter(|route| route.client_cert && config.client_issuers().next().is_none()) {
        loader
            .report(source.at(&each.name).warning("no listener has `client_ca`, so this route refuses every request"));
    }
}

fn tls(table: &TlsConfig, issuers: &[IssuerConfig]) -> Result<(), String> {
    match table.client_issuer() {
        None if table.client_issuer.is_some() => Err("`client_issuer` needs `client_ca`".to_owned()),
        Some(name) if issuers.iter().any(|issuer| issuer.name.get_ref().0 == name) => {
            Err(format!("an [[issuer]] is named `{name}` too; give these certificates another `client_issuer`"))
        }
        _ => Ok(()),
    }
}

fn introspecting(issuer: &IssuerConfig, earlier: usize) -> Result<(), &'static str> {
    if earlier > 0 {
        Err("only one issuer can have `introspection`: an opaque token does not say whose it is")
    } else if issuer.builtin || issuer.jwks_file.is_some() {
        Err("`introspection` finds its endpoint by discovery, so it goes with neither `builtin` nor `jwks_file`")
    } else if issuer.introspection.as_ref().is_some_and(|table| !(1..=3600).contains(&table.cache())) {
        Err("`introspection.cache` must be from 1 second to 1 hour")
    } else {
        Ok(())
    }
}

fn public(route: &RouteConfig) -> Result<(), String> {
    if route.protocol == Protocol::Mqtt {
        return Err("an MQTT route cannot be `public`".to_owned());
    }
    let keys = [
        ("audience", route.audience.is_some()),
        ("resource", route.resource.is_some()),
        ("action", route.action.is_some()),
        ("action_field", route.action_field.is_some()),
        ("tier", route.tier.is_some()),
        ("attributes", route.attributes.is_some()),
        ("report", !route.reports.is_empty()),
        ("max_body", route.max_body.is_some()),
        ("forward_token", route.forward_token),
        ("client_cert", route.client_cert),
    ];
    keys.iter().find(|(_, written)| *written).map_or(Ok(()), |(key, _)| {
        Err(format!("`{key}` has no meaning on a public route, which asks for no credential and no policy"))
    })
}
