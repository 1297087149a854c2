//! Ending the clients' connections, so that no request fails that could have been finished.

use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use super::Gateway;
use super::pipe::LINGER_AFTER_CUT;
use crate::telemetry::{METRICS, StreamKind};

/// How long a connection that was just accepted has to send its first request.
const FIRST_REQUEST: Duration = Duration::from_secs(2);
/// A client that keeps its connection busy sends again within this, and is then told to close it.
const QUIET: Duration = Duration::from_millis(100);

/// Connections that have been accepted, and have sent no request yet.
pub(super) static UNHEARD: Tally = Tally(AtomicI64::new(0));
/// From a request's head to the end of its response.
static REQUESTS: Tally = Tally(AtomicI64::new(0));
/// HTTP/1 connections that are in a request or wait for one, so not those that are saying their last words.
pub(super) static KEPT_ALIVE: Tally = Tally(AtomicI64::new(0));
static CLOSED: AtomicBool = AtomicBool::new(false);

pub(super) struct Tally(AtomicI64);

/// Counts until it is dropped.
pub(super) struct Counted(&'static Tally);

impl Tally {
    pub fn count(&'static self) -> Counted {
        self.0.fetch_add(1, SeqCst);
        Counted(self)
    }

    fn get(&self) -> i64 {
        self.0.load(SeqCst)
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.0.fetch_sub(1, SeqCst);
    }
}

/// `None` once the process is about to end. The request is then left untouched, like one that crosses the
/// close of an idle connection, so its client can safely send it again.
pub(super) fn begin_request() -> Option<Counted> {
    Some(REQUESTS.count()).filter(|_| !CLOSED.load(SeqCst))
}

impl Gateway {
    pub fn is_draining(&self) -> bool {
        *self.draining.borrow()
    }

    /// Stops accepting, gives plain requests `patience` to finish, and cuts what is left. Until then
    /// every stream stays under the monitor.
    pub async fn drain(&self, patience: Duration) {
        self.draining.send_replace(true);
        let start = Instant::now();
        let mut last_busy = start;
        while start.elapsed() < patience && last_busy.elapsed() < QUIET && METRICS.connections.get() > 0 {
            pause().await;
            let has_requests = REQUESTS.get() > METRICS.streams(StreamKind::Sse).get();
            if has_requests || (UNHEARD.get() > 0 && start.elapsed() < FIRST_REQUEST) {
                last_busy = Instant::now();
            }
        }
        CLOSED.store(true, SeqCst);
        let start = Instant::now();
        loop {
            // Each time, for a stream that was being admitted just then.
            self.monitor.blocking(|monitor| monitor.shut_down()).await;
            let is_over = REQUESTS.get() == 0 && METRICS.connections.get() <= KEPT_ALIVE.get();
            if is_over || start.elapsed() > LINGER_AFTER_CUT {
                return;
            }
            pause().await;
        }
    }
}

async fn pause() {
    tokio::time::sleep(Duration::from_millis(5)).await;
}
