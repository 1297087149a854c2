//! What an owner's rule allows, and what it cannot.

use super::kit::*;

#[test]
fn a_rule_opens_one_device_for_its_uses_to_its_people_and_survives_a_kill() {
    let mut home = Home::start();
    assert_eq!(home.glance("carol", "door"), "403 no_permit");
    let id = home.add("door", &[("person", " City/carol ")]);
    home.audited(json!({"event": "sharing", "by": "local/bob", "resource": {"type": "Camera", "id": "door"}}));
    home.town.scene.gateway.restart();

    assert_eq!(home.glance("carol", "door"), "200");
    home.audited(json!({"event": "decision", "subject": "carol", "policies": [format!("shared/{id}")]}));
    let steering = home.send(Request::post("/cameras/door").bearer(&home.token("carol")).body("")).verdict();
    let namesake = home.admin_ok("POST", "/v1/tokens", json!({"subject": "carol"}));
    let namesake = home.get("/cameras/door", namesake["token"].as_str().unwrap()).verdict();
    assert_eq!([home.glance("carol", "yard"), home.glance("dave", "door"), steering, namesake], ["403 no_permit"; 4]);
    assert_contains(&home.page("door").text(), "city/carol");
}

#[test]
fn a_bare_name_is_one_at_the_owners_issuer() {
    let home = Home::start();
    home.add("door", &[("person", "Carol")]);
    assert_eq!(home.rules("door")[0]["whom"], json!({"person": "local/carol"}));
    assert_eq!(home.glance("carol", "door"), "403 no_permit");
}

#[test]
fn an_owner_reaches_no_device_but_his_own() {
    let home = Home::start();
    let bob = json!({"__entity": {"type": "Subject", "id": "local/bob"}});
    home.set("Watchgate/users", json!({"owner": bob}));
    home.set("Route/cameras", json!({"owner": bob}));
    home.set("Camera/hall", json!({"owner": "local/bob"}));
    for device in ["Camera::shed", "Camera::hall", "Camera::none", "Watchgate::users", "Route::cameras"] {
        let answer = send_rule(&home, &home.bob, device, &[("person", "city/carol"), ("use", "look")]);
        assert_eq!(answer.title(), "404 This is not one of your devices", "{device}");
    }
    assert_eq!(home.page("shed").text(), home.page("none").text());
    assert_eq!(read(&home, "/v1/sharing")["sharing"], json!([]));
    let list = home.bob.clone().open(&home.harbour("/.watchgate/devices")).text();
    assert_eq!(list.matches("?device=").count(), 2, "{list}");

    let id = home.add("door", &[("person", "city/carol")]);
    let eve = owner(&home, "eve");
    let remove = |device| send_rule(&home, &eve, device, &[("rule", &id), ("remove", "yes")]).status;
    assert_eq!([remove("Camera::door"), remove("Camera::shed")], [404, 409]);
    assert_eq!(home.glance("carol", "door"), "200");
}

#[test]
fn a_rule_beats_neither_a_forbid_nor_the_threshold() {
    let home = Home::start();
    home.add("door", &[("person", "city/carol")]);
    home.add("door", &[("audience", "family")]);
    let (carol, kin) = (home.look("carol", "door"), home.look("kin", "door"));
    store(&home, "ban", r#"forbid (principal == Subject::"city/carol", action, resource);"#);
    carol.assert_cut("forbidden");
    home.add("door", &[("person", "city/carol"), ("use", "look"), ("use", "steer")]);
    assert_eq!(home.glance("carol", "door"), "403 forbidden");
    home.edit("watchgate.toml", "name = \"cameras\"", "name = \"cameras\"\ntier = \"critical\"");
    home.reload();
    kin.assert_cut("step_up");
}

#[test]
fn open_streams_follow_each_change_and_the_others_are_undisturbed() {
    let home = Home::start();
    let (hers, theirs) = (home.add("door", &[("person", "city/carol")]), home.add("door", &[("audience", "family")]));
    home.set("Subject/local/bob", json!({"away": true}));
    let (carol, mut kin) = (home.look("carol", "door"), home.look("kin", "door"));
    assert_eq!(home.try_add("door", &[("rule", &hers), ("remove", "yes")]).status, 303);
    carol.assert_cut("no_permit");
    home.audited(json!({"event": "sharing", "removed": hers, "streams_cut": 1}));
    kin.assert_flows();

    home.add("door", &[("rule", &theirs), ("audience", "family"), ("situation", "away")]);
    kin.assert_flows();
    home.set("Subject/local/bob", json!({"away": false}));
    kin.assert_cut("no_permit");

    home.add("door", &[("person", "city/dave")]);
    let dave = home.look("dave", "door");
    home.admin_ok("DELETE", "/v1/sharing/Camera/door", Value::Null);
    dave.assert_cut("no_permit");
}

#[test]
fn rules_end_with_the_ownership_and_do_not_come_back_with_it() {
    let home = Home::start();
    home.add("door", &[("person", "city/carol")]);
    let (eve, mut stream) = (owner(&home, "eve"), home.look("carol", "door"));
    home.set("Camera/door", json!({"name": "Front door"}));
    stream.assert_flows();
    give(&home, "door", "eve");
    stream.assert_cut("no_permit");
    assert_eq!(home.try_add("door", &[("person", "city/carol")]).status, 404);
    let hers = eve.clone().open(&home.home("/.watchgate/devices?device=Camera::door"));
    assert_eq!((hers.title().as_str(), hers.text().contains("carol")), ("200 Front door", false));
    give(&home, "door", "bob");
    assert_eq!(home.glance("carol", "door"), "403 no_permit");

    home.add("yard", &[("person", "city/carol")]);
    home.admin_ok("DELETE", "/v1/entities/Camera/yard", Value::Null);
    give(&home, "yard", "bob");
    assert_eq!(home.glance("carol", "yard"), "403 no_permit");
}

#[test]
fn rules_do_not_come_back_after_the_ownership_has_run_out() {
    let home = Home::start();
    home.add("door", &[("person", "city/carol")]);
    let owner = json!({"attrs": {"owner": {"__entity": {"type": "Subject", "id": "local/bob"}}}});
    home.admin_ok("PATCH", "/v1/entities/Camera/door?ttl=1s", owner);
    eventually("the ownership runs out", || home.glance("carol", "door") == "403 no_permit");
    give(&home, "door", "bob");
    assert_eq!(home.glance("carol", "door"), "403 no_permit");
}

#[test]
fn a_deleted_account_leaves_no_rule_to_the_next_of_its_name() {
    let home = Home::start();
    home.add_user("dora", json!({}));
    for person in ["dora", "city/carol"] {
        home.add("door", &[("person", person)]);
    }
    home.admin_ok("DELETE", "/v1/users/dora", Value::Null);
    assert_eq!((home.rules("door").len(), home.glance("carol", "door").as_str()), (1, "200"));
    home.admin_ok("DELETE", "/v1/users/bob", Value::Null);
    assert_eq!(home.glance("carol", "door"), "403 no_permit");
}

#[test]
fn no_choice_can_make_a_decision_wait_for_a_provider() {
    let situation = "[[situation]]\nname = \"usual\"\nlabel = \"Usual\"\nwhen = 'principal.signals.context.used.ip'";
    let site = Site::new().file("policies/sharing.toml", format!("{OFFERS}\n{situation}"));
    assert_contains(&site.cli(&["check"]).stderr, "an owner's rule cannot wait for a provider's `used`");
}

#[test]
fn a_rule_with_a_withdrawn_choice_allows_nothing_and_says_so() {
    let home = Home::start();
    home.set("Subject/local/bob", json!({"away": true}));
    let rule = [("audience", "family"), ("situation", "away")];
    home.add("door", &rule);
    for choice in ["look", "family", "away"] {
        let stream = home.look("kin", "door");
        home.edit("policies/sharing.toml", &format!("name = \"{choice}\""), "name = \"other\"");
        home.reload();
        stream.assert_cut("no_permit");
        assert_contains(&home.page("door").text(), "the operator no longer offers");
        assert_contains(&home.try_add("door", &rule).text(), "no longer offered");
        home.write("policies/sharing.toml", OFFERS);
        home.reload();
    }
}

#[test]
fn the_operator_can_forbid_sharing_or_ask_for_a_stronger_sign_in() {
    let home = Home::start();
    store(&home, "fixed", r#"forbid (principal, action == Action::"share", resource == Camera::"door");"#);
    let rule = [("person", "city/carol")];
    assert_eq!([home.page("door").title(), home.try_add("door", &rule).title()], ["403 You have no access"; 2]);

    let secret = home.enrol("bob", true)["secret"].as_str().unwrap().to_owned();
    home.write("policies/sharing.toml", format!("tier = \"critical\"\n{OFFERS}"));
    home.reload();
    home.try_add("yard", &rule);
    assert_eq!(read(&home, "/v1/sharing")["sharing"], json!([]));
    let mut bob = home.bob.clone();
    let page = bob.open(&home.home("/.watchgate/devices?device=Camera::yard"));
    assert_eq!(bob.submit(&page, &[("code", &one_time_code(&secret))]).title(), "200 Camera yard");
    send_rule(&home, &bob, "Camera::yard", &[("person", "city/carol"), ("use", "look")]);
    assert_eq!(home.glance("carol", "yard"), "200");
}
