//! Each limit, at and past its value, on a gateway that has little memory to spare.

mod balancers;
mod clients;
mod heads;
mod pruning;
mod shares;
mod sizes;

use std::net::{Ipv4Addr, SocketAddr};

use socket2::{Domain, Socket, Type};

use crate::mqtt::kit::{City, Plan};
use crate::rig::*;

/// `limits` are keys of `[limits]`, with commas between them.
fn limited(limits: &str) -> Scene {
    Scene::with(|site| site.capped().settings(&format!("limits = {{ {limits} }}")))
}

fn limited_city(limits: &str) -> City {
    Plan { settings: &format!("limits = {{ {limits} }}"), capped: true, ..Plan::default() }.start()
}

/// A connection from 127.0.0.`host`.
fn from(host: u8, to: &Port) -> Wire {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.bind(&SocketAddr::from((Ipv4Addr::new(127, 0, 0, host), 0)).into()).unwrap();
    socket.connect(&to.address().into()).unwrap();
    Wire::plain(socket.into())
}

fn times_met(gateway: &Gateway, limit: &str) -> f64 {
    gateway.metric("watchgate_limited_total", &[("limit", limit)])
}

fn is_served(wire: &mut Wire) -> bool {
    wire.try_send(Request::get("/").bytes()) && wire.head().is_some()
}

#[test]
fn the_memory_cap_ends_a_gateway_that_is_told_to_hold_more() {
    let mut scene = Scene::with(|site| site.config("action_field = \"/do\"\nmax_body = 2000000000").capped());
    let request = Request::post("/").bearer(&scene.token("alice")).header("Content-Type", "application/json");
    let (mut client, mebibyte) = (scene.connect(), vec![b' '; 1 << 20]);
    client.send(request.header("Content-Length", "2000000000").bytes());
    assert!((0..MEMORY_CAP >> 20).any(|_| !client.try_send(&mebibyte)), "it took more than the cap");
    assert!(!scene.gateway.process.wait().success());
    assert_contains(&scene.process.stderr(), "memory allocation of");
}

#[test]
fn check_names_a_limit_that_makes_no_sense() {
    for (key, cause) in [
        ("streams_per_subject = 0", "nonzero"),
        ("requests_per_subject = \"100\"", "is not a rate"),
        ("requests_per_subject = \"0/s\"", "is not a rate"),
        ("http2_resets = \"5/0s\"", "is not a rate"),
        ("head_timeout = \"61s\"", "at most 60 s"),
        ("stream_per_subject = 1", "streams_per_subject"),
    ] {
        let complaint = Site::new().settings(&format!("limits.{key}")).cli(&["check"]).failed();
        assert_contains(&complaint, "watchgate.toml:1");
        assert_contains(&complaint, cause);
    }
    Site::new()
        .settings("limits = { http2_resets = \" 5 / S \", failures_per_address = \"9/10m\" }")
        .cli(&["check"])
        .ok();
}
