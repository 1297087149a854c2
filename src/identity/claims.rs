//! From an issuer's claims to an identity.

use serde_json::Value as Json;
use smol_str::{SmolStr, format_smolstr};

use super::Rejection;
use super::binding::Binding;
use crate::clock::{NEVER, Unix};
use crate::config::IssuerConfig;
use crate::facts::{Claim, EMAIL, EVENT_ID, Identity, uid};
use crate::unique::{self, Serial};

pub const MAX_NAME_BYTES: usize = 1024;

pub struct Times {
    pub issued: Option<Unix>,
    pub authenticated: Option<Unix>,
    /// With leeway.
    pub expires: Option<Unix>,
}

impl Times {
    /// Refuses claims that are not valid yet.
    pub fn of(config: &IssuerConfig, claims: &Json, now: Unix) -> Result<Self, Rejection> {
        let leeway = config.leeway();
        let time = |name| match claims.get(name).filter(|time| !time.is_null()) {
            Some(time) => time.as_f64().map(|seconds| Some(seconds as Unix)).ok_or("one of its times is not a number"),
            None => Ok(None),
        };
        let (issued, authenticated) = (time("iat")?, time("auth_time")?);
        if [time("nbf")?, issued, authenticated].into_iter().flatten().any(|start| start > now.saturating_add(leeway)) {
            return Err("it is not valid yet".into());
        }
        Ok(Self { issued, authenticated, expires: time("exp")?.map(|end| end.saturating_add(leeway)) })
    }
}

/// Checks all that makes an access token one for this gateway, but not `exp`, which belongs to each decision.
pub fn of_access_token(
    config: &IssuerConfig,
    claims: &Json,
    payload: &[u8],
    first_seen_ms: i64,
    now: Unix,
) -> Result<Identity, Rejection> {
    let identity = of_any_token(config, claims, payload, first_seen_ms, now)?;
    claims.get("exp").filter(|end| !end.is_null()).map(|_| identity).ok_or_else(|| "it has no `exp`".into())
}

/// The same, but `exp` may be absent, as for a token whose issuer is asked about it again and again.
pub fn of_any_token(
    config: &IssuerConfig,
    claims: &Json,
    payload: &[u8],
    first_seen_ms: i64,
    now: Unix,
) -> Result<Identity, Rejection> {
    // Keycloak says in the claims what other providers say in the header.
    let is_other_kind = matches!(claims.get("typ").and_then(Json::as_str), Some("Refresh" | "Offline" | "Logout"));
    if is_other_kind || claims.get("events").is_some() {
        return Err("it is a logout token, refresh token or security event".into());
    }
    Binding::of(claims)?;
    let audience = claims.get("aud").or_else(|| config.audience_claim.as_ref()?.find(claims));
    let audiences: Box<[SmolStr]> =
        names(audience).filter(|named| config.audience.iter().any(|ours| ours == named)).map(SmolStr::new).collect();
    if audiences.is_empty() {
        return Err("it is meant for another audience".into());
    }
    let times = Times::of(config, claims, now)?;
    Ok(Identity { audiences: Some(audiences), ..identity(config, claims, &times, payload, first_seen_ms)? })
}

/// `fallback` names the session when the claims do not.
pub fn identity(
    config: &IssuerConfig,
    claims: &Json,
    times: &Times,
    fallback: &[u8],
    first_seen_ms: i64,
) -> Result<Identity, Rejection> {
    let first_of = |members: &[&str]| members.iter().find_map(|member| name(claims.get(member)));
    let (issuer, subject) = (&config.name.get_ref().0, subject(config, claims).ok_or("it names no subject")?);
    let groups = config.groups_claim.as_ref().map_or(claims.get("groups"), |pointer| pointer.find(claims));
    Ok(Identity {
        serial: Serial::next(),
        uid: uid::new(&uid::SUBJECT, format_smolstr!("{issuer}/{subject}")),
        issuer: issuer.clone(),
        aliases: aliases(config, claims, &subject),
        subject,
        // A token outside any session is a session of its own, so that it can be listed and revoked.
        session: first_of(&["sid", "session_state", "origin_jti"])
            .unwrap_or_else(|| format_smolstr!("t-{}", unique::digest(&[fallback], 20))),
        token_id: first_of(&["jti", "uti"]),
        sign_in: None,
        audiences: None,
        groups: names(groups).map(|group| uid::new(&uid::GROUP, format_smolstr!("{issuer}/{group}"))).collect(),
        certificate: None,
        claims: Claim::new(claims).ok_or("it has no claims")?,
        issued: times.issued.into_iter().chain(times.authenticated).min().unwrap_or(Unix::MIN),
        first_seen_ms,
        authenticated: times.authenticated.or(times.issued),
        expires: times.expires.unwrap_or(NEVER),
    })
}

fn aliases(config: &IssuerConfig, claims: &Json, subject: &SmolStr) -> Box<[SmolStr]> {
    let addresses = name(claims.get("email")).into_iter().chain(subject.contains('@').then(|| subject.clone()));
    // Okta's ID tokens have as `sub` what its access tokens have as `uid`.
    let id = config.events.claim.as_ref().map(|pointer| name(pointer.find(claims)).unwrap_or_else(|| subject.clone()));
    let mut aliases: Vec<_> = addresses.map(|address| format_smolstr!("{EMAIL}{}", address.to_lowercase())).collect();
    aliases.dedup();
    aliases.into_iter().chain(id.map(|id| format_smolstr!("{EVENT_ID}{id}"))).collect()
}

pub fn subject(config: &IssuerConfig, claims: &Json) -> Option<SmolStr> {
    name(config.subject_claim.as_ref().map_or(claims.get("sub"), |pointer| pointer.find(claims)))
}

pub fn name(json: Option<&Json>) -> Option<SmolStr> {
    match json? {
        Json::String(text) if (1..=MAX_NAME_BYTES).contains(&text.len()) => Some(SmolStr::new(text)),
        Json::Number(number) => Some(format_smolstr!("{number}")),
        _ => None,
    }
}

/// A string, the strings of an array, or the keys of an object (as Zitadel lists roles).
pub fn names(json: Option<&Json>) -> impl Iterator<Item = &str> {
    let items = json.and_then(Json::as_array).into_iter().flatten().filter_map(Json::as_str);
    let keys = json.and_then(Json::as_object).into_iter().flat_map(|members| members.keys()).map(String::as_str);
    json.and_then(Json::as_str).into_iter().chain(items).chain(keys)
}
