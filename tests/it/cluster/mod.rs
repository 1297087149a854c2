//! Several gateways on one NATS JetStream. What they do under faults is in `faults`.

mod apart;
mod changes;
mod connecting;
mod federation;
mod kit;
mod log;
mod moving;
mod mqtt;
mod quota;
mod signing_in;
mod strain;
