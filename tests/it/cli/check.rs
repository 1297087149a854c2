//! `watchgate check`, and `run` on the same mistakes.

use crate::rig::*;

const NOWHERE: &str = "http://127.0.0.1:9";
const READERS: &str = "permit (principal, action == Action::\"read\", resource == Route::\"app\");\n";

fn sound() -> Site {
    Site::new().route("app", "/doors/{id}", NOWHERE, "").policy(READERS)
}

/// `file` has a mistake in the line that ends with `# here` or `// here`.
#[track_caller]
fn assert_found(site: &Site, file: &str, cause: &str) {
    let line = site.read(file).lines().position(|line| line.ends_with(" here")).unwrap() + 1;
    for command in ["check", "run"] {
        let errors = site.cli(&[command]).failed();
        assert_contains(&errors, &format!("{file}:{line}:"));
        assert_contains(&errors, cause);
    }
}

#[test]
fn sound_files_pass_offline_and_leave_no_state() {
    let provider = Provider::start();
    let site = sound().config(&provider.table("sso"));
    assert_contains(&site.cli(&["check", "--strict"]).ok(), "1 route, 1 policy, 2 issuers");
    assert!(provider.requests("/") == 0 && !site.path("state").exists());
}

#[test]
fn a_mistake_in_the_configuration_gets_file_line_and_cause() {
    for (toml, cause) in [
        ("forward_tokn = true # here", "forward_token"),
        ("tier = \"critcal\" # here", "critical"),
        ("timeout = \"soon\" # here", "soon"),
        ("resource = \"Door::{name}\" # here", "name"),
        ("strip_prefix = \"/windows\" # here", "prefix"),
        ("attributes = { params = 1 } # here", "params"),
        ("methods = 5 # here", "5"),
        ("host = \"unclosed # here", "string"),
        ("[[route]]\nname = \"app\" # here\npath = \"/b\"\nupstream = \"http://127.0.0.1:9\"", "already used"),
        ("[[route]]\nname = \"b\"\npath = \"/{*rest}/b\" # here\nupstream = \"http://127.0.0.1:9\"", "last"),
        ("[[route]]\nname = \"b\"\npath = \"/b\"\nupstream = \"ftp://127.0.0.1\" # here", "http://"),
        ("[[issuer]]\nname = \"b\"\nurl = \"http://sso.example\" # here\naudience = \"a\"", "loopback"),
        ("[[issuer]]\nname = \"b\"\nurl = \"b\"\naudience = \"a\"\njwks_file = \"gone.json\" # here", "gone.json"),
    ] {
        assert_found(&sound().config(toml), "watchgate.toml", cause);
    }
    assert_found(&sound().settings("timezone = \"Europe/Atlantis\" # here"), "watchgate.toml", "Atlantis");
}

#[test]
fn a_mistake_in_the_rules_gets_file_line_and_cause() {
    let twice = format!("@id(\"a\") {READERS}@id(\"a\") {} // here", READERS.trim());
    for (file, text, cause) in [
        ("policies/more.cedar", "permit (principal, action, resource)\nwhen { 1 + }; // here", "}"),
        ("policies/more.cedar", &twice, "already used"),
        ("policies/trust.toml", "\nbase = 101 # here", "100"),
        ("policies/trust.toml", "[[signal]]\nname = \"a\"\nwhen = 'principal.' # here\npoints = 1", "end of input"),
        ("policies/trust.toml", "[[threshold]]\nname = \"a\"\nwhen = 'true'\ntier = \"top\" # here", "top"),
    ] {
        assert_found(&sound().file(file, text), file, cause);
    }
}

#[test]
fn doubtful_rules_get_warnings_that_only_strict_fails_on() {
    let forbid = |condition| format!("\nforbid (principal, action, resource) when {{ {condition} }};");
    let circular = "[[signal]]\nname = \"a\"\nwhen = 'context.trust.score > 1'\npoints = 1";
    for (site, place, warning) in [
        (
            sound().file("policies/b.cedar", "\npermit (principal in Group::\"city/a\", action, resource);"),
            "b.cedar:2",
            "neither action nor resource",
        ),
        (sound().file("policies/b.cedar", forbid("principal.banned")), "b.cedar:2", "principal.banned"),
        (sound().file("policies/trust.toml", circular), "trust.toml:3", "context.trust"),
        (sound().route("attic", "/attic", NOWHERE, ""), "watchgate.toml:", "nothing permits the route `attic`"),
    ] {
        let ran = site.cli(&["check"]);
        assert_contains(&ran.stderr, place);
        assert_contains(&ran.stderr, warning);
        assert_contains(&ran.ok(), "1 warning");
        site.cli(&["check", "--strict"]).failed();
    }
    sound()
        .file("policies/b.cedar", forbid("principal has banned && principal.banned"))
        .cli(&["check", "--strict"])
        .ok();
}

#[test]
fn a_missing_file_is_status_1_and_wrong_usage_is_status_2() {
    let site = Site::new();
    assert_contains(&site.cli(&["check", "--config", "gone.toml"]).failed(), "gone.toml");
    for arguments in
        [&[][..], &["chek"], &["init"], &["revoke"], &["env", "set", "no-value"], &["entity", "get", "untyped"]]
    {
        assert_eq!(site.cli(arguments).code, 2, "{arguments:?}");
    }
    assert_contains(&site.cli(&["--version"]).ok(), env!("CARGO_PKG_VERSION"));
}
