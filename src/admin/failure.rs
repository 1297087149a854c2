//! The admin API's errors, and extractors that fail with them.

use std::time::Duration;

use axum::body::Bytes;
use axum::extract::{FromRequest, FromRequestParts, Query, Request};
use axum::http::request::Parts;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::config::json::{self, Keys};
use crate::config::text;

use crate::monitor::ChangeError;
use crate::reason::Reason;
use crate::telemetry::RequestId;

const MAX_BODY_BYTES: usize = 1 << 20;
const BODY_TIMEOUT: Duration = Duration::from_mins(2);

/// Becomes a problem document. Only administrators see it, so it names the cause.
#[derive(Debug)]
pub struct Failure {
    status: StatusCode,
    detail: String,
    /// Further members of the document.
    more: Vec<(&'static str, Value)>,
}

/// A JSON body without repeated keys, in any encoding that a file may have.
pub struct Body<T>(pub T);

/// The names in the path.
pub struct Path<T>(pub T);

/// The query string. Types for it refuse unknown names: a misspelt `dry_run` must not change anything.
pub struct Options<T>(pub T);

#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NoOptions {}

impl Failure {
    pub fn new(status: StatusCode, detail: impl ToString) -> Self {
        Self { status, detail: detail.to_string(), more: Vec::new() }
    }

    /// The caller may be anyone, so it reveals no policy.
    pub fn refused(reason: Reason, id: RequestId) -> Self {
        let (status, detail) = match reason {
            Reason::StepUp => (StatusCode::UNAUTHORIZED, "this needs a stronger sign-in"),
            Reason::BadOrigin => (StatusCode::FORBIDDEN, "this cannot be done from a page of another site"),
            Reason::Unavailable => {
                (StatusCode::SERVICE_UNAVAILABLE, "this node has no lease, or a context provider does not answer")
            }
            Reason::BadRequest => (StatusCode::BAD_REQUEST, "the path is malformed"),
            _ if reason.is_credential() => {
                (StatusCode::UNAUTHORIZED, "this needs the admin token as a bearer token, or a sign-in")
            }
            _ => (StatusCode::FORBIDDEN, "the policies do not let you do this"),
        };
        Self::new(status, detail).with("reason", json!(reason)).with("request_id", json!(id))
    }

    pub fn with(mut self, name: &'static str, value: Value) -> Self {
        self.more.push((name, value));
        self
    }

    pub fn malformed(detail: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, detail)
    }

    pub fn invalid(detail: impl ToString) -> Self {
        Self::new(StatusCode::UNPROCESSABLE_ENTITY, detail)
    }
}

impl From<ChangeError> for Failure {
    fn from(error: ChangeError) -> Self {
        match error {
            ChangeError::Invalid(_) => Self::invalid(error),
            ChangeError::Missing(_) => Self::new(StatusCode::NOT_FOUND, error),
            ChangeError::Store(_) => Self::new(StatusCode::SERVICE_UNAVAILABLE, error),
            ChangeError::Unsaved { ref revocations, streams_cut, .. } => {
                Self::new(StatusCode::INSUFFICIENT_STORAGE, &error)
                    .with("durable", json!(false))
                    .with("revocations", json!(revocations))
                    .with("streams_cut", json!(streams_cut))
            }
            ChangeError::Stale(_) => Self::new(StatusCode::PRECONDITION_FAILED, error),
            ChangeError::Blind(_) => Self::new(StatusCode::PRECONDITION_REQUIRED, error),
            ChangeError::Refused(reason, id) => Self::refused(reason, id),
            ChangeError::Policy(ref diagnostics) => Self::invalid(&error).with("diagnostics", json!(diagnostics)),
            ChangeError::Files(diagnostics) => {
                Self::invalid("the files have errors, so the previous version keeps serving")
                    .with("diagnostics", json!(diagnostics))
            }
        }
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let Self { status, detail, more } = self;
        let mut body = json!({"title": status.canonical_reason(), "status": status.as_u16(), "detail": detail});
        if let Some(members) = body.as_object_mut() {
            members.extend(more.into_iter().map(|(name, value)| (name.to_owned(), value)));
        }
        let challenge = (status == StatusCode::UNAUTHORIZED)
            .then_some([(header::WWW_AUTHENTICATE, r#"Bearer realm="watchgate-admin""#)]);
        (status, challenge, [(header::CONTENT_TYPE, "application/problem+json")], body.to_string()).into_response()
    }
}

/// A whole body of at most `limit` bytes.
pub async fn read_body(request: Request, limit: usize) -> Result<Bytes, Failure> {
    match tokio::time::timeout(BODY_TIMEOUT, axum::body::to_bytes(request.into_body(), limit)).await {
        Ok(Ok(bytes)) => Ok(bytes),
        Ok(Err(_)) => Err(Failure::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            format!("the body is incomplete or larger than {} MiB", limit >> 20),
        )),
        Err(_) => Err(Failure::new(StatusCode::REQUEST_TIMEOUT, "the body took too long")),
    }
}

impl<S: Sync, T: DeserializeOwned> FromRequest<S> for Body<T> {
    type Rejection = Failure;

    async fn from_request(request: Request, _: &S) -> Result<Self, Failure> {
        let text = text::decode(&read_body(request, MAX_BODY_BYTES).await?).map_err(Failure::malformed)?;
        match json::parse(text.as_bytes(), Keys::Exact)
            .map_err(|error| Failure::malformed(format!("the body is not valid JSON: {error}")))?
        {
            object @ serde_json::Value::Object(_) => serde_json::from_value(object).map(Self).map_err(Failure::invalid),
            _ => Err(Failure::invalid("the body must be a JSON object")),
        }
    }
}

impl<S: Sync, T: DeserializeOwned> FromRequestParts<S> for Options<T> {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Failure> {
        Query::try_from_uri(&parts.uri)
            .map(|Query(options)| Self(options))
            .map_err(|rejection| Failure::malformed(rejection.body_text()))
    }
}

impl<S: Send + Sync, T: DeserializeOwned + Send> FromRequestParts<S> for Path<T> {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Failure> {
        let names = axum::extract::Path::from_request_parts(parts, state).await;
        names.map(|names| Self(names.0)).map_err(|rejection| Failure::malformed(rejection.body_text()))
    }
}
