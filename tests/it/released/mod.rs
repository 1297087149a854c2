//! What each release stored opens whole. `tests/released/` has a recording for each; its README says how to add one.

mod record;
mod recording;
mod replay;

use std::path::{Path, PathBuf};

use recording::{Recording, StoreKind};
use replay::Replay;

/// With the name of a new folder in `tests/released`, the recordings of this binary are kept there.
const KEEP_AS: &str = "WATCHGATE_RECORD";

fn folder_of_releases() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/released")
}

fn recordings(store: StoreKind) -> Vec<Recording> {
    let entries = std::fs::read_dir(folder_of_releases()).unwrap().map(|entry| entry.unwrap().path());
    let releases = entries.filter(|path| path.is_dir());
    let recordings: Vec<_> = releases.map(|release| Recording(release.join(store.name()))).collect();
    assert!(!recordings.is_empty());
    recordings
}

#[test]
fn a_released_database_opens_whole() {
    for recording in recordings(StoreKind::Sqlite) {
        Replay::of_store(&recording, StoreKind::Sqlite).assert_whole();
    }
}

#[test]
fn a_released_nats_log_opens_whole() {
    for recording in recordings(StoreKind::Nats) {
        Replay::of_store(&recording, StoreKind::Nats).assert_whole();
    }
}

#[test]
fn a_released_export_restores_whole_into_the_other_store() {
    for (from, to) in [(StoreKind::Sqlite, StoreKind::Nats), (StoreKind::Nats, StoreKind::Sqlite)] {
        recordings(from).iter().for_each(|recording| Replay::of_export(recording, to).assert_whole());
    }
}

#[test]
fn what_this_binary_stores_opens_whole() {
    let scratch = tempfile::TempDir::new().unwrap();
    let release = std::env::var_os(KEEP_AS).map_or(scratch.path().into(), |name| folder_of_releases().join(name));
    for store in [StoreKind::Sqlite, StoreKind::Nats] {
        let recording = Recording(release.join(store.name()));
        record::record(&recording, store);
        Replay::of_store(&recording, store).assert_whole();
    }
}
