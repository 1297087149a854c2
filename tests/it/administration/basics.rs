//! The admin API, called with the admin token.

use serde_json::{Value, json};

use crate::rig::*;

fn read(gateway: &Gateway, target: &str) -> Value {
    gateway.admin_ok("GET", target, json!(null))
}

/// Every item of `/v1/<name>`, two at a time.
fn paged(gateway: &Gateway, name: &str) -> Vec<Value> {
    let (mut items, mut query) = (Vec::new(), String::new());
    loop {
        let page = read(gateway, &format!("/v1/{name}?limit=2{query}"));
        let listed = page[name].as_array().unwrap();
        assert!((1..=2).contains(&listed.len()) && items.len() < 100, "{page}");
        items.extend_from_slice(listed);
        let Some(next) = page["next"].as_str() else { return items };
        query = format!("&after={}", url::form_urlencoded::byte_serialize(next.as_bytes()).collect::<String>());
    }
}

#[test]
fn every_call_needs_the_admin_token_and_only_its_own_port_serves_it() {
    let gateway = Site::new().start();
    let (secret, change) =
        (gateway.read("admin.token"), Request::new("PATCH", "/v1/environment").json(&json!({"a": 1})));
    let send = |port: &Port, request| Wire::connect(port.address()).exchange(request).status;
    for request in
        [change.clone(), Request::get("/v1/sessions"), Request::post("/v1/tokens"), Request::post("/v1/reload")]
    {
        assert_eq!(send(&gateway.admin_port, request.clone()), 401);
        for wrong in ["", &secret[1..], &format!("{secret}x"), &gateway.token("alice")] {
            assert_eq!(send(&gateway.admin_port, request.clone().bearer(wrong)), 401);
        }
    }
    assert_eq!(
        [&gateway.port, &gateway.metrics_port].map(|port| send(port, change.clone().bearer(&secret))),
        [404, 404]
    );
    assert_eq!(read(&gateway, "/v1/environment"), json!({}));

    gateway.write("admin.token", "a-replaced-admin-token\n");
    eventually("the old token is refused", || send(&gateway.admin_port, change.clone().bearer(&secret)) == 401);
    assert_eq!(send(&gateway.admin_port, change.bearer("a-replaced-admin-token")), 200);
}

#[test]
fn put_replaces_patch_merges_and_delete_removes() {
    let gateway = Site::new().start();
    let (target, parents) =
        ("/v1/entities/Device/hall%2Fzo%C3%AB%20%221%22", json!([{"type": "Group", "id": "lamps"}]));
    assert_eq!(gateway.admin("GET", target, json!(null)).status, 404);
    gateway.admin_ok("PUT", target, json!({"attrs": {"a": 1, "b": {"c": 2, "d": 3}}, "parents": parents}));
    gateway.admin_ok("PATCH", target, json!({"attrs": {"a": null, "b": {"d": null, "e": [0.5, "007"]}}}));
    assert_eq!(read(&gateway, target), json!({"attrs": {"b": {"c": 2, "e": [0.5, "007"]}}, "parents": parents}));
    assert_eq!(read(&gateway, "/v1/entities")["entities"][0]["id"], "hall/zoë \"1\"");
    gateway.admin_ok("PUT", target, json!({"attrs": {"f": true}}));
    assert_eq!(read(&gateway, target), json!({"attrs": {"f": true}, "parents": []}));
    assert_eq!([(); 2].map(|()| gateway.admin("DELETE", target, json!(null)).status), [204, 404]);
}

#[test]
fn a_bad_call_names_its_cause_and_changes_nothing() {
    let gateway = Site::new().start();
    for (call, body, status, cause) in [
        ("PUT /v1/entities/Device/a", r#"{"attrs": {"claims": {}}}"#, 422, "claims"),
        ("PATCH /v1/entities/Device/a", r#"{"attrs": {"params": 1}}"#, 422, "params"),
        ("PATCH /v1/entities/Device/a", r#"{"atrs": {}}"#, 422, "atrs"),
        ("PATCH /v1/entities/Device/a", r#"{"attrs": {"big": 1e300}}"#, 422, "big"),
        ("PATCH /v1/entities/Device/a", r#"{"parents": ["ops"]}"#, 422, "ops"),
        ("PATCH /v1/entities/Device/%FF", "{}", 400, "UTF-8"),
        ("PUT /v1/entities/no%20type/a", "{}", 422, "no type"),
        ("PATCH /v1/environment", r#"{"a": 1, "a": 2}"#, 400, "JSON"),
        ("PATCH /v1/environment", r#"{"a": "#, 400, "JSON"),
        ("PATCH /v1/environment", "[1]", 422, "object"),
        ("PATCH /v1/environment?dryrun=true", r#"{"a": 1}"#, 400, "dryrun"),
        ("PATCH /v1/environment?dry_run=yes", r#"{"a": 1}"#, 400, "dry_run"),
        ("PATCH /v1/environment?ttl=soon", r#"{"a": 1}"#, 400, "ttl"),
        ("POST /v1/revocations", r#"{"issuer": "cty", "subject": "a"}"#, 422, "city"),
        ("POST /v1/revocations", r#"{"issuer": "city"}"#, 422, "exactly one"),
        ("POST /v1/revocations", r#"{"issuer": "city", "subject": "a", "token": "b"}"#, 422, "exactly one"),
        ("POST /v1/revocations?ttl=1h", r#"{"issuer": "city", "subject": "a"}"#, 400, "ttl"),
        ("DELETE /v1/revocations/unknown", "", 404, "unknown"),
        ("POST /v1/tokens", r#"{"subject": "a"}"#, 422, "builtin"),
        ("GET /v1/sessions?limit=0", "", 400, "limit"),
        ("GET /v1/sessions?after=x", "", 400, "after"),
    ] {
        let (method, target) = call.split_once(' ').unwrap();
        let response = gateway.send_admin(Request::new(method, target).body(body));
        assert_eq!(response.status, status, "{call} {body}: {response:?}");
        assert_contains(&response.text(), cause);
    }
    assert_eq!(read(&gateway, "/v1/entities")["entities"], json!([]));
    assert_eq!(read(&gateway, "/v1/revocations")["revocations"], json!([]));
    assert_eq!(read(&gateway, "/v1/environment"), json!({}));
}

#[test]
fn a_dry_run_lists_each_stream_it_would_cut_and_changes_nothing() {
    let policy = "permit (principal, action, resource) when { principal.active } unless { context.env has closed };";
    let scene = Scene::with(|site| site.policy(policy));
    let alice = "/v1/entities/Subject/city%2Falice";
    scene.set("Subject/city%2Falice", json!({"active": true}));
    scene.set("Subject/city%2Fbob", json!({"active": true}));
    let mut streams = ["alice", "alice", "bob"].map(|subject| scene.watch(&scene.token(subject)));
    for (method, target, body, expected) in [
        ("POST", "/v1/revocations", json!({"issuer": "city", "subject": "bob"}), &["bob revoked"][..]),
        ("PATCH", alice, json!({"attrs": {"active": false}}), &["alice no_permit"; 2]),
        ("PUT", alice, json!({"attrs": {"active": true, "more": 1}}), &[]),
        ("DELETE", alice, json!(null), &["alice no_permit"; 2]),
        ("PATCH", "/v1/environment", json!({"closed": true}), &["alice no_permit", "alice no_permit", "bob no_permit"]),
        ("POST", "/v1/reload", json!(null), &[]),
    ] {
        // A client can have its response before the gateway has let go of the request, which would be listed too.
        eventually("only the streams are open", || scene.metric("watchgate_streams_active", &[]) == 3.0);
        let answer = scene.admin_ok(method, &format!("{target}?dry_run=true"), body);
        let describe =
            |cut: &Value| format!("{} {}", cut["subject"].as_str().unwrap(), cut["reason"].as_str().unwrap());
        let mut cuts: Vec<_> = answer["cuts"].as_array().unwrap().iter().map(describe).collect();
        cuts.sort();
        assert_eq!(cuts, expected, "{method} {target}");
        streams.iter_mut().for_each(Stream::assert_flows);
        assert_eq!(["alice", "bob"].map(|subject| scene.verdict(&scene.token(subject))), ["200", "200"]);
    }
    assert_eq!(read(&scene, alice)["attrs"], json!({"active": true}));
    scene.set_environment(json!({"closed": true}));
    streams.into_iter().for_each(|stream| stream.assert_cut("no_permit"));
}

#[test]
fn sessions_show_their_streams_and_why_one_ended() {
    let scene = Scene::start();
    let token = scene.token_with("alice", json!({"sid": "s1"}));
    let _streams = [Kind::Sse, Kind::WebSocket].map(|kind| scene.open(kind, "/held?secret", &token));
    assert_eq!(scene.verdict(&scene.token("bob")), "200");
    let sessions = read(&scene, "/v1/sessions")["sessions"].clone();
    let [alice, bob] = sessions.as_array().unwrap().as_slice() else { panic!("{sessions}") };
    assert_eq!([&alice["id"], &alice["issuer"], &alice["subject"], &bob["subject"]], ["s1", "city", "alice", "bob"]);
    let mut protocols: Vec<_> =
        alice["streams"].as_array().unwrap().iter().map(|stream| stream["protocol"].as_str()).collect();
    protocols.sort();
    assert_eq!(protocols, [Some("sse"), Some("websocket")]);
    assert!(!sessions.to_string().contains("secret"));

    scene.revoke(json!({"session": "s1"}));
    eventually("both are listed as ended", || {
        let alice = read(&scene, "/v1/sessions?subject=alice")["sessions"][0].clone();
        alice["streams"] == json!([]) && alice["ended"][1]["reason"] == "revoked"
    });
}

#[test]
fn paging_gives_every_item_once() {
    let scene = Scene::start();
    let names = ["a", "a b", "a\"b", "a\\b", "zoë", "zoë&+"];
    for name in names {
        assert_eq!(scene.verdict(&scene.token(name)), "200");
        let escaped = percent_encoding::utf8_percent_encode(name, percent_encoding::NON_ALPHANUMERIC);
        scene.set(&format!("Device/{escaped}"), json!({}));
        scene.revoke(json!({"token": name}));
    }
    for (list, member) in [("sessions", "subject"), ("entities", "id"), ("revocations", "token")] {
        let mut found: Vec<_> =
            paged(&scene, list).iter().map(|item| item[member].as_str().unwrap().to_owned()).collect();
        found.sort();
        assert_eq!(found, names, "{list}");
    }
}

#[test]
fn patches_that_arrive_together_lose_nothing() {
    let gateway = &Site::new().start();
    std::thread::scope(|scope| {
        for number in 0..16 {
            scope.spawn(move || gateway.set("Device/lamp", json!({format!("a{number}"): number})));
        }
    });
    assert_eq!(read(gateway, "/v1/entities/Device/lamp")["attrs"].as_object().unwrap().len(), 16);
}
