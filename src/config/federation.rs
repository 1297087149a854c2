//! `[[signal_source]]`, `[[party]]` and `[federation]`: their tables, and the rules that span their keys.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use smol_str::SmolStr;
use toml::Spanned;

use super::validate::distinct;
use super::{Config, Loader, Name, OneOrMany, Period, Pointer, Secret, check_fetchable, suggest};

const TIMEOUT: Period = Period::seconds(2);
const CACHE: Period = Period::seconds(300);
const USUAL_AFTER: Period = Period::seconds(86_400);
const MAX_QUEUED: usize = 10_000;
const MAX_QUEUED_RANGE: RangeInclusive<usize> = 16..=100_000;

/// What a person can let a party have.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Field {
    Revocations,
    Risk,
    Compliance,
    Ip,
    Device,
    #[serde(rename = "used:ip")]
    UsedIp,
    #[serde(rename = "used:device")]
    UsedDevice,
}

pub type Fields = BTreeSet<Field>;

/// A Shared Signals transmitter that this gateway listens to.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SourceConfig {
    pub name: Spanned<Name>,
    pub issuer: Spanned<String>,
    pub audience: OneOrMany<String>,
    pub subjects_of: Spanned<OneOrMany<Name>>,
    pub jwks_file: Option<Spanned<PathBuf>>,
    pub ca_file: Option<Spanned<PathBuf>>,
    /// Takes events without their `typ`, or with `sub` or `exp`, as from before the specification.
    #[serde(default)]
    pub lenient: bool,
    pub max_age: Option<Period>,
    pub silent_after: Option<Period>,
    /// With a client or a token, the gateway sets up its stream itself.
    pub client: Option<SourceClient>,
    pub token_file: Option<Spanned<PathBuf>>,
    pub token_env: Option<Spanned<String>>,
    /// Without it, such a stream is polled.
    pub push_url: Option<String>,
    #[serde(default)]
    add_subjects: bool,
    /// What is asked for by the UMA grant.
    #[serde(default)]
    pub fields: Fields,
    timeout: Option<Period>,
    cache: Option<Period>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SourceClient {
    pub id: String,
    pub secret_file: Option<Spanned<PathBuf>>,
    pub secret_env: Option<Spanned<String>>,
    pub token_endpoint: Option<String>,
    pub scope: Option<String>,
}

/// How an issuer's subjects are named in events, where that differs from its tokens.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct EventNames {
    pub iss: Option<String>,
    pub claim: Option<Pointer>,
}

/// A receiver of this gateway's events.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PartyConfig {
    pub name: Spanned<Name>,
    label: Option<String>,
    pub secret_file: Option<Spanned<PathBuf>>,
    pub secret_env: Option<Spanned<String>>,
    pub subjects_of: Spanned<OneOrMany<Name>>,
    /// What people can grant it.
    pub fields: Fields,
    audience: Option<String>,
    pairwise: Option<bool>,
    /// The only address that it can have events pushed to.
    pub push_url: Option<String>,
    pub ca_file: Option<Spanned<PathBuf>>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct FederationConfig {
    usual_after: Option<Period>,
    max_queued: Option<Spanned<usize>>,
    /// An RSA key. Without it events are signed with a P-256 key of the gateway's own.
    pub key_file: Option<Spanned<PathBuf>>,
    pub key_env: Option<Spanned<String>>,
}

impl Field {
    pub const ALL: [Self; 7] =
        [Self::Revocations, Self::Risk, Self::Compliance, Self::Ip, Self::Device, Self::UsedIp, Self::UsedDevice];

    pub fn name(self) -> &'static str {
        match self {
            Self::Revocations => "revocations",
            Self::Risk => "risk",
            Self::Compliance => "compliance",
            Self::Ip => "ip",
            Self::Device => "device",
            Self::UsedIp => "used:ip",
            Self::UsedDevice => "used:device",
        }
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|field| field.name() == name)
    }

    /// It is answered when asked, not sent as an event.
    pub fn is_derived(self) -> bool {
        matches!(self, Self::UsedIp | Self::UsedDevice)
    }
}

impl SourceConfig {
    pub fn name(&self) -> &SmolStr {
        &self.name.get_ref().0
    }

    pub fn url(&self) -> &str {
        self.issuer.get_ref()
    }

    pub fn speaks_of(&self, issuer: &str) -> bool {
        self.subjects_of.get_ref().iter().any(|name| name.0 == issuer)
    }

    pub fn manages_stream(&self) -> bool {
        self.client.is_some() || self.token().is_given()
    }

    pub fn token(&self) -> Secret<'_> {
        Secret::new("token_file", &self.token_file, &self.token_env)
    }

    pub fn adds_subjects(&self) -> bool {
        self.add_subjects || !self.fields.is_empty()
    }

    pub fn is_asked(&self) -> bool {
        self.fields.iter().any(|field| field.is_derived())
    }

    /// How long a request waits for its answer.
    pub fn timeout(&self) -> Period {
        self.timeout.unwrap_or(TIMEOUT)
    }

    /// How long an answer counts, in seconds.
    pub fn cache(&self) -> i64 {
        self.cache.unwrap_or(CACHE).whole_seconds()
    }
}

impl PartyConfig {
    pub fn name(&self) -> &SmolStr {
        &self.name.get_ref().0
    }

    pub fn label(&self) -> &str {
        self.label.as_deref().unwrap_or(self.name())
    }

    pub fn audience(&self) -> &str {
        self.audience.as_deref().unwrap_or(self.name())
    }

    /// Else it is told the issuer's own names, of all who have granted it something.
    pub fn is_pairwise(&self) -> bool {
        self.pairwise != Some(false)
    }

    /// `subject` is an id such as `city/alice`.
    pub fn may_know(&self, subject: &str) -> bool {
        subject
            .split_once('/')
            .is_some_and(|(issuer, _)| self.subjects_of.get_ref().iter().any(|name| name.0 == issuer))
    }
}

impl FederationConfig {
    /// The seconds that must lie between the first and the latest use of what is to count as usual.
    pub fn usual_after(&self) -> i64 {
        self.usual_after.unwrap_or(USUAL_AFTER).whole_seconds()
    }

    /// How many events can wait for one party.
    pub fn max_queued(&self) -> usize {
        self.max_queued.as_ref().map_or(MAX_QUEUED, |limit| *limit.get_ref())
    }
}

pub(super) fn validate(config: &Config, loader: &mut Loader) {
    let Config { source: file, settings } = config;
    distinct(config, loader, "source name", settings.signal_sources.iter().map(|source| &source.name));
    distinct(config, loader, "source issuer", settings.signal_sources.iter().map(|source| &source.issuer));
    distinct(config, loader, "party name", settings.parties.iter().map(|party| &party.name));
    let known = || settings.issuers.iter().map(|issuer| issuer.name.get_ref().0.as_str());
    let lists = settings.signal_sources.iter().map(|source| &source.subjects_of);
    for list in lists.chain(settings.parties.iter().map(|party| &party.subjects_of)) {
        if let Some(Name(name)) = list.get_ref().iter().find(|name| !known().any(|own| own == name.0)) {
            loader.report(
                file.at(list).error(format!("there is no [[issuer]] named `{name}`{}", suggest(name, known()))),
            );
        }
    }
    if let Some(limit) = &settings.federation.max_queued
        && !MAX_QUEUED_RANGE.contains(limit.get_ref())
    {
        let (least, most) = MAX_QUEUED_RANGE.into_inner();
        loader.report(file.at(limit).error(format!("`max_queued` is from {least} to {most}")));
    }
    let is_spoken_of = |name: &str| settings.signal_sources.iter().any(|source| source.speaks_of(name));
    for issuer in
        settings.issuers.iter().filter(|issuer| issuer.subject_claim.is_some() && issuer.events.claim.is_none())
    {
        if is_spoken_of(&issuer.name.get_ref().0) {
            let advice = "events name subjects by `sub`, not by `subject_claim`; set `events = { claim = \"/sub\" }`";
            loader.report(file.at(&issuer.name).warning(advice));
        }
    }
    for each in &settings.signal_sources {
        loader.keep(source(each).map_err(|cause| file.at(&each.name).error(cause)));
        if each.max_age.is_some() && !each.fields.is_empty() {
            let cause = "a Watchgate sends a state only when it changes, so `max_age` would end one that still holds; use `silent_after`";
            loader.report(file.at(&each.name).warning(cause));
        }
    }
    for each in &settings.parties {
        loader.keep(party(each, config).map_err(|cause| file.at(&each.name).error(cause)));
    }
}

fn source(source: &SourceConfig) -> Result<(), String> {
    let is_called = source.jwks_file.is_none() || source.manages_stream();
    let token_endpoint = source.client.as_ref().and_then(|client| client.token_endpoint.as_deref());
    for address in [is_called.then(|| source.url()), source.push_url.as_deref(), token_endpoint].into_iter().flatten() {
        check_fetchable(address)?;
    }
    let is_zero = |period: &Option<Period>| period.is_some_and(|period| period.whole_seconds() == 0);
    first_broken([
        (
            source.url().is_empty() || source.audience.iter().any(String::is_empty),
            "a source's `issuer` and `audience` cannot be empty",
        ),
        (source.client.is_some() && source.token_file.is_some(), "write `client` or `token_file`, not both"),
        (source.client.is_some() && source.token_env.is_some(), "write `client` or `token_env`, not both"),
        (
            !source.manages_stream() && (source.push_url.is_some() || source.add_subjects),
            "`push_url` and `add_subjects` are for a stream that the gateway sets up, which needs `client` or `token_file`",
        ),
        (
            source.client.is_none() && !source.fields.is_empty(),
            "`fields` are granted to a client, so they need `client`",
        ),
        (
            !source.is_asked() && (source.timeout.is_some() || source.cache.is_some()),
            "`timeout` and `cache` need a `used:` field in `fields`",
        ),
        (
            source.timeout().0.is_zero() || source.timeout().whole_seconds() > 10,
            "`timeout` is more than zero and at most 10 seconds",
        ),
        (
            [source.max_age, source.silent_after, source.cache].iter().any(is_zero),
            "`max_age`, `silent_after` and `cache` are at least a second",
        ),
    ])
}

fn party(party: &PartyConfig, config: &Config) -> Result<(), String> {
    party.push_url.as_deref().map(check_fetchable).transpose()?;
    first_broken([
        (
            config.settings.sign_in.is_none(),
            "people must be able to sign in to give their consent, so a party needs [sign_in]",
        ),
        (party.fields.is_empty(), "without `fields` nobody could grant this party anything"),
        (
            !party.is_pairwise() && party.fields.iter().any(|field| field.is_derived()),
            "`used:` fields need a pairwise party",
        ),
    ])
}

fn first_broken<const N: usize>(rules: [(bool, &str); N]) -> Result<(), String> {
    rules.into_iter().find(|(broken, _)| *broken).map_or(Ok(()), |(_, rule)| Err(rule.to_owned()))
}
