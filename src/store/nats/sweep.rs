//! Removes from the bucket what no node will read, before it takes the room that leases need.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::objects::MAX_UPLOAD_PAUSE;
use super::{Cluster, checkpoint};

const LOOK_EVERY: Duration = Duration::from_secs(1);
const SWEEP_EVERY: Duration = Duration::from_secs(20);
/// Chunks that have not grown for this long are abandoned.
const ABANDONED_AFTER: Duration = Duration::from_secs(15);
/// The same while writes fail. By then their upload can no longer succeed, even if the clocks drift.
const ABANDONED_IN_TROUBLE: Duration = MAX_UPLOAD_PAUSE.saturating_add(Duration::from_millis(100));

/// For each subject of chunks without an object: how many there are, and since when.
type Loose = HashMap<String, (usize, Instant)>;

impl Cluster {
    /// Sweeps now and then on the elder, and on any node whose writes fail: a full store grants no lease, and so has
    /// no elder. Runs for ever.
    pub(super) async fn keep_sweeping(self: Arc<Self>) {
        let mut loose = Loose::new();
        let mut swept = None;
        loop {
            tokio::time::sleep(LOOK_EVERY).await;
            let (is_in_trouble, has_left) = {
                let progress = self.progress.lock();
                (progress.trouble.is_some(), progress.has_left)
            };
            let is_due = !loose.is_empty() || swept.is_none_or(|swept: Instant| swept.elapsed() >= SWEEP_EVERY);
            if !has_left && (is_in_trouble || (is_due && self.is_elder())) {
                swept = Some(Instant::now());
                let patience = if is_in_trouble { ABANDONED_IN_TROUBLE } else { ABANDONED_AFTER };
                // When NATS is away, the failing leases say so.
                loose = self.sweep(&loose, patience).await.unwrap_or_default();
            }
        }
    }

    /// Deletes the objects that are spare, and returns the chunks that belong to none.
    pub(super) async fn delete_spare_objects(&self) -> Result<HashMap<String, usize>, String> {
        let first = self.log.extent().await?.first_sequence;
        let (head, needed) = {
            let mut progress = self.progress.lock();
            progress.objects.retain(|position, _| *position >= first);
            (progress.ledger.head, progress.objects.clone())
        };
        // A change's object is named after the change before it. Once the head has moved on, it has counted or never
        // will.
        let is_spare = |name: &str| {
            let (position, kind) = name.split_once('-')?;
            let position: u64 = position.parse().ok()?;
            Some(match kind {
                checkpoint::SUFFIX => position < first.saturating_sub(1),
                _ => position < head && needed.values().all(|(needed, _)| needed != name),
            })
        };
        let contents = self.log.objects.contents().await?;
        // Of a log that was purged by hand, they are all that is left.
        let is_whole = first <= 1 || contents.objects.iter().any(|object| object.name == checkpoint::name(first - 1));
        for object in contents.objects.iter().filter(|object| is_whole && is_spare(&object.name) == Some(true)) {
            self.log.objects.delete(&object.name).await?;
        }
        Ok(contents.loose_chunks)
    }

    async fn sweep(&self, before: &Loose, patience: Duration) -> Result<Loose, String> {
        let mut loose = Loose::new();
        let began = Instant::now();
        for (subject, count) in self.delete_spare_objects().await? {
            let unchanged = before.get(&subject).filter(|(earlier, _)| *earlier == count);
            let since = unchanged.map_or_else(Instant::now, |(_, since)| *since);
            if began.saturating_duration_since(since) < patience {
                loose.insert(subject, (count, since));
            } else {
                self.log.objects.purge(&subject).await?;
                tracing::info!("removed {count} chunk(s) of an unfinished upload from the shared store");
            }
        }
        Ok(loose)
    }
}
