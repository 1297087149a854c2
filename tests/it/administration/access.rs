//! What the policies let a signed-in person do.

use super::kit::*;

#[test]
fn only_a_permit_that_names_the_type_makes_an_administrator() {
    let town = town("");
    let alice = Person::local(&town, "alice");
    town.admin_ok("PUT", "/v1/entities/Watchgate/users", json!({"parents": [{"type": "Zone", "id": "all"}]}));
    let vague = r#"
        permit (principal, action == Action::"inspect", resource);
        permit (principal, action, resource in Zone::"all");
        permit (principal, action, resource) when { resource is Watchgate };"#;
    store(&town, "vague", vague);
    assert_eq!(alice.get("/v1/users").verdict(), "403 no_permit");
    assert!(!alice.get("/v1/me").json()["rights"].to_string().contains("permitted"));
    store(&town, "named", r#"permit (principal, action, resource == Watchgate::"users");"#);
    assert_eq!([alice.get("/v1/users").verdict(), alice.get("/v1/clients").verdict()], ["200", "403 no_permit"]);
}

#[test]
fn any_forbid_reaches_administrators_and_the_admin_token_is_the_way_back_in() {
    let town = town("");
    let root = Person::local(&town, "root");
    let lockout = json!({"text": "@id(\"all\") forbid (principal, action, resource);"});
    let preview = root.call("PUT", "/v1/policies/stop?dry_run=true", lockout.clone()).json();
    assert_eq!(preview, json!({"cuts": [], "locks_you_out": "forbidden"}));
    let harmless = json!({"text": "forbid (principal, action, resource is Route);"});
    assert_eq!(root.call("PUT", "/v1/policies/stop?dry_run=true", harmless).json(), json!({"cuts": []}));

    assert_eq!(root.call("PUT", "/v1/policies/stop", lockout).status, 200);
    let undo = || Request::new("DELETE", "/v1/policies/stop").header("If-Match", "\"1\"");
    let refusal = root.send(undo());
    assert_eq!(refusal.verdict(), "403 forbidden");
    assert!(!refusal.text().contains("stored/stop"));
    let line = town.audited(json!({"event": "decision", "request_id": refusal.json()["request_id"]}));
    assert_eq!((&line["resource"], &line["policies"]), (&json!("Watchgate::policies"), &json!(["stored/stop/all"])));

    assert_eq!(town.send_admin(undo()).status, 204);
    assert_eq!(root.get("/v1/policies").status, 200);
}

#[test]
fn a_preview_warns_of_giving_up_ones_own_group_or_session() {
    let town = town("");
    let root = Person::local(&town, "root");
    let lockout = |method, target, body| root.call(method, target, body).json()["locks_you_out"].clone();
    assert_eq!(lockout("PATCH", "/v1/users/root?dry_run=true", json!({"claims": {"groups": null}})), "no_permit");
    assert_eq!(
        lockout("POST", "/v1/revocations?dry_run=true", json!({"issuer": "local", "subject": "root"})),
        "revoked"
    );
    assert_eq!(lockout("DELETE", "/v1/users/alice?dry_run=true", Value::Null), Value::Null);
    assert_eq!(root.get("/v1/users/alice").status, 200);
}

#[test]
fn no_letter_case_of_a_policys_name_hides_a_call_from_a_forbid() {
    let town = town("");
    let root = Person::local(&town, "root");
    let forbid = r#"forbid (principal, action, resource is Watchgate) when { context.request.path like "/v1/policies/night*" };"#;
    store(&town, "careful", forbid);
    let put = |name: &str| root.call("PUT", &format!("/v1/policies/{name}"), json!({"text": forbid})).verdict();
    assert_eq!(["night", "Night", "day"].map(put), ["403 forbidden", "403 forbidden", "200"]);
}

#[test]
fn check_warns_of_an_application_on_the_host_where_passwords_are_typed() {
    let warns_at = |host: &str, keys: &str| {
        let issuer =
            format!("name = \"local\"\nurl = \"https://{host}/.watchgate\"\naudience = \"gateway\"\nbuiltin = true");
        let site = Site::new().config(&format!("[sign_in]\norigins = [\"https://{host}\"]\n[[issuer]]\n{issuer}"));
        site.route("app", "/{*rest}", "http://127.0.0.1:9", keys)
            .cli(&["check"])
            .stderr
            .contains("where passwords are typed")
    };
    let hosts = ["notlocalhost", "localhost.city.example", "localhost:8443", "in.localhost", "127.0.0.2", "[::1]"];
    assert_eq!(hosts.map(|host| warns_at(host, "")), [true, true, false, false, false, false]);
    let warns = |keys| warns_at("in.city.example", keys);
    assert_eq!(["", "host = \"*.city.example\"", "host = \"app.city.example\""].map(warns), [true, true, false]);
}

#[test]
fn no_spelling_of_an_id_hides_a_call_from_a_forbid() {
    let town = town("");
    let root = Person::local(&town, "root");
    let forbids = r#"
        forbid (principal, action, resource is Watchgate)
        when { context.request.method == "PUT" && context.request.path like "/v1/entities/*" };
        forbid (principal, action, resource is Watchgate)
        when { context.request.path == "/v1/entities/Subject/city/mayor" };"#;
    store(&town, "careful", forbids);
    for (method, id) in
        [("PUT", "a"), ("PUT", "a;b"), ("PUT", "a//b"), ("PATCH", "city/mayor"), ("PATCH", "city%2fm%61yor")]
    {
        assert_eq!(
            root.call(method, &format!("/v1/entities/Subject/{id}"), json!({})).verdict(),
            "403 forbidden",
            "{id}"
        );
    }
    assert_eq!(root.call("PATCH", "/v1/entities/Subject/a//b", json!({})).status, 200);
}

#[test]
fn the_admin_tier_asks_for_a_code_and_says_when_none_would_help() {
    let town = town("tier = \"Critical\"");
    let secret = town.enrol("root", true)["secret"].as_str().unwrap().to_owned();
    let mut root = Person::at(public_origin(&town), "root");
    assert_eq!(root.get("/v1/users").verdict(), "401 step_up");
    assert_eq!(root.get("/v1/me").json()["rights"]["users"]["inspect"], "step_up");
    let weak = Person { browser: root.browser.clone(), origin: root.origin.clone() };

    let page = root.browser.open(&format!("{}/sign-in?inspect=users", root.origin));
    assert_eq!(page.title(), "200 Enter your code");
    root.browser.submit(&page, &[("code", &one_time_code(&secret))]);
    assert_eq!([root.get("/v1/users").verdict(), weak.get("/v1/users").verdict()], ["200", "401 step_up"]);

    grant(&town, &["administer users"]);
    let mut alice = Person::local(&town, "alice");
    let page = alice.browser.open(&format!("{}/sign-in?administer=users", alice.origin));
    assert_eq!(page.title(), "401 Signing in again would not help");
}

#[test]
fn a_right_that_is_lost_while_the_body_arrives_is_not_used() {
    let town = town("");
    let alice = Person::local(&town, "alice");
    for (right, target, body) in [
        ("administer users", "/v1/users", json!({"name": "late"})),
        ("administer entities", "/v1/import", json!([{"uid": {"type": "Door", "id": "late"}}])),
        ("administer sessions", "/v1/revocations", json!({"issuer": "city", "subject": "late"})),
        ("administer keys", "/v1/tokens", json!({"subject": "late"})),
        ("administer keys", "/v1/keys", json!({})),
        ("inspect decisions", "/v1/explain", json!({"request": "GET /", "subject": "city/late"})),
    ] {
        grant(&town, &[right]);
        let call = alice.with_cookie(request("POST", target, body)).header("Origin", &alice.origin);
        let (body, mut wire) = (call.body.clone(), alice.connect());
        // The gateway asks for the body only when the call has been let in.
        wire.send(Request { body: Vec::new(), ..call }.header("Expect", "100-continue").bytes());
        assert_eq!(wire.head().unwrap().status(), 100, "{target}");
        grant(&town, &[]);
        wire.send(body);
        assert_eq!(wire.response().verdict(), "403 no_permit", "{target}");
    }
    assert_eq!(column(&read(&town, "/v1/users")["users"], "name"), json!(["alice", "root"]));
    assert_eq!(read(&town, "/v1/entities?type=Door")["entities"], json!([]));
    assert_eq!(read(&town, "/v1/revocations")["revocations"], json!([]));
}

#[test]
fn a_revoked_or_deleted_administrator_is_out_at_once() {
    let town = town("");
    let (root, alice) = (Person::local(&town, "root"), Person::local(&town, "alice"));
    grant(&town, &["inspect users"]);
    assert_eq!([root.get("/v1/users").status, alice.get("/v1/users").status], [200, 200]);
    town.revoke(json!({"issuer": "local", "subject": "root"}));
    town.admin_ok("DELETE", "/v1/users/alice", Value::Null);
    assert_eq!([root.get("/v1/users").status, alice.get("/v1/users").status], [401, 401]);
}
