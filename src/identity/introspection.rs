//! Opaque tokens, and what their issuer says of them (RFC 7662).

use std::sync::Arc;

use parking_lot::Mutex;
use serde_json::Value as Json;

use super::binding::Binding;
use super::{Basis, Caller, Exchange, Issuer, Issuers, Rejection, claims, is_token_shaped};
use crate::clock::Unix;
use crate::facts::{Identity, weight};
use crate::reason::Reason;

const MAX_TOKEN_BYTES: usize = 8 << 10;
const MAX_ANSWER_BYTES: usize = 64 << 10;
/// The pause after a call that failed.
const RETRY_MS: i64 = 1000;
/// A stream outlasts its answer by one more `cache` period and this, which leaves time for two slow calls.
const GRACE_SECONDS: i64 = 10;

/// Shared by all the requests and streams of one token.
pub struct Opaque {
    pub token: Box<str>,
    /// The URL of the only issuer that it is ever shown to.
    issuer: Box<str>,
    first_seen_ms: i64,
    /// Held during a call, so that all who need one share it.
    pub turn: tokio::sync::Mutex<()>,
    latest: Mutex<Latest>,
}

#[derive(Default)]
struct Latest {
    answer: Option<Arc<Answer>>,
    failed_ms: Option<i64>,
}

pub struct Answer {
    /// Absent when the token is not active.
    claims: Option<Json>,
    /// What it keeps alive.
    pub bytes: usize,
    at_ms: i64,
}

impl Issuers {
    /// The issuer to ask about `token`. A JWT says itself whose it is, and is shown to nobody.
    pub fn introspector(&self, token: &[u8]) -> Option<&Arc<Issuer>> {
        let is_opaque = || {
            (1..=MAX_TOKEN_BYTES).contains(&token.len())
                && token.iter().all(u8::is_ascii_graphic)
                && !is_token_shaped(token)
        };
        self.all().find(|issuer| issuer.introspection.is_some()).filter(|_| is_opaque())
    }
}

impl Issuer {
    fn cache_ms(&self) -> i64 {
        self.config.introspection.as_ref().map_or(0, |table| table.cache() * 1000)
    }
}

impl Opaque {
    pub fn new(token: &[u8], issuer: &Issuer, now_ms: i64) -> Arc<Self> {
        Arc::new(Self {
            token: String::from_utf8_lossy(token).into(),
            issuer: issuer.url().into(),
            first_seen_ms: now_ms,
            turn: tokio::sync::Mutex::default(),
            latest: Mutex::default(),
        })
    }

    /// The bytes that it keeps alive, without its answer.
    pub fn weight(&self) -> usize {
        weight::shared(size_of::<Self>()) + weight::block(self.token.len()) + weight::block(self.issuer.len())
    }

    /// `None` once that issuer is no longer asked.
    pub fn issuer<'a>(&self, issuers: &'a Issuers) -> Option<&'a Arc<Issuer>> {
        issuers.with_url(&self.issuer).filter(|issuer| issuer.introspection.is_some())
    }

    pub fn answer(&self) -> Option<Arc<Answer>> {
        self.latest.lock().answer.clone()
    }

    /// Whether there is an answer that a new request may rest on.
    pub fn is_fresh(&self, issuer: &Issuer, now_ms: i64) -> bool {
        self.answer().is_some_and(|answer| (0..issuer.cache_ms()).contains(&(now_ms - answer.at_ms)))
    }

    pub fn is_due(&self, issuer: &Issuer, now_ms: i64) -> bool {
        let failed_ms = self.latest.lock().failed_ms;
        !self.is_fresh(issuer, now_ms) && failed_ms.is_none_or(|at| !(0..RETRY_MS).contains(&(now_ms - at)))
    }

    /// The claims if the token is active. The error is for the audit log.
    pub async fn ask(&self, issuer: &Issuer) -> Result<Option<Json>, String> {
        let (source, client) =
            issuer.source.as_ref().zip(issuer.introspection.as_ref()).ok_or("it is not used for introspection")?;
        let provider = source.provider().await?;
        let endpoint = provider.introspection_endpoint.as_ref().ok_or("it names no introspection endpoint")?;
        let fields = [("token", &*self.token), ("token_type_hint", "access_token")];
        // A refusal is about the gateway as a client, and says nothing of the token.
        let answer: Json = (source.post(endpoint, client, &fields).await)
            .map_err(|(Exchange::Refused(cause) | Exchange::Unavailable(cause))| cause)?;
        match answer.get("active").and_then(Json::as_bool) {
            Some(_) if answer.to_string().len() > MAX_ANSWER_BYTES => {
                Err("its answer is larger than 64 KiB".to_owned())
            }
            Some(active) => Ok(active.then_some(answer)),
            None => Err("its answer does not say whether the token is active".to_owned()),
        }
    }

    /// Returns the answer before, if that was about an active token and this one differs.
    pub fn note(&self, claims: Option<Json>, now_ms: i64) -> Option<Arc<Answer>> {
        let bytes = weight::shared(size_of::<Answer>()) + claims.as_ref().map_or(0, weight::json);
        let answer = Arc::new(Answer { claims, bytes, at_ms: now_ms });
        let before =
            std::mem::replace(&mut *self.latest.lock(), Latest { answer: Some(answer.clone()), failed_ms: None });
        before.answer.filter(|before| before.is_active() && before.claims != answer.claims)
    }

    pub fn note_failure(&self, now_ms: i64) {
        self.latest.lock().failed_ms = Some(now_ms);
    }

    /// Whether `caller` is what the latest answer makes of this token.
    pub fn is_current(&self, caller: &Caller, issuer: &Issuer) -> bool {
        matches!(&caller.basis, Basis::Introspected { answer, issuer: serial, .. }
            if *serial == issuer.serial && self.answer().is_some_and(|latest| Arc::ptr_eq(&latest, answer)))
    }

    /// The holder by `answer`. It expires when the answer has gone too long without a successor.
    pub fn caller(self: &Arc<Self>, answer: Arc<Answer>, issuer: &Issuer, now: Unix) -> Result<Arc<Caller>, Rejection> {
        let claims = answer.claims.as_ref().ok_or("its issuer says that it is not active")?;
        let binding = Binding::of(claims)?;
        let text = |name| claims.get(name).and_then(Json::as_str).map(str::to_ascii_lowercase);
        // Issuers answer for their refresh tokens too.
        let is_access_token = text("token_use").is_none_or(|purpose| purpose.starts_with("access"))
            && match text("token_type").as_deref() {
                None | Some("bearer" | "access_token") => true,
                Some("dpop") => binding.as_ref().is_some_and(|binding| binding.key.is_some()),
                Some(_) => false,
            };
        if !is_access_token {
            return Err("its issuer says that it is another kind of token".into());
        }
        if claims.get("iss").is_some_and(|named| named != issuer.url()) {
            return Err("its issuer says that it is another's".into());
        }
        if now >= answer.lapses(issuer) {
            return Err(Rejection::Refused(Reason::Unavailable, "its issuer has not answered for too long"));
        }
        let identity = claims::of_any_token(&issuer.config, claims, self.token.as_bytes(), self.first_seen_ms, now)?;
        issuer.lives.note(&identity);
        let identity = Identity { expires: identity.expires.min(answer.lapses(issuer)), ..identity };
        Caller::bound(identity, Basis::Introspected { token: self.clone(), answer, issuer: issuer.serial }, binding)
    }

    /// Who the holder was by `answer`, however old that is.
    pub fn holder(&self, answer: &Answer, issuer: &Issuer, now: Unix) -> Option<Identity> {
        claims::of_any_token(&issuer.config, answer.claims.as_ref()?, self.token.as_bytes(), self.first_seen_ms, now)
            .ok()
    }
}

impl Answer {
    pub fn is_active(&self) -> bool {
        self.claims.is_some()
    }

    /// When streams stop resting on it.
    pub fn lapses(&self, issuer: &Issuer) -> Unix {
        (self.at_ms + 2 * issuer.cache_ms()) / 1000 + GRACE_SECONDS
    }
}
