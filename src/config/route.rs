//! The shape of a `[[route]]` table.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::path::PathBuf;

use serde::Deserialize;
use toml::Spanned;

use super::{CorsConfig, Name, OneOrMany, Period, Pointer, Protocol, Secret, UpstreamUrl};

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RouteConfig {
    pub name: Spanned<Name>,
    pub path: Option<Spanned<String>>,
    pub host: Option<Spanned<String>>,
    pub methods: Option<Spanned<OneOrMany<String>>>,
    #[serde(default)]
    pub protocol: Protocol,

    #[serde(default)]
    pub public: bool,
    #[serde(default)]
    pub client_cert: bool,
    pub cors: Option<Spanned<CorsConfig>>,

    pub audience: Option<Spanned<String>>,
    pub resource: Option<Spanned<String>>,
    pub action: Option<Spanned<String>>,
    pub action_field: Option<Pointer>,
    pub tier: Option<Spanned<Name>>,
    pub attributes: Option<Spanned<toml::Table>>,
    #[serde(default, rename = "report")]
    pub reports: Vec<ReportConfig>,
    pub max_body: Option<NonZeroUsize>,

    pub upstream: Spanned<OneOrMany<UpstreamUrl>>,
    #[serde(default)]
    pub upstream_tls: UpstreamTls,
    pub health_check: Option<Spanned<HealthCheck>>,
    pub connect_timeout: Option<Period>,
    pub timeout: Option<Period>,
    pub grpc: Option<bool>,
    pub strip_prefix: Option<Spanned<String>>,
    #[serde(default)]
    pub rewrite_host: bool,
    #[serde(default)]
    pub encoded_slashes: bool,
    #[serde(default)]
    pub forward_token: bool,

    #[serde(default, rename = "topic")]
    pub topics: Vec<TopicConfig>,
    pub username: Option<String>,
    pub password_file: Option<Spanned<PathBuf>>,
    pub password_env: Option<Spanned<String>>,
    pub max_packet: Option<NonZeroUsize>,
    pub denied_publish: Option<DeniedPublish>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TopicConfig {
    pub pattern: Spanned<String>,
    pub resource: Option<Spanned<String>>,
    pub tier: Option<Spanned<Name>>,
    pub attributes: Option<Spanned<toml::Table>>,
    #[serde(default, rename = "report")]
    pub reports: Vec<ReportConfig>,
}

/// Fields of an authorized caller's JSON that become stored attributes.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ReportConfig {
    pub entity: Option<Spanned<String>>,
    pub follow: Option<String>,
    pub fields: Spanned<BTreeMap<String, Pointer>>,
    pub ttl: Option<Period>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct UpstreamTls {
    pub ca_file: Option<Spanned<PathBuf>>,
    pub server_name: Option<Spanned<String>>,
    /// The gateway's own, for an upstream that lets nobody else in.
    pub cert: Option<Spanned<PathBuf>>,
    key: Option<Spanned<PathBuf>>,
    key_env: Option<Spanned<String>>,
}

impl UpstreamTls {
    pub fn key(&self) -> Secret<'_> {
        Secret::new("key", &self.key, &self.key_env)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct HealthCheck {
    pub path: Option<String>,
    pub interval: Option<Period>,
}

/// What happens to a denied publish before MQTT 5, which has no way to say no.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum DeniedPublish {
    #[default]
    Drop,
    Close,
}
