//! `sharing.toml`, and owners' rules in policy tests.

use super::kit::*;

const SCHEMA: &str = "entity Subject in [Group] { away?: Bool }; entity Camera { owner: Subject };
action read, write, subscribe, receive appliesTo { principal: Subject, resource: Camera };";

fn site() -> Site {
    Site::new()
        .route("cameras", "/cameras/{id}", "http://127.0.0.1:9", "resource = \"Camera::{id}\"")
        .policy("")
        .file("policies/schema.cedarschema", SCHEMA)
        .file("policies/sharing.toml", OFFERS)
        .file("policies/entities.csv", "type,id\nGroup,family\n")
}

#[test]
fn a_mistake_in_the_offers_is_reported_with_its_file_and_line() {
    site().cli(&["check", "--strict"]).ok();
    for (old, new, line, cause) in [
        ("[[use]]", "tier = \"hihg\"\n[[use]]", 1, "hihg"),
        ("label = \"Look", "lable = \"Look", 3, "lable"),
        ("\"Look through it\"", "\" \"", 3, "cannot be empty"),
        ("\"Camera\"", "\"Watchgate\"", 4, "cannot be shared"),
        ("\"Camera\"", "\"Kamera\"", 4, "does not declare the type"),
        ("\"receive\"", "\"recieve\"", 5, "does not declare the action"),
        ("\"steer\"", "\"look\"", 8, "already used"),
        ("\"write\"", "\"read, write\"", 11, "write bare names"),
        ("\"write\"", "'Action::\"write\"'", 11, "write bare names"),
        ("principal in", "principal inn", 16, "inn"),
        ("owner.away", "owner.awya", 21, "awya"),
    ] {
        let site = site();
        site.edit("policies/sharing.toml", old, new);
        let errors = site.cli(&["check"]).failed();
        assert_contains(&errors, &format!("sharing.toml:{line}:"));
        assert_contains(&errors, cause);
    }
}

#[test]
fn without_a_schema_a_type_that_no_route_has_is_warned_of() {
    let site = site();
    std::fs::remove_file(site.path("policies/schema.cedarschema")).unwrap();
    site.edit("policies/sharing.toml", "\"Camera\"", "\"CAMERA\"");
    let warnings = site.cli(&["check", "--strict"]).failed();
    assert_contains(&warnings, "sharing.toml:2: warning");
    assert_contains(&warnings, "CAMERA; did you mean `Camera`?");
}

#[test]
fn a_policy_test_cannot_state_a_rule_that_no_owner_could_make() {
    let site = site();
    let run = |step: &str| {
        let look = r#"{ as = "city/carol", request = "GET /cameras/door", expect = "allow" }"#;
        let door = "[entities.\"Camera::door\"]\nattrs = { owner = \"@Subject::city/bob\" }";
        site.write("policies/a.test.toml", format!("[[test]]\nname = \"it\"\nsteps = [\n{step},\n{look}]\n{door}"));
        site.cli(&["test"])
    };
    let share = |camera, rule| format!("{{ share = \"Camera::{camera}\", rules = [{{ {rule} }}] }}");
    run(&share("door", r#"person = "city/carol", uses = ["look"], days = [1]"#)).ok();
    for (step, cause) in [
        (share("door", r#"person = "city/carol", uses = ["look"], days = [2]"#), "no_permit"),
        (
            share("door", r#"person = "city/carol", uses = ["peek"]"#),
            "a.test.toml:4: rule 1: sharing.toml does not offer \"peek\"",
        ),
        (share("door", r#"person = "carol", uses = ["look"]"#), "ISSUER/SUB"),
        (share("door", r#"audience = "family", uses = ["look"], days = [0]"#), "Monday"),
        (share("shed", r#"audience = "family", uses = ["look"]"#), "no stored `owner`"),
        (r#"{ share = "Camera::door" }"#.to_owned(), "needs `rules`"),
    ] {
        let ran = run(&step);
        assert_contains(&(ran.stdout.clone() + &ran.failed()), cause);
    }
}
