//! WebSocket and SSE streams, and the memory that idle ones hold.

use std::time::Duration;

use super::client::check_refusals;
use super::upstream::Upstream;
use super::wire::{End, Wire, frame};
use super::{Figures, PER_STREAM, gather};
use crate::plan::{CALLERS, Row, STREAMS, Stream};
use crate::setup::{Front, Lab, Proxy};
use crate::{Outcome, ensure};

/// Time for an allocator to hand back what opening the streams needed.
const SETTLE: Duration = Duration::from_millis(1500);
/// Streams that open before the first reading, so that what a process sets up once is not counted.
pub const FORERUNNERS: usize = 8;
const MESSAGE: &[u8] = br#"{"celsius":21.5,"humidity":40}"#;

/// Both ends of a stream through the proxy.
pub struct Pair {
    pub client: Wire,
    pub server: Wire,
    kind: Stream,
}

impl Pair {
    /// The stream has carried a message when this returns.
    pub async fn open(lab: &Lab, proxy: &Proxy, upstream: &Upstream, kind: Stream, caller: usize) -> Outcome<Self> {
        Self::open_as(lab, proxy, upstream, kind, caller, &lab.tokens.good[caller]).await
    }

    pub async fn open_as(
        lab: &Lab,
        proxy: &Proxy,
        upstream: &Upstream,
        kind: Stream,
        caller: usize,
        token: &str,
    ) -> Outcome<Self> {
        let path = format!("/sensors/d{}/feed/{:x}", caller % CALLERS, fastrand::u64(..));
        let bearer = format!("Authorization: Bearer {token}\r\n");
        let mut client = Wire::open(lab, proxy, "http/1.1").await?;
        if kind == Stream::Events {
            let request =
                format!("GET {path} HTTP/1.1\r\nHost: localhost\r\nAccept: text/event-stream\r\n{bearer}\r\n");
            let (status, _) = client.exchange(request.as_bytes()).await?;
            ensure(status == 200, || format!("the event stream got status {status}"))?;
        } else {
            client.upgrade(&path, &bearer).await?;
        }
        let mut pair = Self { client, server: upstream.stream(&path)?, kind };
        pair.check().await.map(|()| pair)
    }

    /// Sends a message in each direction that the stream has.
    pub async fn check(&mut self) -> Outcome {
        if self.kind == Stream::Events {
            let chunk = b"9\r\ndata: 1\n\n\r\n";
            self.server.send(chunk).await?;
            return ensure(self.client.take(chunk.len()).await? == chunk[..], || "an event was changed".into());
        }
        self.client.send(&frame(End::Client, MESSAGE)).await?;
        self.server.send(&frame(End::Server, MESSAGE)).await?;
        let arrived = [self.server.frame().await?, self.client.frame().await?];
        ensure(arrived == [MESSAGE; 2], || format!("a message was changed: {arrived:?}"))
    }
}

pub async fn open_many(
    lab: &Lab,
    proxy: &Proxy,
    upstream: &Upstream,
    kind: Stream,
    callers: impl Iterator<Item = usize>,
) -> Outcome<Vec<Pair>> {
    gather(callers.map(|caller| Pair::open(lab, proxy, upstream, kind, caller))).await
}

pub async fn memory(lab: &Lab, row: &Row, kind: Stream) -> Outcome<Figures> {
    let upstream = Upstream::start().await?;
    let front = if kind == Stream::SecureWebSocket { Front::Https } else { Front::Http };
    let proxy = lab.start(row, front, upstream.address).await?;
    check_refusals(lab, row, &proxy).await?;
    let _forerunners = open_many(lab, &proxy, &upstream, kind, 0..FORERUNNERS).await?;
    let callers = (FORERUNNERS..).take(lab.scaled(STREAMS));
    let (mut pairs, figures) = weigh(lab, &proxy, open_many(lab, &proxy, &upstream, kind, callers)).await?;
    gather(pairs.iter_mut().map(Pair::check)).await?;
    Ok(figures)
}

/// How much the proxy's resident memory grows for each stream that `open` returns.
pub async fn weigh<T>(
    lab: &Lab,
    proxy: &Proxy,
    open: impl Future<Output = Outcome<Vec<T>>>,
) -> Outcome<(Vec<T>, Figures)> {
    // Memory left over from starting would otherwise be reused, and the streams would look smaller.
    tokio::time::sleep(SETTLE).await;
    lab.announce(proxy);
    let before = proxy.process.resident_kib()?;
    let streams = open.await?;
    tokio::time::sleep(SETTLE.max(lab.duration)).await;
    let each = (proxy.process.resident_kib()? - before) / streams.len() as f64;
    Ok((streams, vec![(PER_STREAM, each)]))
}
