//! Security event tokens: RFC 8417, as the Shared Signals Framework narrows it.

use serde_json::{Map, Value as Json};
use smol_str::SmolStr;

use super::{Fault, Receiver};
use crate::clock::Unix;
use crate::identity::MAX_NAME_BYTES;
use crate::identity::{EVENT_TOKEN, Token, parse_claims};

/// A time further ahead would outrank every honest event until it has come.
const AHEAD_MS: i64 = 300_000;
const MAX_EVENTS: usize = 16;

/// Nothing in it is trusted yet.
pub struct Sealed<'a> {
    token: Token<'a>,
    claims: Json,
}

pub struct Verified {
    pub id: SmolStr,
    pub issued: Unix,
    pub sub_id: Option<Json>,
    pub events: Map<String, Json>,
}

impl<'a> Sealed<'a> {
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Fault> {
        let token = Token::parse(bytes.trim_ascii()).map_err(Fault::malformed)?;
        Ok(Self { claims: parse_claims(&token.payload).map_err(Fault::malformed)?, token })
    }

    pub fn issuer(&self) -> &str {
        self.claims.get("iss").and_then(Json::as_str).unwrap_or_default()
    }

    /// Unverified, and only for putting a batch in order.
    pub fn issued(&self) -> Option<i64> {
        self.claims.get("iat")?.as_i64()
    }
}

impl Receiver {
    pub(super) async fn verify(&self, sealed: Sealed<'_>) -> Result<Verified, Fault> {
        let (config, now_ms) = (&self.source.config, self.monitor.clock.now_ms());
        if sealed.issuer() != config.url() {
            return Err(Fault::new("invalid_issuer", "its issuer is not this stream's"));
        }
        let Sealed { token, claims } = sealed;
        self.check_signature(&token).await?;
        let member = |name| claims.get(name).filter(|value| !value.is_null());
        let audiences =
            member("aud").map_or(&[][..], |aud| aud.as_array().map_or(std::slice::from_ref(aud), Vec::as_slice));
        if !audiences.iter().any(|named| config.audience.iter().any(|ours| named == ours)) {
            return Err(Fault::new("invalid_audience", "it is meant for another audience"));
        }
        if !config.lenient && !token.is_typed(EVENT_TOKEN) {
            return Err(Fault::malformed("its `typ` is not secevent+jwt"));
        }
        if !config.lenient && member("sub").or(member("exp")).is_some() {
            return Err(Fault::malformed("a security event has neither `sub` nor `exp`"));
        }
        let id = member("jti").and_then(Json::as_str).filter(|id| (1..=MAX_NAME_BYTES).contains(&id.len()));
        let events =
            member("events").and_then(Json::as_object).filter(|events| (1..=MAX_EVENTS).contains(&events.len()));
        Ok(Verified {
            id: id.ok_or_else(|| Fault::malformed("it has no `jti`"))?.into(),
            issued: time_ms(member("iat"), "iat", now_ms)?.ok_or_else(|| Fault::malformed("it has no `iat`"))? / 1000,
            sub_id: member("sub_id").cloned(),
            events: events
                .ok_or_else(|| Fault::malformed(format!("`events` must hold 1 to {MAX_EVENTS} events")))?
                .clone(),
        })
    }
}

/// Times are in seconds, but some transmitters send milliseconds.
pub fn time_ms(json: Option<&Json>, name: &str, now_ms: i64) -> Result<Option<i64>, Fault> {
    let Some(json) = json.filter(|json| !json.is_null()) else { return Ok(None) };
    let time =
        json.as_f64().filter(|time| *time >= 0.0).ok_or_else(|| Fault::malformed(format!("`{name}` is not a time")))?;
    match (if time > 1e11 { time } else { time * 1000.0 }) as i64 {
        ms if ms > now_ms + AHEAD_MS => Err(Fault::malformed(format!("`{name}` lies more than five minutes ahead"))),
        ms => Ok(Some(ms)),
    }
}
