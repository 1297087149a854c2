//! Tells gRPC calls from requests that only claim to be one.
//!
//! A gRPC server may keep its head until it has a first message, and gRPC has deadlines of its own. So a route's
//! `timeout` spares it, but never on the client's word alone.

use http::{HeaderMap, Method, Version};
use pingora_http::RequestHeader;

use super::headers;
use crate::net::Endpoint;
use crate::routing::Route;

/// Whether a request or a response says that it is gRPC, or gRPC-Web.
pub fn is_claimed(headers: &HeaderMap) -> bool {
    headers::has_type(headers, "application/grpc")
}

/// Whether `timeout` spares a request that [claims](is_claimed) to be gRPC. `over_h2` is about the way to `endpoint`.
pub fn is_spared(request: &RequestHeader, route: &Route, endpoint: &Endpoint, over_h2: bool) -> bool {
    let is_call = request.version == Version::HTTP_2 && request.method == Method::POST;
    route.grpc.unwrap_or(is_call && over_h2 && endpoint.serves_grpc())
}
