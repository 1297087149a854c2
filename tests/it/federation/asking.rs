//! A gateway asks a context provider during a decision.

use super::kit::*;
use crate::mqtt::kit::{Client, Connect, Version};

/// It lets in whoever the provider says nothing against, so only `unavailable` can close the door.
const UNLESS_UNUSUAL: &str = "permit (principal, action, resource);
    forbid (principal, action, resource)
    when { principal.signals has context.used.ip && !principal.signals.context.used.ip };";
const FIELDS: [&str; 2] = ["used:ip", "used:device"];
/// An answer then lingers for five more seconds.
const BRIEFLY: &str = "cache = \"1s\"\ntimeout = \"1s\"";

struct Pair {
    gateway: Node,
    provider: Node,
    /// In front of the provider.
    relay: Relay,
    world: World,
}

impl Pair {
    /// Alice grants `used:ip`, and `HOME` is usual for her.
    fn start(keys: &str, prepare: impl FnOnce(Plan) -> Plan) -> Self {
        let world = World::new();
        let (provider, relay) = world.plan_behind_relay();
        let provider = provider.party("rare", &FIELDS, "").start();
        provider.grant(ALICE, "rare", &["used:ip"]);
        world.frequent(&provider, ALICE, HOME);
        let gateway = world.plan().source("context", &provider.issuer, "rare", &FIELDS, keys).policy(UNLESS_UNUSUAL);
        let gateway = prepare(gateway).start();
        gateway.await_sources();
        world.await_verdict(&gateway, ALICE, HOME, "200");
        Self { gateway, provider, relay, world }
    }

    fn visit(&self, subject: &str, address: &str) -> String {
        self.world.visit(&self.gateway, subject, address)
    }

    fn questions(&self) -> usize {
        self.relay.bodies("/context").len()
    }

    fn watch(&self) -> Stream<'_> {
        self.gateway.hold(Kind::WebSocket, self.world.request(upgrade("/held"), ALICE, HOME))
    }
}

fn with_broker(plan: Plan, broker: &Mosquitto, port: &Port) -> Plan {
    plan.with(|site| {
        site.config(&format!("[[listener]]\naddress = \"{port}\"\nprotocol = \"mqtt\"\nroute = \"broker\""))
            .route("broker", "/mqtt", &broker.url(), "protocol = \"mqtt\"")
            .config("[[route.topic]]\npattern = \"city/{id}\"\nresource = \"Device::{id}\"")
    })
}

/// [`UNLESS_UNUSUAL`], with the forbid narrowed to `scope` and to the requests for which `guard` holds.
fn unless_unusual_for(scope: &str, guard: &str) -> String {
    let narrowed = UNLESS_UNUSUAL.replace("forbid (principal, action, resource)", &format!("forbid ({scope})"));
    narrowed.replace("when { ", &format!("when {{ {guard} && "))
}

#[test]
fn an_answer_is_kept_for_its_network_and_a_question_holds_only_what_she_grants() {
    let pair = Pair::start("", |plan| plan);
    eventually("the notices are through", || pair.provider.queued() == 0);
    for _ in 0..3 {
        assert_eq!([pair.visit(ALICE, "192.0.2.99"), pair.visit(ALICE, AWAY)], ["200", "403 forbidden"]);
    }
    assert_eq!(pair.questions(), 2);

    let laptop = Prover::new();
    let request = laptop.sign(Request::get("/"), &pair.world.token(ALICE, laptop.binding()));
    assert_eq!(pair.gateway.send(request.header("X-Forwarded-For", HOME)).status, 200);
    assert_eq!(pair.visit("old/bob", "198.51.100.1"), "200");
    let everything = pair.relay.bodies("").concat();
    assert!(everything.contains("192.0.2.0/24") && everything.contains("bob"));
    for secret in [HOME, "198.51.100", laptop.binding()["cnf"]["jkt"].as_str().unwrap()] {
        assert!(!everything.contains(secret), "{secret}");
    }
}

#[test]
fn a_provider_that_hangs_closes_the_door_at_the_deadline_and_its_late_answer_still_serves() {
    let pair = Pair::start("timeout = \"1s\"", |plan| plan);
    pair.relay.catch(Leg::Response, "/context");
    assert_eq!([pair.visit(ALICE, AWAY), pair.visit(ALICE, HOME)], ["503 unavailable", "200"]);
    let asked = pair.questions();
    pair.relay.release(true);
    pair.world.await_verdict(&pair.gateway, ALICE, AWAY, "403 forbidden");
    assert_eq!(pair.questions(), asked);
}

#[test]
fn a_provider_that_hangs_has_an_open_stream_cut() {
    let pair = Pair::start(BRIEFLY, |plan| plan);
    let stream = pair.watch();
    pair.relay.catch(Leg::Request, "/context");
    stream.await_cut("unavailable");
    assert_eq!(pair.visit(ALICE, HOME), "503 unavailable");
    pair.relay.release(false);
    pair.world.await_verdict(&pair.gateway, ALICE, HOME, "200");
}

#[test]
fn a_provider_that_is_down_lets_no_request_in_on_an_overdue_answer_and_has_an_open_stream_cut() {
    let mut pair = Pair::start(BRIEFLY, |plan| plan);
    let stream = pair.gateway.hold(Kind::WebSocket, pair.world.request(upgrade("/held"), ALICE, HOME));
    pair.provider.scene.gateway.process.kill();
    pair.gateway.audited(json!({"event": "inquiry", "result": "failed"}));
    assert_eq!([pair.visit(ALICE, HOME), pair.visit("old/bob", HOME)], ["503 unavailable"; 2]);
    stream.await_cut("unavailable");

    pair.gateway.scene.gateway.restart();
    assert_eq!(pair.visit(ALICE, HOME), "503 unavailable");
    pair.provider.scene.gateway.restart();
    pair.world.await_verdict(&pair.gateway, ALICE, HOME, "200");
}

#[test]
fn answers_are_kept_fresh_for_open_http_and_mqtt_streams() {
    let (broker, port) = (Mosquitto::start(""), Port::reserve());
    let pair = Pair::start(BRIEFLY, |plan| with_broker(plan, &broker, &port));
    // MQTT has no forwarded addresses.
    pair.world.frequent(&pair.provider, ALICE, "127.0.0.1");
    let connect = Connect::new(Version::V5, "phone").password(&pair.world.token(ALICE, json!({})));
    let (mut http, mut mqtt) = (pair.watch(), Client::stream(Wire::connect(port.address())).connect(&connect));
    let asked_about = |network| pair.relay.bodies("/context").iter().filter(|body| body.contains(network)).count();
    eventually("the first answers have long run out", || asked_about("192.0.2.0").min(asked_about("127.0.0.0")) > 7);
    http.assert_flows();
    assert_eq!(mqtt.publish("city/lamp", "on", 1), 0);

    pair.provider.admin_ok("DELETE", &format!("/v1/signals/{ALICE}"), Value::Null);
    http.await_cut("forbidden");
    mqtt.assert_cut("forbidden");
    pair.relay.catch(Leg::Request, "/context");
    pair.world.await_verdict(&pair.gateway, ALICE, "127.0.0.1", "503 unavailable");
    assert_eq!(Client::stream(Wire::connect(port.address())).refusal(&connect), 0x88);
    pair.relay.release(false);
}

#[test]
fn a_broken_provider_that_only_http_asks_refuses_no_mqtt_client() {
    for (scope, guard) in [
        ("principal, action == Action::\"read\", resource", "true"),
        ("principal, action, resource", "!(context has mqtt)"),
        ("principal, action, resource", "action in [Action::\"read\", Action::\"write\"]"),
    ] {
        let (broker, port) = (Mosquitto::start(""), Port::reserve());
        let policy = unless_unusual_for(scope, guard);
        let mut pair = Pair::start(BRIEFLY, |plan| with_broker(plan, &broker, &port).policy(&policy));
        pair.provider.scene.gateway.process.kill();
        pair.world.await_verdict(&pair.gateway, ALICE, HOME, "503 unavailable");
        let connect = Connect::new(Version::V5, "phone").password(&pair.world.token(ALICE, json!({})));
        let mut client = Client::stream(Wire::connect(port.address())).connect(&connect);
        assert_eq!(client.publish("city/lamp", "on", 1), 0, "{policy}");
    }
}

#[test]
fn a_provider_that_only_messages_ask_refuses_only_those_and_only_while_it_is_down() {
    let (broker, port) = (Mosquitto::start(""), Port::reserve());
    let policy = unless_unusual_for("principal, action == Action::\"publish\", resource", "true");
    let mut pair = Pair::start(BRIEFLY, |plan| with_broker(plan, &broker, &port).policy(&policy));
    pair.world.frequent(&pair.provider, ALICE, "127.0.0.1");
    pair.provider.scene.gateway.process.kill();
    let connect = Connect::new(Version::V5, "phone").password(&pair.world.token(ALICE, json!({})));
    let mut client = Client::stream(Wire::connect(port.address())).connect(&connect);
    client.subscribe("city/lamp", 0);
    assert_ne!(client.publish("city/door", "open", 1), 0);

    pair.provider.scene.gateway.restart();
    eventually("the provider is asked again", || client.publish("city/door", "open", 1) < 0x80);
}

#[test]
fn a_provider_is_asked_for_a_forbid_on_a_group_that_could_not_be_read() {
    let policy = unless_unusual_for("principal, action, resource", "principal in Group::\"old/guests\"");
    let pair = Pair::start("", |plan| plan.policy(&policy));
    let visit = |claims| {
        let request = Request::get("/").bearer(&pair.world.token(ALICE, claims));
        pair.gateway.send(request.header("X-Forwarded-For", AWAY)).status
    };
    assert_eq!(visit(json!({"groups": []})), 200);
    assert_eq!(visit(json!({"_claim_names": {"groups": "elsewhere"}})), 403);
}

#[test]
fn a_grant_that_overtakes_a_refusal_counts_without_waiting_out_the_cache() {
    let pair = Pair::start("timeout = \"1s\"", |plan| plan);
    pair.relay.catch(Leg::Response, "request_submitted");
    assert_eq!(pair.visit("old/bob", HOME), "503 unavailable");
    pair.relay.await_catch();
    pair.provider.grant("old/bob", "rare", &["used:ip"]);
    pair.gateway.await_knowledge("old/bob", "used:ip");
    pair.relay.release(true);
    pair.world.await_verdict(&pair.gateway, "old/bob", HOME, "403 forbidden");
}

#[test]
fn a_flood_of_strange_devices_with_her_token_does_not_crowd_her_out() {
    let pair = Pair::start("", |plan| plan);
    for _ in 0..70 {
        let device = Prover::new();
        let request = device.sign(Request::get("/"), &pair.world.token(ALICE, device.binding()));
        assert_eq!(pair.gateway.send(request.header("X-Forwarded-For", AWAY)).verdict(), "403 forbidden");
    }
    pair.world.frequent(&pair.provider, ALICE, "198.51.100.1");
    let asked = pair.questions();
    assert_eq!([pair.visit(ALICE, HOME), pair.visit(ALICE, "198.51.100.1")], ["200"; 2]);
    assert_eq!(pair.questions(), asked + 1);
}
