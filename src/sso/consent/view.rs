//! The consent page, in a person's words.

use askama::Template;
use http::StatusCode;
use smol_str::SmolStr;

use super::form::spell;
use crate::clock;
use crate::config::{Field, PartyConfig};
use crate::facts::{Consent, Membership, Trace};
use crate::sso::page::html;
use crate::sso::visit::{Context, Response};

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
    is_asking: bool,
    fields: Vec<Choice>,
}

struct Choice {
    name: &'static str,
    label: &'static str,
    is_granted: bool,
    is_wanted: bool,
}

impl Context<'_> {
    pub(super) fn consent_page(&self, subject: &SmolStr) -> Response {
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
        let is_asking = consent.decided_by.is_none() && !consent.wanted.is_empty();
        let state = match (granted.is_empty(), has_come) {
            (true, _) if is_asking => "Asks for your consent",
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
            is_asking,
            fields: party.fields.iter().map(choice).collect(),
        }
    }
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
