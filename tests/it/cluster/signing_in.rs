//! Behind a balancer that sends each step of a flow to another node.

use super::kit::*;

fn balanced(prepare: impl FnOnce(Site) -> Site) -> (Pair, Balancer) {
    let balancer = Balancer::start();
    let pair = Pair::of(&prepare(with_sign_in(Site::new(), &balancer.url())), "");
    balancer.serve([&pair.a.gateway, &pair.b.gateway]);
    (pair, balancer)
}

fn with_password(pair: &Pair, home: &str) -> Browser {
    pair.a.admin_ok("POST", "/v1/users", json!({"name": "alice", "password": PASSWORD}));
    let mut browser = Browser::default();
    let page = browser.open(home);
    assert_eq!(browser.submit(&page, &[("name", "alice"), ("password", PASSWORD)]).status, 200);
    browser
}

#[test]
fn one_sign_in_serves_on_every_node_and_origin_and_one_sign_out_ends_it() {
    let (pair, balancer) = balanced(|site| site);
    let (home, harbour) = (balancer.url(), balancer.url().replace("127.0.0.1", "harbour.example"));
    let mut browser = with_password(&pair, &home);
    let handoff = browser.open_until(&harbour, "/handoff");
    let twins = [browser.clone(), browser.clone()];
    assert_eq!(browser.open(&handoff).status, 200);
    assert_eq!(twins.map(|mut twin| twin.step(&handoff).status), [400; 2], "the code counts once, on any node");

    let streams =
        [&pair.a, &pair.b].map(|node| node.hold(Kind::WebSocket, browser.upgrade(&format!("{harbour}/held"))));
    let page = browser.open(&format!("{home}/.watchgate/sign-out"));
    assert_eq!(browser.submit(&page, &[]).title(), "200 You are signed out");
    streams.into_iter().for_each(|stream| stream.assert_cut("revoked"));
}

#[test]
fn of_two_nodes_that_get_an_authorization_code_at_once_one_takes_it() {
    let (pair, balancer) = balanced(|site| site);
    let (mut browser, back) = (with_password(&pair, &balancer.url()), "https://app.example/back");
    let client = pair.b.admin_ok("POST", "/v1/clients", json!({"name": "app", "redirect_uris": [back]}));
    let address = format!(
        "{}/.watchgate/authorize?response_type=code&client_id=app&redirect_uri={back}&scope=openid",
        balancer.url()
    );
    for _ in 0..5 {
        let code = parameter(&browser.step(&address).location(), "code").unwrap();
        let secret = ("client_secret", client["secret"].as_str().unwrap());
        let fields = [
            ("grant_type", "authorization_code"),
            ("client_id", "app"),
            secret,
            ("code", &code),
            ("redirect_uri", back),
        ];
        let redeem = |node: &Gateway| node.send(form(Request::post("/.watchgate/token"), &fields)).status;
        let mut statuses = std::thread::scope(|scope| {
            [&pair.a.gateway, &pair.b.gateway]
                .map(|node| scope.spawn(|| redeem(node)))
                .map(|thread| thread.join().unwrap())
        });
        statuses.sort();
        assert_eq!(statuses, [200, 400]);
    }
}

#[test]
fn a_refresh_token_that_works_once_is_spent_by_one_node_at_a_time() {
    let provider = MockProvider::start();
    provider.script().expires_in = Some(6);
    let (pair, balancer) = balanced(|site| site.config(&provider.table("sso")).file("client.secret", "synthetic"));
    let mut browser = Browser::default();
    assert_eq!(browser.open(&balancer.url()).status, 200);
    let request = browser.upgrade(&format!("{}/held", balancer.url()));
    let mut streams = [&pair.a, &pair.b].map(|node| node.hold(Kind::WebSocket, request.clone()));
    eventually("it is refreshed twice", || provider.script().refreshes >= 2);
    streams.iter_mut().for_each(Stream::assert_flows);
    let lines = [pair.a.audit(), pair.b.audit()].concat();
    assert!(lines.iter().filter(|line| line["event"] == "refresh").all(|line| line["result"] == "ok"), "{lines:?}");
}
