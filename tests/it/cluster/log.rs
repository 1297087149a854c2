//! The log behind the cluster: checkpoints, large changes, and a stream that is no longer what it was.

use super::kit::*;

fn first_entry(nats: &Nats) -> u64 {
    nats.servers[0].stream().unwrap()["state"]["first_seq"].as_u64().unwrap()
}

/// Enough for a checkpoint, in one change.
fn import_lamps(gateway: &Gateway, text: &str) {
    let lamp =
        |id: usize| json!({"uid": {"type": "Lamp", "id": id.to_string()}, "attrs": {"text": text.repeat(100_000)}});
    gateway.admin_ok("POST", "/v1/import", (0..50).map(lamp).collect());
}

#[test]
fn a_node_starts_from_a_checkpoint_and_old_ones_are_deleted() {
    let site = Site::new();
    let Pair { a, b, nats } = &Pair::of(&site, "");
    let token = a.token("alice");
    a.revoke(json!({"subject": "alice"}));
    for text in ["x", "y"] {
        let before = first_entry(nats);
        import_lamps(b, text);
        eventually("the log is trimmed", || first_entry(nats) > before);
    }
    a.admin_ok("DELETE", "/v1/entities/Lamp/0", Value::Null);
    let late = node(&site, nats, "late", "");
    assert_eq!(late.verdict(&token), "401 revoked");
    assert!(read(&late, "entities/Lamp/49")["attrs"]["text"] == "y".repeat(100_000));
    assert_eq!(late.admin("GET", "/v1/entities/Lamp/0", Value::Null).status, 404);
    let held = || jetstream(nats, "STREAM.INFO.OBJ_watchgate", json!({}))["state"]["bytes"].as_u64().unwrap();
    eventually("one checkpoint and one import are left at most", || held() < 11_000_000);
}

#[test]
fn a_node_that_has_missed_what_a_checkpoint_replaced_catches_up_from_that() {
    let Pair { a, b, nats } = &Pair::of(&Site::new(), "lease = \"3s\"");
    let (lifted, tokens) = (a.revoke(json!({"subject": "bob"})), ["alice", "bob"].map(|who| a.token(who)));
    b.process.signal("STOP");
    a.revoke(json!({"subject": "alice"}));
    a.admin_ok("DELETE", &format!("/v1/revocations/{}", lifted["id"].as_str().unwrap()), Value::Null);
    import_lamps(a, "x");
    eventually("the log is trimmed", || first_entry(nats) > 1);
    import_lamps(a, "y");
    let trimmed = first_entry(nats);
    eventually("the first import's object is gone too", || first_entry(nats) > trimmed);
    b.process.signal("CONT");
    eventually("it serves again", || b.probe("/readyz").status == 200);
    assert_eq!(tokens.map(|token| b.verdict(&token)), ["401 revoked", "200"]);
    assert!(read(b, "entities/Lamp/7")["attrs"]["text"] == "y".repeat(100_000));
}

#[test]
fn a_stream_that_was_deleted_is_not_mistaken_for_its_successor() {
    let site = Site::new();
    let Pair { a, nats, .. } = &Pair::of(&site, "lease = \"3s\"");
    jetstream(nats, "STREAM.DELETE.watchgate", json!({}));
    let fresh = node(&site, nats, "fresh", "");
    a.logged("the lease has run out");
    (0..50).for_each(|count| _ = fresh.set_environment(json!({"count": count})));
    assert_eq!(a.verdict(&a.token("alice")), "503 unavailable");
    assert_contains(&a.cli(&["nodes"]).failed(), "has no lease");
}

#[test]
fn a_change_of_too_many_records_is_refused_whole() {
    let nats = Nats::single();
    let a = node(&Site::new(), &nats, "a", "");
    let rows = String::from_iter((0..=100_000).map(|id| format!("Lamp,{id}\n")));
    let answer = a.send_admin(Request::post("/v1/import").body(format!("type,id\n{rows}")));
    assert_eq!(answer.status, 422);
    assert_contains(&answer.text(), "at most 100000 records");
    assert_eq!(read(&a, "entities")["entities"], json!([]));
}
