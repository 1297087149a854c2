//! HTTP/1 messages that must not be passed on, and what becomes of their connections.

use crate::rig::*;

#[test]
fn the_body_of_a_refused_request_is_never_read_as_a_request() {
    let scene = Scene::start();
    let mut client = scene.connect();
    let inner = Request::get("/inner").bearer(&scene.token("alice")).bytes();
    client.send(
        [Request::post("/").body(inner).bytes(), Request::get("/").header("Connection", "close").bytes()].concat(),
    );
    let answers = String::from_utf8(client.rest()).unwrap();
    assert!(answers.starts_with("HTTP/1.1 401") && !answers.contains("HTTP/1.1 200"), "{answers}");
    assert_eq!(scene.upstream.connections(), 0);
}

#[test]
fn ambiguous_heads_reach_no_upstream() {
    let scene = Scene::start();
    for lines in [
        "Host: a\r\nContent-Length: 5\r\nContent-Length: 6",
        "Host: a\r\nContent-Length: +5",
        "Host: a\r\nContent-Length: -1",
        "Host: a\r\nContent-Length: 99999999999999999999999",
        "Host: a\r\nTransfer-Encoding: gzip, chunked",
        "Host: a\r\nTransfer-Encoding: xchunked",
        "Host: a\r\nTransfer-Encoding : chunked",
        "Host: a\r\nX-Folded: a\r\n b",
        "Host: a\r\nHost: b",
        "Host: a b",
        "X-No-Host: 1",
    ] {
        let mut client = scene.connect();
        client.send(format!(
            "POST / HTTP/1.1\r\nAuthorization: Bearer {}\r\n{lines}\r\n\r\n0\r\n\r\n",
            scene.token("alice")
        ));
        assert_eq!(client.response().verdict(), "400 bad_request", "{lines}");
    }
    assert_eq!(scene.upstream.connections(), 0);
}

#[test]
fn a_length_beside_chunks_is_not_passed_on() {
    let scene = Scene::start();
    let request = Request::post("/").bearer(&scene.token("alice")).header("Transfer-Encoding", "chunked");
    let mut client = scene.connect();
    client.send([&request.header("Content-Length", "3").bytes()[..], b"5\r\nhello\r\n0\r\n\r\n"].concat());
    assert_eq!(client.response().text(), "hello");
    assert_eq!(scene.upstream.last().header("content-length"), None);
    assert_eq!(client.rest(), b"");
}

#[test]
fn a_refusal_reaches_a_client_that_sends_a_large_body_before_it_reads() {
    let scene = Scene::start();
    let mut client = scene.connect();
    client.send(Request::post("/").body(vec![b'x'; 8 << 20]).bytes());
    assert_eq!(client.response().verdict(), "401 no_credentials");
}

#[test]
fn a_refusal_says_so_when_the_connection_cannot_take_another_request() {
    let scene = Scene::start();
    let uninvited = Request::post("/").header("Expect", "100-continue").header("Content-Length", "500");
    for request in [uninvited, Request::post("/").body("small"), Request::post("/").body(vec![b'x'; 1 << 20])] {
        let mut client = scene.connect();
        if client.exchange(request).header("connection") != Some("close") {
            assert_eq!(client.exchange(Request::get("/").bearer(&scene.token("alice"))).status, 200);
        }
    }
}

#[test]
fn malformed_chunks_never_add_up_to_a_request() {
    let scene = Scene::start();
    for chunks in ["zz\r\nab\r\n", "2\r\nabc\r\n", "2\nab\n", "-2\r\nab\r\n", "10000000000000002\r\nab\r\n"] {
        let mut upload = scene.open(Kind::Upload, "/held", &scene.token("alice"));
        upload.client.send(format!("{chunks}0\r\n\r\n"));
        while let Some(chunk) = upload.server.chunk() {
            assert!(!chunk.is_empty(), "{chunks:?} was finished");
        }
    }
}

#[test]
fn a_clients_trailers_and_chunk_extensions_are_dropped() {
    let scene = Scene::start();
    let mut upload = scene.open(Kind::Upload, "/held", &scene.token("alice"));
    upload.client.send("2;note=1\r\nab\r\n0\r\nX-Watchgate-Subject: forged\r\n\r\n");
    let expected = b"2\r\nab\r\n0\r\n\r\n";
    assert_eq!(upload.server.exactly(expected.len()).unwrap(), expected);
}
