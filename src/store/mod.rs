//! Durable state: JSON records by kind and key, in SQLite for one gateway or on NATS JetStream for several.

pub mod backup;
mod embedded;
mod nats;
mod record;
mod scrub;
#[cfg(test)]
mod tests;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use embedded::Embedded;
use nats::Replica;
pub use nats::{Cluster, Login, NatsSettings, News, Peer, Receipt};
pub use record::{Kind, Records, Write};

pub enum Store {
    Embedded(Embedded),
    Shared(Replica),
}

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("{0}: another watchgate process owns this state folder")]
    Owned(PathBuf),
    #[error("{0}: {1}")]
    Folder(PathBuf, io::Error),
    #[error("the state was written by a newer watchgate (format {found}; this one reads up to {known})")]
    Newer { found: i64, known: i64 },
    #[error("the stored {kind} {key:?} cannot be used: {cause}")]
    Record { kind: &'static str, key: String, cause: String },
    #[error("{0}")]
    Unusable(String),
    #[error("the state database failed: {0}")]
    Database(#[from] rusqlite::Error),
    /// Nothing was written. The writer takes up the [`News`] and tries again.
    #[error("other nodes kept writing first")]
    Overtaken,
    #[error("the shared store does not answer: {0}")]
    Away(String),
    /// The writes were sent. If they did arrive, they come back as [`News`].
    #[error("the shared store has not confirmed it: {0}")]
    Unconfirmed(String),
}

impl StoreError {
    pub fn key(name: &str, cause: &str) -> Self {
        Self::Record { kind: Kind::Key.name(), key: name.to_owned(), cause: cause.to_owned() }
    }
}

impl Store {
    pub fn open(folder: &Path) -> Result<Self, StoreError> {
        Embedded::open(folder).map(Self::Embedded)
    }

    /// A store that forgets, for policy tests.
    pub fn in_memory() -> Result<Self, StoreError> {
        Embedded::in_memory().map(Self::Embedded)
    }

    /// Blocks until it has read all that is stored. It gives up after `patience` without progress.
    pub fn connect(settings: NatsSettings, patience: Duration) -> Result<Self, StoreError> {
        Replica::connect(settings, patience).map(Self::Shared)
    }

    /// All that a state folder holds at one moment, also while a gateway owns it.
    pub fn read_folder(folder: &Path) -> Result<Records, StoreError> {
        Embedded::read_only(folder)
    }

    /// Calls `visit` with the key and value of each record of a kind.
    pub fn each(&self, kind: Kind, mut visit: impl FnMut(&str, &str) -> Result<(), String>) -> Result<(), StoreError> {
        let mut visit = |key: &str, value: &str| {
            visit(key, value).map_err(|cause| StoreError::Record { kind: kind.name(), key: key.to_owned(), cause })
        };
        match self {
            Self::Embedded(store) => store.each(kind, visit),
            Self::Shared(replica) => replica.records().of(kind).try_for_each(|(key, value)| visit(key, value)),
        }
    }

    pub fn records(&self) -> Result<Records, StoreError> {
        match self {
            Self::Embedded(store) => store.records(),
            Self::Shared(replica) => Ok(replica.records().clone()),
        }
    }

    /// The key record called `name`. `make` is asked for it the first time; of several nodes' keys the first counts.
    /// It passes over news, so it comes before anything else is read.
    pub fn key(&mut self, name: &str, make: impl Fn() -> Option<String>) -> Result<String, StoreError> {
        loop {
            let mut found = None;
            self.each(Kind::Key, |key, value| {
                found = found.take().or((key == name).then(|| value.to_owned()));
                Ok(())
            })?;
            if let Some(record) = found {
                return Ok(record);
            }
            let record = make().ok_or_else(|| StoreError::key(name, "the system has no random numbers"))?;
            match self.commit(&[Write { kind: Kind::Key, key: name.to_owned(), value: Some(record) }]) {
                Ok(()) => self.applied(None),
                Err(StoreError::Overtaken) => self.pass_over_news(),
                Err(error) => return Err(error),
            }
        }
    }

    /// All or nothing, and on disk when it returns. [`Self::applied`] follows once the writes are in force.
    pub fn commit(&mut self, writes: &[Write]) -> Result<(), StoreError> {
        match self {
            _ if writes.is_empty() => Ok(()),
            Self::Embedded(store) => store.commit(writes),
            Self::Shared(replica) => replica.commit(writes),
        }
    }

    /// The oldest change that is stored and not yet in force here.
    pub fn news(&self) -> Option<Arc<News>> {
        self.cluster()?.news()
    }

    /// Says that the oldest of the [`Self::news`] is in force. `report` goes to the node that wrote it.
    pub fn applied(&mut self, report: Option<serde_json::Value>) {
        if let Self::Shared(replica) = self {
            replica.applied(report);
        }
    }

    /// For a reader that has nothing to put in force.
    pub fn pass_over_news(&mut self) {
        while self.news().is_some() {
            self.applied(None);
        }
    }

    pub fn cluster(&self) -> Option<&Arc<Cluster>> {
        match self {
            Self::Embedded(_) => None,
            Self::Shared(replica) => Some(&replica.cluster),
        }
    }
}
