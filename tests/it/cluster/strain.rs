//! Changes that take longer to decide than a lease lasts, and messages that are larger than NATS takes.

use super::kit::*;

/// Once the environment has a long `text`, every decision is slow and `doomed` is denied.
fn slow_site() -> Site {
    let forbid =
        |condition| format!("forbid (principal, action, resource) when {{ context.env has text && {condition} }};\n");
    let slow = forbid(r#"context.env.text like "*xxxxy*""#).repeat(10);
    Site::new().policy(&format!("{PERMIT_ALL}{slow}{}", forbid(r#"principal.sub == "doomed""#)))
}

fn slow_environment() -> Value {
    json!({"text": "x".repeat(15_000)})
}

#[test]
fn a_change_that_is_slow_to_decide_costs_no_lease_and_lets_nothing_slip() {
    let Pair { a, b, .. } = &Pair::of(&slow_site(), "lease = \"3s\"");
    let token = a.token("alice");
    let mut bystanders = [a, b].map(|node| Vec::from_iter((0..100).map(|_| node.watch(&token))));
    let [at_a, at_b] = [a, b].map(|node| Kind::ALL.map(|kind| node.open(kind, "/held", &a.token("doomed"))));
    let last = b.watch(&a.token("doomed"));
    let writer = &a.gateway;
    std::thread::scope(|scope| {
        let slow = scope.spawn(|| writer.admin("PATCH", "/v1/environment", slow_environment()));
        eventually("the change is stored", || read(b, "environment").to_string().contains("xxx"));
        // It holds everywhere with the acknowledgement of a later change, whichever streams are decided by then.
        a.revoke(json!({"subject": "bob"}));
        at_a.into_iter().chain(at_b).for_each(|stream| stream.assert_cut("forbidden"));
        assert_eq!(slow.join().unwrap().status, 200);
    });
    last.await_cut("forbidden");
    bystanders.iter_mut().flatten().for_each(Stream::assert_flows);
}

#[test]
fn a_slow_change_and_its_dry_run_count_the_cuts_of_every_node() {
    let Pair { a, b, .. } = &Pair::of(&slow_site(), "lease = \"3s\"");
    let token = a.token("doomed");
    let streams = Vec::from_iter((0..100).map(|_| b.watch(&token)));
    let tried = a.admin_ok("PATCH", "/v1/environment?dry_run=true", slow_environment());
    assert_eq!(tried["cuts"].as_array().unwrap().len(), 100, "{}", tried["unreached"]);
    let answer = a.admin("PATCH", "/v1/environment", slow_environment());
    assert_eq!(answer.header("x-watchgate-streams-cut"), Some("100"));
    streams.into_iter().for_each(|stream| stream.assert_cut("forbidden"));
}

#[test]
fn a_dry_run_that_is_larger_than_a_message_reaches_the_other_nodes() {
    let nats = Nats::start(1, "max_payload: 8192", &[]);
    let site = Site::new().policy("permit (principal, action, resource) unless { context.env has text };");
    let [a, b] = ["a", "b"].map(|name| node(&site, &nats, name, ""));
    let mut stream = b.watch(&b.token("alice"));
    let tried = a.admin_ok("PATCH", "/v1/environment?dry_run=true", json!({"text": "é".repeat(50_000)}));
    assert_eq!((tried["cuts"].as_array().unwrap().len(), tried.get("unreached")), (1, None), "{tried}");
    stream.assert_flows();
}

#[test]
fn a_note_that_is_larger_than_a_message_reaches_the_other_nodes() {
    let nats = Nats::start(1, "max_payload: 1024", &[]);
    let site = Site::new();
    let [a, b] = ["a", "b"].map(|name| node(&site, &nats, name, ""));
    let prover = crate::devices::kit::Prover::new();
    next_second();
    let request = prover.sign(Request::get("/"), &a.token_with(&"n".repeat(1000), prover.binding()));
    assert_eq!(a.send(request.clone()).status, 200);
    // `a` says that it has applied this after it has told of the proof.
    b.set_environment(json!({"later": true}));
    assert_contains(b.send(request).header("www-authenticate").unwrap(), "invalid_dpop_proof");
}
