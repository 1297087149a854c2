//! A node's right to serve.
//!
//! It is renewed by an entry in the same log as the changes, and counts once the node has read that entry back
//! and has every earlier change in force. A deposed leader or a stale replica cannot grant it.

use std::ops::Add;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};

use super::Cluster;
use super::ledger::Entry;

const RENEWALS: u32 = 5;
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
const AFTER_FAILURE: Duration = Duration::from_millis(200);
/// A server that is cut off from its own kind still answers pings, so failing renewals must end the connection.
const RECONNECT_AFTER: Duration = Duration::from_secs(4);

/// Nanoseconds on a clock that nobody sets, and that runs on while the machine is suspended.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Moment(u64);

/// Its end; zero before the first and after the last.
#[derive(Default)]
pub struct Lease(AtomicU64);

impl Moment {
    pub fn now() -> Self {
        Self::default() + Duration::try_from(clock_gettime(ClockId::Boottime)).unwrap_or(Duration::MAX)
    }

    /// Zero once it has passed.
    pub fn remaining(self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(Self::now().0))
    }
}

impl Add<Duration> for Moment {
    type Output = Self;

    fn add(self, period: Duration) -> Self {
        Self(self.0.saturating_add(u64::try_from(period.as_nanos()).unwrap_or(u64::MAX)))
    }
}

impl Lease {
    pub fn end(&self) -> Option<Moment> {
        Some(self.0.load(Ordering::Acquire)).filter(|end| *end > 0).map(Moment)
    }

    pub fn extend(&self, until: Moment) {
        self.0.fetch_max(until.0, Ordering::Release);
    }

    pub fn give_up(&self) {
        self.0.store(0, Ordering::Release);
    }
}

impl Cluster {
    /// Runs until the node leaves.
    pub(super) async fn keep_renewing(self: Arc<Self>) {
        let pause = (self.lease_length / RENEWALS).min(LONGEST_PAUSE);
        let mut failing_since = None;
        loop {
            let (applied, is_stuck) = match &*self.progress.lock() {
                progress if progress.has_left => return,
                progress => (progress.receipt.position, progress.earned.is_some()),
            };
            // A node that cannot catch up would only make every writer wait for it.
            let (started, failed) = (Moment::now(), !is_stuck && self.renew(applied).await.is_err());
            failing_since = failing_since.or(Some(started)).filter(|_| failed);
            if failing_since.take_if(|since| *since + RECONNECT_AFTER < Moment::now()).is_some() {
                let _is_asked = tokio::time::timeout(AFTER_FAILURE, self.log.client.force_reconnect()).await;
            }
            tokio::time::sleep(if failed || is_stuck { AFTER_FAILURE.min(pause) } else { pause }).await;
        }
    }

    async fn renew(&self, applied: u64) -> Result<(), String> {
        let entry = Entry::Lease {
            node: self.id.clone(),
            name: self.name.clone(),
            version: env!("CARGO_PKG_VERSION").into(),
            lease_ms: u64::try_from(self.lease_length.as_nanos().div_ceil(1_000_000)).unwrap_or(u64::MAX),
            applied,
            until: Moment::now() + self.lease_length,
            is_deciding: !self.progress.lock().deciding.own.is_empty(),
        };
        // One that comes late still counts, so the next need not wait for it.
        let sent = tokio::time::timeout(self.lease_length / 3, self.append(&entry)).await;
        sent.unwrap_or_else(|_| Err("timed out".to_owned())).inspect_err(|cause| self.note_trouble(cause))
    }
}
