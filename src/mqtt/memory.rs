//! What the gateway knows of a session at the broker, which outlives a connection.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use smol_str::SmolStr;

use super::{Violation, code};
use crate::facts::weight::{self, Cache, Weighed};
use crate::routing::{Message, Subscription};

const CAPACITY_BYTES: usize = 64 << 20;
const ENTRY_BYTES: usize = 64;
const MAX_UNRELEASED_BYTES: usize = 8 << 20;

/// The route and the broker's client id.
type Key = (SmolStr, SmolStr);
/// Orders a session's QoS 2 publishes over all its connections, so that a late answer on one of them
/// settles only what came before its question.
pub type Stamp = u64;
pub type SharedMemory = Arc<Mutex<Memory>>;

/// Passes a notice on to the other nodes of a cluster.
pub type Herald = Arc<dyn Fn(Notice) + Send + Sync>;

/// A client could otherwise park a message through one node and release it through another.
#[derive(Serialize, Deserialize)]
pub struct Notice {
    key: Key,
    parked: (u16, Message),
    /// Random for each publish, so that word of an earlier one's end does not clear a later one.
    tag: u64,
    is_gone: bool,
}

#[derive(Default)]
pub struct Memory {
    key: Key,
    herald: Option<Herald>,
    pub(super) subscriptions: Subscriptions,
    /// QoS 2 messages that the broker may be holding until their PUBREL, which is decided like the
    /// publish itself. Otherwise a client could park a command there and set it off after losing the right.
    unreleased: BTreeMap<(u16, Message), (Stamp, u64)>,
    unreleased_bytes: usize,
    /// That of the latest publish.
    pub(super) latest: Stamp,
}

/// Sorted by the filter as it was written. Most clients have one, for which a tree would take sixteen times the room.
#[derive(Debug, Default)]
pub(super) struct Subscriptions(Vec<Subscription>);

pub struct Memories(Cache<Key, SharedMemory>, Option<Herald>);

impl Memory {
    pub(super) fn clear(&mut self) {
        self.unreleased.iter().for_each(|(parked, (_, tag))| self.announce(parked, *tag, true));
        *self = Self { key: self.key.clone(), herald: self.herald.take(), latest: self.latest, ..Self::default() };
    }

    /// Returns its stamp, unless the broker may hold the same from earlier.
    pub(super) fn hold(&mut self, id: u16, message: Message) -> Result<Option<Stamp>, Violation> {
        let (parked, tag) = ((id, message), fastrand::u64(..));
        self.add(parked.clone(), tag).inspect(|_| self.announce(&parked, tag, false))
    }

    fn add(&mut self, parked: (u16, Message), tag: u64) -> Result<Option<Stamp>, Violation> {
        let size = ENTRY_BYTES + parked.1.topic.len();
        if self.unreleased_bytes + size > MAX_UNRELEASED_BYTES {
            return Err(Violation { code: code::RECEIVE_MAXIMUM_EXCEEDED, what: "too many messages are unreleased" });
        }
        self.latest += 1;
        let is_new = self.unreleased.insert(parked, (self.latest, tag)).is_none();
        self.unreleased_bytes += if is_new { size } else { 0 };
        Ok(is_new.then_some(self.latest))
    }

    /// Several, if the client used the id again: the broker may hold any of them.
    pub(super) fn held(&self, id: u16) -> Vec<Message> {
        let least = Message { topic: SmolStr::default(), qos: 0, retain: false };
        self.unreleased
            .range((id, least)..)
            .map(|(key, _)| key)
            .take_while(|(held, _)| *held == id)
            .map(|(_, message)| message.clone())
            .collect()
    }

    /// Forgets those that the broker is known to hold no longer.
    pub(super) fn forget(&mut self, id: u16, is_gone: impl Fn(Stamp) -> bool) {
        for key in self.held(id).into_iter().map(|message| (id, message)) {
            if let Some(tag) = self.remove_if(&key, |(stamp, _)| is_gone(stamp)) {
                self.announce(&key, tag, true);
            }
        }
    }

    /// Returns its tag.
    fn remove_if(&mut self, parked: &(u16, Message), is_gone: impl Fn((Stamp, u64)) -> bool) -> Option<u64> {
        self.unreleased.get(parked).filter(|known| is_gone(**known))?;
        self.unreleased_bytes -= ENTRY_BYTES + parked.1.topic.len();
        self.unreleased.remove(parked).map(|(_, tag)| tag)
    }

    /// The bytes that it keeps alive in a [`SharedMemory`].
    fn weight(&self) -> usize {
        let filters = self.subscriptions.all().iter().flat_map(|each| [&each.written, &each.filter.topic]);
        weight::shared(size_of::<Mutex<Self>>())
            + weight::block(self.subscriptions.0.capacity() * size_of::<Subscription>())
            + filters.chain([&self.key.0, &self.key.1]).map(|name| weight::text(name)).sum::<usize>()
            + weight::tree::<((u16, Message), (Stamp, u64))>(self.unreleased.len())
            + weight::block(self.unreleased_bytes)
    }

    fn announce(&self, parked: &(u16, Message), tag: u64, is_gone: bool) {
        if let Some(herald) = &self.herald {
            herald(Notice { key: self.key.clone(), parked: parked.clone(), tag, is_gone });
        }
    }
}

impl Subscriptions {
    pub fn all(&self) -> &[Subscription] {
        &self.0
    }

    pub fn contains(&self, written: &str) -> bool {
        self.find(written).is_ok()
    }

    pub fn put(&mut self, new: Subscription) {
        self.remove(&new.written);
        self.0.reserve_exact(1);
        self.0.insert(self.0.partition_point(|each| each.written < new.written), new);
    }

    pub fn remove(&mut self, written: &str) -> Option<Subscription> {
        self.find(written).ok().map(|place| self.0.remove(place))
    }

    fn find(&self, written: &str) -> Result<usize, usize> {
        self.0.binary_search_by(|each| each.written.as_str().cmp(written))
    }
}

impl Memories {
    pub fn new(herald: Option<Herald>) -> Self {
        Self(weight::cache(CAPACITY_BYTES, 512), herald)
    }

    /// Takes in another node's notice.
    pub fn hear(&self, Notice { key, parked, tag, is_gone }: Notice) {
        let memory = self.recall(&key.0, &key.1);
        match is_gone {
            true => _ = memory.lock().remove_if(&parked, |(_, own)| own == tag),
            // The node that passed it on has the same limit.
            false => _ = memory.lock().add(parked, tag),
        }
        self.keep(&memory);
    }

    /// A connection that takes over from a live one shares its memory. A session without an id has its own.
    pub fn recall(&self, route: &SmolStr, client_id: &str) -> SharedMemory {
        let (key, herald) = ((route.clone(), client_id.into()), self.1.clone().filter(|_| !client_id.is_empty()));
        let known = self
            .0
            .get(&key)
            .map_or_else(|| Arc::new(Mutex::new(Memory { key, herald, ..Memory::default() })), |known| known.value);
        self.keep(&known);
        known
    }

    /// Files `memory` at its present size.
    pub(super) fn keep(&self, memory: &SharedMemory) {
        let held = memory.lock();
        if !held.key.1.is_empty() {
            self.0.insert(held.key.clone(), Weighed { value: memory.clone(), bytes: held.weight() });
        }
    }
}
