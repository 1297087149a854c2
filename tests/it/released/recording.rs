//! The files of one recording.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::rig::Ran;

/// The names that stand in a recorded configuration for the addresses of one run.
pub const PLACEHOLDERS: [&str; 4] = ["@LISTENER@", "@ADMIN@", "@METRICS@", "@UPSTREAM@"];

#[derive(Clone, Copy, PartialEq)]
pub enum StoreKind {
    Sqlite,
    Nats,
}

/// A folder with a site's files, its store, an export of that store, and what the gateway answered.
pub struct Recording(pub PathBuf);

/// What the recorded gateway said and handed out.
#[derive(Default, Serialize, Deserialize)]
pub struct Answers {
    /// When the recording ended.
    pub time: i64,
    pub origin: String,
    /// The answers to GETs of the admin API, by target.
    pub admin: BTreeMap<String, Value>,
    /// The JWKS at each path.
    pub keys: BTreeMap<String, Value>,
    pub requests: Vec<Exchange>,
    pub client_secret: String,
    pub recovery_code: String,
    pub party_stream: String,
    /// The claims of the events in the party's outbox.
    pub queued: Vec<Value>,
}

/// A GET with one credential, and its verdict.
#[derive(Serialize, Deserialize)]
pub struct Exchange {
    pub label: String,
    pub target: String,
    pub header: (String, String),
    pub verdict: String,
}

impl StoreKind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Sqlite => "sqlite",
            Self::Nats => "nats",
        }
    }
}

impl Recording {
    pub fn site(&self) -> PathBuf {
        self.0.join("site.tar.gz")
    }

    pub fn store(&self) -> PathBuf {
        self.0.join("store.tar.gz")
    }

    pub fn export(&self) -> PathBuf {
        self.0.join("export.jsonl")
    }

    pub fn answers(&self) -> PathBuf {
        self.0.join("answers.json")
    }
}

pub fn pack(archive: &Path, folder: &Path, names: &[&str]) {
    let anonymous = ["--owner=0", "--group=0", "--numeric-owner"];
    Ran::of(Command::new("tar").args(anonymous).arg("-czf").arg(archive).arg("-C").arg(folder).args(names)).ok();
}

pub fn unpack(archive: &Path, folder: &Path) {
    Ran::of(Command::new("tar").arg("-xzf").arg(archive).arg("-C").arg(folder)).ok();
}
