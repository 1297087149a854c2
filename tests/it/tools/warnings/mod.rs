//! Rules that are valid but cannot do what they say: `check`, a start, a reload and a review all report them.

mod places;
mod routes;
mod rules;

use serde_json::{Value, json};

use super::UNUSED_UPSTREAM;
use crate::rig::*;

const PERMITS: &str = r#"permit (principal, action, resource is Device);
permit (principal, action, resource is Door);
permit (principal, action, resource is Route);
"#;

/// A site without warnings that has every kind of route, and a signal source.
fn city() -> Site {
    Site::new()
        .route("api", "/api", UNUSED_UPSTREAM, "")
        .route("status", "/status", UNUSED_UPSTREAM, "public = true")
        .route("devices", "/devices/{id}/{*rest}", UNUSED_UPSTREAM, "resource = 'Device::{id}'")
        .route(
            "doors",
            "/doors/{door}/{verb}",
            UNUSED_UPSTREAM,
            "resource = 'Door::front-{door}'\naction = 'door.{verb}'",
        )
        .route("broker", "/mqtt", "mqtt://127.0.0.1:9", "protocol = 'mqtt'")
        .config("[[route.topic]]\npattern = 'city/{id}'\nresource = 'Device::{id}'")
        .config("[[signal_source]]\nname = 'edr'\nissuer = 'https://edr.example'\naudience = 'gateway'")
        .config("subjects_of = 'city'\njwks_file = 'jwks.json'")
        .policy(PERMITS)
}

/// What `check --strict` has against the site, which must be warnings alone.
#[track_caller]
fn warnings(site: &Site) -> String {
    let ran = site.cli(&["check", "--strict"]);
    assert!(!ran.stderr.contains(": error:"), "{}", ran.stderr);
    assert_eq!(ran.code, i32::from(ran.stderr.contains(": warning:")), "{}", ran.stderr);
    ran.stderr
}

/// Asserts that a warning at `place`, such as `main.cedar:2`, has `words`.
#[track_caller]
fn assert_warned(report: &str, place: &str, words: &str) {
    let is_it = |line: &str| line.contains(&format!("{place}: warning:")) && line.contains(words);
    assert!(report.lines().any(is_it), "no warning at {place} with {words:?} in:\n{report}");
}
