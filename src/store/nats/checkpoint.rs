//! Keeps the log short. The elder writes what it means so far into an object, and only then trims it. So a log
//! that starts after some position always has a checkpoint under that position's name.

use std::sync::Arc;
use std::time::Duration;

use super::Cluster;
use super::lease::Moment;
use super::ledger::{Entry, Ledger};
use crate::store::backup;

const SUFFIX: &str = "checkpoint";
const LOOK_EVERY: Duration = Duration::from_secs(2);
/// Fetching an entry takes about as long as reading this many bytes of a checkpoint.
const ENTRY_WEIGHT: u64 = 1 << 10;
const RECORD_WEIGHT: u64 = 128;
/// A checkpoint is due when the log weighs this much, and more than the records do.
const LEAST_WEIGHT: u64 = 4 << 20;

impl Cluster {
    /// Runs for ever.
    pub(super) async fn keep_tidy(self: Arc<Self>) {
        loop {
            tokio::time::sleep(LOOK_EVERY).await;
            if self.is_elder()
                && let Err(cause) = self.tidy().await
            {
                tracing::warn!("the shared store's log was not tidied: {cause}");
            }
        }
    }

    async fn tidy(&self) -> Result<(), String> {
        let (ledger, now) = (self.progress.lock().ledger.clone(), Moment::now());
        // Or a node that starts later would wait for them.
        for (node, member) in ledger.members.iter().filter(|(_, member)| member.until <= now) {
            self.append(&Entry::Left { node: node.clone(), renewed: member.renewed }).await?;
        }
        let Ok(extent) = self.log.extent().await else { return Ok(()) };
        let weight = extent.bytes + extent.messages * ENTRY_WEIGHT + self.progress.lock().object_bytes;
        if weight < LEAST_WEIGHT.max(ledger.records.len() as u64 * RECORD_WEIGHT) {
            return Ok(());
        }
        let (read, head) = (ledger.read, ledger.head);
        let bytes = tokio::task::spawn_blocking(move || write(&ledger)).await.map_err(|error| error.to_string())?;
        self.log.put_object(&name(read), &bytes.map_err(|error| error.to_string())?).await?;
        self.log.trim(read).await?;
        self.progress.lock().object_bytes = 0;
        // A change's object is named after the change before it. Once the head has moved on, it is in the
        // checkpoint or can never count.
        let is_spare = |object: &str| {
            let (position, kind) = object.split_once('-')?;
            Some(position.parse::<u64>().ok()? < if kind == SUFFIX { read } else { head })
        };
        self.log.delete_objects(|object| is_spare(object) == Some(true)).await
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
