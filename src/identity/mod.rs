//! From a credential to a verified identity, and the tokens that the gateway signs itself.

mod binding;
mod cache;
mod caller;
mod certificate;
mod claims;
mod dpop;
mod fetch;
mod groups;
mod introspection;
mod issuer;
mod keys;
mod lives;
mod minter;
mod openid;
mod peers;
mod provider;
mod purpose;
mod sealer;
mod signer;
mod token;
mod twin;
mod web;

use std::borrow::Cow;
use std::sync::Arc;

pub use cache::Callers;
pub use caller::{Basis, Caller};
pub use certificate::Presented;
pub use claims::{MAX_NAME_BYTES, VERIFIED, is_affirmed};
pub use dpop::{KeyProof, ReplayGuard};
pub use fetch::KeySource;
pub use introspection::Opaque;
pub use issuer::{Issuer, Issuers};
pub use keys::KeySet;
pub use minter::{Minter, Ring};
pub use peers::{Party, Peers, SignalSource};
pub use provider::Exchange;
use ring::digest::{SHA256, digest};
pub use sealer::Sealer;
pub use signer::{EVENT_TOKEN, Signer};
pub use token::{Token, is_token_shaped, parse_claims};
pub use web::{basic_authorization, describe};

use smol_str::SmolStr;

use crate::clock::Clock;
use crate::reason::Reason;

const CACHE_BYTES: usize = 256 << 20;

/// Why a credential was not accepted. The text is for the audit log, not for the client.
#[derive(Clone, Debug)]
pub enum Rejection {
    Absent,
    Invalid(Cow<'static, str>),
    /// It is no token of any configured issuer.
    Foreign(Cow<'static, str>),
    /// Fetching this issuer's keys again may help.
    UnknownKey(SmolStr),
    /// Refreshing this sign-in may help.
    Unrefreshed(SmolStr),
    /// The sign-in no longer exists.
    Ended,
    /// Asking its issuer about this opaque token may help.
    Unasked,
    Lacks(Lack, &'static str),
    /// For a reason that is no flaw in its form.
    Refused(Reason, &'static str),
}

/// What a client must add to its request, and may be told.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Lack {
    Certificate,
    /// The `DPoP` scheme, in place of `Bearer`.
    Scheme,
    /// A valid DPoP proof.
    Proof,
}

/// Tokens whose signature has been checked. Expiry and revocation are no part of it: each decision checks them.
/// They are filed by SHA-256 digest, which is far smaller than a token and of no use to whoever reads the memory.
pub struct Verified(Callers<[u8; 32]>);

impl Default for Verified {
    fn default() -> Self {
        Self(Callers::new(CACHE_BYTES))
    }
}

impl Verified {
    pub fn contains(&self, token: &[u8]) -> bool {
        <[u8; 32]>::try_from(digest(&SHA256, token).as_ref()).is_ok_and(|key| self.0.contains(&key))
    }

    pub fn caller(&self, token: &[u8], issuers: &Issuers, clock: &Clock) -> Result<Arc<Caller>, Rejection> {
        let key: [u8; 32] = digest(&SHA256, token).as_ref().try_into().map_err(|_| "the token cannot be hashed")?;
        let known = self.0.get(&key);
        let caller = match known.as_ref().map(|known| (known, &known.basis)) {
            Some((known, Basis::Token(proof))) if issuers.vouch_for(proof) => return Ok(known.clone()),
            Some((_, Basis::Token(proof))) => issuers.reconsider(proof, clock.now())?,
            _ => issuers.verify(token, clock.now_ms())?,
        };
        self.0.insert(key, caller.clone());
        Ok(caller)
    }
}

impl Rejection {
    /// Whether asking the issuer could change the answer.
    pub fn may_pass(&self) -> bool {
        matches!(self, Self::UnknownKey(_) | Self::Unrefreshed(_) | Self::Unasked)
    }

    pub fn into_cause(self) -> Cow<'static, str> {
        match self {
            Self::Absent => "there is no credential".into(),
            Self::Invalid(cause) | Self::Foreign(cause) => cause,
            Self::Unrefreshed(_) => "the sign-in could not be refreshed".into(),
            Self::Unasked => "its issuer could not be asked about it".into(),
            Self::Lacks(_, cause) | Self::Refused(_, cause) => cause.into(),
            Self::Ended => "the sign-in has ended".into(),
            Self::UnknownKey(issuer) => format!("no key of the issuer `{issuer}` fits").into(),
        }
    }
}

impl From<&'static str> for Rejection {
    fn from(cause: &'static str) -> Self {
        Self::Invalid(cause.into())
    }
}
