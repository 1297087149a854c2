//! What a node does between losing NATS and losing its lease must not outlast an acknowledged change.

use super::kit::*;

/// Two nodes, and the relay through which the second reaches NATS.
fn apart(site: Site, lease: &str) -> (Pair, TcpRelay) {
    let (nats, keys) = (Nats::single(), format!("lease = {lease:?}"));
    let (relay, upstream) = (TcpRelay::to(nats.servers[0].port.address()), Upstream::start());
    let far = site.sibling().app(&upstream).store(&[format!("nats://{}", relay.address)], &keys);
    (Pair { a: node(&site, &nats, "a", &keys), b: Scene { gateway: far.start(), upstream }, nats }, relay)
}

#[test]
fn a_token_that_it_issues_to_a_client_ends_with_that_client() {
    let (Pair { a, b, .. }, relay) = &apart(with_sign_in(Site::new(), "http://127.0.0.1:1"), "6s");
    let client = a.admin_ok("POST", "/v1/clients", json!({"name": "meter"}));
    let secret = ("client_secret", client["secret"].as_str().unwrap());
    let fields = [("grant_type", "client_credentials"), ("client_id", "meter"), secret];
    relay.set(Flow::Silent);
    let (near, far) = (&a.gateway, &b.gateway);
    let token = std::thread::scope(|scope| {
        scope.spawn(|| near.admin_ok("DELETE", "/v1/clients/meter", Value::Null));
        eventually("it is deleted there", || near.admin("GET", "/v1/clients/meter", Value::Null).status == 404);
        next_second();
        far.send(form(Request::post("/.watchgate/token"), &fields)).json()["access_token"].clone()
    });
    assert_eq!(a.verdict(token.as_str().unwrap()), "401 revoked");
}

#[test]
fn an_authzen_question_whose_body_comes_after_the_lease_gets_no_decision() {
    let (Pair { b, .. }, relay) = &apart(Site::new(), "2s");
    let question = json!({
        "subject": {"type": "Subject", "id": "city/alice"},
        "action": {"name": "read"},
        "resource": {"type": "Route", "id": "app"},
    });
    assert_eq!(b.admin_ok("POST", "/access/v1/evaluation", question.clone())["decision"], true);
    let request = Request::post("/access/v1/evaluation").bearer(ADMIN_TOKEN).json(&question).bytes();
    let (mut wire, (most, last)) = (Wire::connect(b.admin_port.address()), request.split_at(request.len() - 1));
    wire.send(most);
    relay.set(Flow::Silent);
    eventually("its lease is over", || b.probe("/readyz").status == 503);
    wire.send(last);
    assert_eq!(wire.response().status, 503);
}

#[test]
fn a_sign_out_covers_the_whole_wait_though_a_second_has_replaced_it() {
    let (Pair { a, b, .. }, relay) = &apart(with_sign_in(Site::new(), "http://127.0.0.1:1"), "8s");
    a.admin_ok("POST", "/v1/users", json!({"name": "alice", "password": PASSWORD}));
    relay.set(Flow::Silent);
    let (near, far) = (&a.gateway, &b.gateway);
    let dated = || read(near, "revocations")["revocations"].clone();
    std::thread::scope(|scope| {
        let calls = ["first", "second"].map(|word| {
            let (before, body) = (dated(), json!({"password": format!("{word} {PASSWORD}")}));
            let call = scope.spawn(move || near.admin_ok("PATCH", "/v1/users/alice", body));
            eventually("she is signed out there", || dated() != before);
            next_second();
            call
        });
        let minted = far.admin_ok("POST", "/v1/tokens", json!({"subject": "alice"}));
        let [first, _] = calls;
        first.join().unwrap();
        assert_eq!(near.get("/", minted["token"].as_str().unwrap()).verdict(), "401 revoked");
    });
}
