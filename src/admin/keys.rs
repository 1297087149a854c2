//! `/v1/keys` and `/v1/tokens`: the built-in issuer's keys, and what they sign.

use std::sync::Arc;

use axum::extract::State;
use axum::http::{HeaderMap, StatusCode};
use axum::response::Response;
use axum::{Extension, Json};
use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::Shared;
use super::access::Admin;
use super::change::Call;
use super::failure::{Body, Failure, NoOptions, Options};
use super::names;
use super::warnings::Warnings;
use crate::config::Period;
use crate::facts::uid;
use crate::identity::Minter;
use crate::sso::{NoToken, Sso};
use crate::{clock, unique};

const TOKEN_LIFETIME: Period = Period::seconds(3600);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct WantedToken {
    subject: String,
    #[serde(default)]
    claims: Map<String, Value>,
    ttl: Option<Period>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Rotation {
    /// For a key that may have leaked: all that earlier keys signed stops counting.
    #[serde(default)]
    withdraw: bool,
}

pub async fn rotate(call: Call, Body(Rotation { withdraw }): Body<Rotation>) -> Result<Response, Failure> {
    let mode = call.mode;
    call.run(StatusCode::OK, json!({"withdraw": withdraw}), move |monitor, confirm| {
        monitor.rotate_keys(mode, !withdraw, confirm)
    })
    .await
}

pub async fn mint(
    State(monitor): Shared,
    Extension(admin): Extension<Admin>,
    Extension(sso): Extension<Arc<Sso>>,
    _: Options<NoOptions>,
    Body(WantedToken { subject, claims, ttl }): Body<WantedToken>,
) -> Result<(HeaderMap, Json<Value>), Failure> {
    let snapshot = Arc::clone(&monitor.snapshot());
    let issuer = snapshot
        .issuers
        .builtin()
        .ok_or_else(|| Failure::invalid("no [[issuer]] has `builtin = true`, so there is none to mint from"))?;
    if let Some(name) = claims.keys().find(|name| ["iss", "sub", "iat", "exp"].contains(&name.as_str())) {
        return Err(Failure::invalid(format!("the claim `{name}` is set by the issuer")));
    }
    if ttl.is_some_and(|ttl| ttl.whole_seconds() > Minter::LONGEST_LIFE) {
        return Err(Failure::invalid(
            "a token lives for at most 90 days, as long as its key is kept; a device should get its own with client credentials",
        ));
    }
    let id = format!("{}/{subject}", issuer.name());
    let warnings =
        Warnings::from_iter(names::subject(&snapshot, &id).into_iter().chain(names::claims(&snapshot, &claims)));
    let (now, facts) = sso.time_of_issue(uid::new(&uid::SUBJECT, id)).await.map_err(|cause| match cause {
        NoToken::Blocked => Failure::invalid(format!("this token would be refused: {cause}")),
        NoToken::TooEarly | NoToken::Unavailable => Failure::new(StatusCode::SERVICE_UNAVAILABLE, cause),
    })?;
    admin.confirm(&monitor).map_err(|reason| Failure::refused(reason, admin.id))?;
    let ids = ["sid", "jti"].map(|name| (name.to_owned(), unique::label(20).into()));
    let claims = issuer.claims_for(
        &subject,
        ids.into_iter().chain(claims).collect(),
        now,
        ttl.unwrap_or(TOKEN_LIFETIME).whole_seconds(),
    );
    let identity = issuer
        .imagine(&claims, now)
        .map_err(|rejection| Failure::invalid(format!("this token would be refused: {}", rejection.into_cause())))?;
    facts
        .check_credential(&identity, now)
        .map_err(|reason| Failure::invalid(format!("this token would be refused as {reason}")))?;
    let token = monitor
        .minter
        .sign(&claims)
        .ok_or_else(|| Failure::new(StatusCode::INTERNAL_SERVER_ERROR, "signing failed"))?;
    let expires = claims.get("exp").and_then(Value::as_i64).map(clock::format);
    let mut answer = json!({"issuer": identity.issuer, "subject": subject, "session": identity.session, "id": identity.token_id, "expires": expires});
    let mut line = answer.clone();
    line.as_object_mut().map(|members| members.insert("by".to_owned(), json!(admin.name)));
    monitor.audit.record("token", &line);
    answer.as_object_mut().map(|members| members.insert("token".to_owned(), token.into()));
    Ok((warnings.headers(), Json(answer)))
}
