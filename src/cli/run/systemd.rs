//! What a service manager is told through `NOTIFY_SOCKET`. Without that variable nothing is sent.

use std::io;
use std::net::SocketAddr;
use std::os::fd::BorrowedFd;
use std::time::Duration;

use sd_notify::NotifyState;

use super::{Running, Started, readiness};
use crate::telemetry::METRICS;

const STATUS_EVERY: Duration = Duration::from_millis(250);

/// Also ends a reload, whatever came of it.
pub fn ready(started: &Started) {
    // A reload that ends during a drain must not say that the stop or the upgrade is over.
    if started.get().is_some_and(|running| !running.gateway.is_draining()) {
        tell(&[NotifyState::Ready, NotifyState::Status(&status(started))]);
    }
}

pub fn reloading() {
    complain(NotifyState::monotonic_usec_now().and_then(|now| sd_notify::notify(&[NotifyState::Reloading, now])));
}

pub fn stopping() {
    tell(&[NotifyState::Stopping]);
}

/// systemd keeps the socket open through a restart or a crash, and passes it to the next process.
pub fn store(address: SocketAddr, socket: BorrowedFd<'_>) {
    complain(sd_notify::notify_with_fds(&[NotifyState::FdStore, NotifyState::FdName(&name(address))], &[socket]));
}

pub fn forget(address: SocketAddr) {
    tell(&[NotifyState::FdStoreRemove, NotifyState::FdName(&name(address))]);
}

/// Keeps the status line true, and the watchdog fed.
pub fn keep_informed(started: &Started) {
    if std::env::var_os("NOTIFY_SOCKET").is_some() {
        tokio::spawn(report_status(started.clone()));
        if let Some(limit) = sd_notify::watchdog_enabled() {
            tokio::spawn(feed_watchdog(started.clone(), limit));
        }
    }
}

async fn report_status(started: Started) {
    let mut told = String::new();
    loop {
        let status = status(&started);
        if status != told {
            tell(&[NotifyState::Status(&status)]);
            told = status;
        }
        tokio::time::sleep(STATUS_EVERY).await;
    }
}

/// A stuck worker cuts none of its streams, and stuck timers let tokens outlive their end. Either must
/// starve the watchdog, because a killed gateway has no streams.
async fn feed_watchdog(started: Started, limit: Duration) {
    let mut seen = None;
    loop {
        if let Some(Running { monitor, gateway }) = started.get() {
            gateway.hear_from_workers().await;
            let before = seen;
            loop {
                seen = Some(monitor.blocking(|monitor| monitor.last_tick()).await);
                if seen != before {
                    break;
                }
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
        tell(&[NotifyState::Watchdog]);
        tokio::time::sleep(limit / 4).await;
    }
}

fn status(started: &Started) -> String {
    match readiness(started) {
        Ok(()) if METRICS.last_reload_ok.get() == 0 => "Serving the previous files: the last reload failed".to_owned(),
        Ok(()) => "Serving".to_owned(),
        Err(cause) => format!("Not serving: {cause}"),
    }
}

/// Names are passed in a list that colons divide.
fn name(address: SocketAddr) -> String {
    address.to_string().replace(':', "_")
}

fn tell(state: &[NotifyState<'_>]) {
    complain(sd_notify::notify(state));
}

fn complain(sent: io::Result<()>) {
    if let Err(error) = sent {
        tracing::warn!("the service manager cannot be reached at NOTIFY_SOCKET: {error}");
    }
}
