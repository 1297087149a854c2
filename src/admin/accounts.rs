//! What the built-in issuer's users and clients share in the admin API.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use serde_json::{Map, Value};

use super::Shared;
use super::change::Call;
use super::failure::{Failure, Options, Path};
use super::listing::Page;
use super::names;
use super::version::{Expectation, tagged};
use crate::facts::{Invalid, Linking, Record, Revoked, Scope};
use crate::monitor::{ChangeError, Edit};
use crate::sso::secrets;

/// The issuer writes these itself. `amr` and `acr` would let a password pass for more.
const RESERVED_CLAIMS: [&str; 15] = [
    "iss",
    "sub",
    "aud",
    "exp",
    "nbf",
    "iat",
    "jti",
    "sid",
    "auth_time",
    "amr",
    "acr",
    "scope",
    "scp",
    "cnf",
    "events",
];

/// A record that the API shows and deletes.
pub trait Account: Record {
    const PLURAL: &str;
    /// Without its secrets.
    fn describe(&self, name: &str) -> Value;
    fn subject(name: &str) -> String;
}

pub async fn list<A: Account>(State(monitor): Shared, Options(page): Options<Page>) -> Result<Json<Value>, Failure> {
    monitor
        .blocking(move |monitor| {
            page.of(&monitor.snapshot().facts, A::PLURAL, |name, account: &A| account.describe(name))
        })
        .await
}

pub async fn get<A: Account>(State(monitor): Shared, Path(name): Path<String>) -> Result<Response, Failure> {
    Ok(tagged(monitor.snapshot().facts.record::<A>(&name).ok_or_else(|| missing::<A>(&name))?.describe(&name)))
}

pub async fn delete<A: Account>(mut call: Call, Path(name): Path<String>) -> Result<Response, Failure> {
    let expectation = call.take_expectation();
    call.edit(StatusCode::NO_CONTENT, Value::Null, move |edit| {
        expect::<A>(&expectation, edit, &name)?;
        edit.facts.remove_record::<A>(&name).ok_or_else(|| missing::<A>(&name))?;
        let holder = principal::<A>(edit, &name)?;
        let subject = format!("{}/{}", holder.issuer, holder.name);
        let url = edit.issuers().builtin().map(|issuer| issuer.url().to_owned()).unwrap_or_default();
        edit.facts.forget_linkings(|half: &Linking| half.first.issuer == url && half.first.subject == holder.name);
        edit.end_credentials(&holder)?;
        edit.facts.unshare(&subject)?;
        edit.detach(&subject)?;
        Ok(Value::Null)
    })
    .await
}

pub fn expect<A: Account>(expectation: &Expectation, edit: &Edit, name: &str) -> Result<(), ChangeError> {
    expectation.check(|| edit.facts.facts().record::<A>(name).map(|account| account.describe(name)))
}

pub fn add<A: Account>(edit: &mut Edit, name: &str, account: A) -> Result<Value, ChangeError> {
    let holder = principal::<A>(edit, name)?;
    secrets::check_name(name).map_err(Invalid)?;
    if edit.facts.facts().record::<A>(name).is_some() {
        return Err(Invalid(format!("the {} {name:?} already exists", A::KIND.name())).into());
    }
    edit.void_own_consents(&format!("{}/{}", holder.issuer, holder.name))?;
    let described = account.describe(name);
    Ok(edit.facts.put_record(name, account).map(|()| described)?)
}

pub fn principal<A: Account>(edit: &Edit, name: &str) -> Result<Revoked, Invalid> {
    let issuer =
        edit.issuers().builtin().ok_or_else(|| format!("{} need an [[issuer]] with `builtin = true`", A::PLURAL))?;
    Ok(Revoked { issuer: issuer.name().clone(), scope: Scope::Subject, name: A::subject(name).into() })
}

/// Refuses the claims that the issuer writes, and warns of groups that no policy would see.
pub fn checked(call: &mut Call, claims: Map<String, Value>) -> Result<Map<String, Value>, Failure> {
    call.warnings.add(names::claims(&call.snapshot(), &claims));
    match claims.keys().find(|name| RESERVED_CLAIMS.contains(&name.as_str())) {
        Some(name) => Err(Failure::invalid(format!("the claim `{name}` is set by the issuer"))),
        None => Ok(claims),
    }
}

pub fn missing<A: Account>(name: &str) -> ChangeError {
    ChangeError::Missing(format!("there is no {} named {name:?}", A::KIND.name()))
}

pub fn no_randomness() -> Failure {
    Failure::new(StatusCode::INTERNAL_SERVER_ERROR, "the system has no random numbers")
}
