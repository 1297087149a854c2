//! The file descriptors that connections to upstreams and brokers may take, over all workers.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::sync::Notify;

/// How long the workers get to close their idle connections before the count is read again.
const RETRY_AFTER: Duration = Duration::from_millis(5);

static CAPACITY: AtomicUsize = AtomicUsize::new(usize::MAX);
static OPEN: AtomicUsize = AtomicUsize::new(0);
static IDLE: AtomicUsize = AtomicUsize::new(0);
static SHORTAGE: Notify = Notify::const_new();

/// The descriptor of one upstream connection, counted until it is dropped.
#[derive(Debug)]
pub struct Descriptor(());

/// A mark on an upstream connection that lies in a pool, so that its descriptor can be had back.
pub struct Idle(());

/// How much is left of something that all callers share.
#[derive(Clone, Copy)]
pub struct Room {
    pub free: usize,
    pub capacity: usize,
}

impl Descriptor {
    pub fn set_capacity(capacity: usize) {
        CAPACITY.store(capacity, Relaxed);
    }

    /// The descriptors that are unused or only idle.
    pub fn room() -> Room {
        let capacity = CAPACITY.load(Relaxed);
        let busy = OPEN.load(Relaxed).saturating_sub(IDLE.load(Relaxed));
        Room { free: capacity.saturating_sub(busy), capacity }
    }

    /// Resolves when a connection waits for idle ones to be closed.
    pub async fn shortage() {
        SHORTAGE.notified().await;
    }

    /// Takes a descriptor, if need be from an idle connection. `None` when all are in use. The caller bounds the wait.
    pub(super) async fn take() -> Option<Self> {
        let mut has_asked = false;
        loop {
            if OPEN.try_update(Relaxed, Relaxed, |open| (open < CAPACITY.load(Relaxed)).then(|| open + 1)).is_ok() {
                return Some(Self(()));
            }
            // An HTTP/2 connection without streams has no mark, so the workers are asked once in any case.
            if has_asked && IDLE.load(Relaxed) == 0 {
                return None;
            }
            SHORTAGE.notify_waiters();
            has_asked = true;
            tokio::time::sleep(RETRY_AFTER).await;
        }
    }
}

impl Drop for Descriptor {
    fn drop(&mut self) {
        OPEN.fetch_sub(1, Relaxed);
    }
}

impl Idle {
    pub fn mark() -> Self {
        IDLE.fetch_add(1, Relaxed);
        Self(())
    }
}

impl Drop for Idle {
    fn drop(&mut self) {
        IDLE.fetch_sub(1, Relaxed);
    }
}

impl Room {
    /// Whether a caller that has `held` may take one more. The last of `parts` equal parts is kept for callers
    /// that hold less than is free.
    pub fn has_share_for(self, held: usize, parts: usize) -> bool {
        self.free > self.capacity / parts || held <= self.free
    }
}
