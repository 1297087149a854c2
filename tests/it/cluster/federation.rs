//! A cluster as one transmitter and as one receiver.

use super::kit::read;
use crate::federation::kit::*;

/// The nodes of `plan`, of which the first is the elder.
fn start_twice(plan: Plan, nats: &Nats) -> [Node; 2] {
    let plan = plan.with(|site| site.store(&nats.urls(), ""));
    let (second, issuer) = (plan.site.sibling(), plan.issuer.clone());
    let first = plan.start();
    let (scene, origin) = (Scene { gateway: second.start(), upstream: Upstream::start() }, first.origin.clone());
    [first, Node { scene, issuer, origin }]
}

#[test]
fn events_flow_between_two_clusters_and_go_on_when_the_elders_leave() {
    let (world, stores, balancer) = (World::new(), [Nats::single(), Nats::single()], Balancer::start());
    let provider = world.plan_at(Site::new(), balancer.url()).party("ward", &["compliance"], "");
    let ward = world.plan().source("context", &provider.issuer, "ward", &["compliance"], "").policy(
        r#"permit (principal, action, resource)
        when { principal.signals has context.compliance && principal.signals.context.compliance == "compliant" };"#,
    );
    let [mut first_provider, provider] = start_twice(provider, &stores[0]);
    balancer.serve([&first_provider.gateway, &provider.gateway]);
    let [mut first_ward, ward] = start_twice(ward, &stores[1]);
    first_provider.report(ALICE, json!({"compliance": "compliant"}));
    provider.grant(ALICE, "ward", &["compliance"]);
    world.await_verdict(&ward, ALICE, HOME, "200");

    balancer.serve([&provider.gateway]);
    for elder in [&mut first_provider, &mut first_ward] {
        elder.process.signal("TERM");
        assert!(elder.scene.gateway.process.wait().success());
    }
    provider.report(ALICE, json!({"compliance": "not-compliant"}));
    world.await_verdict(&ward, ALICE, HOME, "403 no_permit");
}

#[test]
fn identities_are_linked_across_nodes() {
    let (world, nats, balancer) = (World::new(), Nats::single(), Balancer::start());
    let nodes = start_twice(world.plan_at(Site::new(), balancer.url()).party("ward", &["risk"], ""), &nats);
    balancer.serve(nodes.iter().map(|node| &node.gateway));
    world.person(&nodes[0], ALICE).link("new/alice");
    assert!(nodes.iter().all(|node| node.identities(ALICE) == json!([ALICE, "new/alice"])));
}

#[test]
fn a_risk_that_one_node_observes_is_not_taken_back_by_another() {
    let (world, nats) = (World::new(), Nats::single());
    let plan = world.plan().party("ward", &["risk"], "").policy("forbid (principal, action, resource);");
    let [elder, mut other] = start_twice(plan, &nats);
    let party = Party::polling(&elder, "ward");
    elder.grant(ALICE, "ward", &["risk"]);
    party.add(&world.name(ALICE));
    (0..60).for_each(|_| assert_eq!(world.visit(&other, ALICE, HOME), "403 forbidden"));
    eventually("the party hears of it", || party.news().iter().any(|event| event.contains("HIGH")));
    elder.report(ALICE, json!({"shoes": "red"}));
    assert_eq!(party.news(), NOTHING);

    other.scene.gateway.process.signal("TERM");
    assert!(other.scene.gateway.process.wait().success());
    eventually("it is over with the node that saw it", || party.news().iter().any(|event| event.contains("LOW")));
    assert_eq!(read(&elder, "cluster")["nodes"][0]["elder"], true);
}
