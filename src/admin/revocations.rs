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
use super::names;
use super::warnings::Warnings;
use crate::clock;
use crate::facts::{Invalid, Revocation, Revoked, Scope};
use crate::identity::MAX_NAME_BYTES;
use crate::monitor::{ChangeError, Edit};

/// A revocation that is dated further ahead than this comes from a clock that was wrong.
const WRONG_CLOCK_MS: i64 = 60_000;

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
    mut call: Call,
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
    // It would revoke nothing, and put a credential in the store and the audit log.
    if name.starts_with("eyJ") && name.matches('.').count() == 2 {
        return Err(Failure::invalid("this is a whole token; revoke its `jti`, `sid` or `sub`"));
    }
    let detail = json!({"issuer": issuer, "scope": scope, "name": name, "block": block});
    let wanted = Revoked { issuer, scope, name };
    let warning = names::revoked(&call.snapshot(), &wanted);
    call.warnings.add(warning);
    let warnings = Some(json!(call.warnings)).filter(|all| *all != json!([]));
    let mode = call.mode;
    call.run(StatusCode::CREATED, detail, move |monitor, confirm| {
        let ahead =
            if scope == Scope::Subject { monitor.issued_ahead(&wanted.issuer, &wanted.name) } else { Vec::new() };
        monitor.change(mode, |edit| {
            confirm()?;
            let revocation = Revocation {
                ahead: ahead.clone(),
                ..Revocation::new(edit.revocable(wanted.clone())?, block, edit.now_ms)
            };
            let mut described = describe(&revocation);
            if let Some((members, warnings)) = described.as_object_mut().zip(warnings.clone()) {
                members.insert("warnings".to_owned(), warnings);
            }
            Ok(edit.facts.revoke(revocation).map(|()| described)?)
        })
    })
    .await
}

pub async fn lift(call: Call, Path(id): Path<String>) -> Result<Response, Failure> {
    call.edit(StatusCode::NO_CONTENT, Value::Null, move |edit| {
        let lifted =
            edit.facts.lift(&id).ok_or_else(|| ChangeError::Missing(format!("there is no revocation {id:?}")))?;
        let mut warnings = Warnings::from_iter(check_sign_out(edit, &lifted)?);
        // What was issued since an earlier revocation of the subject counts again, so that one is no surprise.
        let is_as_wide = |other: &&Revocation| {
            other.block || lifted.revoked.scope != Scope::Subject || (!lifted.block && other.at_ms >= lifted.at_ms)
        };
        let others = edit.facts.facts().revocations_of(&lifted.revoked).filter(is_as_wide);
        warnings
            .add(others.map(|other| format!("the revocation {} of {:?} stays in force", other.id, other.revoked.name)));
        Ok(warnings.with(Value::Null))
    })
    .await
}

/// Refuses to lift what alone keeps out the tokens of a deleted account or of a replaced credential.
/// Gives a warning for any other sign-out of a built-in account, whose cause an earlier version did not note.
fn check_sign_out(edit: &Edit, lifted: &Revocation) -> Result<Option<String>, Invalid> {
    let Revoked { issuer, scope, name } = &lifted.revoked;
    let is_builtin = edit.issuers().builtin().is_some_and(|builtin| builtin.name() == issuer);
    if !(lifted.irreversible || (is_builtin && lifted.is_sign_out() && *scope == Scope::Subject)) {
        return Ok(None);
    }
    // It would keep the account out until that time.
    let is_misdated = lifted.at_ms > edit.now_ms + WRONG_CLOCK_MS;
    let cause = match edit.facts.facts().has_account(name) {
        false => "has no account any more",
        true if lifted.irreversible && !is_misdated => "was deleted once, or its credentials or rights were changed",
        true => return Ok(Some(format!("every token of {issuer}/{name} counts again, whichever password got it"))),
    };
    Err(Invalid(format!(
        "this revocation cannot be lifted: {issuer}/{name} {cause}, and its earlier tokens would count again; \
         it does not reach tokens issued since"
    )))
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
