//! The operator's tools, and the example sites in `policies/`.

mod authzen;
mod calibrate;
mod explain;
mod health;
mod policy_tests;
mod scenarios;
mod transfer;
mod warnings;

use crate::rig::*;

/// For routes that no request is sent to.
const UNUSED_UPSTREAM: &str = "http://127.0.0.1:9";

/// A response that the upstream has begun and keeps open.
struct OpenStream {
    client: Wire,
    server: Wire,
}

impl OpenStream {
    /// `target` must contain `/held`.
    #[track_caller]
    fn open(gateway: &Gateway, upstream: &Upstream, target: &str, token: &str) -> Self {
        let mut client = gateway.connect();
        client.send(Request::get(target).bearer(token).bytes());
        let (_, mut server) = upstream.accept();
        server.send("HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nTransfer-Encoding: chunked\r\n\r\n");
        assert_eq!(client.head().unwrap().status(), 200);
        let mut stream = Self { client, server };
        assert!(stream.flows());
        stream
    }

    /// Whether an event that is sent now arrives.
    fn flows(&mut self) -> bool {
        self.server.try_send_chunk("data: 1\n\n");
        self.client.chunk().is_some_and(|chunk| !chunk.is_empty())
    }
}

fn utf16(text: &str) -> Vec<u8> {
    format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect()
}
