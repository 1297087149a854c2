//! What an issuer's credentials have shown of its clock, and of how long they last.

use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;

use crate::clock::{NEVER, Unix};
use crate::facts::Identity;

pub struct Lives {
    newest: AtomicI64,
    longest: AtomicI64,
}

impl Default for Lives {
    fn default() -> Self {
        Self { newest: Unix::MIN.into(), longest: 0.into() }
    }
}

impl Lives {
    /// For a credential that has been verified.
    pub fn note(&self, &Identity { issued, expires, .. }: &Identity) {
        self.longest.fetch_max(if expires == NEVER { NEVER } else { expires.saturating_sub(issued) }, Relaxed);
        self.newest.fetch_max(issued, Relaxed);
    }

    /// The latest time of issue.
    pub fn newest(&self) -> Unix {
        self.newest.load(Relaxed)
    }

    /// In seconds; zero until a credential has been seen.
    pub fn longest(&self) -> i64 {
        self.longest.load(Relaxed)
    }
}
