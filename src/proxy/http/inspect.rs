//! Reads a JSON body before the decision, for a route that takes its action or a report from it.

use std::time::Duration;

use bytes::{Bytes, BytesMut};
use http::{HeaderMap, header};
use pingora_core::protocols::http::ServerSession;

use super::headers;
use crate::config::json::{self, Keys};
use crate::monitor::Refusal;
use crate::reason::Reason;
use crate::routing::{Request, Route, action_from_body};

const BODY_TIMEOUT: Duration = Duration::from_secs(30);

pub struct Inspected {
    /// Passed on unchanged.
    pub bytes: Bytes,
    pub json: serde_json::Value,
}

pub async fn read(session: &mut ServerSession, route: &Route, request: &mut Request) -> Result<Inspected, Refusal> {
    let bad = |cause: &'static str| Refusal::because(Reason::BadRequest, cause);
    if !is_plain_json(&session.req_header().headers) {
        return Err(bad("The body must be sent as application/json, in UTF-8 and not compressed."));
    }
    let bytes = read_whole(session, route.max_body).await?;
    let json = json::parse(&bytes, Keys::AnyCase)
        .map_err(|_| bad("The body must be one JSON value whose keys differ in more than letter case."))?;
    if let (Some(field), Some(http)) = (&route.action_field, &mut request.http) {
        http.body_action = Some(action_from_body(field, &json).map_err(bad)?);
    }
    Ok(Inspected { bytes, json })
}

pub async fn read_whole(session: &mut ServerSession, limit: usize) -> Result<Bytes, Refusal> {
    let read = tokio::time::timeout(BODY_TIMEOUT, read_within(session, limit)).await;
    read.map_err(|_| Refusal::because(Reason::BadRequest, "The body took too long."))?
}

async fn read_within(session: &mut ServerSession, limit: usize) -> Result<Bytes, Refusal> {
    let too_large = || Refusal::because(Reason::TooLarge, format!("The body is larger than {limit} bytes."));
    let broken = |_| Refusal::because(Reason::BadRequest, "The body is incomplete.");
    if headers::content_length(&session.req_header().headers).is_some_and(|length| length > limit as u64) {
        return Err(too_large());
    }
    headers::invite_body(session).await.map_err(broken)?;
    let mut body = BytesMut::new();
    while let Some(chunk) = session.read_request_body().await.map_err(broken)? {
        if body.len() + chunk.len() > limit {
            return Err(too_large());
        }
        body.extend_from_slice(&chunk);
    }
    Ok(body.freeze())
}

/// The same bytes mean something else as a form, in UTF-7 or once inflated.
fn is_plain_json(headers: &HeaderMap) -> bool {
    let mut types = headers.get_all(header::CONTENT_TYPE).iter();
    let (Some(Ok(declared)), None) = (types.next().map(|value| value.to_str()), types.next()) else { return false };
    let declared = declared.to_ascii_lowercase().replace([' ', '\t', '"'], "");
    let (kind, parameters) = declared.split_once(';').unwrap_or((&declared, ""));
    let is_word = |name: &str| {
        name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-".contains(&byte)) && !name.contains("urlencoded")
    };
    let is_json = kind
        .strip_prefix("application/")
        .is_some_and(|name| name == "json" || name.strip_suffix("+json").is_some_and(is_word));
    is_json
        && matches!(parameters, "" | "charset=utf-8" | "charset=utf8")
        && !headers.contains_key(header::CONTENT_ENCODING)
}
