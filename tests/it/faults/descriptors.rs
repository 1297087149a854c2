//! The gateway can open no more sockets or files.

use rlimit::Resource;

use super::kit::*;

/// Lowers the limit below what is open, so that closing a descriptor frees none either.
fn exhaust(node: &Node) -> impl FnOnce() + use<> {
    let (process, mut soft, mut hard) = (node.process.id() as i32, 0, 0);
    rlimit::prlimit(process, Resource::NOFILE, None, Some((&mut soft, &mut hard))).unwrap();
    rlimit::prlimit(process, Resource::NOFILE, Some((3, hard)), None).unwrap();
    move || rlimit::prlimit(process, Resource::NOFILE, Some((soft, hard)), None).unwrap()
}

/// A connection to the admin API that has been accepted.
fn operator(node: &Node) -> Wire {
    let mut wire = Wire::connect(node.admin_port.address());
    assert_eq!(wire.exchange(Request::get("/v1/environment").bearer(&node.read("admin.token"))).status, 200);
    wire
}

#[test]
fn without_descriptors_open_streams_go_on_and_are_still_cut() {
    let stage = Stage::start();
    let mut node = stage.node(|site| site);
    let load = Load::start(&stage, &[&node]);
    let (witnesses, bystander) = (Cut::ALL.map(|cut| (load.witness(), cut)), load.witness());
    let mut admin = operator(&node);

    let restore = exhaust(&node);
    let reload = admin.exchange(Request::post("/v1/reload").bearer(&node.read("admin.token")));
    assert_contains(&reload.text(), "Too many open files");
    for (witness, cut) in witnesses {
        assert_eq!(load.cut_over(Some(&mut admin), witness, 0, cut), Outcome::Acknowledged);
        load.await_flow(bystander);
    }
    restore();

    load.witness();
    load.await_changes(2, Outcome::Acknowledged);
    node.restart();
    load.finish().assert_promise_kept();
}

#[test]
fn a_member_that_has_no_descriptor_to_reach_nats_again_stops_serving_and_recovers() {
    let (stage, nats) = (Stage::start(), Nats::single());
    let (near, (far, network)) = (stage.member(&nats, LEASE), stage.remote_member(&nats, LEASE, |site| site));
    let load = Load::start(&stage, &[&near, &far]);
    let [witness, bystander] = [(); 2].map(|()| load.witness());
    let restore = exhaust(&far);
    [Flow::Down, Flow::Open].into_iter().for_each(|flow| network.set(flow));
    eventually("the change is acknowledged", || load.cut(witness, 0, Cut::Subject) == Outcome::Acknowledged);
    far.audited(json!({"event": "cut", "subject": bystander.to_string(), "reason": "unavailable"}));
    restore();
    load.finish().assert_promise_kept();
}

#[test]
fn clients_that_would_take_every_descriptor_leave_the_operator_a_way_in() {
    const LIMIT: usize = 512;
    let stage = Stage::start();
    let node = stage.node(|site| site.under(&["prlimit", &format!("--nofile={LIMIT}")]));
    let load = Load::start(&stage, &[&node]);
    let [witness, bystander] = [(); 2].map(|()| load.witness());
    rlimit::increase_nofile_limit(1 << 16).unwrap();
    let mut idle: Vec<_> = (0..LIMIT).map(|_| node.connect()).collect();
    assert_eq!(idle.last_mut().unwrap().rest(), b"", "the last of them is turned away");
    assert_eq!(load.cut(witness, 0, Cut::Subject), Outcome::Acknowledged);
    load.await_changes(2, Outcome::Acknowledged);
    load.await_flow(bystander);
    drop(idle);
    load.finish().assert_promise_kept();
}
