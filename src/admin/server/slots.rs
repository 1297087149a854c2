//! The open connections of one address, and which of them makes way for a new one.
//!
//! Nobody knows who a new connection is until it has sent a call, so it is never turned away. Strangers can then
//! fill the slots, but not keep them.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::task::JoinHandle;

use crate::quota::client_network;

const MAX_CONNECTIONS: usize = 100;
/// How long a new connection has for its first call before it can be closed for another.
const GRACE: Duration = Duration::from_millis(50);
const RETRY_AFTER: Duration = Duration::from_millis(5);

/// Marks the response to a caller with a valid credential.
#[derive(Clone, Copy)]
pub struct Authenticated;

#[derive(Default)]
pub struct Slots(Vec<Slot>);

struct Slot {
    task: JoinHandle<()>,
    network: IpAddr,
    opened: Instant,
    usage: Usage,
}

/// What a connection is being used for.
#[derive(Clone)]
pub struct Usage(Arc<Mutex<State>>);

#[derive(Clone, Copy)]
struct State {
    /// Absent during a call. A stranger's is answered at once, whether or not its body has come.
    idle_since: Option<Instant>,
    is_authenticated: bool,
}

impl Slots {
    /// Runs `serve` in a slot. While all are in a call or new, it waits, and so do those yet to be accepted.
    pub async fn spawn<F>(&mut self, peer: IpAddr, serve: impl FnOnce(Usage) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        loop {
            self.0.retain(|slot| !slot.task.is_finished());
            if self.0.len() < MAX_CONNECTIONS {
                break;
            }
            match self.least_needed().map(|index| self.0.swap_remove(index).task) {
                Some(task) => {
                    task.abort();
                    // Its descriptor is free only once it has ended.
                    drop(task.await);
                }
                None => tokio::time::sleep(RETRY_AFTER).await,
            }
        }
        let opened = Instant::now();
        let usage = Usage(Arc::new(State { idle_since: Some(opened), is_authenticated: false }.into()));
        self.0.push(Slot { task: tokio::spawn(serve(usage.clone())), network: client_network(peer), opened, usage });
    }

    /// The longest idle connection of whoever has the most idle ones. An address's strangers and its authenticated
    /// callers count apart, so that a flood closes no connection that is still sending an export.
    fn least_needed(&self) -> Option<usize> {
        let mut groups = HashMap::<_, Vec<_>>::new();
        for (index, slot) in self.0.iter().enumerate() {
            if let State { idle_since: Some(since), is_authenticated } = *slot.usage.0.lock() {
                groups.entry((slot.network, is_authenticated)).or_default().push((since, index, slot.opened));
            }
        }
        let most = groups.values().map(Vec::len).max()?;
        let candidates = groups.into_values().filter(|group| group.len() == most).flatten();
        candidates.filter(|(.., opened)| opened.elapsed() >= GRACE).min().map(|(_, index, _)| index)
    }
}

impl Usage {
    /// Keeps the connection from being closed until `call` has its response.
    pub async fn during<B, E>(
        self,
        call: impl Future<Output = Result<http::Response<B>, E>>,
    ) -> Result<http::Response<B>, E> {
        self.0.lock().idle_since = None;
        let response = call.await?;
        let mut state = self.0.lock();
        state.idle_since = Some(Instant::now());
        state.is_authenticated |= response.extensions().get::<Authenticated>().is_some();
        Ok(response)
    }
}
