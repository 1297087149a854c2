//! The records of sign-on. They are stored like the other facts, though no condition reads them.

use std::sync::Arc;
use std::sync::atomic::AtomicI64;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value as Json};
use smol_str::SmolStr;

use super::{Draft, Facts};
use crate::clock::Unix;
use crate::config::SignInConfig;

/// A person of the built-in issuer.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct User {
    /// An Argon2id hash. Without one the user cannot sign in.
    pub password: Option<String>,
    pub totp: Option<Totp>,
    /// Goes into the user's tokens: `groups`, `name`, `email` and the like.
    pub claims: Map<String, Json>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Totp {
    /// Base32.
    pub secret: String,
    /// A code counts once.
    pub last_step: u64,
    /// Digests of the unused recovery codes.
    pub recovery: Vec<String>,
    /// The code is asked for only when a route needs more than a password.
    pub step_up_only: bool,
}

/// A device, service or application of the built-in issuer.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Client {
    /// A digest: secrets are random and long, so no slow hash is needed. A public client has none.
    pub secret: Option<String>,
    pub redirect_uris: Vec<String>,
    pub audiences: Vec<String>,
    pub scopes: Vec<String>,
    pub claims: Map<String, Json>,
}

/// A browser's session, behind its cookies.
#[derive(Clone, Serialize, Deserialize)]
pub struct SignIn {
    /// The issuer's URL, as names can change hands.
    pub issuer: SmolStr,
    pub subject: SmolStr,
    pub session: SmolStr,
    /// Has `sid` and `auth_time`.
    pub claims: Json,
    pub started_ms: i64,
    /// The last use that was written down.
    pub used: Unix,
    pub refresh: Option<Refresh>,
    /// The stronger sign-in that was asked of the issuer, so that asking in vain is not repeated.
    pub asked_for: Option<String>,
    /// The issuer's user info could not be read, so `claims` may lack some.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub lacks_user_info: bool,
    #[serde(skip)]
    pub live: Arc<Live>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Refresh {
    pub token: String,
    /// When to refresh, and when the claims stop counting unless that has succeeded.
    pub due: Unix,
    pub expires: Unix,
    /// The names of the claims that the access token, the user info and the ID token last had.
    pub sources: [Vec<String>; 3],
    /// Until then one node of a cluster is using the token, which may work only once.
    #[serde(default)]
    pub claimed_until: Unix,
}

/// A one-time code that was used. The key starts with the code's end, so the oldest come first.
#[derive(Clone, Serialize, Deserialize)]
pub struct Spent {}

/// The first half of a link between two identities: the browser with this mark was signed in so.
#[derive(Clone, Serialize, Deserialize)]
pub struct Linking {
    pub first_id: SmolStr,
    /// A copy, as that sign-in ends with the next one.
    pub first: Arc<SignIn>,
    pub mark: String,
    pub at_ms: i64,
    /// The sign-in that came back with it. It stays in the browser's history, and must not serve the next person.
    pub second: Option<SmolStr>,
}

/// What all versions of one sign-in share.
#[derive(Default)]
pub struct Live {
    pub last_request: AtomicI64,
    /// Held during a refresh, since a refresh token may work only once. Says when one last failed.
    pub refreshing: tokio::sync::Mutex<Unix>,
}

impl Facts {
    /// Whether the built-in issuer has a user or a client with this `sub`.
    pub fn has_account(&self, sub: &str) -> bool {
        match sub.strip_prefix(&Client::subject("")) {
            Some(client) => self.record::<Client>(client).is_some(),
            None => self.record::<User>(sub).is_some(),
        }
    }
}

impl Draft {
    /// Removes the unfinished links that `is_meant` picks.
    pub fn forget_linkings(&mut self, is_meant: impl Fn(&Linking) -> bool) {
        for (key, _) in self.facts().records::<Linking>().clone().iter().filter(|(_, each)| is_meant(each)) {
            self.remove_record::<Linking>(key);
        }
    }
}

impl SignIn {
    /// The names of the claims that only the user info has had.
    pub fn claims_of_user_info(&self) -> Vec<&str> {
        let Some(Refresh { sources: [access, user_info, id], .. }) = &self.refresh else { return Vec::new() };
        user_info.iter().filter(|name| !access.contains(name) && !id.contains(name)).map(String::as_str).collect()
    }

    /// The second in which it ends, by its idle or its absolute limit.
    pub fn end(&self, settings: &SignInConfig) -> Unix {
        (self.started_ms / 1000 + settings.lifetime()).min(self.used + settings.idle())
    }
}

impl Spent {
    /// After a code's end, in case a clock is behind or is set back.
    const REMEMBERED_SECONDS: i64 = 3600;

    /// The key for the code with this end and id.
    pub fn key(end: Unix, id: &str) -> String {
        format!("{end:012}-{id}")
    }

    /// Whether the code with this key need not be remembered any longer.
    pub fn is_over(key: &str, now: Unix) -> bool {
        *key < *Self::key(now - Self::REMEMBERED_SECONDS, "")
    }
}

impl Linking {
    /// How long it lasts, and how old each of the two sign-ins may be.
    pub const SECONDS: i64 = 600;

    /// Whether it is too late to finish it.
    pub fn is_over(&self, now: Unix) -> bool {
        now - self.at_ms / 1000 >= Self::SECONDS
    }
}

impl Client {
    /// The `sub` of the tokens that a client gets for itself. No user has such a name.
    pub fn subject(name: &str) -> String {
        format!("client:{name}")
    }
}
