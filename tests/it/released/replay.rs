//! Runs this binary on a recording, with its clock set back to the recording's end.

use std::collections::BTreeMap;
use std::fs;
use std::process::Command;

use super::record::queued_events;
use super::recording::{Answers, PLACEHOLDERS, Recording, StoreKind, unpack};
use crate::federation::kit::*;

/// A recorded site on this run's ports, with its store filled.
pub struct Replay {
    site: Site,
    upstream: Upstream,
    answers: Answers,
    export: String,
    /// How many seconds the gateway's clock is set back.
    age: i64,
    nats: Option<Nats>,
}

impl Replay {
    pub fn of_store(recording: &Recording, store: StoreKind) -> Self {
        let mut replay = Self::new(recording, store);
        match &mut replay.nats {
            Some(nats) => {
                nats.servers[0].kill();
                fs::remove_dir_all(nats.servers[0].folder().join("data")).unwrap();
                unpack(&recording.store(), nats.servers[0].folder());
                nats.servers[0].restart();
                nats.await_whole();
            }
            None => unpack(&recording.store(), replay.site.folder()),
        }
        replay
    }

    pub fn of_export(recording: &Recording, store: StoreKind) -> Self {
        let replay = Self::new(recording, store);
        Ran::of(&mut replay.command(&["state", "import", recording.export().to_str().unwrap()])).ok();
        replay
    }

    pub fn assert_whole(self) {
        let exported = Ran::of(&mut self.command(&["state", "export", "-"])).ok();
        assert_eq!(records(&exported), records(&self.export));

        let mut command = self.command(&["run"]);
        let Self { site, upstream, answers, nats: _nats, .. } = self;
        let scene = Scene { gateway: Gateway::start_as(site, &mut command), upstream };
        let node = Node { scene, issuer: format!("{}/.watchgate/ssf", answers.origin), origin: answers.origin.clone() };
        let host = answers.origin.trim_start_matches("http://");
        for (target, then) in &answers.admin {
            let now = node.admin_ok("GET", target, Value::Null);
            assert!(holds(&now, then), "{target} was {then:#} and is {now:#}");
        }
        for (path, keys) in &answers.keys {
            assert_eq!(node.send(Request::get(path).header("Host", host)).json(), *keys, "{path}");
        }
        for exchange in &answers.requests {
            let (name, value) = &exchange.header;
            let request = Request::get(&exchange.target).header("Host", host).header(name, value);
            assert_eq!(node.send(request).verdict(), exchange.verdict, "{}", exchange.label);
        }
        let mut party = Party::new(&node, "ward");
        party.stream.clone_from(&answers.party_stream);
        let queued = queued_events(&party);
        assert!(answers.queued.iter().all(|event| queued.contains(event)), "{queued:#?}");
        assert_secrets_work(&node, &answers);
    }

    fn new(recording: &Recording, store: StoreKind) -> Self {
        let site = Site::new();
        let upstream = Upstream::start();
        unpack(&recording.site(), site.folder());
        let [listener, admin, metrics] = [&site.port, &site.admin_port, &site.metrics_port].map(Port::to_string);
        let addresses = PLACEHOLDERS.into_iter().zip([listener, admin, metrics, upstream.url()]);
        let config = addresses.fold(site.read("watchgate.toml"), |text, (name, value)| text.replace(name, &value));
        let nats = (store == StoreKind::Nats).then(Nats::single);
        let site = nats.iter().fold(site.file("watchgate.toml", config), |site, nats| site.store(&nats.urls(), ""));
        let answers: Answers = serde_json::from_slice(&fs::read(recording.answers()).unwrap()).unwrap();
        let export = fs::read_to_string(recording.export()).unwrap();
        Self { age: now() - answers.time - 1, site, upstream, answers, export, nats }
    }

    fn command(&self, arguments: &[&str]) -> Command {
        let mut command = watchgate(self.site.folder(), arguments);
        command.env("LD_PRELOAD", faketime_library()).env("FAKETIME", format!("{:+}", -self.age));
        command.env("FAKETIME_DONT_FAKE_MONOTONIC", "1");
        command
    }
}

/// The password, the recovery code and the client's secret.
fn assert_secrets_work(node: &Node, answers: &Answers) {
    let home = format!("{}/", answers.origin);
    let mut browser = Browser { port: Some(node.port.number()), ..Browser::default() };
    let page = browser.open(&home);
    let page = browser.submit(&page, &[("name", "carol"), ("password", PASSWORD)]);
    assert_eq!(browser.fetch(&home), "401 no_credentials");
    browser.submit(&page, &[("code", &answers.recovery_code)]);
    assert_eq!(browser.fetch(&home), "200");

    let grant =
        [("grant_type", "client_credentials"), ("client_id", "meter"), ("client_secret", &answers.client_secret)];
    let issued = browser.send("POST", &format!("{home}.watchgate/token"), |request| form(request, &grant)).json();
    assert_eq!(node.get("/", issued["access_token"].as_str().unwrap()).verdict(), "200");
}

/// The values of an export, by kind and key.
fn records(export: &str) -> BTreeMap<String, Value> {
    let lines = export.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    lines
        .filter(|line| line["kind"].is_string())
        .map(|line| (format!("{} {}", line["kind"], line["key"]), line))
        .collect()
}

/// Whether `now` says all that `then` did. Only an object may say more.
fn holds(now: &Value, then: &Value) -> bool {
    match (now, then) {
        (Value::Object(now), Value::Object(then)) => {
            then.iter().all(|(name, then)| now.get(name).is_some_and(|now| holds(now, then)))
        }
        (Value::Array(now), Value::Array(then)) => {
            now.len() == then.len() && now.iter().zip(then).all(|(now, then)| holds(now, then))
        }
        _ => now == then,
    }
}
