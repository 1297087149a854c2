//! Plain NATS messages between nodes. None is stored, and the promise rests on none of them arriving.

use std::sync::Arc;
use std::time::Duration;

use async_nats::{Message, Subscriber};
use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::future::join_all;
use serde::{Deserialize, Serialize};
use serde_json::Value as Json;
use smol_str::SmolStr;
use tokio::sync::mpsc;

use super::Cluster;
use super::ledger::NodeId;

/// Notes that wait to be sent. More are dropped.
pub const UNSENT_NOTES: usize = 65_536;
const REPORTS_KEPT: usize = 4096;
const ANSWERS_AT_ONCE: usize = 8;
const MAX_ANSWER_BYTES: usize = 256 << 20;
/// For each part of an answer.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(5);

/// What a node does for the others.
pub trait Peer: Send + Sync {
    /// It must not block.
    fn hear(&self, rumour: Json);
    /// It may block.
    fn answer(&self, question: Json) -> Json;
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Note {
    /// With a report for the node that wrote the change.
    Applied {
        node: NodeId,
        position: u64,
        report: Option<(NodeId, Json)>,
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
}

impl Cluster {
    /// Tells the other nodes, if they can be reached. It never waits.
    pub fn spread(&self, about: Json) {
        self.send(Note::Rumour { node: self.id.clone(), about });
    }

    /// Blocks. Gives the name of each other node, and its answer if one came.
    pub fn ask(self: &Arc<Self>, question: &Json) -> Vec<(SmolStr, Option<Json>)> {
        let (this, question) = (self.clone(), Bytes::from(question.to_string()));
        let (names, ids): (Vec<_>, Vec<_>) =
            self.nodes().into_iter().filter(|node| node.id != self.id).map(|node| (node.name, node.id)).unzip();
        let answers = self.run(async move { join_all(ids.iter().map(|id| this.ask_one(id, question.clone()))).await });
        let answers = answers.into_iter().flatten().map(|bytes| serde_json::from_slice(&bytes?).ok());
        names.into_iter().zip(answers.chain(std::iter::repeat(None))).collect()
    }

    pub(super) fn send(&self, note: Note) {
        let _is_queued = self.notes.try_send(note);
    }

    pub(super) async fn keep_sending(self: Arc<Self>, mut notes: mpsc::Receiver<Note>) {
        let subject = async_nats::Subject::from(self.log.subject("note"));
        while let Some(note) = notes.recv().await {
            let note = serde_json::to_vec(&note).unwrap_or_default();
            let _is_sent = self.log.client.publish(subject.clone(), note.into()).await;
        }
    }

    pub(super) async fn keep_listening(self: Arc<Self>, mut notes: Subscriber) {
        while let Some(message) = notes.next().await {
            match serde_json::from_slice(&message.payload) {
                Ok(Note::Rumour { node, about }) if node != self.id => _ = self.peer.get().map(|peer| peer.hear(about)),
                Ok(Note::Applied { node, position, report }) if node != self.id => {
                    self.note_applied(&node, position, report);
                }
                Ok(Note::Turn { node, since_ms, hold }) if node != self.id => {
                    self.progress.lock().turns.note(node, since_ms, hold);
                    self.changed.notify_all();
                }
                _ => {}
            }
        }
    }

    pub(super) async fn keep_answering(self: Arc<Self>, questions: Subscriber) {
        questions.for_each_concurrent(ANSWERS_AT_ONCE, async |asked| _ = self.answer(asked).await).await;
    }

    fn note_applied(&self, node: &NodeId, position: u64, report: Option<(NodeId, Json)>) {
        let mut progress = self.progress.lock();
        if let Some(member) = progress.ledger.members.get_mut(node) {
            member.applied = member.applied.max(position);
        }
        if let Some((_, report)) = report.filter(|(writer, _)| *writer == self.id) {
            progress.reports.entry(position).or_default().insert(node.clone(), report);
            if progress.reports.len() > REPORTS_KEPT {
                progress.reports.pop_first();
            }
        }
        self.changed.notify_all();
    }

    /// In parts, of which the last is empty.
    async fn answer(&self, asked: Message) -> Option<()> {
        let (peer, reply) = (self.peer.get()?.clone(), asked.reply?);
        let work = move || Some(Bytes::from(peer.answer(serde_json::from_slice(&asked.payload).ok()?).to_string()));
        let mut answer = tokio::task::spawn_blocking(work).await.ok()?.unwrap_or_default();
        loop {
            let part = answer.split_to(answer.len().min(self.log.message_limit()));
            let is_last = part.is_empty();
            self.log.client.publish(reply.clone(), part).await.ok().filter(|()| !is_last)?;
        }
    }

    async fn ask_one(&self, node: &str, question: Bytes) -> Option<Vec<u8>> {
        let (client, mut answer) = (&self.log.client, Vec::new());
        let inbox = client.new_inbox();
        let send = async {
            let parts = client.subscribe(inbox.clone()).await.ok()?;
            let subject = self.log.subject(&format!("ask.{node}"));
            client.publish_with_reply(subject, inbox, question).await.ok().map(|()| parts)
        };
        let mut parts = tokio::time::timeout(ANSWER_TIMEOUT, send).await.ok()??;
        while answer.len() <= MAX_ANSWER_BYTES {
            match tokio::time::timeout(ANSWER_TIMEOUT, parts.next()).await.ok()??.payload {
                part if part.is_empty() => return Some(answer),
                part => answer.extend_from_slice(&part),
            }
        }
        None
    }
}
