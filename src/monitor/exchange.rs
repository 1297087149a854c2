//! Turning an authorization code or a refresh token into a sign-in's claims.

use std::sync::Arc;

use serde::Deserialize;
use serde_json::{Value as Json, json};

use super::Monitor;
use super::merge::merge;
use crate::clock::Unix;
use crate::facts::{Refresh, SignIn};
use crate::identity::{Exchange, Issuer};

/// For an issuer that does not say how long its tokens last.
const USUAL_SECONDS: i64 = 300;
/// With less time than this left, a refresh is not repeated for the sake of the user info.
const LAST_RETRY_SECONDS: i64 = 5;
/// How soon a refresh is repeated while the user info endpoint is down.
const OUTAGE_SECONDS: i64 = 60;
/// They describe one token, not the person.
const NOT_KEPT: [&str; 9] = ["aud", "exp", "nbf", "jti", "nonce", "at_hash", "c_hash", "typ", "cnf"];
/// They describe the sign-in, which a refresh does not repeat.
const OF_THE_SIGN_IN: [&str; 4] = ["sid", "auth_time", "acr", "amr"];

/// What an issuer says of a person who signs in.
#[derive(Clone)]
pub struct Asserted {
    pub claims: Json,
    pub refresh: Option<Refresh>,
    /// See [`SignIn::lacks_user_info`].
    pub lacks_user_info: bool,
}

#[derive(Deserialize)]
struct Tokens {
    access_token: String,
    id_token: Option<String>,
    refresh_token: Option<String>,
    expires_in: Option<Json>,
}

impl Monitor {
    /// `nonce` is for a code; `earlier` is the sign-in that a refresh is for.
    pub async fn exchange(
        self: &Arc<Self>,
        issuer: &Issuer,
        grant: &[(&str, &str)],
        nonce: Option<&str>,
        earlier: Option<&SignIn>,
    ) -> Result<Asserted, Exchange> {
        let refused = |cause: &str| Exchange::Refused(cause.to_owned());
        let (source, client) = issuer
            .source
            .as_ref()
            .zip(issuer.client.as_ref())
            .ok_or_else(|| refused("the issuer is not used for sign-in"))?;
        let provider = source.provider().await.map_err(Exchange::Unavailable)?;
        let endpoint = provider.token_endpoint.as_ref().ok_or_else(|| refused("the issuer has no token endpoint"))?;
        let tokens: Tokens = source.post(endpoint, client, grant).await?;

        let identified =
            match &tokens.id_token {
                Some(token) => {
                    let verified = self
                        .with_fresh_keys(|snapshot| {
                            snapshot.issuers.id_token(token.as_bytes(), issuer, nonce, self.clock.now())
                        })
                        .await;
                    Some(verified.map_err(|rejection| {
                        refused(&format!("its ID token is not valid: {}", rejection.into_cause()))
                    })?)
                }
                None => None,
            };
        let subject = earlier
            .map(|record| &record.claims)
            .or(identified.as_ref())
            .ok_or_else(|| refused("it sent no ID token"))?
            .get("sub")
            .cloned();
        // Some providers put roles in the access token alone, and others put the profile in the user info alone.
        let granted = self.snapshot().issuers.signed_claims(tokens.access_token.as_bytes(), issuer);
        let is_asked = issuer.config.sign_in.as_ref().is_none_or(|table| table.user_info != Some(false));
        let described = match provider.userinfo_endpoint.as_ref().filter(|_| is_asked) {
            Some(endpoint) => self.read_user_info(issuer, source.user_info(endpoint, &tokens.access_token).await).await,
            None => Ok(None),
        };
        let (described, failure) = match described {
            Ok(described) => (described, None),
            // The person can try again. A refresh token is spent, though, and its successor must be stored.
            Err(failure @ Exchange::Unavailable(_)) if earlier.is_none() => return Err(failure),
            Err(failure) => (None, Some(failure)),
        };
        if [&identified, &described].into_iter().flatten().any(|claims| claims.get("sub") != subject.as_ref()) {
            return Err(refused("its answers name different subjects"));
        }

        let (mut claims, sources) = merge(earlier, [granted, described, identified]);
        claims.extend(subject.map(|subject| ("sub".to_owned(), subject)));
        claims.retain(|name, _| !NOT_KEPT.contains(&name.as_str()));
        let now = self.clock.now();
        for name in OF_THE_SIGN_IN {
            let first = match (earlier, name) {
                (Some(earlier), _) => earlier.claims.get(name).cloned(),
                (None, "auth_time") => claims.get(name).cloned().or(Some(now.into())),
                (None, _) => continue,
            };
            match first {
                Some(value) => claims.insert(name.to_owned(), value),
                None => claims.shift_remove(name),
            };
        }

        let seconds = tokens
            .expires_in
            .and_then(|json| json.as_i64().or_else(|| json.as_str()?.parse().ok()))
            .unwrap_or(USUAL_SECONDS)
            .clamp(2, 86_400);
        let token = tokens.refresh_token.or_else(|| Some(earlier?.refresh.as_ref()?.token.clone()));
        let refresh = token.map(|token| Refresh {
            token,
            due: now + seconds * 2 / 3,
            expires: now + seconds,
            sources,
            claimed_until: 0,
        });
        let mut asserted = Asserted { claims: claims.into(), refresh, lacks_user_info: false };
        if let Some(failure) = failure {
            asserted.miss_user_info(&failure, earlier, now);
        }
        Ok(asserted)
    }

    /// The claims in the `answer` of a user info endpoint. A failure goes to the audit log.
    async fn read_user_info(
        self: &Arc<Self>,
        issuer: &Issuer,
        answer: Result<Vec<u8>, Exchange>,
    ) -> Result<Option<Json>, Exchange> {
        let claims = match answer {
            Ok(body) => (self.with_fresh_keys(|snapshot| snapshot.issuers.user_info(&body, issuer)).await).map_err(
                |rejection| Exchange::Refused(format!("its user info is not valid: {}", rejection.into_cause())),
            ),
            Err(failure) => Err(failure),
        };
        claims.map(Some).inspect_err(|(Exchange::Refused(cause) | Exchange::Unavailable(cause))| {
            self.audit.record("user_info", &json!({"issuer": issuer.name(), "result": "failed", "detail": cause}));
        })
    }
}

impl Asserted {
    /// All that there is to say, with nothing to refresh: as for the built-in issuer.
    pub fn complete(claims: Json) -> Self {
        Self { claims, refresh: None, lacks_user_info: false }
    }

    /// Notes that the user info could not be read. What was read earlier serves to the end of its time, and the
    /// refresh is repeated until then, so that one failed call cuts nothing.
    fn miss_user_info(&mut self, failure: &Exchange, earlier: Option<&SignIn>, now: Unix) {
        let complete = earlier.filter(|record| !record.lacks_user_info).and_then(|record| record.refresh.as_ref());
        let serves_until = complete.map(|refresh| refresh.expires).filter(|end| end - now > LAST_RETRY_SECONDS);
        self.lacks_user_info = serves_until.is_none();
        let Some(refresh) = &mut self.refresh else { return };
        if let Some(end) = serves_until {
            refresh.expires = refresh.expires.min(end);
            refresh.due = now + (refresh.expires - now) / 2;
        } else if matches!(failure, Exchange::Unavailable(_)) {
            refresh.due = refresh.due.min(now + OUTAGE_SECONDS);
        }
    }
}
