//! `action_field`: the action comes from a JSON body, which the upstream must not be able to read otherwise.

use serde_json::json;

use crate::rig::*;

const JSON: &str = "application/json";
const LOCK: &str = r#"{"command": "lock"}"#;

fn door() -> Scene {
    Scene::with(|site| {
        site.config("action_field = \"/command\"")
            .policy(r#"permit (principal, action in [Action::"lock", Action::"read", Action::"write"], resource);"#)
    })
}

fn command(scene: &Scene, target: &str, content_type: &str) -> Request {
    Request::post(target).bearer(&scene.token("alice")).header("Content-Type", content_type)
}

#[test]
fn the_body_names_the_action_and_passes_unchanged() {
    let scene = door();
    let body = "{ \"z\": 1.50,\n\"comm\\u0061nd\": \"lock\", \"inner\": {\"command\": \"unlock\"} }";
    for content_type in [JSON, "Application/JSON; charset=\"UTF-8\"", "application/vnd.door+json"] {
        assert_eq!(scene.send(command(&scene, "/?other=1", content_type).body(body)).text(), body);
    }
    assert_eq!(scene.send(command(&scene, "/", JSON).body(r#"{"command": "unlock"}"#)).verdict(), "403 no_permit");
    assert_eq!(scene.verdict(&scene.token("alice")), "200");
    let read_with_body = Request::get("/").bearer(&scene.token("alice")).json(&json!({"command": "unlock"}));
    assert_eq!(scene.send(read_with_body).verdict(), "403 no_permit");
}

#[test]
fn it_is_read_from_chunks_after_an_invitation_and_over_http_2() {
    let scene = door();
    let mut client = scene.connect();
    let request = command(&scene, "/", JSON).header("Transfer-Encoding", "chunked").header("Expect", "100-continue");
    assert_eq!(client.exchange(request).status, 100);
    assert!([&LOCK[..5], &LOCK[5..], ""].iter().all(|chunk| client.try_send_chunk(chunk)));
    assert_eq!(client.response().text(), LOCK);

    let client = Http2Client::connect(scene.port.address());
    for (body, status) in [(LOCK, 200), (r#"{"command": "unlock"}"#, 403), ("", 400)] {
        let mut call = client.call(command(&scene, "http://localhost/", JSON));
        call.sending.send_data(body.into(), true).unwrap();
        assert_eq!(call.status(), status, "{body}");
    }
}

#[test]
fn a_body_with_no_single_reading_is_refused() {
    let scene = door();
    let texts = [
        r#"{"command": "lock", "command": "unlock"}"#,
        r#"{"command": "lock", "comm\u0061nd": "unlock"}"#,
        r#"{"command": "lock", "COMMAND": "unlock"}"#,
        r#"{"command": "lock", "a": {"b": 1, "b": 2}}"#,
        r#"{"command": "lock"} {"command": "unlock"}"#,
        r#"{"command": "lock", /* "command": "unlock" */ "a": 1}"#,
        r#"{"command": "lock", "\ud800": 1}"#,
        r#"[{"command": "lock"}]"#,
        r#"{"command": ["lock"]}"#,
        r#"{"command": "lock\u0000"}"#,
        r#"{"command": " lock"}"#,
        r#"{"Command": "lock"}"#,
        "{}",
        "",
    ];
    let others = [
        LOCK.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        vec![b'['; 900],
        b"{\"command\": \"lock\", \"\xff\": 1}".to_vec(),
    ];
    for body in texts.map(Vec::from).into_iter().chain(others) {
        let verdict = scene.send(command(&scene, "/", JSON).body(body.clone())).verdict();
        assert_eq!(verdict, "400 bad_request", "{}", body.escape_ascii());
    }
    assert_eq!(scene.upstream.connections(), 0);
}

#[test]
fn a_request_that_frames_its_body_as_something_else_is_refused() {
    let scene = door();
    for request in [
        Request::post("/").bearer(&scene.token("alice")),
        command(&scene, "/", "application/x-www-form-urlencoded"),
        command(&scene, "/", "text/plain"),
        command(&scene, "/", "application/json; charset=utf-7"),
        command(&scene, "/", JSON).header("Content-Type", "application/x-www-form-urlencoded"),
        command(&scene, "/", JSON).header("Content-Encoding", "gzip"),
        command(&scene, "/?command=unlock", JSON),
        command(&scene, "/?a=1&%43ommand[]=unlock", JSON),
    ] {
        assert_eq!(scene.send(request.clone().body(LOCK)).verdict(), "400 bad_request", "{request:?}");
    }
    assert_eq!(scene.send(upgrade("/").bearer(&scene.token("alice"))).verdict(), "400 bad_request");
    assert_eq!(scene.upstream.connections(), 0);
}

#[test]
fn no_body_is_awaited_from_a_stranger() {
    let request = Request::post("/").header("Content-Type", JSON).header("Content-Length", "20");
    assert_eq!(door().send(request.bearer("a.b.c")).verdict(), "401 invalid_token");
}

#[test]
fn the_response_to_a_command_is_decided_again_as_that_command() {
    let scene = door();
    let mut client = scene.connect();
    client.send(command(&scene, "/held", JSON).body(LOCK).bytes());
    let (head, mut server) = scene.upstream.accept();
    assert_eq!(server.body(&head).unwrap(), LOCK.as_bytes());
    scene.reload();
    assert_eq!(scene.metric("watchgate_streams_cut_total", &[]), 0.0);
    scene.edit("policies/main.cedar", "\"lock\"", "\"ring\"");
    scene.reload();
    assert_eq!((client.rest(), server.rest()), (vec![], vec![]));
}
