//! The heap bytes that values keep alive, and caches that are bounded by them.
//!
//! What a value shares with others counts in full: it may be the last to hold it.

use std::hash::Hash;

use cedar_policy_core::ast::{Literal, ValueKind};
use quick_cache::Weighter;
use serde_json::Value as Json;
use smol_str::SmolStr;

use super::{Claim, Identity, SignIn, Uid, Value, uid};

/// The two counts in front of what an `Arc` holds.
const ARC_BYTES: usize = 16;
/// A Cedar extension value with the call that spells it.
const EXTENSION_BYTES: usize = 768;
/// A parsed entity type, which only the built-in types share.
const TYPE_BYTES: usize = 256;

/// A cache whose entries together keep no more than a given number of bytes alive.
pub type Cache<K, V> = quick_cache::sync::Cache<K, Weighed<V>, ByWeight>;

/// A cached value.
#[derive(Clone)]
pub struct Weighed<V> {
    pub value: V,
    /// What the value and its key hold on the heap.
    pub bytes: usize,
}

/// The weigher of a [`Cache`], which adds the cache's own tables.
#[derive(Clone)]
pub struct ByWeight;

impl<K, V> Weighter<K, Weighed<V>> for ByWeight {
    fn weight(&self, _: &K, entry: &Weighed<V>) -> u64 {
        // The tables grow by doubling, and have slots for evicted keys too.
        (entry.bytes + 2 * (size_of::<(K, Weighed<V>)>() + 32)) as u64
    }
}

/// Makes a cache of `capacity` bytes, for entries of about `typical` bytes.
pub fn cache<K: Eq + Hash, V: Clone>(capacity: usize, typical: usize) -> Cache<K, V> {
    Cache::with_weighter(capacity / typical, capacity as u64, ByWeight)
}

/// The room of one allocation, which the allocator rounds up to a size class.
pub fn block(bytes: usize) -> usize {
    (bytes + bytes / 8).next_multiple_of(16)
}

/// The room of an `Arc` that holds `bytes`.
pub fn shared(bytes: usize) -> usize {
    block(ARC_BYTES + bytes)
}

/// The room of a `SmolStr` with this text, which is none for a short one.
pub fn text(text: &str) -> usize {
    if text.len() < size_of::<SmolStr>() { 0 } else { shared(text.len()) }
}

/// The nodes of a B-tree with `len` entries of type `T`. Each has room for eleven, and may be half empty.
pub fn tree<T>(len: usize) -> usize {
    let nodes = if len <= 11 { len.min(1) } else { len / 5 };
    nodes * block(11 * size_of::<T>() + 32)
}

/// The room of parsed JSON, which is many times that of its text.
pub fn json(value: &Json) -> usize {
    match value {
        Json::Null | Json::Bool(_) | Json::Number(_) => 0,
        Json::String(text) => block(text.capacity()),
        Json::Array(items) => block(items.capacity() * size_of::<Json>()) + items.iter().map(json).sum::<usize>(),
        Json::Object(members) => {
            let table = block((2 * members.len() + 1) * size_of::<(usize, usize, String, Json)>());
            table + members.iter().map(|(name, member)| block(name.len()) + json(member)).sum::<usize>()
        }
    }
}

/// The room of a Cedar value; `None` as soon as it is found to exceed `limit`.
pub fn value_within(value: &Value, limit: usize) -> Option<usize> {
    let add = |sum: usize, inner: &Value| Some(sum + value_within(inner, limit.checked_sub(sum)?)?);
    let bytes = match &value.value {
        ValueKind::Lit(Literal::Bool(_) | Literal::Long(_)) => 0,
        ValueKind::Lit(Literal::String(string)) => text(string),
        ValueKind::Lit(Literal::EntityUID(entity)) => shared(size_of::<Uid>()) + TYPE_BYTES + text(uid::id(entity)),
        ValueKind::ExtensionValue(_) => EXTENSION_BYTES,
        ValueKind::Set(set) => {
            // Cedar keeps literals in a hash set too.
            let hashed = set.fast.as_ref().map_or(0, |fast| fast.capacity() * 8 / 7 * (size_of::<Literal>() + 1));
            set.iter().try_fold(2 * shared(48) + block(hashed) + tree::<Value>(set.len()), add)?
        }
        ValueKind::Record(fields) => {
            let own = shared(24) + tree::<(SmolStr, Value)>(fields.len());
            fields.iter().try_fold(own, |sum, (name, field)| add(sum + text(name), field))?
        }
    };
    (bytes <= limit).then_some(bytes)
}

/// The room of an identity, without a certificate: that belongs to a connection.
pub fn identity(identity: &Identity) -> usize {
    let Identity { issuer, subject, session, token_id, sign_in, aliases, audiences, groups, unread, .. } = identity;
    let names = [issuer, subject, session].into_iter().chain(token_id).chain(sign_in).map(SmolStr::as_str);
    let entities = groups.iter().chain([&identity.uid]).map(uid::id);
    names.chain(entities).map(text).sum::<usize>()
        + texts(aliases)
        + audiences.as_deref().map_or(0, texts)
        + block(size_of_val(&**groups))
        + unread.as_deref().map_or(0, |unread| block(size_of_val(unread)) + texts(&unread.claims))
        + claim(&identity.claims)
}

/// The room of a sign-in's record in an `Arc`.
pub fn sign_in(record: &SignIn) -> usize {
    let SignIn { issuer, subject, session, claims, refresh, asked_for, live, .. } = record;
    let strings = refresh.iter().flat_map(|refresh| refresh.sources.iter().flatten().chain([&refresh.token]));
    shared(size_of_val(record))
        + shared(size_of_val(&**live))
        + [issuer, subject, session].into_iter().map(|name| text(name)).sum::<usize>()
        + strings.chain(asked_for).map(|string| size_of::<String>() + block(string.capacity())).sum::<usize>()
        + json(claims)
}

fn texts(all: &[SmolStr]) -> usize {
    block(size_of_val(all)) + all.iter().map(|each| text(each)).sum::<usize>()
}

fn claim(outer: &Claim) -> usize {
    match outer {
        Claim::Truth(_) | Claim::Number(_) => 0,
        Claim::Text(string) => text(string),
        Claim::List(items) => block(size_of_val(&**items)) + items.iter().map(claim).sum::<usize>(),
        Claim::Record(fields) => {
            block(size_of_val(&**fields)) + fields.iter().map(|(name, field)| text(name) + claim(field)).sum::<usize>()
        }
    }
}
