//! `/v1/revocations`

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use serde::Deserialize;
use serde_json::{Value, json};
use smol_str::SmolStr;

use super::Shared;
use super::change::Call;
use super::failure::{Body, Failure, Options, Path};
use super::listing::{Page, page_size};
use crate::clock;
use crate::facts::{Revocation, Revoked, Scope};
use crate::identity::MAX_NAME_BYTES;
use crate::monitor::ChangeError;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Wanted {
    issuer: SmolStr,
    subject: Option<SmolStr>,
    session: Option<SmolStr>,
    token: Option<SmolStr>,
    #[serde(default)]
    block: bool,
}

pub async fn list(State(monitor): Shared, Options(page): Options<Page>) -> Result<Json<Value>, Failure> {
    let size = page_size(page.limit)?;
    monitor
        .blocking(move |monitor| {
            let snapshot = monitor.snapshot();
            let mut following = snapshot
                .facts
                .revocations_after(page.after.as_deref().unwrap_or_default())
                .filter(|each| page.search.finds(&each.revoked.name));
            let shown: Vec<_> = following.by_ref().take(size).collect();
            let next = following.next().and(shown.last()).map(|last| &last.id);
            Ok(Json(json!({"revocations": shown.iter().copied().map(describe).collect::<Value>(), "next": next})))
        })
        .await
}

pub async fn create(
    call: Call,
    Body(Wanted { issuer, subject, session, token, block }): Body<Wanted>,
) -> Result<Response, Failure> {
    let (scope, name) = match (subject, session, token) {
        (Some(name), None, None) => (Scope::Subject, name),
        (None, Some(name), None) => (Scope::Session, name),
        (None, None, Some(name)) => (Scope::Token, name),
        _ => return Err(Failure::invalid("name exactly one of `subject`, `session` and `token`")),
    };
    if !(1..=MAX_NAME_BYTES).contains(&name.len()) {
        return Err(Failure::invalid(format!("what is revoked has a name of 1 to {MAX_NAME_BYTES} bytes")));
    }
    let detail = json!({"issuer": issuer, "scope": scope, "name": name, "block": block});
    let mode = call.mode;
    call.run(StatusCode::CREATED, detail, move |monitor, confirm| {
        let ahead = if scope == Scope::Subject { monitor.issued_ahead(&issuer, &name) } else { Vec::new() };
        let wanted = Revoked { issuer, scope, name };
        monitor.change(mode, |edit| {
            confirm()?;
            let revocation = Revocation {
                ahead: ahead.clone(),
                ..Revocation::new(edit.revocable(wanted.clone())?, block, edit.now_ms)
            };
            let described = describe(&revocation);
            Ok(edit.facts.revoke(revocation).map(|()| described)?)
        })
    })
    .await
}

pub async fn lift(call: Call, Path(id): Path<String>) -> Result<Response, Failure> {
    call.edit(StatusCode::NO_CONTENT, Value::Null, move |edit| {
        edit.facts
            .lift(&id)
            .map(|_| Value::Null)
            .ok_or_else(|| ChangeError::Missing(format!("there is no revocation {id:?}")))
    })
    .await
}

fn describe(Revocation { id, revoked, block, at_ms, .. }: &Revocation) -> Value {
    let key = match revoked.scope {
        Scope::Subject => "subject",
        Scope::Session => "session",
        Scope::Token => "token",
        Scope::Alias => "alias",
    };
    json!({"id": id, "issuer": revoked.issuer, key: revoked.name, "block": block, "at": clock::format(at_ms / 1000)})
}
