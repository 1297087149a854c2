"""Three gateways on three NATS servers."""
