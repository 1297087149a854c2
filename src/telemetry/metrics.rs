//! Prometheus metrics. No label holds a subject, path or topic.

use std::sync::{LazyLock, OnceLock};

use prometheus::core::Collector;
use prometheus::proto::{LabelPair, Metric, MetricFamily};
use prometheus::{
    Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry, TextEncoder,
    exponential_buckets, linear_buckets,
};
use smol_str::SmolStr;

use crate::reason::{self, Reason, Verdict};

#[expect(clippy::expect_used, reason = "names and buckets are constants, and every test builds them")]
pub static METRICS: LazyLock<Metrics> =
    LazyLock::new(|| Metrics::new().map(Metrics::primed).expect("the metrics are well formed"));

pub struct Metrics {
    registry: Registry,
    decisions: IntCounterVec,
    streams: [IntGauge; 4],
    mqtt_packets: [IntCounter; 2],
    limited: IntCounterVec,
    reloads: IntCounterVec,
    pub last_reload_ok: IntGauge,
    pub decision_duration: Histogram,
    pub trust_score: Histogram,
    pub cuts: IntCounterVec,
    pub cut_delay: Histogram,
    pub shadow_differences: IntCounterVec,
    pub upstream_errors: IntCounterVec,
    pub mqtt_dropped: IntCounterVec,
    pub mqtt_protocol_errors: IntCounterVec,
    pub reports: IntCounterVec,
    pub key_fetches: IntCounterVec,
    pub signals_received: IntCounterVec,
    pub signals_sent: IntCounterVec,
    pub inquiries: IntCounterVec,
    pub connections: IntGauge,
    pub connections_refused: IntCounter,
    pub audit_dropped: IntCounter,
    pub revocations_unsaved: IntGauge,
    pub lease_held: IntGauge,
    pub cluster_nodes: IntGauge,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StreamKind {
    Http,
    Sse,
    WebSocket,
    Mqtt,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    FromClient,
    FromBroker,
}

/// What a client can run into.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Limit {
    ConnectionsPerAddress,
    StreamsPerAddress,
    StreamsPerSubject,
    RequestsPerSubject,
    FailuresPerAddress,
    UndecidedPerAddress,
    HeadTimeout,
    Http2Resets,
    Http2Continuations,
    ConnectionShare,
    UpstreamShare,
    AuditShare,
}

/// One route's decision counters, each looked up by its labels only once.
#[derive(Debug)]
pub struct DecisionCounters {
    route: SmolStr,
    by_verdict: [OnceLock<IntCounter>; Reason::ALL.len() + 1],
}

impl StreamKind {
    const ALL: [Self; 4] = [Self::Http, Self::Sse, Self::WebSocket, Self::Mqtt];

    pub fn name(self) -> &'static str {
        match self {
            Self::Http => "http",
            Self::Sse => "sse",
            Self::WebSocket => "websocket",
            Self::Mqtt => "mqtt",
        }
    }
}

impl Direction {
    pub fn name(self) -> &'static str {
        match self {
            Self::FromClient => "from_client",
            Self::FromBroker => "from_broker",
        }
    }
}

impl Limit {
    const ALL: [Self; 12] = [
        Self::ConnectionsPerAddress,
        Self::StreamsPerAddress,
        Self::StreamsPerSubject,
        Self::RequestsPerSubject,
        Self::FailuresPerAddress,
        Self::UndecidedPerAddress,
        Self::HeadTimeout,
        Self::Http2Resets,
        Self::Http2Continuations,
        Self::ConnectionShare,
        Self::UpstreamShare,
        Self::AuditShare,
    ];

    /// Its key in `[limits]`, if it has one.
    pub fn name(self) -> &'static str {
        match self {
            Self::ConnectionsPerAddress => "connections_per_address",
            Self::StreamsPerAddress => "streams_per_address",
            Self::StreamsPerSubject => "streams_per_subject",
            Self::RequestsPerSubject => "requests_per_subject",
            Self::FailuresPerAddress => "failures_per_address",
            Self::UndecidedPerAddress => "undecided_per_address",
            Self::HeadTimeout => "head_timeout",
            Self::Http2Resets => "http2_resets",
            Self::Http2Continuations => "http2_continuations",
            Self::ConnectionShare => "connection_share",
            Self::UpstreamShare => "upstream_share",
            Self::AuditShare => "audit_share",
        }
    }
}

impl DecisionCounters {
    pub fn new(route: &str) -> Self {
        Self { route: route.into(), by_verdict: Default::default() }
    }

    pub fn count(&self, verdict: Verdict, times: u64) {
        let labels = || [self.route.as_str(), reason::outcome(verdict), reason::name(verdict)];
        if let Some(slot) = self.by_verdict.get(verdict.err().map_or(0, |reason| reason as usize + 1)) {
            slot.get_or_init(|| METRICS.decisions.with_label_values(&labels())).inc_by(times);
        }
    }
}

impl Metrics {
    pub fn streams(&self, kind: StreamKind) -> &IntGauge {
        let [http, sse, websocket, mqtt] = &self.streams;
        match kind {
            StreamKind::Http => http,
            StreamKind::Sse => sse,
            StreamKind::WebSocket => websocket,
            StreamKind::Mqtt => mqtt,
        }
    }

    pub fn streams_open(&self) -> i64 {
        self.streams.iter().map(IntGauge::get).sum()
    }

    pub fn mqtt_packets(&self, direction: Direction) -> &IntCounter {
        let [from_client, from_broker] = &self.mqtt_packets;
        if direction == Direction::FromClient { from_client } else { from_broker }
    }

    /// Decisions that allowed, denied and asked to step up, and cuts.
    pub(super) fn totals(&self) -> [u64; 4] {
        let (decisions, cuts) = (self.decisions.collect(), self.cuts.collect());
        let sum = |families: &[MetricFamily], outcome: Option<&str>| {
            let has_outcome = |series: &&Metric| {
                series.get_label().iter().find(|label| label.name() == "outcome").map(LabelPair::value) == outcome
            };
            let series = families.iter().flat_map(MetricFamily::get_metric).filter(has_outcome);
            series.map(|series| series.get_counter().get_value() as u64).sum()
        };
        let [allow, deny, step_up] = ["allow", "deny", "step_up"].map(|outcome| sum(&decisions, Some(outcome)));
        [allow, deny, step_up, sum(&cuts, None)]
    }

    pub fn count_limited(&self, limit: Limit) {
        self.limited.with_label_values(&[limit.name()]).inc();
    }

    pub fn count_reload(&self, succeeded: bool) {
        self.reloads.with_label_values(&[if succeeded { "ok" } else { "failed" }]).inc();
        self.last_reload_ok.set(succeeded.into());
    }

    /// In Prometheus's text format.
    pub fn render(&self) -> String {
        TextEncoder::new().encode_to_string(&self.registry.gather()).unwrap_or_default()
    }

    /// A series that starts at 1 hides its first event from `rate`, so those of rare events start at 0.
    fn primed(self) -> Self {
        for reason in Reason::ALL {
            if reason.is_credential() || reason.is_policy() || reason == Reason::StepUp {
                self.cuts.with_label_values(&[reason.name()]);
            }
        }
        for result in ["ok", "failed"] {
            self.reloads.with_label_values(&[result]);
        }
        for result in ["stored", "refused", "overloaded", "failed"] {
            self.reports.with_label_values(&[result]);
        }
        for direction in [Direction::FromClient, Direction::FromBroker] {
            self.mqtt_protocol_errors.with_label_values(&[direction.name()]);
        }
        for limit in Limit::ALL {
            self.limited.with_label_values(&[limit.name()]);
        }
        [&self.last_reload_ok, &self.lease_held, &self.cluster_nodes].into_iter().for_each(|gauge| gauge.set(1));
        self
    }

    /// Starts at 0 the series of a route that alerts read. Every reason would be 20 series for each route.
    pub fn prime_route(&self, route: &str) {
        for verdict in [Ok(()), Err(Reason::PolicyError)] {
            self.decisions.with_label_values(&[route, reason::outcome(verdict), reason::name(verdict)]);
        }
        for reason in [Reason::BadGateway, Reason::UpstreamTimeout] {
            self.upstream_errors.with_label_values(&[route, reason.name()]);
        }
    }

    /// The same for an issuer whose keys are fetched.
    pub fn prime_issuer(&self, issuer: &str) {
        for result in ["ok", "failed"] {
            self.key_fetches.with_label_values(&[issuer, result]);
        }
    }

    fn new() -> prometheus::Result<Self> {
        let registry = Registry::new_custom(Some("watchgate".to_owned()), None)?;
        let counters = |name, help, labels| add(&registry, IntCounterVec::new(Opts::new(name, help), labels));
        let counter = |name, help| add(&registry, IntCounter::new(name, help));
        let histogram =
            |name, help, buckets| add(&registry, Histogram::with_opts(HistogramOpts::new(name, help).buckets(buckets)));
        let streams =
            add(&registry, IntGaugeVec::new(Opts::new("streams_active", "Open streams and requests."), &["protocol"]))?;
        let packets = counters("mqtt_packets_total", "MQTT packets read.", &["direction"])?;
        Ok(Self {
            decisions: counters(
                "decisions_total",
                "Decisions on requests and MQTT packets.",
                &["route", "outcome", "reason"],
            )?,
            streams: StreamKind::ALL.map(|kind| streams.with_label_values(&[kind.name()])),
            mqtt_packets: [Direction::FromClient, Direction::FromBroker]
                .map(|way| packets.with_label_values(&[way.name()])),
            decision_duration: histogram(
                "decision_duration_seconds",
                "Time to decide a request.",
                exponential_buckets(1e-6, 4.0, 9)?,
            )?,
            trust_score: histogram(
                "trust_score",
                "Trust scores of decided requests.",
                linear_buckets(10.0, 10.0, 10)?,
            )?,
            cuts: counters("streams_cut_total", "Streams that the gateway ended.", &["reason"])?,
            cut_delay: histogram(
                "cut_delay_seconds",
                "From a change to the end of a stream it cut.",
                exponential_buckets(5e-4, 2.0, 13)?,
            )?,
            shadow_differences: counters(
                "shadow_differences_total",
                "Decisions that the shadow policies would have made differently.",
                &["route", "outcome", "shadow_outcome"],
            )?,
            upstream_errors: counters(
                "upstream_errors_total",
                "Upstreams that failed or were too slow.",
                &["route", "reason"],
            )?,
            mqtt_dropped: counters("mqtt_dropped_total", "Denied MQTT messages and filters.", &["route", "action"])?,
            mqtt_protocol_errors: counters(
                "mqtt_protocol_errors_total",
                "Connections ended for breaking MQTT.",
                &["direction"],
            )?,
            reports: counters("reports_total", "Context reports from devices.", &["result"])?,
            limited: counters("limited_total", "Requests and connections that ran into a limit.", &["limit"])?,
            reloads: counters("reloads_total", "Reloads of configuration and policies.", &["result"])?,
            last_reload_ok: add(
                &registry,
                IntGauge::new("last_reload_successful", "0 after a failed reload, else 1."),
            )?,
            signals_received: counters(
                "signals_received_total",
                "Security events from sources.",
                &["source", "result"],
            )?,
            signals_sent: counters("signals_sent_total", "Security events for parties.", &["party", "result"])?,
            inquiries: counters("context_inquiries_total", "Questions to context providers.", &["source", "result"])?,
            key_fetches: counters("key_fetches_total", "Fetches of an issuer's keys.", &["issuer", "result"])?,
            connections: add(&registry, IntGauge::new("connections_active", "Open client connections."))?,
            connections_refused: counter("connections_refused_total", "Connections closed for being too many.")?,
            audit_dropped: counter("audit_dropped_total", "Audit lines that could not be written.")?,
            revocations_unsaved: add(
                &registry,
                IntGauge::new("revocations_unsaved", "Revocations that are in force and not yet stored."),
            )?,
            lease_held: add(&registry, IntGauge::new("lease_held", "0 while a node has no lease, else 1."))?,
            cluster_nodes: add(
                &registry,
                IntGauge::new("cluster_nodes", "Nodes that hold a lease; 1 without a cluster."),
            )?,
            registry,
        })
    }
}

fn add<C: Collector + Clone + 'static>(registry: &Registry, metric: prometheus::Result<C>) -> prometheus::Result<C> {
    let metric = metric?;
    registry.register(Box::new(metric.clone()))?;
    Ok(metric)
}
