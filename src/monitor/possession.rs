//! What a client proves to hold beside a token: a certificate's key, or a DPoP key.

use std::sync::{Arc, OnceLock};

use smol_str::SmolStr;

use super::nodes::Rumour;
use super::{Credentials, Edit, Grant, Monitor, Snapshot};
use crate::facts::{Certificate, Invalid, Revoked, uid};
use crate::identity::{Caller, KeyProof, Lack, Presented, Rejection};
use crate::reason::{Reason, Verdict};

/// What comes with a token under the `DPoP` scheme.
pub struct Dpop {
    /// The request's `DPoP` header, if it has exactly one.
    proof: Option<Box<[u8]>>,
    method: http::Method,
    url: String,
    /// The token that the proof was spent on. A request is identified again after each wait, which is no replay.
    spent_on: OnceLock<Box<[u8]>>,
}

impl Dpop {
    pub fn new(proof: Option<&[u8]>, method: http::Method, url: String) -> Arc<Self> {
        Arc::new(Self { proof: proof.map(Box::from), method, url, spent_on: OnceLock::new() })
    }
}

impl Monitor {
    /// Checks a DPoP proof, uses it up, and returns its key's thumbprint. `token` is absent at a token endpoint.
    /// `spender` names the subject or client, who must have been authenticated: it is charged for the memory.
    pub fn accept_proof(
        &self,
        proof: &[u8],
        (method, url): (&str, &str),
        token: Option<&[u8]>,
        spender: &str,
    ) -> Result<SmolStr, Rejection> {
        self.accept_proof_if(proof, (method, url), token, spender, |_| true)
    }

    /// Whether the client has shown all that `token`, which is `caller`'s, is bound to.
    pub(super) fn check_binding(
        &self,
        snapshot: &Snapshot,
        caller: &Caller,
        token: &[u8],
        credentials: &Credentials<'_>,
    ) -> Result<(), Rejection> {
        let binding = caller.binding.as_deref();
        let shown = credentials.certificate.as_ref().map(|presented| &presented.certificate.thumbprint);
        if binding.and_then(|binding| binding.certificate.as_ref()).is_some_and(|wanted| Some(wanted) != shown) {
            return Err("it is bound to a certificate that the client has not shown".into());
        }
        let (key, dpop) = match (binding.and_then(|binding| binding.key.as_ref()), &credentials.dpop) {
            (None, None) => return Ok(()),
            (None, Some(_)) => return Err("it is sent as a DPoP token, but is bound to no key".into()),
            (Some(_), None) => {
                return Err(Rejection::Lacks(Lack::Scheme, "it is bound to a key, so it is no bearer token"));
            }
            (Some(_), Some(dpop)) if dpop.spent_on.get().is_some_and(|spent_on| **spent_on == *token) => return Ok(()),
            (Some(key), Some(dpop)) => (key, dpop),
        };
        let proof = dpop.proof.as_ref().ok_or(Rejection::Lacks(Lack::Proof, "it needs exactly one DPoP header"))?;
        // A dead token, or a stolen one without its key, must not use up its subject's share of the guard.
        (snapshot.facts.check_credential(&caller.identity, self.clock.now()))
            .map_err(|reason| Rejection::Refused(reason, "the token is no longer valid"))?;
        let request = (dpop.method.as_str(), dpop.url.as_str());
        self.accept_proof_if(proof, request, Some(token), uid::id(&caller.identity.uid), |shown| shown == key)?;
        dpop.spent_on.get_or_init(|| token.into());
        Ok(())
    }

    fn accept_proof_if(
        &self,
        proof: &[u8],
        (method, url): (&str, &str),
        token: Option<&[u8]>,
        spender: &str,
        is_right_key: impl Fn(&str) -> bool,
    ) -> Result<SmolStr, Rejection> {
        let now = self.clock.now();
        let proof =
            KeyProof::check(proof, method, url, token, now).map_err(|cause| Rejection::Lacks(Lack::Proof, cause))?;
        if !is_right_key(&proof.thumbprint) {
            return Err("it is bound to another key than the DPoP proof's".into());
        }
        self.replays.lock().spend(&proof, spender, now)?;
        let thumbprint = proof.thumbprint.clone();
        if let Some(cluster) = &self.cluster {
            cluster.spread(spender, serde_json::json!(Rumour::Proof { proof, spender: spender.into() }));
        }
        Ok(thumbprint)
    }
}

impl Snapshot {
    /// Whether the authority that vouched for it is still configured.
    pub fn trusts(&self, certificate: &Certificate) -> bool {
        let mut authorities = self.site.listeners.iter().flat_map(|listener| listener.authorities.iter());
        authorities.any(|authority| authority.id == certificate.authority)
    }
}

impl Grant {
    /// Goes on under a new token of the same subject, beside the certificate that the stream was opened with.
    pub async fn reauthenticate(&self, token: &[u8]) -> Verdict {
        let certificate = self.held.state.lock().terms.caller.identity.certificate.clone().map(Presented::of);
        let credentials = Credentials { certificate, ..Credentials::token(token) };
        match self.monitor.authenticate(&credentials).await.map_err(|refusal| refusal.reason)? {
            caller if caller.basis.is_token() => self.renew(caller),
            _ => Err(Reason::InvalidToken),
        }
    }
}

impl Edit {
    /// `wanted` as it is stored, if its issuer is an `[[issuer]]` or a listener's `client_issuer`.
    pub fn revocable(&self, wanted: Revoked) -> Result<Revoked, Invalid> {
        if self.site.config.client_issuers().any(|name| name == wanted.issuer) {
            return wanted.of_certificate().map_err(|cause| Invalid(cause.to_owned()));
        }
        self.issuers().named(&wanted.issuer)?;
        Ok(wanted)
    }
}
