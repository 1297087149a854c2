//! A gateway with all four kinds of listener, in front of a broker.

use super::*;
use crate::rig::{Authority, Gateway, wait_for};

/// Everything is allowed but the vault, and what a subject's stored attributes take away.
const POLICY: &str = r#"
permit (principal, action, resource);
forbid (principal, action, resource == Device::"vault");
forbid (principal, action == Action::"connect", resource == Route::"broker")
when { principal has connect && principal.connect.contains("broker") };
forbid (principal, action == Action::"publish", resource is Device)
when { principal has publish && principal.publish.contains(resource.params.id) };
forbid (principal, action == Action::"subscribe", resource is Device)
when { principal has subscribe && principal.subscribe.contains(resource.params.id) };
forbid (principal, action == Action::"receive", resource is Device)
when { principal has receive && principal.receive.contains(resource.params.id) };
"#;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Door {
    #[default]
    Tcp,
    Tls,
    Ws,
    Wss,
}

#[derive(Default)]
pub struct Plan<'a> {
    /// How the gateway reaches the broker.
    pub upstream: Door,
    /// Top-level keys.
    pub settings: &'a str,
    /// Keys for the route, and then further tables.
    pub route: &'a str,
    /// In place of the usual one.
    pub policy: Option<&'a str>,
    /// Lines for `mosquitto.conf`.
    pub broker: &'a str,
    /// For the folders of both.
    pub files: &'a [(&'a str, &'a str)],
    /// Whether a [`Tap`] sits between the two.
    pub tapped: bool,
    /// See [`Site::capped`].
    pub capped: bool,
}

/// Topics under `city/<id>/` belong to `Device::<id>`.
pub struct City {
    pub gateway: Gateway,
    pub broker: Mosquitto,
    /// The broker's listener that the gateway uses.
    pub upstream: String,
    pub tap: Option<Tap>,
    authority: Authority,
    ports: [Port; 4],
}

impl Door {
    pub const ALL: [Self; 4] = [Self::Tcp, Self::Tls, Self::Ws, Self::Wss];

    fn url(self, address: impl std::fmt::Display) -> String {
        let (scheme, path) = [("mqtt", ""), ("mqtts", ""), ("ws", "/mqtt"), ("wss", "/mqtt")][self as usize];
        format!("{scheme}://{address}{path}")
    }
}

impl Plan<'_> {
    pub fn start(self) -> City {
        let (authority, ports) = (Authority::generate(), [(); 4].map(|()| Port::reserve()));
        let (leaf, ca) = (authority.issue(&["127.0.0.1"]), authority.pem());
        let files = [self.files, &[("ca.pem", &ca), ("cert.pem", &leaf.cert), ("key.pem", &leaf.key)]].concat();
        let [tcp, tls, wss, upstream] = &ports;

        let mut lines = format!("{}\nlistener {} 127.0.0.1\nsocket_domain ipv4\n", self.broker, upstream.number());
        let mut keys = String::from("protocol = \"mqtt\"\n");
        if matches!(self.upstream, Door::Ws | Door::Wss) {
            lines += "protocol websockets\n";
        }
        if matches!(self.upstream, Door::Tls | Door::Wss) {
            lines += "cafile ca.pem\ncertfile cert.pem\nkeyfile key.pem\n";
            keys += "upstream_tls = { ca_file = \"ca.pem\" }\n";
        }
        let broker = Mosquitto::start_with_files(&format!("set_tcp_nodelay true\n{lines}"), &files);
        let tap = self.tapped.then(|| Tap::start(upstream.address()));

        let url = self.upstream.url(tap.as_ref().map_or(upstream.address(), |tap| tap.address));
        let (native, secure) =
            ("protocol = \"mqtt\"\nroute = \"broker\"", "tls = { cert = \"cert.pem\", key = \"key.pem\" }");
        let site = (files.iter().fold(Site::new(), |site, (name, content)| site.file(name, content)))
            .settings(self.settings)
            .issuer_keys("leeway = \"0s\"")
            .config(&format!("[[listener]]\naddress = \"{tcp}\"\n{native}"))
            .config(&format!("[[listener]]\naddress = \"{tls}\"\n{native}\n{secure}"))
            .config(&format!("[[listener]]\naddress = \"{wss}\"\n{secure}"))
            .route("broker", "/mqtt", &url, &(keys + self.route))
            .config("[[route.topic]]\npattern = \"city/{id}/{*rest}\"\nresource = \"Device::{id}\"")
            .policy(self.policy.unwrap_or(POLICY));
        let site = if self.capped { site.capped() } else { site };
        City { gateway: site.start(), broker, upstream: self.upstream.url(upstream), tap, authority, ports }
    }
}

impl City {
    pub fn start() -> Self {
        Plan::default().start()
    }

    pub fn port(&self, door: Door) -> &Port {
        [&self.ports[0], &self.ports[1], &self.gateway.port, &self.ports[2]][door as usize]
    }

    pub fn url(&self, door: Door) -> String {
        door.url(self.port(door))
    }

    /// A connection that has not sent its CONNECT.
    pub fn open(&self, door: Door) -> Client {
        let address = self.port(door).address();
        let secure = |alpn| Wire::connect_tls(address, "127.0.0.1", self.authority.client(&[alpn])).unwrap();
        match door {
            Door::Tcp => Client::stream(Wire::connect(address)),
            Door::Tls => Client::stream(secure("mqtt")),
            Door::Ws => Client::upgrade(Wire::connect(address), &[]),
            Door::Wss => Client::upgrade(secure("http/1.1"), &[]),
        }
    }

    /// A CONNECT with the subject's token, and a client id of its own.
    pub fn login(&self, version: Version, subject: &str) -> Connect {
        Connect::new(version, &format!("client-{:x}", fastrand::u32(..))).password(&self.gateway.token(subject))
    }

    #[track_caller]
    pub fn enter(&self, connect: &Connect) -> Client {
        self.open(Door::Tcp).connect(connect)
    }

    #[track_caller]
    pub fn client(&self, version: Version, subject: &str) -> Client {
        self.enter(&self.login(version, subject))
    }

    /// A client of the broker itself.
    pub fn direct(&self) -> Client {
        Client::stream(Wire::connect(self.broker.port.address())).connect(&Connect::new(V5, ""))
    }

    /// A client of the broker itself that hears every message.
    pub fn witness(&self) -> Client {
        let mut witness = self.direct();
        witness.subscribe("#", 0);
        witness
    }

    /// Replaces the devices, or for `connect` the routes, on which the subject is denied the action.
    #[track_caller]
    pub fn deny(&self, subject: &str, action: &str, names: &[&str]) {
        self.gateway.set(&format!("Subject/city%2F{subject}"), json!({action: names}));
    }

    /// The subject's open streams in the sessions listing.
    pub fn streams(&self, subject: &str) -> Vec<Value> {
        let listing = self.gateway.admin_ok("GET", "/v1/sessions", Value::Null);
        let sessions = listing["sessions"].as_array().unwrap().iter().filter(|session| session["subject"] == subject);
        sessions.flat_map(|session| session["streams"].as_array().unwrap().clone()).collect()
    }

    /// The id by which the broker knows the subject's only connection.
    #[track_caller]
    pub fn broker_id(&self, subject: &str) -> String {
        let [stream] = wait_for("it has one stream", || <[Value; 1]>::try_from(self.streams(subject)).ok());
        stream["broker_client_id"].as_str().unwrap().into()
    }

    /// How often the broker's log has `text`.
    pub fn broker_logged(&self, text: &str) -> usize {
        self.broker.process.stderr().matches(text).count()
    }

    /// Waits until the broker has seen that connection end, in whatever way.
    #[track_caller]
    pub fn broker_lost(&self, broker_id: &str) {
        eventually("the broker has lost the client", || {
            self.broker_logged(&format!("Client {broker_id} ")) + self.broker_logged(&format!("client {broker_id},"))
                > 0
        });
    }
}
