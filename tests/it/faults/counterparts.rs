//! The identity provider and the upstreams fail.

use super::kit::*;

#[test]
fn with_the_identity_provider_down_known_keys_serve_and_changes_hold() {
    let (mut stage, provider) = (Stage::start(), Provider::start());
    stage.site.edit("watchgate.toml", &stage.site.issuer.url, &provider.issuer.url);
    stage.site.edit("watchgate.toml", "jwks_file = \"jwks.json\"", "");
    stage.site.issuer = provider.issuer.clone();
    let mut node = stage.node(|site| site);
    let load = Load::start(&stage, &[&node]);

    provider.go_down();
    let stranger = Issuer::new(&provider.issuer.url).token("mallory", json!({}));
    assert_eq!(node.get("/", &stranger).verdict(), "401 invalid_token");
    assert_eq!(load.cut(load.witness(), 0, Cut::Subject), Outcome::Acknowledged);

    // It starts without keys, and takes changes about tokens that it cannot even read.
    let (witness, asked) = (load.witness(), provider.requests(""));
    node.restart();
    eventually("it has asked in vain", || provider.requests("") > asked);
    assert_eq!(node.verdict(), "401 invalid_token");
    assert_eq!(load.cut(witness, 0, Cut::Subject), Outcome::Acknowledged);
    load.await_changes(4, Outcome::Acknowledged);

    provider.publish(&[&provider.issuer.key]);
    load.finish().assert_promise_kept();
}

#[test]
fn upstreams_that_are_down_get_502_and_hold_up_no_change() {
    let stage = Stage::start();
    let node = stage.node(|site| site);
    let load = Load::start(&stage, &[&node]);
    let [witness, bystander] = [(); 2].map(|()| load.witness());
    set_upstreams(&stage, Flow::Down);
    assert_eq!(node.verdict(), "502 bad_gateway");
    assert_eq!(load.cut(witness, 0, Cut::Subject), Outcome::Acknowledged);
    load.await_changes(4, Outcome::Acknowledged);
    set_upstreams(&stage, Flow::Open);
    load.await_flow(bystander);
    load.finish().assert_promise_kept();
}

#[test]
fn upstreams_that_hang_get_504_and_what_they_say_after_a_cut_goes_nowhere() {
    let stage = Stage::start();
    let node = stage.node(|site| site);
    let load = Load::start(&stage, &[&node]);
    let [witness, bystander] = [(); 2].map(|()| load.witness());
    // They still hear, so whatever the gateway lets through is recorded.
    set_upstreams(&stage, Flow::ToServer);
    assert_eq!(load.cut(witness, 0, Cut::Fact), Outcome::Acknowledged);
    assert_eq!(node.verdict(), "504 upstream_timeout");
    set_upstreams(&stage, Flow::Silent);
    load.await_changes(4, Outcome::Acknowledged);
    set_upstreams(&stage, Flow::Open);
    load.await_flow(bystander);
    let history = load.finish();
    history.assert_promise_kept();
    assert!(history.late().any(|(late, _)| late.channel == Channel::Events), "no upstream spoke after a cut");
}

fn set_upstreams(stage: &Stage, flow: Flow) {
    stage.to_upstream.set(flow);
    stage.to_broker.set(flow);
}
