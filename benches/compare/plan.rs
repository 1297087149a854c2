//! The workloads, and who runs each.

use crate::{Outcome, ensure};

pub const CALLERS: usize = 1000;
pub const STREAMS: usize = 8000;
/// Enough for the callers that warm a process up, and one more for each stream or first-time request.
pub const ALL_TOKENS: usize = CALLERS + STREAMS;

pub struct Workload {
    pub name: &'static str,
    pub title: &'static str,
    pub job: Job,
    pub rows: Vec<Row>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Job {
    Requests,
    Growth,
    FirstSeen,
    Http2,
    Latency,
    Messages(Transport, Fan),
    Idle(Stream),
    IdleMqtt(Transport),
    RevokeOne,
    RevokeAll,
    Lockdown,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Transport {
    Tcp,
    WebSocket,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Fan {
    In,
    Out,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Stream {
    WebSocket,
    SecureWebSocket,
    Events,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Program {
    Watchgate,
    Envoy,
    Haproxy,
    Pingora,
    Nginx,
}

/// A contender. Policies and entities are totals, of which the everyday ones are a part.
#[derive(Clone, Copy)]
pub struct Row {
    pub name: &'static str,
    pub program: Program,
    pub policies: usize,
    pub entities: usize,
    pub revocations: usize,
    /// Streams that are open beside the measured work.
    pub streams: usize,
    pub facts_change: bool,
    /// It is one of three nodes on three NATS servers.
    pub is_clustered: bool,
}

impl Row {
    pub const WATCHGATE: Self = Self::new("watchgate", Program::Watchgate);
    pub const ENVOY: Self = Self::new("envoy", Program::Envoy);

    const fn new(name: &'static str, program: Program) -> Self {
        Self {
            name,
            program,
            policies: 0,
            entities: 0,
            revocations: 0,
            streams: 0,
            facts_change: false,
            is_clustered: false,
        }
    }
}

impl Job {
    pub fn most_rounds(self) -> u16 {
        match self {
            Self::Requests | Self::FirstSeen | Self::Http2 | Self::Latency | Self::Messages(..) => u16::MAX,
            _ => 3,
        }
    }

    /// How many contenders share a trial.
    pub fn at_once(self) -> usize {
        if matches!(self, Self::Requests | Self::Growth | Self::FirstSeen | Self::Http2) { usize::MAX } else { 1 }
    }

    pub fn tokens(self) -> usize {
        match self {
            Self::Requests | Self::Http2 | Self::Latency | Self::Messages(..) => CALLERS,
            _ => ALL_TOKENS,
        }
    }
}

#[rustfmt::skip]
pub fn all() -> Vec<Workload> {
    use Transport::{Tcp, WebSocket};
    let named = |name| Row::new(name, Program::Watchgate);
    let (ours, envoy, haproxy) = (named("watchgate"), Row::ENVOY, Row::new("haproxy", Program::Haproxy));
    let (pingora, nginx) = (Row::new("pingora", Program::Pingora), Row::new("nginx", Program::Nginx));
    let large = Row { policies: 10_000, entities: 100_000, ..named("watchgate-large") };
    let changing = Row { facts_change: true, ..named("watchgate-changing") };
    let streams = [Row { streams: STREAMS / 10, ..named("800-streams") }, Row { streams: STREAMS, ..named("8k-streams") }];
    let member = Row { is_clustered: true, ..named("cluster-node") };
    let growth = [
        Row { policies: 1000, ..named("1k-policies") }, Row { policies: 10_000, ..named("10k-policies") },
        Row { entities: 10_000, ..named("10k-entities") }, Row { entities: 100_000, ..named("100k-entities") },
        Row { revocations: 10_000, ..named("10k-revocations") }, Row { revocations: 100_000, ..named("100k-revocations") },
        streams[0], streams[1],
    ];
    let workload = |name, title, job, rows: &[Row]| Workload { name, title, job, rows: rows.to_vec() };
    vec![
        workload("http", "Small HTTP requests", Job::Requests, &[ours, large, envoy, haproxy, pingora, nginx]),
        workload("first-seen", "Every token seen for the first time", Job::FirstSeen, &[ours, large, envoy, haproxy]),
        workload("h2", "TLS with HTTP/2", Job::Http2, &[ours, envoy, haproxy]),
        workload("latency", "Latency at half of Envoy's top rate", Job::Latency, &[ours, changing, envoy]),
        workload("mqtt-tcp-in", "MQTT over TCP, fan-in", Job::Messages(Tcp, Fan::In), &[ours, haproxy]),
        workload("mqtt-tcp-out", "MQTT over TCP, fan-out", Job::Messages(Tcp, Fan::Out), &[ours, haproxy]),
        workload("mqtt-ws-in", "MQTT over WebSocket, fan-in", Job::Messages(WebSocket, Fan::In), &[ours, haproxy]),
        workload("mqtt-ws-out", "MQTT over WebSocket, fan-out", Job::Messages(WebSocket, Fan::Out), &[ours, haproxy]),
        workload("idle-ws", "Idle WebSocket streams", Job::Idle(Stream::WebSocket), &[ours, envoy]),
        workload("idle-tls", "Idle WebSocket streams over TLS", Job::Idle(Stream::SecureWebSocket), &[ours, envoy]),
        workload("idle-sse", "Idle SSE streams", Job::Idle(Stream::Events), &[ours, envoy]),
        workload("idle-mqtt-tcp", "Idle MQTT clients over TCP", Job::IdleMqtt(Tcp), &[ours]),
        workload("idle-mqtt-ws", "Idle MQTT clients over WebSocket", Job::IdleMqtt(WebSocket), &[ours]),
        workload("revoke-one", "Revoking one subject among many streams", Job::RevokeOne, &streams),
        workload("revoke-all", "Revoking the subject of all streams", Job::RevokeAll, &streams),
        workload("revoke-lockdown", "A lockdown that ends every subject's stream", Job::Lockdown, &streams),
        workload("cluster-http", "Small HTTP requests, alone and in a cluster", Job::Requests, &[ours, member]),
        workload("cluster-revoke", "Revoking on one node, closing on another", Job::RevokeOne, &[Row { streams: STREAMS, ..member }]),
        workload("growth", "Ten times the policies, entities, revocations, streams", Job::Growth, &growth),
    ]
}

/// An empty list of names selects everything.
pub fn select(workloads: &[String], contenders: &[String]) -> Outcome<Vec<Workload>> {
    let covers = |wanted: &String, workload: &Workload| {
        workload.name.strip_prefix(wanted.as_str()).is_some_and(|rest| rest.is_empty() || rest.starts_with('-'))
    };
    let mut chosen = all();
    for wanted in workloads {
        ensure(chosen.iter().any(|each| covers(wanted, each)), || format!("no workload is {wanted:?}; see --list"))?;
    }
    chosen.retain(|each| workloads.is_empty() || workloads.iter().any(|wanted| covers(wanted, each)));
    for wanted in contenders {
        let runs = chosen.iter().flat_map(|each| &each.rows).any(|row| row.name == wanted);
        ensure(runs, || format!("{wanted:?} runs none of these workloads; see --list"))?;
    }
    for each in &mut chosen {
        each.rows.retain(|row| contenders.is_empty() || contenders.iter().any(|wanted| wanted == row.name));
    }
    chosen.retain(|each| !each.rows.is_empty());
    Ok(chosen)
}
