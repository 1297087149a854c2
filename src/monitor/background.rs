//! What a running gateway does by itself: timers, watching files, fetching keys, checking upstreams.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::runtime::Handle;

use super::reload::{Files, fixed_settings, open_sink};
use super::{Applied, ChangeError, Edit, Mode, Monitor, STACK_BYTES, reports};
use crate::config::{Inputs, Watcher};
use crate::identity::ReplayGuard;
use crate::telemetry::METRICS;

pub(super) struct Background {
    runtime: Handle,
    pub files: Files,
    pub reports: SyncSender<reports::Pending>,
}

impl Monitor {
    /// `inputs` are the files that the site was loaded from.
    pub fn start(self: &Arc<Self>, runtime: Handle, config: &Path, inputs: Inputs) -> io::Result<()> {
        let site = self.snapshot().site.clone();
        self.audit.write_to(open_sink(&site.config).map_err(io::Error::other)?);
        let (reports, queue) = sync_channel(reports::QUEUE);
        let files = Files {
            config: config.to_owned(),
            watcher: Mutex::new(Watcher::new(inputs)),
            fixed: fixed_settings(&site.config),
            store: site.config.settings.store.clone(),
        };
        runtime.spawn(self.clone().keep_sign_ins());
        runtime.spawn(self.clone().keep_rotating_keys());
        runtime.spawn(self.clone().keep_introspecting());
        self.background
            .set(Background { runtime, files, reports })
            .map_err(|_| io::Error::other("the monitor is already running"))?;
        self.spawn("audit", |monitor| monitor.audit.keep_flushing())?;
        self.spawn("timers", |monitor| monitor.each_second(Self::fire_timers))?;
        self.spawn("behaviour", |monitor| monitor.each_second(Self::publish_behaviour))?;
        // The first second is counted from here.
        self.activity.sample(self.clock.now());
        self.spawn("activity", |monitor| monitor.each_second(|monitor| monitor.activity.sample(monitor.clock.now())))?;
        self.spawn("pruning", |monitor| monitor.keep_pruning())?;
        self.spawn("files", Self::keep_watching)?;
        self.spawn("reports", move |monitor| monitor.keep_storing_reports(&queue))?;
        self.spawn("unsaved", |monitor| monitor.each_second(|monitor| _ = monitor.save_unsaved()))?;
        if let Some(cluster) = &self.cluster {
            let (followed, watched) = (cluster.clone(), cluster.clone());
            self.spawn("follower", move |monitor| monitor.keep_following(&followed))?;
            self.spawn("lease", move |monitor| monitor.keep_watching_lease(&watched))?;
            // Only from here on does it hear of the proofs that other nodes take.
            *self.replays.lock() = ReplayGuard::new(self.clock.now());
            cluster.join(self.clone());
        }
        self.start_helpers();
        Ok(())
    }

    /// [`Self::change`] for async callers. It runs to its end even if the caller stops waiting.
    /// Each attempt gets a copy of `edit`.
    pub async fn change_async<T: Send + 'static>(
        self: &Arc<Self>,
        mode: Mode,
        edit: impl FnOnce(&mut Edit) -> Result<T, ChangeError> + Clone + Send + 'static,
    ) -> Result<Applied<T>, ChangeError> {
        self.blocking(move |monitor| monitor.change(mode, |next| edit.clone()(next))).await
    }

    /// Runs `work` where it may block.
    pub async fn blocking<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Arc<Self>) -> T + Send + 'static,
    ) -> T {
        let monitor = self.clone();
        match tokio::task::spawn_blocking(move || work(&monitor)).await {
            Ok(value) => value,
            Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
            // The runtime is going down with the process.
            Err(_) => std::future::pending().await,
        }
    }

    /// Starts the tasks that the current site needs and does not have yet.
    pub(super) fn start_helpers(self: &Arc<Self>) {
        let (Some(Background { runtime, .. }), snapshot) = (self.background.get(), self.snapshot()) else { return };
        for route in snapshot.site.router.routes() {
            METRICS.prime_route(&route.name);
            route.upstream.start_health_checks(runtime);
        }
        for issuer in snapshot.issuers.all() {
            if let Some(source) = issuer.source.as_ref().filter(|source| !source.tended.swap(true, Ordering::Relaxed)) {
                METRICS.prime_issuer(issuer.name());
                runtime.spawn(self.clone().tend_keys(issuer.name().clone(), Arc::downgrade(source)));
            }
        }
    }

    /// A gateway whose timers have died would keep streams open that should end, so it stops instead.
    fn spawn(self: &Arc<Self>, name: &str, work: impl FnOnce(&Arc<Self>) + Send + 'static) -> io::Result<()> {
        let monitor = self.clone();
        let guarded = move || {
            if std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| work(&monitor))).is_err() {
                std::process::abort();
            }
        };
        std::thread::Builder::new().name(name.to_owned()).stack_size(STACK_BYTES).spawn(guarded).map(drop)
    }

    /// Wakes just after each second of the wall clock begins, so a step of that clock is met within one.
    fn each_second(&self, work: fn(&Self)) {
        loop {
            std::thread::sleep(Duration::from_millis((1000 - self.clock.now_ms().rem_euclid(1000)).unsigned_abs()));
            work(self);
        }
    }
}
