//! The token endpoint. Each access token is for one audience, with no more scope than was asked for.

use std::sync::Arc;

use http::{HeaderValue, StatusCode, header};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value as Json, json};
use smol_str::SmolStr;

use super::authorize::audience;
use super::{Authorized, NoToken, profile};
use crate::clock::Unix;
use crate::facts::{Claim, Client, User, uid};
use crate::identity::Issuer;
use crate::monitor::Snapshot;
use crate::sso::visit::{Outcome, Response, Visit, answer, error};
use crate::sso::{Sso, secrets};
use crate::unique;

/// For a person's token. A sign-in's idle limit should not be outlived by much.
const USER_SECONDS: i64 = 600;
const CLIENT_SECONDS: i64 = 3600;

/// What a person let a client have. Sealed, it is the refresh token, which works while the sign-in lasts.
#[derive(Serialize, Deserialize)]
struct Delegation {
    client: String,
    sign_in: SmolStr,
    scope: String,
    audience: Option<String>,
}

/// The makings of an answer.
struct Issued {
    subject: String,
    claims: Map<String, Json>,
    now: Unix,
    seconds: i64,
    /// Further members of the answer.
    beside: Vec<(&'static str, String)>,
}

impl Sso {
    pub(super) async fn token(&self, issuer: &Issuer, snapshot: &Snapshot, visit: &Visit<'_>) -> Outcome {
        if visit.repeats_a_field() {
            return Err(refuse("invalid_request", "A parameter comes twice."));
        }
        let (name, client) = self.authenticate_client(snapshot, visit)?;
        let grant = visit.field("grant_type").unwrap_or_default();
        let Issued { subject, mut claims, now, seconds, beside } = match &*grant {
            "client_credentials" if client.secret.is_some() => {
                let (now, client) = self.confirm(issuer, &name, client).await?;
                for_client(issuer, &name, &client, visit, now)?
            }
            "authorization_code" => {
                let Authorized { request, sign_in } = self
                    .redeem(&name, visit)
                    .await
                    .ok_or_else(|| refuse("invalid_grant", "The code is not valid for this request."))?;
                let delegation =
                    Delegation { client: name.clone(), sign_in, scope: request.scope, audience: request.audience };
                self.for_user(issuer, client, delegation, request.nonce).await?
            }
            "refresh_token" if client.secret.is_some() => {
                let opened = visit
                    .field("refresh_token")
                    .and_then(|token| self.monitor.sealer.open::<Delegation>("refresh", &token));
                let delegation = opened
                    .filter(|delegation| delegation.client == name)
                    .ok_or_else(|| refuse("invalid_grant", "The refresh token is not valid."))?;
                let scope = narrow(visit, &delegation.scope.split(' ').collect::<Vec<_>>())?;
                self.for_user(issuer, client, Delegation { scope, ..delegation }, None).await?
            }
            "client_credentials" | "refresh_token" => {
                return Err(refuse("unauthorized_client", "This needs a client with a secret."));
            }
            _ => {
                return Err(refuse(
                    "unsupported_grant_type",
                    "The grant types are authorization_code, refresh_token and client_credentials.",
                ));
            }
        };
        // Only now, as anyone can name a public client, and each proof takes room in its share of the replay cache.
        let binding = self.binding(issuer, &name, visit)?;
        let kind = if binding.contains_key("jkt") { "DPoP" } else { "Bearer" };
        claims.extend([("client_id".to_owned(), json!(name)), ("jti".to_owned(), json!(unique::label(20)))]);
        claims.extend((!binding.is_empty()).then(|| ("cnf".to_owned(), binding.into())));
        let claims = issuer.claims_for(&subject, claims, now, seconds);
        let token = self.monitor.minter.sign(&claims).ok_or_else(unavailable)?;
        let mut body = Map::from_iter(beside.into_iter().map(|(name, token)| (name.to_owned(), token.into())));
        body.extend(
            [
                ("access_token", json!(token)),
                ("token_type", json!(kind)),
                ("expires_in", json!(seconds)),
                ("scope", json!(claims.get("scope"))),
            ]
            .map(|(name, value)| (name.to_owned(), value)),
        );
        self.record("token", visit, json!({"issuer": issuer.name(), "subject": subject, "client": name, "grant": grant, "id": claims.get("jti"), "audience": claims.get("aud")}));
        Ok(answer(StatusCode::OK, &body.into()))
    }

    /// Gives the time of issue, and the client as it is then, if it still has the secret that was checked.
    async fn confirm(&self, issuer: &Issuer, name: &str, client: &Client) -> Outcome<(Unix, Arc<Client>)> {
        let gone = || refuse("unauthorized_client", "The client is blocked, or was deleted.");
        let subject = uid::new(&uid::SUBJECT, format!("{}/{}", issuer.name(), Client::subject(name)));
        let (now, facts) = self.time_of_issue(subject).await.map_err(|cause| match cause {
            NoToken::Blocked => gone(),
            NoToken::TooEarly | NoToken::Unavailable => unavailable().into(),
        })?;
        let current = facts.record::<Client>(name).filter(|current| current.secret == client.secret);
        Ok((now, current.ok_or_else(gone)?.clone()))
    }

    /// The `cnf` claim: a token is bound to the certificate and to the DPoP key that it is asked for with.
    fn binding(&self, issuer: &Issuer, client: &str, visit: &Visit<'_>) -> Outcome<Map<String, Json>> {
        let (mut proofs, url) = (visit.headers.get_all("dpop").iter(), format!("{}/token", issuer.url()));
        let key = proofs.next().map(|proof| {
            let accepted = self.monitor.accept_proof(proof.as_bytes(), ("POST", &url), None, &Client::subject(client));
            accepted
                .ok()
                .filter(|_| proofs.next().is_none())
                .ok_or_else(|| refuse("invalid_dpop_proof", "The DPoP proof is not valid."))
        });
        let members = [("jkt", key.transpose()?), ("x5t#S256", visit.certificate.map(SmolStr::new))];
        Ok(members.into_iter().filter_map(|(name, thumbprint)| Some((name.to_owned(), json!(thumbprint?)))).collect())
    }

    fn authenticate_client<'a>(&self, snapshot: &'a Snapshot, visit: &Visit<'_>) -> Outcome<(String, &'a Client)> {
        let (name, secret) = visit.client_credentials();
        let is_right = |client: &&Arc<Client>| match (&client.secret, &secret) {
            (Some(stored), Some(given)) => secrets::matches_digest(given, stored),
            (stored, given) => stored.is_none() && given.is_none(),
        };
        let known = snapshot.facts.record::<Client>(&name);
        known.filter(is_right).map(|client| (name.clone(), &**client)).ok_or_else(|| {
            self.record("token_refused", visit, json!({"client": known.map(|_| &name)}));
            let mut refusal = error(StatusCode::UNAUTHORIZED, "invalid_client", "The client id or secret is wrong.");
            refusal
                .headers_mut()
                .insert(header::WWW_AUTHENTICATE, HeaderValue::from_static(r#"Basic realm="watchgate""#));
            refusal.into()
        })
    }

    /// A verifier without a challenge is refused too, or PKCE could be stripped from the request.
    async fn redeem(&self, client: &str, visit: &Visit<'_>) -> Option<Authorized> {
        super::CODES.redeem(&self.monitor, &visit.field("code")?).await.filter(|Authorized { request, .. }| {
            request.client == client
                && visit.field("redirect_uri").is_some_and(|address| address == request.redirect_uri)
                && visit.field("code_verifier").map(|verifier| secrets::pkce_challenge(&verifier)) == request.challenge
        })
    }

    async fn for_user(
        &self,
        issuer: &Issuer,
        client: &Client,
        delegation: Delegation,
        nonce: Option<String>,
    ) -> Outcome<Issued> {
        let ended = || refuse("invalid_grant", "The sign-in has ended, or the client no longer has this grant.");
        let Delegation { scope, audience, .. } = &delegation;
        let caller = self
            .holder(Some(delegation.sign_in.clone()))
            .await
            .filter(|caller| caller.identity.issuer == *issuer.name())
            .ok_or_else(ended)?;
        let (identity, now) = (&caller.identity, self.monitor.clock.now());
        let user = self.monitor.snapshot().facts.record::<User>(&identity.subject).cloned().ok_or_else(ended)?;
        let is_still_given = scope
            .split_whitespace()
            .all(|scope| super::OPEN_SCOPES.contains(&scope) || client.scopes.iter().any(|own| own == scope));
        if !is_still_given || audience.as_ref().is_some_and(|audience| !client.audiences.contains(audience)) {
            return Err(ended());
        }
        let of_sign_in = ["sid", "auth_time", "acr", "amr"]
            .map(|claim| (claim.to_owned(), identity.claims.get(claim).map_or(Json::Null, Claim::to_json)));

        let mut beside = Vec::new();
        // An ID token's audience is its client, which must not make it a token for the gateway.
        if scope.split(' ').any(|scope| scope == "openid") && !issuer.config.audience.contains(&delegation.client) {
            let own = [("aud".to_owned(), json!(delegation.client)), ("token_use".to_owned(), "id".into())]
                .into_iter()
                .chain(nonce.map(|nonce| ("nonce".to_owned(), nonce.into())));
            let claims = issuer.claims_for(
                &identity.subject,
                profile(&user, scope).into_iter().chain(of_sign_in.clone()).chain(own).collect(),
                now,
                USER_SECONDS,
            );
            beside.push(("id_token", self.monitor.minter.sign(&claims).ok_or_else(unavailable)?));
        }
        if client.secret.is_some() {
            beside.push(("refresh_token", self.monitor.sealer.seal("refresh", &delegation).ok_or_else(unavailable)?));
        }
        // A token for an audience has all the user's claims, as a `forbid` may name any. One without is good for the user info alone.
        let claims = if audience.is_some() { user.claims.clone() } else { Map::new() };
        let own = [
            ("aud".to_owned(), json!(audience.as_deref().unwrap_or(issuer.url()))),
            ("scope".to_owned(), json!(scope)),
        ];
        Ok(Issued {
            subject: identity.subject.to_string(),
            claims: claims.into_iter().chain(of_sign_in).chain(own).collect(),
            now,
            seconds: USER_SECONDS,
            beside,
        })
    }
}

fn for_client(issuer: &Issuer, name: &str, client: &Client, visit: &Visit<'_>, now: Unix) -> Outcome<Issued> {
    let audience = audience(visit, client).map_err(|code| refuse(code, "The client may not ask for this audience."))?;
    let scope = narrow(visit, &client.scopes.iter().map(String::as_str).collect::<Vec<_>>())?;
    let own = [
        ("aud".to_owned(), json!(audience.as_ref().or(issuer.config.audience.first()))),
        ("scope".to_owned(), json!(scope)),
    ];
    Ok(Issued {
        subject: Client::subject(name),
        claims: client.claims.clone().into_iter().chain(own).collect(),
        now,
        seconds: CLIENT_SECONDS,
        beside: Vec::new(),
    })
}

/// The scope that is asked for, which must lie within `given`; all of that when none is.
fn narrow(visit: &Visit<'_>, given: &[&str]) -> Outcome<String> {
    match visit.field("scope") {
        None => Ok(given.join(" ")),
        Some(asked) if asked.split(' ').all(|scope| given.contains(&scope)) => Ok(given
            .iter()
            .copied()
            .filter(|own| asked.split(' ').any(|scope| scope == *own))
            .collect::<Vec<_>>()
            .join(" ")),
        Some(_) => Err(refuse("invalid_scope", "The client may not ask for this scope.")),
    }
}

fn refuse(code: &str, description: &str) -> Box<Response> {
    error(StatusCode::BAD_REQUEST, code, description).into()
}

fn unavailable() -> Response {
    error(StatusCode::SERVICE_UNAVAILABLE, "temporarily_unavailable", "The token could not be issued.")
}
