//! SIGSTOP and SIGCONT. A process that wakes finds its sockets full, and believes what it believed before.

use super::kit::*;

#[test]
fn a_member_that_wakes_forwards_nothing_that_was_sent_after_a_change_that_it_missed() {
    let (stage, nats) = (Stage::start(), Nats::single());
    let nodes = [(); 2].map(|()| stage.member(&nats, LEASE));
    let load = Load::start(&stage, &nodes.each_ref());
    for (sleeper, cut) in [(1, Cut::Subject), (0, Cut::Fact)] {
        let witness = load.witness();
        nodes[sleeper].process.signal("STOP");
        eventually("the change is acknowledged", || load.cut(witness, 1 - sleeper, cut) == Outcome::Acknowledged);
        load.await_late_messages(witness, sleeper);
        nodes[sleeper].process.signal("CONT");
    }
    load.finish().assert_promise_kept();
}

#[test]
fn a_single_node_that_is_paused_amid_changes_carries_on() {
    let stage = Stage::start();
    let node = stage.node(|site| site);
    let load = Load::start(&stage, &[&node]);
    for cut in Cut::ALL {
        let witness = load.witness();
        node.process.signal("STOP");
        std::thread::scope(|scope| {
            let change = scope.spawn(|| load.cut(witness, 0, cut));
            let since = std::time::Instant::now();
            load.until("messages wait in its sockets", |history| {
                history.messages.iter().filter(|message| message.sent > since && !message.crossed).count() > 30
            });
            node.process.signal("CONT");
            assert_eq!(change.join().unwrap(), Outcome::Acknowledged);
        });
    }
    load.finish().assert_promise_kept();
}

#[test]
fn a_paused_nats_server_that_wakes_to_old_requests_breaks_nothing() {
    let (stage, nats) = (Stage::start(), Nats::single());
    let nodes = [(); 2].map(|()| stage.member(&nats, LEASE));
    let load = Load::start(&stage, &nodes.each_ref());
    let witness = load.witness();
    nats.servers[0].process.signal("STOP");
    nodes.iter().for_each(|node| node.await_readiness(503));
    assert_eq!(load.cut(witness, 0, Cut::Token), Outcome::NotDurable);
    nats.servers[0].process.signal("CONT");
    load.finish().assert_promise_kept();
}

#[test]
fn a_deposed_nats_leader_that_wakes_keeps_no_member_serving_on_old_facts() {
    let (stage, nats) = (Stage::start(), Nats::cluster());
    let first = stage.member(&nats, LEASE);
    let leader = nats.leader();
    let (mut others, on) = (nats.urls(), |urls: &[String]| stage.node(|site| site.store(urls, LONG_LEASE)));
    let (loyal, free) = (on(&[others.remove(leader)]), on(&others));
    drop(first);
    let load = Load::start(&stage, &[&free, &loyal]);
    let witness = load.witness();
    nats.servers[leader].process.signal("STOP");
    loyal.await_readiness(503);
    eventually("the change is acknowledged", || load.cut(witness, 0, Cut::Subject) == Outcome::Acknowledged);
    nats.servers[leader].process.signal("CONT");
    load.finish().assert_promise_kept();
}
