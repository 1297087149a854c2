//! The registry of sessions: who has streams open or made requests lately.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use smol_str::SmolStr;

use super::Monitor;
use super::grant::{Held, State};
use crate::clock::Unix;
use crate::facts::{Identity, weight};
use crate::telemetry::StreamKind;

/// A session without streams is listed for this long after its last request.
const RECENT_SECONDS: i64 = 600;
/// Past it, only sessions with open streams are added.
const MAX_SESSIONS: usize = 500_000;
/// Once the list is half full, the same holds for a subject that has this many.
const SESSIONS_PER_SUBJECT: usize = 64;
const ENDED_PER_SESSION: usize = 8;
const MAX_ENDED: usize = 20_000;
/// An ended stream keeps its caller, its request and its decisions.
const MAX_ENDED_BYTES: usize = 128 << 20;

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SessionKey(pub SmolStr, pub SmolStr, pub SmolStr);

#[derive(Default)]
pub struct Sessions {
    pub all: BTreeMap<SessionKey, Session>,
    /// The sessions that hold an ended stream, once for each, oldest first.
    ended: VecDeque<SessionKey>,
    ended_bytes: usize,
    pruned: Unix,
}

#[derive(Default)]
pub struct Session {
    pub last_seen: Unix,
    /// When its newest token was issued.
    issued: Unix,
    /// Slots in the index.
    pub open: BTreeSet<usize>,
    pub(super) ended: VecDeque<(Arc<Held>, Unix)>,
    /// The weight of each of `ended`.
    weights: VecDeque<usize>,
}

impl SessionKey {
    pub fn of(identity: &Identity) -> Self {
        Self(identity.issuer.clone(), identity.subject.clone(), identity.session.clone())
    }

    pub fn is_of(&self, identity: &Identity) -> bool {
        (&self.0, &self.1, &self.2) == (&identity.issuer, &identity.subject, &identity.session)
    }
}

impl Sessions {
    pub fn touch(&mut self, identity: &Identity, now: Unix) {
        if let Some(session) = self.entry(SessionKey::of(identity)) {
            (session.last_seen, session.issued) = (now, session.issued.max(identity.issued));
        }
    }

    pub fn open(&mut self, key: SessionKey, slot: usize, now: Unix) {
        let session = self.all.entry(key).or_default();
        session.open.insert(slot);
        session.last_seen = now;
    }

    pub fn close(&mut self, key: &SessionKey, slot: usize) {
        if let Some(session) = self.all.get_mut(key) {
            session.open.remove(&slot);
        }
    }

    /// Keeps a stream that ended, unless it was a plain request that ran its course.
    pub(super) fn remember(&mut self, held: &Arc<Held>, now: Unix) {
        let state = held.state.lock();
        if state.kind == StreamKind::Http && held.closed.get().is_none() {
            return;
        }
        let key = SessionKey::of(&state.terms.caller.identity);
        let Some(session) = self.entry(key.clone()) else { return };
        session.last_seen = now;
        session.ended.push_front((held.clone(), now));
        let bytes = weigh(&state);
        session.weights.push_front(bytes);
        if session.ended.len() > ENDED_PER_SESSION {
            // It takes the place of one of its own, so no other session loses one.
            let freed = session.forget_oldest();
            self.ended_bytes -= freed;
        } else {
            self.ended.push_back(key);
        }
        self.ended_bytes += bytes;
        while (self.ended.len() > MAX_ENDED || self.ended_bytes > MAX_ENDED_BYTES)
            && let Some(key) = self.ended.pop_front()
        {
            self.ended_bytes -= self.all.get_mut(&key).map_or(0, Session::forget_oldest);
        }
    }

    pub fn prune(&mut self, now: Unix) {
        if now.abs_diff(self.pruned) >= 60 {
            self.pruned = now;
            self.all.retain(|_, session| !session.open.is_empty() || now - session.last_seen < RECENT_SECONDS);
            self.ended_bytes = self.all.values().flat_map(|session| &session.weights).sum();
        }
    }

    fn entry(&mut self, key: SessionKey) -> Option<&mut Session> {
        let has_room = match self.all.len() {
            MAX_SESSIONS.. => false,
            listed if listed < MAX_SESSIONS / 2 => true,
            _ => self.of_subject(&key.0, &key.1).nth(SESSIONS_PER_SUBJECT - 1).is_none(),
        };
        if has_room { Some(self.all.entry(key).or_default()) } else { self.all.get_mut(&key) }
    }

    fn of_subject(&self, issuer: &SmolStr, subject: &SmolStr) -> impl Iterator<Item = &Session> {
        let from = self.all.range(SessionKey(issuer.clone(), subject.clone(), SmolStr::default())..);
        from.take_while(move |(key, _)| (&key.0, &key.1) == (issuer, subject)).map(|(_, session)| session)
    }
}

impl Session {
    /// Forgets the oldest ended stream, and returns its weight.
    fn forget_oldest(&mut self) -> usize {
        self.ended.pop_back();
        self.weights.pop_back().unwrap_or(0)
    }
}

/// The bytes that a stream keeps alive once it has ended.
fn weigh(state: &State) -> usize {
    let decisions = state.standing.further.iter().chain([&state.standing.main]).chain(&state.ending);
    let filters = state.subscriptions.iter().flat_map(|each| [&each.written, &each.filter.topic]);
    let topics = filters.chain(state.withheld.iter().map(|message| &message.topic));
    weight::shared(size_of::<Held>())
        + state.terms.caller.weight()
        + state.terms.request.http.as_ref().map_or(0, |http| weight::block(http.path.as_str().len()))
        + decisions.map(|decision| decision.weight()).sum::<usize>()
        + topics.map(|topic| size_of_val(topic) + weight::text(topic)).sum::<usize>()
}

impl Monitor {
    /// See [`Revocation::ahead`](crate::facts::Revocation::ahead).
    pub fn issued_ahead(&self, issuer: &SmolStr, subject: &SmolStr) -> Vec<Unix> {
        let (mut index, now) = (self.index.lock(), self.clock.now());
        index.collect(&self.inboxes, now);
        let issued = index.sessions.of_subject(issuer, subject).map(|session| session.issued);
        issued.filter(|issued| *issued > now).collect::<BTreeSet<_>>().into_iter().collect()
    }

    /// Whose session this is, if it is listed.
    pub(super) fn subject_of_session(&self, issuer: &SmolStr, session: &str) -> Option<SmolStr> {
        let mut index = self.index.lock();
        index.collect(&self.inboxes, self.clock.now());
        let own = index.sessions.all.range(SessionKey(issuer.clone(), SmolStr::default(), SmolStr::default())..);
        own.map(|(key, _)| key).take_while(|key| key.0 == *issuer).find(|key| key.2 == session).map(|key| key.1.clone())
    }
}

#[cfg(test)]
mod tests {
    use smol_str::ToSmolStr;

    use super::*;

    #[test]
    fn one_subjects_sessions_leave_room_for_those_of_others() {
        let key = |subject: &str, number: usize| SessionKey("city".into(), subject.into(), number.to_smolstr());
        let all = (0..MAX_SESSIONS / 2).map(|number| (key("eve", number), Session::default())).collect();
        let mut sessions = Sessions { all, ..Sessions::default() };
        assert!(sessions.entry(key("eve", MAX_SESSIONS)).is_none());
        assert!(sessions.entry(key("eve", 0)).is_some());
        assert_eq!((0..100).filter(|number| sessions.entry(key("bob", *number)).is_some()).count(), 64);
    }
}
