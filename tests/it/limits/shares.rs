//! One caller leaves the others their share of what all have in common.

use serde_json::json;

use super::*;

/// It leaves 128 descriptors for clients, and as many for upstreams.
const FEW_DESCRIPTORS: [&str; 2] = ["prlimit", "--nofile=512"];

fn call(client: &Http2Client, path: &str, token: &str) -> Call {
    client.call(Request::get(&format!("http://localhost{path}")).bearer(token))
}

/// All its callers share one upstream connection.
fn before_h2c(site: Site) -> (Gateway, Http2Upstream) {
    let upstream = Http2Upstream::start(None);
    let url = format!("h2c://{}", upstream.address);
    (site.settings("threads = 1").route("app", "/{*rest}", &url, "").start(), upstream)
}

/// The client's side of each stream, then the server's.
fn streams(gateway: &Gateway, upstream: &Http2Upstream, subject: &str, count: usize) -> Vec<(Side, Side)> {
    let (client, token) = (Http2Client::connect(gateway.port.address()), gateway.token(subject));
    let open = |_| {
        let call = call(&client, "/", &token);
        let (_, server) = upstream.accept();
        (call.response().unwrap().1, server)
    };
    (0..count).map(open).collect()
}

#[track_caller]
fn assert_downloads((mut client, mut server): (Side, Side)) {
    server.send(vec![7; 2 << 20]);
    server.finish();
    assert_eq!(client.rest().unwrap().len(), 2 << 20);
}

#[test]
fn paused_readers_do_not_starve_a_shared_upstream_connection() {
    let (gateway, upstream) = before_h2c(Site::new());
    let bob = streams(&gateway, &upstream, "bob", 1).remove(0);
    let mut paused = streams(&gateway, &upstream, "eve", 99);
    paused.iter_mut().for_each(|(_, server)| assert!(server.send(vec![0; 1 << 20])));
    assert_downloads(bob);
}

#[test]
fn paused_readers_of_small_events_end_no_stream_and_lose_no_event() {
    let (gateway, upstream) = before_h2c(Site::new());
    let mut bob = streams(&gateway, &upstream, "bob", 1).remove(0);
    let mut paused = streams(&gateway, &upstream, "eve", 8);
    let events = Vec::from_iter((0..8000).map(|number| format!("{number}\n")));
    // It fills the client's window.
    let start = "-".repeat(70_000);
    for (_, server) in &mut paused {
        assert!(server.send(start.clone()) && events.iter().all(|event| server.send(event.clone())));
        server.finish();
    }
    // Streams take turns frame by frame, so the last of these follows all of hers.
    assert!((0..=events.len()).all(|_| bob.1.send(vec![0; 256])));
    bob.1.finish();
    assert_eq!(bob.0.rest().unwrap().len(), (events.len() + 1) * 256);
    for (mut client, _) in paused {
        assert!(client.rest().unwrap() == format!("{start}{}", events.concat()).as_bytes());
    }
}

#[test]
fn uploads_that_stall_leave_room_on_the_clients_connection_and_at_the_upstream() {
    let (gateway, upstream) = before_h2c(Site::new());
    let client = Http2Client::connect(gateway.port.address());
    let upload = |subject, bytes| {
        let mut call = client.call(Request::post("http://localhost/").bearer(&gateway.token(subject)));
        call.sending.send_data(vec![0; bytes].into(), true).unwrap();
        (call, upstream.arrival())
    };
    // The server reads none of them, and the first takes the window of its whole connection.
    let mut stalled = Vec::from_iter((0..80).map(|_| upload("eve", 512 << 10)));
    let (_call, (request, mut responder)) = wait_for("an upload gets a new connection", || {
        stalled.push(upload("bob", 2 << 20));
        stalled.pop_if(|(_, (_, responder))| responder.stream_id().as_u32() == 1)
    });
    let sending = responder.send_response(http::Response::new(()), false).unwrap();
    assert_eq!(Side { sending, receiving: request.into_body() }.rest().unwrap().len(), 2 << 20);
}

#[test]
fn a_burst_of_calls_shares_upstream_connections() {
    let (gateway, upstream) = before_h2c(Site::new().under(&FEW_DESCRIPTORS));
    let (client, token) = (Http2Client::connect(gateway.port.address()), gateway.token("alice"));
    let calls = Vec::from_iter((0..250).map(|_| call(&client, "/", &token)));
    let arrivals = Vec::from_iter(calls.iter().map(|_| upstream.arrival()));
    assert_eq!(arrivals.iter().filter(|(_, responder)| responder.stream_id().as_u32() == 1).count(), 3);
}

#[test]
fn the_streams_of_one_caller_leave_descriptors_to_other_callers_and_to_the_operator() {
    for keys in ["", "public = true"] {
        let scene = Scene::routed(|site, url| {
            site.under(&FEW_DESCRIPTORS).route("held", "/held", url, keys).route("app", "/", url, "")
        });
        let (clients, token) = ([(); 3].map(|()| Http2Client::connect(scene.port.address())), scene.token("eve"));
        let _calls = Vec::from_iter((0..600).map(|number| call(&clients[number % 3], "/held", &token)));
        eventually("each is open or refused", || {
            scene.upstream.received().len() + times_met(&scene, "upstream_share") as usize == 600
        });
        assert!((112..128).contains(&scene.upstream.received().len()));
        assert_eq!(scene.verdict(&scene.token("bob")), "200");
        scene.reload();
        scene.revoke(json!({"subject": "eve"}));
    }
}

#[test]
fn idle_upstream_connections_give_their_descriptors_to_requests() {
    let routes = ["a", "b", "c", "d", "e", "f"];
    let scene = Scene::routed(|site, url| {
        let site = site.settings("threads = 2").under(&FEW_DESCRIPTORS);
        routes.iter().fold(site, |site, name| site.route(name, &format!("/held/{name}"), url, ""))
    });
    let token = scene.token("alice");
    let mut pooled = Vec::new();
    for route in routes {
        // Each goes to the next worker.
        let client = Http2Client::connect(scene.port.address());
        let calls = Vec::from_iter((0..100).map(|_| call(&client, &format!("/held/{route}"), &token)));
        let mut servers = Vec::from_iter(calls.iter().map(|_| scene.upstream.accept().1));
        servers.iter_mut().for_each(|server| server.respond(200, "text/plain", ""));
        calls.into_iter().for_each(|call| assert_eq!(call.status(), 200));
        eventually("they are idle", || scene.metric("watchgate_streams_active", &[]) == 0.0);
        std::mem::replace(&mut pooled, servers).iter_mut().for_each(|server| assert_eq!(server.rest(), b""));
    }
    scene.reload();
}

#[test]
fn one_address_leaves_the_last_connections_to_others() {
    let scene = Scene::with(|site| site.settings("max_connections = 32"));
    let mut open = Vec::from_iter((0..32).map(|_| from(2, &scene.port)));
    assert_eq!(open.iter_mut().map(is_served).filter(|is_served| *is_served).count(), 30);
    eventually("another address is served", || is_served(&mut from(3, &scene.port)));
}

#[test]
fn strangers_cannot_keep_the_operator_or_a_probe_out() {
    let slow_body = Request::post("/v1/revocations").header("Content-Length", "1000").bytes();
    let answered = Request::get("/v1/openapi.json").bearer("guess").bytes();
    let scene = Scene::start();
    let mut operator = Wire::connect(scene.admin_port.address());
    let mut ask = || operator.exchange(Request::get("/v1/environment").bearer(ADMIN_TOKEN)).status;
    assert_eq!(ask(), 200);
    for (number, start) in [&b""[..], b"GET / HTTP/1.1\r\nX-Slow: ", &slow_body, &answered].into_iter().enumerate() {
        let subject = format!("thief-{number}");
        let stream = scene.watch(&scene.token(&subject));
        let mut strangers = Vec::new();
        for port in [&scene.admin_port, &scene.metrics_port] {
            strangers.extend((0..150).map(|_| Wire::connect(port.address())));
        }
        for stranger in &mut strangers {
            stranger.try_send(start);
        }
        scene.cli(&["revoke", &format!("city/{subject}")]).ok();
        stream.assert_cut("revoked");
        assert_eq!(scene.probe("/readyz").status, 200);
        assert_eq!(ask(), 200, "the operator's own idle connection stays");
    }
}

#[test]
fn an_admin_call_under_way_is_not_closed_for_a_new_connection() {
    let scene = Scene::start();
    let mut operator = Wire::connect(scene.admin_port.address());
    let call = Request::new("PATCH", "/v1/environment").bearer(ADMIN_TOKEN).json(&json!({"threat": "low"}));
    assert_eq!(
        operator.exchange(Request { body: Vec::new(), ..call.clone() }.header("Expect", "100-continue")).status,
        100
    );
    let mut strangers = Vec::from_iter((0..150).map(|_| Wire::connect(scene.admin_port.address())));
    assert_eq!(strangers[0].rest(), b"");
    operator.send(call.body);
    assert_eq!(operator.response().status, 200);
}
