//! Taking up changed files. A version with errors never replaces the one that serves.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use serde_json::json;

use super::background::Background;
use super::{Applied, ChangeError, Confirm, Edit, Mode, Monitor, Site, keys};
use crate::config::{Config, Loader, Place, Problem, StoreConfig, Trigger, Watcher};
use crate::identity::Issuers;
use crate::telemetry::{METRICS, Sink};

/// Where a running gateway's files are.
pub(super) struct Files {
    pub config: PathBuf,
    /// Its lock keeps reloads in order.
    pub watcher: Mutex<Watcher>,
    /// The settings that only a restart changes, as they were at the start.
    pub fixed: Vec<(&'static str, String)>,
    pub store: Option<StoreConfig>,
}

impl Monitor {
    /// Reloads the site's files, and applies them as one change. Blocks.
    pub fn reload(
        self: &Arc<Self>,
        mode: Mode,
        trigger: Trigger,
        confirm: Confirm<'_>,
    ) -> Result<Applied<()>, ChangeError> {
        let files = &self
            .background
            .get()
            .ok_or_else(|| ChangeError::Missing("this gateway watches no files".to_owned()))?
            .files;
        self.reload_files(files, &mut files.watcher.lock(), trigger, mode, confirm)
    }

    /// Reloads whenever the files have changed. It never returns.
    pub(super) fn keep_watching(self: &Arc<Self>) {
        let Some(Background { files, .. }) = self.background.get() else { return };
        loop {
            std::thread::sleep(Watcher::INTERVAL);
            let mut watcher = files.watcher.lock();
            if watcher.look() {
                // It logs its own failure.
                let _ = self.reload_files(files, &mut watcher, Trigger::FileChange, Mode::Apply, &|| Ok(()));
            }
        }
    }

    fn reload_files(
        self: &Arc<Self>,
        files: &Files,
        watcher: &mut Watcher,
        trigger: Trigger,
        mode: Mode,
        confirm: Confirm<'_>,
    ) -> Result<Applied<()>, ChangeError> {
        let mut loader = watcher.loader(trigger);
        let result = loader.retrying(|loader| self.replace_site(files, mode, confirm, loader));
        if matches!(result, Err(ChangeError::Refused(..))) {
            return result;
        }
        if mode == Mode::Apply {
            watcher.note_reload(loader.inputs, result.is_ok());
            let cause = match trigger {
                Trigger::FileChange => "a file changed",
                Trigger::Signal => "SIGHUP",
                Trigger::Request => "admin API",
            };
            let outcome = if result.is_ok() { "ok" } else { "failed" };
            loader.problems.iter().for_each(|problem| tracing::warn!("{problem}"));
            match &result {
                Ok(cuts) => tracing::info!("reloaded ({cause}); streams cut: {}", cuts.cuts.len()),
                Err(error) => tracing::error!("not reloaded ({cause}), so the previous version keeps serving: {error}"),
            }
            METRICS.count_reload(result.is_ok());
            self.audit.record("reload", &json!({"cause": cause, "result": outcome, "diagnostics": loader.problems}));
            self.start_helpers();
        }
        match result {
            Ok(applied) => Ok(Applied { warnings: loader.problems, ..applied }),
            Err(ChangeError::Files(_)) => Err(ChangeError::Files(loader.problems)),
            Err(other) => Err(other),
        }
    }

    fn replace_site(
        &self,
        files: &Files,
        mode: Mode,
        confirm: Confirm<'_>,
        loader: &mut Loader,
    ) -> Result<Applied<()>, ChangeError> {
        let broken = || ChangeError::Files(Vec::new());
        // Parsing can take a second, in which revocations must not wait.
        let serving = self.snapshot.load_full();
        let site = Site::load(&files.config, Some(&serving.site), loader).ok_or_else(broken)?;
        // A route that is renamed here leaves a stored forbid on its old name without effect.
        serving.stored_policy_warnings(&site).into_iter().for_each(|warning| loader.report(warning));
        drop(serving);
        let fixed = fixed_settings(&site.config).into_iter().zip(&files.fixed);
        let changed = fixed.filter(|((_, now), (_, at_start))| now != at_start).map(|((setting, _), _)| setting);
        for setting in changed.chain((site.config.settings.store != files.store).then_some("[store]")) {
            loader.report(
                Place::file(&files.config).warning(format!("a change to {setting} takes effect at the next start")),
            );
        }
        let sink = if mode == Mode::Apply && !loader.failed() { loader.keep(open_sink(&site.config)) } else { None };
        // Files are each node's own.
        let (site, mode) = (Arc::new(site), if mode == Mode::Apply { Mode::Own } else { mode });
        let applied = self.change(mode, |edit: &mut Edit| {
            confirm()?;
            let issuers = keys::with_builtin(Issuers::load(&site.config, edit.issuers(), loader), &self.minter);
            let schema = Place::file(&site.config.policy_dir().join("schema.cedarschema"));
            if !loader.failed() {
                edit.set_issuers(issuers);
                loader.keep(edit.set_site(site.clone()).map_err(|cause| schema.error(cause)));
            }
            if loader.failed() { Err(broken()) } else { Ok(()) }
        })?;
        sink.into_iter().for_each(|sink| self.audit.write_to(sink));
        Ok(applied)
    }
}

pub fn open_sink(config: &Config) -> Result<Sink, Problem> {
    let file = config.audit_file();
    Sink::open(file.as_deref()).map_err(|error| {
        Place::file(file.as_deref().unwrap_or(Path::new(""))).error(format!("cannot write the audit log: {error}"))
    })
}

pub(super) fn fixed_settings(config: &Config) -> Vec<(&'static str, String)> {
    let settings = &config.settings;
    let listeners: Vec<_> = settings.listeners.iter().map(|listener| listener.address.get_ref()).collect();
    vec![
        ("the listeners' addresses", format!("{listeners:?}")),
        ("the admin address", format!("{:?}", settings.admin.as_ref().map(|admin| admin.address.get_ref()))),
        ("the metrics address", format!("{:?}", settings.metrics.as_ref().map(|metrics| metrics.address.get_ref()))),
        ("`state_dir`", format!("{:?}", config.state_dir())),
        ("`threads`", format!("{:?}", settings.threads)),
    ]
}
