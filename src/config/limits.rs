//! The `[limits]` table: what one client may ask of one gateway.

use std::num::NonZeroU32;
use std::time::Duration;

use serde::Deserialize;

use super::Period;

/// For the whole head of the next request, the idle time before it included.
pub const IDLE_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    pub connections_per_address: NonZeroU32,
    pub streams_per_address: NonZeroU32,
    pub streams_per_subject: NonZeroU32,
    pub requests_per_subject: Rate,
    pub failures_per_address: Rate,
    pub http2_resets: Rate,
    pub head_timeout: HeadTimeout,
}

/// So many at once, and from then on so many in each period.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct Rate {
    pub count: NonZeroU32,
    /// The period divided by the count.
    pub nanoseconds_each: u64,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(try_from = "Period")]
pub struct HeadTimeout(pub Duration);

impl Default for Limits {
    fn default() -> Self {
        let count = |count| NonZeroU32::new(count).unwrap_or(NonZeroU32::MIN);
        Self {
            connections_per_address: count(10_000),
            streams_per_address: count(20_000),
            streams_per_subject: count(10_000),
            requests_per_subject: Rate::new(count(10_000), Duration::from_secs(1)),
            failures_per_address: Rate::new(count(1000), Duration::from_mins(1)),
            http2_resets: Rate::new(count(500), Duration::from_secs(1)),
            head_timeout: HeadTimeout(Duration::from_secs(30)),
        }
    }
}

impl Rate {
    fn new(count: NonZeroU32, period: Duration) -> Self {
        Self { count, nanoseconds_each: (period / count.get()).as_nanos() as u64 }
    }
}

impl TryFrom<String> for Rate {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let read = || {
            let (count, period) = text.split_once('/')?;
            let period = period.parse().or_else(|_| format!("1{}", period.trim()).parse::<Period>()).ok()?.0;
            (!period.is_zero()).then_some(Self::new(count.trim().parse().ok()?, period))
        };
        read().ok_or_else(|| format!("{text:?} is not a rate: write it like \"100/s\" or \"500/10m\""))
    }
}

impl TryFrom<Period> for HeadTimeout {
    type Error = &'static str;

    fn try_from(Period(length): Period) -> Result<Self, Self::Error> {
        let is_usable = !length.is_zero() && length <= IDLE_TIMEOUT;
        is_usable.then_some(Self(length)).ok_or("`head_timeout` is above zero and at most 60 s")
    }
}
