//! No more is taken from a token than it says.

use serde_json::{Value, json};

use crate::rig::*;

const INVALID: &str = "401 invalid_token";
const UNKNOWN: &str = "403 policy_error";

/// Each claim with a word that makes a token no access token.
pub fn other_kinds() -> Vec<Value> {
    let names = ["typ", "token_use", "token_type", "tokenType", "tokenName"];
    let words = ["ID", "id_token", "Refresh", "refresh-token", "Offline", "urn:ietf:params:oauth:token-type:id_token"];
    names
        .into_iter()
        .flat_map(|name| words.map(|word| json!({name: word})))
        .chain([json!({"type": "refresh"})])
        .collect()
}

fn overage() -> Value {
    json!({"_claim_names": {"groups": "src1"}, "_claim_sources": {"src1": {"endpoint": "https://graph.example"}}})
}

#[test]
fn a_token_that_says_it_is_of_another_kind_is_refused() {
    let scene = Scene::start();
    for claims in other_kinds() {
        assert_eq!(scene.verdict(&scene.token_with("alice", claims.clone())), INVALID, "{claims}");
    }
    let access = json!({"typ": "Bearer", "token_use": "access", "token_type": "access_token", "type": "offline"});
    assert_eq!(scene.verdict(&scene.token_with("alice", access)), "200");
    for (typ, verdict) in
        [("id_token", INVALID), ("Refresh", INVALID), ("rt+jwt", INVALID), ("at+JWT", "200"), ("JOSE", "200")]
    {
        let token = scene.issuer.key.sign(json!({"typ": typ}), &scene.issuer.claims("alice", json!({})));
        assert_eq!(scene.verdict(&token), verdict, "{typ}");
    }
}

#[test]
fn an_address_that_is_not_verified_is_no_subject() {
    for (pointer, claims, flag) in [
        ("/email", json!({"email": "mayor@city.example"}), "email_verified"),
        ("/email", json!({"email": "mayor@city.example"}), "xms_edov"),
        ("/emails/0", json!({"emails": ["mayor@city.example"]}), "email_verified"),
        ("https://city.example/email", json!({"https://city.example/email": "mayor@city.example"}), "email_verified"),
        ("phone_number", json!({"phone_number": "+15555550100"}), "phone_number_verified"),
    ] {
        let scene = Scene::with(|site| site.issuer_keys(&format!("subject_claim = {pointer:?}")));
        let verdict = |said: &Value| {
            let mut claims = claims.clone();
            claims[flag] = said.clone();
            scene.verdict(&scene.token_with("eve", claims))
        };
        for said in [json!(true), json!("true"), json!(null)] {
            assert_eq!(verdict(&said), "200", "{pointer} {said}");
        }
        for said in [json!(false), json!("false"), json!("False"), json!(0), json!([false])] {
            assert_eq!(verdict(&said), INVALID, "{pointer} {said}");
        }
    }
    let scene = Scene::start();
    assert_eq!(
        scene.verdict(&scene.token_with("eve", json!({"email": "a@b.example", "email_verified": false}))),
        "200"
    );
}

#[test]
fn groups_are_read_in_each_shape_or_count_as_unknown() {
    let scene = Scene::routed(|site, url| {
        site.route("members", "/members", url, "").route("others", "/others", url, "").policy(
            r#"permit (principal in Group::"city/7", action, resource == Route::"members");
               permit (principal, action, resource == Route::"others");
               forbid (principal in Group::"city/7", action, resource == Route::"others");"#,
        )
    });
    let check = |verdicts: [&str; 2], shapes: Value| {
        for groups in shapes.as_array().unwrap() {
            let token = scene.token_with("alice", json!({"groups": groups}));
            assert_eq!(["/members", "/others"].map(|path| scene.get(path, &token).verdict()), verdicts, "{groups}");
        }
    };
    let long = "x".repeat(5000);
    check(
        ["200", "403 forbidden"],
        json!(["7", 7, [7], [long, "7"], [{}, 7], {"7": true}, {"7": {"1": "a"}}, {"7": {}}]),
    );
    check(
        ["403 no_permit", "200"],
        json!([null, [], [8, null], {"7": false}, {"7": "false"}, {"7": 0}, {"7": null}, {"7": []}]),
    );
    check(
        ["403 no_permit", UNKNOWN],
        json!([true, [7.5], [["7"]], [{"value": "7"}], {"7": "no"}, {"7": {"active": false}}, {"roles": ["7"]}]),
    );
}

#[test]
fn unread_groups_refuse_only_what_depends_on_them() {
    let everyone = "permit (principal, action, resource);";
    let forbid = |rest: &str| format!("{everyone} forbid {rest};");
    let permit = |rest: &str| format!("permit (principal, action, resource) {rest};");
    let cases = [
        (everyone.to_owned(), "200"),
        (forbid(r#"(principal in Group::"city/x", action, resource)"#), UNKNOWN),
        (forbid(r#"(principal is Subject in Team::"above-x", action, resource)"#), UNKNOWN),
        (forbid(r#"(principal in Group::"city/x", action == Action::"write", resource)"#), "200"),
        (forbid(r#"(principal in Group::"city/x", action, resource) when { principal.sub == "bob" }"#), "200"),
        (forbid(r#"(principal, action, resource) when { principal in [Group::"city/x"] }"#), UNKNOWN),
        (forbid(r#"(principal, action, resource) when { Subject::"city/alice" in Group::"city/x" }"#), UNKNOWN),
        (forbid(r#"(principal, action, resource) when { (principal in Group::"city/x") == true }"#), UNKNOWN),
        (forbid(r#"(principal, action, resource) when { resource in Group::"city/x" }"#), "200"),
        (forbid(r#"(principal, action, resource) unless { principal in Group::"city/stored" }"#), "200"),
        (forbid(r#"(principal, action, resource) when { principal.claims has groups }"#), UNKNOWN),
        (forbid(r#"(principal, action, resource) when { principal.claims has banned }"#), "200"),
        (permit(r#"unless { principal in Group::"city/x" }"#), "403 no_permit"),
        (permit(r#"when { if principal in Group::"city/x" then false else true }"#), "403 no_permit"),
        (permit(r#"when { principal in Group::"city/x" || principal.sub == "alice" }"#), "200"),
        (permit(r#"when { principal in Group::"city/stored" }"#), "200"),
    ];
    let scene = Scene::start();
    let stored = json!({"parents": [{"type": "Group", "id": "city/stored"}]});
    scene.admin_ok("PUT", "/v1/entities/Subject/city%2Falice", stored);
    let tokens = [overage(), json!({"hasgroups": true})].map(|claims| scene.token_with("alice", claims));
    let complete = scene.token("alice");
    for (policy, verdict) in cases {
        scene.write("policies/main.cedar", &policy);
        scene.reload();
        assert_eq!(scene.verdict(&complete), "200", "{policy}");
        tokens.iter().for_each(|token| assert_eq!(scene.verdict(token), verdict, "{policy}"));
    }
    let line = scene.audited(json!({"reason": "policy_error"}));
    assert_contains(line["detail"].as_str().unwrap(), "_claim_names");
}

#[test]
fn unread_groups_count_against_the_trust_score_and_cut_a_stream_when_a_forbid_comes() {
    let scene = Scene::start();
    let token = scene.token_with("alice", overage());
    let stream = scene.watch(&token);
    scene.write("policies/more.cedar", r#"forbid (principal in Group::"city/x", action, resource);"#);
    scene.reload();
    stream.assert_cut("policy_error");

    let trust = "[[signal]]\nname = \"x\"\nwhen = 'principal in Group::\"city/x\"'\npoints = -30";
    let scene = Scene::with(|site| site.file("policies/trust.toml", trust));
    assert_eq!(scene.verdict(&scene.token("alice")), "200");
    assert_eq!(scene.verdict(&scene.token_with("alice", overage())), "401 step_up");
}
