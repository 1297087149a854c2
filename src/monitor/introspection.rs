//! Opaque tokens as credentials: their issuer is asked once a `cache` period while they are in use.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use serde_json::json;
use tokio::sync::Semaphore;

use super::{Credentials, Mode, Monitor, Snapshot};
use crate::clock::Unix;
use crate::facts::FactKey;
use crate::facts::weight::{self, Cache, Weighed};
use crate::identity::{Caller, Issuer, Opaque, Rejection};
use crate::reason::Reason;

const CACHE_BYTES: usize = 64 << 20;
const TYPICAL_ENTRY_BYTES: usize = 4096;
const CALLS_AT_ONCE: usize = 64;
const WAIT_FOR_A_PLACE: Duration = Duration::from_secs(2);

pub(super) struct Introspections {
    /// Active or not.
    tokens: Cache<Box<[u8]>, Known>,
    first_calls: Semaphore,
    /// For tokens that were active. Anyone can make up tokens, which must not crowd these out.
    repeated_calls: Semaphore,
}

#[derive(Clone)]
struct Known {
    token: Arc<Opaque>,
    caller: Option<Arc<Caller>>,
}

impl Default for Introspections {
    fn default() -> Self {
        Self {
            tokens: weight::cache(CACHE_BYTES, TYPICAL_ENTRY_BYTES),
            first_calls: Semaphore::new(CALLS_AT_ONCE),
            repeated_calls: Semaphore::new(CALLS_AT_ONCE),
        }
    }
}

impl Known {
    fn weighed(token: &Arc<Opaque>, caller: Option<Arc<Caller>>) -> Weighed<Self> {
        let answer_bytes = || token.answer().map_or(0, |answer| answer.bytes);
        let held = caller.as_ref().map_or_else(|| token.weight() + answer_bytes(), |caller| caller.weight());
        Weighed { bytes: weight::block(token.token.len()) + held, value: Self { token: token.clone(), caller } }
    }
}

impl Snapshot {
    /// As [`Self::update`], for a caller with an opaque token.
    pub(super) fn update_introspected(
        &self,
        caller: &Caller,
        token: &Arc<Opaque>,
        now: Unix,
    ) -> Result<Option<Arc<Caller>>, Reason> {
        let (issuer, answer) = token.issuer(&self.issuers).zip(token.answer()).ok_or(Reason::InvalidToken)?;
        match answer.is_active() {
            false => Err(Reason::Revoked),
            true if now >= answer.lapses(issuer) => Err(Reason::Unavailable),
            true if token.is_current(caller, issuer) => Ok(None),
            true => match token.caller(answer, issuer, now) {
                // What the client proved when the stream opened says nothing about another binding.
                Ok(next) if next.binding == caller.binding && next.identity.uid == caller.identity.uid => {
                    Ok(Some(next))
                }
                _ => Err(Reason::InvalidToken),
            },
        }
    }
}

impl Monitor {
    /// By a fresh answer, or by the one that these credentials have waited for.
    pub(super) fn introspected(
        &self,
        snapshot: &Snapshot,
        issuer: &Issuer,
        shown: &[u8],
        credentials: &Credentials<'_>,
    ) -> Result<Arc<Caller>, Rejection> {
        let (known, now_ms) = (self.introspections.tokens.get(shown), self.clock.now_ms());
        let awaited = credentials.introspected.get().filter(|awaited| awaited.token.as_bytes() == shown);
        let fresh = known.as_ref().map(|known| &known.value.token).filter(|token| token.is_fresh(issuer, now_ms));
        let token = awaited.or(fresh).filter(|token| token.issuer(&snapshot.issuers).is_some());
        let (token, answer) = token.and_then(|token| Some((token, token.answer()?))).ok_or(Rejection::Unasked)?;
        let kept = known.as_ref().and_then(|known| Some((known.value.caller.as_ref()?, known.bytes)));
        let caller = match kept.filter(|(caller, _)| token.is_current(caller, issuer)) {
            Some((caller, bytes)) if weight::block(shown.len()) + caller.weight() <= bytes => return Ok(caller.clone()),
            // It has gained an assertion.
            Some((caller, _)) => caller.clone(),
            None => token.caller(answer, issuer, now_ms / 1000)?,
        };
        self.introspections.tokens.insert(shown.into(), Known::weighed(token, Some(caller.clone())));
        Ok(caller)
    }

    pub(super) fn was_active(&self, shown: &[u8]) -> bool {
        let answer = self.introspections.tokens.get(shown).and_then(|known| known.value.token.answer());
        answer.is_some_and(|answer| answer.is_active())
    }

    /// Has the issuer asked about the token in `credentials`.
    pub(super) async fn introspect(self: &Arc<Self>, credentials: &Credentials<'_>) -> Option<()> {
        let shown = credentials.token.as_deref()?;
        let token = {
            let (snapshot, tokens) = (self.snapshot(), &self.introspections.tokens);
            let issuer = snapshot.issuers.introspector(shown)?;
            tokens.remove_if(shown, |known| known.value.token.issuer(&snapshot.issuers).is_none());
            let new = || Known::weighed(&Opaque::new(shown, issuer, self.clock.now_ms()), None);
            tokens.get_or_insert_with(&Box::<[u8]>::from(shown), || Ok::<_, ()>(new())).ok()?.value.token
        };
        // A task of its own: others wait for this call, and streams for what follows from it.
        let is_answered = tokio::spawn(self.clone().ask_about(token.clone())).await.ok()??;
        is_answered.then(|| credentials.introspected.set(token).ok())?
    }

    /// Runs for ever. Tokens without an open stream are asked about by their next request.
    pub(super) async fn keep_introspecting(self: Arc<Self>) {
        loop {
            tokio::time::sleep(Duration::from_millis(250)).await;
            if self.snapshot().issuers.all().any(|issuer| issuer.introspection.is_some()) {
                let due = futures_util::stream::iter(self.blocking(|monitor| monitor.due_tokens()).await);
                due.map(|token| self.clone().ask_about(token)).buffer_unordered(CALLS_AT_ONCE / 2).count().await;
            }
        }
    }

    fn due_tokens(&self) -> Vec<Arc<Opaque>> {
        let (snapshot, mut index) = (self.snapshot.load_full(), self.index.lock());
        index.collect(&self.inboxes, self.clock.now());
        let mut tokens: Vec<_> = index.streaming_tokens().cloned().collect();
        drop(index);
        let now_ms = self.clock.now_ms();
        tokens.retain(|token| token.issuer(&snapshot.issuers).is_some_and(|issuer| token.is_due(issuer, now_ms)));
        tokens.sort_unstable_by_key(Arc::as_ptr);
        tokens.dedup_by(|a, b| Arc::ptr_eq(a, b));
        tokens
    }

    /// Whether there is a fresh answer afterwards.
    async fn ask_about(self: Arc<Self>, token: Arc<Opaque>) -> Option<bool> {
        let turn = token.turn.lock().await;
        let (issuer, now_ms) = (token.issuer(&self.snapshot().issuers)?.clone(), self.clock.now_ms());
        if !token.is_due(&issuer, now_ms) {
            return Some(token.is_fresh(&issuer, now_ms));
        }
        let Introspections { tokens, first_calls, repeated_calls } = &self.introspections;
        let places = if token.answer().is_some_and(|answer| answer.is_active()) { repeated_calls } else { first_calls };
        let answer = match tokio::time::timeout(WAIT_FOR_A_PLACE, places.acquire()).await {
            Ok(_place) => token.ask(&issuer).await,
            Err(_) => Err("too many calls to it are under way".to_owned()),
        };
        let outdated = match answer {
            Ok(claims) => token.note(claims, self.clock.now_ms()),
            Err(cause) => {
                token.note_failure(self.clock.now_ms());
                self.audit
                    .record("introspection", &json!({"issuer": issuer.name(), "result": "failed", "detail": cause}));
                return Some(false);
            }
        };
        // So that the cache knows what it weighs now.
        tokens.insert(token.token.as_bytes().into(), Known::weighed(&token, None));
        drop(turn);
        if let Some(holder) = outdated.and_then(|answer| token.holder(&answer, &issuer, self.clock.now())) {
            // Every stream of the token has read whether its subject is revoked.
            let read = holder.revocable_as().next().map(|name| FactKey::revocation(&name))?;
            let touched = self.change_async(Mode::Own, move |edit| {
                edit.facts.touch(read);
                Ok(())
            });
            if let Err(error) = touched.await {
                tracing::error!("the streams of an introspected token were not decided again: {error}");
            }
        }
        Some(true)
    }
}
