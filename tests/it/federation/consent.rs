//! The consent page.

use super::kit::*;
use crate::sign_in::chromium;

const FIELDS: [&str; 3] = ["risk", "ip", "used:ip"];

#[test]
fn only_the_pages_own_form_with_a_sign_in_changes_anything() {
    let world = World::new();
    let node = world.plan().party("ward", &FIELDS, "").start();
    let mut alice = world.person(&node, ALICE);
    alice.link("new/a.smith");
    let fields = [("party", "ward"), ("field", "ip"), ("identity", ALICE)];
    for path in ["consent", "link", "unlink"] {
        let url = format!("{}/.watchgate/{path}", node.origin);
        for (name, value) in
            [("Origin", "http://other.example"), ("Origin", "null"), ("Sec-Fetch-Site", "same-site"), ("Accept", "*/*")]
        {
            let answer = alice.browser.send("POST", &url, |post| form(post.header(name, value), &fields));
            assert_eq!(answer.title(), "403 This form came from another site");
        }
        alice.browser.open(url::Url::parse_with_params(&url, fields).unwrap().as_str());
        let with_token = |post| world.request(post, "new/a.smith", HOME).header("Origin", &node.origin);
        let answer = Browser::default().send("POST", &url, |post| form(with_token(post), &fields));
        assert_eq!(answer.title(), "401 You are no longer signed in");
        assert_contains(&answer.text(), "Nothing was changed.");
    }
    let expected = json!({"identities": [ALICE, "new/a.smith"], "consents": []});
    assert_eq!(node.admin_ok("GET", &format!("/v1/consents/{ALICE}"), Value::Null), expected);
}

#[test]
fn markup_in_a_label_or_a_name_stays_text() {
    let (world, markup) = (World::new(), r#""><script>alert(1)</script>"#);
    let node = world.plan().party("ward", &FIELDS, &format!("label = {markup:?}")).start();
    let mut person = world.person(&node, &format!("old/{markup}"));
    let question = person.prove(&format!("new/{markup}"));
    let linked = person.confirm(&question);
    for (page, count) in [(question, 2), (linked, 5)] {
        assert_eq!((page.text().matches("<script").count(), page.text().matches("alert(1)").count()), (0, count));
        assert_contains(page.header("content-security-policy").unwrap(), "frame-ancestors 'none'");
    }
}

#[test]
fn an_old_form_cannot_undo_a_withdrawal_and_none_grants_what_is_not_offered() {
    let world = World::new();
    let node = world.plan().party("ward", &FIELDS, "").start();
    let mut alice = world.person(&node, ALICE);
    alice.grant("ward", &["risk", "ip"]);
    let old = alice.page();
    alice.grant("ward", &["risk"]);
    assert_eq!(alice.save(&old, "ward", &["risk", "ip"]).title(), "409 This has changed since you opened the page");
    let current = alice.page();
    assert_eq!(alice.save(&current, "ward", &["device"]).status, 409);
    assert_eq!(alice.sees("ward").1, ["risk"]);
}

#[test]
fn a_forbid_can_stop_a_grant_but_never_a_withdrawal_and_she_sees_an_administrators_hand() {
    let world = World::new();
    let forbid = r#"forbid (principal, action == Action::"consent", resource);"#;
    let node = world.plan().party("ward", &FIELDS, "").policy(forbid).start();
    node.grant(ALICE, "ward", &["risk"]);
    let mut alice = world.person(&node, ALICE);
    let page = alice.page();
    assert_contains(&page.text(), "Set for you by an administrator");
    assert_eq!(alice.save(&page, "ward", &["risk", "ip"]).title(), "403 You have no access");
    alice.withdraw("ward");
    assert_eq!(alice.sees("ward").1, NOTHING);
}

#[test]
fn one_save_counts_for_every_party_and_decides_nothing_for_those_left_alone() {
    let world = World::new();
    let node = world.plan().party("ward", &FIELDS, "").party("shop", &FIELDS, "").party("bank", &FIELDS, "").start();
    let mut alice = world.person(&node, ALICE);
    let page = alice.page();
    let granted = alice.save_all(&page, &[("ward", &["risk", "ip"]), ("shop", &["ip"])], &[]);
    assert_eq!([alice.sees("ward").1, alice.sees("shop").1], [vec!["risk", "ip"], vec!["ip"]]);
    assert_contains(&alice.save_all(&granted, &[("ward", &["risk"]), ("shop", &[])], &[]).text(), "Saved.");
    assert_eq!([alice.sees("ward").1, alice.sees("shop").1], [vec!["risk"], vec![]]);
    assert!(!node.admin("GET", &format!("/v1/consents/{ALICE}"), Value::Null).text().contains("bank"));

    // The old page still has the withdrawn fields ticked.
    assert_contains(&alice.save(&granted, "bank", &["risk"]).text(), "Saved.");
    assert_eq!(["ward", "shop", "bank"].map(|party| alice.sees(party).1), [vec!["risk"], vec![], vec!["risk"]]);
    alice.withdraw("ward");
    assert_eq!([alice.sees("ward").1, alice.sees("bank").1], [vec![], vec!["risk"]]);
}

#[test]
fn a_grant_that_is_refused_holds_up_no_withdrawal_in_the_same_save() {
    let world = World::new();
    let forbid = r#"forbid (principal, action == Action::"consent", resource);"#;
    let node = world.plan().party("ward", &FIELDS, "").party("shop", &FIELDS, "").policy(forbid).start();
    ["ward", "shop"].into_iter().for_each(|party| node.grant(ALICE, party, &["risk"]));
    let mut alice = world.person(&node, ALICE);
    let page = alice.page();
    let answer = alice.save_all(&page, &[("ward", &["ip"]), ("shop", &[])], &[]);
    assert_eq!(answer.title(), "403 You have no access");
    assert_contains(&answer.text(), "What you unticked is withdrawn.");
    assert_eq!([alice.sees("ward").1, alice.sees("shop").1], [NOTHING; 2]);
}

#[test]
fn a_network_is_noted_only_of_a_request_that_is_let_in_while_she_shares_networks() {
    let world = World::new();
    let policy = r#"permit (principal, action, resource) unless { context.request.ip == ip("203.0.113.9") };"#;
    let node = world.plan().party("ward", &FIELDS, "").policy(policy).start();
    node.grant(ALICE, "ward", &["risk"]);
    assert_eq!(world.visit(&node, ALICE, "198.51.100.1"), "200");
    node.grant(ALICE, "ward", &["used:ip"]);
    assert_eq!(world.visit(&node, ALICE, AWAY), "403 no_permit");
    world.frequent(&node, ALICE, HOME);
    assert_eq!(node.knows(ALICE).matches("/24").count(), 1);
}

#[test]
fn in_chromium_she_grants_withdraws_links_and_unlinks() {
    let long = format!("<b>{}</b>", "Donaudampfschifffahrtsgesellschaft".repeat(2));
    let party = |name: &str, label: &str, fields: &[&str]| {
        format!(
            "[[party]]\nname = {name:?}\nlabel = {label:?}\nfields = {fields:?}\nsubjects_of = \"local\"\n\
             secret_file = \"party.secret\""
        )
    };
    let town = Town::with("title = \"Synthetic City\"", |site| {
        site.config(&party("ward", "City hospital", &["revocations", "risk", "compliance", "used:ip", "used:device"]))
            .config(&party("shop", &long, &["ip", "device"]))
            .file("party.secret", SECRET)
    });
    ["alice", "a.smith"].into_iter().for_each(|name| town.add_user(name, json!({})));
    chromium::run("consent.js", &town, &[&long]);
    let stored = town.admin_ok("GET", "/v1/consents/local/a.smith", Value::Null);
    let granted = stored["consents"].as_array().unwrap().iter().map(|each| json!([each["party"], each["fields"]]));
    assert_eq!(Value::from_iter(granted), json!([["shop", []], ["ward", ["used:ip"]]]));
    assert_eq!(stored["identities"], json!(["local/a.smith"]));
}
