//! `/v1/sessions`, `/v1/cluster` and `/v1/reload`: the running gateways, rather than what they store.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use serde::Deserialize;
use serde_json::{Value, json};

use super::Shared;
use super::change::Call;
use super::failure::{Failure, NoOptions, Options};
use super::listing::{Search, page_size};
use crate::config::Trigger;
use crate::monitor::SessionQuery;

/// Of one session.
const STREAMS_SHOWN: usize = 1000;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Listing {
    issuer: Option<String>,
    subject: Option<String>,
    #[serde(default)]
    search: Search,
    #[serde(default)]
    with_streams: bool,
    streams: Option<usize>,
    after: Option<String>,
    limit: Option<usize>,
}

pub async fn sessions(
    State(monitor): Shared,
    Options(Listing { issuer, subject, search, with_streams, streams, after, limit }): Options<Listing>,
) -> Result<Json<Value>, Failure> {
    let limit = page_size(limit)?;
    let streams = streams.unwrap_or(STREAMS_SHOWN).min(STREAMS_SHOWN);
    let query =
        SessionQuery { issuer, subject, search: search.0, only_with_streams: with_streams, streams, after, limit };
    let page = monitor.blocking(move |monitor| monitor.sessions(&query));
    page.await.map(Json).ok_or_else(|| Failure::malformed("`after` must be the `next` of an earlier page"))
}

pub async fn cluster(State(monitor): Shared, _: Options<NoOptions>) -> Json<Value> {
    Json(monitor.describe_cluster())
}

pub async fn reload(call: Call) -> Result<Response, Failure> {
    let mode = call.mode;
    call.run(StatusCode::OK, Value::Null, move |monitor, confirm| {
        let applied = monitor.reload(mode, Trigger::Request, confirm)?;
        let answer = json!({"diagnostics": applied.warnings});
        Ok(applied.map(|()| answer))
    })
    .await
}
