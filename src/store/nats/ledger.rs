//! What the log's entries mean. Every node reads the same entries in the same order, and so comes to the same
//! records and the same members. No I/O happens here, and the time is passed in.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use smol_str::SmolStr;

use super::lease::Moment;
use crate::store::{Records, Write};

/// New at each start of a process.
pub type NodeId = SmolStr;

/// The form in the log.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Entry {
    /// It counts only if `after` is the position of the last change that counted, so of two writers who saw the
    /// same records only the first wins, and sending it twice does no harm.
    Change { id: SmolStr, by: NodeId, after: u64, body: Body },
    /// `until` is on the node's own clock, and means nothing to others.
    Lease {
        node: NodeId,
        name: SmolStr,
        version: SmolStr,
        lease_ms: u64,
        applied: u64,
        until: Moment,
        /// It is still deciding streams for a change that it has in force.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        is_deciding: bool,
    },
    /// The node's lease has ended, unless it was renewed after the position `renewed`.
    Left { node: NodeId, renewed: u64 },
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Body {
    Writes(Vec<Write>),
    /// Too large for a message. The writes are in the object of this name.
    Object(String),
}

/// The log's meaning up to a position. A checkpoint holds this, and the records in the form of a backup.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Ledger {
    pub read: u64,
    /// The position of the last change that counted.
    pub head: u64,
    pub members: BTreeMap<NodeId, Member>,
    #[serde(skip)]
    pub records: Records,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Member {
    pub name: SmolStr,
    pub version: SmolStr,
    lease_ms: u64,
    /// The positions of its first and of its latest lease.
    joined: u64,
    pub renewed: u64,
    /// The last change that it is known to have in force.
    pub applied: u64,
    /// On this node's clock, a time by which its lease is certainly over.
    #[serde(skip)]
    pub until: Moment,
}

impl Ledger {
    /// Notes a lease or its end. Fails when the entry rests on a change that this node never saw, as happens
    /// when the servers have lost entries.
    pub fn note(&mut self, position: u64, entry: &Entry, now: Moment) -> Result<(), String> {
        match entry {
            Entry::Change { after: seen, .. } | Entry::Lease { applied: seen, .. } if *seen > self.head => {
                return Err(format!("entry {position} builds on a change at {seen} that this node has not seen"));
            }
            Entry::Change { .. } => {}
            Entry::Lease { node, name, version, lease_ms, applied, .. } => {
                let (joined, known) = self.members.get(node).map_or((position, 0), |old| (old.joined, old.applied));
                let (name, version, applied) = (name.clone(), version.clone(), known.max(*applied));
                let mut member =
                    Member { name, version, lease_ms: *lease_ms, joined, renewed: position, applied, until: now };
                member.count_from(now);
                self.members.insert(node.clone(), member);
            }
            Entry::Left { node, renewed } => self.members.retain(|id, member| id != node || member.renewed > *renewed),
        }
        Ok(())
    }

    pub fn live(&self, now: Moment) -> impl Iterator<Item = (&NodeId, &Member)> {
        self.members.iter().filter(move |(_, member)| now < member.until)
    }

    /// The live node that has been a member longest. It does what only one node should.
    pub fn elder(&self, now: Moment) -> Option<&NodeId> {
        self.live(now).min_by_key(|(_, member)| member.joined).map(|(id, _)| id)
    }

    /// Who may serve without knowing of the change just read, and until when. A later lease does not count
    /// for a node until it has that change in force.
    pub fn holders(&self, now: Moment) -> Vec<(NodeId, Moment)> {
        self.live(now).map(|(id, member)| (id.clone(), member.until)).collect()
    }

    /// Until when one of `holders` may still serve without the change at `position`.
    pub fn lagging_until(&self, holders: &[(NodeId, Moment)], position: u64) -> Option<Moment> {
        let lags = |id| self.members.get(id).is_some_and(|member| member.applied < position);
        holders.iter().filter(|(id, _)| lags(id)).map(|(_, until)| *until).max()
    }
}

impl Member {
    /// The holder counted from before it sent the entry. One percent more covers clocks of different speeds.
    pub fn count_from(&mut self, now: Moment) {
        self.until = now + Duration::from_millis(self.lease_ms.saturating_add(self.lease_ms / 100));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(seconds: u64) -> Moment {
        Moment::default() + Duration::from_secs(seconds)
    }

    fn lease(node: &str, applied: u64) -> Entry {
        let (node, name, version) = (node.into(), node.into(), SmolStr::default());
        Entry::Lease { node, name, version, lease_ms: 10_000, applied, until: Moment::default(), is_deciding: false }
    }

    #[test]
    fn a_renewal_after_a_change_does_not_prolong_the_wait_for_it() {
        let mut ledger = Ledger::default();
        ledger.note(1, &lease("a", 0), at(0)).unwrap();
        ledger.head = 2;
        let holders = ledger.holders(at(1));
        ledger.note(3, &lease("a", 0), at(5)).unwrap();
        assert!(ledger.lagging_until(&holders, 2).is_some_and(|until| at(10) < until && until < at(11)));
        ledger.note(4, &lease("a", 2), at(6)).unwrap();
        assert_eq!(ledger.lagging_until(&holders, 2), None);
    }

    #[test]
    fn a_node_that_has_renewed_since_is_not_struck_off() {
        let mut ledger = Ledger::default();
        for (position, node) in (1..).zip(["a", "b", "a"]) {
            ledger.note(position, &lease(node, 0), at(0)).unwrap();
        }
        ledger.note(4, &Entry::Left { node: "a".into(), renewed: 1 }, at(1)).unwrap();
        assert_eq!(ledger.elder(at(1)).unwrap(), "a");
        ledger.note(5, &Entry::Left { node: "a".into(), renewed: 3 }, at(1)).unwrap();
        assert_eq!(ledger.elder(at(1)).unwrap(), "b");
        assert_eq!(ledger.elder(at(11)), None);
    }

    #[test]
    fn an_entry_that_builds_on_an_unseen_change_is_an_error() {
        let change = Entry::Change { id: "c".into(), by: "a".into(), after: 7, body: Body::Writes(Vec::new()) };
        for entry in [lease("a", 7), change] {
            assert!(Ledger { head: 6, ..Ledger::default() }.note(9, &entry, at(0)).is_err());
            assert!(Ledger { head: 7, ..Ledger::default() }.note(9, &entry, at(0)).is_ok());
        }
    }
}
