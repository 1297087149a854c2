//! kill -9, of a gateway and of NATS.

use super::kit::*;

#[test]
fn a_single_node_that_is_killed_again_and_again_forgets_nothing() {
    let stage = Stage::start();
    let mut node = stage.node(|site| site);
    let load = Load::start(&stage, &[&node]);
    for cut in Cut::ALL {
        load.await_changes(2, Outcome::Acknowledged);
        assert_eq!(load.cut(load.witness(), 0, cut), Outcome::Acknowledged);
        node.restart();
    }
    load.finish().assert_promise_kept();
}

#[test]
fn a_killed_member_catches_up_before_it_serves_and_what_it_acknowledged_stays() {
    let (stage, nats) = (Stage::start(), Nats::single());
    let mut nodes = [(); 3].map(|()| stage.member(&nats, LEASE));
    let load = Load::start(&stage, &nodes.each_ref());
    for (victim, survivor) in [(0, 1), (2, 0)] {
        let [last_words, missed] = [(); 2].map(|()| load.witness());
        assert_eq!(load.cut(last_words, victim, Cut::Subject), Outcome::Acknowledged);
        nodes[victim].process.kill();
        assert_eq!(load.cut(missed, survivor, Cut::Fact), Outcome::Acknowledged);
        load.await_changes(2, Outcome::Acknowledged);
        nodes[victim].restart();
        assert_eq!(nodes[victim].get("/", &load.token(missed)).verdict(), "403 no_permit");
    }
    load.finish().assert_promise_kept();
}

#[test]
fn the_death_of_the_nats_leader_loses_no_change_and_cuts_no_stream() {
    let (stage, mut nats) = (Stage::start(), Nats::cluster());
    let nodes = [(); 3].map(|()| stage.member(&nats, LONG_LEASE));
    let load = Load::start(&stage, &nodes.each_ref());
    let (bystander, leader) = (load.witness(), nats.leader());
    assert_eq!(load.cut(load.witness(), 1, Cut::Subject), Outcome::Acknowledged);
    nats.servers[leader].kill();
    assert_ne!(nats.leader(), leader);
    load.await_changes(6, Outcome::Acknowledged);
    load.await_flow(bystander);
    nats.servers[leader].restart();
    nats.await_whole();
    load.finish().assert_promise_kept();
    for node in &nodes {
        assert_eq!(node.metric("watchgate_streams_cut_total", &[("reason", "unavailable")]), 0.0);
    }
}

#[test]
fn when_nats_and_every_gateway_are_killed_at_once_all_comes_back() {
    let (stage, mut nats) = (Stage::start(), Nats::cluster());
    let mut nodes = [(); 2].map(|()| stage.member(&nats, "lease = \"5s\""));
    let load = Load::start(&stage, &nodes.each_ref());
    assert_eq!(load.cut(load.witness(), 1, Cut::Subject), Outcome::Acknowledged);
    // The gateways first: a revocation that one could not store would rightly die with it.
    nodes.iter_mut().for_each(|node| node.process.kill());
    nats.servers.iter_mut().for_each(NatsServer::kill);
    nats.servers.iter_mut().for_each(NatsServer::restart);
    nats.leader();
    nodes.iter_mut().for_each(|node| node.restart());
    load.finish().assert_promise_kept();
}

#[test]
fn members_refuse_while_nats_is_dead_and_recover_by_themselves() {
    let (stage, mut nats) = (Stage::start(), Nats::single());
    let nodes = [(); 2].map(|()| stage.member(&nats, LEASE));
    let load = Load::start(&stage, &nodes.each_ref());
    let witness = load.witness();
    nats.servers[0].kill();
    assert_eq!(load.cut(witness, 0, Cut::Subject), Outcome::NotDurable);
    for node in &nodes {
        node.await_readiness(503);
        assert_eq!(node.verdict(), "503 unavailable");
    }
    nats.servers[0].restart();
    load.finish().assert_promise_kept();
}
