//! Fairness between writers. A node that was overtaken asks the others to hold back while it tries again, or a
//! slow change would never get past a flow of quick ones. It is only a courtesy: the log alone decides who wins.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use super::Cluster;
use super::lease::Moment;
use super::ledger::NodeId;
use super::notes::Note;

/// Beyond twice the time that the attempt took.
const MARGIN: Duration = Duration::from_millis(250);
const LONGEST: Duration = Duration::from_mins(2);

/// Since when each node has been trying, and until when it is waited for.
#[derive(Default)]
pub struct Turns(HashMap<NodeId, (i64, Moment)>);

/// Dropping it lets the others go on.
pub struct Turn {
    cluster: Arc<Cluster>,
    since_ms: i64,
}

impl Turns {
    pub fn note(&mut self, node: NodeId, since_ms: i64, hold: Duration) {
        let now = Moment::now();
        self.0.insert(node, (since_ms, now + hold.min(LONGEST)));
        self.0.retain(|_, (_, until)| now < *until);
    }

    /// How long `own` should still let another go first.
    pub fn wait_for(&self, own: &NodeId) -> Duration {
        let place = (self.0.get(own).map_or(i64::MAX, |(since, _)| *since), own);
        let ahead = self.0.iter().filter(|(node, (since, _))| (*since, *node) < place);
        ahead.map(|(_, (_, until))| until.remaining()).max().unwrap_or_default()
    }
}

impl Cluster {
    /// A place in the queue, from now on.
    pub fn queue_up(self: &Arc<Self>) -> Turn {
        Turn { cluster: self.clone(), since_ms: crate::clock::now_ms() }
    }
}

impl Turn {
    /// Before each further attempt, with the time that the last one `took`.
    pub fn hold(&self, took: Duration) {
        self.announce(took * 2 + MARGIN);
    }

    fn announce(&self, hold: Duration) {
        let (node, since_ms) = (self.cluster.id.clone(), self.since_ms);
        self.cluster.progress.lock().turns.note(node.clone(), since_ms, hold);
        self.cluster.send(Note::Turn { node, since_ms, hold });
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        self.announce(Duration::ZERO);
    }
}
