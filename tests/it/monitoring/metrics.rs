//! Metrics and probes.

use serde_json::json;

use crate::rig::*;

#[test]
fn decisions_streams_and_cuts_are_counted_without_naming_anyone() {
    let scene = Scene::routed(|site, url| {
        site.route("app", "/{*rest}", url, "")
            .route("vault", "/vault", url, "tier = \"full\"")
            .policy(r#"permit (principal, action == Action::"read", resource);"#)
    });
    let token = scene.token("alice");
    let streams =
        [Kind::Sse, Kind::WebSocket, Kind::WebSocket, Kind::LongPoll].map(|kind| scene.open(kind, "/held", &token));
    scene.send(Request::post("/private").bearer(&token));
    scene.get("/vault", &token);
    let decisions = |labels: &[_]| scene.metric("watchgate_decisions_total", labels);
    assert_eq!(decisions(&[("route", "app"), ("outcome", "allow")]), 4.0);
    assert_eq!(decisions(&[("route", "app"), ("outcome", "deny"), ("reason", "no_permit")]), 1.0);
    assert_eq!(decisions(&[("route", "vault"), ("outcome", "step_up")]), 1.0);
    assert_eq!(decisions(&[]), 6.0);
    assert_eq!(scene.metric("watchgate_decision_duration_seconds_count", &[]), 6.0);
    let scores = ["sum", "count"].map(|part| scene.metric(&format!("watchgate_trust_score_{part}"), &[]));
    assert_eq!(scores[0] / scores[1], 50.0);
    let active =
        || ["http", "sse", "websocket"].map(|name| scene.metric("watchgate_streams_active", &[("protocol", name)]));
    assert_eq!(active(), [1.0, 1.0, 2.0]);

    scene.revoke(json!({"subject": "alice"}));
    streams.into_iter().for_each(|stream| stream.await_cut("revoked"));
    eventually("no stream is active", || active() == [0.0; 3]);
    assert_eq!(scene.metric("watchgate_streams_cut_total", &[("reason", "revoked")]), 4.0);
    assert_eq!(scene.metric("watchgate_cut_delay_seconds_count", &[]), 4.0);
    let text = scene.probe("/metrics").text();
    assert!(!["alice", "/held", "private"].iter().any(|name| text.contains(name)), "{text}");
}

#[test]
fn counters_keep_counting_through_a_reload() {
    let scene = Scene::start();
    for expected in [1.0, 2.0] {
        assert_eq!(scene.verdict(&scene.token("alice")), "200");
        scene.reload();
        assert_eq!(scene.metric("watchgate_decisions_total", &[]), expected);
    }
}
