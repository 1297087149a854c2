//! One request on an upstream connection, as two halves that never wait for each other.

use std::convert::Infallible;
use std::future::poll_fn;

use bytes::Bytes;
use futures_util::FutureExt;
use h2::SendStream;
use h2::client::ResponseFuture;
use http::{HeaderValue, Uri, Version, header};
use pingora_core::protocols::http::HttpTask;
use pingora_core::protocols::http::v1::client::HttpSession;
use pingora_http::RequestHeader;

use super::headers::{self, Framing};
use super::inflow::Inflow;
use super::pool::{self, Congestion, Link, Multiplexed};
use super::wire::Wire;
use super::{H2_CONNECTION_WINDOW, H2_SEND_BUFFER, H2_STREAM_WINDOW, MAX_HEAD_BYTES};
use crate::config::UpstreamUrl;
use crate::net::{Alpn, Endpoint, Socket, Upstream, UpstreamError};
use crate::proxy::pipe::Pipe;
use crate::proxy::websocket;

pub enum Upload {
    Http1 { wire: Wire, chunked: bool },
    Http2 { stream: SendStream<Bytes>, waiting: Bytes, last: bool, congestion: Congestion },
}

pub enum Download {
    Http1(Box<HttpSession>, Wire),
    Http2 { response: ResponseFuture, body: Option<Inflow>, connection: Multiplexed },
}

/// Whom a connection to an upstream is for.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    /// Any caller, through the pool.
    Shared,
    /// One caller, who signs it in.
    Private(Alpn),
    /// One WebSocket, which needs HTTP/1.1 whatever else the server speaks.
    WebSocket,
}

/// A new connection, or an HTTP/2 connection that another request has opened meanwhile.
pub async fn connect(upstream: &Upstream, endpoint: &Endpoint, purpose: Purpose) -> Result<Link, UpstreamError> {
    let mut turn = None;
    // A burst of requests would otherwise open a connection each, where one carries a hundred.
    if purpose == Purpose::Shared && endpoint.expects_h2() {
        turn = pool::turn_to_dial(endpoint.serial).await.filter(|_| endpoint.expects_h2());
        if let Some(link) = pool::take(endpoint.serial, false) {
            return Ok(link);
        }
    }
    let alpn = match purpose {
        Purpose::Shared => Alpn::Http2,
        Purpose::Private(alpn) => alpn,
        Purpose::WebSocket => Alpn::None,
    };
    let socket = upstream.connect(endpoint, alpn).await?;
    if purpose == Purpose::WebSocket || !endpoint.speaks_h2(&socket) {
        return Ok(Link::Http1(Wire::new(Pipe::new(socket, None), false)));
    }
    let mut settings = h2::client::Builder::new();
    settings.enable_push(false).max_header_list_size(MAX_HEAD_BYTES as u32);
    settings.initial_window_size(H2_STREAM_WINDOW).initial_connection_window_size(H2_CONNECTION_WINDOW);
    // Past this budget the library ends the connection for everyone, and it never gives back what the frames of a
    // cancelled stream took. `Inflow` keeps unread frames from piling up.
    settings.data_frame_budget(usize::MAX).max_send_buffer_size(H2_SEND_BUFFER);
    // It would do the same after so many malformed responses, which one caller may know how to get.
    settings.max_local_error_reset_streams(None);
    let (sender, driver) = settings.handshake(socket).await.map_err(UpstreamError::failed)?;
    tokio::spawn(driver);
    let connection = Multiplexed::new(sender);
    if purpose == Purpose::Shared {
        pool::put(endpoint.serial, Link::Http2(connection.clone()));
    }
    drop(turn);
    Ok(Link::Http2(connection))
}

/// Sends a request's head, which is in HTTP/1.1's form.
pub async fn send(
    link: Link,
    head: RequestHeader,
    url: &UpstreamUrl,
    framing: Framing,
) -> Result<(Upload, Download), UpstreamError> {
    match link {
        Link::Http1(wire) => {
            let mut session = Box::new(HttpSession::new(Box::new(wire.clone())));
            session.write_request_header(Box::new(head)).await.map_err(describe)?;
            Ok((
                Upload::Http1 { wire: wire.clone(), chunked: framing == Framing::Streamed },
                Download::Http1(session, wire),
            ))
        }
        Link::Http2(mut connection) => {
            let request = as_http2(head, url).map_err(UpstreamError::failed)?;
            let (response, stream) =
                connection.sender.send_request(request, framing == Framing::Empty).map_err(UpstreamError::failed)?;
            Ok((
                Upload::Http2 { stream, waiting: Bytes::new(), last: false, congestion: connection.congestion() },
                Download::Http2 { response, body: None, connection },
            ))
        }
    }
}

/// Opens a WebSocket to a broker. Returns the bytes that came with the handshake, too.
pub async fn dial_websocket(socket: Socket, url: &UpstreamUrl) -> Result<(Pipe, Bytes), UpstreamError> {
    let head = websocket::request_mqtt(url).map_err(describe)?;
    let asked = head.headers.clone();
    let (_, mut download) =
        send(Link::Http1(Wire::new(Pipe::new(socket, None), false)), head, url, Framing::Empty).await?;
    match download.next().await? {
        HttpTask::Header(response, _) if websocket::completes(&asked, &response) => download.take_over(),
        _ => Err(UpstreamError::failed("it did not accept the WebSocket")),
    }
}

impl Upload {
    /// Call it only while [`Self::is_flushed`].
    pub fn queue(&mut self, data: Bytes, is_last: bool) {
        match self {
            Self::Http1 { wire, chunked: false } => wire.queue(&[&data]),
            Self::Http1 { wire, chunked: true } => {
                if !data.is_empty() {
                    wire.queue(&[format!("{:x}\r\n", data.len()).as_bytes(), &data, b"\r\n"]);
                }
                if is_last {
                    wire.queue(&[b"0\r\n\r\n"]);
                }
            }
            Self::Http2 { waiting, last, .. } => (*waiting, *last) = (data, is_last),
        }
    }

    pub fn is_flushed(&self) -> bool {
        match self {
            Self::Http1 { wire, .. } => wire.is_flushed(),
            Self::Http2 { waiting, last, .. } => waiting.is_empty() && !last,
        }
    }

    /// Whether the upstream took it all. Nothing is lost if this is dropped half-way.
    pub async fn flush(&mut self) -> bool {
        let (stream, waiting, last, congestion) = match self {
            Self::Http1 { wire, .. } => return wire.drained().await.is_ok(),
            Self::Http2 { stream, waiting, last, congestion } => (stream, waiting, last, congestion),
        };
        while !waiting.is_empty() {
            stream.reserve_capacity(waiting.len());
            if stream.capacity() == 0 {
                let granted = tokio::select! {
                    biased;
                    granted = poll_fn(|context| stream.poll_capacity(context)) => granted,
                    never = Box::pin(congestion.report()) => match never {},
                };
                if !matches!(granted, Some(Ok(_))) {
                    return false;
                }
            }
            if stream.send_data(waiting.split_to(stream.capacity().min(waiting.len())), false).is_err() {
                return false;
            }
        }
        !std::mem::take(last) || stream.send_data(Bytes::new(), true).is_ok()
    }
}

impl Download {
    /// Nothing is lost if this is dropped half-way.
    pub async fn next(&mut self) -> Result<HttpTask, UpstreamError> {
        match self {
            Self::Http1(session, _) => match session.read_response_task().await.map_err(describe)? {
                HttpTask::Header(head, _)
                    if headers::tokens(&head.headers, header::TRANSFER_ENCODING)
                        .any(|coding| !coding.eq_ignore_ascii_case("chunked")) =>
                {
                    Err(UpstreamError::failed("it used a transfer coding other than chunked"))
                }
                task => Ok(task),
            },
            Self::Http2 { response, body: unread @ None, .. } => {
                let (head, body) = response.await.map_err(UpstreamError::failed)?.into_parts();
                let is_whole = body.is_end_stream();
                *unread = Some(Inflow::new(body));
                Ok(HttpTask::Header(Box::new(head.into()), is_whole))
            }
            Self::Http2 { body: Some(body), .. } => body.next().await.map_err(UpstreamError::failed),
        }
    }

    /// Takes in the body while its client is not reading. It never resolves.
    pub async fn gather(&mut self) -> Infallible {
        if let Self::Http2 { body: Some(body), .. } = self {
            // `next` reports an error in its turn.
            drop(poll_fn(|context| body.poll_gather(context)).await);
        }
        std::future::pending().await
    }

    /// The connection, if it can take another request. Call it once the request and the response are whole.
    pub async fn finish(self) -> Option<Link> {
        match self {
            Self::Http1(mut session, wire) => {
                session.respect_keepalive();
                (session.will_keepalive() && session.reuse().await.is_some()).then_some(Link::Http1(wire))
            }
            Self::Http2 { connection, .. } => Some(Link::Http2(connection)),
        }
    }

    /// After a 101: the socket, and what was read beyond the head.
    pub fn take_over(self) -> Result<(Pipe, Bytes), UpstreamError> {
        let Self::Http1(mut session, wire) = self else { return Err(UpstreamError::failed("it upgraded over HTTP/2")) };
        // Without its socket the session can only give up what it has buffered.
        let pipe = wire.take().ok_or_else(|| UpstreamError::failed("it is gone"))?;
        Ok((pipe, session.read_body_bytes().now_or_never().and_then(Result::ok).flatten().unwrap_or_default()))
    }
}

fn as_http2(head: RequestHeader, url: &UpstreamUrl) -> http::Result<http::Request<()>> {
    let authority = headers::authority(&head).unwrap_or_default();
    let uri = Uri::builder()
        .scheme(if url.scheme.is_tls() { "https" } else { "http" })
        .authority(authority)
        .path_and_query(head.raw_path())
        .build()?;
    let mut parts = http::request::Parts::from(head);
    (parts.uri, parts.version) = (uri, Version::HTTP_2);
    parts.headers.remove(header::HOST);
    parts.headers.remove(header::CONNECTION);
    parts.headers.remove(header::TRANSFER_ENCODING);
    // gRPC servers insist on it.
    parts.headers.insert(header::TE, HeaderValue::from_static("trailers"));
    Ok(http::Request::from_parts(parts, ()))
}

/// The kind of error alone: pingora's full text can quote the response.
#[expect(clippy::boxed_local, reason = "pingora boxes its errors")]
pub fn describe(error: Box<pingora_core::Error>) -> UpstreamError {
    UpstreamError::failed(error.etype.as_str())
}
