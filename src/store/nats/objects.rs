//! The bucket for what is too large for one entry: checkpoints and large changes.
//!
//! It has the layout of NATS's object store. The library only reads it, since its upload leaves the chunks behind when
//! it fails, and its deletion first writes a message, for which a full store has no room.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use async_nats::jetstream::Context;
use async_nats::jetstream::context::{GetStreamErrorKind, PublishError, PublishErrorKind};
use async_nats::jetstream::object_store::{self, ObjectInfo, ObjectStore};
use async_nats::jetstream::stream::Stream;
use async_nats::{HeaderMap, Subject};
use base64::prelude::{BASE64_URL_SAFE, Engine};
use bytes::Bytes;
use futures_util::TryStreamExt;
use serde_json::json;
use tokio::io::AsyncReadExt;

use super::log::{CALL_TIMEOUT, away, within};
use crate::store::StoreError;
use crate::unique;

/// A download that stands still for this long is given up.
const STALL: Duration = Duration::from_secs(10);
const MAX_OBJECT_BYTES: usize = 16 << 30;
/// An upload that may have stood still for this long fails, since other nodes soon take its chunks for abandoned.
pub const MAX_UPLOAD_PAUSE: Duration = Duration::from_secs(4);

pub struct Objects {
    context: Context,
    store: ObjectStore,
    stream: Stream,
    bucket: String,
}

/// What the bucket holds.
pub struct Contents {
    pub objects: Vec<ObjectInfo>,
    /// The number of chunks under each subject that no object names: an upload that is under way or was given up.
    pub loose_chunks: HashMap<String, usize>,
}

/// Why an object was not stored.
#[derive(Debug, thiserror::Error)]
pub enum PutError {
    #[error("NATS refuses to store {bytes} bytes more; see its storage limits: {cause}")]
    Refused { bytes: usize, cause: PublishError },
    #[error("{0}")]
    Failed(String),
}

/// How long an upload may have seemed to stand still: from sending one chunk until the next step is confirmed.
struct Pace {
    last_sent: Instant,
    longest_pause: Duration,
}

impl Pace {
    fn new() -> Self {
        Self { last_sent: Instant::now(), longest_pause: Duration::ZERO }
    }

    /// Notes that the chunk which left at `sent` is stored.
    fn note_chunk(&mut self, sent: Instant) {
        self.longest_pause = self.longest_pause.max(self.last_sent.elapsed());
        self.last_sent = sent;
    }

    fn check(&self) -> Result<(), PutError> {
        match self.longest_pause.max(self.last_sent.elapsed()) < MAX_UPLOAD_PAUSE {
            true => Ok(()),
            false => Err(PutError::Failed("the upload stood still for so long that it may be swept".to_owned())),
        }
    }
}

impl Objects {
    /// Opens the bucket, and makes it if there is none.
    pub async fn open(context: Context, bucket: &str, num_replicas: usize) -> Result<Self, StoreError> {
        let name = format!("OBJ_{bucket}");
        let stream = match context.get_stream(&name).await.map_err(|error| (error.kind(), error)) {
            Err((GetStreamErrorKind::JetStream(cause), _)) if cause.code() == 404 => {
                let config = object_store::Config { bucket: bucket.to_owned(), num_replicas, ..Default::default() };
                context.create_object_store(config).await.map_err(away)?;
                context.get_stream(&name).await.map_err(away)?
            }
            result => result.map_err(|(_, error)| away(error))?,
        };
        let store = context.get_object_store(bucket).await.map_err(away)?;
        Ok(Self { context, store, stream, bucket: bucket.to_owned() })
    }

    /// Stores an object, if `headroom` bytes are still free after it. An upload that fails is removed again.
    pub async fn put(&self, name: &str, bytes: Bytes, chunk_size: usize, headroom: usize) -> Result<(), PutError> {
        let nuid = unique::label(22);
        let chunks = self.chunk_subject(&nuid);
        let count = bytes.len().div_ceil(chunk_size);
        let digest = BASE64_URL_SAFE.encode(ring::digest::digest(&ring::digest::SHA256, &bytes));
        let info = json!({
            "name": name, "bucket": self.bucket, "nuid": nuid, "size": bytes.len(), "chunks": count,
            "digest": format!("SHA-256={digest}"), "options": {"max_chunk_size": chunk_size},
        });
        let size = bytes.len();
        let explain = |cause: PublishError| match cause.kind() {
            PublishErrorKind::Other => PutError::Refused { bytes: size, cause },
            _ => PutError::Failed(cause.to_string()),
        };
        let mut pace = Pace::new();
        let upload = async {
            self.upload(&chunks, bytes, chunk_size, &mut pace).await.map_err(explain)?;
            self.try_room(headroom, chunk_size).await.map_err(explain)?;
            pace.check()
        };
        let result = match upload.await {
            Ok(()) => match self.describe(name, info.to_string().into()).await.map_err(explain) {
                refused @ Err(PutError::Refused { .. }) => refused,
                // Without an answer the object may exist, and then it must be whole.
                stored_or_unknown => return stored_or_unknown.and_then(|()| pace.check()),
            },
            Err(error) => Err(error),
        };
        let _is_swept_later = self.purge(&chunks).await;
        result
    }

    pub async fn get(&self, name: &str) -> Result<Vec<u8>, String> {
        let mut object = within(STALL, self.store.get(name)).await?;
        let mut bytes = Vec::new();
        while bytes.len() <= MAX_OBJECT_BYTES {
            bytes.reserve(1 << 20);
            if within(STALL, object.read_buf(&mut bytes)).await? == 0 {
                return Ok(bytes);
            }
        }
        Err(format!("it is larger than {} GiB", MAX_OBJECT_BYTES >> 30))
    }

    pub async fn delete(&self, name: &str) -> Result<(), String> {
        let subject = self.info_subject(name);
        let info = self.info(&subject).await?;
        self.purge(&subject).await?;
        self.purge(&self.chunk_subject(&info.nuid)).await
    }

    pub async fn contents(&self) -> Result<Contents, String> {
        // The chunks first, so that an upload that ends meanwhile is seen with its name.
        let mut loose_chunks = self.subjects(&self.chunk_subject(">")).await?;
        let mut objects = Vec::new();
        for subject in self.subjects(&format!("$O.{}.M.>", self.bucket)).await?.keys() {
            let info = self.info(subject).await?;
            loose_chunks.remove(&self.chunk_subject(&info.nuid));
            objects.push(info);
        }
        Ok(Contents { objects, loose_chunks })
    }

    /// Removes all messages under a subject.
    pub async fn purge(&self, subject: &str) -> Result<(), String> {
        within(STALL, self.stream.purge().filter(subject).into_future()).await.map(drop)
    }

    async fn upload(
        &self,
        subject: &str,
        mut bytes: Bytes,
        chunk_size: usize,
        pace: &mut Pace,
    ) -> Result<(), PublishError> {
        let subject = Subject::from(subject);
        while !bytes.is_empty() {
            let chunk = bytes.split_to(bytes.len().min(chunk_size));
            let sent = Instant::now();
            self.context.publish(subject.clone(), chunk).await?.await?;
            pace.note_chunk(sent);
        }
        Ok(())
    }

    /// Finds out whether so many bytes fit by storing them, as a server does not tell clients of its own limit.
    async fn try_room(&self, bytes: usize, chunk_size: usize) -> Result<(), PublishError> {
        let subject = self.chunk_subject(&unique::label(22));
        let result = self.upload(&subject, vec![0; bytes].into(), chunk_size, &mut Pace::new()).await;
        let _is_swept_later = self.purge(&subject).await;
        result
    }

    async fn describe(&self, name: &str, info: Bytes) -> Result<(), PublishError> {
        let mut headers = HeaderMap::new();
        headers.insert("Nats-Rollup", "sub");
        self.context.publish_with_headers(self.info_subject(name), headers, info).await?.await.map(drop)
    }

    /// An object's description. It asks the NATS leader, since a replica may be behind.
    async fn info(&self, subject: &str) -> Result<ObjectInfo, String> {
        let message = within(CALL_TIMEOUT, self.stream.get_last_raw_message_by_subject(subject)).await?;
        serde_json::from_slice(&message.payload).map_err(|error| error.to_string())
    }

    /// The number of messages under each subject that `filter` matches.
    async fn subjects(&self, filter: &str) -> Result<HashMap<String, usize>, String> {
        within(STALL, async { self.stream.info_with_subjects(filter).await?.try_collect().await }).await
    }

    fn chunk_subject(&self, nuid: &str) -> String {
        format!("$O.{}.C.{nuid}", self.bucket)
    }

    fn info_subject(&self, name: &str) -> String {
        format!("$O.{}.M.{}", self.bucket, BASE64_URL_SAFE.encode(name))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_upload_fails_after_a_pause_at_any_point() {
        let long_ago = Instant::now().checked_sub(MAX_UPLOAD_PAUSE).unwrap();
        let mut pace = Pace::new();
        pace.note_chunk(Instant::now());
        assert!(pace.check().is_ok());
        pace.note_chunk(long_ago);
        assert!(pace.check().is_err());
        pace.note_chunk(Instant::now());
        assert!(pace.check().is_err());
    }
}
