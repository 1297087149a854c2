//! From a request or a topic to the route, resource and action that policies decide on.

mod body;
mod cors;
mod message;
mod page;
mod path;
mod pattern;
mod query;
mod report;
mod route;
mod router;
mod target;
mod topics;

use std::net::IpAddr;

pub use body::action_from_body;
pub use cors::Cors;
pub use message::{Message, MqttAction, Subscription};
pub use page::Page;
pub use path::CanonicalPath;
pub use report::{Report, Update};
pub use route::Route;
pub use router::{Router, host_name};
use smol_str::SmolStr;
pub use target::{Mapping, Target};

use crate::config::Config;

/// What routing and policies know of a request. It is kept for as long as the stream lives.
#[derive(Clone, Debug)]
pub struct Request {
    /// Absent on a native MQTT listener.
    pub http: Option<HttpRequest>,
    pub address: IpAddr,
}

#[derive(Clone, Debug)]
pub struct HttpRequest {
    pub method: http::Method,
    /// Lower case, without a port.
    pub host: SmolStr,
    pub path: CanonicalPath,
    /// The peer, and then `X-Forwarded-For` from its end; empty without that header.
    pub hops: Box<[IpAddr]>,
    /// It asks for a WebSocket.
    pub upgrade: bool,
    /// What the body asked for, on a route with `action_field`.
    pub body_action: Option<SmolStr>,
    /// Present when it may rest on a cookie or a certificate.
    pub page: Option<Box<Page>>,
}

impl HttpRequest {
    /// The nearest hop that is not a trusted proxy: all before it could have been made up.
    pub fn client(&self, config: &Config) -> Option<IpAddr> {
        self.hops.iter().find(|hop| !config.trusts_proxy(**hop)).or(self.hops.last()).copied()
    }
}
