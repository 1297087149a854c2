//! `/v1/users`: the built-in issuer's people.

use std::sync::Arc;

use axum::Extension;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use qrcode::{Color, QrCode};
use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::Shared;
use super::accounts::{Account, add, checked, expect, missing, no_randomness, principal};
use super::change::Call;
use super::failure::{Body, Failure, Path};
use super::warnings::Warnings;
use crate::facts::{SignIn, User};
use crate::monitor::{ChangeError, Edit};
use crate::sso::{Sso, secrets};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewUser {
    name: String,
    password: Option<String>,
    #[serde(default)]
    claims: Map<String, Value>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct UserPatch {
    password: Option<String>,
    #[serde(default)]
    claims: Map<String, Value>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct WantedTotp {
    #[serde(default)]
    step_up_only: bool,
}

impl Account for User {
    const PLURAL: &str = "users";

    fn describe(&self, name: &str) -> Value {
        let totp = self
            .totp
            .as_ref()
            .map(|totp| json!({"step_up_only": totp.step_up_only, "recovery_codes_left": totp.recovery.len()}));
        json!({"name": name, "claims": self.claims, "has_password": self.password.is_some(), "totp": totp})
    }

    fn subject(name: &str) -> String {
        name.to_owned()
    }
}

pub async fn create(
    mut call: Call,
    Extension(sso): Extension<Arc<Sso>>,
    Body(NewUser { name, password, claims }): Body<NewUser>,
) -> Result<Response, Failure> {
    let user = User { password: hash(&sso, password).await?, totp: None, claims: checked(&mut call, claims)? };
    call.edit(StatusCode::CREATED, json!({"name": name}), move |edit| add(edit, &name, user)).await
}

/// A new password signs the user out everywhere. New claims reach open sign-ins at once.
pub async fn patch(
    mut call: Call,
    Extension(sso): Extension<Arc<Sso>>,
    Path(name): Path<String>,
    Body(patch): Body<UserPatch>,
) -> Result<Response, Failure> {
    let password = hash(&sso, patch.password).await?;
    let claims = checked(&mut call, patch.claims)?;
    let records = call.take_records();
    let expectation = call.take_expectation();
    call.edit(
        StatusCode::OK,
        json!({"password": password.is_some(), "claims": claims.keys().collect::<Vec<_>>()}),
        move |edit| {
            expect::<User>(&expectation, edit, &name)?;
            let owner = principal::<User>(edit, &name)?;
            for (id, _) in edit.sign_ins(&owner) {
                edit.facts.edit_record(&id, |record: &mut SignIn| {
                    record.claims.as_object_mut().map(|own| records.patch(own, claims.clone()))
                })?;
            }
            let mut warnings = Warnings::default();
            let described = edit_user(edit, &name, password.is_some(), |user| {
                warnings.check_patch(&user.claims, &claims);
                records.patch(&mut user.claims, claims);
                user.password = password.or(user.password.take());
            })?;
            Ok(warnings.with(described))
        },
    )
    .await
}

/// An administrator does this, not the user: whoever stole a password could otherwise enrol, and step up.
pub async fn enrol(
    call: Call,
    State(monitor): Shared,
    Path(name): Path<String>,
    Body(wanted): Body<WantedTotp>,
) -> Result<Response, Failure> {
    let site = monitor.snapshot().site.config.settings.sign_in.as_ref().and_then(|settings| settings.title.clone());
    let enrolment =
        secrets::enrol(site.as_deref().unwrap_or("Watchgate"), &name, wanted.step_up_only).ok_or_else(no_randomness)?;
    call.edit(StatusCode::CREATED, Value::Null, move |edit| {
        let replaces = edit.facts.facts().record::<User>(&name).is_some_and(|user| user.totp.is_some());
        edit_user(edit, &name, replaces || !wanted.step_up_only, |user| user.totp = Some(enrolment.stored.clone()))?;
        let (uri, secret) = (enrolment.uri, enrolment.stored.secret);
        Ok(json!({"uri": uri, "qr": qr_code(&uri), "secret": secret, "recovery_codes": enrolment.recovery_codes}))
    })
    .await
}

pub async fn remove_totp(call: Call, Path(name): Path<String>) -> Result<Response, Failure> {
    call.edit(StatusCode::NO_CONTENT, Value::Null, move |edit| {
        let mut warnings = Warnings::default();
        let described = edit_user(edit, &name, true, |user| {
            if user.totp.take().is_none() {
                warnings.add([format!("{name} has no authenticator, so this only signs the user out")]);
            }
        })?;
        Ok(warnings.with(described))
    })
    .await
}

fn edit_user(
    edit: &mut Edit,
    name: &str,
    signs_out: bool,
    change: impl FnOnce(&mut User),
) -> Result<Value, ChangeError> {
    let described = edit
        .facts
        .edit_record(name, |user| (change(user), user.describe(name)).1)?
        .ok_or_else(|| missing::<User>(name))?;
    if signs_out {
        edit.end_credentials(&principal::<User>(edit, name)?)?;
    }
    Ok(described)
}

async fn hash(sso: &Sso, password: Option<String>) -> Result<Option<String>, Failure> {
    let Some(password) = password else { return Ok(None) };
    secrets::check_password(&password).map_err(Failure::invalid)?;
    sso.hasher
        .hash(password)
        .await
        .map(Some)
        .ok_or_else(|| Failure::new(StatusCode::SERVICE_UNAVAILABLE, "too many passwords are waiting to be hashed"))
}

/// Its rows, with `1` for a dark module.
fn qr_code(text: &str) -> Option<Vec<String>> {
    let code = QrCode::new(text).ok()?;
    let digit = |color: &Color| color.select('1', '0');
    Some(code.to_colors().chunks(code.width()).map(|row| row.iter().map(digit).collect()).collect())
}
