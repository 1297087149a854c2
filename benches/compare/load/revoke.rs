//! The time from an admin call to closed sockets.

use std::cell::Cell;
use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use serde_json::{Value, json};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::MissedTickBehavior;

use super::streams::{Pair, open_many};
use super::upstream::Upstream;
use super::wire::{End, Wire, frame};
use super::{ALL_CLOSED, Figures, admin, gather, percentiles};
use crate::plan::{Job, Row, Stream};
use crate::setup::{Front, Lab};
use crate::{Outcome, ensure};

const VICTIMS: usize = 300;
/// One stream in this many carries a message each way every `BUSY_PAUSE`.
const BUSY_SHARE: usize = 10;
const BUSY_PAUSE: Duration = Duration::from_millis(200);
const QUIET: Duration = Duration::from_millis(5);
const PATIENCE: Duration = Duration::from_secs(30);
const EARLY: &[u8] = b"sent before the acknowledgement";
const LATE: &[u8] = b"sent after the acknowledgement";

pub async fn one(lab: &Lab, row: &Row) -> Outcome<Figures> {
    let upstream = Upstream::start().await?;
    let proxy = lab.start(row, Front::Http, upstream.address).await?;
    let count = lab.scaled(row.streams);
    let mut others = open_many(lab, &proxy, &upstream, Stream::WebSocket, 0..count).await?;
    let (mut wire, done) = (Wire::plain(proxy.operator).await?, Cell::new(false));
    lab.announce(&proxy);
    let chatter = try_join_all(others.iter_mut().step_by(BUSY_SHARE).map(async |pair| {
        tokio::time::sleep(BUSY_PAUSE.mul_f64(fastrand::f64())).await;
        while !done.get() {
            pair.check().await?;
            tokio::time::sleep(BUSY_PAUSE).await;
        }
        Outcome::Ok(())
    }));
    let revoke = async {
        let mut times = Vec::new();
        for caller in (count..).take(lab.scaled(VICTIMS)) {
            let mut victim = [Pair::open(lab, &proxy, &upstream, Stream::WebSocket, caller).await?];
            let body = json!({"issuer": "city", "subject": format!("user-{caller}")});
            times.push(cut(&mut wire, "POST /v1/revocations", &body, &mut victim, caller % 2 == 0).await?);
        }
        done.set(true);
        Outcome::Ok(times)
    };
    let (_, times) = tokio::try_join!(chatter, revoke)?;
    gather(others.iter_mut().map(Pair::check)).await?;
    Ok(percentiles(times))
}

pub async fn all(lab: &Lab, row: &Row, job: Job) -> Outcome<Figures> {
    let upstream = Upstream::start().await?;
    let proxy = lab.start(row, Front::Http, upstream.address).await?;
    let callers = (0..lab.scaled(row.streams)).map(|caller| if job == Job::Lockdown { caller } else { 0 });
    let mut pairs = open_many(lab, &proxy, &upstream, Stream::WebSocket, callers).await?;
    let (call, body) = match job {
        Job::Lockdown => ("PATCH /v1/environment", json!({"lockdown": true})),
        _ => ("POST /v1/revocations", json!({"issuer": "city", "subject": "user-0"})),
    };
    lab.announce(&proxy);
    let time = cut(&mut Wire::plain(proxy.operator).await?, call, &body, &mut pairs, false).await?;
    Ok(vec![(ALL_CLOSED, time.as_secs_f64() * 1e3)])
}

/// Makes the call, and returns the time until it was acknowledged and both ends of every stream saw their socket
/// close. The moment it is acknowledged, ends send a message that must not arrive.
async fn cut(wire: &mut Wire, call: &str, body: &Value, pairs: &mut [Pair], is_busy: bool) -> Outcome<Duration> {
    let (mut readers, mut writers) = (Vec::new(), Vec::new());
    for Pair { client, server, .. } in pairs.iter_mut() {
        for (end, wire) in [(End::Client, client), (End::Server, server)] {
            let (reader, writer) = tokio::io::split(&mut wire.io);
            readers.push(reader);
            writers.push((end, writer));
        }
    }
    // Writing to thousands would keep the harness from noticing that they close, so a sample of streams writes.
    let step = writers.len().div_ceil(200);
    let mut writers: Vec<_> =
        writers.into_iter().enumerate().filter(|(at, _)| at / 2 % step == 0).map(|w| w.1).collect();
    let mut closing = std::pin::pin!(try_join_all(readers.into_iter().map(read_to_close)));
    // This also has every reader waiting before the clock starts.
    ensure(tokio::time::timeout(QUIET, &mut closing).await.is_err(), || "streams closed before the call".into())?;
    let start = Instant::now();
    let change = async {
        let mut answer = std::pin::pin!(admin::call(wire, call, Some(body)));
        let mut ticks = tokio::time::interval(Duration::from_millis(1));
        ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
        loop {
            tokio::select! {
                biased;
                answer = &mut answer => break answer.map(drop)?,
                _ = ticks.tick(), if is_busy => say(&mut writers, EARLY).await,
            }
        }
        let acknowledged = Instant::now();
        say(&mut writers, LATE).await;
        Outcome::Ok(acknowledged)
    };
    let both = tokio::time::timeout(PATIENCE, async { tokio::try_join!(change, &mut closing) });
    let (acknowledged, ends) = both.await.map_err(|_| "a stream stayed open")??;
    let mut last = acknowledged;
    for (at, (closed, bytes)) in ends.into_iter().enumerate() {
        last = last.max(closed);
        check_last_words(&bytes, at % 2 == 0).await?;
    }
    Ok(last - start)
}

async fn say(writers: &mut [(End, impl AsyncWrite + Unpin)], text: &[u8]) {
    for (end, writer) in writers {
        // The socket may be closed already.
        let _ = writer.write_all(&frame(*end, text)).await;
    }
}

async fn read_to_close(mut reader: impl AsyncRead + Unpin) -> Outcome<(Instant, Vec<u8>)> {
    let mut bytes = Vec::new();
    match reader.read_to_end(&mut bytes).await {
        Err(error) if error.kind() != std::io::ErrorKind::ConnectionReset => Err(error.into()),
        _ => Ok((Instant::now(), bytes)),
    }
}

async fn check_last_words(bytes: &[u8], is_client: bool) -> Outcome {
    let mut rest = Wire::new(tokio::io::empty());
    rest.input.extend_from_slice(bytes);
    while rest.input.first() == Some(&0x82) {
        let message = rest.frame().await?;
        ensure(message == EARLY, || format!("{message:?} crossed a revoked stream"))?;
    }
    // Close, with the code for a policy violation.
    let is_told =
        matches!(rest.input[..], [0x88, length, 0x03, 0xF0, ..] if usize::from(length) + 2 == rest.input.len());
    ensure(is_told || !is_client, || format!("a revoked stream ended with {:?}", rest.input))
}
