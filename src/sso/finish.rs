//! The end of a journey: storing the sign-in, and handing it to the origin or application that wanted it.

use std::sync::Arc;

use http::StatusCode;
use serde::{Deserialize, Serialize};
use serde_json::{Value as Json, json};
use smol_str::SmolStr;

use super::journey::{Goal, Journey};
use super::visit::{Context, Outcome, Response, redirect, with_query};
use super::{Codes, PREFIX};
use crate::facts::{Claim, Identity, Revoked, Scope, SignIn, User};
use crate::identity::{Caller, Issuer};
use crate::monitor::{Asserted, ChangeError, Edit, Mode};
use crate::reason::Reason;
use crate::unique;

/// One more pushes out the subject's longest unused.
const SIGN_INS_PER_SUBJECT: usize = 64;
const HANDOFFS: Codes<Handoff> = Codes::new("handoff code");

/// What a one-time code for another origin stands for.
#[derive(Serialize, Deserialize)]
struct Handoff {
    sign_in: SmolStr,
    origin: String,
    target: String,
    mark: String,
    round: u32,
}

impl Context<'_> {
    /// Stores a new sign-in and goes to the journey's goal; `None` if a revocation reaches it.
    ///
    /// It never keeps the id of the one before, so a stolen cookie gains nothing from a step-up. If it is
    /// the same session, the one before lives on for the streams and origins that rest on it. If not, all
    /// of that session ends, or another origin would still take the browser for its last user.
    pub(super) async fn complete(
        &self,
        journey: &Journey,
        issuer: &Issuer,
        Asserted { claims, refresh, lacks_user_info }: Asserted,
        since_ms: i64,
    ) -> Outcome<Option<Response>> {
        let (monitor, id) = (&self.sso.monitor, SmolStr::from(unique::secret(20).map_err(|_| self.unavailable())?));
        let mut record = SignIn {
            issuer: issuer.url().into(),
            subject: SmolStr::default(),
            session: SmolStr::default(),
            claims,
            started_ms: since_ms,
            used: self.now(),
            refresh,
            asked_for: journey.demand.acr.clone(),
            lacks_user_info,
            live: Arc::default(),
        };
        let caller = Caller::of_sign_in(
            issuer,
            &id,
            &Arc::new(record.clone()),
            crate::clock::NEVER,
            self.snapshot.site.rules.serial,
        );
        let caller = caller.map_err(|rejection| self.fail(issuer, &rejection.into_cause()))?;
        let identity = &caller.identity;
        if monitor.snapshot().facts.check_credential(identity, self.now()) == Err(Reason::Revoked) {
            return Ok(None);
        }
        (record.subject, record.session) = (identity.subject.clone(), identity.session.clone());

        let (key, uid) = (id.clone(), identity.uid.clone());
        let before = self.named_sign_in().and_then(|id| Some(self.snapshot.sign_in_caller(&id).ok()?.identity.clone()));
        let owner = Revoked { issuer: identity.issuer.clone(), scope: Scope::Subject, name: identity.subject.clone() };
        let is_builtin = issuer.config.builtin;
        let store = move |edit: &mut Edit| {
            // Read in the change itself, or an edit of the user made meanwhile would miss this sign-in.
            if let (true, Some(claims)) = (is_builtin, record.claims.as_object_mut()) {
                let user = edit.facts.facts().record::<User>(&record.subject);
                claims.extend(
                    user.ok_or_else(|| ChangeError::Missing("the user was deleted".to_owned()))?.claims.clone(),
                );
            }

            let mut own = edit.sign_ins(&owner);
            own.sort_by_key(|(_, other)| std::cmp::Reverse(other.used));
            let replaced = before.filter(|before| before.uid != uid || before.session != record.session);
            let replaced = replaced.map_or_else(Vec::new, |Identity { issuer, session, .. }| {
                edit.sign_ins(&Revoked { issuer, scope: Scope::Session, name: session })
            });
            for (id, _) in own.iter().skip(SIGN_INS_PER_SUBJECT - 1).chain(&replaced) {
                edit.facts.remove_record::<SignIn>(id);
            }
            Ok(edit.facts.put_record(&key, record)?)
        };
        monitor.change_async(Mode::Apply, store).await.map_err(|error| {
            tracing::error!("a sign-in was not stored: {error}");
            self.unavailable()
        })?;
        let methods: Vec<_> = identity.methods().collect();
        self.sso.record("sign_in", self.visit, json!({"result": "ok", "issuer": identity.issuer, "subject": identity.subject, "session": identity.session, "amr": methods}));
        Ok(Some(self.set_sign_in(self.arrive(journey, &caller)?, &id)))
    }

    /// For an issuer that names no session. A person who signs in again, in another tab or to step up, stays
    /// in the one that this browser has.
    pub(super) async fn session_for(&self, issuer: &Issuer, sub: Option<&Json>) -> String {
        let earlier = self.signed_in().await.filter(|caller| {
            let own = caller.identity.claims.get("sub").map(Claim::to_json);
            caller.identity.issuer == *issuer.name() && own.as_ref() == sub
        });
        earlier.map_or_else(|| unique::label(20), |caller| caller.identity.session.to_string())
    }

    /// On the home origin, for a browser whose cookie there names `caller`'s sign-in.
    pub(super) fn arrive(&self, journey: &Journey, caller: &Caller) -> Outcome {
        let sign_in = caller.identity.sign_in.clone().ok_or_else(|| self.unavailable())?;
        match journey.goal.clone() {
            Goal::Application(authorization) => self.grant_code(authorization, sign_in),
            Goal::Page { origin, target, mark, round } => {
                let address =
                    format!("{}{PREFIX}/handoff", self.settings.origin_named(&origin).ok_or_else(|| self.too_late())?);
                let code = HANDOFFS
                    .issue(&self.sso.monitor, &Handoff { sign_in, origin, target, mark, round })
                    .ok_or_else(|| self.unavailable())?;
                Ok(redirect(&with_query(&address, [("code", code.as_str())])))
            }
        }
    }

    /// `GET /handoff`. The code is worth nothing in another browser, so it can be neither stolen nor planted.
    pub(super) async fn take_handoff(&self) -> Outcome {
        let handoff = HANDOFFS.redeem(&self.sso.monitor, &self.visit.field("code").unwrap_or_default()).await;
        let Handoff { sign_in, origin, target, mark, round } =
            handoff.filter(|handoff| handoff.origin == self.origin.as_str()).ok_or_else(|| self.too_late())?;
        let mark = self.held_mark(&mark).ok_or_else(|| self.no_cookies())?;
        let response = self.set_sign_in(redirect(&format!("{origin}{target}")), &sign_in);
        Ok(self.set_mark(response, &mark.after_completion(round, self.now())))
    }

    /// The cause goes to the audit log, under the request id that the page shows.
    pub(super) fn fail(&self, issuer: &Issuer, cause: &str) -> Response {
        self.sso.record("sign_in", self.visit, json!({"result": "failed", "issuer": issuer.name(), "detail": cause}));
        self.stop(
            StatusCode::BAD_GATEWAY,
            "Signing in failed",
            "The provider could not be reached, or its answer was not accepted. The operator can look up why.",
        )
    }

    pub(super) fn revoked(&self, issuer: &Issuer) -> Response {
        self.sso.record("sign_in", self.visit, json!({"result": "revoked", "issuer": issuer.name()}));
        let why = "Your access, or your session at the provider, has been revoked. If signing out there does not help, ask the operator.";
        self.stop(StatusCode::FORBIDDEN, "You cannot sign in", why)
    }
}
