//! A grant: the proof that a stream is allowed, and the gate that closes when it no longer is.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};
use std::time::Instant;

use futures_util::task::AtomicWaker;
use parking_lot::Mutex;

use super::terms::Standing;
use super::usage::Uses;
use super::{Monitor, Refusal, Snapshot, Terms};
use crate::clock::Unix;
use crate::decision::{Decision, Question, decide};
use crate::facts::Identity;
use crate::identity::Caller;
use crate::reason::{Reason, Verdict};
use crate::routing::{Message, Route, Subscription, Target};
use crate::telemetry::{METRICS, RequestId, StreamKind};
use crate::unique::Serial;

/// Only [`Monitor::admit`] makes one, and nothing reaches an upstream without one. Dropping it
/// deregisters the stream.
pub struct Grant {
    pub(super) monitor: Arc<Monitor>,
    pub(super) held: Arc<Held>,
    /// Its inbox, and its place there until the index adopts it.
    seat: (usize, usize),
}

/// The part of a grant that the monitor shares.
pub(super) struct Held {
    pub id: RequestId,
    pub opened: Unix,
    pub state: Mutex<State>,
    /// Why the gate was closed, and when the change behind that began. It never opens again.
    pub closed: OnceLock<(Reason, Instant)>,
    waker: AtomicWaker,
    /// A copy of the standing's, for a look without the lock.
    until: AtomicI64,
    /// A change that is in force has yet to decide it again. Until then nothing passes.
    pub is_overdue: AtomicBool,
    /// Written under its inbox's lock.
    pub adopted: AtomicBool,
    /// Its place in the index. Written under the index's lock.
    pub slot: AtomicUsize,
}

pub(super) struct State {
    pub terms: Terms,
    /// The last one that allowed the stream.
    pub standing: Standing,
    /// New whenever the terms are reviewed, which may have changed them.
    pub version: Serial,
    /// The rules it was made under.
    pub rules: Serial,
    pub kind: StreamKind,
    pub subscriptions: Vec<Subscription>,
    /// The latest topics whose deliveries were denied.
    pub withheld: VecDeque<Message>,
    pub uses: Uses,
    /// The decision that closed the gate.
    pub ending: Option<Arc<Decision>>,
}

impl Monitor {
    /// Decides a request that `snapshot`'s router mapped to `target`, and records the decision.
    pub fn admit(
        self: &Arc<Self>,
        snapshot: &Snapshot,
        id: RequestId,
        terms: Terms,
        target: &Target<'_>,
        kind: StreamKind,
    ) -> Result<Grant, Refusal> {
        if !self.is_serving() {
            let refusal = Refusal::because(Reason::Unavailable, "this node has no lease");
            self.record_refusal(id, &terms.request, Some(&terms.route), &refusal);
            return Err(refusal);
        }
        let (started, now) = (Instant::now(), self.clock.now());
        let standing = terms.standing(target, self.remembering(snapshot, now));
        METRICS.decision_duration.observe(started.elapsed().as_secs_f64());
        self.record_request(snapshot, id, &terms, target, &standing, now);
        if let Err(reason) = standing.verdict {
            let would_pass = |identity: &Identity| {
                let question = Question { identity, ..terms.question(target, None) };
                decide(&question, &snapshot.rules, &snapshot.facts, now).verdict.is_ok()
            };
            let remedy = (reason == Reason::StepUp).then(|| snapshot.remedy(&terms.caller, now, would_pass)).flatten();
            return Err(Refusal { remedy, ..reason.into() });
        }

        let (until, rules, version) = (standing.until().into(), snapshot.rules.serial, terms.version());
        let state = Mutex::new(State {
            terms,
            standing,
            version,
            rules,
            kind,
            subscriptions: Vec::new(),
            withheld: VecDeque::new(),
            uses: Uses::default(),
            ending: None,
        });
        let (closed, waker, adopted, slot) = (OnceLock::new(), AtomicWaker::new(), false.into(), usize::MAX.into());
        let held =
            Arc::new(Held { id, opened: now, state, closed, waker, until, is_overdue: false.into(), adopted, slot });
        let inbox = self.inboxes.mine();
        let seat = (inbox, self.inboxes.lock(inbox).young.insert(held.clone()));
        METRICS.streams(kind).inc();
        let grant = Grant { monitor: self.clone(), held, seat };

        // Registered first, confirmed second: a change either finds the grant or is seen here.
        if self.snapshot().facts.generation != snapshot.facts.generation {
            grant.amend(|_| {})?;
        }
        Ok(grant)
    }

    pub(super) fn remembering<'a>(
        &'a self,
        snapshot: &'a Snapshot,
        now: Unix,
    ) -> impl Fn(&Question<'_>) -> Arc<Decision> + 'a {
        move |question| self.memo.decide(question, &snapshot.rules, &snapshot.facts, now)
    }
}

impl Grant {
    pub fn id(&self) -> RequestId {
        self.held.id
    }

    /// The second at which the clock will have it decided again.
    pub fn until(&self) -> Unix {
        self.held.until.load(Ordering::Relaxed)
    }

    pub fn route(&self) -> Arc<Route> {
        self.held.state.lock().terms.route.clone()
    }

    /// The gate. Call it after reading and before writing what was read.
    pub fn check(&self) -> Verdict {
        match self.gate() {
            Poll::Ready(verdict) => verdict,
            Poll::Pending => self.amend(|_| {}),
        }
    }

    /// The gate, for a relay that can wait: an overdue stream is then decided off the workers, and woken afterwards.
    /// It is also woken when the gate closes.
    pub fn poll_gate(&self, context: &Context<'_>) -> Poll<Verdict> {
        self.held.waker.register(context.waker());
        self.gate()
    }

    /// Ends when the gate closes, also for an idle or stalled stream.
    pub async fn closed(&self) -> Reason {
        poll_fn(|context| match self.poll_gate(context) {
            Poll::Ready(Err(reason)) => Poll::Ready(reason),
            _ => Poll::Pending,
        })
        .await
    }

    /// The gate's verdict; pending while the grant is overdue.
    fn gate(&self) -> Poll<Verdict> {
        // Here and not only on a timer, so that a process that was paused forwards nothing as it wakes.
        if !self.monitor.is_serving() {
            self.cut(Reason::Unavailable);
        }
        // Before the look at `closed`, which a review sets first.
        let is_overdue = self.held.is_overdue.load(Ordering::SeqCst);
        Poll::Ready(match self.held.closed.get() {
            Some((reason, _)) => Err(*reason),
            None if is_overdue => return Poll::Pending,
            // The timer would get here too, but a busy stream must not outrun it.
            None if self.monitor.clock.now() >= self.held.until.load(Ordering::Relaxed) => self.amend(|_| {}),
            None => Ok(()),
        })
    }

    /// Ends the stream for a reason that its relay found.
    pub fn cut(&self, reason: Reason) {
        self.held.close(reason, Instant::now());
    }

    /// For when the upstream's answer shows what kind of stream it is.
    pub fn reclassify(&self, kind: StreamKind) {
        METRICS.streams(kind).inc();
        METRICS.streams(std::mem::replace(&mut self.held.state.lock().kind, kind)).dec();
    }

    /// Goes on under a new token of the same subject.
    pub fn renew(&self, caller: Arc<Caller>) -> Verdict {
        if self.held.state.lock().terms.caller.identity.uid != caller.identity.uid {
            self.cut(Reason::InvalidToken);
        }
        self.check().and_then(|()| self.amend(|terms| terms.caller = caller))
    }

    /// Changes the terms and decides again, until the decision is known to rest on the current snapshot.
    pub(super) fn amend(&self, edit: impl FnOnce(&mut Terms)) -> Verdict {
        let (monitor, held, started) = (&self.monitor, &self.held, Instant::now());
        let mut state = held.state.lock();
        edit(&mut state.terms);
        loop {
            let (snapshot, now) = (monitor.snapshot(), monitor.clock.now());
            held.review(&mut state, &snapshot, now, started, monitor.remembering(&snapshot, now))?;
            monitor.inboxes.lock(self.seat.0).amended.push(held.clone());
            if monitor.snapshot().facts.generation == snapshot.facts.generation {
                return Ok(());
            }
        }
    }
}

impl Drop for Grant {
    fn drop(&mut self) {
        let (held, mut state) = (&self.held, self.held.state.lock());
        // An ended stream stays in the listing for a while, without these.
        (state.subscriptions, state.withheld, state.uses) = Default::default();
        let cut = held.closed.get();
        if let Some(&(reason, since)) = cut {
            self.monitor.record_cut(held.id, &state, reason, since);
        }
        let mut inbox = self.monitor.inboxes.lock(self.seat.0);
        let adopted = held.adopted.load(Ordering::Relaxed);
        if !adopted {
            inbox.young.try_remove(self.seat.1);
        }
        if adopted || cut.is_some() || state.kind != StreamKind::Http {
            inbox.ended.push(held.clone());
        }
        METRICS.streams(state.kind).dec();
    }
}

impl Held {
    /// Decides again, and closes the gate if the answer is no.
    pub fn review(
        &self,
        state: &mut State,
        snapshot: &Snapshot,
        now: Unix,
        since: Instant,
        decide: impl Fn(&Question<'_>) -> Arc<Decision>,
    ) -> Verdict {
        if let Some((reason, _)) = self.closed.get() {
            return Err(*reason);
        }
        let standing = state.terms.review(snapshot, now, decide).inspect_err(|reason| self.close(*reason, since))?;
        if let Err(reason) = standing.verdict {
            state.ending = Some(standing.deciding().clone());
            self.close(reason, since);
            return Err(reason);
        }
        state.standing = standing;
        (state.rules, state.version) = (snapshot.rules.serial, state.terms.version());
        self.until.store(state.standing.until(), Ordering::Relaxed);
        if self.is_overdue.swap(false, Ordering::SeqCst) {
            self.waker.wake();
        }
        Ok(())
    }

    pub fn close(&self, reason: Reason, since: Instant) {
        if self.closed.set((reason, since)).is_ok() {
            self.waker.wake();
        }
    }
}

impl State {
    pub fn is_under(&self, snapshot: &Snapshot) -> bool {
        self.rules == snapshot.rules.serial
    }
}
