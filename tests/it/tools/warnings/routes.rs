//! Methods that fall through, and tiers that nobody reaches.

use super::*;

const ONE_TIME_CODES: &str = "methods = { otp = 80 }";

/// The warnings about the route `door`, beside one with the path and keys of `other`.
fn beside(door: &str, (path, other): (&str, &str), more: &str) -> String {
    let site =
        Site::new().route("door", "/site/door/{id}", UNUSED_UPSTREAM, door).route("site", path, UNUSED_UPSTREAM, other);
    let policies = format!("permit (principal, action, resource is Route);\n{more}");
    warnings(&site.policy(&policies).file("policies/trust.toml", ONE_TIME_CODES))
}

#[test]
fn a_method_that_falls_through_to_a_weaker_route_is_reported() {
    let critical = "methods = 'POST'\ntier = 'critical'";
    let forbid = r#"forbid (principal in Group::"city/guests", action, resource == Route::"door");"#;
    for (door, other, more, words) in [
        (
            "methods = 'POST'",
            ("/{*rest}", "public = true"),
            "",
            "PUT /site/door/0 reaches its upstream by the route `site`, which is public",
        ),
        ("methods = 'POST'", ("/{*rest}", "public = true\nmethods = 'GET'"), "", "GET /site/door/0"),
        (critical, ("/site/{*rest}", ""), "", "lower tier `basic`"),
        (critical, ("/site/door/{name}", ""), "", "lower tier"),
        (critical, ("/{first}/door/7", "methods = 'PROPPATCH'"), "", "PROPPATCH /site/door/7"),
        ("methods = 'GET'\nhost = '*.city.example'\ntier = 'critical'", ("/site/door/7", ""), "", "lower tier"),
        ("methods = 'POST'\naudience = 'gateway'", ("/{*rest}", ""), "", "`audience`"),
        ("methods = 'POST'", ("/{*rest}", ""), forbid, "\"main.cedar:2\" does not cover"),
    ] {
        let report = beside(door, other, more);
        assert_contains(&report, "watchgate.toml:");
        assert_contains(&report, words);
    }
    for (door, other, more) in [
        ("tier = 'critical'", ("/{*rest}", "public = true"), forbid),
        ("methods = 'POST'", ("/{*rest}", ""), ""),
        ("methods = 'POST'", ("/{*rest}", "tier = 'critical'"), ""),
        (critical, ("/{*rest}", "methods = 'GET'"), forbid),
        (critical, ("/site/door/{id}", "methods = 'DELETE'"), ""),
        (critical, ("/site/door/status", "public = true"), ""),
        (critical, ("/site/window/{*rest}", "public = true"), ""),
    ] {
        assert_eq!(beside(door, other, more), "", "{door} beside {other:?}");
    }
    let apart = Site::new().route("door", "/door", UNUSED_UPSTREAM, "methods = 'POST'");
    let apart = apart.route("pages", "/{*rest}", "http://127.0.0.1:7", "public = true");
    assert_eq!(warnings(&apart.policy("permit (principal, action, resource is Route);")), "");
}

#[test]
fn a_tier_that_no_sign_in_reaches_is_reported_wherever_it_is_asked_for() {
    let threshold = "[[threshold]]\nname = 'night'\nwhen = 'context.time.hour < 6'\ntier = 'critical'\n";
    let site = city()
        .route("vault", "/vault", UNUSED_UPSTREAM, "tier = 'critical' # here")
        .route("plant", "/plant", "mqtt://127.0.0.1:9", "protocol = 'mqtt'")
        .config("[[route.topic]]\npattern = 'valves'\ntier = 'critical' # here")
        .file("policies/sharing.toml", "tier = 'critical'");
    site.edit("watchgate.toml", "[admin]\n", "[admin]\ntier = 'critical' # here\n");
    site.write("policies/trust.toml", format!("methods = {{ otp = 70 }}\n{threshold}"));
    let report = warnings(&site);
    let config = site.read("watchgate.toml");
    let marked = config.lines().enumerate().filter(|(_, line)| line.ends_with("# here"));
    let places = marked.map(|(index, _)| format!("watchgate.toml:{}", index + 1));
    for place in places.chain(["trust.toml:4", "sharing.toml:1"].map(String::from)) {
        assert_warned(&report, &place, "score of 80, and trust.toml gives at most 70");
    }

    let bonus = "methods = { otp = 70 }\n[[signal]]\nname = 'known'\nwhen = 'principal has known'\npoints = 10";
    for trust in [ONE_TIME_CODES, "base_claim = '/score'", bonus] {
        site.write("policies/trust.toml", format!("{trust}\n{threshold}"));
        assert_eq!(warnings(&site), "", "{trust}");
    }
    // Tokens can claim a hardware key, but nobody signs in to the console or the owner's page with one.
    site.write("policies/trust.toml", "methods = { hwk = 95 }");
    assert_eq!(warnings(&site).matches("no sign-in can reach").count(), 2);
}
