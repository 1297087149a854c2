//! HTTP/1 and HTTP/2 on pingora's sessions.
//!
//! The loop that joins a client's session to an upstream's is ours rather than `pingora-proxy`'s: it must
//! look at the gate on every chunk, wake when idle or stalled, and hand the socket over after an upgrade.

mod admission;
mod affinity;
mod answer;
mod certificate;
mod console;
mod cors;
mod credential;
mod detour;
mod exchange;
mod grpc;
mod headers;
mod inflow;
mod inspect;
mod link;
mod own;
mod pool;
mod public;
mod watch;
mod wire;

use std::net::IpAddr;
use std::sync::Arc;

use async_trait::async_trait;
use http::HeaderValue;
use parking_lot::Mutex;

pub(super) use headers::tokens;
pub(super) use link::dial_websocket;
use pingora_core::apps::{HttpPersistentSettings, HttpServerApp, HttpServerOptions, ReusedHttpStream, ServerApp};
use pingora_core::protocols::http::ServerSession;
use pingora_core::protocols::http::v2::server::{H2Options, default_h2_options};
use pingora_core::server::ShutdownWatch;
pub(super) use pool::sweep_idle_connections;
use wire::{Excess, Wire};

use super::Gateway;
use super::drain::{self, Counted, KEPT_ALIVE};
use super::limiter::Client;
use super::pipe::{LINGER, Pipe};
use crate::config::IDLE_TIMEOUT;
use crate::identity::Presented;
use crate::monitor::Refusal;
use crate::reason::Reason;
use crate::routing::Request;
use crate::telemetry::RequestId;

const MAX_HEAD_BYTES: usize = 64 << 10;
const H2_STREAMS: u32 = 256;
/// Streams that were reset before the gateway got to them. Each still holds its head.
const MAX_UNSERVED_RESETS: usize = 512;
const H2_STREAM_WINDOW: u32 = 256 << 10;
/// Every stream can fill its own window, so those that stall never hold up the others.
const H2_CONNECTION_WINDOW: u32 = H2_STREAMS * H2_STREAM_WINDOW;
/// What the library may spend on a client's small DATA frames while they are unread, at up to 256 bytes each...
const H2_FRAME_OVERHEAD: usize = 8 << 20;
/// ...and on those of a trusted proxy, whose connection many callers share.
const H2_FRAME_OVERHEAD_OF_PROXY: usize = 256 << 20;
/// For each stream. It too is kept in frames, which may be small.
const H2_SEND_BUFFER: usize = 64 << 10;

/// One client's connection.
struct Connection {
    gateway: Arc<Gateway>,
    wire: Wire,
    peer: IpAddr,
    peer_header: HeaderValue,
    /// Its PROXY header named no client. Whoever speaks then has the balancer's address, but not its trust.
    is_nameless: bool,
    /// That of `peer`.
    client: Client,
    secure: bool,
    certificate: Option<Arc<Presented>>,
    options: HttpServerOptions,
    /// Until the first request has come.
    unheard: Mutex<Option<Counted>>,
    pinned: Mutex<Option<Box<affinity::Pinned>>>,
}

/// What becomes of a connection after a request.
#[derive(Clone, Copy, PartialEq)]
enum Next {
    /// The response is complete.
    Reuse,
    /// The stream is broken off, or its socket now belongs to a relay.
    Leave,
}

pub(super) async fn serve(
    gateway: Arc<Gateway>,
    pipe: Pipe,
    peer: IpAddr,
    is_nameless: bool,
    certificate: Option<Arc<Presented>>,
    unheard: Counted,
) {
    let secure = pipe.socket.is_tls();
    let speaks_h2 = if secure {
        pipe.socket.negotiated_h2()
    } else {
        // HTTP/2 without TLS, as gRPC clients speak it, begins with a method that HTTP/1 lacks.
        let mut start = [0; 4];
        let Ok(Ok(1..)) = pingora_timeout::timeout(IDLE_TIMEOUT, pipe.socket.tcp().peek(&mut start)).await else {
            return;
        };
        &start == b"PRI "
    };
    let mut options = HttpServerOptions::default();
    options.h2_idle_timeout = Some(IDLE_TIMEOUT);
    let (wire, client) = {
        let snapshot = gateway.monitor.snapshot();
        let is_proxy = !is_nameless && snapshot.site.config.trusts_proxy(peer);
        let watch = watch::Watch::new(speaks_h2, is_proxy, snapshot.limits());
        (Wire::to_client(pipe, speaks_h2, watch), gateway.limiter.client(peer, &snapshot.site.config))
    };
    let mut draining = gateway.draining.subscribe();
    // pingora sends GOAWAY at a change, which a connection that speaks late has missed.
    if *draining.borrow() {
        draining.mark_changed();
    }
    let Ok(peer_header) = peer.to_string().try_into() else { return };
    let connection = Arc::new(Connection {
        gateway,
        wire: wire.clone(),
        peer,
        peer_header,
        is_nameless,
        client,
        secure,
        certificate,
        options,
        unheard: Some(unheard).into(),
        pinned: Mutex::default(),
    });
    // pingora's idle limit for HTTP/2 starts only after a handshake that it waits for without end.
    let never_begins = async {
        pingora_timeout::sleep(IDLE_TIMEOUT).await;
        if connection.unheard.lock().is_none() {
            std::future::pending::<()>().await;
        }
    };
    let kept_alive = (!speaks_h2).then(|| KEPT_ALIVE.count());
    let certificate_end = connection.certificate.as_ref().map(|presented| presented.certificate.holder.expires);
    let certificate_dies =
        async { Box::pin(connection.outlive_certificate(certificate_end.unwrap_or_default())).await };
    tokio::select! {
        biased;
        _ = connection.process_new(Box::new(wire.clone()), &draining) => {}
        () = never_begins, if speaks_h2 => {}
        () = certificate_dies, if certificate_end.is_some() => {}
    }
    drop((connection, kept_alive));
    if let Some(pipe) = wire.take() {
        pipe.close(LINGER).await;
    }
}

#[async_trait]
impl HttpServerApp for Connection {
    async fn process_new_http(
        self: &Arc<Self>,
        mut session: ServerSession,
        draining: &ShutdownWatch,
    ) -> Option<ReusedHttpStream> {
        if !self.read_head(&mut session).await {
            return None;
        }
        let _request = drain::begin_request()?;
        self.unheard.lock().take();
        if *draining.borrow() || self.has_dead_certificate() {
            session.set_keepalive(None);
        }
        if self.handle(&mut session).await == Next::Leave {
            return None;
        }
        let settings = HttpPersistentSettings::for_session(&session);
        Some(ReusedHttpStream::from_reusable_stream(session.finish().await.ok()??, settings))
    }

    fn h2_options(&self) -> Option<H2Options> {
        let mut options = default_h2_options();
        // The library refuses a head that reaches this size.
        options.max_concurrent_streams(H2_STREAMS).max_header_list_size(MAX_HEAD_BYTES as u32 + 1);
        options.initial_window_size(H2_STREAM_WINDOW).initial_connection_window_size(H2_CONNECTION_WINDOW);
        // The library's own bound is far lower than `http2_resets`, and nobody would learn that it was met.
        options.max_pending_accept_reset_streams(MAX_UNSERVED_RESETS);
        let is_proxy = self.is_from_proxy(&self.gateway.monitor.snapshot());
        options.data_frame_budget(if is_proxy { H2_FRAME_OVERHEAD_OF_PROXY } else { H2_FRAME_OVERHEAD });
        options.max_send_buffer_size(H2_SEND_BUFFER);
        Some(options)
    }

    fn server_options(&self) -> Option<&HttpServerOptions> {
        Some(&self.options)
    }
}

impl Connection {
    /// Whether there is a request to handle. pingora's errors quote the head, credential and all, so they are not logged.
    async fn read_head(&self, session: &mut ServerSession) -> bool {
        let ServerSession::H1(http1) = session else { return true };
        http1.set_pipelining_enabled(true);
        self.wire.begin_head();
        let read = pingora_timeout::timeout(IDLE_TIMEOUT, http1.read_request()).await;
        let was_pipelined = !self.wire.has_read_since_head_began();
        let excess = self.wire.end_head();
        // Such a request has waited for nothing, and one read can bring thousands.
        if was_pipelined && matches!(read, Ok(Ok(Some(_)))) {
            tokio::task::yield_now().await;
        }
        // A body may take as long as its grant lasts.
        http1.set_read_timeout(None);
        let refusal = match read {
            Ok(Ok(Some(_))) => return true,
            Ok(Ok(None)) | Err(_) => return false,
            Ok(Err(_)) if excess == Some(Excess::Time) => {
                Refusal::because(Reason::BadRequest, "The request's head took too long.")
            }
            Ok(Err(_)) if excess == Some(Excess::Size) => {
                Refusal::because(Reason::TooLarge, "The request's head is larger than 64 KiB.")
            }
            Ok(Err(_)) => Refusal::because(Reason::BadRequest, "The request is malformed."),
        };
        let id = RequestId::random();
        self.gateway.monitor.record_refusal(id, &Request { http: None, address: self.peer }, None, &refusal);
        self.wire.queue(&[&answer::unparsed(id, &refusal)]);
        false
    }
}
