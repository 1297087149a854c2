//! Who brought an audit line about. The log's room is shared out among them.

use std::net::IpAddr;

use serde_json::{Value as Json, json};

use crate::quota::client_network;

/// The caller that an audit line is counted against.
#[derive(Clone, Copy, Hash)]
pub enum Origin<'a> {
    Subject {
        issuer: &'a str,
        subject: &'a str,
    },
    /// A client that has not shown who it is.
    Network(IpAddr),
    /// A signal source, or whoever claims to be it.
    Source(Option<&'a str>),
    /// The gateway itself, which has a share for each event.
    Gateway(&'static str),
}

impl<'a> Origin<'a> {
    pub fn address(address: IpAddr) -> Self {
        Self::Network(client_network(address))
    }

    /// The origin that a line's members name. The address goes first, as a refused client may name anyone.
    pub(super) fn among(event: &'static str, members: &'a Json) -> Self {
        let text = |name| members.get(name).and_then(Json::as_str);
        match (text("ip").and_then(|ip| ip.parse().ok()), text("issuer").zip(text("subject"))) {
            (Some(address), _) => Self::address(address),
            (None, Some((issuer, subject))) => Self::Subject { issuer, subject },
            _ if members.get("source").is_some() => Self::Source(text("source")),
            _ => Self::Gateway(event),
        }
    }

    /// The members that name it in a line.
    pub(super) fn members(self) -> Json {
        match self {
            Self::Subject { issuer, subject } => json!({"issuer": issuer, "subject": subject}),
            Self::Network(network) => json!({"ip": network}),
            Self::Source(source) => json!({"source": source}),
            Self::Gateway(_) => json!({}),
        }
    }
}
