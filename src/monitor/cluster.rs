//! The promise across nodes: putting the others' changes in force, and waiting until they have done so with ours.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use serde_json::{Value as Json, json};
use smol_str::SmolStr;

use super::change::Made;
use super::{Applied, ChangeError, Edit, Mode, Monitor};
use crate::clock::Unix;
use crate::facts::{Observed, Revocation, Scope};
use crate::store::{Cluster, Store, StoreError};
use crate::telemetry::METRICS;

const RETRY_PAUSE: Duration = Duration::from_millis(250);
/// How far another node's clock can move a revocation beyond this node's.
const MAX_SKEW_MS: i64 = 30_000;

/// What a node tells the writer of a change that it has put in force.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Report {
    cuts: usize,
    now_ms: i64,
    /// For each revocation of a subject: see [`Revocation::ahead`].
    ahead: BTreeMap<SmolStr, Vec<Unix>>,
}

impl Monitor {
    /// False in a cluster while the node has no lease, as its facts may then be out of date.
    pub fn is_serving(&self) -> bool {
        self.cluster.as_ref().is_none_or(|cluster| cluster.may_serve())
    }

    /// Whether it falls to this node to do what only one should.
    pub fn is_elder(&self) -> bool {
        self.cluster.as_ref().is_none_or(|cluster| cluster.is_elder())
    }

    /// After the last stream is cut. Blocks.
    pub fn leave(&self) {
        match self.save_unsaved() {
            0 => {}
            count => tracing::error!(
                "{count} revocation(s) could not be stored, and are lost; see `unsaved` in the audit log"
            ),
        }
        self.cluster.iter().for_each(Cluster::leave);
    }

    /// The answer to `GET /v1/cluster`.
    pub fn describe_cluster(&self) -> Json {
        let cluster = self.cluster.as_ref();
        json!({
            "node": cluster.map(|cluster| &cluster.name),
            "serving": self.is_serving(),
            "trouble": cluster.filter(|cluster| !cluster.has_lease()).map(|cluster| cluster.trouble()),
            "nodes": cluster.map(|cluster| cluster.nodes()).unwrap_or_default(),
        })
    }

    /// Unlike [`Self::is_serving`], it allows no stale facts.
    pub fn check_lease(&self) -> Result<(), StoreError> {
        let cut_off = self.cluster.as_ref().filter(|cluster| !cluster.has_lease());
        cut_off.map_or(Ok(()), |cluster| Err(StoreError::Away(cluster.trouble())))
    }

    /// Runs for ever.
    pub(super) fn keep_following(&self, cluster: &Cluster) {
        let mut told = String::new();
        loop {
            cluster.wait_for_news(Duration::from_mins(1));
            let Err(error) = self.take_up_news(&mut self.store.lock()) else { continue };
            if told != error.to_string() {
                told = error.to_string();
                tracing::error!("another node's change cannot be applied, so the lease will run out: {error}");
            }
            std::thread::sleep(RETRY_PAUSE);
        }
    }

    /// Puts in force, one by one, the changes that others have stored.
    pub(super) fn take_up_news(&self, store: &mut Store) -> Result<(), StoreError> {
        while let Some(news) = store.news() {
            let (since, current) = (Instant::now(), self.snapshot.load_full());
            let mut edit = Edit::of(&current, self.clock.now_ms());
            edit.absorb(&self.spare_unsaved(&news.writes))?;
            let mut wave = self.publish(store, edit.finish(&current), since);
            let cuts = std::mem::take(&mut wave.cuts).len();
            let is_overdue = !wave.undecided.is_empty();
            let position = store.cluster().filter(|_| is_overdue).and_then(|cluster| cluster.begin_deciding());
            let ahead = |each: Revocation| (each.id, self.issued_ahead(&each.revoked.issuer, &each.revoked.name));
            let ahead = Revocation::among(&news.writes).into_iter().filter(is_dated).take(64).map(ahead).collect();
            store.applied(Some(json!(Report { cuts, now_ms: self.clock.now_ms(), ahead })));
            if is_overdue {
                self.index.lock().overdue.push_back((wave, position));
            }
        }
        Ok(())
    }

    /// A subject's revocation ends what was issued up to its time. Another node may have issued a token, or seen
    /// one, that is dated later and still came first; then the revocation is widened before it is acknowledged.
    pub(super) fn await_cluster<T>(&self, made: Made<T>) -> Result<Applied<T>, ChangeError> {
        let (reports, Made { mut applied, revocations, dated_ms, .. }) = (self.reports_on(&made), made);
        applied.cuts_elsewhere = reports.iter().map(|report| report.cuts).sum();
        let latest_ms =
            reports.iter().map(|report| report.now_ms).max().unwrap_or(0).min(self.clock.now_ms() + MAX_SKEW_MS);
        let widen = |narrow: Revocation| {
            let mut wide = narrow.clone();
            if narrow.at_ms >= dated_ms && latest_ms / 1000 > narrow.at_ms / 1000 {
                wide.at_ms = latest_ms;
            }
            let seen = reports.iter().filter_map(|report| report.ahead.get(&narrow.id)).flatten();
            wide.ahead.extend(seen.filter(|issued| !narrow.ahead.contains(issued)));
            (wide != narrow).then_some(wide)
        };
        let widened: Vec<_> = revocations.into_iter().filter(is_dated).filter_map(widen).collect();
        if !widened.is_empty() {
            let second = self.change_here(Mode::Apply, |edit| {
                for wide in &widened {
                    // Another sign-out may have replaced it meanwhile.
                    let merged = edit.facts.facts().revocation(&wide.id).and_then(|current| current.widened_by(wide));
                    merged.into_iter().try_for_each(|merged| edit.facts.revoke(merged))?;
                }
                Ok(())
            })?;
            applied.cuts_elsewhere += self.reports_on(&second).iter().map(|report| report.cuts).sum::<usize>();
            applied.cuts.extend(second.applied.cuts);
        }
        Ok(applied)
    }

    /// Runs for ever. It says when the lease comes and goes, and forgets what nodes that are gone had observed.
    pub(super) fn keep_watching_lease(&self, cluster: &Cluster) {
        let mut had_lease = None;
        loop {
            let (has_lease, nodes) = (cluster.has_lease(), cluster.nodes());
            match (had_lease, has_lease) {
                (Some(true), false) if !cluster.is_stopping() => {
                    tracing::error!("the lease has run out: {}", cluster.trouble());
                }
                (Some(false), true) => tracing::info!("the lease is back"),
                _ => {}
            }
            had_lease = had_lease.or(has_lease.then_some(true)).and(Some(has_lease));
            METRICS.lease_held.set(has_lease.into());
            METRICS.cluster_nodes.set(nodes.len() as i64);
            let is_gone = |node: &SmolStr| nodes.iter().all(|live| live.id != *node);
            let has_ghosts =
                || self.snapshot().facts.records::<Observed>().values().any(|each| each.0.keys().any(is_gone));
            if cluster.is_elder() && has_ghosts() {
                let _is_tried_again = self.change(Mode::Own, |edit| Ok(edit.facts.forget_risks(is_gone)?));
            }
            std::thread::sleep(RETRY_PAUSE);
        }
    }

    /// Blocks until the change holds on every node that serves.
    fn reports_on<T>(&self, made: &Made<T>) -> Vec<Report> {
        let Some((cluster, receipt)) = self.cluster.as_ref().zip(made.receipt.as_ref()) else { return Vec::new() };
        cluster.await_others(receipt);
        let reports = if made.has_writes { cluster.take_reports(receipt) } else { Vec::new() };
        // A node that has said nothing may have issued tokens all through the wait.
        let silence = || Report { now_ms: self.clock.now_ms(), ..Report::default() };
        let read = |report: Option<Json>| report.and_then(|report| serde_json::from_value(report).ok());
        let later =
            Report { cuts: if made.has_writes { cluster.take_later_cuts(receipt) } else { 0 }, ..Report::default() };
        reports.into_iter().map(|report| read(report).unwrap_or_else(silence)).chain([later]).collect()
    }
}

/// Whether what it ends depends on its time.
fn is_dated(revocation: &Revocation) -> bool {
    revocation.revoked.scope == Scope::Subject && !revocation.block
}
