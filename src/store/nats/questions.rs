//! Questions that one node asks the others, in plain NATS messages. Either side may be larger than a message.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use async_nats::{Message, Subscriber};
use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::future::join_all;
use serde::{Deserialize, Serialize};
use serde_json::Value as Json;
use smol_str::SmolStr;
use tokio::time::timeout;

use super::Cluster;

const ANSWERS_AT_ONCE: usize = 8;
/// For a question, and for an answer.
const MAX_BYTES: usize = 256 << 20;
/// For each part of either.
const PART_TIMEOUT: Duration = Duration::from_secs(5);
const ANSWER_TIMEOUT: Duration = Duration::from_mins(2);
/// A node that is still working sends a space this often, which JSON ignores.
const HEARTBEAT: Duration = Duration::from_secs(1);

/// Sent in place of a question that is too large. The other node fetches that part by part, naming each one's offset.
#[derive(Serialize, Deserialize)]
struct LongQuestion {
    fetch_from: String,
    bytes: usize,
}

impl Cluster {
    /// Asks all other nodes. Blocks. Gives the name of each, and its answer if one came.
    pub fn ask(self: &Arc<Self>, question: &Json) -> Vec<(SmolStr, Option<Json>)> {
        let this = self.clone();
        let question = Bytes::from(question.to_string());
        let (names, ids): (Vec<_>, Vec<_>) =
            self.nodes().into_iter().filter(|node| node.id != self.id).map(|node| (node.name, node.id)).unzip();
        let answers = self.run(async move {
            join_all(ids.iter().map(|id| timeout(ANSWER_TIMEOUT, this.ask_one(id, question.clone())))).await
        });
        let answers = answers.into_iter().flatten().map(|bytes| serde_json::from_slice(&bytes.ok()??).ok());
        names.into_iter().zip(answers.chain(std::iter::repeat(None))).collect()
    }

    pub(super) async fn keep_answering(self: Arc<Self>, questions: Subscriber) {
        questions.for_each_concurrent(ANSWERS_AT_ONCE, async |asked| _ = self.answer(asked).await).await;
    }

    /// Answers in parts, of which the last is empty.
    async fn answer(&self, asked: Message) -> Option<()> {
        let client = &self.log.client;
        let peer = self.peer.get()?.clone();
        let reply = asked.reply?;
        let mut work = pin!(async {
            let question = match serde_json::from_slice(&asked.payload) {
                Ok(long) => self.fetch_question(long).await?,
                Err(_) => asked.payload,
            };
            let work = move || Some(Bytes::from(peer.answer(serde_json::from_slice(&question).ok()?).to_string()));
            tokio::task::spawn_blocking(work).await.ok()?
        });
        let mut answer = loop {
            match timeout(HEARTBEAT, &mut work).await {
                Ok(answer) => break answer.unwrap_or_default(),
                Err(_) => client.publish(reply.clone(), " ".into()).await.ok()?,
            }
        };
        loop {
            let part = answer.split_to(answer.len().min(self.log.message_limit()));
            let is_last = part.is_empty();
            client.publish(reply.clone(), part).await.ok().filter(|()| !is_last)?;
        }
    }

    async fn fetch_question(&self, LongQuestion { fetch_from, bytes }: LongQuestion) -> Option<Bytes> {
        let mut question = Vec::new();
        while question.len() < bytes && bytes <= MAX_BYTES {
            let part = self.log.client.request(fetch_from.clone(), question.len().to_string().into()).await.ok()?;
            question.extend_from_slice(Some(&part.payload).filter(|part| !part.is_empty())?);
        }
        Some(question.into())
    }

    async fn ask_one(&self, node: &str, question: Bytes) -> Option<Vec<u8>> {
        let client = &self.log.client;
        let inbox = client.new_inbox();
        let send = async {
            let parts = client.subscribe(inbox.clone()).await.ok()?;
            let long = LongQuestion { fetch_from: inbox.clone(), bytes: question.len() };
            let fits = question.len() <= client.max_payload();
            let sent = if fits { question.clone() } else { serde_json::to_vec(&long).ok()?.into() };
            client.publish_with_reply(self.log.subject(&format!("ask.{node}")), inbox, sent).await.ok().map(|()| parts)
        };
        let mut parts = timeout(PART_TIMEOUT, send).await.ok()??;
        let mut answer = Vec::new();
        while answer.len() <= MAX_BYTES {
            match timeout(PART_TIMEOUT, parts.next()).await.ok()?? {
                Message { reply: Some(reply), payload, .. } => {
                    let rest = question.get(str::from_utf8(&payload).ok()?.parse::<usize>().ok()?..)?;
                    let part = rest.chunks(self.log.message_limit()).next()?;
                    client.publish(reply, question.slice_ref(part)).await.ok()?;
                }
                Message { payload, .. } if payload.is_empty() => return Some(answer),
                Message { payload, .. } => answer.extend_from_slice(&payload),
            }
        }
        None
    }
}
