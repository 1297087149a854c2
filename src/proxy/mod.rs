//! The door that clients come through: listeners, admission, and a relay for each kind of stream.

mod balancer;
mod drain;
mod handshake;
mod http;
mod limiter;
mod mqtt;
mod pipe;
mod server;
mod websocket;

pub use server::Gateway;
