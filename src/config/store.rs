//! `[store]`: where the state is kept when several gateways share it.

use std::path::PathBuf;
use std::time::Duration;

use serde::Deserialize;
use toml::Spanned;
use url::{Host, Url};

use super::{Config, Loader, Name, OneOrMany, Period, Secret};

const LEASE: Period = Period::seconds(20);
const LEASES: std::ops::RangeInclusive<Duration> = Duration::from_secs(1)..=Duration::from_mins(5);
/// NATS takes up to 9 s to elect a leader.
const OUTLASTS_AN_ELECTION: Duration = Duration::from_secs(12);
const LONGEST_STALE: Duration = Duration::from_hours(24);

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct StoreConfig {
    pub url: Option<Spanned<OneOrMany<String>>>,
    lease: Option<Spanned<Period>>,
    serve_stale: Option<Spanned<Period>>,
    name: Option<Spanned<Name>>,
    pub node: Option<Spanned<Name>>,
    pub replicas: Option<Spanned<usize>>,
    pub ca_file: Option<Spanned<PathBuf>>,
    pub cert: Option<Spanned<PathBuf>>,
    key: Option<Spanned<PathBuf>>,
    key_env: Option<Spanned<String>>,
    pub user: Option<Spanned<String>>,
    password_file: Option<Spanned<PathBuf>>,
    password_env: Option<Spanned<String>>,
    token_file: Option<Spanned<PathBuf>>,
    token_env: Option<Spanned<String>>,
    credentials_file: Option<Spanned<PathBuf>>,
    credentials_env: Option<Spanned<String>>,
}

impl StoreConfig {
    pub fn servers(&self) -> &[String] {
        self.url.as_ref().map_or(&[], |urls| urls.get_ref())
    }

    pub fn name(&self) -> &str {
        self.name.as_ref().map_or("watchgate", |name| &name.get_ref().0)
    }

    pub fn lease(&self) -> Duration {
        self.lease.as_ref().map_or(LEASE, |lease| *lease.get_ref()).0
    }

    pub fn serve_stale(&self) -> Duration {
        self.serve_stale.as_ref().map_or(Duration::ZERO, |period| period.get_ref().0)
    }

    /// Then it holds for the servers that are learnt from the others too.
    pub fn requires_tls(&self) -> bool {
        let is_secure = |url: &String| Url::parse(url).is_ok_and(|url| url.scheme() == "tls");
        self.ca_file.is_some() || self.cert.is_some() || self.servers().iter().any(is_secure)
    }

    pub fn key(&self) -> Secret<'_> {
        Secret::new("key", &self.key, &self.key_env)
    }

    /// The password, the token and the credentials.
    pub fn secrets(&self) -> [Secret<'_>; 3] {
        [
            Secret::new("password_file", &self.password_file, &self.password_env),
            Secret::new("token_file", &self.token_file, &self.token_env),
            Secret::new("credentials_file", &self.credentials_file, &self.credentials_env),
        ]
    }
}

pub(super) fn validate(Config { source, settings }: &Config, loader: &mut Loader) {
    let Some(store) = &settings.store else { return };
    let logins @ [has_password, ..] = store.secrets().map(Secret::is_given);
    let Some(url) = &store.url else {
        let names = store.user.is_some() || store.name.is_some() || store.node.is_some() || store.replicas.is_some();
        if names || store.requires_tls() || logins.contains(&true) {
            let table = source.at_offset(source.text.find("[store]").unwrap_or(0));
            loader.report(table.error("[store] needs `url` for these keys, or the state is not shared"));
        }
        return;
    };
    let place = source.at(url);
    let local: Option<Vec<bool>> = loader.keep(
        store.servers().iter().map(|url| is_local(url)).collect::<Result<_, _>>().map_err(|cause| place.error(cause)),
    );
    if local.is_some_and(|local| local.contains(&false)) && !store.requires_tls() {
        loader.report(place.warning("signing keys and all facts cross the network in the clear; use tls://"));
    }
    let rules = [
        (store.cert.is_some() != store.key().is_given(), "`cert` and `key` go together"),
        (store.user.is_some() != has_password, "`user` and a password go together"),
        (
            logins.iter().filter(|is_given| **is_given).count() > 1,
            "give a password, a token or credentials, not several",
        ),
    ];
    loader.problems.extend(rules.iter().filter(|(is_broken, _)| *is_broken).map(|(_, rule)| place.error(rule)));
    match store.lease.as_ref().map(|lease| (source.at(lease), lease.get_ref().0)) {
        Some((place, lease)) if !LEASES.contains(&lease) => loader.report(place.error("a lease lasts from 1s to 5m")),
        Some((place, lease)) if lease < OUTLASTS_AN_ELECTION && store.servers().len() > 1 => {
            loader.report(place.warning(
                "electing a NATS leader can take 9 s, in which a lease this short runs out and every stream is cut",
            ))
        }
        _ => {}
    }
    let errors = [
        (
            store.serve_stale.as_ref().filter(|period| period.get_ref().0 > LONGEST_STALE).map(Spanned::span),
            "`serve_stale` is at most 24h",
        ),
        (
            store.replicas.as_ref().filter(|count| ![1, 3, 5].contains(count.get_ref())).map(Spanned::span),
            "`replicas` is 1, 3 or 5",
        ),
        (
            store.name.as_ref().filter(|_| store.name().contains('.')).map(Spanned::span),
            "NATS allows no `.` in a stream's name",
        ),
    ];
    loader
        .problems
        .extend(errors.into_iter().filter_map(|(span, rule)| Some(source.at_offset(span?.start).error(rule))));
}

/// The cause never quotes the URL, which may hold a password.
fn is_local(url: &str) -> Result<bool, &'static str> {
    let form = "a store's URL is nats://HOST:PORT or tls://HOST:PORT; write several as a list";
    let url = Url::parse(url).ok().filter(|url| ["nats", "tls"].contains(&url.scheme())).ok_or(form)?;
    if !url.username().is_empty() || url.password().is_some() {
        return Err("keep credentials out of the URL: use `user` with `password_file`, or `token_file`");
    }
    match url.host().filter(|_| ["", "/"].contains(&url.path()) && url.query().is_none()).ok_or(form)? {
        Host::Ipv6(address) => Ok(address.is_loopback()),
        host => Ok(host.to_string().eq_ignore_ascii_case("localhost")
            || host.to_string().parse().is_ok_and(|address: std::net::Ipv4Addr| address.is_loopback())),
    }
}
