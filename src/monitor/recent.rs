//! Each thread's latest allowed messages. Most messages repeat a topic, and finding them here spares
//! matching the topic and building the memo's key.

use std::cell::{Cell, RefCell};
use std::hash::BuildHasher;
use std::sync::Arc;

use foldhash::fast::FixedState;

use crate::clock::Unix;
use crate::facts::{FactKey, weight};
use crate::routing::{Message, MqttAction};
use crate::unique::Serial;

/// A newcomer takes its slot from whoever had it, which costs that one a look in the memo and nothing more.
const SLOTS: usize = 8192;
const MAX_TOPIC_BYTES: usize = 256;
/// For the facts that all entries have read. A subject's groups are among them.
const MAX_READ_BYTES: usize = 8 << 20;

thread_local! {
    static RECENT: RefCell<Vec<Option<Entry>>> = const { RefCell::new(Vec::new()) };
    static READ_BYTES: Cell<usize> = const { Cell::new(0) };
}

/// A message under one version of one grant's terms.
#[derive(Clone, Copy)]
pub struct Key<'a> {
    pub terms: Serial,
    pub action: MqttAction,
    pub message: Message<&'a str>,
}

/// What an allowing decision rests on. The decision itself holds far more, for its explanation.
pub struct Allowed {
    pub reads: Arc<[FactKey]>,
    pub until: Unix,
    pub generation: u64,
    pub since: Unix,
}

struct Entry {
    terms: Serial,
    action: MqttAction,
    message: Message,
    allowed: Allowed,
}

impl Allowed {
    fn weight(&self) -> usize {
        weight::shared(size_of_val(&*self.reads))
    }
}

impl Key<'_> {
    /// Whether it was allowed lately, by a decision that `still_holds`.
    pub fn is_allowed(self, still_holds: impl FnOnce(&Allowed) -> bool) -> bool {
        RECENT.with_borrow(|recent| {
            let entry = recent.get(self.slot()).and_then(Option::as_ref);
            entry.is_some_and(|entry| {
                (entry.terms, entry.action, entry.message.borrowed()) == (self.terms, self.action, self.message)
                    && still_holds(&entry.allowed)
            })
        })
    }

    pub fn remember(self, allowed: Allowed) {
        RECENT.with_borrow_mut(|recent| {
            recent.resize_with(SLOTS, || None);
            let Some(slot) = recent.get_mut(self.slot()) else { return };
            let freed = slot.as_ref().map_or(0, |old| old.allowed.weight());
            let read_bytes = READ_BYTES.get() - freed + allowed.weight();
            if self.message.topic.len() <= MAX_TOPIC_BYTES && read_bytes <= MAX_READ_BYTES {
                READ_BYTES.set(read_bytes);
                *slot = Some(Entry { terms: self.terms, action: self.action, message: self.message.owned(), allowed });
            } else if read_bytes > MAX_READ_BYTES {
                // Entries of connections that are long gone must not hold the room for good.
                READ_BYTES.set(READ_BYTES.get() - freed);
                *slot = None;
            }
        });
    }

    fn slot(self) -> usize {
        FixedState::default().hash_one((self.terms, self.action as u8, self.message.topic)) as usize % SLOTS
    }
}
