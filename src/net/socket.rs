//! A connection, with or without TLS.

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use socket2::{Domain, SockRef, TcpKeepalive, Type};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::task::coop;
use tokio_rustls::TlsStream;

use super::Descriptor;

const BACKLOG: i32 = 8192;
/// A silent peer is probed after this long.
const PROBE_AFTER: Duration = Duration::from_secs(60);
/// A peer that takes no byte, or answers no probe, for this long is gone.
const GIVE_UP_AFTER: Duration = Duration::from_secs(300);
/// tokio makes a task yield after 128 operations. So many bytes read count as one, as they can be a hundred frames.
const BYTES_PER_OPERATION: usize = 1 << 10;

/// A client's or an upstream's connection.
#[derive(Debug)]
pub struct Socket {
    stream: Stream,
    /// Counts a connection to an upstream for as long as it is open.
    pub(super) descriptor: Option<Descriptor>,
}

#[derive(Debug)]
enum Stream {
    Plain(TcpStream),
    Tls(Box<TlsStream<TcpStream>>),
}

/// Accepted connections inherit the listener's options, which saves setting them one by one.
pub fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = socket2::Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())?;
    adopt(socket.into())
}

/// Makes a socket that is bound already, perhaps by another process, like one from [`listen`].
pub fn adopt(listener: TcpListener) -> io::Result<TcpListener> {
    let socket = SockRef::from(&listener);
    socket.set_nonblocking(true)?;
    tune(&socket)?;
    socket.listen(BACKLOG)?;
    Ok(listener)
}

/// The next connection. Errors pass, such as having no descriptor left, so it pauses and tries again.
pub async fn accept(listener: &tokio::net::TcpListener) -> (TcpStream, SocketAddr) {
    loop {
        match listener.accept().await {
            Ok(accepted) => return accepted,
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                tracing::warn!("a connection cannot be accepted: {error}");
                tokio::time::sleep(Duration::from_millis(200)).await;
            }
        }
    }
}

pub(super) fn tune(socket: &SockRef<'_>) -> io::Result<()> {
    socket.set_tcp_nodelay(true)?;
    socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(PROBE_AFTER).with_interval(PROBE_AFTER))?;
    socket.set_tcp_user_timeout(Some(GIVE_UP_AFTER))
}

impl Socket {
    pub fn plain(stream: TcpStream) -> Self {
        Self { stream: Stream::Plain(stream), descriptor: None }
    }

    pub fn tls(stream: impl Into<TlsStream<TcpStream>>) -> Self {
        Self { stream: Stream::Tls(Box::new(stream.into())), descriptor: None }
    }

    pub fn is_tls(&self) -> bool {
        matches!(self.stream, Stream::Tls(_))
    }

    pub fn tcp(&self) -> &TcpStream {
        match &self.stream {
            Stream::Plain(stream) => stream,
            Stream::Tls(stream) => stream.get_ref().0,
        }
    }

    pub fn negotiated_h2(&self) -> bool {
        matches!(&self.stream, Stream::Tls(stream) if stream.get_ref().1.alpn_protocol() == Some(b"h2"))
    }

    /// Holds back what is written from now on, so that it leaves in one packet with the end of the stream.
    pub fn cork(&self) {
        // It only saves work, so a failure does no harm.
        #[cfg(target_os = "linux")]
        let _ = SockRef::from(self.tcp()).set_tcp_cork(true);
    }

    /// Makes closing send a reset, which no peer can take for the end of a body.
    pub fn reset_on_close(&self) {
        // It fails only on a socket that is already dead.
        let _ = SockRef::from(self.tcp()).set_linger(Some(Duration::ZERO));
    }
}

macro_rules! either {
    ($socket:expr, $method:ident($($argument:expr),*)) => {
        match &mut $socket.get_mut().stream {
            Stream::Plain(stream) => Pin::new(stream).$method($($argument),*),
            Stream::Tls(stream) => Pin::new(stream).$method($($argument),*),
        }
    };
}

impl AsyncRead for Socket {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        let read = either!(self, poll_read(context, buffer));
        let operations = (buffer.filled().len() - before) / BYTES_PER_OPERATION;
        for _ in (0..operations).take_while(|_| coop::has_budget_remaining()) {
            if let Poll::Ready(operation) = coop::poll_proceed(context) {
                operation.made_progress();
            }
        }
        read
    }
}

impl AsyncWrite for Socket {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        either!(self, poll_write(context, bytes))
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        either!(self, poll_flush(context))
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        either!(self, poll_shutdown(context))
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;
    use std::io::Write;

    use super::*;

    #[tokio::test]
    async fn a_task_that_reads_much_is_made_to_yield() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mut socket = Socket::plain(TcpStream::connect(listener.local_addr().unwrap()).await.unwrap());
        let (mut peer, _) = listener.accept().unwrap();
        peer.write_all(&[0; 16 * BYTES_PER_OPERATION]).unwrap();
        let mut buffer = [0; 16 * BYTES_PER_OPERATION];
        let mut buffer = ReadBuf::new(&mut buffer);
        let turn = poll_fn(|context| {
            std::task::ready!(Pin::new(&mut socket).poll_read(context, &mut buffer)).unwrap();
            let left = std::iter::from_fn(|| {
                coop::poll_proceed(context).map(|one| one.made_progress()).is_ready().then_some(())
            });
            Poll::Ready(left.count())
        });
        let left = turn.await;
        assert!(left < 128 - buffer.filled().len() / BYTES_PER_OPERATION, "{left} operations are left");
    }
}
