//! Plain NATS messages from one node to all others. None is stored, and the promise rests on none of them arriving.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use async_nats::{Subject, Subscriber};
use base64::prelude::{BASE64_STANDARD, Engine};
use futures_util::StreamExt;
use serde::{Deserialize, Serialize};
use serde_json::Value as Json;
use tokio::sync::mpsc;

use super::Cluster;
use super::ledger::NodeId;
use crate::quota::{Quota, Slot};

/// The node's own notes that wait to be sent, and as many rumours, half of them for one caller. More are dropped.
const UNSENT_NOTES: usize = 65_536;
const REPORTS_KEPT: usize = 4096;
const MAX_NOTE_BYTES: usize = 16 << 20;

/// What a node does for the others.
pub trait Peer: Send + Sync {
    /// It must not block.
    fn hear(&self, rumour: Json);
    /// It may block.
    fn answer(&self, question: Json) -> Json;
}

/// The form on the wire. A node passes over a kind that it does not know.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Note {
    /// With a report for the node that wrote the change.
    Applied {
        node: NodeId,
        position: u64,
        report: Option<(NodeId, Json)>,
        /// `Decided` will follow.
        #[serde(default)]
        is_deciding: bool,
    },
    Decided {
        node: NodeId,
        position: u64,
        cuts: usize,
    },
    Turn {
        node: NodeId,
        since_ms: i64,
        hold: Duration,
    },
    Rumour {
        node: NodeId,
        about: Json,
    },
    /// Some bytes, in Base64, of a note that is too large for a message.
    Part {
        node: NodeId,
        offset: usize,
        bytes: String,
        is_last: bool,
    },
}

/// The notes that wait to be sent, in order. Callers bring rumours about, which must leave room for the node's own.
pub struct Outbox {
    queue: mpsc::Sender<Unsent>,
    rumours: Quota,
}

pub type Unsent = (Note, Option<Slot>);

impl Outbox {
    pub fn open() -> (Self, mpsc::Receiver<Unsent>) {
        let (queue, unsent) = mpsc::channel(2 * UNSENT_NOTES);
        (Self { queue, rumours: Quota::new(UNSENT_NOTES) }, unsent)
    }
}

impl Cluster {
    /// Tells the other nodes of something that `caller` did, if they can be reached. It never waits.
    pub fn spread(&self, caller: impl Hash, about: Json) {
        if let Some(slot) = self.notes.rumours.take(caller) {
            let _is_queued = self.notes.queue.try_send((Note::Rumour { node: self.id.clone(), about }, Some(slot)));
        }
    }

    pub(super) fn send(&self, note: Note) {
        let _is_queued = self.notes.queue.try_send((note, None));
    }

    pub(super) async fn keep_sending(self: Arc<Self>, mut unsent: mpsc::Receiver<Unsent>) {
        let subject = Subject::from(self.log.subject("note"));
        while let Some((note, _slot)) = unsent.recv().await {
            for message in self.messages_of(&note) {
                let _is_sent = self.log.client.publish(subject.clone(), message.into()).await;
            }
        }
    }

    pub(super) async fn keep_listening(self: Arc<Self>, mut notes: Subscriber) {
        let mut begun = HashMap::new();
        while let Some(message) = notes.next().await {
            let note = serde_json::from_slice(&message.payload).ok();
            match note.and_then(|note| self.assemble(&mut begun, note)) {
                Some(Note::Rumour { node, about }) if node != self.id => {
                    _ = self.peer.get().map(|peer| peer.hear(about));
                }
                Some(Note::Applied { node, position, report, is_deciding }) if node != self.id => {
                    self.note_applied(node, position, report, is_deciding);
                }
                Some(Note::Decided { node, position, cuts }) => self.note_decided((position, node), cuts),
                Some(Note::Turn { node, since_ms, hold }) if node != self.id => {
                    self.progress.lock().turns.note(node, since_ms, hold);
                    self.changed.notify_all();
                }
                _ => {}
            }
        }
    }

    fn messages_of(&self, note: &Note) -> Vec<Vec<u8>> {
        let whole = serde_json::to_vec(note).unwrap_or_default();
        if whole.len() <= self.log.client.max_payload() {
            return vec![whole];
        }
        let size = self.log.message_limit();
        let part = |(number, bytes): (usize, &[u8])| Note::Part {
            node: self.id.clone(),
            offset: number * size,
            bytes: BASE64_STANDARD.encode(bytes),
            is_last: (number + 1) * size >= whole.len(),
        };
        whole.chunks(size).enumerate().map(part).filter_map(|part| serde_json::to_vec(&part).ok()).collect()
    }

    /// The whole note, once there is one. `begun` has each node's parts so far.
    fn assemble(&self, begun: &mut HashMap<NodeId, Vec<u8>>, note: Note) -> Option<Note> {
        let Note::Part { node, offset, bytes, is_last } = note else { return Some(note) };
        let mut whole = begun.remove(&node).filter(|_| offset > 0).unwrap_or_default();
        if whole.len() != offset || offset > MAX_NOTE_BYTES {
            return None;
        }
        BASE64_STANDARD.decode_vec(bytes, &mut whole).ok()?;
        if is_last {
            return serde_json::from_slice(&whole).ok();
        }
        let progress = self.progress.lock();
        begun.retain(|node, _| progress.ledger.members.contains_key(node));
        begun.insert(node, whole);
        None
    }

    fn note_applied(&self, node: NodeId, position: u64, report: Option<(NodeId, Json)>, is_deciding: bool) {
        let mut progress = self.progress.lock();
        if let Some(member) = progress.ledger.members.get_mut(&node) {
            member.applied = member.applied.max(position);
        }
        if let Some((_, report)) = report.filter(|(writer, _)| *writer == self.id) {
            progress.deciding.others.extend(is_deciding.then(|| (position, node.clone())));
            progress.reports.entry(position).or_default().insert(node, report);
            if progress.reports.len() > REPORTS_KEPT {
                progress.reports.pop_first();
            }
        }
        self.changed.notify_all();
    }

    fn note_decided(&self, by: (u64, NodeId), cuts: usize) {
        let deciding = &mut self.progress.lock().deciding;
        if deciding.others.remove(&by) {
            deciding.later_cuts.insert(by, cuts);
            if deciding.later_cuts.len() > REPORTS_KEPT {
                deciding.later_cuts.pop_first();
            }
            self.changed.notify_all();
        }
    }
}
