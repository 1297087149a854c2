//! Signing in at an OpenID provider: the code flow with PKCE, state and nonce.

use std::collections::BTreeMap;

use http::StatusCode;
use serde::{Deserialize, Serialize};
use serde_json::Value as Json;
use smol_str::SmolStr;

use super::journey::Journey;
use super::visit::{Context, Outcome, redirect, with_query};
use super::{PREFIX, secrets};
use crate::config::check_fetchable;
use crate::identity::{Exchange, Issuer};
use crate::unique;

const SCOPES: &str = "openid profile email";

/// What the callback needs, sealed in `state`.
#[derive(Serialize, Deserialize)]
struct Away {
    issuer: SmolStr,
    nonce: String,
    verifier: String,
    afresh: bool,
}

impl Context<'_> {
    /// `afresh` asks the provider not to reuse its own session.
    pub(super) async fn leave_for(&self, issuer: &Issuer, journey: Journey, afresh: bool) -> Outcome {
        let (source, client) =
            issuer.source.as_ref().zip(issuer.config.sign_in.as_ref()).ok_or_else(|| self.unavailable())?;
        let provider = source.provider().await.map_err(|cause| self.fail(issuer, &cause))?;
        let endpoint = check_fetchable(provider.authorization_endpoint.as_deref().unwrap_or_default())
            .map_err(|cause| self.fail(issuer, &cause))?;
        let secret = || unique::secret(26).map_err(|_| self.unavailable());
        let afresh = afresh || journey.demand.instead_of.is_some();
        let away = Away { issuer: issuer.url().into(), nonce: secret()?, verifier: secret()? + &secret()?, afresh };

        let scopes = client.scopes.as_ref().map_or(SCOPES.to_owned(), |scopes| {
            scopes.iter().filter(|scope| *scope != "openid").fold("openid".to_owned(), |all, scope| all + " " + scope)
        });
        let (callback, challenge, acr) =
            (self.callback_address(), secrets::pkce_challenge(&away.verifier), journey.demand.acr.clone());
        let mut parameters = BTreeMap::from_iter(afresh.then_some(("prompt", "login")));
        parameters.extend(client.parameters.iter().map(|(name, value)| (name.as_str(), value.as_str())));
        parameters.extend(afresh.then_some(("max_age", "0")));
        parameters.extend(acr.as_deref().filter(|acr| !acr.is_empty()).map(|acr| ("acr_values", acr)));
        parameters.extend([
            ("response_type", "code"),
            ("client_id", &client.client_id),
            ("redirect_uri", &callback),
            ("scope", &scopes),
        ]);
        parameters.extend([
            ("nonce", away.nonce.as_str()),
            ("code_challenge", &challenge),
            ("code_challenge_method", "S256"),
        ]);
        parameters.remove("state");
        let address = with_query(endpoint.as_str(), parameters);
        self.at_station("provider", journey, &away, |state| redirect(&with_query(&address, [("state", state)])))
    }

    /// `GET /callback`
    pub(super) async fn callback(&self) -> Outcome {
        let (journey, away): (_, Away) = self.resume("provider", "state")?;
        let issuer = self.snapshot.issuers.with_url(&away.issuer).ok_or_else(|| self.too_late())?;
        // All providers share this address, so one must not be able to pass off another's code (RFC 9207).
        let promises_name = match &issuer.source {
            Some(source) => {
                source.provider().await.is_ok_and(|provider| provider.authorization_response_iss_parameter_supported)
            }
            None => false,
        };
        if self.visit.field("iss").map_or(promises_name, |named| named != issuer.url()) {
            return Err(self.fail(issuer, "the answer does not name the issuer that was asked").into());
        }
        let Some(code) = self.visit.field("code") else {
            let error: String = self.visit.field("error").unwrap_or_default().chars().take(64).collect();
            return Err(Box::new(match error.as_str() {
                "access_denied" => self.stop(
                    StatusCode::FORBIDDEN,
                    "You were not signed in",
                    "The sign-in was cancelled, or the provider turned it down.",
                ),
                _ => self.fail(issuer, &format!("it answered {error:?}")),
            }));
        };
        let callback = self.callback_address();
        let grant = [
            ("grant_type", "authorization_code"),
            ("code", &code),
            ("redirect_uri", &callback),
            ("code_verifier", &away.verifier),
        ];
        let exchanged = self.sso.monitor.exchange(issuer, &grant, Some(&away.nonce), None).await;
        let mut asserted =
            exchanged.map_err(|(Exchange::Refused(cause) | Exchange::Unavailable(cause))| self.fail(issuer, &cause))?;
        if let Some(members) =
            asserted.claims.as_object_mut().filter(|members| members.get("sid").is_none_or(Json::is_null))
        {
            members.insert("sid".to_owned(), self.session_for(issuer, members.get("sub")).await.into());
        }
        match self.complete(&journey, issuer, asserted, self.sso.monitor.clock.now_ms()).await? {
            Some(response) => Ok(response),
            // The provider's session is older than the revocation. A new one may be fine.
            None if !away.afresh => self.leave_for(issuer, journey, true).await,
            None => Err(self.revoked(issuer).into()),
        }
    }

    fn callback_address(&self) -> String {
        format!("{}{PREFIX}/callback", self.home)
    }
}
