//! A person's page on what parties learn about her: she grants field by field, and withdraws.

use std::sync::Arc;

use askama::Template;
use http::{Method, StatusCode};
use serde_json::json;
use smol_str::SmolStr;

use super::PREFIX;
use super::page::{Page, html};
use super::visit::{Context, Outcome, Response, redirect};
use crate::clock;
use crate::config::{Field, Fields, PartyConfig};
use crate::facts::{Consent, Identity, Membership, Trace, uid};
use crate::identity::Caller;
use crate::monitor::{ChangeError, Edit, Errand, Mode};
use crate::routing::{HttpRequest, Request};

#[derive(Template)]
#[template(path = "consent.html")]
struct View<'a> {
    site: &'a str,
    heading: &'a str,
    notice: &'a str,
    own: &'a str,
    parties: Vec<Party<'a>>,
    linked: Vec<&'a SmolStr>,
    networks: usize,
    devices: usize,
}

struct Party<'a> {
    name: &'a str,
    label: &'a str,
    state: &'static str,
    /// Who decided, if it was not she, and when.
    history: String,
    /// What the form was made from, so that an old one cannot undo a withdrawal.
    seen: String,
    has_grant: bool,
    fields: Vec<Choice>,
}

struct Choice {
    name: &'static str,
    label: &'static str,
    is_granted: bool,
    is_wanted: bool,
}

impl Context<'_> {
    pub(super) fn has_parties(&self) -> bool {
        !self.snapshot.site.peers.parties.is_empty()
    }

    /// `/consent`. A POST sets what one party gets. Withdrawing needs only a sign-in; granting more is decided.
    pub(super) async fn consent(&self) -> Outcome {
        if !self.is_home() {
            return Ok(redirect(&format!("{}{PREFIX}/consent", self.home)));
        }
        let caller = self.person().await?;
        let (identity, subject) = (&caller.identity, SmolStr::from(uid::id(&caller.identity.uid)));
        if self.visit.method != Method::POST {
            // A provider learns of her here, and can then ask the gateways that she uses.
            self.sso.monitor.note_visitor(self.snapshot, identity, None);
            return Ok(self.consent_page(&subject));
        }
        let party = self.visit.field("party").and_then(|name| self.snapshot.site.config.party(&name).cloned());
        let party = party.ok_or_else(|| self.not_done(StatusCode::NOT_FOUND, "There is no such party"))?;
        let chosen = self.visit.fields("field").filter(|_| self.visit.field("withdraw").is_none());
        let fields: Fields = chosen.filter_map(|name| Field::named(&name)).collect();
        let before = self
            .snapshot
            .facts
            .consent(&subject, party.name())
            .map(|consent| consent.fields.clone())
            .unwrap_or_default();
        let errand = if fields.is_subset(&before) { None } else { Some(self.allowed(identity, "consent").await?) };

        let (monitor, seen) = (self.sso.monitor.clone(), self.visit.field("seen").unwrap_or_default().into_owned());
        let line = json!({"by": subject, "party": party.name(), "fields": fields});
        let store = move |edit: &mut Edit| {
            let current = edit
                .facts
                .facts()
                .consent(&subject, party.name())
                .map(|consent| consent.fields.clone())
                .unwrap_or_default();
            if !fields.is_subset(&current) {
                let errand = errand
                    .filter(|_| seen == spell(&current))
                    .ok_or_else(|| ChangeError::Stale("This has changed since you opened the page".to_owned()))?;
                monitor.confirm(&errand)?;
            }
            Ok(edit.set_consent(&subject, &party, fields, &subject)?)
        };
        self.store_own("consent", line, store).await
    }

    /// Whoever is signed in. Anyone else is sent to do that.
    pub(super) async fn person(&self) -> Outcome<Arc<Caller>> {
        match self.signed_in().await {
            Some(caller) => Ok(caller),
            None => Err(self.set_out(&format!("{PREFIX}/consent"), None)?.into()),
        }
    }

    /// She needs no permit for this, but a forbid or a threshold can stand in the way.
    pub(super) async fn allowed(&self, identity: &Identity, action: &'static str) -> Outcome<Errand> {
        let http = HttpRequest::new(Method::POST, self.origin.authority(), format!("{PREFIX}/{action}").as_bytes());
        let errand = Errand {
            id: self.visit.id,
            sign_in: identity.sign_in.clone().ok_or_else(|| self.unavailable())?,
            request: Request { http: http.ok(), address: self.visit.address },
            resource: uid::new(&uid::WATCHGATE, "consent"),
            action,
            tier: "basic".into(),
            is_by_right: true,
        };
        let _may_not_be_needed = self.sso.monitor.inquire_about(identity, self.visit.address).await;
        let Err(refusal) = self.sso.monitor.authorize(&errand) else { return Ok(errand) };
        Err(Box::new(match refusal.remedy {
            Some(remedy) => self.set_out(&format!("{PREFIX}/consent"), Some(&remedy))?,
            None => self.sso.decline(self.visit, refusal.reason).unwrap_or_else(|| self.unavailable()),
        }))
    }

    /// Makes the change, logs `line`, and leads back to her page.
    pub(super) async fn store_own(
        &self,
        event: &'static str,
        line: serde_json::Value,
        store: impl FnOnce(&mut Edit) -> Result<(), ChangeError> + Clone + Send + 'static,
    ) -> Outcome {
        self.sso.monitor.change_async(Mode::Apply, store).await.map_err(|error| match error {
            ChangeError::Stale(_) | ChangeError::Invalid(_) => self.not_done(StatusCode::CONFLICT, &error.to_string()),
            ChangeError::Refused(..) => self.not_done(StatusCode::FORBIDDEN, "You have no access"),
            _ => self.not_done(StatusCode::SERVICE_UNAVAILABLE, "The change could not be stored"),
        })?;
        self.sso.record(event, self.visit, line);
        Ok(redirect(&format!("{PREFIX}/consent?saved")))
    }

    pub(super) fn not_done(&self, status: StatusCode, heading: &str) -> Response {
        Page::new(self.site_name(), heading)
            .text("Nothing was changed.")
            .link("Back", format!("{PREFIX}/consent"))
            .respond(status)
    }

    fn consent_page(&self, subject: &SmolStr) -> Response {
        let (facts, settings) = (&self.snapshot.facts, &self.snapshot.site.config.settings);
        let person = facts.person_of(subject);
        let identities = person.map_or(std::slice::from_ref(subject), |person| &person.identities);
        let parties = settings.parties.iter().filter(|party| identities.iter().any(|own| party.may_know(own)));
        let [networks, devices] =
            Trace::ALL.map(|trace| facts.pooled(identities, trace, settings, self.now()).iter().count());
        let view = View {
            site: self.site_name(),
            heading: "What others learn about you",
            notice: if self.visit.fields("saved").next().is_some() { "Saved. It has taken effect." } else { "" },
            own: subject,
            parties: parties
                .map(|party| {
                    Party::new(party, &facts.consent(subject, party.name()).cloned().unwrap_or_default(), identities)
                })
                .collect(),
            linked: identities.iter().filter(|own| *own != subject).collect(),
            networks,
            devices,
        };
        html(StatusCode::OK, &view)
    }
}

impl<'a> Party<'a> {
    fn new(party: &'a PartyConfig, consent: &Consent, identities: &[SmolStr]) -> Self {
        let granted = consent.granted(party);
        let has_come = consent.members.iter().any(|member| member.membership != Membership::Asked);
        let state = match (granted.is_empty(), has_come) {
            (true, _) if consent.decided_by.is_none() && !consent.wanted.is_empty() => "Asks for your consent",
            (true, _) => "Gets nothing",
            (false, true) => "Gets what is ticked",
            (false, false) => "May get what is ticked",
        };
        let day = clock::format(consent.at).split('T').next().unwrap_or_default().to_owned();
        let history = match &consent.decided_by {
            Some(by) if identities.contains(by) => format!("Set by you on {day}."),
            Some(by) => format!("Set for you by an administrator ({by}) on {day}."),
            None => String::new(),
        };
        let choice = |field: &Field| Choice {
            name: field.name(),
            label: label(*field),
            is_granted: granted.contains(field),
            is_wanted: consent.wanted.contains(field),
        };
        Self {
            name: party.name(),
            label: party.label(),
            state,
            history,
            seen: spell(&consent.fields),
            has_grant: !granted.is_empty(),
            fields: party.fields.iter().map(choice).collect(),
        }
    }
}

fn spell(fields: &Fields) -> String {
    Vec::from_iter(fields.iter().map(|field| field.name())).join(" ")
}

fn label(field: Field) -> &'static str {
    match field {
        Field::Revocations => "When you sign out here, or your access is revoked or blocked",
        Field::Risk => "How risky your account looks",
        Field::Compliance => "Whether your devices meet the rules",
        Field::Ip => "The networks that you come from, and when you first and last did",
        Field::Device => "The devices that you use, and when you first and last did",
        Field::UsedIp => "Only whether a network is usual for you. To ask, it tells us which one you are on",
        Field::UsedDevice => "Only whether a device is usual for you. To ask, it tells us which one you are on",
    }
}
