//! The audit log.

use std::io::{BufRead, BufReader};

use serde_json::{Value, json};

use crate::rig::*;

#[test]
fn decisions_cuts_and_changes_are_logged_with_their_request_ids() {
    let scene =
        Scene::with(|site| site.policy(r#"@id("readers") permit (principal, action == Action::"read", resource);"#));
    let token = scene.token_with("alice", json!({"sid": "s1"}));
    let stream = scene.watch(&token);
    let allowed = scene.audited(json!({
        "event": "decision", "request_id": stream.request_id, "outcome": "allow", "issuer": "city", "subject": "alice",
        "session": "s1", "route": "app", "action": "read", "resource": "Route::app", "policies": ["readers"],
        "ip": "127.0.0.1", "path": "/held",
    }));
    assert!(allowed["time"].as_str().unwrap().parse::<jiff::Timestamp>().is_ok(), "{allowed}");
    for (request, reason) in [(Request::post("/").bearer(&token), "no_permit"), (Request::get("/"), "no_credentials")] {
        let id = scene.send(request).json()["request_id"].clone();
        scene.audited(json!({"event": "decision", "request_id": id, "outcome": "deny", "reason": reason}));
    }
    let change = scene.admin("POST", "/v1/revocations", json!({"issuer": "city", "subject": "alice"}));
    scene.audited(json!({"event": "admin", "request_id": change.header("x-request-id"), "streams_cut": 1}));
    scene.audited(
        json!({"event": "cut", "request_id": stream.request_id, "reason": "revoked", "protocol": "websocket"}),
    );
}

#[test]
fn no_secret_is_logged_and_no_name_can_forge_a_line() {
    let mut scene = Scene::start();
    let subject = "alice\"}\n{\"event\":\"forged";
    let tokens = [scene.token(subject), scene.token_with("bob", json!({"aud": "other"}))];
    for token in &tokens {
        scene.get("/?key=in-the-query", token);
        scene.send(Request::get("/").bearer(token).header("Bad Name", "1"));
        Wire::connect(scene.admin_port.address()).exchange(Request::get("/v1/sessions").bearer(token));
    }
    scene.set_environment(json!({"code": "in-an-attribute"}));
    scene.process.signal("TERM");
    scene.gateway.process.wait();
    scene.audited(json!({"subject": subject}));
    let output = scene.process.stdout() + &scene.process.stderr();
    let signatures = tokens.iter().map(|token| token.rsplit('.').next().unwrap());
    for secret in signatures.chain(["in-the-query", "in-an-attribute", &scene.read("admin.token")]) {
        assert!(!output.contains(secret), "{secret} is in:\n{output}");
    }
}

#[test]
fn a_log_file_can_be_rotated_and_can_leave_out_allowed_requests() {
    let scene = Scene::with(|site| site.config("[audit]\nfile = \"audit.log\"\nallowed = false"));
    assert_eq!(scene.verdict(&scene.token("alice")), "200");
    for rotated in ["audit.1", "audit.2"] {
        let refusal = scene.send(Request::get("/"));
        eventually("the refusal is logged", || {
            scene.read("audit.log").contains(refusal.header("x-request-id").unwrap())
        });
        std::fs::rename(scene.path("audit.log"), scene.path(rotated)).unwrap();
        scene.reload();
    }
    assert!(!scene.read("audit.1").contains("alice"));
    assert_eq!(scene.process.stdout(), "");
}

#[test]
fn a_reader_that_stops_blocks_nothing_and_is_told_how_much_it_missed() {
    let (reader, writer) = std::io::pipe().unwrap();
    let gateway = Gateway::start(Site::new(), Some(writer.into()));
    let (mut client, request, mut sent) =
        (gateway.connect(), Request::get(&"/long".repeat(100).replace('g', &"g".repeat(70))), 0);
    while gateway.metric("watchgate_audit_dropped_total", &[]) == 0.0 {
        (0..100).for_each(|_| assert_eq!(client.exchange(request.clone()).status, 404));
        sent += 100;
        assert!(sent < 10_000, "the backlog has no limit");
    }
    let dropped = gateway.metric("watchgate_audit_dropped_total", &[]) as u64;
    gateway.revoke(json!({"subject": "alice"}));

    let reading = std::thread::spawn(|| {
        BufReader::new(reader).lines().map(|line| serde_json::from_str(&line.unwrap()).unwrap()).collect::<Vec<Value>>()
    });
    gateway.process.signal("TERM");
    let lines = reading.join().unwrap();
    assert_eq!(lines.iter().filter_map(|line| line["lines"].as_u64()).sum::<u64>(), dropped);
    assert_eq!(lines.iter().filter(|line| line["event"] == "decision").count() as u64, sent - dropped);
}

#[test]
fn a_reader_that_has_stopped_or_gone_keeps_neither_requests_nor_the_exit_waiting() {
    for has_gone in [false, true] {
        let (reader, writer) = std::io::pipe().unwrap();
        let _reader = (!has_gone).then_some(reader);
        let mut gateway = Gateway::start(Site::new(), Some(writer.into()));
        (0..50).for_each(|_| assert_eq!(gateway.send(Request::get(&format!("/{}", "x".repeat(7000)))).status, 404));
        gateway.process.signal("TERM");
        assert_eq!(gateway.process.wait().code(), Some(0));
    }
}

const ONLY_READS: &str = r#"permit (principal, action == Action::"read", resource);"#;

/// Has `count` requests of eve's denied, each with a line of 8 kB.
fn flood(gateway: &Gateway, count: usize) {
    let request = Request::post(&format!("/{}", "x".repeat(7700))).bearer(&gateway.token("eve"));
    let mut client = gateway.connect();
    (0..count).for_each(|_| assert_eq!(client.exchange(request.clone()).status, 403));
}

/// Has a request of bob's denied, and gives its id.
fn deny_bob(gateway: &Gateway) -> String {
    gateway.send(Request::post("/").bearer(&gateway.token("bob"))).json()["request_id"].as_str().unwrap().to_owned()
}

#[test]
fn one_callers_denials_take_only_a_share_of_the_memory_and_of_the_file_and_the_rest_are_counted() {
    let mut scene = Scene::with(|site| site.settings("threads = 1").policy(ONLY_READS));
    let before = deny_bob(&scene);
    let mut sent = 0;
    while scene.metric("watchgate_limited_total", &[("limit", "audit_share")]) == 0.0 {
        flood(&scene, 500);
        sent += 500;
        assert!(sent < 10_000, "her lines have no limit");
    }
    let after = deny_bob(&scene);
    scene.admin_ok("GET", &format!("/v1/decisions/{before}"), Value::Null);
    assert_eq!(scene.verdict(&scene.token("eve")), "200");
    let dropped = scene.metric("watchgate_audit_dropped_total", &[]) as u64;
    scene.process.signal("TERM");
    scene.gateway.process.wait();

    let lines = scene.audit();
    let of_eve =
        |event: &'static str| lines.iter().filter(move |line| line["event"] == event && line["subject"] == "eve");
    assert_eq!(of_eve("dropped").map(|line| line["lines"].as_u64().unwrap()).sum::<u64>(), dropped);
    assert_eq!(of_eve("decision").filter(|line| line["outcome"] == "deny").count() as u64, sent - dropped);
    assert_eq!(of_eve("decision").filter(|line| line["outcome"] == "allow").count(), 1);
    assert!(lines.iter().any(|line| line["request_id"] == after));
}

#[test]
fn while_the_reader_is_behind_one_callers_lines_leave_room_and_a_reload_can_move_the_log() {
    let (_reader, writer) = std::io::pipe().unwrap();
    let upstream = Upstream::start();
    let site = Site::new().settings("threads = 1").app(&upstream).policy(ONLY_READS);
    let gateway = Gateway::start(site, Some(writer.into()));
    eventually("lines are dropped", || {
        flood(&gateway, 200);
        gateway.metric("watchgate_audit_dropped_total", &[]) > 0.0
    });
    let id = deny_bob(&gateway);
    gateway.edit("watchgate.toml", "[admin]", "[audit]\nfile = \"audit.log\"\n[admin]");
    gateway.reload();
    eventually("bob's line is written", || gateway.read("audit.log").contains(&id));
    assert!(gateway.read("audit.log").starts_with("{\"time\""));
}

#[test]
fn a_named_pipe_without_a_reader_holds_up_nothing_and_gets_its_lines_once_it_has_one() {
    let site = Site::new().config("[audit]\nfile = \"audit.pipe\"");
    Ran::of(std::process::Command::new("mkfifo").arg(site.path("audit.pipe"))).ok();
    let mut gateway = site.start();
    let refusal = gateway.send(Request::get("/"));
    gateway.reload();
    assert_eq!(gateway.admin("GET", &format!("/v1/decisions/{}", "a".repeat(20)), Value::Null).status, 404);

    let mut lines = BufReader::new(std::fs::File::open(gateway.path("audit.pipe")).unwrap()).lines();
    assert!(lines.any(|line| line.unwrap().contains(refusal.header("x-request-id").unwrap())));
    drop(lines);
    gateway.reload();
    gateway.process.signal("TERM");
    assert_eq!(gateway.process.wait().code(), Some(0));
}
