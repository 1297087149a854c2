//! Turning an authorization code or a refresh token into a sign-in's claims.

use std::sync::Arc;

use serde::Deserialize;
use serde_json::{Map, Value as Json};

use super::Monitor;
use crate::facts::{Refresh, SignIn};
use crate::identity::{Exchange, Issuer};

/// For an issuer that does not say how long its tokens last.
const USUAL_SECONDS: i64 = 300;
/// They describe one token, not the person.
const NOT_KEPT: [&str; 9] = ["aud", "exp", "nbf", "jti", "nonce", "at_hash", "c_hash", "typ", "cnf"];
/// They describe the sign-in, which a refresh does not repeat.
const OF_THE_SIGN_IN: [&str; 4] = ["sid", "auth_time", "acr", "amr"];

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
    ) -> Result<(Json, Option<Refresh>), Exchange> {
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
        let described = match &provider.userinfo_endpoint {
            Some(endpoint) => source.user_info(endpoint, &tokens.access_token).await,
            None => Ok(None),
        };
        // Going on without it could drop a group that a `forbid` names. A refresh token is spent, though, and must be stored.
        let described = described.or_else(|cause| earlier.map(|_| None).ok_or(Exchange::Unavailable(cause)))?;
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
        Ok((
            claims.into(),
            token.map(|token| Refresh {
                token,
                due: now + seconds * 2 / 3,
                expires: now + seconds,
                sources,
                claimed_until: 0,
            }),
        ))
    }
}

/// A later answer wins. A refresh need not bring all three, and a claim goes only when a source that had it
/// answers without it: silence must not drop a group that a `forbid` names.
fn merge(earlier: Option<&SignIn>, answers: [Option<Json>; 3]) -> (Map<String, Json>, [Vec<String>; 3]) {
    let mut claims = earlier.and_then(|record| record.claims.as_object().cloned()).unwrap_or_default();
    let mut sources = earlier.and_then(|record| Some(record.refresh.as_ref()?.sources.clone())).unwrap_or_default();
    let mut fresh = Map::new();
    for (names, answer) in sources.iter_mut().zip(answers) {
        if let Some(Json::Object(members)) = answer {
            claims.retain(|name, _| !names.contains(name));
            *names = members.keys().cloned().collect();
            fresh.extend(members);
        }
    }
    claims.extend(fresh);
    (claims, sources)
}
