//! Shares of a capacity that all callers use, so that none of them can take all of it.

use std::collections::hash_map::Entry;
use std::hash::{BuildHasher, Hash};
use std::net::{IpAddr, Ipv6Addr};
use std::sync::{Arc, Weak};

use foldhash::HashMap;
use foldhash::quality::RandomState;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

/// A number of slots. A caller gets one while it holds fewer than are free: half of them if it is alone.
pub struct Quota {
    hasher: RandomState,
    counts: Arc<Mutex<Counts>>,
}

/// One slot of a [`Quota`], held until it is dropped.
pub struct Slot {
    caller: u64,
    counts: Arc<Mutex<Counts>>,
}

struct Counts {
    free: usize,
    held: HashMap<u64, usize>,
}

/// A semaphore for each caller, for work that waits its turn instead of being refused.
pub struct Semaphores {
    permits: usize,
    hasher: RandomState,
    in_use: Mutex<HashMap<u64, Weak<Semaphore>>>,
}

/// What counts as one client: an IPv4 address, or the /64 that an IPv6 host can pick addresses from.
pub fn client_network(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        whole => whole,
    }
}

impl Quota {
    pub fn new(slots: usize) -> Self {
        let counts = Counts { free: slots, held: HashMap::default() };
        Self { hasher: RandomState::default(), counts: Arc::new(Mutex::new(counts)) }
    }

    /// Takes a slot, unless `caller` has its share.
    pub fn take(&self, caller: impl Hash) -> Option<Slot> {
        let caller = self.hasher.hash_one(caller);
        let mut counts = self.counts.lock();
        if counts.held.get(&caller).copied().unwrap_or(0) >= counts.free {
            return None;
        }
        counts.free -= 1;
        *counts.held.entry(caller).or_default() += 1;
        Some(Slot { caller, counts: self.counts.clone() })
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        let mut counts = self.counts.lock();
        counts.free += 1;
        match counts.held.entry(self.caller) {
            Entry::Occupied(mut held) if *held.get() > 1 => *held.get_mut() -= 1,
            Entry::Occupied(held) => _ = held.remove(),
            Entry::Vacant(_) => {}
        }
    }
}

impl Semaphores {
    pub fn new(permits: usize) -> Self {
        Self { permits, hasher: RandomState::default(), in_use: Mutex::default() }
    }

    /// The semaphore of `caller`. It is forgotten once nobody holds it.
    pub fn of(&self, caller: impl Hash) -> Arc<Semaphore> {
        let caller = self.hasher.hash_one(caller);
        let mut in_use = self.in_use.lock();
        if let Some(semaphore) = in_use.get(&caller).and_then(Weak::upgrade) {
            return semaphore;
        }
        if in_use.len() == in_use.capacity() {
            in_use.retain(|_, semaphore| semaphore.strong_count() > 0);
        }
        let semaphore = Arc::new(Semaphore::new(self.permits));
        in_use.insert(caller, Arc::downgrade(&semaphore));
        semaphore
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_caller_leaves_as_many_slots_as_it_takes() {
        let quota = Quota::new(64);
        let take_all = |caller| Vec::from_iter(std::iter::from_fn(|| quota.take(caller)));
        let taken = ["a", "b", "c", "a"].map(take_all);
        assert_eq!(taken.each_ref().map(Vec::len), [32, 16, 8, 0]);
        drop(taken);
        assert!(quota.counts.lock().held.is_empty());
        assert_eq!(Vec::from_iter((0..100).filter_map(|caller| quota.take(caller))).len(), 64);
    }

    #[test]
    fn a_semaphore_is_one_callers_and_lasts_while_it_is_held() {
        let semaphores = Semaphores::new(1);
        let _permit = semaphores.of("a").try_acquire_owned().unwrap();
        assert!((0..10_000).all(|other| semaphores.of(other).try_acquire_owned().is_ok()));
        assert!(semaphores.of("a").try_acquire_owned().is_err());
        assert!(semaphores.in_use.lock().len() < 100);
    }
}
