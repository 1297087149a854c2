//! Sockets, TLS, and the way to a route's upstream.

mod authority;
mod descriptors;
mod health;
mod socket;
mod tally;
pub mod tls;
mod upstream;

use std::net::IpAddr;

pub use authority::Authority;
pub use descriptors::{Descriptor, Idle, Room};
pub use socket::{Socket, accept, adopt, listen};
pub use tally::{Budget, ConnectionPlace, Holding, Moment, StreamPlace, Tallies, Tally};
pub use upstream::{Alpn, Endpoint, Upstream, UpstreamError};

/// How a request reached the admin API. It travels as an extension of the request.
#[derive(Clone, Copy)]
pub struct Arrival {
    pub client: IpAddr,
    /// Else it came through a listener, to `admin.origin`.
    pub at_admin_address: bool,
}
