//! Every kind of rule is checked, and every way of loading one tells.

use super::*;

const GUESTS: &str = "\nforbid (principal in Group::\"guests\", action, resource);";

#[test]
fn conditions_in_toml_files_and_shadow_policies_are_checked() {
    let trust = "[[signal]]\nname = 'a'\nwhen = 'principal in Group::\"guests\"'\npoints = -9\n\
                 [[threshold]]\nname = 'b'\nwhen = 'context.request.path == \"/api\"'\ntier = 'basic'";
    let sharing = "[[use]]\nname = 'see'\nlabel = 'See'\ntypes = 'Device'\nactions = ['read', 'recieve']\n\
                   [[use]]\nname = 'open'\nlabel = 'Open'\ntypes = 'Door'\nactions = 'write'\n\
                   [[situation]]\nname = 'day'\nlabel = 'By day'\nwhen = 'context.time.hours > 6'";
    let site = city()
        .settings("shadow_policy_dir = 'next'")
        .file("policies/trust.toml", trust)
        .file("policies/sharing.toml", sharing)
        .file("next/main.cedar", PERMITS)
        .file("next/more.cedar", GUESTS);
    let report = warnings(&site);
    for (place, words) in [
        ("trust.toml:3", "city/guests"),
        ("trust.toml:7", "/api/"),
        ("sharing.toml:2", "`receive`"),
        ("sharing.toml:7", "allows nothing"),
        ("sharing.toml:14", "`hour`"),
        ("next/more.cedar:2", "city/guests"),
    ] {
        assert_warned(&report, place, words);
    }
}

#[test]
fn a_start_and_a_reload_warn_and_go_on() {
    let gateway = city().file("policies/more.cedar", GUESTS).start();
    gateway.logged("more.cedar:2: warning");
    let reloaded = gateway.admin_ok("POST", "/v1/reload", Value::Null);
    assert_contains(&reloaded["diagnostics"].to_string(), "city/guests");
}

#[test]
fn the_review_of_a_stored_policy_warns_unless_the_group_has_stored_members() {
    let gateway = city().start();
    let review =
        || gateway.admin_ok("PUT", "/v1/policies/ban?dry_run=true", json!({"text": GUESTS}))["diagnostics"].clone();
    let found = &review()[0];
    assert_eq!(
        [&found["severity"], &found["file"], &found["line"]],
        [&json!("warning"), &json!("stored/ban"), &json!(2)]
    );
    assert_contains(found["message"].as_str().unwrap(), "city/guests");

    let parents = json!({"parents": [{"type": "Group", "id": "guests"}]});
    gateway.admin_ok("PATCH", "/v1/entities/Subject/city/bob", parents);
    assert_eq!(review(), Value::Null);
}

#[test]
fn a_stored_policy_that_a_reload_leaves_without_effect_is_reported_then_and_at_each_start() {
    let mut gateway = city().start();
    let ban = json!({"text": "forbid (principal, action, resource == Route::\"api\");"});
    assert_eq!(gateway.admin_ok("PUT", "/v1/policies/ban", ban)["diagnostics"], json!([]));

    gateway.edit("watchgate.toml", "name = \"api\"", "name = \"apis\"");
    let found = &gateway.reload()["diagnostics"][0];
    assert_eq!(found["file"], "stored/ban");
    assert_contains(found["message"].as_str().unwrap(), "apis");
    gateway.restart();
    gateway.logged("stored/ban:1: warning");
}

#[test]
fn a_list_of_groups_that_cannot_be_read_is_named() {
    for (file, text) in [("entities.csv", "typ,id\nGroup,guests\n"), ("entities.json", "[{")] {
        let site = city().file("policies/more.cedar", GUESTS).file(&format!("policies/{file}"), text);
        assert_warned(&warnings(&site), file, "its groups do not count");
    }
}

#[test]
fn a_file_whose_name_has_a_slip_is_reported_as_not_read() {
    for name in ["bans.ceder", "bans.cedr", "bans.cedar.txt", "trsut.toml", "trust.tml", "sharing.toml.new"] {
        assert_warned(&warnings(&city().file(&format!("policies/{name}"), "")), name, "is not read");
    }
    assert_eq!(warnings(&city().file("policies/door.test.toml", "").file("policies/notes.md", "")), "");
}
