//! `[[route.report]]`: what a device posts becomes stored attributes.

use serde_json::{Value, json};

use crate::rig::*;

const BOB: &str = "/v1/entities/Subject/city%2Fbob";

/// A tracker reports its own battery and its owner's place. Only while Bob is at home is `app` open.
fn tracked(more_keys: &str) -> Scene {
    let tracker = format!(
        r#"resource = "Tracker::{{id}}"
           [[route.report]]
           fields = {{ battery = "/battery" }}
           [[route.report]]
           follow = "owner"
           fields = {{ place = "/fix/place" }}
           {more_keys}"#
    );
    let scene = Scene::routed(|site, url| {
        site.route("app", "/{*rest}", url, "").route("trackers", "/trackers/{id}", url, &tracker).policy(
            r#"permit (principal, action, resource is Tracker) when { principal.sub == resource.params.id };
               permit (principal, action, resource == Route::"app") when { Subject::"city/bob".place == "home" };"#,
        )
    });
    scene.set("Tracker/watch", json!({"owner": {"__entity": {"type": "Subject", "id": "city/bob"}}}));
    scene
}

fn post(scene: &Scene, subject: &str, tracker: &str, body: Value) -> String {
    scene.send(Request::post(&format!("/trackers/{tracker}")).bearer(&scene.token(subject)).json(&body)).verdict()
}

fn attributes(scene: &Scene, target: &str) -> Value {
    scene.admin_ok("GET", target, json!(null))["attrs"].clone()
}

#[test]
fn a_report_is_stored_forwarded_and_has_cut_by_the_time_it_is_answered() {
    let mut scene = tracked("");
    let fix = json!({"battery": 80, "fix": {"place": "home"}, "admin": true});
    assert_eq!(post(&scene, "watch", "watch", fix.clone()), "200");
    assert_eq!(scene.upstream.last().body, fix.to_string().as_bytes());
    let mut stream = scene.watch(&scene.token("alice"));
    assert_eq!(post(&scene, "watch", "watch", json!({"battery": 79})), "200");
    stream.assert_flows();
    assert_eq!(post(&scene, "watch", "watch", json!({"fix": {"place": "clinic"}})), "200");
    stream.assert_cut("no_permit");
    assert!(!scene.process.stdout().contains("clinic"), "a reported value is in the audit log");

    scene.gateway.restart();
    assert_eq!(attributes(&scene, BOB), json!({"place": "clinic"}));
    assert_eq!(attributes(&scene, "/v1/entities/Tracker/watch")["battery"], 79);
}

#[test]
fn a_refused_report_stores_nothing_and_goes_nowhere() {
    let scene = tracked("");
    let fix = json!({"battery": 80, "fix": {"place": "home"}});
    assert_eq!(post(&scene, "alice", "watch", fix.clone()), "403 no_permit");
    assert_eq!(post(&scene, "ownerless", "ownerless", fix), "400 bad_request");
    let link = json!({"fix": {"place": [{"__entity": {"type": "Group", "id": "admins"}}]}});
    assert_eq!(post(&scene, "watch", "watch", link), "400 bad_request");
    let stored = scene.admin_ok("GET", "/v1/entities", json!(null))["entities"].clone();
    assert_eq!((stored.as_array().unwrap().len(), stored[0]["attrs"].get("battery")), (1, None), "{stored}");
    assert_eq!(scene.upstream.connections(), 0);
}

#[test]
fn a_sensor_that_falls_silent_keeps_nothing_open() {
    let scene = tracked("ttl = \"7s\"");
    assert_eq!(post(&scene, "watch", "watch", json!({"fix": {"place": "home"}})), "200");
    scene.watch(&scene.token("alice")).await_cut("no_permit");
    assert_eq!(attributes(&scene, BOB), json!({}));
}

#[test]
fn reports_that_arrive_together_are_all_stored() {
    let scene = &tracked("");
    std::thread::scope(|scope| {
        for number in 0..16 {
            let name = format!("t{number}");
            scope.spawn(move || assert_eq!(post(scene, &name, &name, json!({"battery": number})), "200"));
        }
    });
    for number in 0..16 {
        assert_eq!(attributes(scene, &format!("/v1/entities/Tracker/t{number}")), json!({"battery": number}));
    }
}

#[test]
fn a_key_that_would_not_read_back_is_refused_and_harms_nothing_stored() {
    let mut scene = tracked("");
    let before = attributes(&scene, "/v1/entities/Tracker/watch");
    let link = json!({"__entity": {"type": "Group", "id": "admins"}}).to_string();
    let raw = |value: Value| json!({"$serde_json::private::RawValue": value});
    for value in
        [raw(json!(1)), raw(json!(link)), json!([raw(json!("["))]), json!({"$serde_json::private::Number": "1"})]
    {
        assert_eq!(post(&scene, "watch", "watch", json!({"battery": value})), "400 bad_request", "{value}");
    }
    scene.gateway.restart();
    assert_eq!(attributes(&scene, "/v1/entities/Tracker/watch"), before);
    assert_eq!(scene.upstream.connections(), 0);
}

#[test]
fn a_field_in_another_letter_case_is_not_passed_on_unread() {
    let scene = tracked("");
    for body in [
        json!({"Battery": 1}),
        json!({"battery": 1, "FIX": {"place": "clinic"}}),
        json!({"fix": {"plACE": "clinic"}}),
        json!({"fix": {"place\0x": "clinic"}}),
    ] {
        assert_eq!(post(&scene, "watch", "watch", body.clone()), "400 bad_request", "{body}");
    }
    assert_eq!(scene.upstream.connections(), 0);
    assert_eq!(post(&scene, "watch", "watch", json!({"Other": 1, "fix": {"Speed": 2}})), "200");
}

#[test]
fn a_report_that_ends_its_own_right_is_stored_and_gets_a_refusal() {
    let scene = tracked("");
    scene.write(
        "policies/flat.cedar",
        "forbid (principal, action, resource) when { resource has battery && resource.battery == 0 };",
    );
    scene.reload();
    assert_eq!(post(&scene, "watch", "watch", json!({"battery": 0})), "403 forbidden");
    assert_eq!(attributes(&scene, "/v1/entities/Tracker/watch")["battery"], 0);
    assert_eq!(scene.upstream.connections(), 0);
}

#[test]
fn a_schema_makes_no_entity_of_what_is_reported() {
    let schema = "entity Tracker { owner?: Subject, keepers?: Set<Subject>, lease?: { holders: Set<{ who: Subject }> },
                                   model?: { type: String, id: String } };
                  action read, write appliesTo { principal: Subject, resource: Tracker };";
    let tracker = r#"resource = "Tracker::{id}"
                     [[route.report]]
                     fields = { owner = "/owner", keepers = "/keepers", lease = "/lease", model = "/model" }"#;
    let scene = Scene::routed(|site, url| {
        site.route("trackers", "/trackers/{id}", url, tracker).file("policies/schema.cedarschema", schema)
    });
    let eve = json!({"type": "Subject", "id": "city/eve"});
    for body in [json!({"owner": eve}), json!({"keepers": [eve]}), json!({"lease": {"holders": [{"who": eve}]}})] {
        assert_eq!(post(&scene, "eve", "watch", body.clone()), "400 bad_request", "{body}");
    }
    assert_eq!(post(&scene, "eve", "watch", json!({"model": eve})), "200");
    assert_eq!(attributes(&scene, "/v1/entities/Tracker/watch"), json!({"model": eve}));
}

#[test]
fn a_schema_makes_no_entity_of_what_is_published() {
    use crate::mqtt::kit::{Plan, V5};
    let route = r#"[[route.topic]]
                   pattern = "city/{id}/state"
                   resource = "Device::{id}"
                   [[route.topic.report]]
                   fields = { owner = "/owner", place = "/place" }"#;
    let schema = "entity Device { owner?: Subject, place?: String };
                  action connect, publish, subscribe, receive, read, write
                  appliesTo { principal: Subject, resource: [Device, Route, Topic] };";
    let city = Plan { route, policy: Some(PERMIT_ALL), ..Plan::default() }.start();
    city.gateway.write("policies/schema.cedarschema", schema);
    city.gateway.reload();
    let mut eve = city.client(V5, "eve");
    let bodies = [json!({"owner": {"type": "Subject", "id": "city/eve"}}), json!({"place": "hall"})];
    assert_eq!(bodies.map(|body| eve.publish("city/lamp/state", &body.to_string(), 1)), [0x99, 0]);
}
