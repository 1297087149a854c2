//! Heads that are too slow or never end, and HTTP/2 frames that only make work.

use std::time::{Duration, Instant};

use super::*;

const HEADERS: u8 = 1;
const RST_STREAM: u8 = 3;
const SETTINGS: u8 = 4;
const PING: u8 = 6;
const CONTINUATION: u8 = 9;
const END_STREAM: u8 = 1;
const END_HEADERS: u8 = 4;
/// `GET http://localhost/`, in HPACK.
const GET: &[u8] = b"\x82\x86\x84\x01\x09localhost";

fn h2_frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
}

fn h2_connection(scene: &Scene) -> Wire {
    let mut wire = scene.connect();
    wire.send([b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", &h2_frame(SETTINGS, 0, 0, b"")[..]].concat());
    wire
}

/// Whether a frame of this kind comes before the connection ends.
fn gets(wire: &mut Wire, kind: u8) -> bool {
    while let Some(header) = wire.exactly(9) {
        wire.exactly(u32::from_be_bytes([0, header[0], header[1], header[2]]) as usize);
        if header[3] == kind {
            return true;
        }
    }
    false
}

fn answers_a_ping(wire: &mut Wire) -> bool {
    wire.try_send(h2_frame(PING, 0, 0, &[0; 8])) && gets(wire, PING)
}

/// Sends a byte at a time until the gateway has given up on this head.
fn drip(scene: &Scene, wire: &mut Wire, start: &[u8]) {
    let (began, before) = (Instant::now(), times_met(scene, "head_timeout"));
    wire.send(start);
    eventually("the head is given up", || !wire.try_send("x") || times_met(scene, "head_timeout") > before);
    assert!(began.elapsed() >= Duration::from_secs(1));
}

#[test]
fn dripping_does_not_extend_the_time_for_a_head_and_idling_does_not_use_it_up() {
    let scene = limited("head_timeout = \"1s\"");
    let (mut idle, mut slow) = (scene.connect(), scene.connect());
    assert_eq!(idle.exchange(Request::get("/")).status, 401);
    drip(&scene, &mut slow, b"GET / HTTP/1.1\r\nX-Slow: ");
    assert_contains(&slow.response().text(), "took too long");
    assert_eq!(slow.rest(), b"");
    assert_eq!(idle.exchange(Request::get("/")).status, 401);
}

#[test]
fn a_head_that_comes_in_time_has_no_deadline_for_what_follows() {
    let scene = limited("head_timeout = \"2s\"");
    let (mut client, mut late) = (scene.connect(), scene.connect());
    let request = Request::post("/").bearer(&scene.token("alice")).body("x").bytes();
    client.send(&request[..9]);
    std::thread::sleep(Duration::from_millis(100));
    client.send(&request[9..request.len() - 1]);
    late.send("GET ");
    assert_eq!(late.response().status, 400);
    client.send("x");
    assert_eq!(client.response().status, 200);
}

#[test]
fn an_http2_head_has_the_same_time() {
    let scene = limited("head_timeout = \"1s\"");
    let (mut idle, mut slow) = (h2_connection(&scene), h2_connection(&scene));
    for wire in [&mut idle, &mut slow] {
        wire.send(h2_frame(HEADERS, END_STREAM | END_HEADERS, 1, GET));
        assert!(gets(wire, HEADERS));
    }
    drip(&scene, &mut slow, &h2_frame(HEADERS, END_HEADERS, 3, &[0; 16_000])[..9]);
    assert!(!gets(&mut slow, HEADERS));
    assert!(answers_a_ping(&mut idle));
}

fn open_and_reset(count: u32) -> Vec<u8> {
    let one = |stream| {
        [h2_frame(HEADERS, END_STREAM | END_HEADERS, stream, GET), h2_frame(RST_STREAM, 0, stream, &[0, 0, 0, 8])]
    };
    (0..count).flat_map(|number| one(2 * number + 1).concat()).collect()
}

#[test]
fn a_connection_may_reset_its_number_of_streams() {
    let scene = limited("http2_resets = \"500/500h\"");
    for (count, survives) in [(500, true), (501, false)] {
        let mut wire = h2_connection(&scene);
        wire.send(open_and_reset(count));
        assert_eq!(answers_a_ping(&mut wire), survives, "{count}");
    }
    assert_eq!(times_met(&scene, "http2_resets"), 1.0);
}

#[test]
fn by_default_a_flood_of_resets_ends_its_connection_and_no_other() {
    let scene = limited("");
    let (mut bystander, mut wire) = (h2_connection(&scene), h2_connection(&scene));
    wire.try_send(open_and_reset(100_000));
    assert!(!answers_a_ping(&mut wire));
    assert!(answers_a_ping(&mut bystander));
}

#[test]
fn a_head_may_have_five_continuations() {
    let scene = limited("");
    for (count, is_answered) in [(5, true), (6, false), (100_000, false)] {
        let mut wire = h2_connection(&scene);
        let (empty, last) = (h2_frame(CONTINUATION, 0, 1, b""), h2_frame(CONTINUATION, END_HEADERS, 1, b""));
        wire.try_send([h2_frame(HEADERS, END_STREAM, 1, GET), empty.repeat(count - 1), last].concat());
        assert_eq!(gets(&mut wire, HEADERS), is_answered, "{count}");
    }
    assert_eq!(times_met(&scene, "http2_continuations"), 2.0);
}

#[test]
fn a_trusted_proxys_connection_outlives_the_resets_of_its_clients() {
    let scene = Scene::with(|site| site.settings("trusted_proxies = [\"127.0.0.1\"]\nlimits.http2_resets = \"5/h\""));
    let mut wire = h2_connection(&scene);
    wire.send(open_and_reset(50));
    assert!(answers_a_ping(&mut wire));
}
