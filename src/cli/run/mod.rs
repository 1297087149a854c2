//! `watchgate run`: wires the parts together.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::TcpListener;
use tokio::runtime::{self, Handle};
use tokio::signal::unix::{SignalKind, signal};
use toml::Spanned;

use super::{Outcome, check};
use crate::clock::Clock;
use crate::config::{Inputs, Loader, Period, Source};
use crate::federation::Federation;
use crate::monitor::{Mode, Monitor, STACK_BYTES, Site};
use crate::proxy::Gateway;
use crate::sso::Sso;
use crate::store::Store;
use crate::{admin, net};

const DRAIN: Period = Period::seconds(5);
/// A reader of the audit log that has stopped must not keep the process alive.
const LAST_FLUSH: Duration = Duration::from_secs(2);

pub fn run(config: &Path) -> Outcome {
    let log = tracing_subscriber::fmt().with_writer(std::io::stderr).with_target(false);
    tracing::subscriber::set_global_default(log.finish())?;
    let runtime = runtime::Builder::new_current_thread().enable_all().thread_stack_size(STACK_BYTES).build()?;
    let outcome = runtime.block_on(serve(config));
    runtime.shutdown_background();
    outcome
}

async fn serve(config: &Path) -> Outcome {
    // Before anything slow, or an early SIGHUP would end the process.
    let [mut hangup, mut terminate, mut interrupt] =
        [signal(SignalKind::hangup())?, signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?];
    let (monitor, inputs) = open(config)?;
    let gateway = listen(&monitor)?;
    monitor.start(Handle::current(), config, inputs)?;
    tracing::info!("watchgate {} is ready", env!("CARGO_PKG_VERSION"));

    let reloader = monitor.clone();
    tokio::spawn(async move {
        while hangup.recv().await.is_some() {
            // It logs its own failure.
            let _ = reloader.blocking(|monitor| monitor.reload(Mode::Apply, "SIGHUP", &|| Ok(()))).await;
        }
    });
    let mut stop = async || tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} };
    stop().await;
    tracing::info!("draining");
    let patience = monitor.snapshot().site.config.settings.drain.unwrap_or(DRAIN).0;
    // A second signal skips the wait.
    tokio::select! { () = gateway.drain(patience) => {}, () = stop() => gateway.drain(Duration::ZERO).await }
    if tokio::time::timeout(LAST_FLUSH, monitor.blocking(|monitor| monitor.audit.flush())).await.is_err() {
        tracing::warn!("the last audit lines could not be written");
    }
    Ok(())
}

fn open(config: &Path) -> Outcome<(Arc<Monitor>, Inputs)> {
    let mut loader = Loader::default();
    let (site, issuers) = check::settle(Site::load_with_issuers(config, &mut loader), &loader)?;
    let state = site.config.state_dir();
    let store = Store::open(&state)?;
    let monitor =
        Monitor::new(site, issuers, store, Clock::System).map_err(|error| format!("{}: {error}", state.display()))?;
    Ok((monitor, loader.inputs))
}

/// Nothing is served until this thread's runtime next waits, so a failure to bind leaves nothing half started.
fn listen(monitor: &Arc<Monitor>) -> Outcome<Arc<Gateway>> {
    let snapshot = monitor.snapshot();
    let (source, settings) = (&snapshot.site.config.source, &snapshot.site.config.settings);
    if settings.listeners.is_empty() {
        tracing::warn!("there is no [[listener]], so no client can connect");
    }
    let sso = Sso::new(monitor.clone());
    let federation = Federation::start(monitor.clone());
    let api = admin::api(monitor.clone(), sso.clone(), federation.clone());
    let gateway = Gateway::start(monitor.clone(), sso, federation, api.clone())?;
    for listener in &settings.listeners {
        tokio::spawn(gateway.clone().serve(bind("clients", &listener.address, source)?, *listener.address.get_ref()));
    }
    if let Some(table) = &settings.admin {
        tokio::spawn(admin::serve(bind("the admin API and the console", &table.address, source)?, api));
    }
    if let Some(table) = &settings.metrics {
        let gateway = gateway.clone();
        tokio::spawn(admin::serve(
            bind("metrics", &table.address, source)?,
            admin::probes(move || !gateway.is_draining()),
        ));
    }
    Ok(gateway)
}

fn bind(purpose: &str, address: &Spanned<SocketAddr>, source: &Source) -> Outcome<TcpListener> {
    let listener = net::listen(*address.get_ref())
        .map_err(|error| source.at(address).error(format!("cannot listen on {}: {error}", address.get_ref())))?;
    tracing::info!("listening on {} for {purpose}", listener.local_addr()?);
    Ok(listener)
}
