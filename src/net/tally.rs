//! What an address or a subject has open and has lately spent.
//!
//! A connection keeps its address's tally and a token its subject's, so a request only touches atomics.

use std::hash::{BuildHasher, Hash, RandomState};
use std::num::NonZeroU32;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;

use crate::config::Rate;

const SHARDS: usize = 64;
/// Tallies that nobody holds are kept for what they have spent: this many after a sweep, twice as many before.
const UNHELD_IN_A_SHARD: usize = 1024;

#[derive(Debug, Default)]
pub struct Tally {
    connections: AtomicU32,
    streams: AtomicU32,
    held_bytes: AtomicU32,
    /// Failed authentications of an address, requests of a subject.
    pub budget: Budget,
}

/// A leaky bucket, as the moment at which it will be empty.
#[derive(Debug, Default)]
pub struct Budget(AtomicU64);

/// Nanoseconds on a clock that never steps.
#[derive(Clone, Copy)]
pub struct Moment(u64);

/// One open connection or stream in a tally.
#[derive(Debug)]
pub struct Place<const IS_STREAM: bool>(Arc<Tally>);
pub type ConnectionPlace = Place<false>;
pub type StreamPlace = Place<true>;

/// Bytes that are held for someone, in a tally.
pub struct Holding(Arc<Tally>, u32);

/// Filed by a keyed 64-bit hash, so that an entry's size does not depend on its name.
pub struct Tallies {
    hasher: RandomState,
    shards: [Mutex<Shard>; SHARDS],
}

#[derive(Default)]
struct Shard {
    tallies: HashMap<u64, Arc<Tally>>,
    sweep_at: usize,
}

impl Moment {
    pub fn now() -> Self {
        static START: LazyLock<Instant> = LazyLock::new(Instant::now);
        Self(START.elapsed().as_nanos() as u64)
    }
}

impl Budget {
    /// How long until there is room for one more, if there is none now.
    pub fn wait(&self, rate: Rate, Moment(now): Moment) -> Option<Duration> {
        let full = now + rate.nanoseconds_each * u64::from(rate.count.get());
        let mut empty = self.0.load(Relaxed);
        // What was spent under a slower rate must not outlast a reload that raised it.
        if empty > full {
            empty = self.0.fetch_min(full, Relaxed).min(full);
        }
        Some((empty + rate.nanoseconds_each).saturating_sub(full)).filter(|wait| *wait > 0).map(Duration::from_nanos)
    }

    /// If not, there is no need to read the clock.
    pub fn was_ever_spent(&self) -> bool {
        self.0.load(Relaxed) != 0
    }

    pub fn spend(&self, rate: Rate, Moment(now): Moment) {
        self.0.update(Relaxed, Relaxed, |empty| empty.max(now) + rate.nanoseconds_each);
    }
}

impl<const IS_STREAM: bool> Place<IS_STREAM> {
    pub fn take(tally: &Arc<Tally>, limit: NonZeroU32) -> Option<Self> {
        let taken = Self::count(tally).try_update(Relaxed, Relaxed, |open| (open < limit.get()).then(|| open + 1));
        taken.is_ok().then(|| Self(tally.clone()))
    }

    /// How many `tally` has open.
    pub fn held(tally: &Tally) -> usize {
        Self::count(tally).load(Relaxed) as usize
    }

    pub fn budget(&self) -> &Budget {
        &self.0.budget
    }

    fn count(tally: &Tally) -> &AtomicU32 {
        if IS_STREAM { &tally.streams } else { &tally.connections }
    }
}

impl<const IS_STREAM: bool> Drop for Place<IS_STREAM> {
    fn drop(&mut self) {
        Self::count(&self.0).fetch_sub(1, Relaxed);
    }
}

impl Holding {
    pub fn take(tally: &Arc<Tally>, bytes: u32, limit: u32) -> Option<Self> {
        let add = |held: u32| held.checked_add(bytes).filter(|sum| *sum <= limit);
        tally.held_bytes.try_update(Relaxed, Relaxed, add).is_ok().then(|| Self(tally.clone(), bytes))
    }
}

impl Drop for Holding {
    fn drop(&mut self) {
        self.0.held_bytes.fetch_sub(self.1, Relaxed);
    }
}

impl Default for Tallies {
    fn default() -> Self {
        Self { hasher: RandomState::new(), shards: std::array::from_fn(|_| Mutex::default()) }
    }
}

impl Tallies {
    #[expect(clippy::indexing_slicing, reason = "the remainder is within the array")]
    pub fn of(&self, name: impl Hash) -> Arc<Tally> {
        let key = self.hasher.hash_one(name);
        let mut shard = self.shards[key as usize % SHARDS].lock();
        if shard.tallies.len() >= shard.sweep_at {
            shard.sweep();
        }
        shard.tallies.entry(key).or_default().clone()
    }
}

impl Shard {
    fn sweep(&mut self) {
        let (Moment(now), is_held) = (Moment::now(), |tally: &Arc<Tally>| Arc::strong_count(tally) > 1);
        let empty = |tally: &Arc<Tally>| tally.budget.0.load(Relaxed);
        // Those that have spent the most stay, so a flood from many addresses frees none that is locked out.
        let mut unheld: Vec<_> = self.tallies.values().filter(|tally| !is_held(tally)).map(empty).collect();
        let surplus = unheld.len().checked_sub(UNHELD_IN_A_SHARD + 1);
        let bar = surplus.map_or(now, |last| now.max(*unheld.select_nth_unstable(last).1));
        self.tallies.retain(|_, tally| is_held(tally) || empty(tally) > bar);
        self.sweep_at = self.tallies.len() + self.tallies.len().clamp(16, UNHELD_IN_A_SHARD);
        self.tallies.shrink_to(self.sweep_at);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rate(text: &str) -> Rate {
        text.to_owned().try_into().unwrap()
    }

    #[test]
    fn a_budget_allows_its_count_at_once_and_then_its_rate() {
        let (budget, rate) = (Budget::default(), rate("4/s"));
        let passing = |ms: u64| {
            let now = Moment(ms * 1_000_000);
            (0..9).take_while(|_| budget.wait(rate, now).is_none()).map(|_| budget.spend(rate, now)).count()
        };
        assert_eq!([0, 249, 250, 750, 60_000].map(passing), [4, 0, 1, 2, 4]);
        assert_eq!(budget.wait(rate, Moment(60_100_000_000)), Some(Duration::from_millis(150)));
    }

    #[test]
    fn a_flood_of_names_is_bounded_and_pushes_out_neither_the_held_nor_the_locked_out() {
        let (tallies, rate) = (Tallies::default(), rate("3/h"));
        let _open = StreamPlace::take(&tallies.of("held"), NonZeroU32::MIN).unwrap();
        (0..3).for_each(|_| tallies.of("guesser").budget.spend(rate, Moment::now()));
        (0..200_000).for_each(|name| tallies.of(name).budget.spend(rate, Moment::now()));
        assert!(tallies.shards.iter().all(|shard| shard.lock().tallies.len() <= 2 * UNHELD_IN_A_SHARD + 1));
        assert!(StreamPlace::take(&tallies.of("held"), NonZeroU32::MIN).is_none());
        assert!(tallies.of("guesser").budget.wait(rate, Moment::now()).is_some());
    }
}
