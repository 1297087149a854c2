//! Keeps the log short. The elder writes what it means so far into an object, and only then trims it. So a log
//! that starts after some position always has a checkpoint under that position's name.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Cluster;
use super::lease::Moment;
use super::ledger::{Entry, Ledger};
use crate::store::backup;

pub const SUFFIX: &str = "checkpoint";
const LOOK_EVERY: Duration = Duration::from_secs(2);
/// A checkpoint that does not fit fills the store for a moment, so the pause after each failure doubles up to this.
const LONGEST_PAUSE: Duration = Duration::from_mins(5);
/// Fetching an entry takes about as long as reading this many bytes of a checkpoint.
const ENTRY_WEIGHT: u64 = 1 << 10;
const RECORD_WEIGHT: u64 = 128;
/// A checkpoint is due when the log weighs this much, and more than the records do.
const LEAST_WEIGHT: u64 = 4 << 20;

impl Cluster {
    /// Runs for ever.
    pub(super) async fn keep_tidy(self: Arc<Self>) {
        let mut pause = LOOK_EVERY;
        let mut next_try = Instant::now();
        loop {
            tokio::time::sleep(LOOK_EVERY).await;
            if !self.is_elder() || self.strike_off_lapsed().await.is_err() || Instant::now() < next_try {
                continue;
            }
            match self.tidy().await {
                Ok(()) => pause = LOOK_EVERY,
                Err(cause) => {
                    tracing::warn!("the shared store's log was not tidied, and grows until it is: {cause}");
                    pause = LONGEST_PAUSE.min(pause * 2);
                    next_try = Instant::now() + pause;
                }
            }
        }
    }

    async fn strike_off_lapsed(&self) -> Result<(), String> {
        let (ledger, now) = (self.progress.lock().ledger.clone(), Moment::now());
        // Or a node that starts later would wait for them.
        for (node, member) in ledger.members.iter().filter(|(_, member)| member.until <= now) {
            self.append(&Entry::Left { node: node.clone(), renewed: member.renewed }).await?;
        }
        Ok(())
    }

    async fn tidy(&self) -> Result<(), String> {
        let Ok(extent) = self.log.extent().await else { return Ok(()) };
        let (ledger, object_bytes) = {
            let mut progress = self.progress.lock();
            progress.objects.retain(|position, _| *position >= extent.first_sequence);
            (progress.ledger.clone(), progress.objects.values().map(|(_, bytes)| bytes).sum::<u64>())
        };
        let weight = extent.bytes + extent.messages * ENTRY_WEIGHT + object_bytes;
        if weight < LEAST_WEIGHT.max(ledger.records.len() as u64 * RECORD_WEIGHT) {
            return Ok(());
        }
        let read = ledger.read;
        let bytes = tokio::task::spawn_blocking(move || write(&ledger)).await.map_err(|error| error.to_string())?;
        let bytes = bytes.map_err(|error| error.to_string())?.into();
        self.log
            .objects
            .put(&name(read), bytes, self.log.message_limit(), 0)
            .await
            .map_err(|error| error.to_string())?;
        self.log.trim(read).await?;
        self.delete_spare_objects().await.map(drop)
    }
}

pub fn name(position: u64) -> String {
    format!("{position}-{SUFFIX}")
}

pub fn read(bytes: &[u8]) -> Option<Ledger> {
    let (first, rest) = str::from_utf8(bytes).ok()?.split_once('\n')?;
    Some(Ledger { records: backup::read(rest).ok()?, ..serde_json::from_str(first).ok()? })
}

fn write(ledger: &Ledger) -> std::io::Result<Vec<u8>> {
    let mut bytes = serde_json::to_vec(ledger)?;
    bytes.push(b'\n');
    backup::write(&ledger.records, &mut bytes).map(|()| bytes)
}
