//! `/v1/clients`: the built-in issuer's devices, services and applications.

use axum::http::StatusCode;
use axum::response::Response;
use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::accounts::{Account, add, checked, expect, missing, no_randomness, principal};
use super::change::Call;
use super::failure::{Body, Failure, Path};
use super::warnings::Warnings;
use crate::config::check_fetchable;
use crate::facts::{Client, Invalid};
use crate::sso::secrets;
use crate::unique;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct NewClient {
    name: String,
    public: bool,
    redirect_uris: Vec<String>,
    audiences: Vec<String>,
    scopes: Vec<String>,
    claims: Map<String, Value>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ClientPatch {
    redirect_uris: Option<Vec<String>>,
    audiences: Option<Vec<String>>,
    scopes: Option<Vec<String>>,
    claims: Map<String, Value>,
    new_secret: bool,
}

impl Account for Client {
    const PLURAL: &str = "clients";

    fn describe(&self, name: &str) -> Value {
        let Self { secret, redirect_uris, audiences, scopes, claims } = self;
        json!({"name": name, "public": secret.is_none(), "redirect_uris": redirect_uris, "audiences": audiences, "scopes": scopes, "claims": claims})
    }

    fn subject(name: &str) -> String {
        Self::subject(name)
    }
}

pub async fn create(mut call: Call, Body(wanted): Body<NewClient>) -> Result<Response, Failure> {
    let NewClient { name, public, redirect_uris, audiences, scopes, claims } = wanted;
    let secret = new_secret(!public)?;
    if public && !claims.is_empty() {
        call.warnings.add(["a public client gets no token for itself, so no token has these claims".to_owned()]);
    }
    let client = Client {
        secret: secret.as_deref().map(secrets::digest),
        redirect_uris,
        audiences,
        scopes,
        claims: checked(&mut call, claims)?,
    };
    call.edit(StatusCode::CREATED, json!({"name": name}), move |edit| {
        check(&client)?;
        if edit.issuers().builtin().is_some_and(|issuer| issuer.config.audience.contains(&name)) {
            return Err(Invalid(format!("{name:?} is the gateway's audience, so it cannot name a client")).into());
        }
        Ok(with_secret(add(edit, &name, client)?, secret))
    })
    .await
}

/// Its tokens carry what it was allowed when it got them, so a change ends those that it got for itself.
pub async fn patch(
    mut call: Call,
    Path(name): Path<String>,
    Body(patch): Body<ClientPatch>,
) -> Result<Response, Failure> {
    let secret = new_secret(patch.new_secret)?;
    let claims = checked(&mut call, patch.claims)?;
    let records = call.take_records();
    let expectation = call.take_expectation();
    let detail = json!({"new_secret": patch.new_secret, "claims": claims.keys().collect::<Vec<_>>()});
    call.edit(StatusCode::OK, detail, move |edit| {
        expect::<Client>(&expectation, edit, &name)?;
        let before = edit.facts.facts().record::<Client>(&name).ok_or_else(|| missing::<Client>(&name))?.clone();
        if secret.is_some() && before.secret.is_none() {
            return Err(Invalid("a public client has no secret".to_owned()).into());
        }
        let mut client = Client {
            secret: secret.as_deref().map(secrets::digest).or_else(|| before.secret.clone()),
            redirect_uris: patch.redirect_uris.unwrap_or_else(|| before.redirect_uris.clone()),
            audiences: patch.audiences.unwrap_or_else(|| before.audiences.clone()),
            scopes: patch.scopes.unwrap_or_else(|| before.scopes.clone()),
            claims: before.claims.clone(),
        };
        let mut warnings = Warnings::default();
        warnings.check_patch(&client.claims, &claims);
        records.patch(&mut client.claims, claims);
        check(&client)?;
        let keeps_rights =
            (&client.audiences, &client.scopes, &client.claims) == (&before.audiences, &before.scopes, &before.claims);
        if secret.is_some() || !keeps_rights {
            edit.end_credentials(&principal::<Client>(edit, &name)?)?;
        }
        let described = with_secret(client.describe(&name), secret);
        Ok(edit.facts.put_record(&name, client).map(|()| warnings.with(described))?)
    })
    .await
}

fn check(Client { redirect_uris, audiences, scopes, .. }: &Client) -> Result<(), Invalid> {
    let is_word = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_graphic());
    // Plain HTTP would show the code to the network; other schemes are those of native applications.
    let is_safe = |text: &str| {
        url::Url::parse(text)
            .is_ok_and(|url| url.fragment().is_none() && (url.scheme().contains('.') || check_fetchable(text).is_ok()))
    };
    if let Some(address) = redirect_uris.iter().find(|address| !is_safe(address) || !is_word(address)) {
        return Err(Invalid(format!(
            "{address:?} cannot be a redirect address: use https://, http:// on loopback or a scheme like com.example.app:, without a fragment"
        )));
    }
    match scopes.iter().chain(audiences).find(|word| !is_word(word)) {
        Some(word) => Err(Invalid(format!("{word:?} cannot be a scope or an audience: each is one word"))),
        None => Ok(()),
    }
}

fn new_secret(is_wanted: bool) -> Result<Option<String>, Failure> {
    is_wanted.then(|| unique::secret(32)).transpose().map_err(|_| no_randomness())
}

fn with_secret(mut described: Value, secret: Option<String>) -> Value {
    described.as_object_mut().map(|members| members.insert("secret".to_owned(), json!(secret)));
    described
}
