//! A person's page on what parties learn about her: she grants field by field, and withdraws.

mod form;
mod view;

use std::sync::Arc;

use form::Ticks;
use http::{Method, StatusCode};
use serde_json::json;
use smol_str::SmolStr;

use super::PREFIX;
use super::forms::{self, UNCHANGED};
use super::page::Page;
use super::visit::{Context, Outcome, Response, redirect};
use crate::config::Fields;
use crate::facts::{Facts, Identity, uid};
use crate::identity::Caller;
use crate::monitor::{ChangeError, Edit, Errand, Mode, Refusal};
use crate::routing::{HttpRequest, Request};

const ONLY_WITHDRAWN: &str = "What you unticked is withdrawn. What you newly ticked is not granted.";

impl Context<'_> {
    pub(super) fn has_parties(&self) -> bool {
        !self.snapshot.site.peers.parties.is_empty()
    }

    /// `/consent`. A POST sets what the parties get. Withdrawing needs only a sign-in; granting more is decided.
    pub(super) async fn consent(&self) -> Outcome {
        if !self.is_home() {
            return Ok(self.lead_home("/consent"));
        }
        let caller = self.person().await?;
        let identity = &caller.identity;
        let subject = SmolStr::from(uid::id(&identity.uid));
        if self.visit.method != Method::POST {
            // A provider learns of her here, and can then ask the gateways that she uses.
            self.sso.monitor.note_visitor(self.snapshot, identity, None);
            return Ok(self.consent_page(&subject));
        }
        let ticks =
            Ticks::sent(self).ok_or_else(|| self.not_done(StatusCode::NOT_FOUND, "There is no such party or field"))?;
        let errand = match ticks.iter().any(|each| each.widens(&granted(&self.snapshot.facts, &subject, each))) {
            true => Some(self.errand_of(identity, "consent").await?),
            false => None,
        };
        let refusal = errand.as_ref().and_then(|errand| self.sso.monitor.authorize(errand).err());
        let errand = errand.filter(|_| refusal.is_none());

        let monitor = self.sso.monitor.clone();
        let store = move |edit: &mut Edit| {
            let current: Vec<_> = ticks.iter().map(|each| granted(edit.facts.facts(), &subject, each)).collect();
            let widening: Vec<_> = ticks.iter().zip(&current).filter(|(each, now)| each.widens(now)).collect();
            let is_current = widening.iter().all(|(each, now)| each.is_based_on(now));
            let verdict = match errand.filter(|_| is_current) {
                _ if widening.is_empty() => Ok(()),
                Some(errand) => monitor.confirm(&errand),
                None => Err(ChangeError::Stale("This has changed since you opened the page".to_owned())),
            };
            let mut lines = Vec::new();
            for (each, now) in ticks.iter().zip(&current) {
                let Some(fields) = each.outcome(now, verdict.is_ok()) else { continue };
                lines.push(json!({"by": subject, "party": each.party.name(), "fields": fields}));
                edit.set_consent(&subject, &each.party, fields, &subject)?;
            }
            Ok((lines, verdict))
        };
        let applied = self.sso.monitor.change_async(Mode::Apply, store).await;
        let (lines, verdict) = applied.map_err(|error| self.not_stored(&error, UNCHANGED))?.value;
        let text = if lines.is_empty() { UNCHANGED } else { ONLY_WITHDRAWN };
        lines.into_iter().for_each(|line| self.sso.record("consent", self.visit, line));
        match (verdict, refusal) {
            (Ok(()), _) => Ok(saved()),
            (Err(_), Some(refusal)) => self.refused(&refusal, text),
            (Err(error), None) => Ok(self.not_stored(&error, text)),
        }
    }

    /// Whoever is signed in. Anyone else is sent to do that.
    pub(super) async fn person(&self) -> Outcome<Arc<Caller>> {
        match self.signed_in().await {
            Some(caller) => Ok(caller),
            None => Err(self.sign_in_first(&own_page(), None, UNCHANGED)?.into()),
        }
    }

    /// She needs no permit for this, but a forbid or a threshold can stand in the way.
    pub(super) async fn allowed(&self, identity: &Identity, action: &'static str) -> Outcome<Errand> {
        let errand = self.errand_of(identity, action).await?;
        match self.sso.monitor.authorize(&errand) {
            Ok(()) => Ok(errand),
            Err(refusal) => Err(self.refused(&refusal, UNCHANGED)?.into()),
        }
    }

    /// Makes the change, logs `line`, and leads back to her page.
    pub(super) async fn store_own(
        &self,
        event: &'static str,
        line: serde_json::Value,
        store: impl FnOnce(&mut Edit) -> Result<(), ChangeError> + Clone + Send + 'static,
    ) -> Outcome {
        self.sso.monitor.change_async(Mode::Apply, store).await.map_err(|error| self.not_stored(&error, UNCHANGED))?;
        self.sso.record(event, self.visit, line);
        Ok(saved())
    }

    pub(super) fn not_done(&self, status: StatusCode, heading: &str) -> Response {
        self.notice(status, heading, UNCHANGED)
    }

    /// The question whether she may do `action`, with the context providers asked.
    async fn errand_of(&self, identity: &Identity, action: &'static str) -> Outcome<Errand> {
        let http = HttpRequest::new(Method::POST, self.origin.authority(), format!("{PREFIX}/{action}").as_bytes());
        let _may_not_be_needed = self.sso.monitor.inquire_about(identity, self.visit.address).await;
        Ok(Errand {
            id: self.visit.id,
            sign_in: identity.sign_in.clone().ok_or_else(|| self.unavailable())?,
            request: Request { http: http.ok(), address: self.visit.address },
            resource: uid::new(&uid::WATCHGATE, "consent"),
            action,
            tier: "basic".into(),
            is_by_right: true,
        })
    }

    /// The page for what the policies refuse. `text` says what became of the form.
    fn refused(&self, refusal: &Refusal, text: &str) -> Outcome {
        match &refusal.remedy {
            Some(remedy) => self.sign_in_first(&own_page(), Some(remedy), text),
            None if text == ONLY_WITHDRAWN => Ok(self.notice(StatusCode::FORBIDDEN, "You have no access", text)),
            None => Ok(self.sso.decline(self.visit, refusal.reason).unwrap_or_else(|| self.unavailable())),
        }
    }

    fn not_stored(&self, error: &ChangeError, text: &str) -> Response {
        let (status, heading) = forms::failure(error);
        self.notice(status, &heading, text)
    }

    fn notice(&self, status: StatusCode, heading: &str, text: &str) -> Response {
        Page::new(self.site_name(), heading).text(text).link("Back", own_page()).respond(status)
    }
}

fn granted(facts: &Facts, subject: &str, ticks: &Ticks) -> Fields {
    facts.consent(subject, ticks.party.name()).map(|consent| consent.fields.clone()).unwrap_or_default()
}

fn own_page() -> String {
    format!("{PREFIX}/consent")
}

fn saved() -> Response {
    redirect(&format!("{}?saved", own_page()))
}
