//! Several gateways on one NATS JetStream.
