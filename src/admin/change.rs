//! What all changing calls share: `?dry_run=true`, `If-Match`, the audit line, warnings, the answer.

use std::sync::Arc;

use axum::Json;
use axum::extract::FromRequestParts;
use axum::http::StatusCode;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::access::Admin;
use super::failure::{Failure, Options};
use super::version::Expectation;
use super::warnings::{Reply, Warnings};
use crate::clock::Unix;
use crate::config::Period;
use crate::monitor::{Applied, ChangeError, Confirm, Edit, Mode, Monitor, Preview, Snapshot};

/// A call that changes something.
pub struct Call {
    monitor: Arc<Monitor>,
    name: String,
    pub mode: Mode,
    pub admin: Admin,
    /// What is known before the change. The edit may find more.
    pub warnings: Warnings,
    ttl: Option<Period>,
    replace: bool,
    expectation: Expectation,
}

/// How a PATCH treats a record that it names.
#[derive(Clone, Copy)]
pub enum Records {
    /// As a JSON merge patch does: members that it does not name stay.
    Merge,
    Replace,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ChangeOptions {
    #[serde(default)]
    dry_run: bool,
    ttl: Option<Period>,
    #[serde(default)]
    replace: bool,
}

impl Records {
    /// Readies `stored` for a merge of `patch`.
    pub fn prepare(self, stored: &mut Map<String, Value>, patch: &Map<String, Value>) {
        if let Self::Replace = self {
            // Emptied in place, so that setting the same value again changes nothing.
            stored.iter_mut().filter(|(name, _)| patch.contains_key(*name)).for_each(|(_, old)| *old = Value::Null);
        }
    }

    /// Applies `patch` to `stored`.
    pub fn patch(self, stored: &mut Map<String, Value>, patch: Map<String, Value>) {
        self.prepare(stored, &patch);
        crate::config::json::merge(stored, patch);
    }
}

impl FromRequestParts<Arc<Monitor>> for Call {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, monitor: &Arc<Monitor>) -> Result<Self, Failure> {
        let Options(ChangeOptions { dry_run, ttl, replace }) = Options::from_request_parts(parts, monitor).await?;
        Ok(Self { ttl, replace, ..Self::new(monitor.clone(), parts, dry_run)? })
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
            warnings: Warnings::default(),
            ttl: None,
            replace: false,
            expectation: Expectation::of(&head.headers).map_err(Failure::malformed)?,
        })
    }

    /// For a call that replaces something that has a tag.
    pub fn take_expectation(&mut self) -> Expectation {
        std::mem::take(&mut self.expectation)
    }

    /// For a call that patches attributes or claims.
    pub fn take_records(&mut self) -> Records {
        if std::mem::take(&mut self.replace) { Records::Replace } else { Records::Merge }
    }

    /// Whether the call was given a `ttl` that is not taken yet.
    pub fn has_lifetime(&self) -> bool {
        self.ttl.is_some()
    }

    /// The facts and files as they are before the change.
    pub fn snapshot(&self) -> Arc<Snapshot> {
        Arc::clone(&self.monitor.snapshot())
    }

    /// For a call that writes attributes: from the time of the change to the end of their life.
    pub fn take_lifetime(&mut self) -> impl Fn(Unix) -> Option<Unix> + Clone + use<> {
        let ttl = self.ttl.take();
        move |now| ttl.map(|ttl| now + ttl.whole_seconds())
    }

    /// Makes a change whose value is the answer. `detail` is for the audit log: names, never attribute values.
    pub async fn edit<T: Into<Reply>>(
        self,
        status: StatusCode,
        detail: Value,
        edit: impl FnOnce(&mut Edit) -> Result<T, ChangeError> + Clone + Send + 'static,
    ) -> Result<Response, Failure> {
        let mode = self.mode;
        self.run(status, detail, move |monitor, confirm| {
            monitor.change(mode, |next| confirm().and_then(|()| edit.clone()(next)))
        })
        .await
    }

    /// The change and its audit line go together, even if the caller hangs up meanwhile. `change` must confirm
    /// once it has its turn, as it may have waited behind the change that took the caller's right away.
    pub async fn run<T: Into<Reply>>(
        self,
        status: StatusCode,
        detail: Value,
        change: impl FnOnce(&Arc<Monitor>, Confirm<'_>) -> Result<Applied<T>, ChangeError> + Send + 'static,
    ) -> Result<Response, Failure> {
        let Self { monitor, name, mode, admin, mut warnings, ttl, replace, expectation } = self;
        if ttl.is_some() {
            return Err(Failure::malformed("`ttl` belongs to calls that write attributes"));
        }
        if replace {
            return Err(Failure::malformed("`replace` belongs to a PATCH of attributes or claims"));
        }
        if expectation != Expectation::None {
            return Err(Failure::malformed("this call takes neither If-Match nor If-None-Match"));
        }
        let answer = move |monitor: &Arc<Monitor>| {
            let applied =
                change(monitor, &|| admin.confirm(monitor).map_err(|reason| ChangeError::Refused(reason, admin.id)))?;
            let applied = applied.map(|value| {
                let reply: Reply = value.into();
                warnings.add(reply.warnings);
                reply.body
            });
            if mode == Mode::DryRun {
                return Ok((warnings.headers(), Json(preview(monitor, &admin, applied, &warnings))).into_response());
            }
            let cuts = applied.streams_cut();
            monitor.audit.record(
                "admin",
                &json!({"request_id": admin.id, "by": admin.name, "call": name, "change": detail, "streams_cut": cuts}),
            );
            let headers = [("x-request-id", admin.id.to_string()), ("x-watchgate-streams-cut", cuts.to_string())];
            Ok(match status {
                StatusCode::NO_CONTENT => (status, warnings.headers(), headers).into_response(),
                _ => (status, warnings.headers(), headers, Json(applied.value)).into_response(),
            })
        };
        monitor.blocking(answer).await
    }
}

/// Beside `cuts`, only what there is something to say about.
fn preview(monitor: &Monitor, admin: &Admin, applied: Applied<Value>, warnings: &Warnings) -> Value {
    let Preview { cuts, suspensions, unreached } = monitor.preview(&applied);
    let lockout = (applied.imagined.zip(admin.errand.as_ref()))
        .and_then(|((imagined, _), errand)| errand.verdict(&imagined, monitor.clock.now()).err());
    let others = [
        ("suspensions", json!(suspensions)),
        ("locks_you_out", json!(lockout)),
        ("diagnostics", json!(applied.warnings)),
        ("warnings", json!(warnings)),
        ("unreached", json!(unreached)),
    ];
    let others = others.into_iter().filter(|(_, value)| !value.is_null() && *value != json!([]));
    [("cuts", json!(cuts))].into_iter().chain(others).collect()
}
