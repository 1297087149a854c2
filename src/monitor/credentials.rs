//! From what a client shows to a caller, and whether a caller from earlier still stands.

use std::borrow::Cow;
use std::sync::{Arc, OnceLock};

use smol_str::SmolStr;

use super::{Dpop, Monitor, Refusal, Snapshot};
use crate::clock::Unix;
use crate::identity::{Basis, Caller, Lack, Opaque, Presented, Rejection};
use crate::reason::Reason;

#[derive(Clone, Default)]
pub struct Credentials<'a> {
    pub token: Option<Cow<'a, [u8]>>,
    /// The sign-in that a genuine cookie names.
    pub sign_in: Option<SmolStr>,
    /// Present when the token came under the `DPoP` scheme.
    pub dpop: Option<Arc<Dpop>>,
    pub certificate: Option<Arc<Presented>>,
    /// Set by [`Monitor::authenticate`]: the answer that a request waited for serves it, however long its body takes.
    pub introspected: OnceLock<Arc<Opaque>>,
}

impl Credentials<'_> {
    pub fn token(token: &[u8]) -> Credentials<'_> {
        Credentials { token: Some(token.into()), ..Credentials::default() }
    }

    pub fn into_owned(self) -> Credentials<'static> {
        let Self { token, sign_in, dpop, certificate, introspected } = self;
        Credentials { token: token.map(|token| token.into_owned().into()), sign_in, dpop, certificate, introspected }
    }
}

impl Monitor {
    /// With what `snapshot` holds alone. A JWT of a configured issuer goes first, then a cookie, then a
    /// certificate. Any other token is the application's own business beside those, and without them may be
    /// an opaque one. A DPoP proof is used up: other credentials made from the same request are a replay.
    pub fn identify(&self, snapshot: &Snapshot, credentials: &Credentials<'_>) -> Result<Arc<Caller>, Rejection> {
        let by_token = credentials.token.as_deref().ok_or(Rejection::Absent).and_then(|token| {
            let caller = self.verified.caller(token, &snapshot.issuers, &self.clock)?;
            self.check_binding(snapshot, &caller, token, credentials).map(|()| caller)
        });
        let caller = match by_token {
            Err(unknown @ (Rejection::Absent | Rejection::Foreign(_))) => {
                self.identify_otherwise(snapshot, credentials, unknown)?
            }
            result => result?,
        };
        match &credentials.certificate {
            None => Ok(caller),
            Some(presented) if !snapshot.trusts(&presented.certificate) => {
                Err("the client certificate's authority is no longer trusted".into())
            }
            Some(_) if matches!(caller.basis, Basis::Certificate) => Ok(caller),
            Some(presented) => presented.beside(&caller),
        }
    }

    /// Whether these rest on a token that has not passed its check here yet.
    pub fn is_untried(&self, snapshot: &Snapshot, credentials: &Credentials<'_>) -> bool {
        let has_another = credentials.sign_in.is_some() || credentials.certificate.is_some();
        credentials.token.as_deref().is_some_and(|token| {
            let is_known = self.verified.contains(token) || self.was_active(token);
            !is_known && (!has_another || snapshot.issuers.may_have_issued(token))
        })
    }

    /// By the keys at hand, and whatever it is bound to.
    pub fn has_valid_jwt(&self, snapshot: &Snapshot, credentials: &Credentials<'_>) -> bool {
        let is_valid = |token| self.verified.caller(token, &snapshot.issuers, &self.clock).is_ok();
        credentials.token.as_deref().is_some_and(is_valid)
    }

    /// A JWT that comes with nothing else, so a bound one is refused.
    pub fn verify(&self, snapshot: &Snapshot, token: &[u8]) -> Result<Arc<Caller>, Rejection> {
        let caller = self.verified.caller(token, &snapshot.issuers, &self.clock)?;
        self.check_binding(snapshot, &caller, token, &Credentials::default()).map(|()| caller)
    }

    /// [`Self::identify`], after asking the issuer where that can help.
    pub async fn authenticate(self: &Arc<Self>, credentials: &Credentials<'_>) -> Result<Arc<Caller>, Refusal> {
        match self.with_fresh_keys(|snapshot| self.identify(snapshot, credentials)).await {
            Err(Rejection::Unrefreshed(id)) => {
                self.refresh_sign_in(&id).await;
                self.identify(&self.snapshot(), credentials)
            }
            Err(Rejection::Unasked) => {
                Box::pin(self.introspect(credentials)).await;
                self.identify(&self.snapshot(), credentials)
            }
            result => result,
        }
        .map_err(Refusal::from)
    }

    /// `unknown` is the rejection of the token, which is absent or no JWT of a configured issuer.
    fn identify_otherwise(
        &self,
        snapshot: &Snapshot,
        credentials: &Credentials<'_>,
        unknown: Rejection,
    ) -> Result<Arc<Caller>, Rejection> {
        let by_cookie = credentials.sign_in.as_ref().map(|id| self.signed_in(snapshot, id));
        let token = credentials.token.as_deref();
        let opaque = token.and_then(|token| Some((token, snapshot.issuers.introspector(token)?)));
        // A cookie that has outlived its sign-in does not stand in the way of another credential.
        let is_alive = |result: &Result<Arc<Caller>, Rejection>| match result {
            Ok(caller) => snapshot.facts.check_credential(&caller.identity, self.clock.now()).is_ok(),
            Err(rejection) => rejection.may_pass(),
        };
        match (by_cookie, &credentials.certificate, opaque) {
            (Some(result), None, None) => result,
            (Some(result), ..) if is_alive(&result) => result,
            (_, Some(presented), _) => presented.alone(),
            (_, None, Some((token, issuer))) => {
                let caller = self.introspected(snapshot, issuer, token, credentials)?;
                self.check_binding(snapshot, &caller, token, credentials).map(|()| caller)
            }
            (None, None, None) => Err(unknown),
        }
    }
}

impl Snapshot {
    /// `caller` as this snapshot sees it; `None` when that is no different.
    pub(super) fn update(&self, caller: &Caller, now: Unix) -> Result<Option<Arc<Caller>>, Reason> {
        let Some(certificate) = &caller.identity.certificate else { return self.update_basis(caller, now) };
        if !self.trusts(certificate) {
            return Err(Reason::InvalidToken);
        }
        let next = self.update_basis(caller, now)?;
        next.map(|next| next.with_certificate(certificate).map_err(|_| Reason::InvalidToken)).transpose()
    }

    fn update_basis(&self, caller: &Caller, now: Unix) -> Result<Option<Arc<Caller>>, Reason> {
        match &caller.basis {
            Basis::Certificate | Basis::Public => Ok(None),
            Basis::Introspected { token, .. } => self.update_introspected(caller, token, now),
            Basis::Token(proof) if self.issuers.vouch_for(proof) => Ok(None),
            Basis::Token(proof) => self.issuers.reconsider(proof, now).map(Some).map_err(|_| Reason::InvalidToken),
            Basis::SignIn { .. } if self.has_current_sign_in(caller) => Ok(None),
            Basis::SignIn { id, .. } => {
                self.sign_in_caller(id).map(Some).map_err(|rejection| Refusal::from(rejection).reason)
            }
        }
    }
}

impl From<Rejection> for Refusal {
    fn from(rejection: Rejection) -> Self {
        let reason = match rejection {
            Rejection::Absent => return Reason::NoCredentials.into(),
            Rejection::Lacks(lack, cause) => {
                let reason = if lack == Lack::Certificate { Reason::NoCredentials } else { Reason::InvalidToken };
                return Self { lacks: Some(lack), ..Self::because(reason, cause) };
            }
            Rejection::Refused(reason, _) => reason,
            Rejection::Unasked => Reason::Unavailable,
            Rejection::Ended => Reason::Revoked,
            Rejection::Unrefreshed(_) => Reason::Expired,
            Rejection::Invalid(_) | Rejection::Foreign(_) | Rejection::UnknownKey(_) => Reason::InvalidToken,
        };
        Self::because(reason, rejection.into_cause())
    }
}
