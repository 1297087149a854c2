//! A party's calls about one person: adding her to its stream, removing her, and asking what is usual for her.

use std::net::IpAddr;

use http::StatusCode;
use ipnet::IpNet;
use serde::Deserialize;
use serde_json::{Map, Value as Json, json};
use smol_str::{SmolStr, ToSmolStr, format_smolstr};

use super::{Exchange, empty, malformed, refuse, reply};
use crate::config::{Field, Fields};
use crate::facts::{Alias, Membership, Trace, network_of};
use crate::identity::MAX_NAME_BYTES;
use crate::sso::Outcome;

#[derive(Deserialize)]
#[serde(tag = "format", rename_all = "snake_case")]
enum Subject {
    IssSub { iss: String, sub: String },
    Opaque { id: String },
}

#[derive(Deserialize)]
struct Addition {
    stream_id: String,
    subject: Subject,
    /// All that the party may be granted, unless given.
    fields: Option<Vec<String>>,
}

#[derive(Deserialize)]
struct Question {
    subject: Subject,
    /// An address or its network.
    ip: Option<String>,
    device: Option<SmolStr>,
}

impl Exchange<'_> {
    pub(super) async fn add_subject(&self) -> Outcome {
        let Addition { stream_id, subject, fields } = self.body()?;
        self.stream(&stream_id)?;
        let (subject, config) = (self.subject(subject)?, &self.party.config);
        if !config.is_pairwise() {
            // Its people are in its stream until it removes them, and it is not told who they are.
            return self
                .set_membership(subject, Membership::Added(Field::ALL.into()))
                .await
                .map(|()| empty(StatusCode::OK));
        }
        let named = fields.map(|names| names.iter().filter_map(|name| Field::named(name)).collect::<Fields>());
        let wanted = named.map_or_else(|| config.fields.clone(), |named| &named & &config.fields);
        if wanted.is_empty() {
            return Err(refuse(
                StatusCode::FORBIDDEN,
                "invalid_scope",
                "None of these fields is offered to this party.",
            ));
        }
        let permitted = self.permitted(&subject, wanted)?;
        self.set_membership(subject, Membership::Added(permitted)).await.map(|()| empty(StatusCode::OK))
    }

    pub(super) async fn remove_subject(&self) -> Outcome {
        let Addition { stream_id, subject, .. } = self.body()?;
        self.stream(&stream_id)?;
        if let Ok(subject) = self.subject(subject) {
            self.set_membership(subject, Membership::Outside).await?;
        }
        Ok(empty(StatusCode::NO_CONTENT))
    }

    /// Answers on all her linked identities. What is not named is not usual.
    pub(super) fn answer_inquiry(&self) -> Outcome {
        let Question { subject, ip, device } = self.body()?;
        let (subject, settings) = (self.subject(subject)?, &self.snapshot.site.config.settings);
        let wanted: Fields = self.party.config.fields.iter().copied().filter(|field| field.is_derived()).collect();
        if wanted.is_empty() {
            return Err(refuse(StatusCode::FORBIDDEN, "invalid_scope", "No derived field is offered to this party."));
        }
        let permitted = self.permitted(&subject, wanted)?;
        let address = |text: &str| text.parse::<IpAddr>().ok().or_else(|| Some(text.parse::<IpNet>().ok()?.addr()));
        let address = ip.map(|text| address(&text).ok_or_else(|| malformed("`ip` is not an address."))).transpose()?;
        let (facts, now) = (&self.snapshot.facts, self.transmitter.monitor.clock.now());
        let identities = facts.person_of(&subject).map_or(&[][..], |person| &person.identities);
        let is_usual = |trace, value: Option<SmolStr>| {
            let seen = facts.pooled(identities, trace, settings, now);
            seen.usual(settings.federation.usual_after()).any(|usual| Some(usual) == value.as_ref())
        };
        let mut used = Map::new();
        if permitted.contains(&Field::UsedIp) {
            let network = address.map(|address| network_of(address.to_canonical()));
            let answer = is_usual(Trace::Network, network.map(|network| network.to_smolstr()));
            if !network
                .is_none_or(|network| self.transmitter.guesses.admit(self.name(), &subject, network, answer, now))
            {
                let why = "This party has asked about too many networks for this subject within an hour.";
                return Err(refuse(StatusCode::TOO_MANY_REQUESTS, "too_many_requests", why));
            }
            used.insert("ip".to_owned(), answer.into());
        }
        if permitted.contains(&Field::UsedDevice) {
            used.insert("device".to_owned(), is_usual(Trace::Device, device).into());
        }
        self.record("inquire", json!({"about": subject, "fields": permitted}));
        Ok(reply(StatusCode::OK, &json!({"used": Json::from(used)})))
    }

    /// Those of `wanted` that the token is for and that she grants at this moment. With none, a ticket.
    fn permitted(&self, subject: &SmolStr, wanted: Fields) -> Outcome<Fields> {
        let permission = self.bearer.permission.as_ref().filter(|permission| permission.subject == *subject);
        let consent = self.snapshot.facts.consent(subject, self.name());
        let permitted = permission
            .zip(consent)
            .map(|(permission, consent)| &(&permission.fields & &wanted) & &consent.granted(&self.party.config));
        permitted.filter(|fields| !fields.is_empty()).ok_or_else(|| self.uma_challenge(subject.clone(), wanted))
    }

    /// Does nothing about someone whom the party has not been let at.
    async fn set_membership(&self, subject: SmolStr, membership: Membership) -> Outcome<()> {
        let (party, call) =
            (self.name().clone(), if membership == Membership::Outside { "remove subject" } else { "add subject" });
        let detail = json!({"about": subject});
        let changed = self.transmitter.change(move |edit| {
            Ok(edit.edit_person(&subject, |person| {
                let members = person.parties.get_mut(&party).into_iter().flat_map(|consent| &mut consent.members);
                for member in
                    members.filter(|member| member.subject == subject && member.membership != Membership::Asked)
                {
                    member.membership = membership.clone();
                    member.told.interrupt(|_| true);
                }
                Ok(())
            })?)
        });
        changed.await.map(|()| self.record(call, detail))
    }

    /// A subject's id. A pairwise id counts only for the party that it was made for.
    fn subject(&self, subject: Subject) -> Outcome<SmolStr> {
        let facts = &self.snapshot.facts;
        let id = match subject {
            Subject::IssSub { sub, .. } if !(1..=MAX_NAME_BYTES).contains(&sub.len()) => {
                return Err(malformed("`sub` is empty or too long."));
            }
            Subject::IssSub { iss, sub } => {
                self.snapshot.issuers.with_url(&iss).map(|issuer| format_smolstr!("{}/{sub}", issuer.name()))
            }
            Subject::Opaque { id } => {
                let is_its_own = |subject: &&SmolStr| {
                    facts
                        .consent(subject, self.name())
                        .and_then(|consent| consent.member(subject))
                        .is_some_and(|member| member.pairwise == id)
                };
                facts.alias(&Alias::of_member(&id)).filter(is_its_own).cloned()
            }
        };
        id.filter(|id| self.party.config.may_know(id))
            .ok_or_else(|| refuse(StatusCode::FORBIDDEN, "access_denied", "This party may not ask about this subject."))
    }
}
