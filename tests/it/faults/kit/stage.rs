//! What the gateways of a fault test stand in front of.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use super::recorder::Recorder;
use super::*;

pub const LEASE: &str = "lease = \"2s\"";
/// The default. It outlasts an election among NATS servers.
pub const LONG_LEASE: &str = "lease = \"20s\"";

/// An upstream and a broker, each behind a relay that can fail.
pub struct Stage {
    pub to_upstream: TcpRelay,
    pub to_broker: TcpRelay,
    /// Nodes are copies of it.
    pub site: Site,
    pub(super) recorder: Arc<Recorder>,
    pub(super) broker: Mosquitto,
    _upstream: Upstream,
}

/// It dereferences to its `Gateway`.
pub struct Node {
    gateway: Gateway,
    pub(super) mqtt: Port,
}

impl Stage {
    pub fn start() -> Self {
        let recorder = Arc::new(Recorder::default());
        let own = recorder.clone();
        let upstream = Upstream::scripted(move |request, wire| traffic::serve(&own, request, wire));
        let broker = Mosquitto::start("set_tcp_nodelay true");
        let (to_upstream, to_broker) = (TcpRelay::to(upstream.address), TcpRelay::to(broker.port.address()));
        let site = Site::new()
            .settings("threads = 2")
            .policy("permit (principal, action, resource) unless { principal has barred };")
            .route("broker", "/mqtt", &format!("mqtt://{}", to_broker.address), "protocol = \"mqtt\"\ntimeout = \"3s\"")
            .route("app", "/{*rest}", &format!("http://{}", to_upstream.address), "timeout = \"3s\"");
        Self { to_upstream, to_broker, site, recorder, broker, _upstream: upstream }
    }

    #[track_caller]
    pub fn node(&self, prepare: impl FnOnce(Site) -> Site) -> Node {
        let mqtt = Port::reserve();
        let listener = format!("[[listener]]\naddress = \"{mqtt}\"\nprotocol = \"mqtt\"\nroute = \"broker\"");
        Node { gateway: prepare(self.site.sibling().config(&listener)).start(), mqtt }
    }

    /// `keys` are for `[store]`.
    #[track_caller]
    pub fn member(&self, nats: &Nats, keys: &str) -> Node {
        self.node(|site| site.store(&nats.urls(), keys))
    }

    /// A member whose only way to NATS is the relay that comes with it.
    #[track_caller]
    pub fn remote_member(&self, nats: &Nats, keys: &str, prepare: impl FnOnce(Site) -> Site) -> (Node, TcpRelay) {
        let relay = TcpRelay::to(nats.servers[0].port.address());
        (self.node(|site| prepare(site.store(&[format!("nats://{}", relay.address)], keys))), relay)
    }
}

impl Node {
    #[track_caller]
    pub fn await_readiness(&self, status: u16) {
        eventually(&format!("/readyz answers {status}"), || self.probe("/readyz").status == status);
    }

    /// The answer to someone whom nothing has cut.
    #[track_caller]
    pub fn verdict(&self) -> String {
        self.get("/", &self.token("bystander")).verdict()
    }
}

impl Deref for Node {
    type Target = Gateway;

    fn deref(&self) -> &Gateway {
        &self.gateway
    }
}

impl DerefMut for Node {
    fn deref_mut(&mut self) -> &mut Gateway {
        &mut self.gateway
    }
}
