//! Limits how much one caller's refusals add to the audit log, as they cost the caller next to nothing.

use foldhash::HashMap;
use serde_json::Value as Json;

use super::{Origin, Shards};

const BURST_BYTES: usize = 16 << 20;
const BYTES_A_SECOND: usize = 64 << 10;
/// Further callers go unlimited until some of these have been quiet for long enough.
const CALLERS_IN_A_SHARD: usize = 16_384;

/// A leaky bucket for each caller that was refused lately, by the hash of its [`Origin`].
#[derive(Default)]
pub struct Throttle(Shards<HashMap<u64, Bucket>>);

#[derive(Default)]
struct Bucket {
    bytes: usize,
    /// The members that name the caller, and how many of its lines were left out since that was last logged.
    dropped: Option<Box<(Json, u64)>>,
}

impl Throttle {
    /// Whether a line of so many bytes may be written. If not, it is counted.
    pub fn admits(&self, caller: u64, origin: Origin<'_>, bytes: usize) -> bool {
        let mut buckets = self.0.lock(caller as usize);
        if buckets.len() >= CALLERS_IN_A_SHARD && !buckets.contains_key(&caller) {
            return true;
        }
        let bucket = buckets.entry(caller).or_default();
        let has_room = bucket.bytes + bytes <= BURST_BYTES;
        if has_room {
            bucket.bytes += bytes;
        } else {
            bucket.dropped.get_or_insert_with(|| Box::new((origin.members(), 0))).1 += 1;
        }
        has_room
    }

    /// Lets a second pass. Returns the callers whose lines were left out in it, each with their number.
    pub fn tick(&self) -> Vec<(Json, u64)> {
        let mut dropped = Vec::new();
        for mut buckets in self.0.each() {
            buckets.retain(|_, bucket| {
                dropped.extend(bucket.dropped.take().map(|counted| *counted));
                bucket.bytes = bucket.bytes.saturating_sub(BYTES_A_SECOND);
                bucket.bytes > 0
            });
        }
        dropped
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_caller_gets_a_burst_and_then_a_rate_and_the_rest_is_counted() {
        let throttle = Throttle::default();
        let origin = Origin::address("2001:db8::7".parse().unwrap());
        let admitted = |caller| (0..20_000).filter(|_| throttle.admits(caller, origin, 1024)).count();
        assert_eq!(admitted(1), 16_384);
        assert_eq!(throttle.tick(), [(json!({"ip": "2001:db8::"}), 3616)]);
        assert_eq!([admitted(1), admitted(2)], [64, 16_384]);
        (0..256).for_each(|_| _ = throttle.tick());
        assert!(throttle.0.each().all(|buckets| buckets.is_empty()));
    }
}
