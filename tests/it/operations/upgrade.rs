//! SIGUSR2: a restart in place.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::process::Command;

use serde_json::json;

use super::load::{assert_unnoticed, await_start};
use crate::rig::*;

const BINARY: &str = env!("CARGO_BIN_EXE_watchgate");

fn restart(gateway: &Gateway) {
    let starts = gateway.process.stderr().matches(" is ready").count();
    gateway.process.signal("USR2");
    await_start(&gateway.process, starts + 1);
}

#[track_caller]
fn assert_not_upgraded(gateway: &Gateway, cause: &str) {
    let before = gateway.process.stderr().len();
    gateway.process.signal("USR2");
    eventually("it gives up", || gateway.process.stderr()[before..].contains("not upgraded"));
    assert_contains(&gateway.process.stderr()[before..], cause);
}

/// It runs through the link `current`.
fn linked() -> Scene {
    let upstream = Upstream::start();
    let site = Site::new().app(&upstream);
    symlink(BINARY, site.path("current")).unwrap();
    let mut command = Command::new(site.path("current"));
    command.arg("run").current_dir(site.folder());
    Scene { gateway: Gateway::start_as(site, &mut command), upstream }
}

fn replace_binary(site: &Site, script: &str) {
    site.write("current", script);
    fs::set_permissions(site.path("current"), fs::Permissions::from_mode(0o755)).unwrap();
}

#[test]
fn clients_under_load_notice_nothing_but_the_end_of_their_streams() {
    let scene = Scene::with(|site| site.settings("drain = \"60s\""));
    let streams = [Kind::WebSocket, Kind::Sse].map(|kind| scene.open(kind, "/held", &scene.token("bob")));
    let descriptors = || fs::read_dir(format!("/proc/{}/fd", scene.process.id())).unwrap().count();
    let before = descriptors();
    assert_unnoticed(&scene, &scene.upstream, || restart(&scene));
    streams.into_iter().for_each(|stream| stream.await_cut("shutdown"));
    restart(&scene);
    eventually("no descriptor is left over from an earlier life", || descriptors() <= before - 4);
    assert_eq!(scene.probe("/readyz").status, 200);
}

#[test]
fn a_node_of_a_cluster_restarts_unnoticed_too() {
    let (nats, upstream) = (Nats::single(), Upstream::start());
    let [node, other] = Site::new().settings("drain = \"60s\"").app(&upstream).start_nodes(&nats, ["a", "b"], "");
    let token = node.token("user-0");
    assert_unnoticed(&node, &upstream, || restart(&node));
    assert_eq!(other.get("/", &token).verdict(), "401 revoked");
}

#[test]
fn while_the_old_version_drains_it_enforces_and_new_clients_wait_for_the_new_one() {
    let scene = Scene::with(|site| site.settings("drain = \"60s\""));
    let (bob, mut idle) = (scene.token("bob"), scene.connect());
    assert_eq!(idle.exchange(Request::get("/").bearer(&bob)).status, 200);
    let (mut request, revoked) = (scene.open(Kind::LongPoll, "/held", &scene.token("alice")), scene.watch(&bob));
    scene.process.signal("USR2");
    scene.logged("draining");
    let mut waiting = scene.connect();
    waiting.send(Request::get("/").bearer(&bob).bytes());
    scene.revoke(json!({"subject": "bob"}));
    revoked.assert_cut("revoked");
    request.server.respond(200, "text/plain", "finished");
    assert_eq!(request.client.response().text(), "finished");
    assert_eq!(waiting.response().verdict(), "401 revoked");
    assert_eq!(idle.rest(), b"");
}

#[test]
fn an_http2_client_that_begins_during_the_drain_is_told_to_move_on() {
    const SETTINGS: u8 = 4;
    const GOAWAY: u8 = 7;
    let scene = Scene::with(|site| site.settings("drain = \"60s\""));
    let (_request, mut client) = (scene.open(Kind::LongPoll, "/held", &scene.token("alice")), scene.connect());
    eventually("it is accepted", || scene.metric("watchgate_connections_active", &[]) == 2.0);
    scene.process.signal("USR2");
    eventually("it drains", || scene.probe("/readyz").status == 503);
    client.send([&b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"[..], &[0, 0, 0, SETTINGS, 0, 0, 0, 0, 0]].concat());
    loop {
        let head = client.exactly(9).expect("the connection closed without GOAWAY");
        if head[3] == GOAWAY {
            break;
        }
        client.exactly(head[2].into());
    }
}

#[test]
fn an_admin_call_that_is_under_way_is_answered_and_holds() {
    let scene = Scene::start();
    let (token, body) = (scene.token("bob"), json!({"issuer": "city", "subject": "bob"}));
    let call = Request::post("/v1/revocations").bearer(&scene.read("admin.token")).header("Expect", "100-continue");
    let (call, length) = (call.json(&body).bytes(), body.to_string().len());
    let (head, body) = call.split_at(call.len() - length);
    let (mut admin, stream) = (Wire::connect(scene.admin_port.address()), scene.watch(&scene.token("alice")));
    admin.send(head);
    assert_eq!(admin.response().status, 100);
    scene.process.signal("USR2");
    stream.await_cut("shutdown");
    admin.send(body);
    assert!(admin.response().json()["id"].is_string());
    await_start(&scene.process, 2);
    assert_eq!(scene.verdict(&token), "401 revoked");
}

#[test]
fn the_binary_that_is_now_at_the_path_takes_over_under_the_same_id() {
    let scene = linked();
    replace_binary(&scene, &format!("#!/bin/sh\necho \"newer: $1 as $$\" >&2\nexec {BINARY} \"$@\"\n"));
    restart(&scene);
    scene.logged(&format!("newer: run as {}", scene.process.id()));
    assert_eq!(scene.verdict(&scene.token("alice")), "200");
}

#[test]
fn a_broken_binary_leaves_the_old_one_serving() {
    let scene = linked();
    let mut stream = scene.watch(&scene.token("alice"));
    replace_binary(&scene, "#!/bin/sh\nexit 3\n");
    assert_not_upgraded(&scene, "its check failed");
    replace_binary(&scene, "#!/bin/sh\n");
    assert_not_upgraded(&scene, "no watchgate");
    replace_binary(&scene, "");
    assert_not_upgraded(&scene, "");
    fs::remove_file(scene.path("current")).unwrap();
    assert_not_upgraded(&scene, "No such file");
    stream.assert_flows();

    symlink(BINARY, scene.path("current")).unwrap();
    restart(&scene);
    stream.await_cut("shutdown");
}

#[test]
fn a_configuration_that_could_not_start_leaves_the_old_process_serving() {
    let (scene, squatter) = (Scene::start(), Upstream::start());
    let (mut stream, good) = (scene.watch(&scene.token("alice")), scene.read("watchgate.toml"));
    for (table, cause) in [
        ("[nonsense]".to_owned(), "unknown key"),
        (format!("[[listener]]\naddress = \"{}\"", squatter.address), "cannot listen on"),
        ("[audit]\nfile = \"absent/audit.log\"".to_owned(), "cannot write the audit log"),
    ] {
        scene.write("watchgate.toml", format!("{good}\n{table}\n"));
        assert_not_upgraded(&scene, cause);
        stream.assert_flows();
    }
}

#[test]
fn changed_addresses_take_effect() {
    let (scene, moved) = (Scene::start(), Port::reserve());
    scene.edit("watchgate.toml", &format!("{}\"", scene.port), &format!("{moved}\""));
    restart(&scene);
    assert_eq!(Wire::connect(moved.address()).exchange(Request::get("/").bearer(&scene.token("alice"))).status, 200);
    assert!(!scene.port.is_listening());
    assert_eq!(scene.process.stderr().matches("on an inherited socket").count(), 2);
}

#[test]
fn a_stop_during_an_upgrade_wins() {
    let mut scene = Scene::with(|site| site.settings("drain = \"1h\""));
    let request = scene.open(Kind::LongPoll, "/held", &scene.token("alice"));
    scene.process.signal("USR2");
    scene.logged("draining");
    scene.process.signal("TERM");
    request.await_cut("shutdown");
    assert_eq!(scene.gateway.process.wait().code(), Some(0));
}
