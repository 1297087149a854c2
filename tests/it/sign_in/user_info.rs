//! What a sign-in takes from the provider's user info, and what it does without it.

use super::kit::*;

const UNKNOWN: &str = "403 policy_error";
const NO_CONTRACTORS: &str = r#"permit (principal, action, resource);
                                forbid (principal in Group::"sso/contractors", action, resource);"#;

fn guarded(provider: &MockProvider) -> Town {
    Town::with("", |site| site.config(&provider.table("sso")).policy(NO_CONTRACTORS))
}

fn signed_in(town: &Town) -> Browser {
    let mut browser = Browser::default();
    browser.open(&town.home("/"));
    browser
}

fn verdict(town: &Town) -> String {
    signed_in(town).fetch(&town.home("/"))
}

#[test]
fn signed_user_info_is_read_if_the_issuer_signed_it_for_the_gateway() {
    let provider = MockProvider::start();
    let town = guarded(&provider);
    let forger = Issuer { url: provider.issuer.url.clone(), key: Key::generate("ES256") };
    for (signer, audience, group, expected) in [
        (&provider.issuer, "watchgate", "staff", "200"),
        (&provider.issuer, "watchgate", "contractors", "403 forbidden"),
        (&provider.issuer, "another", "staff", UNKNOWN),
        (&forger, "watchgate", "staff", UNKNOWN),
    ] {
        let token = signer.token("alice", json!({"aud": audience, "groups": [group]}));
        provider.script().user_info = Some((200, token.into()));
        assert_eq!(verdict(&town), expected, "{audience} {group}");
    }
}

#[test]
fn groups_are_unknown_without_user_info_unless_a_token_has_them() {
    let provider = MockProvider::start();
    let mut town = guarded(&provider);
    for answer in [(401, json!({})), (403, json!({})), (200, json!("<html>")), (200, json!([]))] {
        provider.script().user_info = Some(answer.clone());
        assert_eq!(verdict(&town), UNKNOWN, "{answer:?}");
    }
    assert_contains(town.audited(json!({"event": "user_info"}))["detail"].as_str().unwrap(), "401");
    assert_contains(town.audited(json!({"reason": "policy_error"}))["detail"].as_str().unwrap(), "user info");
    let mut browser = signed_in(&town);
    town.scene.gateway.restart();
    assert_eq!(browser.fetch(&town.home("/")), UNKNOWN);

    provider.script().claims = json!({"groups": ["staff"]});
    assert_eq!(verdict(&town), "200");
    provider.script().claims = json!({"hasgroups": true});
    provider.script().user_info = Some((200, json!({"sub": "alice"})));
    assert_eq!(verdict(&town), UNKNOWN);
}

#[test]
fn user_info_that_is_not_asked_for_is_not_missed() {
    let provider = MockProvider::start();
    let table = provider.table("sso").replace("client_id", "user_info = false, client_id");
    assert_eq!(verdict(&Town::with("", |site| site.config(&table).policy(NO_CONTRACTORS))), "200");
}

#[test]
fn groups_become_unknown_when_refreshes_bring_no_user_info_and_known_again_with_it() {
    let provider = MockProvider::start();
    let staff = Some((200, json!({"sub": "alice", "groups": ["staff"]})));
    provider.script().expires_in = Some(6);
    provider.script().user_info = staff.clone();
    let town = guarded(&provider);
    let mut browser = town.browser("alice");
    let socket = town.socket(&browser, &town.harbour("/held"));
    provider.script().user_info = Some((503, json!({})));
    socket.await_cut("policy_error");
    provider.script().user_info = staff;
    eventually("the groups are known again", || browser.fetch(&town.home("/")) == "200");
}

#[test]
fn an_unverified_address_signs_nobody_in_whichever_answer_says_so() {
    let provider = MockProvider::start();
    let table = format!("{}\nsubject_claim = \"/email\"", provider.table("sso"));
    let town = Town::with("", |site| site.config(&table));
    let says = |verified: Value| json!({"sub": "alice", "email": "mayor@city.example", "email_verified": verified});
    for (id_token, user_info) in
        [(json!(false), json!(true)), (json!(true), json!("false")), (json!(null), json!(false))]
    {
        provider.script().claims = says(id_token);
        provider.script().user_info = Some((200, says(user_info)));
        assert_eq!(verdict(&town), "401 no_credentials");
    }
    assert_contains(town.audited(json!({"event": "sign_in"}))["detail"].as_str().unwrap(), "not verified");

    provider.script().expires_in = Some(6);
    provider.script().user_info = Some((200, says(json!(true))));
    let mut browser = signed_in(&town);
    assert_eq!(browser.fetch(&town.home("/")), "200");
    provider.script().user_info = Some((200, says(json!(false))));
    eventually("a refresh finds it unverified", || browser.fetch(&town.home("/")) == "401 invalid_token");
}
