//! What one address or one subject may hold and ask for.

use serde_json::json;

use super::*;
use crate::mqtt::kit::{Client, Connect, Door, V5, V311};

/// Signed by a key that the gateway does not have.
fn forged(gateway: &Gateway) -> String {
    Issuer::new(&gateway.issuer.url).token("alice", json!({}))
}

#[test]
fn an_address_has_its_number_of_connections_over_all_listeners() {
    let city = limited_city("connections_per_address = 4");
    let mut open = Vec::from(Door::ALL.map(|door| city.open(door).connect(&city.login(V5, "alice"))));
    for door in Door::ALL {
        assert_eq!(from(1, city.port(door)).rest(), b"", "{door:?}");
    }
    assert_eq!(times_met(&city.gateway, "connections_per_address"), 4.0);
    assert!(is_served(&mut from(2, &city.gateway.port)));
    open.pop();
    eventually("there is room again", || is_served(&mut city.gateway.connect()));
}

#[test]
fn behind_a_trusted_proxy_each_client_counts_for_itself_and_ipv6_by_its_network() {
    let scene = Scene::with(|site| {
        site.capped().settings(
            "trusted_proxies = [\"127.0.0.1\"]\nlimits = { connections_per_address = 1, streams_per_address = 2 }",
        )
    });
    let token = scene.token("alice");
    let of = |address| Request::get("/held").bearer(&token).header("X-Forwarded-For", address);
    let _own = [(); 3].map(|()| scene.watch(&token));
    let _open = ["2001:db8::1", "2001:db8::2", "2001:db8:0:1::1", "192.0.2.1", "::ffff:192.0.2.1", "192.0.2.2"]
        .map(|address| scene.hold(Kind::Sse, of(address)));
    for address in ["2001:db8::ffff:0:0:3", "192.0.2.1"] {
        assert_eq!(scene.send(of(address)).verdict(), "429 too_many_streams");
    }
    assert_eq!(times_met(&scene, "streams_per_address"), 2.0);
}

#[test]
fn a_subject_has_its_number_of_streams_of_any_kind_whatever_its_tokens() {
    let scene = limited("streams_per_subject = 6");
    let mut open = Vec::from(Kind::ALL.map(|kind| scene.open(kind, "/held", &scene.token("alice"))));
    let refused = from(2, &scene.port).exchange(Request::get("/").bearer(&scene.token("alice")));
    assert_eq!((refused.verdict().as_str(), refused.header("retry-after")), ("429 too_many_streams", Some("1")));
    assert_eq!(times_met(&scene, "streams_per_subject"), 1.0);
    scene.audited(json!({"reason": "too_many_streams", "detail": "city/alice is at `streams_per_subject`"}));
    assert_eq!(scene.verdict(&scene.token("bob")), "200");
    open.iter_mut().for_each(Stream::assert_flows);
    open.clear();
    eventually("all have ended", || scene.metric("watchgate_connections_active", &[]) == 0.0);
    let _again = Kind::ALL.map(|kind| scene.open(kind, "/held", &scene.token("alice")));
}

#[test]
fn the_streams_of_one_http2_connection_count_for_its_address() {
    let scene = limited("streams_per_address = 3");
    let client = Http2Client::connect(scene.port.address());
    let call = |subject| client.call(Request::get("http://localhost/held").bearer(&scene.token(subject)));
    let _open = ["a", "b", "c"].map(|subject| (call(subject), scene.upstream.accept()));
    assert_eq!(call("d").status(), 429);
    assert_eq!(from(2, &scene.port).exchange(Request::get("/").bearer(&scene.token("d"))).status, 200);
}

#[test]
fn mqtt_connections_are_streams_and_their_connects_are_requests() {
    let city = limited_city("streams_per_subject = 2, requests_per_subject = \"3/h\"");
    let refusals = || [V5, V311].map(|version| city.open(Door::Tcp).refusal(&city.login(version, "alice")));
    let first = city.client(V5, "alice");
    let _second = city.open(Door::Ws).connect(&city.login(V311, "alice"));
    assert_eq!(refusals(), [0x97, 3]);
    first.leave();
    eventually("it has left", || city.gateway.metric("watchgate_connections_active", &[]) == 1.0);
    let mut third = city.client(V5, "alice");
    assert_eq!(refusals(), [0x9F, 3]);
    assert_eq!(third.publish("city/lamp/x", "no request", 1) & 0x80, 0);
    assert_eq!(["streams_per_subject", "requests_per_subject"].map(|limit| times_met(&city.gateway, limit)), [2.0; 2]);
}

#[test]
fn a_subject_has_its_rate_which_its_dead_tokens_do_not_use_up_and_a_reload_raises() {
    let scene = limited("requests_per_subject = \"5/h\"");
    let stolen = scene.token_with("alice", json!({"jti": "stolen"}));
    scene.revoke(json!({"token": "stolen"}));
    (0..9).for_each(|_| assert_eq!(scene.verdict(&stolen), "401 revoked"));
    (0..5).for_each(|_| assert_eq!(scene.verdict(&scene.token("alice")), "200"));
    let refused = scene.get("/", &scene.token("alice"));
    assert_eq!(refused.verdict(), "429 rate_limited");
    assert!((600..=720).contains(&refused.header("retry-after").unwrap().parse::<u32>().unwrap()), "{refused:?}");
    assert_eq!((scene.upstream.received().len(), times_met(&scene, "requests_per_subject")), (5, 1.0));
    assert_eq!(scene.verdict(&scene.token("bob")), "200");
    scene.edit("watchgate.toml", "5/h", "100/s");
    scene.reload();
    eventually("the new rate counts", || scene.verdict(&scene.token("alice")) == "200");
}

#[test]
fn after_its_failures_an_address_keeps_only_the_tokens_that_are_valid() {
    let scene = limited("failures_per_address = \"4/h\"");
    let known = scene.token("alice");
    let expired = scene.token_with("carol", json!({"exp": now() - 3600}));
    assert_eq!(scene.verdict(&known), "200");
    for _ in 0..2 {
        assert_eq!(scene.verdict(&expired), "401 expired");
        assert_eq!(scene.send(Request::get("/")).verdict(), "401 no_credentials");
        assert_eq!([scene.verdict("guess"), scene.verdict(&forged(&scene))], ["401 invalid_token"; 2]);
    }
    assert_eq!([scene.verdict("guess"), scene.verdict(&forged(&scene))], ["429 too_many_failures"; 2]);
    assert!(scene.get("/", "guess").header("retry-after").is_some());
    assert_eq!(times_met(&scene, "failures_per_address"), 3.0);
    assert_eq!([scene.verdict(&known), scene.verdict(&scene.token("new"))], ["200"; 2]);
    assert_eq!(from(2, &scene.port).exchange(Request::get("/").bearer("guess")).status, 401);
}

#[test]
fn failed_connects_count_for_their_address() {
    let city = limited_city("failures_per_address = \"2/h\"");
    let known = city.login(V5, "alice");
    city.enter(&known).leave();
    let guess = |version| Connect::new(version, "guesser").password(&forged(&city.gateway));
    let tries = [(Door::Tcp, V5), (Door::Ws, V311), (Door::Tls, V5), (Door::Wss, V311)];
    assert_eq!(tries.map(|(door, version)| city.open(door).refusal(&guess(version))), [0x86, 4, 0x9F, 3]);
    city.enter(&known);
    city.client(V5, "bob");
    assert_eq!(Client::stream(from(2, city.port(Door::Tcp))).refusal(&guess(V5)), 0x86);
}

#[test]
fn connections_beyond_the_limit_are_refused_until_one_leaves() {
    let scene = Scene::with(|site| site.capped().settings("max_connections = 2"));
    let mut streams = vec![scene.watch(&scene.token("alice")), scene.watch(&scene.token("bob"))];
    assert_eq!(scene.connect().rest(), b"");
    streams.pop();
    eventually("there is room again", || is_served(&mut scene.connect()));
    streams[0].assert_flows();
}

#[test]
fn an_address_has_64_mib_of_requests_without_a_decision_at_any_door() {
    for (target, has_token) in [("/.watchgate/x", false), ("/", true)] {
        let scene = Scene::with(|site| site.config("action_field = \"/do\"").capped());
        let token = scene.token("alice");
        let begin = |client: &Http2Client| {
            let request =
                Request::post(&format!("http://localhost{target}")).header("Content-Type", "application/json");
            let mut call = client.call(if has_token { request.bearer(&token) } else { request });
            call.sending.send_data(vec![b' '; 1000].into(), false).unwrap();
            call
        };
        let clients = [(); 2].map(|()| Http2Client::connect(scene.port.address()));
        // Each counts 328 KiB and its head.
        let mut calls = Vec::from_iter((0..300).map(|number| begin(&clients[number % 2])));
        eventually("the rest are refused", || (101.0..=102.0).contains(&times_met(&scene, "undecided_per_address")));
        calls.push(begin(&clients[0]));
        assert_eq!(calls.pop().unwrap().response().err().unwrap().reason(), Some(h2::Reason::REFUSED_STREAM));
        let large = || Request::post("/.watchgate/x").header("Transfer-Encoding", "chunked");
        assert_eq!(scene.send(large()).verdict(), "429 too_many_streams");
        assert_eq!(scene.verdict(&token), "200", "what is decided at once holds nothing");
        assert_eq!(from(2, &scene.port).exchange(Request::post("/.watchgate/x").body("x")).status, 404);
        drop((calls, clients));
        eventually("there is room again", || {
            scene.send(Request::post("/.watchgate/x").body(vec![0; 65_000])).status == 404
        });
    }
}

#[test]
fn no_body_is_read_for_a_subject_beyond_its_rate() {
    let scene =
        Scene::with(|site| site.config("action_field = \"/do\"").settings("limits.requests_per_subject = \"1/h\""));
    let token = scene.token("alice");
    assert_eq!(scene.verdict(&token), "200");
    let unfinished = Request::post("/").bearer(&token).header("Content-Type", "application/json");
    assert_eq!(scene.send(unfinished.header("Content-Length", "100")).verdict(), "429 rate_limited");
}
