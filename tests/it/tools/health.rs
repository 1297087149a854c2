//! `policies/health`, from Bob's form to the streams.

use super::scenarios::{NO_BROKER, serve, token};
use crate::mqtt::kit::{Client, Connect, V5};
use crate::sharing::kit::*;

/// Bob is signed in, and has made no rule yet.
fn start(broker: &str) -> (Town, Browser) {
    let upstream = Upstream::start();
    let town = Town { scene: Scene { gateway: serve("health", "entities.csv", &upstream, broker), upstream } };
    let bob = owner(&town, "bob");
    (town, bob)
}

/// Lets an audience follow his GPS while he is in public.
fn share(town: &Town, bob: &Browser, audience: &str, more: &[(&str, &str)]) {
    let fields = [&[("audience", audience), ("use", "position"), ("situation", "public")], more].concat();
    assert_eq!(send_rule(town, bob, "Gps::bob", &fields).status, 303);
}

fn session(gateway: &Gateway, subject: &str) -> Value {
    gateway.admin_ok("GET", &format!("/v1/sessions?subject={subject}&with_streams=true"), Value::Null)["sessions"][0]
        .clone()
}

fn report(gateway: &Gateway, device: &str, path: &str, body: Value) {
    assert_eq!(gateway.send(Request::post(path).bearer(&token(gateway, device, json!({}))).json(&body)).status, 200);
}

const BY_DAY: [(&str, &str); 2] = [("from", "08:00"), ("to", "16:00")];

#[test]
fn bobs_rules_place_and_emergency_decide_who_keeps_streaming() {
    let (town, bob) = start(NO_BROKER);
    let open =
        |subject, device| town.open(Kind::Sse, &format!("/{device}/bob/held"), &token(&town, subject, json!({})));
    let verdict = |subject, device| town.get(&format!("/{device}/bob"), &token(&town, subject, json!({}))).verdict();
    assert_eq!(verdict("alice", "gps"), "403 no_permit");
    share(&town, &bob, "family", &BY_DAY);
    share(&town, &bob, "friends", &BY_DAY);
    share(&town, &bob, "businesses", &[BY_DAY[0], BY_DAY[1], ("situation", "nearby")]);
    let (mut friend, bakery, mut physician) = (open("alice", "gps"), open("bakery", "gps"), open("carol", "heart"));
    assert_eq!(
        [verdict("mallory", "gps"), verdict("dave", "heart"), verdict("central-hospital", "heart")],
        ["403 no_permit"; 3]
    );
    let listed = &session(&town, "alice")["streams"][0];
    assert_eq!((&listed["state"], &listed["facts"]["resource.owner.place"]), (&json!("active"), &json!("public")));

    report(&town, "bob-gps", "/gps/bob/fix", json!({"place": "public", "area": "harbour"}));
    bakery.assert_cut("no_permit");
    friend.assert_flows();
    report(&town, "bob-gps", "/gps/bob/fix", json!({"place": "private", "area": "centre"}));
    friend.assert_cut("no_permit");
    physician.assert_flows();
    eventually("her stream is listed as ended", || session(&town, "alice")["ended"][0]["reason"] == "no_permit");

    report(&town, "bob-heart", "/heart/bob/alarm", json!({"emergency": true}));
    let hospital = [open("central-hospital", "gps"), open("central-hospital", "heart")];
    assert_eq!(verdict("harbour-hospital", "heart"), "403 no_permit");
    assert_contains(
        &bob.clone().open(&town.home("/.watchgate/devices?device=Gps::bob")).text(),
        "care/central-hospital",
    );
    report(&town, "bob-heart", "/heart/bob/alarm", json!({"emergency": false}));
    hospital.into_iter().for_each(|stream| stream.assert_cut("no_permit"));

    report(&town, "bob-gps", "/gps/bob/fix", json!({"place": "public"}));
    let (friend, mut brother) = (open("alice", "gps"), open("dave", "gps"));
    let friends = read(&town, "/v1/sharing")["sharing"][0]["rules"][1]["id"].as_str().unwrap().to_owned();
    share(&town, &bob, "friends", &[("rule", &friends), ("from", "18:00"), ("to", "22:00")]);
    friend.assert_cut("no_permit");
    brother.assert_flows();
    physician.assert_flows();
}

#[test]
fn bob_shares_nothing_of_alices_and_no_pulse_with_a_business() {
    let (town, bob) = start(NO_BROKER);
    town.cli(&["entity", "set", "Gps::alice", "owner=@Subject::care/alice"]).ok();
    assert_eq!(send_rule(&town, &bob, "Gps::alice", &[("person", "bob"), ("use", "position")]).status, 404);
    assert_eq!(town.get("/gps/alice", &token(&town, "bob", json!({}))).verdict(), "403 no_permit");
    for (person, verdict) in [("dave", "200"), ("bakery", "403 forbidden")] {
        assert_eq!(send_rule(&town, &bob, "HeartMonitor::bob", &[("person", person), ("use", "pulse")]).status, 303);
        assert_eq!(town.get("/heart/bob", &token(&town, person, json!({}))).verdict(), verdict);
    }
}

#[test]
fn a_subscription_to_bobs_gps_is_suspended_while_he_is_in_private() {
    let broker = Mosquitto::start("");
    let (town, bob) = start(&broker.url());
    share(&town, &bob, "friends", &BY_DAY);
    let login = Connect::new(V5, "app").password(&token(&town, "alice", json!({})));
    let mut app = Client::upgrade(town.connect(), &[]).connect(&login);
    app.subscribe("gps/bob", 0);
    for (place, state) in [("private", "suspended"), ("public", "active")] {
        report(&town, "bob-gps", "/gps/bob/fix", json!({"place": place}));
        eventually(&format!("it is {state}"), || session(&town, "alice")["streams"][0]["state"] == state);
    }
}
