//! A [`Pipe`] in the form that pingora's sessions take. They own their stream, so they get a shared
//! handle, and the gateway keeps another: to flush, to write while they read, and to take the socket back.

use std::future::poll_fn;
use std::io;
use std::os::fd::AsRawFd;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use async_trait::async_trait;
use futures_util::FutureExt;
use parking_lot::Mutex;
use pingora_core::protocols::raw_connect::ProxyDigest;
use pingora_core::protocols::{
    ALPN, GetProxyDigest, GetSocketDigest, GetTimingDigest, Peek, Shutdown, SocketDigest, Ssl, TimingDigest, UniqueID,
};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};

use super::MAX_HEAD_BYTES;
use super::watch::Watch;
use crate::proxy::pipe::{CHUNK, Pipe};

#[derive(Clone, Debug)]
pub struct Wire(Arc<Mutex<Shared>>);

#[derive(Debug)]
struct Shared {
    pipe: Option<Pipe>,
    speaks_h2: bool,
    /// Bytes that may still be read before reading fails.
    allowance: Option<usize>,
    /// Over a client.
    watch: Option<Watch>,
}

/// Why the head of an HTTP/1 request was broken off.
#[derive(Clone, Copy, PartialEq)]
pub enum Excess {
    Size,
    Time,
}

impl Wire {
    pub fn new(pipe: Pipe, speaks_h2: bool) -> Self {
        Self(Arc::new(Mutex::new(Shared { pipe: Some(pipe), speaks_h2, allowance: None, watch: None })))
    }

    pub fn to_client(pipe: Pipe, speaks_h2: bool, watch: Watch) -> Self {
        let wire = Self::new(pipe, speaks_h2);
        wire.0.lock().watch = Some(watch);
        wire
    }

    /// Every later use of any handle fails.
    pub fn take(&self) -> Option<Pipe> {
        self.0.lock().pipe.take()
    }

    /// Until [`Self::end_head`], reading fails past the size and the time that an HTTP/1 head may take.
    pub fn begin_head(&self) {
        self.0.lock().allowance = Some(MAX_HEAD_BYTES);
    }

    pub fn has_read_since_head_began(&self) -> bool {
        self.0.lock().allowance != Some(MAX_HEAD_BYTES)
    }

    pub fn end_head(&self) -> Option<Excess> {
        let Shared { allowance, watch, .. } = &mut *self.0.lock();
        let is_late = watch.as_ref().is_some_and(Watch::has_timed_out);
        watch.iter_mut().for_each(Watch::end_head);
        if allowance.take() == Some(0) { Some(Excess::Size) } else { is_late.then_some(Excess::Time) }
    }

    /// For the next flush.
    pub fn queue(&self, parts: &[&[u8]]) {
        if let Some(outbox) = self.0.lock().pipe.as_mut().map(Pipe::outbox) {
            outbox.reserve(parts.iter().map(|part| part.len()).sum());
            parts.iter().for_each(|part| outbox.extend_from_slice(part));
        }
    }

    pub fn is_flushed(&self) -> bool {
        self.0.lock().pipe.as_ref().is_none_or(Pipe::is_flushed)
    }

    /// Nothing is lost if this is dropped half-way.
    pub async fn drained(&self) -> io::Result<()> {
        poll_fn(|context| self.with_pipe(|pipe| pipe.poll_flush(context))).await
    }

    /// Whether an idle connection is still open and has said nothing. While that is so it costs no system call.
    pub fn is_quiet(&self) -> bool {
        let read = poll_fn(|context| self.with_pipe(|pipe| pipe.poll_read(context, &mut [0]).map(|_| Ok(()))));
        // For a task that is due to yield, every read is pending.
        tokio::task::unconstrained(read).now_or_never().is_none()
    }

    fn with_pipe<T>(&self, work: impl FnOnce(&mut Pipe) -> Poll<io::Result<T>>) -> Poll<io::Result<T>> {
        self.0.lock().pipe.as_mut().map_or(Poll::Ready(Err(io::ErrorKind::NotConnected.into())), work)
    }
}

impl AsyncRead for Wire {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let Shared { pipe, allowance, watch, .. } = &mut *self.0.lock();
        let Some(pipe) = pipe.as_mut().filter(|_| *allowance != Some(0)) else {
            return Poll::Ready(Err(io::ErrorKind::NotConnected.into()));
        };
        let (before, socket) = (buffer.filled().len(), Pin::new(&mut pipe.socket));
        let read = match allowance.filter(|left| *left < buffer.remaining()) {
            Some(left) => {
                let mut part = ReadBuf::new(buffer.initialize_unfilled_to(left));
                let read = socket.poll_read(context, &mut part)?;
                let count = part.filled().len();
                buffer.advance(count);
                read
            }
            None => socket.poll_read(context, buffer)?,
        };
        let fresh = buffer.filled().split_at(before).1;
        *allowance = allowance.map(|left| left - fresh.len());
        match watch {
            Some(watch) if read.is_ready() => watch.read(fresh)?,
            Some(watch) => watch.wait(context, allowance.is_some_and(|left| left < MAX_HEAD_BYTES))?,
            None => {}
        }
        read.map(Ok)
    }
}

/// Writes gather until a flush, so that a head and a small body leave in one system call.
impl AsyncWrite for Wire {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.with_pipe(|pipe| {
            if pipe.waiting() >= CHUNK {
                ready!(pipe.poll_flush(context))?;
            }
            let taken = bytes.get(..CHUNK).unwrap_or(bytes);
            let outbox = pipe.outbox();
            outbox.reserve(taken.len().max(1024_usize.saturating_sub(outbox.len())));
            outbox.extend_from_slice(taken);
            Poll::Ready(Ok(taken.len()))
        })
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.with_pipe(|pipe| pipe.poll_flush(context))
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.with_pipe(|pipe| {
            ready!(pipe.poll_flush(context))?;
            Pin::new(&mut pipe.socket).poll_shutdown(context)
        })
    }
}

#[async_trait]
impl Shutdown for Wire {
    async fn shutdown(&mut self) {
        // The peer may be gone already.
        let _ = AsyncWriteExt::shutdown(self).await;
    }
}

impl UniqueID for Wire {
    fn id(&self) -> i32 {
        self.0.lock().pipe.as_ref().map_or(-1, |pipe| pipe.socket.tcp().as_raw_fd())
    }
}

impl Ssl for Wire {
    fn selected_alpn_proto(&self) -> Option<ALPN> {
        self.0.lock().speaks_h2.then_some(ALPN::H2)
    }
}

impl GetTimingDigest for Wire {
    fn get_timing_digest(&self) -> Vec<Option<TimingDigest>> {
        Vec::new()
    }
}

impl GetProxyDigest for Wire {
    fn get_proxy_digest(&self) -> Option<Arc<ProxyDigest>> {
        None
    }
}

impl GetSocketDigest for Wire {
    fn get_socket_digest(&self) -> Option<Arc<SocketDigest>> {
        None
    }
}

impl Peek for Wire {}
