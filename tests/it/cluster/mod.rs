//! Several gateways on one NATS JetStream. What they do under faults is in `faults`.

mod connecting;
mod federation;
mod kit;
mod log;
mod moving;
mod mqtt;
mod sharing;
mod signing_in;
