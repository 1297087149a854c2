//! Metrics and health. They need no credential.

use axum::Router;
use axum::http::{StatusCode, header};
use axum::routing::get;

use crate::telemetry::METRICS;

/// `readiness` fails with the reason why clients should be sent elsewhere.
pub fn probes(readiness: impl Fn() -> Result<(), &'static str> + Clone + Send + Sync + 'static) -> Router {
    let readiness = move || {
        std::future::ready(match readiness() {
            Ok(()) => (StatusCode::OK, "ready\n".to_owned()),
            Err(cause) => (StatusCode::SERVICE_UNAVAILABLE, format!("{cause}\n")),
        })
    };
    Router::new()
        .route(
            "/metrics",
            get(async || ([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], METRICS.render())),
        )
        .route("/healthz", get(async || "alive\n"))
        .route("/readyz", get(readiness))
}
