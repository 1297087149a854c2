//! HTTP/2 on either side, and gRPC's use of it.

use h2::Reason;
use http::{HeaderMap, HeaderValue};
use serde_json::json;

use crate::rig::*;

fn before_h2c(keys: &str) -> (Gateway, Http2Upstream, Http2Client) {
    let upstream = Http2Upstream::start(None);
    let gateway = Site::new().route("app", "/{*rest}", &format!("h2c://{}", upstream.address), keys).start();
    let client = Http2Client::connect(gateway.port.address());
    (gateway, upstream, client)
}

fn grpc(token: &str) -> Request {
    Request::post("http://localhost/city.Lights/Watch")
        .header("content-type", "application/grpc")
        .header("te", "trailers")
        .bearer(token)
}

/// The client's side, then the server's.
fn open(client: &Http2Client, upstream: &Http2Upstream, token: &str) -> (Side, Side) {
    let call = client.call(grpc(token));
    let (head, server) = upstream.accept();
    assert_eq!((head.uri.path(), &head.headers["te"]), ("/city.Lights/Watch", &HeaderValue::from_static("trailers")));
    (call.response().unwrap().1, server)
}

#[track_caller]
fn assert_flows((client, server): &mut (Side, Side)) {
    client.send("ping");
    assert_eq!(server.receive().unwrap().unwrap(), "ping");
    server.send("pong");
    assert_eq!(client.receive().unwrap().unwrap(), "pong");
}

fn status_trailers() -> HeaderMap {
    HeaderMap::from_iter([("grpc-status".parse().unwrap(), HeaderValue::from_static("5"))])
}

#[test]
fn grpc_streams_both_ways_and_ends_with_trailers() {
    let (gateway, upstream, client) = before_h2c("");
    let mut sides = open(&client, &upstream, &gateway.token("alice"));
    (0..3).for_each(|_| assert_flows(&mut sides));
    let (mut client, mut server) = sides;
    client.finish();
    assert_eq!(server.rest().unwrap(), b"");
    server.send("last");
    server.sending.send_trailers(status_trailers()).unwrap();
    assert_eq!(client.rest().unwrap(), b"last");
    assert_eq!(client.trailers(), status_trailers());
}

#[test]
fn a_grpc_server_can_finish_before_its_client() {
    let (gateway, upstream, client) = before_h2c("");
    let (mut client, mut server) = open(&client, &upstream, &gateway.token("alice"));
    server.sending.send_trailers(status_trailers()).unwrap();
    drop(server);
    eventually("no stream is left", || gateway.metric("watchgate_streams_active", &[]) == 0.0);
    assert_eq!(client.rest().unwrap(), b"");
    assert_eq!(client.trailers(), status_trailers());
}

#[test]
fn a_grpc_answer_that_waits_for_the_clients_window_survives_the_end_of_the_call() {
    let (gateway, upstream, client) = before_h2c("");
    let (mut client, mut server) = open(&client, &upstream, &gateway.token("alice"));
    server.send(vec![7; 200_000]);
    server.sending.send_trailers(status_trailers()).unwrap();
    drop(server);
    assert_eq!(client.rest().unwrap().len(), 200_000);
    assert_eq!(client.trailers(), status_trailers());
}

#[test]
fn a_grpc_error_in_the_head_alone_stays_a_head_alone() {
    let (gateway, upstream, client) = before_h2c("");
    let call = client.call(grpc(&gateway.token("alice")));
    let (_request, mut responder) = upstream.arrival();
    responder.send_response(http::Response::builder().header("grpc-status", "12").body(()).unwrap(), true).unwrap();
    let (head, mut side) = call.response().unwrap();
    assert_eq!(head.headers["grpc-status"], "12");
    assert_eq!(side.rest().unwrap(), b"");
    eventually("no stream is left", || gateway.metric("watchgate_streams_active", &[]) == 0.0);
}

#[test]
fn large_bodies_pass_flow_control_both_ways() {
    let (gateway, upstream, client) = before_h2c("");
    let (mut client, mut server) = open(&client, &upstream, &gateway.token("alice"));
    let body = "0123456789".repeat(400_000).into_bytes();
    for side in [&mut client, &mut server] {
        side.send(body.clone());
        side.finish();
    }
    std::thread::scope(|scope| {
        scope.spawn(|| assert!(server.rest().unwrap() == body));
        assert!(client.rest().unwrap() == body);
    });
}

#[test]
fn a_cut_resets_one_stream_on_both_sides_and_leaves_its_neighbours() {
    let (gateway, upstream, client) = before_h2c("");
    let [mut alice, mut bob] = ["alice", "bob"].map(|subject| open(&client, &upstream, &gateway.token(subject)));
    assert_flows(&mut alice);
    gateway.revoke(json!({"subject": "alice"}));
    alice.0.send("late");
    alice.1.send("late");
    for side in [&mut alice.0, &mut alice.1] {
        assert_eq!(side.receive().unwrap_err().reason(), Some(Reason::CANCEL));
    }
    assert_flows(&mut bob);
    assert_eq!(client.call(grpc(&gateway.token("alice"))).status(), 401);
    assert_flows(&mut open(&client, &upstream, &gateway.token("carol")));
}

#[test]
fn a_stream_that_its_client_does_not_read_is_cut_and_holds_up_no_other() {
    let (gateway, upstream, client) = before_h2c("");
    let [mut alice, mut bob] = ["alice", "bob"].map(|subject| open(&client, &upstream, &gateway.token(subject)));
    alice.1.send(vec![0; 8 << 20]);
    assert!(alice.0.receive().unwrap().is_some());
    (0..5).for_each(|_| assert_flows(&mut bob));
    gateway.revoke(json!({"subject": "alice"}));
    assert_eq!(alice.1.receive().unwrap_err().reason(), Some(Reason::CANCEL));
    assert_eq!(alice.0.rest().unwrap_err().reason(), Some(Reason::CANCEL));
    assert_flows(&mut bob);
}

#[test]
fn a_reset_by_either_side_reaches_the_other() {
    let (gateway, upstream, client) = before_h2c("");
    let (mut cancelled, mut server) = open(&client, &upstream, &gateway.token("alice"));
    cancelled.sending.send_reset(Reason::CANCEL);
    assert!(server.rest().is_err());
    let (mut waiting, mut server) = open(&client, &upstream, &gateway.token("alice"));
    server.sending.send_reset(Reason::INTERNAL_ERROR);
    assert!(waiting.rest().is_err());
    eventually("no stream is left", || gateway.metric("watchgate_streams_active", &[]) == 0.0);
}

#[test]
fn over_tls_each_request_on_a_connection_is_routed_decided_and_cut_by_itself() {
    let authority = Authority::generate();
    let leaf = authority.issue(&["open.example", "closed.example"]);
    let scene = Scene::routed(|site, url| {
        site.listener_keys(r#"tls = { cert = "cert.pem", key = "key.pem" }"#)
            .file("cert.pem", leaf.cert)
            .file("key.pem", leaf.key)
            .route("open", "/{*rest}", url, "host = \"open.example\"")
            .route("closed", "/{*rest}", url, "host = \"closed.example\"")
            .policy(r#"permit (principal, action, resource == Route::"open");"#)
    });
    let client = Http2Client::connect_tls(scene.port.address(), "open.example", authority.client(&["h2", "http/1.1"]));
    let get = |url, subject| client.call(Request::get(url).bearer(&scene.token(subject)));
    let poll = get("https://open.example/held", "alice");
    let (_, mut server) = scene.upstream.accept();
    assert_eq!(get("https://closed.example/", "alice").status(), 403);
    assert_eq!(get("https://open.example/a/../b", "alice").status(), 400);
    assert_eq!(client.call(Request::get("https://open.example/")).status(), 401);
    let two_hosts =
        Request::get("https://closed.example/").header("host", "open.example").bearer(&scene.token("alice"));
    assert!(!client.call(two_hosts).response().is_ok_and(|(head, _)| head.status.is_success()));

    scene.revoke(json!({"subject": "alice"}));
    assert_eq!(poll.response().err().and_then(|error| error.reason()), Some(Reason::CANCEL));
    assert_eq!(server.rest(), b"");
    assert_eq!(get("https://open.example/", "bob").status(), 200);
}

#[test]
fn more_streams_than_one_upstream_connection_carries_all_flow_and_are_all_cut() {
    let (gateway, upstream, client) = before_h2c("");
    let token = gateway.token("alice");
    let mut streams: Vec<_> = (0..220).map(|_| open(&client, &upstream, &token)).collect();
    streams.iter_mut().step_by(20).for_each(assert_flows);
    gateway.revoke(json!({"subject": "alice"}));
    for (mut client, mut server) in streams {
        assert!(client.receive().is_err() && server.receive().is_err());
    }
    assert_flows(&mut open(&client, &upstream, &gateway.token("bob")));
}

#[test]
fn a_drain_lets_a_call_finish() {
    let (mut gateway, upstream, client) = before_h2c("");
    let mut sides = open(&client, &upstream, &gateway.token("alice"));
    gateway.process.signal("TERM");
    gateway.logged("draining");
    assert_flows(&mut sides);
    sides.0.finish();
    sides.1.send("last");
    sides.1.sending.send_trailers(status_trailers()).unwrap();
    assert_eq!(sides.0.rest().unwrap(), b"last");
    assert_eq!(gateway.process.wait().code(), Some(0));
}

#[test]
fn trailers_set_no_cookie() {
    let (gateway, upstream, client) = before_h2c("");
    let (mut client, mut server) = open(&client, &upstream, &gateway.token("alice"));
    let mut trailers = status_trailers();
    trailers.insert("set-cookie", HeaderValue::from_static("watchgate-1=planted"));
    server.sending.send_trailers(trailers).unwrap();
    assert_eq!(client.rest().unwrap(), b"");
    assert_eq!(client.trailers(), status_trailers());
}

#[test]
fn the_timeout_spares_grpc_but_not_the_mere_claim() {
    let authority = Authority::generate();
    let (http1, h2c) = (Upstream::start(), Http2Upstream::start(None));
    let tls = Http2Upstream::start(Some(authority.issue(&["localhost"]).server(&["h2"])));
    let (h2c_url, tls_url) = (format!("h2c://{}", h2c.address), format!("https://localhost:{}", tls.address.port()));
    let routes = [
        ("held", &http1.url(), ""),
        ("h2c", &h2c_url, ""),
        ("never", &h2c_url, "grpc = false"),
        ("tls", &tls_url, "upstream_tls.ca_file = \"ca.pem\""),
        ("always", &tls_url, "upstream_tls.ca_file = \"ca.pem\"\ngrpc = true"),
    ];
    let site = routes.iter().fold(Site::new().file("ca.pem", authority.pem()), |site, (name, url, keys)| {
        site.route(name, &format!("/{name}"), url, &format!("timeout = \"1s\"\n{keys}"))
    });
    let gateway = site.start();
    let (client, token) = (Http2Client::connect(gateway.port.address()), gateway.token("alice"));
    let call = |name: &str| {
        let mut call = client.call(Request { target: format!("http://localhost/{name}"), ..grpc(&token) });
        call.sending.send_data("watch".into(), true).unwrap();
        call
    };
    let answer = |call: Call, mut responder: h2::server::SendResponse<_>| {
        let head = http::Response::builder().header("content-type", "application/grpc").body(()).unwrap();
        responder.send_response(head, true).unwrap();
        assert_eq!(call.status(), 200);
    };
    let spared = [(call("h2c"), h2c.arrival()), (call("always"), tls.arrival())];
    let claims = ["held", "never", "tls"].map(call);
    assert_eq!(gateway.send(Request { target: "/h2c".to_owned(), ..grpc(&token) }.body("watch")).status, 504);
    assert_eq!(claims.map(Call::status), [504; 3]);
    spared.into_iter().for_each(|(call, (_, responder))| answer(call, responder));

    // Once the server has answered in gRPC, it is known to serve that.
    drop(tls.arrival());
    let mut first = client.call(Request { target: "http://localhost/tls".to_owned(), ..grpc(&token) });
    first.sending.send_data("watch".into(), false).unwrap();
    answer(first, tls.arrival().1);
    let (second, (_request, responder)) = (call("tls"), tls.arrival());
    assert_eq!(call("held").status(), 504);
    answer(second, responder);
}
