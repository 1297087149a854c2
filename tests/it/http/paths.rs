//! Routing, policy and the upstream see one path.

use serde_json::json;

use crate::rig::*;

/// Everything is open but `/admin`.
fn guarded() -> Scene {
    Scene::routed(|site, url| {
        site.route("app", "/{*rest}", url, "")
            .route("admin", "/admin/{*rest}", url, "")
            .policy(r#"permit (principal, action, resource == Route::"app");"#)
    })
}

#[test]
fn a_path_that_servers_read_differently_is_refused() {
    let scene = guarded();
    let token = scene.token("alice");
    for target in [
        "/a/../admin",
        "/./admin",
        "/a/%2e%2E/admin",
        "/a/.%2e/admin",
        "/a/..%2fadmin",
        "/a/%252e%252e/admin",
        "/a/..;/admin",
        "/a/..%3b/admin",
        "/admin;x=1",
        "/admin%2Fusers",
        "//admin",
        "/a//b",
        "/a\\..\\admin",
        "/a%5c..%5cadmin",
        "/admin%00",
        "/a%0d%0aX:1",
        "/a/%c0%ae%c0%ae/admin",
        "/a%",
        "/a%zz",
        "admin",
        "*",
        "http://localhost/a/../admin",
    ] {
        assert_eq!(scene.get(target, &token).verdict(), "400 bad_request", "{target}");
    }
    assert_eq!(scene.upstream.connections(), 0);
}

#[test]
fn no_spelling_of_a_guarded_path_takes_the_open_route() {
    let scene = guarded();
    let token = scene.token("alice");
    for target in ["/admin", "/admin/", "/%61dmin/users", "/admin?x=/", "/admin#x", "http://localhost/admin/users"] {
        assert!(matches!(scene.get(target, &token).status, 400 | 403), "{target}");
    }
    assert_eq!(scene.upstream.connections(), 0);
    assert_eq!(scene.get("/administration", &token).status, 200);
}

#[test]
fn the_upstream_gets_the_canonical_path_and_the_query_untouched() {
    let scene = Scene::start();
    for (sent, seen) in [
        ("/%61/%7euser/", "/a/~user/"),
        ("/caf%c3%a9%20x", "/caf%C3%A9%20x"),
        ("/café", "/caf%C3%A9"),
        ("/a%2Bb+c", "/a%2Bb+c"),
        ("/a?next=../%2f//;x&%zz", "/a?next=../%2f//;x&%zz"),
        ("http://localhost/a?b", "/a?b"),
        ("http://localhost", "/"),
    ] {
        assert_eq!(scene.get(sent, &scene.token("alice")).status, 200, "{sent}");
        assert_eq!(scene.upstream.last().target(), seen);
    }
}

#[test]
fn a_policy_on_the_path_or_a_capture_sees_through_escapes() {
    let scene = Scene::routed(|site, url| {
        site.route("files", "/files/{name}", url, "resource = \"File::{name}\"").policy(
            r#"permit (principal, action, resource is File);
               forbid (principal, action, resource) when { context.request.path == "/files/a@b" };
               forbid (principal, action, resource == File::"zoë 1") when { resource.params.name == "zoë 1" };"#,
        )
    });
    for target in ["/files/a@b", "/files/%61%40b", "/files/zo%c3%ab%201", "/files/zo%C3%AB%201/"] {
        assert_eq!(scene.get(target, &scene.token("alice")).verdict(), "403 forbidden", "{target}");
    }
    assert_eq!(scene.get("/files/other", &scene.token("alice")).status, 200);
}

#[test]
fn a_route_can_opt_in_to_encoded_slashes() {
    let scene = Scene::routed(|site, url| {
        site.route("projects", "/projects/{id}", url, "encoded_slashes = true\nresource = \"Project::{id}\"")
            .policy(r#"permit (principal, action, resource == Project::"city/lights");"#)
    });
    assert_eq!(scene.get("/projects/city%2flights", &scene.token("alice")).status, 200);
    assert_eq!(scene.upstream.last().target(), "/projects/city%2Flights");
    assert_eq!(scene.get("/projects/..%2Fadmin", &scene.token("alice")).status, 400);
}

#[test]
fn the_most_specific_route_wins_whatever_the_order() {
    let scene = Scene::routed(|site, url| {
        site.route("rest", "/doors/{*rest}", url, "")
            .route("capture", "/doors/{id}", url, "")
            .route("literal", "/doors/front", url, "")
            .route("posted", "/bell", url, "methods = [\"POST\"]")
            .route("hosted", "/lobby", url, "host = \"hall.example\"")
    });
    for (request, route) in [
        (Request::get("/doors"), json!("rest")),
        (Request::get("/doors/back/log"), json!("rest")),
        (Request::get("/doors/back"), json!("capture")),
        (Request::get("/doors/front"), json!("literal")),
        (Request::post("/bell"), json!("posted")),
        (Request::get("/bell"), json!(null)),
        (Request::get("/lobby").header("Host", "HALL.example.:8443"), json!("hosted")),
        (Request::get("/lobby"), json!(null)),
    ] {
        let response = scene.send(request.clone().bearer(&scene.token("alice")));
        assert_eq!(response.verdict(), if route.is_null() { "404 no_route" } else { "200" }, "{request:?}");
        assert_eq!(scene.audited(json!({"request_id": response.header("x-request-id")}))["route"], route);
    }
}

#[test]
fn a_prefix_is_stripped_and_the_upstreams_own_is_added() {
    let scene = Scene::routed(|site, url| {
        site.route("api", "/api/{*rest}", url, "strip_prefix = \"/api\"").route(
            "old",
            "/old/{*rest}",
            &format!("{url}/v1/"),
            "strip_prefix = \"/old\"",
        )
    });
    for (sent, seen) in [("/api/a/b?c", "/a/b?c"), ("/api", "/"), ("/%61pi?c", "/?c"), ("/old/a", "/v1/a")] {
        assert_eq!(scene.get(sent, &scene.token("alice")).status, 200);
        assert_eq!(scene.upstream.last().target(), seen);
    }
    assert_eq!(scene.upstream.last().header("x-forwarded-prefix"), Some("/old"));
}

#[test]
fn the_gateways_own_prefix_never_reaches_an_upstream() {
    let scene = Scene::start();
    for target in ["/.watchgate", "/.watchgate/other", "/%2Ewatchgate/other"] {
        assert_eq!(scene.get(target, &scene.token("alice")).verdict(), "404 no_route", "{target}");
    }
}

#[test]
fn an_encoded_slash_does_not_lead_into_a_nested_route() {
    let scene = Scene::routed(|site, url| {
        site.route("files", "/files/{*rest}", url, "encoded_slashes = true")
            .route("vault", "/files/vault/{*rest}", url, "")
            .route("keys", "/files/{owner}/keys/all", url, "encoded_slashes = true")
            .policy(r#"permit (principal, action, resource == Route::"files");"#)
    });
    let token = scene.token("alice");
    for target in [
        "/files/vault%2Fplan",
        "/files/vault%2f",
        "/files/%76ault%2Fa/b",
        "/files/VAULT%2Fplan",
        "/files/%2Fvault/plan",
        "/files/bob%2Fkeys%2Fall",
        "/files/bob/keys%2Fall",
    ] {
        assert_eq!(scene.get(target, &token).verdict(), "400 bad_request", "{target}");
    }
    assert_eq!(scene.upstream.connections(), 0);
    assert_eq!(scene.get("/files/bob%2Fnotes", &token).status, 200);
}

#[test]
fn an_encoded_slash_does_not_change_what_is_captured() {
    let scene = Scene::routed(|site, url| {
        site.route("doors", "/doors/{id}/{*rest}", url, "encoded_slashes = true\nresource = \"Door::{id}\"").route(
            "acts",
            "/acts/{verb}/{*rest}",
            url,
            "encoded_slashes = true\naction = \"{verb}\"",
        )
    });
    let token = scene.token("alice");
    for target in ["/doors/vault%2Fopen", "/doors/vault%2fopen/now", "/acts/unlock%2Fall"] {
        assert_eq!(scene.get(target, &token).verdict(), "400 bad_request", "{target}");
    }
    assert_eq!(scene.upstream.connections(), 0);
    assert_eq!(scene.get("/doors/hall/log/a%2Fb", &token).status, 200);
}
