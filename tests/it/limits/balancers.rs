//! The PROXY protocol: the address that a balancer names is the one that policies, the log and the limits see.

use std::process::Command;

use serde_json::json;

use super::*;
use crate::mqtt::kit::{Client, Connect, V5};

const V2: &[u8] = b"\r\n\r\n\0\r\nQUIT\n";
const BEHIND: &str = "trusted_proxies = [\"127.0.0.1\"]";

fn balanced(limits: &str) -> Scene {
    let settings = format!("{BEHIND}\nlimits = {{ {limits} }}");
    Scene::with(|site| site.capped().settings(&settings).listener_keys("proxy_protocol = true"))
}

/// A version 2 header of `bytes` in all, for a client at 192.0.2.7.
fn binary(command: u8, bytes: usize) -> Vec<u8> {
    let (length, padding) = ((bytes as u16 - 16).to_be_bytes(), (bytes as u16 - 31).to_be_bytes());
    let addresses = [192, 0, 2, 7, 192, 0, 2, 1, 0x30, 0x39, 0, 80];
    [V2, &[0x20 | command, 0x11], &length, &addresses, &[0x04], &padding, &vec![0; bytes - 31]].concat()
}

/// A version 1 header of `bytes` in all, for no client.
fn unknown(bytes: usize) -> Vec<u8> {
    format!("{:x<1$}\r\n", "PROXY UNKNOWN ", bytes - 2).into()
}

/// `frontends` each have a port, where it leads, and how the header is sent.
fn haproxy(site: &Site, frontends: &[(&Port, &Port, &str)]) -> Process {
    let mut config =
        "defaults\n mode tcp\n maxconn 100\n timeout connect 30s\n timeout client 1m\n timeout server 1m\n".to_owned();
    for (front, back, keys) in frontends {
        config += &format!("listen at-{}\n bind {front}\n server gateway {back} {keys}\n", front.number());
    }
    site.write("haproxy.cfg", config);
    let path = format!("{}:/usr/sbin", std::env::var("PATH").unwrap_or_default());
    let mut command = Command::new("haproxy");
    let mut process = Process::spawn(command.env("PATH", path).args(["-db", "-f"]).arg(site.path("haproxy.cfg")));
    process.wait_until("HAProxy listens", |_| frontends.iter().all(|(front, ..)| front.is_listening()));
    process
}

#[test]
fn haproxy_names_its_clients_for_http_tls_and_mqtt_in_both_versions() {
    let (upstream, broker, authority) = (Upstream::start(), Mosquitto::start(""), Authority::generate());
    let ([tls, mqtt], leaf) = ([(); 2].map(|()| Port::reserve()), authority.issue(&["localhost"]));
    let listener = |port: &Port, keys| format!("[[listener]]\naddress = \"{port}\"\nproxy_protocol = true\n{keys}");
    let gateway = (Site::new().capped().settings(BEHIND).listener_keys("proxy_protocol = true"))
        .file("cert.pem", leaf.cert)
        .file("key.pem", leaf.key)
        .config(&listener(&tls, "tls = { cert = \"cert.pem\", key = \"key.pem\" }"))
        .config(&listener(&mqtt, "protocol = \"mqtt\"\nroute = \"broker\""))
        .route("broker", "/mqtt", &broker.url(), "protocol = \"mqtt\"")
        .app(&upstream)
        .policy(r#"permit (principal, action, resource) when { context.request.ip == ip("127.0.0.7") };"#)
        .start();
    for version in ["send-proxy check", "send-proxy-v2 proxy-v2-options crc32c check"] {
        let [plain, secure, native] = [(); 3].map(|()| Port::reserve());
        let encrypted = format!("{version} ssl verify required ca-file {}", gateway.path("ca.pem").display());
        gateway.write("ca.pem", authority.pem());
        let frontends = [(&plain, &gateway.port, version), (&secure, &tls, &encrypted), (&native, &mqtt, version)];
        let _haproxy = haproxy(&gateway, &frontends);
        let request = Request::get("/").bearer(&gateway.token("alice"));
        for front in [&plain, &secure] {
            assert_eq!(from(7, front).exchange(request.clone()).status, 200);
            assert_eq!(upstream.last().header("x-forwarded-for"), Some("127.0.0.7"));
            let pretending = request.clone().header("X-Forwarded-For", "127.0.0.7");
            assert_eq!(from(8, front).exchange(pretending).verdict(), "403 no_permit");
        }
        let login = Connect::new(V5, "lamp").password(&gateway.token("alice"));
        Client::stream(from(7, &native)).connect(&login);
        assert_eq!(Client::stream(from(9, &native)).refusal(&login), 0x87);
    }
    gateway.audited(json!({"route": "broker", "reason": "no_permit", "ip": "127.0.0.9"}));
}

#[test]
fn a_header_counts_up_to_its_size_whole_or_in_pieces() {
    let scene = balanced("");
    let request = Request::get("/").bearer(&scene.token("alice")).bytes();
    for (header, client) in [
        (b"PROXY TCP6 2001:db8::7 2001:db8::1 12345 80\r\n".to_vec(), "2001:db8::7"),
        (b"PROXY TCP6 ::ffff:192.0.2.9 ::1 12345 80\r\n".to_vec(), "192.0.2.9"),
        (unknown(107), "127.0.0.1"),
        (binary(1, 4096), "192.0.2.7"),
        (binary(0, 31), "127.0.0.1"),
    ] {
        for size in [1, usize::MAX] {
            let mut wire = scene.connect();
            [&header[..], &request].concat().chunks(size).for_each(|piece| wire.send(piece));
            assert_eq!(wire.response().status, 200);
            assert_eq!(scene.upstream.last().header("x-forwarded-for"), Some(client));
        }
    }
}

#[test]
fn a_header_that_is_missing_long_malformed_or_from_a_stranger_closes_the_connection() {
    let scene = balanced("");
    let request = Request::get("/").bearer(&scene.token("alice")).bytes();
    for (host, header) in [
        (1, Vec::new()),
        (1, unknown(108)),
        (1, binary(1, 4097)),
        (1, binary(2, 31)),
        (1, b"PROXY TCP4 192.0.2 192.0.2.1 1 2\r\n".to_vec()),
        (1, b"PROXY TCP4 192.0.2.7 192.0.2.1 1 2\n".to_vec()),
        (1, "PROXY UNKNOWN\r\u{20ac}\n".into()),
        (2, binary(1, 31)),
    ] {
        let mut wire = from(host, &scene.port);
        wire.try_send([&header[..], &request].concat());
        assert_eq!(wire.rest(), b"", "{}", header.escape_ascii());
    }
    scene.audited(json!({"ip": "127.0.0.2", "detail": "this listener takes connections from `trusted_proxies` only"}));
    assert_eq!(scene.upstream.connections(), 0);
}

#[test]
fn a_header_has_the_time_of_a_head() {
    let scene = balanced("head_timeout = \"200ms\"");
    let mut wire = scene.connect();
    wire.try_send("PROXY TCP4 ");
    assert_eq!(wire.rest(), b"");
    scene.audited(json!({"detail": "the PROXY header took too long"}));
}

#[test]
fn connections_count_for_the_client_that_is_named() {
    let scene = balanced("connections_per_address = 1");
    let mut wires = Vec::new();
    let served = ["192.0.2.1", "192.0.2.2", "192.0.2.1"].map(|client| {
        let mut wire = scene.connect();
        wire.send(format!("PROXY TCP4 {client} 192.0.2.99 12345 80\r\n"));
        let is_served = is_served(&mut wire);
        wires.push(wire);
        is_served
    });
    assert_eq!(served, [true, true, false]);
}

#[test]
fn only_a_listener_that_asks_for_it_reads_a_header_and_it_needs_balancers_to_trust() {
    let scene = Scene::with(|site| site.settings(BEHIND));
    let mut wire = scene.connect();
    wire.send("PROXY TCP4 192.0.2.7 192.0.2.1 1 2\r\n");
    assert_eq!(wire.exchange(Request::get("/")).status, 400);
    let unbacked = Site::new().listener_keys("proxy_protocol = true");
    assert_contains(&unbacked.cli(&["check"]).failed(), "`proxy_protocol` needs the balancers in `trusted_proxies`");
}

#[test]
fn after_a_header_that_names_nobody_a_proof_must_be_for_the_listeners_own_scheme() {
    let (scene, prover) = (balanced(""), crate::devices::kit::Prover::new());
    let token = scene.token_with("alice", prover.binding());
    crate::sign_in::kit::next_second();
    let status = |scheme: &str| {
        let proof = prover.proof("GET", &format!("{scheme}://localhost/"), &token);
        let request = Request::get("/").header("Host", "localhost").header("X-Forwarded-Proto", "https");
        let mut wire = scene.connect();
        wire.send(unknown(20));
        wire.exchange(request.header("Authorization", &format!("DPoP {token}")).header("DPoP", &proof)).status
    };
    assert_eq!(["http", "https"].map(status), [200, 401]);
}

#[test]
fn after_a_header_that_names_nobody_the_client_cannot_name_itself() {
    let scene = balanced("");
    let request = Request::get("/").bearer(&scene.token("alice")).header("X-Forwarded-For", "10.9.9.9");
    let request = request.header("X-Forwarded-Proto", "https").bytes();
    for header in [unknown(20), binary(0, 31), [V2, &[0x21, 0, 0, 0]].concat()] {
        let mut wire = scene.connect();
        wire.send([&header[..], &request].concat());
        scene.audited(json!({"request_id": wire.response().header("x-request-id"), "ip": "127.0.0.1"}));
        let seen = scene.upstream.last();
        assert_eq!(
            ["x-forwarded-for", "x-forwarded-proto"].map(|name| seen.header(name).unwrap()),
            ["127.0.0.1", "http"]
        );
    }
}
