//! A member that clients can reach, and that cannot reach NATS.

use std::time::Instant;

use super::kit::*;

/// `mending` is what the network does, step by step, when the partition ends.
fn partition(flow: Flow, mending: &[Flow]) {
    let (stage, nats) = (Stage::start(), Nats::single());
    let (near, (far, network)) = (stage.member(&nats, LEASE), stage.remote_member(&nats, LEASE, |site| site));
    let load = Load::start(&stage, &[&near, &far]);
    let [cut_near, cut_far, bystander] = [(); 3].map(|()| load.witness());
    network.set(flow);
    eventually("the change is acknowledged", || load.cut(cut_near, 0, Cut::Subject) == Outcome::Acknowledged);
    far.await_readiness(503);
    assert_eq!(far.verdict(), "503 unavailable");
    far.audited(json!({"event": "cut", "subject": bystander.to_string(), "reason": "unavailable"}));
    assert_eq!(load.cut(cut_far, 1, Cut::Session), Outcome::NotDurable);
    load.await_changes(2, Outcome::Acknowledged);
    mending.iter().for_each(|&flow| network.set(flow));
    load.await_flow(bystander);
    load.finish().assert_promise_kept();
}

#[test]
fn a_member_in_a_black_hole_stops_serving_and_what_was_held_up_does_no_harm() {
    partition(Flow::Silent, &[Flow::Open]);
}

#[test]
fn a_member_that_is_heard_but_hears_nothing_stops_serving() {
    partition(Flow::ToServer, &[Flow::Open]);
}

#[test]
fn a_member_that_hears_but_is_not_heard_stops_serving_and_survives_the_loss_of_its_connection() {
    partition(Flow::ToClient, &[Flow::Down, Flow::Open]);
}

#[test]
fn a_member_that_may_serve_stale_breaks_the_promise_alone_and_only_for_that_long() {
    let (stage, nats) = (Stage::start(), Nats::single());
    let near = stage.member(&nats, LEASE);
    let (far, network) = stage.remote_member(&nats, &format!("{LEASE}\nserve_stale = \"8s\""), |site| site);
    let load = Load::start(&stage, &[&near, &far]);
    let [witness, bystander] = [(); 2].map(|()| load.witness());
    let parted = Instant::now();
    network.set(Flow::Silent);
    eventually("the change is acknowledged", || load.cut(witness, 0, Cut::Subject) == Outcome::Acknowledged);
    far.audited(json!({"event": "cut", "subject": bystander.to_string(), "reason": "unavailable"}));
    assert_eq!(far.verdict(), "503 unavailable");
    let refusing = Instant::now();
    load.await_changes(2, Outcome::Acknowledged);
    // With its old connection gone, it has to catch up before it may serve again.
    [Flow::Down, Flow::Open].into_iter().for_each(|flow| network.set(flow));

    let history = load.finish();
    assert_eq!(history.gaps(), [""; 0]);
    assert!(!history.breaches().is_empty(), "it did not serve stale");
    for breach in history.breaches() {
        let is_excused = |message: Message| message.node == 1 && (parted..refusing).contains(&message.sent);
        assert!(matches!(breach, Breach::Crossed { message, .. } if is_excused(message)), "{breach:#?}");
    }
}
