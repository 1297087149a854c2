//! A change of an account ends its earlier tokens for good, and none that is issued afterwards.

use super::kit::*;

fn mint(town: &Town, subject: &str) -> String {
    town.admin_ok("POST", "/v1/tokens", json!({"subject": subject}))["token"].as_str().unwrap().to_owned()
}

/// Tries to lift the subject's only revocation.
fn lift(town: &Town, subject: &str) -> Response {
    let listed = read(town, &format!("/v1/revocations?search={subject}"));
    town.admin("DELETE", &format!("/v1/revocations/{}", listed["revocations"][0]["id"].as_str().unwrap()), Value::Null)
}

#[test]
fn what_ended_a_deleted_account_or_a_replaced_credential_cannot_be_lifted() {
    let mut town = Town::with("", |site| site);
    let changes = [
        ("ann", "DELETE", Value::Null),
        ("ben", "PATCH", json!({"password": "another synthetic one"})),
        ("client:gauge", "DELETE", Value::Null),
        ("client:meter", "PATCH", json!({"new_secret": true})),
    ];
    let tokens = changes.clone().map(|(subject, method, body)| {
        let (list, name) = subject.strip_prefix("client:").map_or(("users", subject), |name| ("clients", name));
        town.admin_ok("POST", &format!("/v1/{list}"), json!({"name": name}));
        let token = mint(&town, subject);
        town.admin_ok(method, &format!("/v1/{list}/{name}"), body);
        token
    });
    // Neither a new account of the name nor a later sign-out makes it one that can be lifted.
    town.add_user("ann", json!({}));
    town.sign_out(&mut town.browser("ann"), &town.home(""));
    town.scene.gateway.restart();
    for ((subject, ..), token) in changes.iter().zip(tokens) {
        let answer = lift(&town, subject);
        assert_eq!((answer.status, town.verdict(&token)), (422, "401 revoked".to_owned()), "{subject}");
        assert_contains(&answer.text(), "cannot be lifted");
    }
}

#[test]
fn a_plain_sign_out_can_be_lifted_with_a_warning() {
    let town = Town::with("sign_out = \"everywhere\"", |site| site);
    town.add_user("alice", json!({}));
    let token = mint(&town, "alice");
    town.sign_out(&mut town.browser("alice"), &town.home(""));
    assert_eq!(town.verdict(&token), "401 revoked");
    assert_contains(lift(&town, "alice").header("x-watchgate-warning").unwrap(), "counts again");
    assert_eq!(town.verdict(&token), "200");
}

#[test]
fn a_token_from_the_second_of_an_edit_works_and_has_the_new_claims() {
    let town = Town::with("", |site| site);
    let secret = town.admin_ok("POST", "/v1/clients", json!({"name": "meter"}))["secret"].take();
    let fields =
        [("grant_type", "client_credentials"), ("client_id", "meter"), ("client_secret", secret.as_str().unwrap())];
    // Several times, so that some edit shares its second with the request.
    for level in 0..3 {
        town.admin_ok("PATCH", "/v1/clients/meter", json!({"claims": {"level": level}}));
        let token = town.post("token", &fields).json()["access_token"].as_str().unwrap().to_owned();
        assert_eq!((town.verdict(&token), claims_of(&token)["level"].take()), ("200".to_owned(), json!(level)));
    }
}

#[test]
fn no_token_is_minted_that_would_be_refused() {
    let town = Town::with("", |site| site);
    town.revoke(json!({"issuer": "local", "subject": "eve", "block": true}));
    town.revoke(json!({"issuer": "local", "session": "stolen"}));
    for wanted in [json!({"subject": "eve"}), json!({"subject": "bob", "claims": {"sid": "stolen"}})] {
        assert_contains(
            town.admin("POST", "/v1/tokens", wanted).json()["detail"].as_str().unwrap(),
            "would be refused",
        );
    }
}
