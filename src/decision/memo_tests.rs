//! What the memo keeps alive.

use std::path::Path;

use serde_json::json;

use super::*;
use crate::config::{Loader, Place, Source};
use crate::facts::{Claim, Identity, uid};
use crate::routing::Mapping;

fn rules(policy: &str) -> Rules {
    let files = vec![Source::new(Path::new("main.cedar"), policy.to_owned())];
    Rules::compile(files, [None, None], jiff::tz::TimeZone::UTC, None, &mut Loader::default())
}

/// A caller with `note` as a claim reads a lamp.
fn ask(memo: &Memo, rules: &Rules, note: &str) -> Arc<Decision> {
    let claims = Claim::new(&json!({"note": note})).unwrap();
    let identity = Identity { claims, ..Identity::named(uid::new(&uid::SUBJECT, "city/alice")) };
    let mapping = Mapping::direct(&uid::parse("Device::lamp").unwrap(), Place::file(Path::new("test")));
    let target = mapping.target(Vec::new(), "read");
    let question = Question { identity: &identity, target: &target, request: None, mqtt: None, overlay: None };
    memo.decide(&question, rules, &Facts::default(), 0)
}

#[test]
fn the_values_that_decisions_saw_count_against_the_capacity() {
    let memo = Memo::default();
    let rules = rules(r#"permit (principal, action, resource) when { principal.claims.note != "" };"#);
    let note = "x".repeat(64 << 10);
    let asked: Vec<_> =
        (0..2 * CAPACITY_BYTES / note.len()).map(|_| Arc::downgrade(&ask(&memo, &rules, &note))).collect();
    let kept_bytes = note.len() * asked.iter().filter(|decision| decision.strong_count() > 0).count();
    assert!((CAPACITY_BYTES / 2..CAPACITY_BYTES).contains(&kept_bytes), "{kept_bytes}");
}

#[test]
fn decisions_by_replaced_rules_go_and_a_late_request_does_not_bring_them_back() {
    let memo = Memo::default();
    let [old, new, shadow] = [(); 3].map(|()| rules("permit (principal, action, resource);"));
    let kept = |rules| Arc::downgrade(&ask(&memo, rules, ""));
    let [by_old, by_shadow] = [&old, &shadow].map(kept);
    memo.keep_only(&new, Some(&shadow));
    let [late, by_new] = [&old, &new].map(kept);
    assert_eq!([by_old, late, by_shadow, by_new].map(|decision| decision.strong_count()), [0, 0, 1, 1]);
}

#[test]
fn a_decision_that_is_kept_elsewhere_keeps_no_policy_alive() {
    let rules = rules("forbid (principal, action, resource) when { principal.missing };");
    let policy = Arc::downgrade(&rules.index.policies[0]);
    let decision = ask(&Memo::default(), &rules, "");
    drop(rules);
    assert_eq!((decision.policies().collect::<Vec<_>>(), policy.strong_count()), (vec!["main.cedar:1"], 0));
}
