//! An upgrade in place: the process executes the binary that is now at its own path, and keeps its id and
//! its listening sockets. Every other descriptor closes, the lock on the state folder among them, so
//! there are never two owners.

use std::env;
use std::io::{self, BufRead, BufReader, Read};
use std::net::SocketAddr;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::io::{FdFlags, fcntl_setfd};
use tokio::signal::unix::Signal;

use super::sockets::Sockets;
use crate::cli::{Failure, Outcome, stderr};
use crate::config::Config;
use crate::monitor::{Monitor, open_sink};
use crate::net;

const CHECK_TIMEOUT: Duration = Duration::from_secs(60);

/// Where this process's binary was found.
#[derive(Clone)]
pub struct Program(PathBuf);

/// A binary that has passed its check, and the sockets that it will get.
pub struct Successor {
    program: Program,
    sockets: Vec<OwnedFd>,
}

impl Program {
    /// The path as it was called, where that can be told: a link on it may lead to a newer version later.
    pub fn this() -> io::Result<Self> {
        let (real, called) = (env::current_exe()?, PathBuf::from(env::args_os().next().unwrap_or_default()));
        let candidates = match called.components().count() {
            1 => env::split_paths(&env::var_os("PATH").unwrap_or_default()).map(|path| path.join(&called)).collect(),
            _ => vec![called],
        };
        let found = candidates.into_iter().find(|path| path.canonicalize().is_ok_and(|path| path == real));
        std::path::absolute(found.unwrap_or(real)).map(Self)
    }

    /// Waits for a signal at which the binary passes its check. After one at which it fails, all is as before.
    pub async fn await_upgrade(
        &self,
        signal: &mut Signal,
        config: &Path,
        sockets: &Sockets,
        monitor: &Arc<Monitor>,
    ) -> Successor {
        while signal.recv().await.is_some() {
            tracing::info!("upgrading to {}", self.0.display());
            let checked = self.check(config, sockets).await;
            let unsaved = match monitor.blocking(|monitor| monitor.save_unsaved()).await {
                0 => Ok(()),
                count => Err(format!("{count} revocation(s) cannot be stored yet, and would be lost").into()),
            };
            match checked.and(unsaved).and_then(|()| Ok(sockets.copies()?)) {
                Ok(sockets) => return Successor { program: self.clone(), sockets },
                Err(cause) => tracing::error!("not upgraded, so this version keeps serving: {cause}"),
            }
        }
        std::future::pending().await
    }

    async fn check(&self, config: &Path, sockets: &Sockets) -> Outcome {
        let mut command = Command::new(&self.0);
        command.arg("check").arg("--config").arg(config).arg("--successor");
        command.args(sockets.addresses().map(|address| address.to_string()));
        // Our standard output may be the audit log, and our standard error may have no reader.
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn().map_err(|error| format!("{}: {error}", self.0.display()))?;
        let diagnostics = child.stderr.take().into_iter().flat_map(|pipe| BufReader::new(pipe).lines());
        let logging = tokio::task::spawn_blocking(|| diagnostics.map_while(Result::ok).for_each(stderr::write_line));
        let start = Instant::now();
        let status = loop {
            if let Some(status) = child.try_wait()?.filter(|_| logging.is_finished()) {
                break status;
            } else if start.elapsed() > CHECK_TIMEOUT {
                child.kill().and_then(|()| child.wait())?;
                return Err(format!("its check did not end within {} seconds", CHECK_TIMEOUT.as_secs()).into());
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        };
        if !status.success() {
            return Err(format!("its check failed ({status})").into());
        }
        // An empty file, as a full disk leaves one, can pass for a script that succeeds.
        let silence = || "its check said nothing, so it is no watchgate".into();
        let said = child.stdout.take().map(|mut output| output.read_exact(&mut [0]));
        said.and_then(Result::ok).ok_or_else(silence)
    }
}

impl Successor {
    /// Returns only if that fails.
    pub fn take_over(self) -> Failure {
        let mut command = Command::new(&self.program.0);
        command.args(env::args_os().skip(1)).env_remove("LISTEN_FDNAMES");
        command.env("LISTEN_PID", std::process::id().to_string()).env("LISTEN_FDS", self.sockets.len().to_string());
        command.env("LISTEN_FDS_FIRST_FD", self.sockets.first().map_or(3, AsRawFd::as_raw_fd).to_string());
        stderr::flush();
        let error = match self.sockets.iter().try_for_each(|socket| fcntl_setfd(socket, FdFlags::empty())) {
            Ok(()) => command.exec(),
            Err(error) => error.into(),
        };
        format!("{} cannot take over: {error}", self.program.0.display()).into()
    }
}

/// The successor's side of the check: tries what a start needs beyond valid files, while the gateway that
/// listens on `held` can still carry on.
pub fn rehearse(config: &Config, held: &[SocketAddr]) -> Outcome {
    open_sink(config)?;
    // Kept to the end, as two new addresses may be in each other's way.
    let mut bound = Vec::new();
    for written in config.settings.addresses().filter(|written| !held.contains(written.get_ref())) {
        let address = *written.get_ref();
        let is_given_up = |old: &SocketAddr| {
            old.port() == address.port() && config.settings.addresses().all(|named| named.get_ref() != old)
        };
        match net::listen(address) {
            Ok(socket) => bound.push(socket),
            Err(error) if error.kind() == io::ErrorKind::AddrInUse && held.iter().any(is_given_up) => {}
            Err(error) => Err(config.source.at(written).error(format!("cannot listen on {address}: {error}")))?,
        }
    }
    Ok(())
}
