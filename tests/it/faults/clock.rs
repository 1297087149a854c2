//! The wall clock steps, by libfaketime. The monotonic clock is left alone, as when NTP or a person sets the time.

use super::kit::*;

const HOUR: i64 = 3600;

fn with_own_clock(site: Site) -> Site {
    let preload = format!("LD_PRELOAD={}", faketime_library().display());
    let settings = ["FAKETIME_TIMESTAMP_FILE=clock", "FAKETIME_NO_CACHE=1", "FAKETIME_DONT_FAKE_MONOTONIC=1"];
    site.file("clock", "+0").under(&[&["env", &preload], &settings[..]].concat())
}

/// Sets the node's clock to so many seconds from the true time, and sees that it reads so.
#[track_caller]
fn step(node: &Node, seconds: i64) {
    node.write("clock", format!("{seconds:+}"));
    let path = format!("/{}", fastrand::u64(..));
    node.send(Request::get(&path));
    let time: jiff::Timestamp = node.audited(json!({"path": path}))["time"].as_str().unwrap().parse().unwrap();
    assert!((time.as_second() - seconds - now()).abs() < 60, "the clock did not step: {time}");
}

#[test]
fn steps_forward_and_back_undo_no_change_and_disturb_no_valid_token() {
    let stage = Stage::start();
    let mut node = stage.node(with_own_clock);
    let load = Load::start(&stage, &[&node]);
    for (seconds, cut) in [2 * HOUR, -2 * HOUR, HOUR, 0].into_iter().zip(Cut::ALL) {
        let [witness, bystander] = [(); 2].map(|()| load.witness());
        step(&node, seconds);
        assert_eq!(load.cut(witness, 0, cut), Outcome::Acknowledged);
        load.await_changes(2, Outcome::Acknowledged);
        load.await_flow(bystander);
    }
    node.restart();
    load.finish().assert_promise_kept();
}

#[test]
fn a_step_past_the_end_of_every_token_cuts_all_and_the_step_back_lets_no_revoked_one_in() {
    let stage = Stage::start();
    let mut node = stage.node(with_own_clock);
    let load = Load::start(&stage, &[&node]);
    let bystander = load.witness();
    step(&node, 5 * HOUR);
    for protocol in ["sse", "websocket", "mqtt"] {
        let subject = bystander.to_string();
        node.audited(json!({"event": "cut", "subject": subject, "protocol": protocol, "reason": "expired"}));
    }
    node.restart();
    load.await_changes(4, Outcome::Acknowledged);
    step(&node, 0);
    load.finish().assert_promise_kept();
}

#[test]
fn a_known_token_whose_subject_is_revoked_while_the_clock_is_behind_stays_out() {
    let stage = Stage::start();
    let mut node = stage.node(with_own_clock);
    let seen = node.token("alice");
    assert_eq!(node.get("/", &seen).verdict(), "200");
    step(&node, -HOUR);
    node.revoke(json!({"subject": "alice"}));
    step(&node, 0);
    for _ in 0..2 {
        assert_eq!(node.get("/", &seen).verdict(), "401 revoked");
        node.restart();
    }
}

#[test]
fn clocks_that_disagree_neither_stretch_a_lease_nor_shorten_the_wait_for_its_end() {
    let (stage, nats) = (Stage::start(), Nats::single());
    let near = stage.node(|site| with_own_clock(site.store(&nats.urls(), LEASE)));
    let (far, network) = stage.remote_member(&nats, LEASE, with_own_clock);
    let load = Load::start(&stage, &[&near, &far]);
    let witness = load.witness();
    network.set(Flow::Silent);
    step(&far, -HOUR);
    step(&near, HOUR);
    eventually("the change is acknowledged", || load.cut(witness, 0, Cut::Subject) == Outcome::Acknowledged);
    far.await_readiness(503);
    network.set(Flow::Open);
    load.witness();
    load.await_changes(4, Outcome::Acknowledged);
    load.finish().assert_promise_kept();
}

#[test]
fn a_second_sign_out_ends_what_a_member_with_a_fast_clock_issued_since_the_first() {
    let (stage, nats) = (Stage::start(), Nats::single());
    let issuer = "[[issuer]]\nname = 'local'\nurl = 'http://127.0.0.1:1'\naudience = 'gateway'\nbuiltin = true";
    let [near, fast] =
        [(); 2].map(|()| stage.node(|site| with_own_clock(site.config(issuer).store(&nats.urls(), LONG_LEASE))));
    step(&fast, 20);
    for _ in 0..2 {
        near.admin_ok("POST", "/v1/clients", json!({"name": "meter"}));
        let minted = fast.admin_ok("POST", "/v1/tokens", json!({"subject": "client:meter"}));
        near.admin_ok("DELETE", "/v1/clients/meter", Value::Null);
        assert_eq!(fast.get("/", minted["token"].as_str().unwrap()).verdict(), "401 revoked");
    }
}

#[test]
fn a_step_forward_removes_no_value_whose_lifetime_is_not_over() {
    let stage = Stage::start();
    let node = stage.node(with_own_clock);
    for (id, ttl) in [("ban", "1h"), ("blink", "1s")] {
        node.cli(&["entity", "set", &format!("Device::{id}"), &format!("mark=of-{id}"), "--ttl", ttl]).ok();
    }
    step(&node, 2 * HOUR);
    let is_stored = |file| std::fs::read(node.path(file)).unwrap().windows(8).any(|part| part == b"of-blink");
    eventually("expired values are removed", || {
        !is_stored("state/watchgate.db") && !is_stored("state/watchgate.db-wal")
    });
    step(&node, 0);
    assert_eq!(node.admin_ok("GET", "/v1/entities/Device/ban", Value::Null)["attrs"]["mark"], "of-ban");
}
