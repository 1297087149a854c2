//! The issuers `old` and `new`, and gateways that trust both.

use std::ops::Deref;

use super::*;

pub const HOME: &str = "192.0.2.7";
pub const AWAY: &str = "203.0.113.9";
/// Every party's.
pub const SECRET: &str = "synthetic-party-secret";
/// A policy that asks the source `context`.
pub const USUAL_NETWORK: &str = "permit (principal, action, resource)
    when { principal.signals has context.used.ip && principal.signals.context.used.ip };";

pub struct World {
    old: MockProvider,
    new: MockProvider,
}

/// A gateway that has not started yet. One sighting makes a network or a device usual.
pub struct Plan {
    pub site: Site,
    /// Its transmitter's.
    pub issuer: String,
    origin: String,
    upstream: Upstream,
}

/// It dereferences to its `Scene`.
pub struct Node {
    pub scene: Scene,
    pub issuer: String,
    pub origin: String,
}

impl World {
    pub fn new() -> Self {
        Self { old: MockProvider::start(), new: MockProvider::start() }
    }

    /// The issuer and the `sub` of an id such as `old/alice`.
    pub fn split<'a>(&self, subject: &'a str) -> (&MockProvider, &'a str) {
        let (issuer, sub) = subject.split_once('/').unwrap();
        (if issuer == "old" { &self.old } else { &self.new }, sub)
    }

    pub fn token(&self, subject: &str, claims: Value) -> String {
        let (provider, sub) = self.split(subject);
        provider.issuer.token(sub, claims)
    }

    /// As the issuer names the subject.
    pub fn name(&self, subject: &str) -> Value {
        let (provider, sub) = self.split(subject);
        json!({"format": "iss_sub", "iss": provider.issuer.url, "sub": sub})
    }

    pub fn request(&self, request: Request, subject: &str, address: &str) -> Request {
        request.bearer(&self.token(subject, json!({}))).header("X-Forwarded-For", address)
    }

    /// The verdict on a GET of `/`.
    #[track_caller]
    pub fn visit(&self, node: &Node, subject: &str, address: &str) -> String {
        node.send(self.request(Request::get("/"), subject, address)).verdict()
    }

    #[track_caller]
    pub fn await_verdict(&self, node: &Node, subject: &str, address: &str, verdict: &str) {
        eventually(&format!("{subject} gets {verdict}"), || {
            let mut wire = node.connect();
            wire.send(self.request(Request::get("/"), subject, address).bytes());
            // The event that is waited for may cut a request that is under way.
            let whole = wire.head().and_then(|head| Some((wire.body(&head)?, head)));
            whole.is_some_and(|(body, head)| Response { status: head.status(), head, body }.verdict() == verdict)
        });
    }

    /// Visits until the gateway has noted the network.
    #[track_caller]
    pub fn frequent(&self, node: &Node, subject: &str, address: &str) {
        let network = format!("{}.0/24", address.rsplit_once('.').unwrap().0);
        eventually("the network is noted", || {
            self.visit(node, subject, address) == "200" && node.knows(subject).contains(&network)
        });
    }

    pub fn plan(&self) -> Plan {
        let site = Site::new();
        let origin = format!("http://{}", site.port);
        self.plan_at(site, origin)
    }

    /// Browsers and parties reach it only through the relay.
    pub fn plan_behind_relay(&self) -> (Plan, Relay) {
        let site = Site::new();
        let relay = Relay::to(site.port.address());
        (self.plan_at(site, relay.url()), relay)
    }

    pub fn plan_at(&self, site: Site, origin: String) -> Plan {
        let upstream = Upstream::start();
        let site = (site.settings("trusted_proxies = [\"127.0.0.1\"]\nthreads = 1"))
            .config(&format!("[sign_in]\norigins = \"{origin}\"\n[federation]\nusual_after = \"0s\""))
            .config(&self.old.table("old"))
            .config(&self.new.table("new"))
            .app(&upstream)
            .file("client.secret", "synthetic\n")
            .file("party.secret", SECRET);
        Plan { site, issuer: format!("{origin}/.watchgate/ssf"), origin, upstream }
    }
}

impl Plan {
    pub fn with(self, prepare: impl FnOnce(Site) -> Site) -> Self {
        Self { site: prepare(self.site), ..self }
    }

    /// Adds keys to `[federation]`.
    pub fn federation(self, keys: &str) -> Self {
        self.site.edit("watchgate.toml", "[federation]\n", &format!("[federation]\n{keys}\n"));
        self
    }

    pub fn party(self, name: &str, fields: &[&str], keys: &str) -> Self {
        let table = format!(
            "[[party]]\nname = {name:?}\nfields = {fields:?}\nsubjects_of = [\"old\", \"new\"]\n\
             secret_file = \"party.secret\"\n{keys}"
        );
        self.with(|site| site.config(&table))
    }

    /// The source `name`, at which this gateway is the party `client`.
    pub fn source(self, name: &str, issuer: &str, client: &str, fields: &[&str], keys: &str) -> Self {
        let table = format!(
            "[[signal_source]]\nname = {name:?}\nissuer = {issuer:?}\naudience = {client:?}\nfields = {fields:?}\n\
             subjects_of = [\"old\", \"new\"]\nclient = {{ id = {client:?}, secret_file = \"party.secret\" }}\n{keys}"
        );
        self.with(|site| site.config(&table))
    }

    pub fn policy(self, cedar: &str) -> Self {
        self.with(|site| site.policy(cedar))
    }

    #[track_caller]
    pub fn start(self) -> Node {
        let Self { site, issuer, origin, upstream } = self;
        Node { scene: Scene { gateway: site.start(), upstream }, issuer, origin }
    }
}

impl Node {
    /// As an administrator.
    #[track_caller]
    pub fn grant(&self, subject: &str, party: &str, fields: &[&str]) {
        self.admin_ok("PATCH", &format!("/v1/consents/{subject}"), json!({party: fields}));
    }

    #[track_caller]
    pub fn report(&self, subject: &str, attributes: Value) {
        self.set(&format!("Subject/{}", subject.replace('/', "%2F")), attributes);
    }

    #[track_caller]
    pub fn identities(&self, subject: &str) -> Value {
        self.admin_ok("GET", &format!("/v1/consents/{subject}"), Value::Null)["identities"].take()
    }

    /// All that it has seen and heard of the subject, as JSON text.
    pub fn knows(&self, subject: &str) -> String {
        self.admin("GET", &format!("/v1/signals/{subject}"), Value::Null).text()
    }

    #[track_caller]
    pub fn await_knowledge(&self, subject: &str, part: &str) {
        eventually(&format!("{part} is known of {subject}"), || self.knows(subject).contains(part));
    }

    pub fn status(&self) -> Value {
        self.admin_ok("GET", "/v1/federation", Value::Null)
    }

    /// How many events wait for its first party.
    #[track_caller]
    pub fn queued(&self) -> u64 {
        self.status()["parties"][0]["stream"]["queued"].as_u64().unwrap()
    }

    /// Until a verification has come through from each of its sources.
    #[track_caller]
    pub fn await_sources(&self) {
        eventually("its streams are verified", || {
            self.status()["sources"].as_array().unwrap().iter().all(|source| source["verified"].is_string())
        });
    }
}

impl Deref for Node {
    type Target = Scene;

    fn deref(&self) -> &Scene {
        &self.scene
    }
}
