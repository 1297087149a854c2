//! A small HTTP/1 server with limits.

mod slots;

use std::net::SocketAddr;
use std::pin::pin;
use std::time::Duration;

use axum::Router;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
pub use slots::Authenticated;
use slots::{Slots, Usage};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Notify, watch};

use crate::net::Arrival;

/// For a request's head, the idle time before it included.
const HEAD_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_HEAD_BYTES: usize = 64 << 10;
/// At the end, how long a connection that was just accepted has to send its first request...
const FIRST_REQUEST: Duration = Duration::from_secs(1);
/// ...and how long the calls under way have to be answered.
const LAST_CALLS: Duration = Duration::from_secs(5);

/// The servers of one process. Each of their tasks holds a receiver.
#[derive(Default)]
pub struct Servers(watch::Sender<bool>);

impl Servers {
    pub fn start(&self, listener: TcpListener, router: Router) {
        tokio::spawn(serve(listener, router, self.0.subscribe()));
    }

    /// Stops accepting, and waits for the calls under way.
    pub async fn finish(self) {
        self.0.send_replace(true);
        if tokio::time::timeout(LAST_CALLS, self.0.closed()).await.is_err() {
            tracing::warn!("an admin call is still unanswered, and is given up");
        }
    }
}

async fn serve(listener: TcpListener, router: Router, mut ending: watch::Receiver<bool>) {
    let mut slots = Slots::default();
    loop {
        let (stream, peer) = tokio::select! {
            biased;
            _ = ending.wait_for(|ending| *ending) => return,
            accepted = crate::net::accept(&listener) => accepted,
        };
        slots.spawn(peer.ip(), |usage| converse(stream, peer, router.clone(), usage, ending.clone())).await;
    }
}

async fn converse(
    stream: TcpStream,
    peer: SocketAddr,
    router: Router,
    usage: Usage,
    mut ending: watch::Receiver<bool>,
) {
    let mut settings = http1::Builder::new();
    settings.timer(TokioTimer::new()).header_read_timeout(HEAD_TIMEOUT).max_buf_size(MAX_HEAD_BYTES);
    let (service, heard) = (TowerToHyperService::new(router), Notify::new());
    let arrive = |mut request: hyper::Request<Incoming>| {
        heard.notify_one();
        request.extensions_mut().insert(Arrival { client: peer.ip().to_canonical(), at_admin_address: true });
        usage.clone().during(service.call(request))
    };
    let mut connection = pin!(settings.serve_connection(TokioIo::new(stream), service_fn(arrive)));
    let end = async {
        drop(ending.wait_for(|ending| *ending).await);
        drop(tokio::time::timeout(FIRST_REQUEST, heard.notified()).await);
    };
    tokio::select! {
        biased;
        _ = connection.as_mut() => {}
        () = end => {
            connection.as_mut().graceful_shutdown();
            drop(connection.await);
        }
    }
}
