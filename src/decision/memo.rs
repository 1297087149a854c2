//! Remembers decisions until a fact that they read changes or their time is up.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::RwLock;
use smol_str::SmolStr;

use super::reads::Reads;
use super::signals::Asked;
use super::{Decision, Question, Rules, decide};
use crate::clock::Unix;
use crate::facts::weight::{self, Cache, Weighed};
use crate::facts::{FactKey, Facts};
use crate::unique::Serial;

const CAPACITY_BYTES: usize = 128 << 20;
const TYPICAL_ENTRY_BYTES: usize = 512;
const STAMPS: usize = 1 << 16;

pub struct Memo {
    entries: Cache<Box<[u8]>, Entry>,
    /// The rules in force and the shadow rules, once they have changed. A request that was under way then must not
    /// file a decision by the earlier ones.
    current: RwLock<Option<[Option<Serial>; 2]>>,
    /// For each bucket of facts, the generation that last changed one of them. Checking an entry costs
    /// one load for each fact it read, and a change never has to find entries.
    stamps: Box<[AtomicU64]>,
}

#[derive(Clone)]
struct Entry {
    decision: Arc<Decision>,
    generation: u64,
    since: Unix,
}

/// Which parts of a request any rule can read. The others stay out of the key, so that requests which
/// differ only there share an entry.
#[derive(Default)]
pub struct Uses {
    pub behaviour: bool,
    pub(super) asked: Asked,
    all_claims: bool,
    claims: BTreeSet<SmolStr>,
    params: bool,
    method: bool,
    host: bool,
    path: bool,
    ip: bool,
    client_id: bool,
    topic: bool,
    flags: bool,
}

impl Default for Memo {
    fn default() -> Self {
        let entries = weight::cache(CAPACITY_BYTES, TYPICAL_ENTRY_BYTES);
        Self { entries, current: RwLock::default(), stamps: (0..STAMPS).map(|_| AtomicU64::new(0)).collect() }
    }
}

impl Memo {
    /// What [`decide`] would return, but for large values in its explanation. `facts` must be published ones,
    /// announced through [`Self::forget`].
    pub fn decide(&self, question: &Question<'_>, rules: &Rules, facts: &Facts, now: Unix) -> Arc<Decision> {
        thread_local!(static KEY: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) });
        if question.overlay.is_some() {
            return Arc::new(decide(question, rules, facts, now));
        }
        KEY.with_borrow_mut(|key| {
            key.clear();
            write_key(key, question, rules);
            if let Some(Weighed { value: entry, .. }) = self.entries.get(key.as_slice())
                && (entry.since..entry.decision.until).contains(&now)
                && self.unchanged(&entry.decision.reads, entry.generation, facts)
            {
                return entry.decision;
            }
            let decision = Arc::new(decide(question, rules, facts, now).abridged());
            let bytes = weight::block(key.len()) + decision.weight();
            let current = self.current.read();
            if current.is_none_or(|current| current.contains(&Some(rules.serial))) {
                let value = Entry { decision: decision.clone(), generation: facts.generation, since: now };
                self.entries.insert(key.as_slice().into(), Weighed { value, bytes });
            }
            decision
        })
    }

    /// Whether `facts` agree on all of `reads` with those of `generation`.
    pub fn unchanged(&self, reads: &[FactKey], generation: u64, facts: &Facts) -> bool {
        let untouched =
            |key: &FactKey| self.stamp(*key).is_some_and(|stamp| stamp.load(Ordering::Acquire) <= generation);
        generation == facts.generation || (generation < facts.generation && reads.iter().all(untouched))
    }

    /// Must be called before the facts of `generation` are published.
    pub fn forget(&self, touched: &[FactKey], generation: u64) {
        touched.iter().filter_map(|key| self.stamp(*key)).for_each(|stamp| stamp.store(generation, Ordering::Release));
    }

    /// Drops the decisions of all other rules than these, which no request can find again.
    pub fn keep_only(&self, rules: &Rules, shadow: Option<&Rules>) {
        let next = Some([Some(rules.serial), shadow.map(|shadow| shadow.serial)]);
        if *self.current.read() != next {
            *self.current.write() = next;
            let is_current = |key: &[u8], rules: &Rules| key.starts_with(&rules.serial.0.to_le_bytes());
            self.entries
                .retain(|key, _| is_current(key, rules) || shadow.is_some_and(|shadow| is_current(key, shadow)));
        }
    }

    fn stamp(&self, key: FactKey) -> Option<&AtomicU64> {
        self.stamps.get(key.0 as usize % STAMPS)
    }
}

impl Rules {
    /// Whether some rule reads `context.request.method`.
    pub fn read_method(&self) -> bool {
        self.uses.method
    }
}

impl Uses {
    pub(super) fn claim(&self, name: &str) -> bool {
        self.all_claims || self.claims.contains(name)
    }

    pub(super) fn of<'a>(all: impl Iterator<Item = &'a Reads>) -> Self {
        let all: Vec<_> = all.collect();
        let mention = |name| all.iter().any(|reads| !reads.behind(name).is_empty());
        let claims: Vec<_> = all.iter().flat_map(|reads| reads.behind("claims")).collect();
        let reach = |section, field| all.iter().any(|reads| reads.reaches_context(&[section, field]));
        let asked = Asked::under(all.iter().flat_map(|reads| reads.behind("signals")));
        Self {
            behaviour: mention("behaviour"),
            all_claims: claims.iter().any(|node| node.whole),
            claims: claims.iter().flat_map(|node| &node.children).map(|(name, _)| name.clone()).collect(),
            params: mention("params"),
            method: reach("request", "method"),
            host: reach("request", "host"),
            path: reach("request", "path"),
            ip: reach("request", "ip") || !asked.is_empty(),
            asked,
            client_id: reach("mqtt", "client_id"),
            topic: reach("mqtt", "topic"),
            flags: reach("mqtt", "qos") || reach("mqtt", "retain"),
        }
    }
}

/// The key is the question itself, not a hash of it: no collision can hand over another's decision.
fn write_key(key: &mut Vec<u8>, question: &Question<'_>, rules: &Rules) {
    let Question { identity, target, request, mqtt, .. } = question;
    let (uses, http, message) =
        (&rules.uses, request.and_then(|request| request.http.as_ref()), mqtt.and_then(|mqtt| mqtt.message));
    for serial in [rules.serial, identity.serial, target.mapping.serial] {
        key.extend_from_slice(&serial.0.to_le_bytes());
    }
    key.extend([request.is_some(), http.is_some(), mqtt.is_some(), message.is_some()].map(u8::from));
    match request.filter(|_| uses.ip).map(|request| request.address) {
        Some(IpAddr::V4(address)) => key.extend([4].into_iter().chain(address.octets())),
        Some(IpAddr::V6(address)) => key.extend([6].into_iter().chain(address.octets())),
        None => {}
    }
    key.extend(message.filter(|_| uses.flags).map(|message| message.qos << 1 | u8::from(message.retain)));
    let texts = [
        Some(target.id.as_str()),
        Some(target.action.as_str()),
        http.filter(|_| uses.method).map(|http| http.method.as_str()),
        http.filter(|_| uses.host).map(|http| http.host.as_str()),
        http.filter(|_| uses.path).map(|http| http.path.as_str()),
        mqtt.filter(|_| uses.client_id).map(|mqtt| mqtt.client_id),
        message.filter(|_| uses.topic).map(|message| message.topic),
    ];
    let params = target.params.iter().filter(|_| uses.params).map(|(_, value)| value.as_str());
    for text in texts.into_iter().flatten().chain(params) {
        key.extend_from_slice(text.as_bytes());
        // No UTF-8 text holds this byte.
        key.push(0xff);
    }
}

#[cfg(test)]
#[path = "memo_tests.rs"]
mod tests;
