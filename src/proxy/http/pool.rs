//! A worker's open connections to upstreams. They never leave its thread, so there is no lock.

use std::cell::RefCell;
use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use bytes::Bytes;
use foldhash::fast::RandomState;
use h2::client::SendRequest;
use tokio::sync::{Mutex, OwnedMutexGuard};

use super::wire::Wire;
use crate::net::{Descriptor, Idle};
use crate::unique::Serial;

/// For each endpoint and worker.
const MAX_IDLE: usize = 256;
const IDLE_FOR: Duration = Duration::from_secs(30);
/// A server may close an idle connection just as a request goes out. A request that cannot be sent
/// again takes only one that is too fresh for that.
const FRESH_FOR: Duration = Duration::from_secs(1);
/// Streams can live for hours, so a full connection gets a sibling rather than a queue.
const H2_STREAMS: usize = 100;
const _: () = assert!(H2_STREAMS <= super::H2_STREAMS as usize, "the connection's window must cover every stream's");
const CONGESTED_AFTER: Duration = Duration::from_millis(100);
const DIAL_WAIT: Duration = Duration::from_secs(1);
const SWEEP_EVERY: Duration = Duration::from_secs(5);

thread_local!(static POOLS: RefCell<HashMap<Serial, Pool, RandomState>> = RefCell::default());

#[derive(Default)]
struct Pool {
    /// Oldest first.
    http1: Vec<(Wire, Instant, Idle)>,
    http2: Vec<(Multiplexed, Instant)>,
    /// Held while a connection is opened that others will be able to share.
    dialling: Arc<Mutex<()>>,
}

pub enum Link {
    Http1(Wire),
    Http2(Multiplexed),
}

#[derive(Clone)]
pub struct Multiplexed {
    pub sender: SendRequest<Bytes>,
    /// Each stream holds a clone.
    users: Arc<()>,
    /// Each upload that has long waited for the server's window holds a weak reference.
    waiting: Arc<()>,
}

/// An open connection to `endpoint`. A request that is `repeatable` is safe and has no body.
pub fn take(endpoint: Serial, repeatable: bool) -> Option<Link> {
    POOLS.with_borrow_mut(|pools| {
        let pool = pools.get_mut(&endpoint)?;
        pool.http2.retain(|(connection, _)| connection.is_alive());
        // An upload that the server does not read may have used up the window of the whole connection.
        let fits = |connection: &Multiplexed| connection.has_room() && (repeatable || !connection.is_congested());
        if let Some((connection, used)) = pool.http2.iter_mut().find(|(connection, _)| fits(connection)) {
            *used = Instant::now();
            return Some(Link::Http2(connection.clone()));
        }
        let mut usable =
            std::iter::from_fn(|| pool.http1.pop_if(|(_, since, _)| repeatable || since.elapsed() < FRESH_FOR));
        usable.find(|(wire, ..)| wire.is_quiet()).map(|(wire, ..)| Link::Http1(wire))
    })
}

pub fn put(endpoint: Serial, link: Link) {
    POOLS.with_borrow_mut(|pools| {
        let pool = pools.entry(endpoint).or_default();
        match link {
            Link::Http1(wire) => {
                if pool.http1.len() == MAX_IDLE {
                    pool.http1.remove(0);
                }
                pool.http1.push((wire, Instant::now(), Idle::mark()));
            }
            Link::Http2(connection) => pool.http2.push((connection, Instant::now())),
        }
    });
}

/// Waits, for a short time at most, until no other request of this worker is connecting to `endpoint`.
pub async fn turn_to_dial(endpoint: Serial) -> Option<OwnedMutexGuard<()>> {
    let dialling = POOLS.with_borrow_mut(|pools| pools.entry(endpoint).or_default().dialling.clone());
    tokio::time::timeout(DIAL_WAIT, dialling.lock_owned()).await.ok()
}

/// Closes the connections that have been idle for long, and all idle ones when descriptors run short. It runs on
/// each worker, for ever.
pub async fn sweep_idle_connections() {
    loop {
        let is_short = tokio::time::timeout(SWEEP_EVERY, Descriptor::shortage()).await.is_ok();
        let is_kept = |since: &Instant| !is_short && since.elapsed() < IDLE_FOR;
        POOLS.with_borrow_mut(|pools| {
            pools.retain(|_, pool| {
                pool.http1.retain(|(wire, since, _)| is_kept(since) && wire.is_quiet());
                pool.http2
                    .retain(|(connection, used)| connection.is_alive() && (is_kept(used) || connection.streams() > 0));
                !pool.http1.is_empty() || !pool.http2.is_empty() || Arc::strong_count(&pool.dialling) > 1
            });
        });
    }
}

impl Link {
    /// Whether a connection that has been idle can take a request.
    pub fn is_usable(&self) -> bool {
        match self {
            Self::Http1(wire) => wire.is_quiet(),
            Self::Http2(connection) => connection.is_alive(),
        }
    }
}

impl Multiplexed {
    pub fn new(sender: SendRequest<Bytes>) -> Self {
        Self { sender, users: Arc::default(), waiting: Arc::default() }
    }

    pub fn congestion(&self) -> Congestion {
        Congestion(self.waiting.clone())
    }

    fn is_congested(&self) -> bool {
        Arc::weak_count(&self.waiting) > 0
    }

    fn streams(&self) -> usize {
        Arc::strong_count(&self.users) - 1
    }

    fn has_room(&self) -> bool {
        self.streams() < H2_STREAMS.min(self.sender.current_max_send_streams())
    }

    fn is_alive(&self) -> bool {
        !matches!(self.sender.clone().poll_ready(&mut Context::from_waker(Waker::noop())), Poll::Ready(Err(_)))
    }
}

/// An upload's way to say that it waits for the server's window.
pub struct Congestion(Arc<()>);

impl Congestion {
    /// Keeps new uploads off the connection, from when the wait has become long until this is dropped.
    pub async fn report(&self) -> Infallible {
        pingora_timeout::sleep(CONGESTED_AFTER).await;
        let _mark = Arc::downgrade(&self.0);
        std::future::pending().await
    }
}
