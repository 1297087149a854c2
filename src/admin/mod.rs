//! The operator's doors: the admin API with its console, and metrics with health probes.

mod access;
mod accounts;
mod authzen;
mod bulk;
mod change;
mod clients;
mod console;
mod decisions;
mod endpoints;
mod entities;
mod failure;
mod federation;
mod keys;
mod listing;
mod names;
mod policies;
mod probes;
mod revocations;
mod running;
mod server;
mod sharing;
mod users;
mod version;
mod warnings;

use std::sync::Arc;

use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::get;
use axum::{Extension, Router, middleware};
use endpoints::Endpoint;
use failure::Failure;
pub use probes::probes;
pub use server::Servers;

use crate::federation::Federation;
use crate::monitor::Monitor;
use crate::sso::Sso;

type Shared = State<Arc<Monitor>>;

pub fn api(monitor: Arc<Monitor>, sso: Arc<Sso>, federation: Arc<Federation>) -> Router {
    let add = |router: Router<_>, Endpoint { path, handler, right, .. }| {
        router.route(
            path,
            handler.route_layer(middleware::from_fn_with_state((monitor.clone(), right), access::authorize)),
        )
    };
    (endpoints::all().into_iter().fold(Router::new(), add))
        .route(access::ME, get(access::me))
        .fallback(async || Failure::new(StatusCode::NOT_FOUND, "the admin API has no such path"))
        .layer(middleware::from_fn_with_state(monitor.clone(), access::authenticate))
        .route(authzen::METADATA, get(authzen::metadata))
        .route(endpoints::DESCRIPTION, get(endpoints::description))
        .merge(console::pages())
        .layer(Extension(sso))
        .layer(Extension(federation))
        .layer(middleware::from_fn(authzen::echo_request_id))
        .layer(middleware::map_response(console::guard))
        .with_state(monitor)
}
