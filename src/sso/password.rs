//! Signing in at the built-in issuer: a password, and a one-time code where one is needed.

use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;
use serde::{Deserialize, Serialize};
use serde_json::json;
use smol_str::SmolStr;

use super::journey::Journey;
use super::page::Form;
use super::secrets;
use super::throttle::Secret;
use super::visit::{Context, Outcome};
use crate::facts::{Identity, User};
use crate::monitor::{Asserted, Edit, Mode, ONE_TIME_CODE, PASSWORD, builtin_claims};

const WRONG_PASSWORD: (StatusCode, &str) = (StatusCode::UNAUTHORIZED, "The user name or the password is wrong.");
const WRONG_CODE: (StatusCode, &str) = (StatusCode::UNAUTHORIZED, "This code is wrong, or was used before.");
const THROTTLED: (StatusCode, &str) =
    (StatusCode::TOO_MANY_REQUESTS, "There were too many wrong attempts. Wait a while and try again.");
const BUSY: (StatusCode, &str) =
    (StatusCode::SERVICE_UNAVAILABLE, "Many people are signing in. Try again in a moment.");

/// Someone who has shown the password.
#[derive(Serialize, Deserialize)]
struct HalfWay {
    name: String,
    /// A revocation or a new password from then on reaches the sign-in that is still to come.
    since_ms: i64,
    /// The sign-in that stands in for the password, in a step-up.
    rests_on: Option<SmolStr>,
}

impl Context<'_> {
    /// `POST /password`
    pub(super) async fn check_password(&self) -> Outcome {
        let (journey, ()) = self.resume("password", "step")?;
        let name: String = self
            .visit
            .field("name")
            .unwrap_or_default()
            .trim()
            .to_lowercase()
            .chars()
            .take(secrets::MAX_NAME_LETTERS + 1)
            .collect();
        let since_ms = self.sso.monitor.clock.now_ms();
        let user = match self.prove_password(&name).await {
            Ok(user) => user,
            Err(failure) => return self.ask_for_password(&journey, &name, Some(failure)),
        };
        let half_way = HalfWay { name, since_ms, rests_on: None };
        if user
            .totp
            .as_ref()
            .is_some_and(|totp| !totp.step_up_only || journey.demand.acr.as_deref() == Some(ONE_TIME_CODE))
        {
            return self.code_form(journey, half_way, None);
        }
        self.complete_builtin(&journey, &half_way, PASSWORD).await
    }

    /// For someone who is signed in with a password.
    pub(super) fn ask_for_code(&self, journey: Journey, identity: &Identity) -> Outcome {
        let (name, since_ms) = (identity.subject.to_string(), self.sso.monitor.clock.now_ms());
        self.code_form(journey, HalfWay { name, since_ms, rests_on: identity.sign_in.clone() }, None)
    }

    /// `POST /code`
    pub(super) async fn check_code(&self) -> Outcome {
        let (journey, half_way): (_, HalfWay) = self.resume("code", "step")?;
        if half_way.rests_on.is_some() {
            self.sso.holder(half_way.rests_on.clone()).await.ok_or_else(|| self.too_late())?;
        }
        let (name, now) = (half_way.name.clone(), self.now());
        if !self.sso.throttle.attempt(Secret::Code, &name, true, self.visit.address, now) {
            return self.code_form(journey, half_way, Some(self.failure(Some(&name), THROTTLED)));
        }
        // Checked and used up in one change, so that two requests cannot share a code.
        let (code, key) = (self.visit.field("code").unwrap_or_default().into_owned(), name.clone());
        let spend = move |edit: &mut Edit| {
            let spent = edit
                .facts
                .facts()
                .record::<User>(&key)
                .and_then(|user| secrets::spend_code(user.totp.as_ref()?, &code, now));
            let Some(totp) = spent else { return Ok(false) };
            Ok(edit.facts.edit_record(&key, |user: &mut User| user.totp = Some(totp))?.is_some())
        };
        if !self.sso.monitor.change_async(Mode::Apply, spend).await.map_err(|_| self.unavailable())?.value {
            return self.code_form(journey, half_way, Some(self.failure(Some(&name), WRONG_CODE)));
        }
        self.sso.throttle.forgive(Secret::Code, &name, self.visit.address);
        self.complete_builtin(&journey, &half_way, ONE_TIME_CODE).await
    }

    /// Checks the form's `password`. An unknown name takes the same steps, and gets the same answers, as a wrong password.
    pub(super) async fn prove_password(&self, name: &str) -> Result<Arc<User>, (StatusCode, &'static str)> {
        let user = self.snapshot.facts.record::<User>(name).filter(|_| self.snapshot.issuers.builtin().is_some());
        // What was typed as an unknown name is often a password, so it stays out of the log.
        let known = user.map(|_| name);
        if !self.sso.throttle.attempt(Secret::Password, name, user.is_some(), self.visit.address, self.now()) {
            return Err(self.failure(known, THROTTLED));
        }
        let (password, hash) = (
            self.visit.field("password").unwrap_or_default().into_owned(),
            user.and_then(|user| user.password.clone()),
        );
        let Some(is_right) = self.sso.hasher.verify(password, hash.clone(), self.visit.address).await else {
            self.sso.throttle.refund(self.visit.address);
            return Err(BUSY);
        };
        // It may have been changed while the hash was worked out.
        let user = self
            .sso
            .monitor
            .snapshot()
            .facts
            .record::<User>(name)
            .filter(|user| is_right && user.password == hash)
            .cloned();
        user.inspect(|_| self.sso.throttle.forgive(Secret::Password, name, self.visit.address))
            .ok_or_else(|| self.failure(known, WRONG_PASSWORD))
    }

    fn code_form(&self, journey: Journey, half_way: HalfWay, failure: Option<(StatusCode, &'static str)>) -> Outcome {
        let (status, error) = failure.unwrap_or((StatusCode::OK, ""));
        let page = self
            .page("Enter your code")
            .text("Open your authenticator app and enter the six digits that it shows.")
            .error(error);
        self.at_station("code", journey, half_way, |step| {
            page.form(Form::Code { step: step.to_owned() }).respond(status)
        })
    }

    async fn complete_builtin(
        &self,
        journey: &Journey,
        HalfWay { name, since_ms, .. }: &HalfWay,
        acr: &str,
    ) -> Outcome {
        let issuer = self.snapshot.issuers.builtin().ok_or_else(|| self.too_late())?;
        let session = self.session_for(issuer, Some(&json!(name))).await;
        // Revocations count in whole seconds. Someone who signs in right after signing out gets the next one.
        for pause in [0, 1000 - self.sso.monitor.clock.now_ms().rem_euclid(1000)] {
            tokio::time::sleep(Duration::from_millis(pause.unsigned_abs())).await;
            self.sso.monitor.snapshot().facts.record::<User>(name).ok_or_else(|| self.too_late())?;
            let own = json!({"sub": name, "sid": session, "auth_time": self.now()});
            let claims = [builtin_claims(acr), own].into_iter().filter_map(|part| part.as_object().cloned()).flatten();
            let asserted = Asserted::complete(claims.collect());
            if let Some(response) = self.complete(journey, issuer, asserted, *since_ms).await? {
                return Ok(response);
            }
        }
        Err(self.revoked(issuer).into())
    }

    fn failure(&self, subject: Option<&str>, failure: (StatusCode, &'static str)) -> (StatusCode, &'static str) {
        let issuer = self.snapshot.issuers.builtin().map(|issuer| issuer.name());
        self.sso.record(
            "sign_in",
            self.visit,
            json!({"result": "refused", "issuer": issuer, "subject": subject, "detail": failure.1}),
        );
        failure
    }
}
