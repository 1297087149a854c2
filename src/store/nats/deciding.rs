//! Changes that take long to decide. A node holds the gates of the undecided streams shut, takes the change as being
//! in force, and so keeps its lease. The promise rests on that alone. The writer also waits until the streams are
//! decided, so that those that the change ends are closed and counted when it is acknowledged.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use super::ledger::NodeId;
use super::notes::Note;
use super::{Cluster, Receipt};

/// The part of a lease for which a change may keep the next renewal from counting.
const PART_OF_A_LEASE: u32 = 4;

/// Who is still deciding streams, by the position of the change.
#[derive(Default)]
pub struct Deciding {
    pub own: BTreeSet<u64>,
    /// The other nodes, for this node's changes.
    pub others: BTreeSet<(u64, NodeId)>,
    /// The streams that they have cut since they put the change in force.
    pub later_cuts: BTreeMap<(u64, NodeId), usize>,
}

impl Cluster {
    /// When the change that is being applied should be in force, so that the lease goes on.
    pub fn deadline(&self) -> Instant {
        let read = self.news().map_or_else(Instant::now, |news| news.read_at);
        read + self.lease_length / PART_OF_A_LEASE
    }

    /// Says that the oldest news leaves streams undecided. Returns its position, for [`Self::finish_deciding`].
    pub fn begin_deciding(&self) -> Option<u64> {
        let position = self.news()?.receipt.position;
        self.progress.lock().deciding.own.insert(position);
        Some(position)
    }

    pub fn finish_deciding(&self, position: u64, cuts: usize) {
        self.send(Note::Decided { node: self.id.clone(), position, cuts });
        self.progress.lock().deciding.own.remove(&position);
    }

    /// For the writer of that change: how many streams the others have cut since their reports.
    pub fn take_later_cuts(&self, Receipt { position, holders }: &Receipt) -> usize {
        let deciding = &mut self.progress.lock().deciding;
        deciding.others.retain(|(change, _)| change != position);
        holders.iter().filter_map(|(node, _)| deciding.later_cuts.remove(&(*position, node.clone()))).sum()
    }

    /// Blocks while a node that holds a lease is deciding streams for the change at `position`.
    pub(super) fn await_decided(&self, position: u64) {
        let mut progress = self.progress.lock();
        loop {
            let nodes = progress.deciding.others.iter().filter(|(change, _)| *change == position);
            let leases = nodes.filter_map(|(_, node)| progress.ledger.members.get(node));
            match leases.map(|member| member.until.remaining()).max() {
                None | Some(Duration::ZERO) => return,
                Some(wait) => drop(self.changed.wait_for(&mut progress, wait)),
            }
        }
    }
}
