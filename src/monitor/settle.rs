//! Deciding grants again: after a change, when their time has come, or on trial.

use std::sync::Arc;
use std::time::Instant;

use super::edit::Cut;
use super::grant::Held;
use super::index::Index;
use super::{Monitor, Snapshot};
use crate::clock::Unix;
use crate::decision::{Decision, Question, decide};
use crate::reason::Reason;

/// From this many grants on, deciding them is spread over the cores.
const PARALLEL_FROM: usize = 2048;
/// Cedar evaluates recursively, and gives up when the stack runs low.
pub const STACK_BYTES: usize = 16 << 20;

impl Monitor {
    /// All that happens each second, for a caller that sets the clock itself.
    pub fn tick(&self) {
        self.fire_timers();
        self.publish_behaviour();
    }

    /// Decides again the grants whose time has come. It never waits for the disk.
    pub(super) fn fire_timers(&self) {
        if !self.is_serving() {
            self.cut_all(Reason::Unavailable);
        }
        let (since, mut index) = (Instant::now(), self.index.lock());
        let now = self.clock.now();
        index.collect(&self.inboxes, now);
        // A decision says how long it holds from now on, and nothing about earlier times.
        let grants = if now < std::mem::replace(&mut index.ticked, now) { index.all() } else { index.due(now) };
        settle(&mut index, &grants, &self.snapshot(), now, since);
        index.sessions.prune(now);
    }

    /// Cuts every stream.
    pub fn shut_down(&self) {
        self.cut_all(Reason::Shutdown);
    }

    fn cut_all(&self, reason: Reason) {
        let since = Instant::now();
        self.open_grants().iter().for_each(|held| held.close(reason, since));
    }
}

/// Decides `grants` again: closes those that are no longer allowed, and files the others anew.
pub(super) fn settle(
    index: &mut Index,
    grants: &[Arc<Held>],
    snapshot: &Snapshot,
    now: Unix,
    since: Instant,
) -> Vec<Cut> {
    enum Outcome {
        Cut(Cut),
        Moved(Arc<Held>),
    }
    let review = |held: &Arc<Held>| {
        let mut state = held.state.lock();
        let before = state.standing.clone();
        match held.review(&mut state, snapshot, now, since, afresh(snapshot, now)) {
            Err(reason) => Some(Outcome::Cut(Cut::new(held, &state.terms, reason))),
            Ok(()) if before.until() == state.standing.until() && before.reads().eq(state.standing.reads()) => None,
            Ok(()) => Some(Outcome::Moved(held.clone())),
        }
    };
    let mut cuts = Vec::new();
    for outcome in spread(grants, |part| part.iter().filter_map(review).collect()) {
        match outcome {
            Outcome::Cut(cut) => cuts.push(cut),
            Outcome::Moved(held) => index.refile(&held, now),
        }
    }
    cuts
}

pub(super) fn preview(held: &Held, snapshot: &Snapshot, now: Unix) -> Option<Cut> {
    let mut terms = held.state.lock().terms.clone();
    let reason = terms.review(snapshot, now, afresh(snapshot, now)).and_then(|standing| standing.verdict).err()?;
    Some(Cut::new(held, &terms, reason))
}

/// Past the memo: a wave of re-checks would only push out the entries that requests use.
pub(super) fn afresh(snapshot: &Snapshot, now: Unix) -> impl Fn(&Question<'_>) -> Arc<Decision> {
    move |question| Arc::new(decide(question, &snapshot.rules, &snapshot.facts, now))
}

/// Runs `work` on parts of `items`. A part whose thread cannot start or finish is done here instead.
fn spread<T: Sync, R: Send>(items: &[T], work: impl Fn(&[T]) -> Vec<R> + Sync) -> Vec<R> {
    if items.len() < PARALLEL_FROM {
        return work(items);
    }
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let mut parts = items.chunks(items.len().div_ceil(cores));
    let own = parts.next().unwrap_or_default();
    std::thread::scope(|scope| {
        let work = &work;
        let start =
            |part| (part, std::thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, move || work(part)));
        let others: Vec<_> = parts.map(start).collect();
        let mut results = work(own);
        for (part, thread) in others {
            results.extend(thread.ok().and_then(|thread| thread.join().ok()).unwrap_or_else(|| work(part)));
        }
        results
    })
}
