//! From an issuer's claims to an identity.

use serde_json::Value as Json;
use smol_str::{SmolStr, format_smolstr};

use super::binding::Binding;
use super::groups::{self, UserInfo};
use super::{Rejection, purpose};
use crate::clock::{NEVER, Unix};
use crate::config::IssuerConfig;
use crate::facts::{Claim, EMAIL, EVENT_ID, Identity, uid};
use crate::unique::{self, Serial};

pub const MAX_NAME_BYTES: usize = 1024;

/// The addresses that an issuer may not have verified, each with a flag that says so. `xms_edov` is Entra ID's.
pub const VERIFIED: [(&str, &str); 3] =
    [("email", "email_verified"), ("email", "xms_edov"), ("phone_number", "phone_number_verified")];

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
    if purpose::is_another(claims) {
        return Err("it says that it is an ID token, refresh token, logout token or security event".into());
    }
    Binding::of(claims)?;
    let audience = claims.get("aud").or_else(|| config.audience_claim.as_ref()?.find(claims));
    let audiences: Box<[SmolStr]> =
        names(audience).filter(|named| config.audience.iter().any(|ours| ours == named)).map(SmolStr::new).collect();
    if audiences.is_empty() {
        return Err("it is meant for another audience".into());
    }
    let times = Times::of(config, claims, now)?;
    let identity = identity(config, claims, UserInfo::Complete, &times, payload, first_seen_ms)?;
    Ok(Identity { audiences: Some(audiences), ..identity })
}

/// `fallback` names the session when the claims do not.
pub fn identity(
    config: &IssuerConfig,
    claims: &Json,
    user_info: UserInfo<'_>,
    times: &Times,
    fallback: &[u8],
    first_seen_ms: i64,
) -> Result<Identity, Rejection> {
    let first_of = |members: &[&str]| members.iter().find_map(|member| name(claims.get(member)));
    let (issuer, subject) = (&config.name.get_ref().0, subject(config, claims).ok_or("it names no subject")?);
    if is_subject_unverified(config, claims) {
        return Err("its subject is an e-mail address or phone number that the issuer has not verified".into());
    }
    let (groups, unread) = groups::read(config, claims, user_info);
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
        groups: groups.iter().map(|group| uid::new(&uid::GROUP, format_smolstr!("{issuer}/{group}"))).collect(),
        unread,
        certificate: None,
        claims: Claim::new(claims).ok_or("it has no claims")?,
        issued: times.issued.into_iter().chain(times.authenticated).min().unwrap_or(Unix::MIN),
        first_seen_ms,
        authenticated: times.authenticated.or(times.issued),
        expires: times.expires.unwrap_or(NEVER),
    })
}

/// Whether a flag such as `email_verified` says yes.
pub fn is_affirmed(flag: &Json) -> bool {
    groups::truth(flag) == Some(true)
}

/// Whether the issuer disowns the claim that `subject_claim` names, as `email_verified` does for `email`. Anyone can
/// type another's address into a profile. An issuer that sends no such flag is taken at its word.
fn is_subject_unverified(config: &IssuerConfig, claims: &Json) -> bool {
    let Some(pointer) = &config.subject_claim else { return false };
    let steps: Vec<_> = pointer.steps().collect();
    let Some((last, outer)) = steps.split_last() else { return false };
    let holder = outer.iter().try_fold(claims, |holder, step| holder.get(step));
    let beside = holder.and_then(|holder| holder.get(format!("{last}_verified")));
    // Auth0's namespaced claims and Azure's `emails` repeat the address under another name.
    let is_address = |plain: &str| {
        let own = last.rsplit(['/', ':']).next().unwrap_or_default();
        own == plain || (plain == "email" && steps.iter().any(|step| step.to_ascii_lowercase().contains("mail")))
    };
    let standard = VERIFIED.iter().filter(|(plain, _)| is_address(plain)).filter_map(|(_, flag)| claims.get(flag));
    beside.into_iter().chain(standard).any(|flag| !flag.is_null() && !is_affirmed(flag))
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

/// A string, or the strings of an array.
pub fn names(json: Option<&Json>) -> impl Iterator<Item = &str> {
    let items = json.and_then(Json::as_array).into_iter().flatten().filter_map(Json::as_str);
    json.and_then(Json::as_str).into_iter().chain(items)
}
