//! Worker threads, and accepting connections.
//!
//! Each worker is a single-threaded runtime that keeps a connection, and its upstream connections, for
//! good. Nothing is stolen or shared, so a request wakes no other thread.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::{self, Handle};
use tokio::sync::watch;

use super::drain::{Counted, UNHEARD};
use super::limiter::Limiter;
use super::pipe::Pipe;
use super::{balancer, handshake, http, mqtt};
use crate::federation::Federation;
use crate::monitor::{Listener, Monitor, STACK_BYTES};
use crate::mqtt::Memories;
use crate::net::{Descriptor, Room, Socket};
use crate::sso::Sso;
use crate::telemetry::METRICS;

const MAX_CONNECTIONS: usize = 100_000;
/// Descriptors that clients cannot use up, so that the store and the admin API always get theirs.
const SPARE_DESCRIPTORS: usize = 256;

pub struct Gateway {
    pub(super) monitor: Arc<Monitor>,
    pub(super) sso: Arc<Sso>,
    pub(super) federation: Arc<Federation>,
    /// The admin API, for requests to `admin.origin`.
    pub(super) console: axum::Router,
    pub(super) memories: Arc<Memories>,
    pub(super) limiter: Limiter,
    pub(super) draining: watch::Sender<bool>,
    workers: Vec<Handle>,
    turn: AtomicUsize,
    /// How many connections the descriptors suffice for, at two each: its own, and one to an upstream.
    affordable: usize,
}

/// One client connection's place under `max_connections`.
#[derive(Debug)]
pub struct Admission(());

impl Gateway {
    pub fn start(
        monitor: Arc<Monitor>,
        sso: Arc<Sso>,
        federation: Arc<Federation>,
        console: axum::Router,
    ) -> io::Result<Arc<Self>> {
        let configured = monitor.snapshot().site.config.settings.threads.map(|threads| usize::from(threads.get()));
        let threads = configured.unwrap_or_else(|| std::thread::available_parallelism().map_or(1, usize::from));
        let descriptors = usize::try_from(rlimit::increase_nofile_limit(u64::MAX)?).unwrap_or(usize::MAX);
        let affordable = descriptors.saturating_sub(SPARE_DESCRIPTORS).max(descriptors / 2) / 2;
        Descriptor::set_capacity(affordable);
        let memories = mqtt::shared_memories(&monitor);
        Ok(Arc::new(Self {
            monitor,
            sso,
            federation,
            console,
            memories,
            limiter: Limiter::default(),
            draining: watch::Sender::new(false),
            workers: (0..threads).map(start_worker).collect::<io::Result<_>>()?,
            turn: AtomicUsize::new(0),
            affordable,
        }))
    }

    /// Accepts until draining begins. `address` is the listener's in the configuration.
    pub async fn serve(self: Arc<Self>, listener: TcpListener, address: SocketAddr) {
        let (mut draining, mut settings) = (self.draining.subscribe(), self.settings_of(address));
        loop {
            let (stream, peer) = tokio::select! {
                biased;
                _ = draining.wait_for(|draining| *draining) => return,
                accepted = crate::net::accept(&listener) => accepted,
            };
            settings = self.settings_of(address).or(settings);
            let worker = self.workers.get(self.turn.fetch_add(1, Ordering::Relaxed) % self.workers.len());
            if let (Some(admission), Ok(stream), Some(worker), Some(settings)) =
                (self.make_room(), stream.into_std(), worker, &settings)
            {
                worker.spawn(self.clone().welcome(stream, settings.clone(), peer, admission, UNHEARD.count()));
            }
        }
    }

    /// Returns once every worker has taken up a new task.
    pub async fn hear_from_workers(&self) {
        for worker in &self.workers {
            if worker.spawn(async {}).await.is_err() {
                // Its thread has died, so it will never answer.
                std::future::pending::<()>().await;
            }
        }
    }

    /// A place for a new connection, and the room that there was for it.
    fn make_room(&self) -> Option<(Admission, Room)> {
        let configured =
            self.monitor.snapshot().site.config.settings.max_connections.map_or(MAX_CONNECTIONS, usize::from);
        let capacity = configured.min(self.affordable);
        let free = capacity.saturating_sub(usize::try_from(METRICS.connections.get()).unwrap_or(0));
        if free == 0 {
            METRICS.connections_refused.inc();
            return None;
        }
        METRICS.connections.inc();
        Some((Admission(()), Room { free, capacity }))
    }

    /// Looked up for each connection, so that new certificates serve after a reload. A listener that has
    /// left the configuration keeps its last settings until the restart that the reload asked for.
    fn settings_of(&self, address: SocketAddr) -> Option<Listener> {
        self.monitor.snapshot().site.listeners.iter().find(|listener| listener.address == address).cloned()
    }

    async fn welcome(
        self: Arc<Self>,
        stream: std::net::TcpStream,
        Listener { tls, broker, authorities, proxy_protocol, .. }: Listener,
        peer: SocketAddr,
        (admission, room): (Admission, Room),
        unheard: Counted,
    ) -> Option<()> {
        let (mut stream, mut peer) = (TcpStream::from_std(stream).ok()?, peer.ip().to_canonical());
        let mut is_nameless = false;
        if proxy_protocol {
            let named = Box::pin(balancer::client_address(&self.monitor, &mut stream, peer)).await?;
            (peer, is_nameless) = (named.unwrap_or(peer), named.is_none());
        }
        let place = self.limiter.connect(peer, room, &self.monitor.snapshot().site.config)?;
        let (socket, certificate) = match tls {
            Some(config) => Box::pin(handshake::accept(&self.monitor, stream, config, authorities, peer)).await?,
            None => (Socket::plain(stream), None),
        };
        let pipe = Pipe::new(socket, Some((admission, place)));
        match broker {
            Some(route) => Box::pin(mqtt::serve_native(self, pipe, peer, route, certificate)).await,
            None => Box::pin(http::serve(self, pipe, peer, is_nameless, certificate, unheard)).await,
        }
        Some(())
    }
}

impl Drop for Admission {
    fn drop(&mut self) {
        METRICS.connections.dec();
    }
}

fn start_worker(number: usize) -> io::Result<Handle> {
    let runtime = runtime::Builder::new_current_thread().enable_all().thread_stack_size(STACK_BYTES).build()?;
    let handle = runtime.handle().clone();
    let thread = std::thread::Builder::new().name(format!("worker-{number}")).stack_size(STACK_BYTES);
    thread.spawn(move || runtime.block_on(http::sweep_idle_connections())).map(|_| handle)
}
