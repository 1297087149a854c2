//! A query cannot make an upstream do something other than what was decided on.

use serde_json::json;

use crate::rig::*;

#[test]
fn the_action_field_is_refused_in_the_query_of_every_method() {
    let scene = Scene::with(|site| site.config("action_field = \"/command\""));
    let token = scene.token("alice");
    for query in
        ["command=unlock", "a=1;%43ommand[]=unlock", "[command]=unlock", "+command=unlock", "%u0063ommand=unlock"]
    {
        let target = format!("/lock?{query}");
        for method in ["GET", "HEAD", "OPTIONS", "POST", "DELETE"] {
            let request = Request::new(method, &target).bearer(&token);
            assert_eq!(scene.send(request.clone()).status, 400, "{method} {target}");
            assert_eq!(scene.send(request.json(&json!({"command": "lock"}))).status, 400, "{method} {target}");
        }
    }
    assert_eq!(scene.upstream.connections(), 0);
    assert_eq!(scene.get("/lock?page=2&commands=all&sort=command", &token).status, 200);
    assert_contains(
        &scene.cli(&["explain", "GET", "/lock?command=unlock", "--offline", "--as", "city/alice"]).stdout,
        "action field",
    );
}

#[test]
fn a_method_in_the_query_passes_only_where_it_would_be_decided_alike() {
    let scene = Scene::routed(|site, url| {
        site.route("app", "/{*rest}", url, "").route("purge", "/cache", url, "methods = \"DELETE\"").route(
            "open",
            "/open",
            url,
            "public = true",
        )
    });
    let status = |method, target| scene.send(Request::new(method, target).bearer(&scene.token("alice"))).status;
    for (method, target, expected) in [
        ("GET", "/posts?_method=DELETE", 400),
        ("GET", "/posts?a=1&%5FMETHOD=p%75t", 400),
        ("GET", "/posts?.method=delete", 400),
        ("GET", "/posts?X-HTTP-Method-Override=POST", 400),
        ("POST", "/posts?_method=GET", 400),
        ("POST", "/cache?_method=DELETE", 400),
        ("POST", "/posts?_method=DELETE", 200),
        ("GET", "/posts?_method=get", 200),
        ("GET", "/posts?_method=list&method=POST&payment_method=POST", 200),
        ("GET", "/open?_method=DELETE", 200),
    ] {
        assert_eq!(status(method, target), expected, "{method} {target}");
    }
    let forbid = r#"forbid (principal, action, resource) when { context.request.method == "DELETE" };"#;
    scene.write("policies/deletes.cedar", forbid);
    scene.reload();
    assert_eq!(status("POST", "/posts?_method=DELETE"), 400);
}
