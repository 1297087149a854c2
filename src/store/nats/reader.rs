//! Reads every entry of the log, in order and without a gap.

use std::sync::Arc;
use std::time::{Duration, Instant};

use async_nats::Subscriber;
use futures_util::StreamExt;
use smol_str::SmolStr;

use super::lease::Moment;
use super::ledger::{Body, Entry, NodeId};
use super::{Cluster, News, Receipt, checkpoint};
use crate::store::{Records, Write};

/// An entry that is known to exist is fetched if it has not come by itself within this time.
const FEED_DELAY: Duration = Duration::from_millis(20);
const AFTER_FAILURE: Duration = Duration::from_millis(100);
const FETCHES_AT_ONCE: usize = 64;
/// With this many changes not yet in force, reading pauses, and so the lease runs out.
const MAX_INCOMING: usize = 1024;

enum Fault {
    Passing(String),
    Lasting(String),
}

impl Cluster {
    /// Runs until the log turns out to be unusable.
    pub(super) async fn keep_reading(self: Arc<Self>, mut feed: Subscriber) {
        let mut known = self.known.subscribe();
        loop {
            let read = self.progress.lock().ledger.read;
            let is_overdue = async {
                let _is_known = known.wait_for(|known| *known > read).await.is_ok();
                tokio::time::sleep(FEED_DELAY).await;
            };
            let message =
                tokio::select! { biased; Some(message) = feed.next() => Some(message), () = is_overdue => None };
            let heard = message.and_then(|message| {
                let position = message.headers?.get(async_nats::header::NATS_SEQUENCE)?.as_str().parse().ok()?;
                Some((position, message.payload))
            });
            let result = match heard {
                Some((position, _)) if position <= read => continue,
                Some((position, entry)) if position == read + 1 => {
                    self.take(position, &entry).await.inspect_err(|_| self.expect(position))
                }
                heard => {
                    self.expect(heard.map_or(0, |(position, _)| position));
                    self.fetch(read).await
                }
            };
            match result {
                Ok(()) => {}
                Err(Fault::Lasting(cause)) => return self.fail(&cause),
                Err(Fault::Passing(cause)) => {
                    self.note_trouble(&cause);
                    tokio::time::sleep(AFTER_FAILURE).await;
                }
            }
        }
    }

    /// Reads what is known to follow `read`, or the checkpoint that has replaced it.
    async fn fetch(&self, read: u64) -> Result<(), Fault> {
        let wanted = read + 1..=*self.known.borrow();
        let get = async |position| (position, self.log.get(position).await);
        let mut entries = futures_util::stream::iter(wanted).map(get).buffered(FETCHES_AT_ONCE);
        while let Some((position, entry)) = entries.next().await {
            if let Some(entry) = entry.map_err(Fault::Passing)? {
                self.take(position, &entry).await?;
                continue;
            }
            return match self.log.extent().await.map_err(Fault::Passing)?.first_sequence {
                first if first > position => self.restore(first - 1).await,
                _ => Err(Fault::Passing(format!("entry {position} of its log is missing"))),
            };
        }
        Ok(())
    }

    async fn take(&self, position: u64, bytes: &[u8]) -> Result<(), Fault> {
        let unreadable = || Fault::Lasting(format!("entry {position} is damaged, or from a newer watchgate"));
        let entry: Entry = serde_json::from_slice(bytes).map_err(|_| unreadable())?;
        let head = {
            let mut progress = self.progress.lock();
            progress.ledger.note(position, &entry, Moment::now()).map_err(Fault::Lasting)?;
            if let Entry::Lease { node, until, .. } = &entry
                && *node == self.id
            {
                (progress.earned, progress.trouble) = (Some((progress.ledger.head, *until)), None);
                self.claim_lease(&mut progress);
            }
            // In case the note that says so was lost.
            if let Entry::Lease { node, applied, is_deciding: false, .. } = &entry {
                progress.deciding.others.retain(|(change, other)| other != node || change > applied);
            }
            progress.ledger.head
        };
        match entry {
            Entry::Change { id, by, after, body } if after == head => {
                let records = self.progress.lock().ledger.records.clone();
                let (records, writes) = match body {
                    Body::Writes(writes) => applying(records, writes),
                    Body::Object(name) => {
                        let bytes = self.log.objects.get(&name).await.map_err(Fault::Passing)?;
                        self.progress.lock().objects.insert(position, (name, bytes.len() as u64));
                        let read = move || Some(applying(records, serde_json::from_slice(&bytes).ok()?));
                        tokio::task::spawn_blocking(read).await.ok().flatten().ok_or_else(unreadable)?
                    }
                };
                self.announce(position, position, records, writes, Some((id, by))).await;
            }
            _ => self.progress.lock().ledger.read = position,
        }
        self.changed.notify_all();
        Ok(())
    }

    async fn restore(&self, position: u64) -> Result<(), Fault> {
        let bytes = self.log.objects.get(&checkpoint::name(position)).await.map_err(|cause| {
            Fault::Passing(format!(
                "its log starts after entry {position}, and no checkpoint of that is found: {cause}"
            ))
        })?;
        let own = self.progress.lock().ledger.records.clone();
        let read = move || checkpoint::read(&bytes).map(|ledger| (own.path_to(&ledger.records), ledger));
        let (writes, mut ledger) = (tokio::task::spawn_blocking(read).await.ok().flatten())
            .filter(|(_, ledger)| ledger.read == position)
            .ok_or_else(|| Fault::Lasting("its checkpoint is damaged, or from a newer watchgate".to_owned()))?;
        ledger.members.values_mut().for_each(|member| member.count_from(Moment::now()));
        self.progress.lock().ledger.members = ledger.members;
        self.announce(position, ledger.head, ledger.records, writes, None).await;
        self.changed.notify_all();
        Ok(())
    }

    async fn announce(
        &self,
        read: u64,
        head: u64,
        records: Records,
        writes: Vec<Write>,
        origin: Option<(SmolStr, NodeId)>,
    ) {
        while self.progress.lock().incoming.len() >= MAX_INCOMING {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
        let mut progress = self.progress.lock();
        let receipt = Receipt { position: head, holders: progress.ledger.holders(Moment::now()) };
        (progress.ledger.read, progress.ledger.head, progress.ledger.records) = (read, head, records.clone());
        progress.incoming.push_back(Arc::new(News { writes, origin, receipt, records, read_at: Instant::now() }));
    }
}

fn applying(mut records: Records, writes: Vec<Write>) -> (Records, Vec<Write>) {
    writes.iter().for_each(|write| records.write(write));
    (records, writes)
}
