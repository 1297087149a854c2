//! Wall-clock time. Decisions work in whole seconds, so they can only turn on a second's boundary.

use std::sync::atomic::{AtomicI64, Ordering};
use std::time::{SystemTime, UNIX_EPOCH};

/// Seconds since 1970.
pub type Unix = i64;

/// Later than any real time.
pub const NEVER: Unix = Unix::MAX;

/// The time that decisions are made at.
#[derive(Debug)]
pub enum Clock {
    System,
    /// Milliseconds that move only when they are set, for policy tests.
    Manual(AtomicI64),
}

impl Clock {
    pub fn now(&self) -> Unix {
        self.now_ms().div_euclid(1000)
    }

    pub fn now_ms(&self) -> i64 {
        match self {
            Self::System => now_ms(),
            Self::Manual(time) => time.load(Ordering::Relaxed),
        }
    }

    /// Does nothing to the system's clock.
    pub fn set_ms(&self, now_ms: i64) {
        if let Self::Manual(time) = self {
            time.store(now_ms, Ordering::Relaxed);
        }
    }
}

pub fn now() -> Unix {
    now_ms() / 1000
}

pub fn now_ms() -> i64 {
    SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .map_or(0, |since| since.as_secs() as i64 * 1000 + i64::from(since.subsec_millis()))
}

/// RFC 3339, in UTC.
pub fn format(time: Unix) -> String {
    jiff::Timestamp::from_second(time).map_or_else(|_| "never".to_owned(), |time| time.to_string())
}
