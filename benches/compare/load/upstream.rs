//! The HTTP server behind the proxy. It runs in the harness, so a trial holds both ends of each stream.

use std::collections::HashMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use bytes::Buf;
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio::task::JoinSet;

use super::wire::{self, Wire, header};
use crate::Outcome;

type Streams = Arc<Mutex<HashMap<String, Wire>>>;

pub struct Upstream {
    pub address: SocketAddr,
    streams: Streams,
    _server: JoinSet<()>,
}

impl Upstream {
    pub async fn start() -> Outcome<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        let (address, streams, mut server) = (listener.local_addr()?, Streams::default(), JoinSet::new());
        let shared = streams.clone();
        server.spawn(async move {
            // A failure here shows at the client, as a wrong answer.
            let mut connections = JoinSet::new();
            while let Ok((socket, _)) = listener.accept().await {
                while connections.try_join_next().is_some() {}
                if wire::tune(&socket).is_ok() {
                    connections.spawn(serve(Wire::new(socket), shared.clone()));
                }
            }
        });
        Ok(Self { address, streams, _server: server })
    }

    /// This end of the stream that was opened at `path`.
    pub fn stream(&self, path: &str) -> Outcome<Wire> {
        Ok(self.streams.lock().remove(path).ok_or("the stream did not reach the upstream")?)
    }
}

/// It names the path, so that an answer to another request is noticed.
pub fn body(path: &str) -> String {
    format!(r#"{{"path":"{path}","celsius":21.5,"humidity":40}}"#)
}

async fn serve(mut wire: Wire, streams: Streams) -> Outcome {
    loop {
        let mut headers = [httparse::EMPTY_HEADER; 32];
        let mut request = httparse::Request::new(&mut headers);
        let httparse::Status::Complete(size) = request.parse(&wire.input)? else {
            wire.fill().await?;
            continue;
        };
        let path = request.path.unwrap_or_default().to_owned();
        let (answer, is_stream) = if let Some(key) = header(request.headers, "sec-websocket-key") {
            let accept = tungstenite::handshake::derive_accept_key(key.as_bytes());
            let upgrade = "Connection: Upgrade\r\nUpgrade: websocket";
            (format!("HTTP/1.1 101 Switching Protocols\r\n{upgrade}\r\nSec-WebSocket-Accept: {accept}\r\n\r\n"), true)
        } else if header(request.headers, "accept") == Some("text/event-stream") {
            ("HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nTransfer-Encoding: chunked\r\n\r\n".into(), true)
        } else {
            let body = body(&path);
            let length = body.len();
            (
                format!("HTTP/1.1 200 OK\r\nContent-Type: application/json\r\nContent-Length: {length}\r\n\r\n{body}"),
                false,
            )
        };
        wire.input.advance(size);
        wire.send(answer.as_bytes()).await?;
        if is_stream {
            streams.lock().insert(path, wire);
            return Ok(());
        }
    }
}
