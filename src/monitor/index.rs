//! Finds the grants that read a fact or that wait for a time.
//!
//! Most requests end within milliseconds, and indexing them would cost more than deciding them. So a
//! grant starts in its thread's inbox, and the index adopts those still there when a change or the next
//! second comes.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use slab::Slab;
use smol_str::SmolStr;

use super::grant::Held;
use super::sessions::{SessionKey, Sessions};
use super::settle::Wave;
use crate::clock::Unix;
use crate::facts::FactKey;
use crate::identity::{Basis, Caller, Opaque};
use crate::telemetry::Shards;

/// What one thread has to tell the index.
#[derive(Default)]
pub struct Inbox {
    pub(super) young: Slab<Arc<Held>>,
    pub(super) amended: Vec<Arc<Held>>,
    pub(super) ended: Vec<Arc<Held>>,
    /// Callers who made a request.
    pub(super) seen: Vec<Arc<Caller>>,
}

#[derive(Default)]
pub struct Index {
    pub(super) sessions: Sessions,
    /// The time of the previous tick.
    pub(super) ticked: Unix,
    /// What other nodes' changes have left for the timers to decide, each with its position in the log.
    pub(super) overdue: VecDeque<(Wave, Option<u64>)>,
    entries: Slab<Entry>,
    by_fact: BTreeSet<(FactKey, usize)>,
    by_time: BTreeSet<(Unix, usize)>,
    by_sign_in: BTreeSet<(SmolStr, usize)>,
    /// The opaque token of each slot that has one.
    tokens: BTreeMap<usize, Arc<Opaque>>,
}

/// A grant, and what it is filed under.
struct Entry {
    held: Arc<Held>,
    reads: Box<[FactKey]>,
    until: Unix,
    session: SessionKey,
    sign_in: Option<SmolStr>,
}

impl Index {
    /// Empties the inboxes. Afterwards every grant that was registered before the call is indexed.
    pub(super) fn collect(&mut self, inboxes: &Shards<Inbox>, now: Unix) {
        for mut inbox in inboxes.each() {
            let young: Vec<_> =
                inbox.young.drain().inspect(|held| held.adopted.store(true, Ordering::Relaxed)).collect();
            let Inbox { amended, ended, seen, .. } = &mut *inbox;
            let (amended, ended, seen) = (std::mem::take(amended), std::mem::take(ended), std::mem::take(seen));
            drop(inbox);
            young.into_iter().for_each(|held| self.insert(held, now));
            amended.iter().for_each(|held| self.refile(held, now));
            for held in ended {
                self.remove(&held);
                self.sessions.remember(&held, now);
            }
            seen.iter().for_each(|caller| self.sessions.touch(&caller.identity, now));
        }
    }

    pub(super) fn reading(&self, facts: &[FactKey]) -> Vec<Arc<Held>> {
        self.grants(
            facts.iter().flat_map(|&fact| self.by_fact.range((fact, 0)..=(fact, usize::MAX))).map(|(_, slot)| *slot),
        )
    }

    pub(super) fn is_read(&self, fact: FactKey) -> bool {
        self.by_fact.range((fact, 0)..=(fact, usize::MAX)).next().is_some()
    }

    pub(super) fn due(&self, now: Unix) -> Vec<Arc<Held>> {
        self.grants(self.by_time.range(..=(now, usize::MAX)).map(|(_, slot)| *slot))
    }

    pub(super) fn all(&self) -> Vec<Arc<Held>> {
        self.grants(self.entries.iter().map(|(slot, _)| slot))
    }

    pub(super) fn streaming_sign_ins(&self) -> impl Iterator<Item = &SmolStr> {
        self.by_sign_in.iter().map(|(id, _)| id)
    }

    pub(super) fn streaming_tokens(&self) -> impl Iterator<Item = &Arc<Opaque>> {
        self.tokens.values()
    }

    /// Those in `slots` whose gate is open, each once.
    pub(super) fn grants(&self, slots: impl Iterator<Item = usize>) -> Vec<Arc<Held>> {
        let mut slots: Vec<_> = slots.collect();
        slots.sort_unstable();
        slots.dedup();
        let held = slots.into_iter().filter_map(|slot| Some(&self.entries.get(slot)?.held));
        held.filter(|held| held.closed.get().is_none()).cloned().collect()
    }

    /// Files a grant under what its latest decision read.
    pub(super) fn refile(&mut self, held: &Arc<Held>, now: Unix) {
        let slot = held.slot.load(Ordering::Relaxed);
        let Some(entry) = self.entries.get_mut(slot) else { return };
        let state = held.state.lock();
        file_token(&mut self.tokens, slot, &state.terms.caller);
        if state.standing.reads().eq(entry.reads.iter().copied()) && entry.session.is_of(&state.terms.caller.identity) {
            self.by_time.remove(&(entry.until, slot));
            entry.until = state.standing.until();
            self.by_time.insert((entry.until, slot));
        } else {
            drop(state);
            self.remove(held);
            self.insert(held.clone(), now);
        }
    }

    fn insert(&mut self, held: Arc<Held>, now: Unix) {
        let slot = self.entries.vacant_key();
        held.slot.store(slot, Ordering::Relaxed);
        let state = held.state.lock();
        file_token(&mut self.tokens, slot, &state.terms.caller);
        let (reads, until): (Box<[_]>, _) = (state.standing.reads().collect(), state.standing.until());
        let (session, sign_in) =
            (SessionKey::of(&state.terms.caller.identity), state.terms.caller.identity.sign_in.clone());
        drop(state);
        self.by_fact.extend(reads.iter().map(|&fact| (fact, slot)));
        self.by_time.insert((until, slot));
        self.sessions.open(session.clone(), slot, now);
        self.by_sign_in.extend(sign_in.clone().map(|id| (id, slot)));
        self.entries.insert(Entry { held, reads, until, session, sign_in });
    }

    fn remove(&mut self, held: &Held) {
        let slot = held.slot.swap(usize::MAX, Ordering::Relaxed);
        let Some(Entry { reads, until, session, sign_in, .. }) = self.entries.try_remove(slot) else { return };
        for fact in reads {
            self.by_fact.remove(&(fact, slot));
        }
        self.by_time.remove(&(until, slot));
        sign_in.map(|id| self.by_sign_in.remove(&(id, slot)));
        self.tokens.remove(&slot);
        self.sessions.close(&session, slot);
    }

    #[cfg(test)]
    pub(super) fn is_empty(&self) -> bool {
        self.entries.is_empty() && self.by_fact.is_empty() && self.by_time.is_empty()
    }
}

fn file_token(tokens: &mut BTreeMap<usize, Arc<Opaque>>, slot: usize, caller: &Caller) {
    match &caller.basis {
        Basis::Introspected { token, .. } => tokens.insert(slot, token.clone()),
        _ => tokens.remove(&slot),
    };
}
