//! The shape of `[sign_in]`, and of an issuer's part in it.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use serde::Deserialize;
use smol_str::SmolStr;
use toml::Spanned;

use super::{OneOrMany, Period};
use crate::unique;

const IDLE: Period = Period::seconds(3600);
const LIFETIME: Period = Period::seconds(12 * 3600);

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SignInConfig {
    /// The first is where people sign in; the others get the sign-in handed over.
    pub origins: Spanned<OneOrMany<Origin>>,
    pub title: Option<String>,
    idle: Option<Period>,
    lifetime: Option<Period>,
    #[serde(default)]
    pub sign_out: SignOut,
    /// The console's origins, from `[admin]`. They take part like the others.
    #[serde(skip)]
    pub consoles: Vec<Origin>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SignOut {
    /// Ends all that the person was issued until then.
    #[default]
    Everywhere,
    /// Ends this browser's sign-in, and the tokens of its session.
    Browser,
}

/// The gateway as a client of an issuer.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ClientConfig {
    pub client_id: String,
    pub client_secret_file: Option<Spanned<PathBuf>>,
    pub client_secret_env: Option<Spanned<String>>,
    pub scopes: Option<Vec<String>>,
    pub label: Option<String>,
    /// `false` for an issuer whose user info is not to be asked for.
    pub user_info: Option<bool>,
    /// Further parameters for the authorization request.
    #[serde(default)]
    pub parameters: std::collections::BTreeMap<String, String>,
}

/// A stronger sign-in that an issuer offers.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct StepUpConfig {
    pub acr: Spanned<String>,
    /// What its tokens then claim, as far as the trust score reads it.
    #[serde(default)]
    pub claims: toml::Table,
}

/// Scheme, host and port, as a browser writes them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Origin {
    text: SmolStr,
    /// Browsers share cookies between ports, so each origin's have a name of their own.
    pub cookie: SmolStr,
}

impl SignInConfig {
    pub fn home(&self) -> Option<&Origin> {
        self.origins.get_ref().first()
    }

    /// The origin that a request with this `Host` was sent to.
    pub fn origin_of(&self, authority: &[u8]) -> Option<&Origin> {
        self.origins.get_ref().iter().chain(&self.consoles).find(|origin| origin.has_authority(authority))
    }

    pub fn origin_named(&self, text: &str) -> Option<&Origin> {
        self.origins.get_ref().iter().chain(&self.consoles).find(|origin| origin.as_str() == text)
    }

    pub fn idle(&self) -> i64 {
        self.idle.unwrap_or(IDLE).whole_seconds()
    }

    pub fn lifetime(&self) -> i64 {
        self.lifetime.unwrap_or(LIFETIME).whole_seconds()
    }
}

impl Origin {
    pub fn as_str(&self) -> &str {
        &self.text
    }

    pub fn is_secure(&self) -> bool {
        self.text.starts_with("https:")
    }

    pub fn authority(&self) -> &str {
        self.text.split_once("://").map_or("", |(_, authority)| authority)
    }

    pub fn has_authority(&self, authority: &[u8]) -> bool {
        let usual_port: &[u8] = if self.is_secure() { b":443" } else { b":80" };
        authority.strip_suffix(usual_port).unwrap_or(authority).eq_ignore_ascii_case(self.authority().as_bytes())
    }
}

impl FromStr for Origin {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let is_bare = |url: &url::Url| {
            matches!(url.scheme(), "http" | "https")
                && url.as_str() == url.origin().ascii_serialization() + "/"
                && !text.contains('*')
        };
        let url = url::Url::parse(text).ok().filter(is_bare).ok_or_else(|| {
            format!("{text:?} is not an origin: write it like \"https://dash.city.example\", without a path")
        })?;
        let text = url.origin().ascii_serialization();
        // The prefix makes browsers refuse such a cookie from a sibling domain or over plain HTTP.
        let prefix = if url.scheme() == "https" { "__Host-" } else { "" };
        Ok(Self {
            cookie: format!("{prefix}watchgate-{}", unique::digest(&[text.as_bytes()], 4)).into(),
            text: text.into(),
        })
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.text)
    }
}
