//! The UMA grant, and what its tokens let a party ask.

use super::kit::*;

const FIELDS: [&str; 4] = ["risk", "compliance", "used:ip", "used:device"];

fn start(world: &World) -> (Node, Party, Party) {
    let node = world.plan().party("ward", &FIELDS, "").party("shop", &FIELDS, "").start();
    let (ward, shop) = (Party::polling(&node, "ward"), Party::polling(&node, "shop"));
    (node, ward, shop)
}

fn outcome(answer: &Response) -> String {
    format!("{} {}", answer.status, answer.json()["error"].as_str().unwrap_or_default())
}

#[test]
fn a_ticket_works_once_and_only_for_its_party() {
    let world = World::new();
    let ((node, ward, shop), alice) = (start(&world), world.name(ALICE));
    ["ward", "shop"].into_iter().for_each(|party| node.grant(ALICE, party, &["risk"]));
    let challenge = ward.add_with(&ward.token, &alice);
    assert_contains(challenge.header("www-authenticate").unwrap(), &format!("as_uri=\"{}\"", node.issuer));
    let ticket = ward.ticket(&alice);
    assert_eq!(ward.redeem(&ticket).status, 200);
    for refused in [ward.redeem(&ticket), ward.redeem("made-up"), shop.redeem(&ward.ticket(&alice))] {
        assert_eq!(outcome(&refused), "400 invalid_grant");
    }
}

#[test]
fn a_request_waits_until_she_decides_and_gets_what_she_grants_of_it() {
    let world = World::new();
    let (node, ward, _) = start(&world);
    node.report(ALICE, json!({"risk": "HIGH", "compliance": "compliant"}));
    let first = ward.ticket(&world.name(ALICE));
    let waiting = ward.redeem(&first);
    assert_eq!((outcome(&waiting).as_str(), waiting.json()["interval"].take()), ("403 request_submitted", json!(30)));
    assert_eq!(outcome(&ward.redeem(&first)), "400 invalid_grant");

    let mut alice = world.person(&node, ALICE);
    alice.withdraw("ward");
    assert_eq!(outcome(&ward.redeem(waiting.json()["ticket"].as_str().unwrap())), "403 request_denied");
    assert!(ward.take().is_empty());

    // She is not in its stream before it comes with her token.
    alice.grant("ward", &["compliance"]);
    assert_eq!(Vec::from_iter(ward.take().iter().map(summary)), ["consent-changed compliance"]);
    let grant = ward.redeem(&ward.ticket(&world.name(ALICE))).json();
    assert_eq!((&grant["fields"], ward.news()), (&json!(["compliance"]), vec![]));
    assert_eq!(ward.add_with(grant["access_token"].as_str().unwrap(), &grant["sub_id"]).status, 200);
    assert_eq!(ward.news(), ["device-compliance-change compliant"]);
}

#[test]
fn a_party_cannot_tell_someone_unknown_from_someone_who_has_not_decided() {
    let world = World::new();
    let (node, ward, _) = start(&world);
    world.person(&node, ALICE).grant("shop", &["risk"]);
    node.report(ALICE, json!({"risk": "HIGH"}));
    let [known, unknown] = [ALICE, "old/nobody"].map(|subject| {
        let name = world.name(subject);
        let about = |path| ward.call("POST", path, json!({"stream_id": ward.stream, "subject": name, "ip": HOME}));
        let mut waiting = ward.redeem(&ward.ticket(&name)).json();
        waiting["ticket"] = waiting["ticket"].as_str().unwrap().len().into();
        let answers = ["/subjects/add", "/context", "/subjects/remove"].map(about);
        (waiting, answers.map(|answer| (answer.status, answer.text())))
    });
    assert_eq!(known, unknown);
    assert!(ward.take().is_empty());
}

#[test]
fn a_persons_token_serves_one_party_about_one_person_while_she_grants_it() {
    let world = World::new();
    let (node, ward, shop) = start(&world);
    for (subject, party) in [(ALICE, "ward"), (ALICE, "shop"), ("old/bob", "ward"), ("new/alice", "ward")] {
        node.grant(subject, party, &["used:ip"]);
    }
    let ((token, alice), (_, bob)) = (ward.add(&world.name(ALICE)), ward.add(&world.name("old/bob")));
    let ask = |party: &Party, token: &str, subject: &Value| {
        party.call_with(token, "POST", "/context", json!({"subject": subject, "ip": HOME, "device": "key"}))
    };
    assert_eq!(ask(&ward, &token, &alice).json(), json!({"used": {"ip": false}}));
    for other in [bob, world.name("old/bob"), world.name("new/alice")] {
        assert_eq!([ask(&ward, &token, &other).status, ward.add_with(&token, &other).status], [401, 401]);
    }
    assert_eq!(ask(&ward, &ward.token, &alice).status, 401);
    assert_eq!(outcome(&ask(&shop, &shop.add(&world.name(ALICE)).0, &alice)), "403 access_denied");
    assert_eq!(shop.add_with(&token, &world.name(ALICE)).status, 404);
    for (method, path) in [("GET", "/streams".to_owned()), ("POST", format!("/poll/{}", ward.stream))] {
        assert_eq!(outcome(&ward.call_with(&token, method, &path, json!({}))), "403 insufficient_scope");
    }
    node.grant(ALICE, "ward", &["risk"]);
    assert_eq!([ask(&ward, &token, &alice).status, ward.add_with(&token, &alice).status], [401, 401]);
}

#[test]
fn a_party_can_ask_only_about_its_issuers_and_for_what_it_is_offered() {
    let world = World::new();
    let (node, ward, _) = start(&world);
    for iss in [node.scene.issuer.url.as_str(), "https://unknown.example"] {
        let stranger = json!({"format": "iss_sub", "iss": iss, "sub": "alice"});
        assert_eq!(outcome(&ward.add_with(&ward.token, &stranger)), "403 access_denied");
    }
    let raw = json!({"stream_id": ward.stream, "subject": world.name(ALICE), "fields": ["ip"]});
    assert_eq!(outcome(&ward.call("POST", "/subjects/add", raw)), "403 invalid_scope");
    let refusal = node.admin("PATCH", &format!("/v1/consents/{ALICE}"), json!({"ward": ["ip"]}));
    assert_contains(&refusal.text(), "not among the fields of the party");
}

#[test]
fn a_party_cannot_find_her_networks_by_trying_them_all() {
    let world = World::new();
    let (node, ward, shop) = start(&world);
    ["ward", "shop"].into_iter().for_each(|party| node.grant(ALICE, party, &["used:ip"]));
    [HOME, AWAY].into_iter().for_each(|address| world.frequent(&node, ALICE, address));
    let [by_ward, by_shop] = [&ward, &shop].map(|party| {
        let (token, alice) = party.add(&world.name(ALICE));
        move |ip: &str| {
            let answer = party.call_with(&token, "POST", "/context", json!({"subject": alice, "ip": ip}));
            format!("{} {}", answer.status, answer.json()["used"]["ip"])
        }
    });
    assert_eq!([by_ward(HOME), by_ward("nonsense")], ["200 true", "400 null"]);
    (1..32).for_each(|number| assert_eq!(by_ward(&format!("10.0.{number}.1")), "200 false"));
    assert_eq!([by_ward("10.0.32.1"), by_ward(AWAY)], ["429 null"; 2]);
    assert_eq!([by_ward(HOME), by_ward("10.0.1.2"), by_shop(AWAY)], ["200 true", "200 false", "200 true"]);
}
