//! The authorization endpoint. Clients are registered by an administrator, so nobody is asked for consent.

use http::StatusCode;
use serde::{Deserialize, Serialize};
use smol_str::SmolStr;

use super::OPEN_SCOPES;
use crate::facts::{Client, User};
use crate::monitor::ONE_TIME_CODE;
use crate::sso::cookies::JOURNEY_SECONDS;
use crate::sso::journey::{Demand, Goal, Journey};
use crate::sso::visit::{Context, Outcome, Response, Visit, redirect, with_query};

const MAX_PARAMETER_BYTES: usize = 1024;

/// An application's request, once it is known to be sound.
#[derive(Clone, Serialize, Deserialize)]
pub struct Authorization {
    pub client: String,
    pub redirect_uri: String,
    pub scope: String,
    pub audience: Option<String>,
    pub nonce: Option<String>,
    pub challenge: Option<String>,
    state: Option<String>,
}

/// What an authorization code stands for.
#[derive(Serialize, Deserialize)]
pub struct Authorized {
    pub request: Authorization,
    pub sign_in: SmolStr,
}

/// The one audience that a request asks for, else the client's first. The error is OAuth's.
pub(super) fn audience(visit: &Visit<'_>, client: &Client) -> Result<Option<String>, &'static str> {
    match visit.field("resource").or_else(|| visit.field("audience")) {
        Some(asked) => client.audiences.iter().find(|own| **own == asked).cloned().map(Some).ok_or("invalid_target"),
        None => Ok(client.audiences.first().cloned()),
    }
}

impl Context<'_> {
    /// `/authorize`. Until the address to go back to is known to be the client's, errors stay on this page.
    pub(in crate::sso) async fn authorize(&self) -> Outcome {
        let (visit, text) = (self.visit, |name| self.visit.field(name).map(String::from));
        let client = text("client_id").and_then(|name| Some((self.snapshot.facts.record::<Client>(&name)?, name)));
        let registered =
            client.zip(text("redirect_uri")).filter(|((client, _), address)| client.redirect_uris.contains(address));
        let (Some(((client, name), redirect_uri)), Some(issuer)) = (registered, self.snapshot.issuers.builtin()) else {
            return Err(self
                .stop(
                    StatusCode::BAD_REQUEST,
                    "This application is not registered",
                    "Its client id or its redirect address is unknown.",
                )
                .into());
        };
        // Scopes that the client was not given are left out rather than refused, as OpenID asks.
        let asked = text("scope").unwrap_or_default();
        let scopes: Vec<_> = OPEN_SCOPES
            .into_iter()
            .chain(client.scopes.iter().map(String::as_str))
            .filter(|own| asked.split(' ').any(|scope| scope == *own))
            .collect();
        let request = Authorization {
            client: name,
            redirect_uri,
            scope: scopes.join(" "),
            audience: None,
            nonce: text("nonce"),
            challenge: text("code_challenge"),
            state: text("state"),
        };

        let is_protected = if request.challenge.is_some() {
            text("code_challenge_method").as_deref() == Some("S256")
        } else {
            client.secret.is_some()
        };
        let is_short = [&request.nonce, &request.challenge, &request.state]
            .into_iter()
            .flatten()
            .all(|text| text.len() <= MAX_PARAMETER_BYTES);
        let checked = match () {
            () if visit.repeats_a_field() || !is_protected || !is_short => Err("invalid_request"),
            () if text("response_type").as_deref() != Some("code") => Err("unsupported_response_type"),
            () if text("request").is_some() => Err("request_not_supported"),
            () => audience(visit, client),
        };
        let request = Authorization {
            audience: checked.map_err(|error| self.answer_client(&request, ("error", error)))?,
            ..request
        };

        let (current, prompt) = (self.signed_in().await, text("prompt").unwrap_or_default());
        let wants_code = text("acr_values").is_some_and(|values| values.split(' ').next() == Some(ONE_TIME_CODE));
        let will_not_do = current.as_ref().map(|caller| &caller.identity).filter(|identity| {
            let age = self.now().saturating_sub(identity.authenticated.unwrap_or(0));
            let can_do_better =
                self.snapshot.facts.record::<User>(&identity.subject).is_some_and(|user| user.totp.is_some())
                    && !identity.methods().any(|method| method == "otp");
            prompt.split(' ').any(|word| word == "login")
                || text("max_age").is_some_and(|limit| !limit.parse().is_ok_and(|limit: i64| age < limit))
                || (wants_code && can_do_better)
        });
        let demand = Demand {
            issuer: Some(issuer.name().clone()),
            acr: wants_code.then(|| ONE_TIME_CODE.to_owned()),
            instead_of: will_not_do.and_then(|identity| identity.sign_in.clone()),
        };
        if prompt == "none" && !current.is_some_and(|caller| demand.is_met_by(&caller)) {
            return Ok(self.answer_client(&request, ("error", "login_required")));
        }
        self.go_on(Journey { expires: self.now() + JOURNEY_SECONDS, goal: Goal::Application(request), demand }).await
    }

    pub(in crate::sso) fn grant_code(&self, request: Authorization, sign_in: SmolStr) -> Outcome {
        let code = super::CODES
            .issue(&self.sso.monitor, &Authorized { request: request.clone(), sign_in })
            .ok_or_else(|| self.unavailable())?;
        Ok(self.answer_client(&request, ("code", &code)))
    }

    fn answer_client(&self, request: &Authorization, result: (&str, &str)) -> Response {
        let issuer = self.snapshot.issuers.builtin().map(|issuer| ("iss", issuer.url()));
        redirect(&with_query(
            &request.redirect_uri,
            [result].into_iter().chain(request.state.as_deref().map(|state| ("state", state))).chain(issuer),
        ))
    }
}
