//! The shape of `watchgate.toml`. `docs/configuration.md` describes each key, or says which page does.

use std::net::{IpAddr, SocketAddr};
use std::num::{NonZeroU16, NonZeroUsize};
use std::path::{Path, PathBuf};

use serde::Deserialize;
use toml::Spanned;

use super::access::{self, IntrospectionConfig};
use super::admin::AdminConfig;
use super::federation::{self, EventNames, FederationConfig, PartyConfig, SourceConfig};
use super::sign_in::{ClientConfig, SignInConfig, StepUpConfig};
use super::values::{Network, Zone};
use super::{Limits, Loader, Name, OneOrMany, Period, Pointer, Protocol, RouteConfig, Source, validate};

#[derive(Debug)]
pub struct Config {
    pub source: Source,
    pub settings: Settings,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    state_dir: Option<PathBuf>,
    policy_dir: Option<PathBuf>,
    shadow_policy_dir: Option<PathBuf>,
    timezone: Option<Zone>,
    pub threads: Option<NonZeroU16>,
    pub max_connections: Option<NonZeroUsize>,
    pub drain: Option<Period>,
    #[serde(default)]
    pub(super) trusted_proxies: Vec<Network>,
    #[serde(default)]
    pub limits: Limits,
    #[serde(default, rename = "listener")]
    pub listeners: Vec<ListenerConfig>,
    pub admin: Option<AdminConfig>,
    pub metrics: Option<MetricsConfig>,
    pub store: Option<super::StoreConfig>,
    pub sign_in: Option<SignInConfig>,
    #[serde(default)]
    pub audit: AuditConfig,
    #[serde(default, rename = "issuer")]
    pub issuers: Vec<IssuerConfig>,
    #[serde(default, rename = "route")]
    pub routes: Vec<RouteConfig>,
    #[serde(default, rename = "signal_source")]
    pub signal_sources: Vec<SourceConfig>,
    #[serde(default, rename = "party")]
    pub parties: Vec<PartyConfig>,
    #[serde(default)]
    pub federation: FederationConfig,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ListenerConfig {
    pub address: Spanned<SocketAddr>,
    #[serde(default)]
    pub protocol: Protocol,
    pub route: Option<Spanned<Name>>,
    pub tls: Option<OneOrMany<TlsConfig>>,
    #[serde(default)]
    pub proxy_protocol: bool,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TlsConfig {
    pub cert: Spanned<PathBuf>,
    pub key: Option<Spanned<PathBuf>>,
    pub key_env: Option<Spanned<String>>,
    pub client_ca: Option<Spanned<PathBuf>>,
    pub(super) client_issuer: Option<Spanned<Name>>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct MetricsConfig {
    pub address: Spanned<SocketAddr>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AuditConfig {
    pub file: Option<Spanned<PathBuf>>,
    /// Whether allowed requests are logged too.
    pub allowed: Option<bool>,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct IssuerConfig {
    pub name: Spanned<Name>,
    pub url: Spanned<String>,
    pub audience: OneOrMany<String>,
    #[serde(default)]
    pub builtin: bool,
    pub jwks_file: Option<Spanned<PathBuf>>,
    pub ca_file: Option<Spanned<PathBuf>>,
    pub algorithms: Option<Spanned<OneOrMany<String>>>,
    leeway: Option<Period>,
    keep_revocations: Option<Period>,
    pub introspection: Option<IntrospectionConfig>,
    pub audience_claim: Option<Pointer>,
    pub subject_claim: Option<Pointer>,
    pub groups_claim: Option<Pointer>,
    pub sign_in: Option<ClientConfig>,
    #[serde(default)]
    pub step_up: Vec<StepUpConfig>,
    #[serde(default)]
    pub events: EventNames,
}

impl Settings {
    /// Every address that is listened on.
    pub fn addresses(&self) -> impl Iterator<Item = &Spanned<SocketAddr>> {
        let own = [self.admin.as_ref().map(|table| &table.address), self.metrics.as_ref().map(|table| &table.address)];
        self.listeners.iter().map(|table| &table.address).chain(own.into_iter().flatten())
    }
}

impl IssuerConfig {
    /// In seconds.
    pub fn leeway(&self) -> i64 {
        self.leeway.map_or(30, Period::whole_seconds)
    }

    /// In seconds.
    pub fn keep_revocations(&self) -> i64 {
        self.keep_revocations.map_or(365 * 86_400, Period::whole_seconds)
    }
}

impl Config {
    pub fn load(path: &Path, loader: &mut Loader) -> Option<Self> {
        let source = loader.read(path)?;
        // Valid TOML, but far more likely a save that failed than a wish to drop every route.
        if source.text.trim().is_empty() {
            loader.report(source.at_offset(0).error("the file is empty"));
        }
        let mut settings: Settings = loader.keep(source.toml())?;
        if let Some((sign_in, admin)) = settings.sign_in.as_mut().zip(settings.admin.as_ref()) {
            sign_in.consoles = admin.origins();
        }
        let config = Self { settings, source };
        validate::run(&config, loader);
        access::validate(&config, loader);
        federation::validate(&config, loader);
        super::store::validate(&config, loader);
        Some(config)
    }

    pub fn state_dir(&self) -> PathBuf {
        self.source.resolve(self.settings.state_dir.as_deref().unwrap_or(Path::new("state")))
    }

    pub fn policy_dir(&self) -> PathBuf {
        self.source.resolve(self.settings.policy_dir.as_deref().unwrap_or(Path::new("policies")))
    }

    pub fn shadow_policy_dir(&self) -> Option<PathBuf> {
        self.settings.shadow_policy_dir.as_deref().map(|folder| self.source.resolve(folder))
    }

    pub fn audit_file(&self) -> Option<PathBuf> {
        self.settings.audit.file.as_ref().map(|file| self.source.resolve(file.get_ref()))
    }

    pub fn timezone(&self) -> jiff::tz::TimeZone {
        self.settings.timezone.as_ref().map_or(jiff::tz::TimeZone::UTC, |zone| zone.0.clone())
    }

    pub fn party(&self, name: &str) -> Option<&PartyConfig> {
        self.settings.parties.iter().find(|party| party.name() == name)
    }

    pub fn trusts_proxy(&self, address: IpAddr) -> bool {
        self.settings.trusted_proxies.iter().any(|network| network.0.contains(&address))
    }

    pub fn admin_token(&self, loader: &mut Loader) -> Option<String> {
        self.settings.admin.as_ref()?.token(&self.source, loader)
    }
}
