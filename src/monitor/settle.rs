//! Deciding grants again: after a change, when their time has come, or on trial.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use parking_lot::MutexGuard;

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
/// A decision that met this many policies costs so much more than a place in the memo that it gets one.
const COSTLY_FROM: usize = 64;
/// How long the timers and overdue grants may keep a change waiting for the index.
const TIME_SLICE: Duration = Duration::from_millis(100);

/// Grants that are to be decided again, and what has come of it so far.
pub(super) struct Wave {
    pub undecided: Vec<Arc<Held>>,
    pub cuts: Vec<Cut>,
    /// When the change or the second behind it began.
    since: Instant,
}

impl Wave {
    pub fn new(undecided: Vec<Arc<Held>>, since: Instant) -> Self {
        Self { undecided, cuts: Vec::new(), since }
    }

    /// Holds the gates of the undecided shut, each until it is decided.
    pub fn mark_overdue(&self) {
        self.undecided.iter().for_each(|held| held.is_overdue.store(true, Ordering::SeqCst));
    }
}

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
        self.settle_in_turns(&mut index, &mut Wave::new(grants, since), |_| true);
        index.sessions.prune(now);
        // Those that come meanwhile wait for the next second, so that grants whose time is up are not forgotten.
        for (wave, position) in std::mem::take(&mut index.overdue) {
            let cuts = self.settle_overdue(&mut index, wave);
            if let Some((cluster, position)) = self.cluster.as_ref().zip(position) {
                cluster.finish_deciding(position, cuts.len());
            }
        }
    }

    /// Decides the grants that a change has left overdue, and returns the cuts. Other changes get their turns meanwhile.
    pub(super) fn settle_overdue(&self, index: &mut MutexGuard<'_, Index>, mut wave: Wave) -> Vec<Cut> {
        // A later change, or the stream's own relay, may have decided it already.
        self.settle_in_turns(index, &mut wave, |held| held.is_overdue.load(Ordering::SeqCst));
        wave.cuts
    }

    fn settle_in_turns(&self, index: &mut MutexGuard<'_, Index>, wave: &mut Wave, is_owed: fn(&Held) -> bool) {
        while !wave.undecided.is_empty() {
            index.collect(&self.inboxes, self.clock.now());
            wave.undecided.retain(|held| held.slot.load(Ordering::Relaxed) != usize::MAX && is_owed(held));
            self.settle(index, wave, Some(Instant::now() + TIME_SLICE));
            MutexGuard::bump(index);
        }
    }

    /// Decides grants of `wave` on the current snapshot until `deadline`: closes those that are no longer allowed, and
    /// files the others anew.
    pub(super) fn settle(&self, index: &mut Index, wave: &mut Wave, deadline: Option<Instant>) {
        enum Outcome {
            Cut(Cut),
            Moved(Arc<Held>),
            Undecided(Arc<Held>),
        }
        let snapshot = self.snapshot.load_full();
        let now = self.clock.now();
        let review = |held: &Arc<Held>| {
            if deadline.is_some_and(|deadline| Instant::now() >= deadline) {
                return Some(Outcome::Undecided(held.clone()));
            }
            let mut state = held.state.lock();
            let before = state.standing.clone();
            let decide = |question: &Question<'_>| match before.main.findings.len() {
                COSTLY_FROM.. => self.remembering(&snapshot, now)(question),
                _ => afresh(&snapshot, now)(question),
            };
            match held.review(&mut state, &snapshot, now, wave.since, decide) {
                Err(reason) => Some(Outcome::Cut(Cut::new(held, &state.terms, reason))),
                Ok(()) if before.until() == state.standing.until() && before.reads().eq(state.standing.reads()) => None,
                Ok(()) => Some(Outcome::Moved(held.clone())),
            }
        };
        let grants = std::mem::take(&mut wave.undecided);
        for outcome in spread(&grants, |part| part.iter().filter_map(review).collect()) {
            match outcome {
                Outcome::Cut(cut) => wave.cuts.push(cut),
                Outcome::Moved(held) => index.refile(&held, now),
                Outcome::Undecided(held) => wave.undecided.push(held),
            }
        }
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
