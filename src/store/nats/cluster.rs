//! A node among the others: how far it has read, what it has in force, and whether it may serve.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use serde::Serialize;
use serde_json::Value as Json;
use smol_str::SmolStr;
use tokio::runtime::Handle;
use tokio::sync::watch;

use super::deciding::Deciding;
use super::lease::{Lease, Moment};
use super::ledger::{Entry, Ledger, NodeId};
use super::log::Log;
use super::notes::{Note, Outbox, Peer};
use super::turn::Turns;
use crate::store::{Records, Write};

const LEAVE_TIMEOUT: Duration = Duration::from_secs(1);

pub struct Cluster {
    pub id: NodeId,
    pub name: SmolStr,
    pub(super) lease: Lease,
    pub(super) lease_length: Duration,
    pub(super) serve_stale: Duration,
    pub(super) log: Log,
    pub(super) runtime: Handle,
    /// Never held for long, nor across a wait.
    pub(super) progress: Mutex<Progress>,
    pub(super) changed: Condvar,
    /// The highest position that is known to exist.
    pub(super) known: watch::Sender<u64>,
    pub(super) notes: Outbox,
    pub(super) peer: OnceLock<Arc<dyn Peer>>,
}

#[derive(Default)]
pub(super) struct Progress {
    pub ledger: Ledger,
    /// Read, and not yet in force.
    pub incoming: VecDeque<Arc<News>>,
    /// Of the last change that is in force.
    pub receipt: Receipt,
    /// A lease that counts once the change at this position is in force.
    pub earned: Option<(u64, Moment)>,
    /// What the others said when they applied this node's changes.
    pub reports: BTreeMap<u64, BTreeMap<NodeId, Json>>,
    pub turns: Turns,
    pub deciding: Deciding,
    /// The name and size of each large change that counts, by position, until the log is trimmed past it.
    pub objects: BTreeMap<u64, (String, u64)>,
    /// Why the last call to the servers failed.
    pub trouble: Option<String>,
    pub has_left: bool,
    /// It has left because the process is ending, not because the store has failed.
    pub is_stopping: bool,
}

/// A change that counts.
pub struct News {
    pub writes: Vec<Write>,
    /// Its id and its writer. They are absent when it stands for several that a checkpoint had replaced.
    pub(super) origin: Option<(SmolStr, NodeId)>,
    pub(super) receipt: Receipt,
    /// As they are after it.
    pub(super) records: Records,
    pub(super) read_at: Instant,
}

/// What it takes to wait until a change holds everywhere.
#[derive(Clone, Default)]
pub struct Receipt {
    pub(super) position: u64,
    pub(super) holders: Vec<(NodeId, Moment)>,
}

#[derive(Serialize)]
pub struct Node {
    pub name: SmolStr,
    pub id: SmolStr,
    pub version: SmolStr,
    /// It does the work that only one node should.
    pub elder: bool,
    /// It is known to have the latest change in force.
    pub current: bool,
    pub lease_seconds: u64,
}

impl Progress {
    pub fn trouble(&self) -> String {
        self.trouble.clone().unwrap_or_else(|| "it is slow to answer".to_owned())
    }
}

impl Cluster {
    /// Starts to ask for a lease, and to serve the other nodes.
    pub fn join(self: &Arc<Self>, peer: Arc<dyn Peer>) {
        self.peer.get_or_init(|| peer);
        self.runtime.spawn(self.clone().keep_renewing());
        self.runtime.spawn(self.clone().keep_tidy());
    }

    /// Ends the lease, and spares the other nodes the wait for that. Blocks for a second at most.
    pub fn leave(self: &Arc<Self>) {
        self.progress.lock().is_stopping = true;
        self.stand_down();
        let (this, entry) = (self.clone(), Entry::Left { node: self.id.clone(), renewed: u64::MAX });
        let _told = self.run(async move { tokio::time::timeout(LEAVE_TIMEOUT, this.append(&entry)).await });
    }

    pub fn is_stopping(&self) -> bool {
        self.progress.lock().is_stopping
    }

    pub fn has_lease(&self) -> bool {
        self.lease.end().is_some_and(|end| Moment::now() < end)
    }

    /// With a lease, or within the time that the operator allows without one.
    pub fn may_serve(&self) -> bool {
        self.lease.end().is_some_and(|end| Moment::now() < end + self.serve_stale)
    }

    /// For a moment two nodes can both think so. What they then do twice must be harmless.
    pub fn is_elder(&self) -> bool {
        self.has_lease() && self.progress.lock().ledger.elder(Moment::now()) == Some(&self.id)
    }

    /// Those that hold a lease, as far as this one knows.
    pub fn nodes(&self) -> Vec<Node> {
        let (progress, now) = (self.progress.lock(), Moment::now());
        let (ledger, elder) = (&progress.ledger, progress.ledger.elder(now));
        let describe = |(id, member): (&NodeId, &super::ledger::Member)| Node {
            name: member.name.clone(),
            id: id.clone(),
            version: member.version.clone(),
            elder: elder == Some(id),
            current: member.applied >= ledger.head,
            lease_seconds: member.until.remaining().as_secs(),
        };
        ledger.live(now).map(describe).collect()
    }

    /// Why it may have no lease.
    pub fn trouble(&self) -> String {
        self.progress.lock().trouble()
    }

    pub fn wait_for_news(&self, patience: Duration) {
        let mut progress = self.progress.lock();
        self.changed.wait_while_for(&mut progress, |progress| progress.incoming.is_empty(), patience);
    }

    /// Of the last change that is in force here.
    pub fn receipt(&self) -> Receipt {
        self.progress.lock().receipt.clone()
    }

    /// Blocks until every other node has that change in force or has lost its lease.
    pub fn await_others(&self, Receipt { position, holders }: &Receipt) {
        let mut progress = self.progress.lock();
        loop {
            match progress.ledger.lagging_until(holders, *position).map(Moment::remaining) {
                None | Some(Duration::ZERO) => break,
                Some(wait) => drop(self.changed.wait_for(&mut progress, wait)),
            }
        }
        drop(progress);
        self.await_decided(*position);
    }

    /// For the writer of that change: what each other node that held a lease has said of it, if anything.
    pub fn take_reports(&self, Receipt { position, holders }: &Receipt) -> Vec<Option<Json>> {
        let mut reports = self.progress.lock().reports.remove(position).unwrap_or_default();
        holders.iter().filter(|(node, _)| *node != self.id).map(|(node, _)| reports.remove(node)).collect()
    }

    pub fn news(&self) -> Option<Arc<News>> {
        self.progress.lock().incoming.front().cloned()
    }

    /// Takes the oldest news as being in force.
    pub(super) fn applied(&self, report: Option<Json>) -> Option<Arc<News>> {
        let mut progress = self.progress.lock();
        let news = progress.incoming.pop_front()?;
        let position = news.receipt.position;
        progress.receipt = news.receipt.clone();
        self.claim_lease(&mut progress);
        let is_deciding = progress.deciding.own.contains(&position);
        if let Some(member) = progress.ledger.members.get_mut(&self.id) {
            member.applied = position;
            let report = news.origin.as_ref().map(|(_, writer)| writer.clone()).zip(report);
            self.send(Note::Applied { node: self.id.clone(), position, report, is_deciding });
        }
        Some(news)
    }

    /// It had a lease and cannot renew it, so a write would wait in vain. One that is earned only awaits a change.
    pub(super) fn is_cut_off(&self, progress: &Progress) -> bool {
        let has_lapsed = self.lease.end().is_some_and(|end| end.remaining().is_zero());
        progress.has_left || (has_lapsed && progress.earned.is_none() && progress.trouble.is_some())
    }

    pub(super) fn claim_lease(&self, progress: &mut Progress) {
        let in_force = progress.receipt.position;
        if let Some((_, until)) = progress.earned.take_if(|(needed, _)| *needed <= in_force)
            && !progress.has_left
        {
            self.lease.extend(until);
        }
    }

    pub(super) async fn append(&self, entry: &Entry) -> Result<(), String> {
        self.append_bytes(serde_json::to_vec(entry).map_err(|error| error.to_string())?.into()).await
    }

    pub(super) async fn append_bytes(&self, entry: bytes::Bytes) -> Result<(), String> {
        let before = self.progress.lock().ledger.read;
        let position = self.log.append(entry).await.inspect_err(|cause| self.note_trouble(cause))?;
        if position <= before {
            self.fail(&format!("its log has gone back from entry {before} to {position}"));
        }
        self.expect(position);
        Ok(())
    }

    pub(super) fn expect(&self, position: u64) {
        self.known.send_if_modified(|known| std::mem::replace(known, position.max(*known)) < position);
    }

    pub(super) fn note_trouble(&self, cause: &str) {
        let mut progress = self.progress.lock();
        if !progress.has_left {
            progress.trouble = Some(cause.to_owned());
        }
    }

    /// The store can no longer be trusted to hold all that was acknowledged, and only an operator can judge that.
    pub(super) fn fail(&self, cause: &str) {
        self.note_trouble(cause);
        tracing::error!("the shared store cannot be used, so this node refuses until it is restarted: {cause}");
        self.stand_down();
    }

    /// Blocks until `work` has run on the store's thread. `None` when that has ended.
    pub(super) fn run<T: Send + 'static>(&self, work: impl Future<Output = T> + Send + 'static) -> Option<T> {
        let (done, result) = std::sync::mpsc::sync_channel(1);
        self.runtime.spawn(async move { done.send(work.await).is_ok() });
        result.recv().ok()
    }

    fn stand_down(&self) {
        self.progress.lock().has_left = true;
        self.lease.give_up();
        self.changed.notify_all();
    }
}
