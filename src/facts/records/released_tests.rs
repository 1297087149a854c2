//! The records in `tests/released`, read as this version's types. A member that has a default would otherwise
//! be lost without an error when it is renamed.

use std::collections::BTreeSet;
use std::path::Path;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::facts::{
    Alias, Client, Dossier, EventStream, Heard, Linking, Observed, Person, PolicyVersion, Queued, Retention,
    Revocation, Sharing, SignIn, Spent, User,
};
use crate::store::{Kind, Records, backup};

/// The export of each release's cluster, which has the most kinds of record.
fn exports() -> Vec<Records> {
    let releases = std::fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/released")).unwrap();
    let files = releases.map(|release| release.unwrap().path().join("nats/export.jsonl")).filter(|file| file.exists());
    let exports: Vec<_> = files.map(|file| backup::read(&std::fs::read_to_string(file).unwrap()).unwrap()).collect();
    assert!(!exports.is_empty());
    exports
}

fn written_again<R: Serialize + DeserializeOwned>(stored: &str) -> Value {
    serde_json::to_value(serde_json::from_str::<R>(stored).unwrap()).unwrap()
}

/// The paths of the members of `stored` that `again` lacks or has changed.
fn losses(stored: &Value, again: Option<&Value>, path: &str) -> Vec<String> {
    let below = |key: &dyn std::fmt::Display| format!("{path}/{key}");
    match (stored, again) {
        (Value::Object(members), Some(again)) => {
            members.iter().flat_map(|(name, value)| losses(value, again.get(name), &below(name))).collect()
        }
        (Value::Array(items), Some(again)) => {
            items.iter().enumerate().flat_map(|(index, item)| losses(item, again.get(index), &below(&index))).collect()
        }
        _ if again == Some(stored) => Vec::new(),
        _ => vec![path.to_owned()],
    }
}

#[test]
fn every_member_of_every_released_record_is_read_and_written_back() {
    let mut kinds = BTreeSet::new();
    for (kind, key, stored) in exports().iter().flat_map(Records::iter) {
        kinds.insert(kind);
        let again = match kind {
            // The end-to-end tests compare all that these hold.
            Kind::Entity | Kind::Environment | Kind::Key => continue,
            Kind::Revocation => written_again::<Revocation>(stored),
            Kind::User => written_again::<User>(stored),
            Kind::Client => written_again::<Client>(stored),
            Kind::SignIn => written_again::<SignIn>(stored),
            Kind::PolicyVersion => written_again::<PolicyVersion>(stored),
            Kind::Sharing => written_again::<Sharing>(stored),
            Kind::Dossier => written_again::<Dossier>(stored),
            Kind::Heard => written_again::<Heard>(stored),
            Kind::Retention => written_again::<Retention>(stored),
            Kind::Alias => written_again::<Alias>(stored),
            Kind::Person => written_again::<Person>(stored),
            Kind::EventStream => written_again::<EventStream>(stored),
            Kind::Queued => written_again::<Queued>(stored),
            Kind::Spent => written_again::<Spent>(stored),
            Kind::Linking => written_again::<Linking>(stored),
            Kind::Observed => written_again::<Observed>(stored),
        };
        let lost = losses(&serde_json::from_str(stored).unwrap(), Some(&again), "");
        assert!(lost.is_empty(), "{} {key} loses {lost:?}", kind.name());
    }
    assert_eq!(kinds.len(), 19, "a kind of record is in no recording: {kinds:?}");
}

#[test]
fn a_renamed_or_changed_member_counts_as_lost() {
    let stored = serde_json::json!({"told": {"epoch": "a"}, "list": [{"at": 1}], "same": null});
    let again = serde_json::json!({"last_sent": {"epoch": "a"}, "list": [{"at": 2}], "same": null, "new": 1});
    assert_eq!(losses(&stored, Some(&again), ""), ["/told", "/list/0/at"]);
}
