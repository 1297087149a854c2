//! What all changing calls share: `?dry_run=true`, `If-Match`, the audit line, the answer.

use std::sync::Arc;

use axum::Json;
use axum::extract::FromRequestParts;
use axum::http::StatusCode;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use serde::Deserialize;
use serde_json::{Value, json};

use super::access::Admin;
use super::failure::{Failure, Options};
use super::version::Expectation;
use crate::clock::Unix;
use crate::config::Period;
use crate::monitor::{Applied, ChangeError, Confirm, Edit, Mode, Monitor, Preview};

/// A call that changes something.
pub struct Call {
    monitor: Arc<Monitor>,
    name: String,
    pub mode: Mode,
    pub admin: Admin,
    ttl: Option<Period>,
    expectation: Expectation,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ChangeOptions {
    #[serde(default)]
    dry_run: bool,
    ttl: Option<Period>,
}

impl FromRequestParts<Arc<Monitor>> for Call {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, monitor: &Arc<Monitor>) -> Result<Self, Failure> {
        let Options(ChangeOptions { dry_run, ttl }) = Options::from_request_parts(parts, monitor).await?;
        Ok(Self { ttl, ..Self::new(monitor.clone(), parts, dry_run)? })
    }
}

impl Call {
    /// For a call that reads its options itself.
    pub fn new(monitor: Arc<Monitor>, head: &Parts, dry_run: bool) -> Result<Self, Failure> {
        let admin = head
            .extensions
            .get::<Admin>()
            .ok_or_else(|| Failure::new(StatusCode::INTERNAL_SERVER_ERROR, "nobody was authenticated"))?;
        Ok(Self {
            monitor,
            name: format!("{} {}", head.method, head.uri.path()),
            mode: if dry_run { Mode::DryRun } else { Mode::Apply },
            admin: admin.clone(),
            ttl: None,
            expectation: Expectation::of(&head.headers).map_err(Failure::malformed)?,
        })
    }

    /// For a call that replaces something that has a tag.
    pub fn take_expectation(&mut self) -> Expectation {
        std::mem::take(&mut self.expectation)
    }

    /// For a call that writes attributes: from the time of the change to the end of their life.
    pub fn take_lifetime(&mut self) -> impl Fn(Unix) -> Option<Unix> + Clone + use<> {
        let ttl = self.ttl.take();
        move |now| ttl.map(|ttl| now + ttl.whole_seconds())
    }

    /// Makes a change whose value is the answer. `detail` is for the audit log: names, never attribute values.
    pub async fn edit(
        self,
        status: StatusCode,
        detail: Value,
        edit: impl FnOnce(&mut Edit) -> Result<Value, ChangeError> + Clone + Send + 'static,
    ) -> Result<Response, Failure> {
        let mode = self.mode;
        self.run(status, detail, move |monitor, confirm| {
            monitor.change(mode, |next| confirm().and_then(|()| edit.clone()(next)))
        })
        .await
    }

    /// The change and its audit line go together, even if the caller hangs up meanwhile. `change` must confirm
    /// once it has its turn, as it may have waited behind the change that took the caller's right away.
    pub async fn run(
        self,
        status: StatusCode,
        detail: Value,
        change: impl FnOnce(&Arc<Monitor>, Confirm<'_>) -> Result<Applied<Value>, ChangeError> + Send + 'static,
    ) -> Result<Response, Failure> {
        let Self { monitor, name, mode, admin, ttl, expectation } = self;
        if ttl.is_some() {
            return Err(Failure::malformed("`ttl` belongs to calls that write attributes"));
        }
        if expectation != Expectation::None {
            return Err(Failure::malformed("this call takes neither If-Match nor If-None-Match"));
        }
        let answer = move |monitor: &Arc<Monitor>| {
            let applied =
                change(monitor, &|| admin.confirm(monitor).map_err(|reason| ChangeError::Refused(reason, admin.id)))?;
            if mode == Mode::DryRun {
                return Ok(Json(preview(monitor, &admin, applied)).into_response());
            }
            let cuts = applied.streams_cut();
            monitor.audit.record(
                "admin",
                &json!({"request_id": admin.id, "by": admin.name, "call": name, "change": detail, "streams_cut": cuts}),
            );
            let headers = [("x-request-id", admin.id.to_string()), ("x-watchgate-streams-cut", cuts.to_string())];
            Ok(match status {
                StatusCode::NO_CONTENT => (status, headers).into_response(),
                _ => (status, headers, Json(applied.value)).into_response(),
            })
        };
        monitor.blocking(answer).await
    }
}

/// Beside `cuts`, only what there is something to say about.
fn preview(monitor: &Monitor, admin: &Admin, applied: Applied<Value>) -> Value {
    let Preview { cuts, suspensions, unreached } = monitor.preview(&applied);
    let lockout = (applied.imagined.zip(admin.errand.as_ref()))
        .and_then(|((imagined, _), errand)| errand.verdict(&imagined, monitor.clock.now()).err());
    let others = [
        ("suspensions", json!(suspensions)),
        ("locks_you_out", json!(lockout)),
        ("diagnostics", json!(applied.warnings)),
        ("unreached", json!(unreached)),
    ];
    let others = others.into_iter().filter(|(_, value)| !value.is_null() && *value != json!([]));
    [("cuts", json!(cuts))].into_iter().chain(others).collect()
}
