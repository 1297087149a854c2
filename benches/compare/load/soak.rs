//! Churn for a long time, to see that Watchgate's memory and descriptors stop growing.

use std::collections::VecDeque;
use std::fs;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use serde_json::{Value, json};
use tokio::time::{Instant, MissedTickBehavior};

use super::streams::Pair;
use super::upstream::{self, Upstream};
use super::wire::Wire;
use super::{admin, gather, mqtt};
use crate::plan::{CALLERS, Row, Stream, Transport};
use crate::setup::{Front, Lab, Mint, Proxy};
use crate::{Outcome, ensure};

const ROUND: Duration = Duration::from_millis(100);
const CALLERS_A_ROUND: usize = 40;
/// Of each kind. The oldest closes as the next one opens.
const OPEN_STREAMS: usize = 100;
/// The slowest thing to level off is the session list, after 11 minutes, and the first half of a run is warm-up.
const LONG_ENOUGH_FOR_CACHES: Duration = Duration::from_mins(24);
const POOL: usize = 400;
const TOKEN_LIFE: Duration = Duration::from_secs(60);
const SAMPLES: u32 = 60;
const PATIENCE: Duration = Duration::from_secs(30);
/// What is sampled, and by what share and what amount it may grow from the third quarter of the run to the last.
const GAUGES: [(&str, f64, f64); 3] =
    [("resident MiB", 0.03, 2.0), ("descriptors", 0.0, 16.0), ("revocations", 0.0, 50.0)];

#[derive(clap::Args)]
pub struct Soak {
    /// From 24m on every caller is new, so that each cache fills up. A shorter run takes turns among 400
    #[arg(long, default_value = "30m", value_parser = humantime::parse_duration)]
    time: Duration,
    /// Make every caller new in a shorter run too. It fails, as the caches are still filling
    #[arg(long)]
    all_new: bool,
    /// Keep the state at this NATS server [default: SQLite]
    #[arg(long, value_name = "URL")]
    store: Option<String>,
}

struct Churn<'a> {
    lab: &'a Lab,
    folder: PathBuf,
    proxy: &'a Proxy,
    upstream: &'a Upstream,
    mqtt_listener: SocketAddr,
    mint: Mint,
    /// Empty when every caller is new.
    pool: Vec<String>,
    pairs: VecDeque<Pair>,
    subscribers: VecDeque<(mqtt::Client, String)>,
}

pub async fn soak(lab: &Lab, options: &Soak) -> Outcome {
    ensure(options.time >= Duration::from_secs(20), || "a soak takes at least 20 s".into())?;
    let (upstream, (_broker, broker)) = (Upstream::start().await?, lab.broker(Transport::Tcp).await?);
    let mqtt_listener = lab.port()?;
    let adapt = |usual: String| config(&usual, broker, mqtt_listener, options.store.as_deref());
    let proxy = lab.start_adapted(&Row::WATCHGATE, Front::Http, upstream.address, adapt).await?;
    let mint = Mint::new()?;
    let folder = lab.folder_of(Row::WATCHGATE.name);
    fs::write(folder.join("jwks.json"), mint.key_set())?;
    let pooled = if options.all_new || options.time >= LONG_ENOUGH_FOR_CACHES { 0 } else { POOL };
    let pool = (0..pooled).map(|number| mint.token(number, 2 * options.time)).collect();
    let (pairs, subscribers) = Default::default();
    let mut churn =
        Churn { lab, folder, proxy: &proxy, upstream: &upstream, mqtt_listener, mint, pool, pairs, subscribers };

    println!("{:>8} {:>9} {}", "seconds", "callers", GAUGES.map(|(name, ..)| format!("{name:>13}")).join(""));
    let (start, mut ticks, mut round, mut samples) = (Instant::now(), tokio::time::interval(ROUND), 0, Vec::new());
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    for sample in 1..=SAMPLES {
        while start.elapsed() < options.time * sample / SAMPLES {
            ticks.tick().await;
            tokio::time::timeout(PATIENCE, churn.round(round)).await.map_err(|_| "a round hangs")??;
            round += 1;
        }
        let values = churn.sample().await?;
        let shown = values.map(|value| format!("{value:13.0}")).join("");
        println!("{:8} {:9} {shown}", start.elapsed().as_secs(), round * CALLERS_A_ROUND);
        samples.push(values);
    }
    drop(churn);
    tokio::time::timeout(PATIENCE, all_closed(&proxy))
        .await
        .map_err(|_| "some connection or stream is still counted")??;
    // The pool's tokens outlive the run, so no revocation comes of age.
    judge(&samples, if pooled == 0 { GAUGES.len() } else { GAUGES.len() - 1 })
}

fn config(usual: &str, broker: SocketAddr, listener: SocketAddr, store: Option<&str>) -> String {
    let usual = usual.replace("[[issuer]]\n", "[[issuer]]\nleeway = \"1s\"\nkeep_revocations = \"10s\"\n");
    let store = store.map(|url| format!("store.url = {url:?}")).unwrap_or_default();
    format!(
        r#"trusted_proxies = ["127.0.0.1"]
{store}
{usual}
[[listener]]
address = "{listener}"
protocol = "mqtt"
route = "broker"

[[route]]
name = "broker"
path = "/mqtt"
protocol = "mqtt"
upstream = "mqtt://{broker}"
topic = [{{ pattern = "city/{{id}}/{{*rest}}", resource = "Device::{{id}}" }}]
"#
    )
}

impl Churn<'_> {
    async fn round(&mut self, round: usize) -> Outcome {
        if round.is_multiple_of(50) {
            let policy =
                format!("@id(\"soak-{round}\") permit (principal in Group::\"city/operators\", action, resource);");
            fs::write(self.folder.join("draft"), policy)?;
            fs::rename(self.folder.join("draft"), self.folder.join("policies/soak.cedar"))?;
            self.call("POST /v1/reload", None).await?;
        }
        let first = round * CALLERS_A_ROUND;
        gather((first..first + CALLERS_A_ROUND).map(|caller| self.visit(caller))).await?;
        // In a pool, none of these comes round again while its streams are open.
        self.turn_streams_over(first + round / (POOL / CALLERS_A_ROUND) % CALLERS_A_ROUND).await?;
        self.change_facts(round).await?;
        if round.is_multiple_of(4) {
            self.revoke(round).await?;
        }
        Ok(())
    }

    /// The caller's number, which a pool repeats, and its token.
    fn caller(&self, number: usize) -> (usize, String) {
        match number.checked_rem(self.pool.len()) {
            Some(number) => (number, self.pool[number].clone()),
            None => (number, self.mint.token(number, TOKEN_LIFE)),
        }
    }

    /// One connection from an address of its own, with two requests that pass and one that does not. Then an MQTT
    /// session: the streams alone would take hours to fill the memory of sessions.
    async fn visit(&self, number: usize) -> Outcome {
        let ((caller, token), mut wire) = (self.caller(number), Wire::plain(self.proxy.wiring.listen).await?);
        let address = Ipv4Addr::from_bits(0x0A00_0000 | caller as u32 & 0x00FF_FFFF);
        for (device, token, expected) in [(caller, &*token, 200), (caller + 1, &token, 200), (caller, "guess", 401)] {
            let path = format!("/sensors/d{}/latest", device % CALLERS);
            let headers = format!("Host: localhost\r\nX-Forwarded-For: {address}\r\nAuthorization: Bearer {token}");
            let (status, body) = wire.exchange(format!("GET {path} HTTP/1.1\r\n{headers}\r\n\r\n").as_bytes()).await?;
            let is_right = status == expected && (status != 200 || body == upstream::body(&path));
            ensure(is_right, || format!("{path} got {status} {body:?}"))?;
        }
        let (id, topic) = (format!("v{caller}"), format!("city/d{}/orders/visitor-{caller}", caller % CALLERS));
        mqtt::Client::join_as(self.mqtt_listener, Transport::Tcp, &id, &token, Some(topic)).await.map(drop)
    }

    async fn turn_streams_over(&mut self, number: usize) -> Outcome {
        let (caller, token) = self.caller(number);
        for kind in [Stream::Events, Stream::WebSocket] {
            self.pairs.push_back(Pair::open_as(self.lab, self.proxy, self.upstream, kind, caller, &token).await?);
        }
        for (transport, address) in
            [(Transport::Tcp, self.mqtt_listener), (Transport::WebSocket, self.proxy.wiring.listen)]
        {
            let id = format!("c{caller}-{}", address.port());
            let topic = format!("city/d{}/orders/{id}", caller % CALLERS);
            let client = mqtt::Client::join_as(address, transport, &id, &token, Some(topic.clone())).await?;
            self.subscribers.push_back((client, topic));
        }
        // They have been through several changes and reloads by now.
        for mut pair in self.pairs.drain(..self.pairs.len().saturating_sub(2 * OPEN_STREAMS)) {
            pair.check().await?;
        }
        for (mut client, topic) in self.subscribers.drain(..self.subscribers.len().saturating_sub(2 * OPEN_STREAMS)) {
            client.echo(&topic).await?;
        }
        Ok(())
    }

    /// One entity comes and one goes, and every open stream is decided again.
    async fn change_facts(&self, round: usize) -> Outcome {
        self.call(&format!("PUT /v1/entities/Device/new-{round}"), Some(json!({"attrs": {"level": 1}}))).await?;
        if let Some(old) = round.checked_sub(50) {
            self.call(&format!("DELETE /v1/entities/Device/new-{old}"), None).await?;
        }
        if round.is_multiple_of(10) {
            let lockdown = round.is_multiple_of(20).then_some(false);
            self.call("PATCH /v1/environment", Some(json!({"lockdown": lockdown}))).await?;
        }
        Ok(())
    }

    async fn revoke(&self, round: usize) -> Outcome {
        let victim = usize::MAX - round;
        let token = self.mint.token(victim, TOKEN_LIFE);
        let mut pair = Pair::open_as(self.lab, self.proxy, self.upstream, Stream::WebSocket, victim, &token).await?;
        self.call("POST /v1/revocations", Some(json!({"issuer": "city", "subject": format!("user-{victim}")}))).await?;
        ensure(pair.check().await.is_err(), || "a revoked stream goes on".into())
    }

    async fn sample(&self) -> Outcome<[f64; 3]> {
        // It would otherwise grow to a gigabyte.
        fs::File::options().write(true).open(self.folder.join("audit.log"))?.set_len(0)?;
        let (mut revocations, mut after) = (0, Some(String::new()));
        while let Some(id) = after {
            let page: Value =
                serde_json::from_str(&self.call(&format!("GET /v1/revocations?after={id}"), None).await?)?;
            revocations += page["revocations"].as_array().ok_or("the revocations are not listed")?.len();
            after = page["next"].as_str().map(Into::into);
        }
        let descriptors = fs::read_dir(format!("/proc/{}/fd", self.proxy.process.id()))?.count();
        Ok([self.proxy.process.resident_kib()? / 1024.0, descriptors as f64, revocations as f64])
    }

    async fn call(&self, call: &str, body: Option<Value>) -> Outcome<String> {
        admin::call(&mut Wire::plain(self.proxy.wiring.admin).await?, call, body.as_ref()).await
    }
}

async fn all_closed(proxy: &Proxy) -> Outcome {
    loop {
        let metrics = admin::call(&mut Wire::plain(proxy.wiring.metrics).await?, "GET /metrics", None).await?;
        let is_gauge = |line: &&str| {
            ["watchgate_connections_active", "watchgate_streams_active"].iter().any(|name| line.starts_with(name))
        };
        let gauges: Vec<_> = metrics.lines().filter(is_gauge).collect();
        if !gauges.is_empty() && gauges.iter().all(|line| line.ends_with(" 0")) {
            return Ok(());
        }
        tokio::time::sleep(ROUND).await;
    }
}

/// Medians, so that a sawtooth or one busy moment does not count as growth.
fn judge(samples: &[[f64; 3]], gauges: usize) -> Outcome {
    let mut growing = Vec::new();
    for (column, (name, share, amount)) in GAUGES.into_iter().enumerate().take(gauges) {
        let [before, after] = [2, 3].map(|quarter| {
            let part = samples.iter().skip(quarter * samples.len() / 4).take(samples.len() / 4);
            let mut values: Vec<_> = part.map(|sample| sample[column]).collect();
            values.sort_by(f64::total_cmp);
            values[values.len() / 2]
        });
        let allowed = before * (1.0 + share) + amount;
        println!(
            "{name}: {before:.1} in the third quarter, {after:.1} in the last; at most {allowed:.1} counts as flat"
        );
        growing.extend((after > allowed).then_some(name));
    }
    ensure(growing.is_empty(), || format!("still growing: {}", growing.join(", ")))
}
