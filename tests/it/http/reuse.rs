//! Nothing that one request leaves on an upstream connection reaches another caller.

use std::cell::RefCell;

use crate::rig::*;

/// Signs in the connection, in two steps as NTLM does, and answers with who that is.
fn intranet() -> Upstream {
    // Each connection has its own thread.
    thread_local!(static PERSON: RefCell<String> = RefCell::new("nobody".to_owned()));
    Upstream::scripted(|request, wire| {
        let word = request.header("authorization").and_then(|line| line.rsplit([' ', '\t']).next());
        PERSON.with_borrow_mut(|person| {
            match word {
                Some("hello") => *person = "challenged".to_owned(),
                Some(name) if person == "challenged" => *person = name.to_owned(),
                _ => {}
            }
            wire.respond(if person == "challenged" { 401 } else { 200 }, "text/plain", person);
        });
    })
}

fn public(urls: &[String], settings: &str) -> Gateway {
    let route = format!("[[route]]\nname = \"app\"\npath = \"/\"\nupstream = {urls:?}\npublic = true");
    Site::new().settings("threads = 1").settings(settings).config(&route).start()
}

fn sign_in(client: &mut Wire, scheme: &str) {
    let step = |word| Request::get("/").header("Authorization", &format!("{scheme}{word}"));
    assert_eq!(client.exchange(step("hello")).status, 401, "{scheme}");
    assert_eq!(client.exchange(step("alice")).text(), "alice", "{scheme}");
}

#[test]
fn a_connection_that_was_signed_in_serves_its_own_client_and_no_other() {
    let servers = [intranet(), intranet()];
    let gateway = public(&servers.each_ref().map(Upstream::url), "");
    for scheme in ["NTLM ", "negotiate ", "Kerberos\t", "Basic x, NTLM "] {
        let mut alice = gateway.connect();
        sign_in(&mut alice, scheme);
        servers.iter().for_each(|_| assert_eq!(gateway.send(Request::get("/")).text(), "nobody", "{scheme}"));
        assert_eq!(alice.exchange(Request::get("/")).text(), "alice", "{scheme}");
        drop(alice);
        servers.iter().for_each(|_| assert_eq!(gateway.send(Request::get("/")).text(), "nobody", "{scheme}"));
    }
}

#[test]
fn behind_a_proxy_such_a_connection_lasts_only_for_its_handshake() {
    let upstream = intranet();
    let gateway = public(&[upstream.url()], "trusted_proxies = [\"127.0.0.1\"]");
    let mut proxy = gateway.connect();
    sign_in(&mut proxy, "NTLM ");
    assert_eq!(proxy.exchange(Request::get("/")).text(), "nobody");
    assert_eq!(proxy.exchange(Request::get("/").header("Authorization", "NTLM hello")).status, 401);
    let of_another = Request::get("/").header("Authorization", "NTLM eve").header("X-Forwarded-For", "192.0.2.1");
    assert_eq!(proxy.exchange(of_another).text(), "nobody");
}

#[test]
fn a_proxy_that_is_not_trusted_gets_no_signed_in_connection_for_its_next_client() {
    let upstream = intranet();
    let gateway = public(&[upstream.url()], "");
    let mut proxy = gateway.connect();
    sign_in(&mut proxy, "NTLM ");
    assert_eq!(proxy.exchange(Request::get("/").header("X-Forwarded-For", "192.0.2.1")).text(), "nobody");
}

#[test]
fn an_http2_connection_that_was_signed_in_is_not_shared() {
    let upstream = Http2Upstream::start(None);
    let gateway = public(&[format!("h2c://{}", upstream.address)], "");
    let stream_of = |request: Request| {
        let mut client = gateway.connect();
        client.send(request.bytes());
        let (_request, mut responder) = upstream.arrival();
        responder.send_response(http::Response::new(()), true).unwrap();
        assert_eq!(client.response().status, 200);
        responder.stream_id().as_u32()
    };
    let signing_in = || Request::get("/").header("Authorization", "Negotiate alice");
    // A connection's first stream has the id 1, and its second 3.
    assert_eq!([signing_in(), Request::get("/"), signing_in(), Request::get("/")].map(stream_of), [1, 1, 1, 3]);
}

#[test]
fn a_body_that_the_upstream_may_ignore_cannot_become_a_request() {
    let scene = Scene::start();
    for method in ["GET", "OPTIONS", "DELETE"] {
        let (mut client, smuggled) = (scene.connect(), Request::post("/admin").bytes());
        client.send(Request::new(method, "/held").bearer(&scene.token("alice")).body(smuggled.clone()).bytes());
        let (head, mut server) = scene.upstream.accept();
        assert_eq!(head.header("connection"), Some("close"), "{method}");
        server.respond(200, "text/plain", "");
        assert_eq!(client.response().status, 200);
        assert_eq!(server.rest(), smuggled, "the connection is closed, and not pooled");
    }
}
