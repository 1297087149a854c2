//! What one node acknowledges holds on the other at once. Nothing here waits for it to arrive.

use super::kit::*;
use crate::devices::kit::Prover;

const GUARDED: &str = "permit (principal, action, resource) unless { principal has barred || context.env has closed };";

#[test]
fn a_revocation_on_one_node_cuts_every_kind_of_stream_on_another() {
    let Pair { a, b, .. } = &Pair::start();
    let token = a.token("alice");
    let (streams, mut other) = (Kind::ALL.map(|kind| b.open(kind, "/held", &token)), b.watch(&b.token("bob")));
    let answer = a.admin("POST", "/v1/revocations", json!({"issuer": "city", "subject": "alice"}));
    assert_eq!((answer.status, answer.header("x-watchgate-streams-cut")), (201, Some("6")));
    streams.into_iter().for_each(|stream| stream.assert_cut("revoked"));
    assert_eq!(b.verdict(&token), "401 revoked");
    other.assert_flows();
    b.admin_ok("DELETE", &format!("/v1/revocations/{}", answer.json()["id"].as_str().unwrap()), Value::Null);
    assert_eq!(a.verdict(&token), "200");
}

#[test]
fn facts_and_stored_policies_turn_decisions_on_another_node_and_turn_them_back() {
    let Pair { a, b, .. } = &Pair::of(&Site::new().policy(GUARDED), "");
    let (alice, forbid) =
        ("/v1/entities/Subject/city%2Falice", json!({"text": "forbid (principal, action, resource);"}));
    let undo = |target: &str| Request::new("DELETE", target);
    let changes = [
        ("PATCH", alice, json!({"attrs": {"barred": true}}), undo(alice), "no_permit"),
        ("PUT", "/v1/policies/stop", forbid, undo("/v1/policies/stop").header("If-Match", "\"1\""), "forbidden"),
        (
            "PATCH",
            "/v1/environment",
            json!({"closed": true}),
            Request::new("PATCH", "/v1/environment").json(&json!({"closed": null})),
            "no_permit",
        ),
    ];
    for (method, target, body, undo, reason) in changes {
        let stream = b.watch(&b.token("alice"));
        a.admin_ok(method, target, body);
        stream.assert_cut(reason);
        assert!(b.send_admin(undo).status < 300, "{target}");
        assert_eq!(a.verdict(&a.token("alice")), "200");
    }
}

#[test]
fn patches_that_race_on_two_nodes_are_all_kept() {
    let Pair { a, b, .. } = &Pair::start();
    std::thread::scope(|scope| {
        for (writer, node) in [a, b, a, b].map(|scene| &scene.gateway).into_iter().enumerate() {
            scope.spawn(move || {
                (0..25).for_each(|count| _ = node.set("Lamp/one", json!({format!("w{writer}_{count}"): 1})))
            });
        }
    });
    let [at_a, at_b] = [a, b].map(|node| read(node, "entities/Lamp/one"));
    assert_eq!((at_a["attrs"].as_object().unwrap().len(), &at_a), (100, &at_b));
}

#[test]
fn the_listing_and_a_dry_run_cover_every_node() {
    let Pair { a, b, .. } = &Pair::start();
    let token = |subject| a.token_with(subject, json!({"sid": "s"}));
    let mut streams = [(a, "alice"), (b, "alice"), (b, "bob"), (a, "carol")].map(|(node, who)| node.watch(&token(who)));
    let (mut rows, mut after) = (Vec::new(), String::new());
    while rows.len() < 4 {
        let page = read(b, &format!("sessions?limit=1{after}"));
        let session = &page["sessions"][0];
        let mut nodes =
            Vec::from_iter(session["streams"].as_array().unwrap().iter().map(|each| each["node"].to_string()));
        nodes.sort();
        rows.push(format!("{} {} {}", session["subject"], session["stream_count"], nodes.concat()).replace('"', ""));
        let Some(next) = page["next"].as_str() else { break };
        after = format!("&after={next}");
    }
    assert_eq!(rows, ["alice 2 ab", "bob 1 b", "carol 1 a"]);

    let tried = a.admin_ok("POST", "/v1/revocations?dry_run=true", json!({"issuer": "city", "subject": "alice"}));
    assert_eq!(tried["cuts"].as_array().unwrap().len(), 2, "{tried}");
    streams.iter_mut().for_each(Stream::assert_flows);
}

#[test]
fn a_node_that_does_not_answer_is_named_and_one_that_has_stopped_is_not_waited_for() {
    let Pair { a, mut b, nats } = Pair::of(&Site::new(), "lease = \"5m\"");
    assert_eq!(a.cli(&["nodes"]).ok().lines().count(), 3);
    b.process.signal("STOP");
    assert_eq!(read(&a, "sessions")["unreached"], json!(["b"]));
    b.process.signal("CONT");
    b.process.signal("TERM");
    assert!(b.gateway.process.wait().success());
    a.revoke(json!({"subject": "alice"}));
    assert_eq!(read(&a, "cluster")["nodes"].as_array().unwrap().len(), 1);
    drop(nats);
}

#[test]
fn a_node_that_gives_its_lease_back_to_a_silent_server_does_not_report_it_as_lost() {
    let nats = Nats::single();
    let mut a = node(&Site::new(), &nats, "a", "lease = \"5m\"");
    eventually("it shows its lease", || a.metric("watchgate_lease_held", &[]) == 1.0);
    nats.servers[0].process.signal("STOP");
    a.process.signal("TERM");
    assert!(a.gateway.process.wait().success());
    assert!(!a.process.stderr().contains("the lease has run out"), "{}", a.process.stderr());
}

#[test]
fn a_token_from_an_issuer_whose_clock_is_ahead_is_revoked_wherever_it_was_seen() {
    let Pair { a, b, .. } = &Pair::start();
    let token = a.token_with("alice", json!({"iat": now() + 25}));
    assert_eq!(b.verdict(&token), "200");
    a.revoke(json!({"subject": "alice"}));
    assert_eq!([a.verdict(&token), b.verdict(&token)], ["401 revoked"; 2]);
}

#[test]
fn keys_are_shared_and_so_is_their_withdrawal() {
    let Pair { a, b, .. } = &Pair::of(&with_sign_in(Site::new(), "http://127.0.0.1:1"), "");
    let mint = |node: &Scene| {
        node.admin_ok("POST", "/v1/tokens", json!({"subject": "lamp"}))["token"].as_str().unwrap().to_owned()
    };
    let [at_a, at_b] = [a, b].map(|node| node.send(Request::get("/.watchgate/jwks.json")).json());
    assert_eq!(at_a, at_b);
    let stream = b.watch(&mint(a));
    a.admin_ok("POST", "/v1/keys", json!({"withdraw": true}));
    stream.assert_cut("invalid_token");
    b.reload();
    assert_eq!([a.verdict(&mint(b)), b.verdict(&mint(a))], ["200"; 2]);
}

#[test]
fn a_dpop_proof_that_one_node_took_is_refused_by_another() {
    let (Pair { a, b, .. }, prover) = (&Pair::start(), Prover::new());
    next_second();
    let request = prover.sign(Request::get("/"), &a.token_with("alice", prover.binding()));
    assert_eq!(a.send(request.clone()).status, 200);
    // `a` says that it has applied this after it has told of the proof.
    b.set_environment(json!({"later": true}));
    assert_contains(b.send(request).header("www-authenticate").unwrap(), "invalid_dpop_proof");
}

#[test]
fn a_node_that_cannot_apply_a_change_loses_its_lease_until_a_reload_lets_it() {
    let Pair { a, b, .. } = &Pair::of(&Site::new(), "lease = \"3s\"");
    let schema = |lamp| {
        format!(
            "entity Subject; entity Route; entity Lamp {lamp}; action read, write appliesTo {{ principal: Subject, resource: Route }};"
        )
    };
    b.write("policies/schema.cedarschema", schema(""));
    b.reload();
    a.set("Lamp/one", json!({"level": 1}));
    assert_eq!((b.verdict(&b.token("alice")).as_str(), b.probe("/readyz").status), ("503 unavailable", 503));
    b.logged("cannot be applied");
    assert_eq!(b.admin("GET", "/v1/entities", Value::Null).status, 503);
    assert_eq!(b.send(Request::get("/.watchgate/jwks.json")).status, 503);
    b.write("policies/schema.cedarschema", schema("{ level: Long }"));
    b.reload();
    eventually("it serves again", || b.probe("/readyz").status == 200);
    assert_eq!(read(b, "entities/Lamp/one")["attrs"]["level"], 1);
}
