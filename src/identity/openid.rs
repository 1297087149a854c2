//! An issuer's signed tokens that are no access tokens: ID tokens and logout tokens.

use serde_json::Value as Json;
use smol_str::SmolStr;

use super::claims::{self, Times};
use super::token::{Token, parse_claims};
use super::{Issuer, Issuers, Rejection};
use crate::clock::Unix;
use crate::facts::{Revoked, Scope};

const LOGOUT_EVENT: &str = "http://schemas.openid.net/event/backchannel-logout";
/// For a logout token without `exp`, which older providers send.
const LOGOUT_SECONDS: i64 = 300;

/// What a logout token ends.
pub struct Logout {
    pub revoked: Revoked,
    pub issued: Unix,
}

impl Issuers {
    /// The claims of an ID token that `issuer` gave the gateway.
    pub fn id_token(&self, token: &[u8], issuer: &Issuer, nonce: Option<&str>, now: Unix) -> Result<Json, Rejection> {
        let token = Token::parse(token)?;
        let (signer, claims, _) = self.check_signature(&token)?;
        let client = issuer.client.as_ref().map(|client| client.id.as_str());
        let is_for_us = claims::names(claims.get("aud")).any(|audience| Some(audience) == client)
            && claims.get("azp").is_none_or(|party| party.as_str() == client);
        let rules = [
            (signer.url() == issuer.url(), "another issuer signed it"),
            (!token.is_typed_as_something_else() && claims.get("events").is_none(), "it is another kind of token"),
            (is_for_us, "it is meant for another client"),
            (
                nonce.is_none_or(|nonce| claims.get("nonce").and_then(Json::as_str) == Some(nonce)),
                "its nonce is not that of this sign-in",
            ),
            (Times::of(&issuer.config, &claims, now)?.expires.is_some_and(|end| now < end), "it has expired"),
        ];
        first_broken(rules).map(|()| claims)
    }

    /// The claims in user info from `issuer`: plain JSON, or a JWT that it signed for the gateway.
    pub fn user_info(&self, body: &[u8], issuer: &Issuer) -> Result<Json, Rejection> {
        let body = body.trim_ascii();
        if body.starts_with(b"{") {
            return Ok(parse_claims(body)?);
        }
        let (signer, claims, _) = self.check_signature(&Token::parse(body)?)?;
        let client = issuer.client.as_ref().map(|client| client.id.as_str());
        let is_for_us = |audience| claims::names(Some(audience)).any(|named| Some(named) == client);
        first_broken([
            (signer.url() == issuer.url(), "another issuer signed it"),
            (claims.get("aud").is_none_or(is_for_us), "it is meant for another client"),
        ])?;
        Ok(claims)
    }

    /// The claims of any token that `issuer` signed, for whatever audience.
    pub fn signed_claims(&self, token: &[u8], issuer: &Issuer) -> Option<Json> {
        self.check_signature(&Token::parse(token).ok()?)
            .ok()
            .filter(|(signer, ..)| signer.url() == issuer.url())
            .map(|(_, claims, _)| claims)
    }

    pub fn logout_token(&self, token: &[u8], now: Unix) -> Result<Logout, Rejection> {
        let (issuer, claims, _) = self.check_signature(&Token::parse(token)?)?;
        let is_ours = |audience: &str| {
            issuer
                .config
                .audience
                .iter()
                .chain(issuer.client.as_ref().map(|client| &client.id))
                .any(|ours| ours == audience)
        };
        let times = Times::of(&issuer.config, &claims, now)?;
        let issued = times.issued.ok_or("it has no `iat`")?;
        first_broken([
            (
                claims.get("events").and_then(|events| events.get(LOGOUT_EVENT)).is_some_and(Json::is_object),
                "it is no logout token",
            ),
            (claims.get("nonce").is_none(), "it has a nonce"),
            (claims::names(claims.get("aud")).any(is_ours), "it is meant for another audience"),
            (now < times.expires.unwrap_or(issued.saturating_add(LOGOUT_SECONDS)), "it has expired"),
        ])?;
        let named = |scope, name: Option<SmolStr>| Some(Revoked { issuer: issuer.name().clone(), scope, name: name? });
        let revoked = named(Scope::Session, claims::name(claims.get("sid")))
            .or_else(|| named(Scope::Subject, claims::subject(&issuer.config, &claims)));
        Ok(Logout { revoked: revoked.ok_or("it names neither a session nor a subject")?, issued })
    }
}

fn first_broken<const N: usize>(rules: [(bool, &'static str); N]) -> Result<(), Rejection> {
    rules.into_iter().find(|(holds, _)| !holds).map_or(Ok(()), |(_, cause)| Err(cause.into()))
}
