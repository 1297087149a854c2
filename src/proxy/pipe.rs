//! A socket and the bytes that are waiting to go out on it. An idle pipe holds no buffer.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::server::Admission;
use crate::net::{ConnectionPlace, Socket};

/// The most that one read takes.
pub const CHUNK: usize = 64 << 10;
/// How long a peer has to take its last bytes after a cut...
pub const LINGER_AFTER_CUT: Duration = Duration::from_secs(1);
/// ...and after any other end.
pub const LINGER: Duration = Duration::from_secs(5);

#[derive(Debug)]
pub struct Pipe {
    pub socket: Socket,
    waiting: Vec<u8>,
    sent: usize,
    /// TLS may still hold bytes that it took.
    unflushed: bool,
    /// Counts a client's connection for as long as it is open.
    _admission: Option<(Admission, Option<ConnectionPlace>)>,
}

impl Pipe {
    pub fn new(socket: Socket, admission: Option<(Admission, Option<ConnectionPlace>)>) -> Self {
        Self { socket, waiting: Vec::new(), sent: 0, unflushed: false, _admission: admission }
    }

    /// Append to it. The caller bounds it, by reading nothing more while it is not flushed.
    pub fn outbox(&mut self) -> &mut Vec<u8> {
        self.unflushed = true;
        &mut self.waiting
    }

    pub fn waiting(&self) -> usize {
        self.waiting.len() - self.sent
    }

    pub fn is_flushed(&self) -> bool {
        !self.unflushed
    }

    /// Drops what has not been sent. The stream may then end in the middle of a frame.
    pub fn discard(&mut self) {
        (self.waiting, self.sent) = (Vec::new(), 0);
    }

    pub fn poll_flush(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.unflushed {
            while let Some(rest) = self.waiting.get(self.sent..).filter(|rest| !rest.is_empty()) {
                match Pin::new(&mut self.socket).poll_write(context, rest)? {
                    Poll::Ready(0) => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                    Poll::Ready(count) => self.sent += count,
                    Poll::Pending => {
                        // An outbox that never quite empties must not keep all that it has sent.
                        if self.sent > CHUNK.max(rest.len()) {
                            self.waiting.drain(..std::mem::take(&mut self.sent));
                        }
                        return Poll::Pending;
                    }
                }
            }
            self.discard();
            ready!(Pin::new(&mut self.socket).poll_flush(context))?;
            self.unflushed = false;
        }
        Poll::Ready(Ok(()))
    }

    /// Reads into `buffer`; `None` when the peer is gone, in whatever way.
    pub fn poll_read<'a>(&mut self, context: &mut Context<'_>, buffer: &'a mut [u8]) -> Poll<Option<&'a mut [u8]>> {
        let mut target = ReadBuf::new(buffer);
        let result = ready!(Pin::new(&mut self.socket).poll_read(context, &mut target));
        let count = target.filled().len();
        Poll::Ready(buffer.get_mut(..count).filter(|bytes| result.is_ok() && !bytes.is_empty()))
    }

    /// Sends what is waiting and then the end of the stream. It reads on, and throws away, until the peer
    /// closes: closing with bytes unread sends a reset, which can overtake the last words.
    pub async fn close(mut self, patience: Duration) {
        if self.waiting() > 0 {
            self.socket.cork();
        }
        let (mut shut, mut peer_gone) = (false, false);
        let orderly = poll_fn(|context| {
            if !shut {
                shut = match self.poll_flush(context) {
                    Poll::Ready(Ok(())) => Pin::new(&mut self.socket).poll_shutdown(context).is_ready(),
                    Poll::Ready(Err(_)) => return Poll::Ready(()),
                    Poll::Pending => false,
                };
            }
            while !peer_gone {
                peer_gone =
                    ready!(with_scratch(|scratch| self.poll_read(context, scratch).map(|bytes| bytes.is_none())));
            }
            if shut { Poll::Ready(()) } else { Poll::Pending }
        });
        // Either way the socket closes now.
        let _ = tokio::time::timeout(patience, orderly).await;
    }
}

/// Lends the thread's read buffer. `work` must not call this again.
pub fn with_scratch<T>(work: impl FnOnce(&mut [u8]) -> T) -> T {
    thread_local!(static SCRATCH: RefCell<Box<[u8]>> = RefCell::new(vec![0; CHUNK].into()));
    SCRATCH.with_borrow_mut(|scratch| work(scratch))
}
