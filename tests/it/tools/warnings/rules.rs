//! Names, members and comparisons in policies.

use super::*;

/// Each policy gets a warning on its own line, with the words beside it.
#[track_caller]
fn assert_each_warned(site: Site, cases: &[(String, &str)]) {
    let text: String = cases.iter().map(|(policy, _)| format!("{policy};\n")).collect();
    let report = warnings(&site.file("policies/more.cedar", text));
    for (index, (_, words)) in cases.iter().enumerate() {
        assert_warned(&report, &format!("more.cedar:{}", index + 1), words);
    }
}

fn forbid(scope: &str) -> String {
    format!("forbid ({scope})")
}

fn forbid_when(condition: &str) -> String {
    format!("forbid (principal, action, resource) when {{ {condition} }}")
}

#[test]
fn a_name_that_no_request_has_is_reported_in_a_scope_and_in_a_condition() {
    let tests = [
        (r#"principal in Group::"guests""#, r#"`Group::"city/guests"`"#),
        (r#"principal in Group::"ctiy/guests""#, r#"`Group::"city/guests"`"#),
        (r#"principal == Group::"city/guests""#, "principal in"),
        (r#"principal in Role::"city/guests""#, r#"`Group::"city/guests"`"#),
        (r#"principal in group::"guests""#, r#"`Group::"city/guests"`"#),
        (r#"principal == Subject::"alice""#, r#"`Subject::"city/alice"`"#),
        (r#"principal == Subject::"https://sso.example/city/alice""#, r#"`Subject::"city/alice"`"#),
        (r#"principal == Subject::"city/alice ""#, "spaces or quotes"),
        (r#"principal in Group::"city/city/guests""#, r#"mean `Group::"city/guests"`"#),
        (r#"resource == Device::"'lamp'""#, "spaces or quotes"),
        (r#"principal == Subject::"city/*""#, "not a pattern"),
        (r#"principal == User::"city/alice""#, r#"`Subject::"city/alice"`"#),
        (r#"principal in User::"alice""#, r#"`Subject::"city/alice"`"#),
        ("principal is City::Subject", "is a `Subject`"),
        (r#"action == Action::"DELETE""#, r#"`Action::"write"`"#),
        (r#"action == Action::"get""#, r#"`Action::"read"`"#),
        (r#"action == Action::"Write""#, "`write`"),
        (r#"action in [Action::"read", Action::"recieve"]"#, "`receive`"),
        (r#"action == City::Action::"write""#, r#"`Action::"write"`"#),
        (r#"action in Action::"everything""#, "the actions there are"),
        (r#"action == Action::"share""#, "can never apply"),
        (r#"resource == Route::"ap""#, "`api`"),
        (r#"resource in Route::"API""#, "`api`"),
        (r#"resource == Route::"devices""#, "`Device::{id}`"),
        (r#"resource == Route::"status""#, "is public"),
        (r#"resource == Door::"back""#, "`front-{door}`"),
        (r#"resource == Device::"*""#, "not a pattern"),
        (r#"resource == Topic::"city/lamp""#, r#"`Device::"lamp"`"#),
        (r#"resource == Topic::"secret/#""#, "not the topics below it"),
        (r#"resource == Watchgate::"user""#, "`users`"),
        ("resource is device", "`Device`"),
        ("resource is City::Device", "`Device`"),
        ("resource is Gadget", "the nearest is"),
        (r#"resource in Devices::"lamp""#, "`Device`"),
    ];
    let in_scope = |test: &str| {
        let parts = ["principal", "action", "resource"].map(|name| if test.starts_with(name) { test } else { name });
        forbid(&parts.join(", "))
    };
    assert_each_warned(city(), &tests.map(|(test, words)| (in_scope(test), words)));
    assert_each_warned(city(), &tests.map(|(test, words)| (forbid_when(test), words)));
}

#[test]
fn a_test_that_can_never_hold_is_reported() {
    let tests = [
        (r#"[Route::"api", Route::"brokr"].contains(resource)"#, "`broker`"),
        (r#"principal has team && principal in [principal.team, Group::"guests"]"#, "city/guests"),
        (r#"resource has owner && resource.owner == Subject::"bob""#, "city/bob"),
        ("resource has owner && resource.owner is subject", "`Subject`"),
        (r#"resource.hasTag("locked")"#, "`resource has locked`"),
        (r#"principal.getTag("level") == 1"#, "no tags"),
        ("context.time.hours < 6", "`hour`"),
        ("context has time.hours", "`hour`"),
        ("context.request has methd", "`method`"),
        ("context has environment", "`context` has no"),
        ("context has ip", "`context.request.ip`"),
        ("context.time.hour.value == 1", "is a number"),
        ("principal.behaviour has denied", "`denials`"),
        ("principal has behavior.denials", "`principal.behaviour`"),
        ("principal has cert.unit", "`units`"),
        ("principal has cert", "`client_ca`"),
        ("principal.signals has erd.risk", "`edr`"),
        ("principal.signals has edr.complience", "`compliance`"),
        ("principal.signals has edr.silent", "`silent_after`"),
        ("principal.signals has edr.used.ip", "used:ip"),
        (r#"principal.signals has edr.account && principal.signals.edr.account == "Disabled""#, r#""disabled""#),
        ("resource.params has ids", "`id`"),
        ("resource has owner.claims.email", "only the caller"),
        ("resource has owner.cert", "only the caller"),
        ("resource has issuer", "`principal.issuer`"),
        (r#"Subject::"city/bob" has signals"#, "only the caller"),
        (r#"context.request.method == "delete""#, r#""DELETE""#),
        (r#"["PUT", "Post"].contains(context.request.method)"#, r#""POST""#),
        (r#"context.request.method like "p*""#, "upper case"),
        (r#"context.request.method in ["PUT"]"#, "`contains`"),
        (r#"context.request.host == "City.example:8080""#, r#""city.example""#),
        (r#"context.request.path == "api""#, r#""/api""#),
        (r#"context.request.path like "/api?debug*""#, "no query"),
        (r#"context.request.path like "/admin*""#, "no route in this scope"),
        (r#"context.request.path.contains("admin")"#, "`like`"),
        (r#"context.request.ip == "192.0.2.1""#, "never equal"),
        (r#"context.request.ip == ip("192.0.2.0/24")"#, "isInRange"),
        (r#"context.request.ip.isInRange(ip("192.0.2/24"))"#, "not a valid ip"),
        (r#"principal.issuer == "https://sso.example/city""#, r#"mean "city""#),
        (r#"principal.sub == "city/alice""#, r#"mean "alice""#),
        (r#"principal == "city/alice""#, "never equal"),
        (r#"action == "write""#, "never equal"),
        (r#"principal.claims has groups && principal.claims.groups.contains(Group::"city/a")"#, "an entity"),
        ("resource.params has id && resource.params.id == 7", "never equal"),
        (r#"context.auth.amr == "otp""#, "never equal"),
        (r#"context.time.hour == "6""#, "never equal"),
        ("context.time.now > 1700000000", "datetime"),
        ("context.time.hour == 25", "from 0 to 23"),
        ("context.time.hour >= 2200", "from 0 to 23"),
        ("context.time.hour > 23", "never hold"),
        ("context.time.weekday == 0", "from 1 to 7"),
        ("context.time.hour >= 22 && context.time.hour < 6", "never hold"),
        ("!(context.time.hour >= 6 || context.time.hour < 22)", "always hold"),
        (r#"context.request.method == "PUT" && context.request.method == "POST""#, "never hold"),
        (r#"resource == Device::"a" && resource == Device::"b""#, "never hold"),
        (r#"principal != Subject::"city/a" || principal != Subject::"city/b""#, "always hold"),
        (r#"Group::"city/guests" in principal"#, "`principal in Group"),
        (r#"ip("192.0.2.0/24").isInRange(context.request.ip)"#, "never within one address"),
        (r#"context.request.method == "DELTE""#, r#""DELETE""#),
        (r#"context.request.method == "PUT,POST""#, "one word"),
        (r#"principal.sub == "*@example.com""#, "like"),
        (r#"context.auth.scopes.contains("read write")"#, "one word"),
        (r#"context has mqtt.topic && context.mqtt.topic == "city/+""#, "not the topics below it"),
        (r#"context has mqtt.topic && context.mqtt.topic like "city/#""#, "not the topics below it"),
        ("context has lockdown", "`context.env`"),
        ("resource is Door && resource is Device", "can never apply"),
        (r#"action == Action::"read" && context.request.method == "DELETE""#, "can never apply"),
        ("resource is Door && context has mqtt", "can never apply"),
    ];
    assert_each_warned(city(), &tests.map(|(test, words)| (forbid_when(test), words)));
}

#[test]
fn an_action_and_a_resource_that_never_meet_are_reported() {
    let cases = [
        (forbid(r#"principal, action == Action::"write", resource is Door"#), "takes from the request"),
        (forbid(r#"principal, action == Action::"door.open", resource is Device"#), "`publish`"),
        (forbid(r#"principal, action == Action::"publish", resource == Route::"broker""#), "are `connect`"),
        (forbid(r#"principal, action == Action::"connect", resource is Device"#), "can never apply"),
        (forbid(r#"principal, action == Action::"write", resource is Watchgate"#), "`administer`"),
        (forbid("principal, action in [], resource"), "can never apply"),
        (
            forbid(r#"principal, action == Action::"connect", resource"#) + " when { context has mqtt.topic }",
            "`connect`",
        ),
        (forbid("principal, action, resource is Door") + " when { resource.params has id }", "`door`"),
        (r#"permit (principal, action == Action::"administer", resource)"#.to_owned(), "names the type `Watchgate`"),
        (
            "permit (principal, action, resource) when { resource is Watchgate }".to_owned(),
            "names the type `Watchgate`",
        ),
    ];
    assert_each_warned(city(), &cases);
}

#[test]
fn a_path_that_another_spelling_avoids_is_reported_with_that_spelling() {
    let unless = |test: &str| format!("permit (principal, action, resource is Device) unless {{ {test} }}");
    let cases = [
        (forbid_when(r#"context.request.path == "/api""#), "but not /api/,"),
        (
            forbid_when(r#"["/devices/1/admin", "/devices/1/admin/"].contains(context.request.path)"#),
            "/devices/1/ADMIN",
        ),
        (forbid_when(r#"context.request.path like "/devices/*/admin*""#), "ADMIN"),
        (forbid_when(r#"context.request.path like "*.pdf""#), ".pdf/"),
        (forbid_when(r#"context.request.path like "/devices/1/*""#), "but not /devices/1,"),
        (forbid_when(r#"context.request.path like "/files/1/2*""#), "/files/1%2F2"),
        (forbid_when(r#"resource.params has rest && resource.params.rest == "admin""#), "ADMIN"),
        (unless(r#"context.request.path like "/devices/1/admin*""#), "ADMIN"),
    ];
    assert_each_warned(city().route("files", "/files/{*path}", UNUSED_UPSTREAM, "encoded_slashes = true"), &cases);
}

#[test]
fn sound_rules_get_no_warning() {
    let conditions = [
        r#"principal in Group::"city/guests" || principal == Subject::"city/a/b""#,
        r#"principal in Team::"night" || principal in Group::"family" || principal in Group::"listed""#,
        r#"resource in Floor::"1" || resource in Group::"outdoors" || resource in Device::"hub""#,
        r#"resource has owner && resource.owner in Group::"friends""#,
        r#"resource has owner.issuer && resource.owner.issuer == "city""#,
        r#"action in Action::"follow" || action == Action::"door.open" || resource == Door::"front-1""#,
        r#"action == Action::"subscribe" && resource == Topic::"city/+""#,
        r#"resource == Topic::"other/lamp" || resource == Watchgate::"consent""#,
        "context.time.hour >= 22 && context.time.hour < 24 || context.time.hour < 6",
        r#"context.time.now < datetime("2030-01-01") && context.time.unix - 5 > 0"#,
        r#"context.request.method != "GET" && context.request.method != "PROPFIND""#,
        r#"context.request.host like "*.city.example" && context.request.ip.isInRange(ip("192.0.2.0/24"))"#,
        r#"context.request.path like "/devices/*" || context.request.path like "/api*""#,
        r#"!(context.request.path like "/devices/*/state")"#,
        r#"context has mqtt.topic && context.mqtt.topic like "city/*""#,
        r#"context has mqtt.topic && context.mqtt.topic like "*/#""#,
        r#"context.request.method like "DELET*" || context.request.method == "PATCH""#,
        r#"principal has claims.cert.claims && principal.claims.cert.claims == "x""#,
        r#"principal.signals has edr.claims.tier && principal.signals.edr.claims.tier == 1"#,
        r#"resource has tls.cert && resource.params has id && resource.params.id == "dam""#,
        r#"context.env has signals && context has caller.anything && principal has signal"#,
    ];
    let forbids: String = conditions.map(|condition| forbid_when(condition) + ";\n").concat();
    let others = r#"permit (principal == user::"alice", action == Action::"can_read", resource is todo);
        forbid (principal is user, action == Action::"can_read", resource == todo::"1");
        permit (principal, action == Action::"audit", resource is Device) when { context has caller.reason };
        permit (principal, action in [Action::"read", Action::"connect"], resource is Device);
        @unchecked("asked through AuthZEN") forbid (principal == User::"a", action, resource is Device);"#;
    let entities = "type,id,parents\nSubject,city/bob,Group::family\nGroup,listed,\nAction,read,Action::follow\n";
    let site = city().file("policies/more.cedar", forbids + others).file("policies/entities.csv", entities);
    assert_eq!(warnings(&site), "");
}

#[test]
fn every_area_of_the_admin_api_is_a_known_resource() {
    let gateway = city().start();
    let me = gateway.admin_ok("GET", "/v1/me", Value::Null);
    let areas = me["rights"].as_object().unwrap().keys();
    let permits: String =
        areas.map(|area| format!("permit (principal, action, resource == Watchgate::\"{area}\");")).collect();
    assert_contains(&permits, "users");
    assert_eq!(warnings(&city().file("policies/more.cedar", permits)), "");
}

#[test]
fn a_schema_does_not_excuse_what_the_gateway_never_gives() {
    let schema = "entity User; entity Door; entity Device tags String;
        namespace City { action open appliesTo { principal: Subject, resource: Device }; }
        action changes; action write in [changes] appliesTo { principal: [Subject, User], resource: [Device, Door, Route], context: { night?: Bool } };
        action read, connect appliesTo { principal: Subject, resource: [Device, Route] };";
    let site = || city().file("policies/schema.cedarschema", schema);
    let grouped = forbid(r#"principal, action in Action::"changes", resource"#) + ";";
    assert_eq!(warnings(&site().file("policies/more.cedar", grouped)), "");
    let cases = [
        (forbid(r#"principal == User::"city/alice", action, resource"#), "`Subject`"),
        (forbid(r#"principal in Group::"guests", action, resource"#), "city/guests"),
        (forbid(r#"principal, action == City::Action::"open", resource"#), "namespace"),
        (forbid(r#"principal, action, resource == Route::"ap""#), "`api`"),
        (forbid("principal, action, resource is Device") + r#" when { resource.hasTag("locked") }"#, "no tags"),
        (forbid_when("context has night"), "`context` has no `night`"),
    ];
    assert_each_warned(site(), &cases);
}

#[test]
fn a_warning_names_the_line_of_the_mistake_and_their_number_is_limited() {
    let long = "\nforbid (\n  principal,\n  action,\n  resource == Route::\"ap\"\n);\n\
                forbid (principal, action, resource)\nwhen {\n  context.time.hour == 24\n};";
    let report = warnings(&city().file("policies/more.cedar", long));
    assert_warned(&report, "more.cedar:5", "`api`");
    assert_warned(&report, "more.cedar:9", "from 0 to 23");

    let many = (forbid(r#"principal in Group::"guests", action, resource"#) + ";\n").repeat(150);
    let report = warnings(&city().file("policies/more.cedar", many));
    assert_eq!(report.matches("city/guests").count(), 100);
    assert_contains(&report, "only the first 100 warnings");
}
