//! Keeping the issuers' keys fresh.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use smol_str::SmolStr;

use super::{Applied, ChangeError, Confirm, Edit, Mode, Monitor, Snapshot};
use crate::facts::Invalid;
use crate::identity::{Issuers, KeySet, KeySource, Minter, Rejection};

use crate::telemetry::METRICS;

/// The least time between two fetches that unknown keys cause.
const REFETCH_PAUSE: Duration = Duration::from_secs(10);
const REFRESH_EVERY: Duration = Duration::from_mins(5);
const FIRST_RETRY: Duration = Duration::from_millis(500);
/// How long the last good keys serve while their issuer cannot be reached.
const KEEP_STALE_FOR: Duration = Duration::from_hours(24);

pub(super) fn with_builtin(issuers: Issuers, minter: &Minter) -> Issuers {
    issuers.with_keys(|issuer| issuer.config.builtin, minter.keys()).unwrap_or(issuers)
}

impl Monitor {
    /// Runs `check`, and again after fetching the issuer's keys if it met one that is not known.
    pub async fn with_fresh_keys<T>(
        self: &Arc<Self>,
        check: impl Fn(&Snapshot) -> Result<T, Rejection>,
    ) -> Result<T, Rejection> {
        let verify = || check(&self.snapshot());
        let mut result = verify();
        if let Err(Rejection::UnknownKey(name)) = &result
            && let Some(source) = self.snapshot().issuers.named(name).ok().and_then(|issuer| issuer.source.clone())
        {
            let (name, mut last_miss) = (name.clone(), source.turn.lock().await);
            result = verify();
            if result.is_err() && last_miss.is_none_or(|at| at.elapsed() >= REFETCH_PAUSE) {
                *last_miss = Some(Instant::now());
                self.fetch_keys(&name, &source).await;
                result = verify();
            }
        }
        result
    }

    /// Gives the built-in issuer a new key, and returns its key set. Blocks.
    pub fn rotate_keys(
        &self,
        mode: Mode,
        keep_earlier: bool,
        confirm: Confirm<'_>,
    ) -> Result<Applied<serde_json::Value>, ChangeError> {
        let rotated = self.change(mode, |edit: &mut Edit| {
            confirm()?;
            edit.issuers().builtin().ok_or_else(|| Invalid("no [[issuer]] has `builtin = true`".to_owned()))?;
            let ring = self
                .minter
                .successor(edit.now(), keep_earlier)
                .ok_or_else(|| Invalid("the system has no random numbers".to_owned()))?;
            edit.facts.write(ring.write());
            edit.set_ring(ring);
            Ok(())
        })?;
        Ok(rotated.map(|()| serde_json::from_str(&self.minter.jwks()).unwrap_or_default()))
    }

    /// Runs for ever.
    pub(super) async fn keep_rotating_keys(self: Arc<Self>) {
        loop {
            if self.snapshot().issuers.builtin().is_some() && self.minter.is_due(self.clock.now()) && self.is_elder() {
                match self.blocking(|monitor| monitor.rotate_keys(Mode::Apply, true, &|| Ok(()))).await {
                    Ok(_) => tracing::info!("the built-in issuer signs with a new key"),
                    Err(error) => tracing::error!("the built-in issuer's key was not rotated: {error}"),
                }
            }
            tokio::time::sleep(Duration::from_hours(1)).await;
        }
    }

    /// Runs for as long as some issuer uses `source`.
    pub(super) async fn tend_keys(self: Arc<Self>, name: SmolStr, source: Weak<KeySource>) {
        let (mut last_good, mut retry) = (Instant::now(), FIRST_RETRY);
        while let Some(source) = source.upgrade() {
            let turn = source.turn.lock().await;
            let pause = if self.fetch_keys(&name, &source).await {
                (last_good, retry) = (Instant::now(), FIRST_RETRY);
                REFRESH_EVERY
            } else {
                if last_good.elapsed() > KEEP_STALE_FOR {
                    self.publish_keys(source.clone(), KeySet::default()).await;
                }
                retry = (retry * 2).min(REFETCH_PAUSE);
                retry
            };
            drop(turn);
            drop(source);
            tokio::time::sleep(pause).await;
        }
    }

    async fn fetch_keys(self: &Arc<Self>, name: &str, source: &Arc<KeySource>) -> bool {
        let fetched = source.fetch().await;
        METRICS.key_fetches.with_label_values(&[name, if fetched.is_ok() { "ok" } else { "failed" }]).inc();
        let Ok(keys) =
            fetched.inspect_err(|cause| tracing::warn!("the keys of the issuer `{name}` cannot be fetched: {cause}"))
        else {
            return false;
        };
        if keys.is_empty() {
            tracing::warn!("the issuer `{name}` publishes no key that can verify a signature");
        }
        self.publish_keys(source.clone(), keys).await;
        true
    }

    async fn publish_keys(self: &Arc<Self>, source: Arc<KeySource>, keys: KeySet) {
        let published = self.change_async(Mode::Own, move |edit| {
            let next = edit
                .issuers()
                .with_keys(|issuer| issuer.source.as_ref().is_some_and(|own| Arc::ptr_eq(own, &source)), keys);
            next.into_iter().for_each(|issuers| edit.set_issuers(issuers));
            Ok(())
        });
        if let Err(error) = published.await {
            tracing::error!("fetched keys were not published: {error}");
        }
    }
}
