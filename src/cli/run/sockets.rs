//! The listening sockets, which may be older than this process. While one stays open between two
//! processes, clients wait in its backlog instead of being refused.

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::time::{Duration, Instant};

use listenfd::ListenFd;
use toml::Spanned;

use super::systemd;
use crate::cli::Outcome;
use crate::config::{Settings, Source};
use crate::net;

/// systemd closes its copy of a socket some time after it is told to.
const RELEASE: Duration = Duration::from_secs(2);

pub struct Sockets {
    open: Vec<(SocketAddr, TcpListener)>,
    /// The ports of the inherited sockets that were closed.
    released: Vec<u16>,
}

impl Sockets {
    /// Takes those of `LISTEN_FDS`: from a socket unit, systemd's descriptor store, or a predecessor.
    pub fn inherit() -> Outcome<Self> {
        let (mut passed, mut open) = (ListenFd::from_env(), Vec::new());
        for index in 0..passed.len() {
            let unfit = |error| format!("LISTEN_FDS passes something other than a TCP socket: {error}");
            if let Some(socket) = passed.take_tcp_listener(index).map_err(unfit)? {
                open.push((socket.local_addr()?, socket));
            }
        }
        Ok(Self { open, released: Vec::new() })
    }

    /// Closes the inherited sockets that the configuration does not name.
    pub fn keep_only(&mut self, settings: &Settings) {
        let is_named = |address: &SocketAddr| settings.addresses().any(|named| named.get_ref() == address);
        for (address, _) in self.open.extract_if(.., |(address, _)| !is_named(address)) {
            tracing::warn!("closing the inherited socket on {address}, which the configuration does not name");
            systemd::forget(address);
            self.released.push(address.port());
        }
    }

    /// The inherited socket for this address, or else a new one.
    pub async fn listen(
        &mut self,
        purpose: &str,
        written: &Spanned<SocketAddr>,
        source: &Source,
    ) -> Outcome<tokio::net::TcpListener> {
        let address = *written.get_ref();
        let (socket, origin) = match self.open.iter().find(|(open, _)| *open == address) {
            Some((_, socket)) => (socket.try_clone().and_then(net::adopt), ", on an inherited socket"),
            None => (self.bind(address).await, ""),
        };
        let socket =
            socket.map_err(|error| source.at(written).error(format!("cannot listen on {address}: {error}")))?;
        tracing::info!("listening on {} for {purpose}{origin}", socket.local_addr()?);
        Ok(tokio::net::TcpListener::from_std(socket)?)
    }

    async fn bind(&mut self, address: SocketAddr) -> io::Result<TcpListener> {
        let start = Instant::now();
        let may_free_up = |error: &io::Error| {
            error.kind() == io::ErrorKind::AddrInUse
                && self.released.contains(&address.port())
                && start.elapsed() < RELEASE
        };
        let socket = loop {
            match net::listen(address) {
                Err(error) if may_free_up(&error) => tokio::time::sleep(Duration::from_millis(10)).await,
                bound => break bound?,
            }
        };
        // An inherited one is in the store already, or belongs to a socket unit.
        let address = socket.local_addr()?;
        systemd::store(address, socket.as_fd());
        self.open.push((address, socket.try_clone()?));
        Ok(socket)
    }

    pub fn addresses(&self) -> impl Iterator<Item = SocketAddr> {
        self.open.iter().map(|(address, _)| *address)
    }

    /// Copies with consecutive numbers, as `LISTEN_FDS` wants them.
    pub fn copies(&self) -> io::Result<Vec<OwnedFd>> {
        let (mut run, mut next) = (Vec::new(), 3);
        while let Some((_, socket)) = self.open.get(run.len()) {
            let copy = rustix::io::fcntl_dupfd_cloexec(socket, next)?;
            let (number, fits) = (copy.as_raw_fd(), copy.as_raw_fd() == next);
            if fits {
                run.push(copy);
            } else {
                run.clear();
            }
            next = number + i32::from(fits);
        }
        Ok(run)
    }
}
