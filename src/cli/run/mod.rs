//! `watchgate run`: wires the parts together, and takes them down in order.

mod signals;
mod sockets;
mod successor;
mod systemd;

use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use signals::Signals;
use sockets::Sockets;
pub use successor::rehearse;
use successor::{Program, Successor};
use tokio::runtime::{self, Handle};

use super::{Outcome, check, stderr, store};
use crate::admin;
use crate::clock::Clock;
use crate::config::{Loader, Period, Trigger};
use crate::federation::Federation;
use crate::identity::Issuers;
use crate::monitor::{Mode, Monitor, STACK_BYTES, Site};
use crate::proxy::Gateway;
use crate::sso::Sso;
use crate::store::{NatsSettings, Store};

const DRAIN: Period = Period::seconds(5);
/// How long a start waits for a shared store.
const STORE_PATIENCE: Duration = Duration::from_mins(5);
/// A reader of the audit log that has stopped must not keep the process alive.
const LAST_FLUSH: Duration = Duration::from_secs(2);

/// Empty until the store is open and clients are served.
type Started = Arc<OnceLock<Running>>;

#[derive(Clone)]
struct Running {
    monitor: Arc<Monitor>,
    gateway: Arc<Gateway>,
}

pub fn run(config: &Path) -> Outcome {
    // It edits the environment, so it comes before any other thread could read that.
    let sockets = Sockets::inherit()?;
    stderr::start_logging()?;
    let runtime = runtime::Builder::new_current_thread().enable_all().thread_stack_size(STACK_BYTES).build()?;
    let outcome = runtime.block_on(serve(config, sockets));
    runtime.shutdown_background();
    outcome?.map_or(Ok(()), |successor| Err(successor.take_over()))
}

/// Gives the program that is to take this process over, if one was asked for.
async fn serve(config: &Path, mut sockets: Sockets) -> Outcome<Option<Successor>> {
    // Before anything slow, or an early SIGHUP would end the process.
    let Signals { mut stop, mut reload, mut upgrade } = Signals::install()?;
    let (program, started, servers) = (Program::this()?, Started::default(), admin::Servers::default());
    let mut loader = Loader::default();
    let (site, issuers, shared) = check::load(config, &mut loader)?;
    sockets.keep_only(&site.config.settings);
    // Probes answer while the store opens. If this fails, the store may know better why: a second process.
    let has_probes = serve_probes(&site, &mut sockets, &servers, &started).await.is_ok();
    systemd::keep_informed(&started);

    let monitor = tokio::select! {
        opened = tokio::task::spawn_blocking(move || open(site, issuers, shared)) => opened??,
        () = stop.recv() => return Ok(None),
    };
    if !has_probes {
        serve_probes(&monitor.snapshot().site.clone(), &mut sockets, &servers, &started).await?;
    }
    monitor.start(Handle::current(), config, loader.inputs)?;
    // Clients that wait from before a restart are not refused for want of a lease.
    let listening = tokio::select! {
        listening = async { await_lease(&monitor).await?; listen(&monitor, &mut sockets, &servers).await } => listening.map(Some),
        () = stop.recv() => Ok(None),
    };
    let Ok(Some(gateway)) = listening else {
        monitor.blocking(|monitor| monitor.leave()).await;
        return listening.map(|_| None);
    };
    let running = started.get_or_init(|| Running { monitor: monitor.clone(), gateway });
    tracing::info!("watchgate {} is ready", env!("CARGO_PKG_VERSION"));
    systemd::ready(&started);

    let (reloader, reporter) = (monitor.clone(), started.clone());
    tokio::spawn(async move {
        while reload.recv().await.is_some() {
            systemd::reloading();
            // It logs its own failure.
            let _ = reloader.blocking(|monitor| monitor.reload(Mode::Apply, Trigger::Signal, &|| Ok(()))).await;
            systemd::ready(&reporter);
        }
    });
    let successor = tokio::select! {
        () = stop.recv() => None,
        successor = program.await_upgrade(&mut upgrade, config, &sockets, &monitor) => Some(successor),
    };
    // A successor has its own copies. Without one, new clients are refused from here on.
    drop(sockets);
    if successor.is_some() {
        systemd::reloading();
    } else {
        systemd::stopping();
    }
    let was_hurried = running.wind_down(servers, &mut stop).await;
    Ok(successor.filter(|_| !was_hurried))
}

/// Blocks.
fn open(site: Site, issuers: Issuers, shared: Option<NatsSettings>) -> Outcome<Arc<Monitor>> {
    let (folder, is_shared) = (site.config.state_dir(), shared.is_some());
    let store = store::open(shared, &folder, STORE_PATIENCE)?;
    if is_shared
        && store.records()?.beside_keys() == 0
        && Store::read_folder(&folder).is_ok_and(|own| own.beside_keys() > 0)
    {
        tracing::warn!(
            "the shared store is empty, and the users, facts and revocations in {} do not count; \
             `watchgate state` moves them",
            folder.display()
        );
    }
    let place = if is_shared { "[store]".to_owned() } else { folder.display().to_string() };
    let monitor = Monitor::new(site, issuers, store, Clock::System).map_err(|error| format!("{place}: {error}"))?;
    let snapshot = monitor.snapshot();
    snapshot.stored_policy_warnings(&snapshot.site).iter().for_each(|warning| tracing::warn!("{warning}"));
    Ok(monitor)
}

async fn await_lease(monitor: &Monitor) -> Outcome {
    let since = std::time::Instant::now();
    while let Err(cause) = monitor.check_lease() {
        if since.elapsed() > STORE_PATIENCE {
            return Err(cause.into());
        }
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
    Ok(())
}

async fn serve_probes(site: &Site, sockets: &mut Sockets, servers: &admin::Servers, started: &Started) -> Outcome {
    if let Some(table) = &site.config.settings.metrics {
        let (listener, started) =
            (sockets.listen("metrics", &table.address, &site.config.source).await?, started.clone());
        servers.start(listener, admin::probes(move || readiness(&started)));
    }
    Ok(())
}

/// The error says why clients should be sent elsewhere.
fn readiness(started: &Started) -> Result<(), &'static str> {
    match started.get() {
        None => Err("starting"),
        Some(Running { gateway, .. }) if gateway.is_draining() => Err("draining"),
        Some(Running { monitor, .. }) if !monitor.is_serving() => Err("no lease"),
        Some(_) => Ok(()),
    }
}

/// Nothing is served until this thread's runtime next waits, so a failure to bind leaves nothing half started.
async fn listen(monitor: &Arc<Monitor>, sockets: &mut Sockets, servers: &admin::Servers) -> Outcome<Arc<Gateway>> {
    let site = monitor.snapshot().site.clone();
    let (source, settings) = (&site.config.source, &site.config.settings);
    if settings.listeners.is_empty() {
        tracing::warn!("there is no [[listener]], so no client can connect");
    }
    let mut listeners = Vec::new();
    for table in &settings.listeners {
        listeners.push((sockets.listen("clients", &table.address, source).await?, *table.address.get_ref()));
    }
    let admin_listener = match &settings.admin {
        Some(table) => Some(sockets.listen("the admin API and the console", &table.address, source).await?),
        None => None,
    };
    let sso = Sso::new(monitor.clone());
    let federation = Federation::start(monitor.clone());
    let api = admin::api(monitor.clone(), sso.clone(), federation.clone());
    let gateway = Gateway::start(monitor.clone(), sso, federation, api.clone())?;
    for (listener, address) in listeners {
        tokio::spawn(gateway.clone().serve(listener, address));
    }
    if let Some(listener) = admin_listener {
        servers.start(listener, api);
    }
    Ok(gateway)
}

impl Running {
    /// The admin API outlasts the streams, so that they can be revoked to the end. Returns whether a
    /// signal cut the wait short.
    async fn wind_down(&self, servers: admin::Servers, stop: &mut signals::Stop) -> bool {
        let Self { monitor, gateway } = self;
        tracing::info!("draining");
        let patience = monitor.snapshot().site.config.settings.drain.unwrap_or(DRAIN).0;
        let mut was_hurried = tokio::select! { () = gateway.drain(patience) => false, () = stop.recv() => true };
        if was_hurried {
            gateway.drain(Duration::ZERO).await;
        }
        was_hurried |= tokio::select! { () = servers.finish() => false, () = stop.recv() => true };
        was_hurried |=
            tokio::select! { () = monitor.blocking(|monitor| monitor.leave()) => false, () = stop.recv() => true };
        if tokio::time::timeout(LAST_FLUSH, monitor.blocking(|monitor| monitor.audit.flush())).await.is_err() {
            tracing::warn!("the last audit lines could not be written");
        }
        was_hurried
    }
}
