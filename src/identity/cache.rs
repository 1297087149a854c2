//! Callers by their credential, up to a number of bytes.

use std::hash::Hash;
use std::sync::Arc;

use super::Caller;
use crate::facts::weight::{self, Cache, Weighed};

const TYPICAL_CALLER_BYTES: usize = 4096;

/// A cache of callers, under keys that hold nothing on the heap beside what the caller does.
pub struct Callers<K>(Cache<K, Arc<Caller>>);

impl<K: Clone + Eq + Hash> Callers<K> {
    pub fn new(capacity_bytes: usize) -> Self {
        Self(weight::cache(capacity_bytes, TYPICAL_CALLER_BYTES))
    }

    pub fn contains(&self, key: &K) -> bool {
        self.0.contains_key(key)
    }

    /// The caller under `key`. One that has gained an assertion since it was filed is weighed again.
    pub fn get(&self, key: &K) -> Option<Arc<Caller>> {
        let Weighed { value: caller, bytes } = self.0.get(key)?;
        if caller.weight() > bytes {
            self.insert(key.clone(), caller.clone());
        }
        Some(caller)
    }

    pub fn insert(&self, key: K, caller: Arc<Caller>) {
        self.0.insert(key, Weighed { bytes: caller.weight(), value: caller });
    }
}
