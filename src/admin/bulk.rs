//! `/v1/import` and `/v1/export`

use axum::extract::{Request, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::Deserialize;
use serde_json::json;
use tokio::sync::Mutex;

use super::Shared;
use super::change::Call;
use super::failure::{Failure, Options, read_body};
use crate::bulk::{self, Format, Import};
use crate::config::sheet::{Decimal, Fault};
use crate::config::text;
use crate::facts::{Invalid, uid};

/// Each of these calls holds a whole file in memory, so they take turns.
static TURN: Mutex<()> = Mutex::const_new(());

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ImportOptions {
    #[serde(default)]
    dry_run: bool,
    decimal: Option<Decimal>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ExportOptions {
    #[serde(default)]
    format: Format,
    #[serde(rename = "type")]
    kind: Option<String>,
}

pub async fn import(
    State(monitor): Shared,
    Options(ImportOptions { dry_run, decimal }): Options<ImportOptions>,
    request: Request,
) -> Result<Response, Failure> {
    let (head, body) = request.into_parts();
    let (call, turn) = (Call::new(monitor.clone(), &head, dry_run)?, TURN.lock().await);
    let body = read_body(Request::new(body), bulk::MAX_BYTES).await?;
    // Parsing takes seconds, in which revocations must not wait.
    let parsed = monitor.blocking(move |_| {
        let text = text::decode(&body).map_err(|error| Fault::new(error.line, &error))?;
        drop(body);
        Import::parse(&text, decimal).map(|import| std::sync::Arc::new((import, turn)))
    });
    let parsed = parsed.await.map_err(Failure::invalid)?;
    monitor.check_size(parsed.0.count()).map_err(Failure::invalid)?;
    let answer = json!({"imported": parsed.0.count()});
    call.edit(StatusCode::OK, answer.clone(), move |edit| {
        let (import, _turn) = &*parsed;
        import.apply(&mut edit.facts).map_err(|fault| Invalid(fault.to_string()))?;
        Ok(answer)
    })
    .await
}

pub async fn export(
    State(monitor): Shared,
    Options(ExportOptions { format, kind }): Options<ExportOptions>,
) -> Result<Response, Failure> {
    let kind = kind.as_deref().map(uid::kind).transpose().map_err(Failure::malformed)?;
    let turn = TURN.lock().await;
    let file = monitor.blocking(move |monitor| {
        let (_turn, facts) = (turn, monitor.snapshot().facts.clone());
        bulk::export(&facts, kind.as_ref(), format, monitor.clock.now())
    });
    let media_type = if format == Format::Csv { "text/csv; charset=utf-8" } else { "application/json" };
    Ok(([(header::CONTENT_TYPE, media_type)], file.await.map_err(Failure::invalid)?).into_response())
}
