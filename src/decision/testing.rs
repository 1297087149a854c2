//! A small random world, in which most changes matter to someone: policies, facts and times.

use fastrand::Rng;
use serde_json::{Value as Json, json};

use crate::clock::Unix;
use crate::facts::{Document, Draft, Uid, uid};

pub const ZONE: &str = "Europe/Vienna";
/// Half an hour before that zone's clocks go back, on a Sunday: 2026-10-25T00:30:00Z.
pub const START: Unix = 1_792_888_200;
pub const SUBJECTS: [&str; 3] = ["a", "b", "c"];
pub const DEVICES: [&str; 3] = ["d0", "d1", "d2"];

const CONDITIONS: &[&str] = &[
    "principal.level >= resource.level",
    "principal has level && principal.level > 1",
    "resource has owner && resource.owner == principal",
    "resource.owner.place == \"in\"",
    "resource has owner.owner.level",
    "resource.owner in Group::\"city/g1\"",
    "principal in [Group::\"city/g0\", Group::\"city/g2\"]",
    "(if principal has place then principal else resource).level < 2",
    "{x: resource.owner, y: principal}.x.level == 1",
    "Device::\"d0\" has level && Device::\"d0\".level != 2",
    "resource.params.id like \"*1\"",
    "resource.params == {id: \"d2\"}",
    "resource.kind == \"lamp\"",
    "principal.claims.rank > 0",
    "resource.owner.claims has groups",
    "principal.claims == {rank: 1, groups: []}",
    "principal.sub != \"b\"",
    "resource.owner.sub == \"a\"",
    "resource has owner.issuer && resource.owner.issuer == principal.issuer",
    "principal.level",
    "context.env has alert && context.env.alert",
    "context.env.owner.level > 0",
    "context.env == {}",
    "context.action.level < 2",
    "context.action == {level: 1}",
    "action has level",
    "context.request.method == \"GET\"",
    "context.request.path like \"*/d0\"",
    "context.request.ip.isLoopback()",
    "context has mqtt",
    "context.trust.score >= 50",
    "context.time.unix < resource.until",
    "resource.until - context.time.unix > 600",
    "context.time.unix == resource.until",
    "context.time.unix * 2 > resource.until * 2",
    "context.auth.age <= 900",
    "context.time.hour == 2",
    "context.time.minute_of_day < 165",
    "context.time.minute_of_day >= 130 + resource.level",
    "[7, 1].contains(context.time.weekday)",
    "context.time.now < datetime(\"2026-10-25T01:10:00.500Z\")",
    "context.time.now.durationSince(datetime(\"2026-10-25\")) > duration(\"47m\")",
    "context.time.now.offset(duration(\"5m\")).toTime() < duration(\"1h\")",
];

pub fn pick<'a>(rng: &mut Rng, choices: &[&'a str]) -> &'a str {
    choices[rng.usize(..choices.len())]
}

pub fn condition(rng: &mut Rng) -> String {
    match rng.u8(..8) {
        0 => format!("({}) && ({})", condition(rng), condition(rng)),
        1 => format!("({}) || ({})", condition(rng), condition(rng)),
        2 => format!("!({})", condition(rng)),
        _ => pick(rng, CONDITIONS).to_owned(),
    }
}

/// Each policy's effect, scope and condition.
pub fn policies(rng: &mut Rng) -> Vec<(&'static str, String, String)> {
    let policy = |_| {
        let principal = pick(
            rng,
            &[
                "",
                "",
                "",
                " == Subject::\"city/a\"",
                " in Group::\"city/g0\"",
                " is Subject in Group::\"city/g1\"",
                " is Device",
            ],
        );
        let action = pick(
            rng,
            &["", "", " == Action::\"read\"", " in [Action::\"write\", Action::\"all\"]", " in Action::\"all\""],
        );
        let resource = pick(
            rng,
            &["", "", "", " is Device", " == Device::\"d1\"", " in Group::\"city/g2\"", " in Device::\"d0\""],
        );
        let when = if rng.u8(..6) == 0 { String::new() } else { format!("when {{ {} }}", condition(rng)) };
        (
            if rng.u8(..5) == 0 { "forbid" } else { "permit" },
            format!("(principal{principal}, action{action}, resource{resource})"),
            when,
        )
    };
    (0..8).map(policy).collect()
}

pub fn text(policies: &[(&str, String, String)]) -> String {
    policies.iter().map(|(effect, scope, when)| format!("{effect}{scope} {when};\n")).collect()
}

/// One random change to an entity or the environment.
pub fn change(rng: &mut Rng, draft: &mut Draft, now: Unix) {
    let subject = |rng: &mut Rng| format!("city/{}", pick(rng, &SUBJECTS));
    let (name, value) = match rng.u8(..8) {
        0 | 1 => ("level", json!(rng.u8(..4))),
        2 => ("owner", json!({"__entity": {"type": "Subject", "id": subject(rng)}})),
        3 => ("place", json!(pick(rng, &["in", "out"]))),
        4 => ("until", json!(now + rng.i64(-10..1500))),
        5 => ("actions", json!({pick(rng, &["read", "write"]): {"level": rng.u8(..3)}})),
        6 => ("alert", json!(rng.bool())),
        _ => (pick(rng, &["level", "owner", "place", "alert"]), Json::Null),
    };
    let patch = [(name.to_owned(), value)].into_iter().collect();
    let expires = (rng.u8(..4) == 0).then(|| now + rng.i64(1..900));
    let entity: Uid = match rng.u8(..12) {
        0..4 => uid::new(&uid::SUBJECT, subject(rng)),
        4..8 => uid::parse(&format!("Device::{}", pick(rng, &DEVICES))).unwrap(),
        8 => uid::new(&uid::GROUP, format!("city/g{}", rng.u8(..3))),
        9 => uid::new(&uid::ACTION, pick(rng, &["read", "write"])),
        _ => return drop(draft.edit_environment(now, |document| document.patch(patch, expires)).unwrap()),
    };
    // Plain Cedar, which the tests compare with, refuses cycles: a group joins only later ones.
    let parents = match uid::id(&entity) {
        _ if entity.is_action() => vec![uid::new(&uid::ACTION, "all")],
        id => (0..3)
            .map(|n| format!("city/g{n}"))
            .filter(|group| !id.starts_with("city/g") || group.as_str() > id)
            .map(|group| uid::new(&uid::GROUP, group))
            .collect(),
    };
    let regroup = |document: &mut Document, rng: &mut Rng| {
        document.parents = parents.iter().filter(|_| rng.bool()).map(Into::into).collect()
    };
    match rng.u8(..10) {
        0 => drop(draft.delete_entity(&entity)),
        1..4 => drop(draft.edit_entity(&entity, now, |document| regroup(document, rng)).unwrap()),
        _ => drop(draft.edit_entity(&entity, now, |document| document.patch(patch, expires)).unwrap()),
    }
}

/// A step of the clock: mostly short, sometimes over an hour's or a day's end.
pub fn step(rng: &mut Rng) -> i64 {
    let longest = [3, 90, 90, 900, 900, 30_000][rng.usize(..6)];
    rng.i64(1..longest)
}
