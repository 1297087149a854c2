//! The targets, judged from the medians.

use super::{Report, number};
use crate::load::{ALL_CLOSED, CHANGES, P99, PER_MESSAGE, PER_REQUEST, PER_STREAM};
use crate::plan::Workload;

#[derive(Clone, Copy)]
enum Bound {
    AtMost(f64),
    AtLeast(f64),
    Below(f64),
}

/// A workload, what is judged, its unit, a contender, the one that it is divided by, and the bound.
type Target = (&'static str, &'static str, &'static str, &'static str, Option<&'static str>, Bound);

#[rustfmt::skip]
const TARGETS: [Target; 21] = {
    use Bound::{AtLeast, AtMost, Below};
    const OURS: &str = "watchgate";
    [
        ("http", "requests a CPU second, against Envoy", PER_REQUEST, "envoy", Some(OURS), AtLeast(2.0)),
        ("http", "requests a CPU second, against HAProxy", PER_REQUEST, "haproxy", Some(OURS), AtLeast(1.25)),
        ("http", "CPU, against bare pingora", PER_REQUEST, OURS, Some("pingora"), AtMost(1.1)),
        ("http", "CPU with 10,000 policies and 100,000 entities", PER_REQUEST, "watchgate-large", Some(OURS), AtMost(1.1)),
        ("first-seen", "CPU, against Envoy", PER_REQUEST, OURS, Some("envoy"), Below(1.0)),
        ("h2", "CPU, against Envoy", PER_REQUEST, OURS, Some("envoy"), Below(1.0)),
        ("latency", "p99, against Envoy", P99, OURS, Some("envoy"), AtMost(1.0)),
        ("latency", "p99 while facts change, against Envoy", P99, "watchgate-changing", Some("envoy"), AtMost(1.0)),
        ("latency", "changes a second, of 100 offered", CHANGES, "watchgate-changing", None, AtLeast(99.0)),
        ("mqtt-tcp-in", "CPU, against HAProxy's blind relay", PER_MESSAGE, OURS, Some("haproxy"), AtMost(1.5)),
        ("mqtt-tcp-out", "CPU, against HAProxy's blind relay", PER_MESSAGE, OURS, Some("haproxy"), AtMost(1.5)),
        ("mqtt-ws-in", "CPU, against HAProxy's blind relay", PER_MESSAGE, OURS, Some("haproxy"), AtMost(1.5)),
        ("mqtt-ws-out", "CPU, against HAProxy's blind relay", PER_MESSAGE, OURS, Some("haproxy"), AtMost(1.5)),
        ("idle-ws", "KiB each", PER_STREAM, OURS, None, AtMost(10.0)),
        ("idle-mqtt-tcp", "KiB each", PER_STREAM, OURS, None, AtMost(10.0)),
        ("idle-mqtt-ws", "KiB each", PER_STREAM, OURS, None, AtMost(10.0)),
        ("revoke-one", "p99 ms among 8,000", P99, "8k-streams", None, AtMost(10.0)),
        ("revoke-all", "ms for 8,000", ALL_CLOSED, "8k-streams", None, AtMost(500.0)),
        ("revoke-lockdown", "ms for 8,000", ALL_CLOSED, "8k-streams", None, AtMost(500.0)),
        ("cluster-http", "CPU, against a single node", PER_REQUEST, "cluster-node", Some(OURS), AtMost(1.05)),
        ("cluster-revoke", "p99 ms among 8,000", P99, "cluster-node", None, AtMost(50.0)),
    ]
};

pub fn table(report: &Report, workloads: &[Workload]) -> String {
    let mut text = "| Work | Figure | Target | Measured | Result |\n|---|---|---|--:|---|\n".to_owned();
    for (name, figure, unit, row, divisor, bound) in TARGETS {
        let Some(workload) = workloads.iter().find(|workload| workload.name == name) else { continue };
        let median = |row| Some(report.spread(name, row, unit)?.median);
        let value = median(row).zip(divisor.map_or(Some(1.0), median)).map(|(value, divisor)| value / divisor);
        let (words, limit, is_met) = match bound {
            Bound::AtMost(limit) => ("at most", limit, value.map(|value| value <= limit)),
            Bound::AtLeast(limit) => ("at least", limit, value.map(|value| value >= limit)),
            Bound::Below(limit) => ("below", limit, value.map(|value| value < limit)),
        };
        let times = if divisor.is_some() { "×" } else { "" };
        let measured = value.map(|value| number(value) + times).unwrap_or_default();
        let verdict = is_met.map_or("not measured", |is_met| if is_met { "met" } else { "**missed**" });
        text += &format!("| {} | {figure} | {words} {limit}{times} | {measured} | {verdict} |\n", workload.title);
    }
    text
}
