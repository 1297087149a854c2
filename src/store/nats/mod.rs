//! The store that several gateways share: one ordered log on NATS JetStream, of changes and leases.
//!
//! JetStream orders and replicates the entries. Each node reads them all and keeps every record in memory.

mod checkpoint;
mod cluster;
mod deciding;
mod lease;
mod ledger;
mod log;
mod notes;
mod objects;
mod questions;
mod reader;
mod sweep;
mod turn;

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
pub use cluster::{Cluster, News, Receipt};
use ledger::{Body, Entry};
use log::Log;
pub use log::{Login, NatsSettings};
pub use notes::Peer;
use objects::PutError;
use serde_json::Value as Json;
use smol_str::SmolStr;
use tokio::runtime::{self, Handle};
use tokio::sync::oneshot;

use super::{Records, StoreError, Write};
use crate::unique;

/// It outlasts the election of a new leader.
const COMMIT_TIMEOUT: Duration = Duration::from_secs(20);
const RETRY_PAUSE: Duration = Duration::from_millis(200);
/// A large change is stored only if it leaves this much room for leases and revocations.
const HEADROOM_BYTES: usize = 256 << 10;
/// Answers to other nodes evaluate policies, which recurses.
const STACK_BYTES: usize = 16 << 20;

/// The records that are in force on this node.
pub struct Replica {
    pub cluster: Arc<Cluster>,
    records: Records,
    /// Dropping it ends the store's thread.
    _running: oneshot::Sender<()>,
}

impl Replica {
    pub fn connect(settings: NatsSettings, patience: Duration) -> Result<Self, StoreError> {
        let failed = |error: std::io::Error| StoreError::Unusable(format!("the store's thread cannot start: {error}"));
        let mut runtime = runtime::Builder::new_current_thread();
        let runtime = runtime.enable_all().thread_stack_size(STACK_BYTES).build().map_err(failed)?;
        let ((running, stopped), (opened, cluster)) = (oneshot::channel(), std::sync::mpsc::sync_channel(1));
        runtime.spawn(async move { opened.send(open_patiently(&settings, patience).await).is_ok() });
        let thread = std::thread::Builder::new().name("store".to_owned());
        thread.spawn(move || (runtime.block_on(stopped).is_ok(), runtime.shutdown_background())).map_err(failed)?;
        let cluster = cluster.recv().map_err(|error| StoreError::Away(error.to_string()))??;
        let mut replica = Self { cluster, records: Records::default(), _running: running };
        replica.catch_up(patience).map(|()| replica)
    }

    pub fn records(&self) -> &Records {
        &self.records
    }

    pub fn applied(&mut self, report: Option<Json>) {
        if let Some(news) = self.cluster.applied(report) {
            self.records = news.records.clone();
        }
    }

    /// The log itself says how it went: the next change that counts is either this one or another's.
    pub fn commit(&mut self, writes: &[Write]) -> Result<(), StoreError> {
        let (cluster, id) = (&self.cluster, SmolStr::from(unique::label(16)));
        let after = self.await_turn()?;
        let (entry, is_large) = self.pack(&id, after, writes)?;
        let sender = cluster.clone();
        let sending = cluster.runtime.spawn(async move {
            while sender.append_bytes(entry.clone()).await.is_err() {
                tokio::time::sleep(RETRY_PAUSE).await;
            }
        });
        // Every node reads a large change before it counts.
        let patience = COMMIT_TIMEOUT + Duration::from_millis(writes.len() as u64 / 10);
        let (since, mut progress) = (Instant::now(), cluster.progress.lock());
        while progress.incoming.is_empty() && since.elapsed() < patience && !cluster.is_cut_off(&progress) {
            cluster.changed.wait_for(&mut progress, RETRY_PAUSE);
        }
        sending.abort();
        match progress.incoming.front().and_then(|news| news.origin.as_ref()) {
            Some((winner, _)) if *winner == id => Ok(()),
            Some(_) => {
                drop(progress);
                if is_large {
                    // The next attempt needs its room.
                    let deleter = cluster.clone();
                    let _is_swept_later = cluster.run(async move { deleter.delete_spare_objects().await });
                }
                Err(StoreError::Overtaken)
            }
            None => Err(StoreError::Unconfirmed(progress.trouble())),
        }
    }

    /// Returns the position of the change that the next one builds on.
    fn await_turn(&self) -> Result<u64, StoreError> {
        let (cluster, mut progress) = (&self.cluster, self.cluster.progress.lock());
        loop {
            match progress.turns.wait_for(&cluster.id) {
                _ if !progress.incoming.is_empty() => return Err(StoreError::Overtaken),
                _ if cluster.is_cut_off(&progress) => return Err(StoreError::Away(progress.trouble())),
                Duration::ZERO => return Ok(progress.receipt.position),
                wait => drop(cluster.changed.wait_for(&mut progress, wait.min(RETRY_PAUSE))),
            }
        }
    }

    /// The entry for a change, and whether its writes went into an object.
    fn pack(&self, id: &SmolStr, after: u64, writes: &[Write]) -> Result<(Bytes, bool), StoreError> {
        let body = serde_json::to_vec(writes).map_err(log::away)?;
        let limit = self.cluster.log.message_limit();
        let is_large = body.len() > limit;
        let body = if is_large {
            let cluster = self.cluster.clone();
            let name = format!("{after}-{id}");
            let put = async move {
                cluster.log.objects.put(&name, body.into(), limit, HEADROOM_BYTES).await.map(|()| Body::Object(name))
            };
            self.cluster.run(put).ok_or_else(|| log::away("the store has stopped"))?.map_err(|error| match error {
                PutError::Refused { .. } => StoreError::Unusable(error.to_string()),
                PutError::Failed(cause) => StoreError::Away(cause),
            })?
        } else {
            Body::Writes(writes.to_vec())
        };
        let entry = Entry::Change { id: id.clone(), by: self.cluster.id.clone(), after, body };
        Ok((serde_json::to_vec(&entry).map_err(log::away)?.into(), is_large))
    }

    fn catch_up(&mut self, patience: Duration) -> Result<(), StoreError> {
        let (end, mut moved) = (*self.cluster.known.borrow(), (0, Instant::now()));
        loop {
            let progress = self.cluster.progress.lock();
            let (read, trouble, has_failed) = (progress.ledger.read, progress.trouble(), progress.has_left);
            drop(progress);
            while self.cluster.news().is_some() {
                self.applied(None);
            }
            moved = if read > moved.0 { (read, Instant::now()) } else { moved };
            if has_failed || moved.1.elapsed() > patience {
                return Err(StoreError::Unusable(format!("the shared store cannot be read: {trouble}")));
            } else if read >= end {
                return Ok(());
            }
            self.cluster.wait_for_news(Duration::from_millis(10));
        }
    }
}

async fn open_patiently(settings: &NatsSettings, patience: Duration) -> Result<Arc<Cluster>, StoreError> {
    let (since, mut told) = (Instant::now(), String::new());
    loop {
        match open(settings).await {
            Err(StoreError::Away(cause)) if since.elapsed() < patience => {
                if cause != told {
                    tracing::warn!("waiting for the shared store: {cause}");
                }
                told = cause;
                tokio::time::sleep(RETRY_PAUSE).await;
            }
            result => return result,
        }
    }
}

async fn open(settings: &NatsSettings) -> Result<Arc<Cluster>, StoreError> {
    let (log, id) = (Log::open(settings).await?, SmolStr::from(unique::label(16)));
    let (feed, heard) = (log.subscribe("feed").await?, log.subscribe("note").await?);
    let questions = log.subscribe(&format!("ask.{id}")).await?;
    let end = log.extent().await.map_err(StoreError::Away)?.last_sequence;
    let (notes, unsent) = notes::Outbox::open();
    let cluster = Arc::new(Cluster {
        id,
        name: settings.node.clone(),
        lease: Default::default(),
        lease_length: settings.lease,
        serve_stale: settings.serve_stale,
        log,
        runtime: Handle::current(),
        progress: Default::default(),
        changed: Default::default(),
        known: tokio::sync::watch::Sender::new(end),
        notes,
        peer: Default::default(),
    });
    tokio::spawn(cluster.clone().keep_reading(feed));
    tokio::spawn(cluster.clone().keep_listening(heard));
    tokio::spawn(cluster.clone().keep_answering(questions));
    tokio::spawn(cluster.clone().keep_sending(unsent));
    tokio::spawn(cluster.clone().keep_sweeping());
    Ok(cluster)
}
