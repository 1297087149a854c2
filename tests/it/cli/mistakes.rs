//! A command does what it was asked, refuses, or warns.

use crate::administration::kit::*;

/// Runs a command that must succeed, and gives what it says on stderr.
#[track_caller]
fn remarks(site: &Site, line: &str) -> String {
    let ran = site.cli(&Vec::from_iter(line.split(' ')));
    assert_eq!(ran.code, 0, "{line}: {ran:#?}");
    ran.stderr
}

#[track_caller]
fn refusal(site: &Site, line: &str) -> String {
    let ran = site.cli(&Vec::from_iter(line.split(' ')));
    assert_ne!(ran.code, 0, "{line}: {ran:#?}");
    ran.stderr
}

fn town() -> Town {
    let policy =
        r#"permit (principal, action, resource); forbid (principal in Group::"city/guests", action, resource);"#;
    let town = Town::with("", |site| {
        site.route("doors", "/doors/{id}", "http://127.0.0.1:9", "resource = \"City::Door::{id}\"").policy(policy)
    });
    town.admin_ok("POST", "/v1/users", json!({"name": "alice", "claims": {"level": 1}}));
    town.admin_ok("POST", "/v1/clients", json!({"name": "meter"}));
    town.set("Device/lamp", json!({"locked": true, "keys": {"owner": 1}}));
    town
}

#[test]
fn what_cannot_be_done_as_asked_is_refused_and_stores_nothing() {
    let town = town();
    let stored = || ["export", "environment", "users", "revocations"].map(|path| read(&town, &format!("/v1/{path}")));
    let before = stored();
    for (line, cause) in [
        ("entity set City::Door::vault locked=true", r#"City::Door::"vault""#),
        ("entity set Device::lamp --parent City::Zone::north", r#"City::Zone::"north""#),
        ("env set door=@City::Door::vault", "two readings"),
        ("entity set Subject::city/bob --parent Group::city/admins --ttl 1s", "for good"),
        ("entity set Subject::city/bob level=1 --no-parents --ttl 1s", "for good"),
        ("entity set Device::lamp level=1 level=2", "two values"),
        (r#"env set keys={"a":1,"a":2}"#, "twice"),
        (r#"user set alice --claim groups=["a"] --group b"#, "two values"),
        ("revoke --issuer city --token eyJhbGciOiJub25lIn0.e30.", "whole token"),
        ("user set alice", "say what to change"),
        ("client set meter", "say what to change"),
    ] {
        assert_contains(&refusal(&town, line), cause);
    }
    let member = json!({"attrs": {"level": 1}, "parents": [{"type": "Group", "id": "city/admins"}]});
    for method in ["PUT", "PATCH"] {
        assert_eq!(town.admin(method, "/v1/entities/Subject/city/bob?ttl=1s", member.clone()).status, 422);
    }
    assert_eq!(town.admin("PUT", "/v1/entities/Subject/city/bob?replace=true", member.clone()).status, 400);
    assert_eq!(stored(), before);
    // A PUT that only repeats the parents may give the attributes a lifetime.
    for options in ["", "?ttl=1h"] {
        town.admin_ok("PUT", &format!("/v1/entities/Subject/city/bob{options}"), member.clone());
    }
}

#[test]
fn a_change_that_misses_its_aim_warns_and_names_what_was_meant() {
    let town = town();
    remarks(&town, "entity set Group::lamps");
    remarks(&town, "entity set Device::lamp --parent Group::lamps");
    for (line, hint) in [
        ("revoke local/Alice --block", "`alice`"),
        ("revoke local/meter --block", "`client:meter`"),
        ("revoke local/client:Meter --json", "`client:meter`"),
        ("revoke local/alcie --dry-run", "no user or client"),
        ("revoke --issuer city --subject city/bob", "`bob`"),
        ("token METER", "`client:meter`"),
        ("entity set Subject::alice level=1", "ISSUER/SUB"),
        ("entity set Subject::cty/alice level=1", "`city`"),
        ("entity set Subject::local/Alice level=1", "`alice`"),
        ("entity set Device::lamp owner=@Subject::bob", "ISSUER/SUB"),
        ("entity set Subject::city/bob --parent Group::guests", r#"Group::"city/guests""#),
        ("entity set Subject::city/bob --parent Group::cty/guests", r#"Group::"city/guests""#),
        ("entity set Subject::city/bob --parent Group::city/Guest", r#"Group::"city/guests""#),
        ("entity set Subject::city/bob --parent Groups::city/guests", "`Group`"),
        ("entity set Subject::city/bob --parent Group::city/a,Group::city/guests", "not a list"),
        ("entity set User::city/bob level=1", "`Subject`"),
        ("entity set Route::doors locked=true", "City::Door"),
        ("token local/alice", "twice"),
        ("entity set Door::vault locked=true", "`City::Door`"),
        ("entity set City::door::vault locked=true", "`City::Door`"),
        ("entity set Route::dors locked=true", "`doors`"),
        ("entity set Device::'lamp' locked=true", "quotes"),
        ("entity set Device::lamp lockd=null", "`locked`"),
        ("entity set Device::lamp keys.owner=null", "no member"),
        ("entity set Device::lamp --ttl 1h", "no effect"),
        ("env set lockdown=null", "not set"),
        ("env set lockdown=True", "as text"),
        ("env set keys={owner:1}", "as text"),
        ("user set alice --claim levle=null", "`level`"),
        ("user set alice --group local/admins", "`admins`"),
        ("client set meter --claim owner=@Subject::local/alice", "cannot name an entity"),
        ("client add app --public --redirect-uri https://app.example/ --group admins", "public client"),
        ("entity delete Group::lamps", "stay in it"),
        ("user totp alice --remove", "no authenticator"),
    ] {
        let said = remarks(&town, line);
        assert!(said.starts_with("warning: ") && said.contains(hint), "{line}: {said}");
    }
    let block = json!({"issuer": "local", "subject": "ALICE", "block": true});
    for options in ["", "?dry_run=true"] {
        let answer = town.admin("POST", &format!("/v1/revocations{options}"), block.clone());
        assert_contains(answer.header("x-watchgate-warning").unwrap(), "`alice`");
        assert_contains(answer.json()["warnings"][0].as_str().unwrap(), "`alice`");
    }
    let id = town.revoke(block)["id"].take();
    assert_contains(&remarks(&town, &format!("revoke --lift {}", id.as_str().unwrap())), "stays in force");
    for (options, fate) in [("?ttl=1h", "ends with it"), ("", "stays for good")] {
        let merged =
            town.admin("PATCH", &format!("/v1/entities/Device/lamp{options}"), json!({"attrs": {"keys": {"a": 1}}}));
        assert_contains(merged.header("x-watchgate-warning").unwrap(), fate);
    }
    let past = town.admin("PUT", "/v1/entities/Device/bell", json!({"attrs": {"a": 1}, "expires": {"a": 3600}}));
    assert_contains(past.header("x-watchgate-warning").unwrap(), "absent at once");
}

#[test]
fn a_sound_change_gets_no_warning() {
    let town = town();
    for line in [
        "token frank --group admins",
        "revoke local/alice",
        "revoke local/client:meter --block",
        "revoke city/Anyone",
        "entity set Subject::local/newcomer level=1 --ttl 1h",
        "entity set Subject::city/bob --parent Group::city/guests --parent Group::floor/3 --parent Group::night",
        r#"entity set City::Door::"vault" owner=@Subject::local/client:meter"#,
        "entity set Device::fe80::1 note=[1]",
        "entity set Device::lamp locked=null",
        "user set alice --claim level=null --group admins",
    ] {
        assert_eq!(remarks(&town, line), "", "{line}");
    }
    assert_contains(&town.cli(&["entity", "list"]).ok(), r#"City::Door::"vault""#);
    assert!(!town.cli(&["revoke", "--list", "--issuer", "city"]).ok().contains("local/"));
}

#[test]
fn a_command_replaces_a_record_and_a_patch_merges_into_it() {
    let town = town();
    let mut browser = Browser::default();
    town.admin_ok("PATCH", "/v1/users/alice", json!({"password": PASSWORD}));
    town.try_password(&mut browser, "alice", PASSWORD);
    store(&town, "keys", "forbid (principal, action, resource) when { principal has claims.keys.cleaner };");
    for (command, path, member) in [
        ("entity set Device::lamp", "entities/Device/lamp", "/attrs"),
        ("env set", "environment", ""),
        ("user set alice --claim", "users/alice", "/claims"),
        ("client set meter --claim", "clients/meter", "/claims"),
    ] {
        let path = format!("/v1/{path}");
        let keys = || read(&town, &path).pointer(member).unwrap()["keys"].clone();
        remarks(&town, &format!(r#"{command} keys={{"owner":1,"cleaner":{{"day":2}}}}"#));
        let patch = json!({"keys": {"guest": 3}});
        town.admin_ok("PATCH", &path, if member.is_empty() { patch } else { json!({&member[1..]: patch}) });
        assert_eq!(keys(), json!({"owner": 1, "cleaner": {"day": 2}, "guest": 3}));
        remarks(&town, &format!(r#"{command} keys={{"owner":1}}"#));
        assert_eq!(keys(), json!({"owner": 1}), "{command}");
    }
    assert_eq!(browser.fetch(&town.home("/")), "200");
}

#[test]
fn no_command_takes_another_programs_200_for_the_gateways() {
    let site = Site::new().file("old.json", "kept");
    let stranger = Upstream::scripted(|_, wire| {
        wire.respond(200, "application/json", r#"{"id": "1", "cuts": [], "token": "t", "sessions": []}"#);
    });
    site.edit("watchgate.toml", &site.admin_port.to_string(), stranger.url().trim_start_matches("http://"));
    for line in [
        "revoke city/alice",
        "revoke city/alice --dry-run",
        "revoke --list",
        "entity set Device::lamp a=1 --json",
        "entity export old.json",
        "env",
        "user add bob --generate",
        "token",
        "reload",
        "sessions",
        "nodes",
        "policy list",
    ] {
        assert_contains(&refusal(&site, line), "is not Watchgate's admin API");
    }
    assert_eq!(site.read("old.json"), "kept");
    assert!(stranger.received().iter().all(|request| request.body.is_empty()));
}
