//! Putting events in the parties' outboxes, in the same write as the change that they tell of.
//!
//! But for revocations, all that is told is a state: each member keeps what was last told, and an event is made
//! wherever that differs from what holds now.

use std::collections::BTreeSet;

use serde_json::{Value as Json, json};
use smol_str::SmolStr;

use super::fields::State;
use super::{Edit, Monitor};
use crate::clock::Unix;
use crate::config::{Field, Fields, PartyConfig};
use crate::facts::{
    Consent, Event, EventStream, Facts, Invalid, Member, Membership, News, Person, Revocation, Revoked, Scope, SignIn,
    Told, event,
};
use crate::store::{Kind, Write};
use crate::telemetry::METRICS;

/// A request that nobody has answered is forgotten after this long.
const REQUESTS_WAIT: i64 = 30 * 86_400;

impl Monitor {
    /// A change does not fail because a party cannot be told of it: a revocation must go through.
    pub(super) fn tell_parties(&self, edit: &mut Edit) {
        let (mut subjects, mut results) = (BTreeSet::new(), Vec::new());
        for news in edit.facts.take_news() {
            match news {
                News::Subject(subject) => drop(subjects.insert(subject)),
                News::Revoked(revocation) => {
                    results.extend(
                        self.subject_of(&revocation.revoked).map(|subject| edit.tell_revocation(&subject, &revocation)),
                    );
                }
            }
        }
        results.extend(subjects.iter().map(|subject| edit.edit_person(subject, |_| Ok(()))));
        if let Some(error) = results.into_iter().find_map(Result::err) {
            tracing::error!("a party was not told of a change: {error}");
        }
    }

    pub(super) fn wake_deliveries(&self, writes: &[Write], overflowed: &[SmolStr]) {
        if writes.iter().any(|write| write.kind == Kind::EventStream) {
            self.outboxes.send_replace(());
        }
        for party in overflowed {
            METRICS.signals_sent.with_label_values(&[party.as_str(), "dropped"]).inc();
            self.audit
                .record("signal_sent", &json!({"party": party, "result": "dropped", "detail": "its outbox is full"}));
        }
    }

    /// Nothing says whose a token id or an alias is.
    fn subject_of(&self, Revoked { issuer, scope, name }: &Revoked) -> Option<String> {
        let signed_in = || {
            let snapshot = self.snapshot();
            let url = snapshot.issuers.named(issuer).ok()?.url();
            let mut all = snapshot.facts.records::<SignIn>().values();
            all.find(|record| record.session == *name && record.issuer == url).map(|record| record.subject.clone())
        };
        let subject = match scope {
            Scope::Subject => name.clone(),
            Scope::Session => self.subject_of_session(issuer, name).or_else(signed_in)?,
            Scope::Token | Scope::Alias => return None,
        };
        Some(format!("{issuer}/{subject}"))
    }
}

impl Person {
    /// Whether something may have to be told although nothing was changed: a lifetime can end, and a stream begin.
    pub fn may_be_outdated(&self, facts: &Facts, now: Unix) -> bool {
        self.parties.iter().any(|(party, consent)| {
            let epoch = facts.record::<EventStream>(party).map_or("", |stream| &stream.epoch);
            let can_lapse = |member: &Member| {
                member.told.values.values().any(|told| ["MEDIUM", "HIGH", "compliant"].contains(&told.as_str()))
            };
            is_forgotten(consent, now)
                || consent.members.iter().any(|member| member.told.epoch != epoch || can_lapse(member))
        })
    }
}

impl Edit {
    pub fn enqueue(&mut self, party: &SmolStr, event: Event) -> Result<(), Invalid> {
        if self.facts.enqueue(party, event, self.now(), self.site.config.settings.federation.max_queued())? {
            self.overflowed.push(party.clone());
        }
        Ok(())
    }

    pub(super) fn tell(&mut self, before: &Person, person: &mut Person) -> Result<(), Invalid> {
        let (site, now) = (self.site.clone(), self.now());
        person.parties.retain(|_, consent| !is_forgotten(consent, now));
        for party in &site.config.settings.parties {
            let Some(consent) = person.parties.get_mut(party.name()) else { continue };
            for subject in person.identities.iter().filter(|subject| !party.is_pairwise() && party.may_know(subject)) {
                // It is only asked for if the party was a pairwise one before.
                let member = consent.member_mut(subject, Membership::Asked)?;
                if member.membership == Membership::Asked {
                    member.membership = Membership::Added(Field::ALL.into());
                }
            }
            let (granted, earlier) = (consent.granted(party), before.parties.get(party.name()));
            let flowing: Vec<_> =
                consent.members.iter().map(|member| consent.flowing(party, &member.subject)).collect();
            for (member, flowing) in consent.members.iter_mut().zip(flowing) {
                // Where it is not known what flowed before, as after linking, the outbox is searched anyway.
                let flowed = earlier
                    .filter(|earlier| earlier.member(&member.subject).is_some())
                    .map(|earlier| earlier.flowing(party, &member.subject));
                let is_narrowed = flowed.map_or(!member.told.granted.is_empty(), |flowed| !flowed.is_subset(&flowing));
                if is_narrowed {
                    let is_withdrawn =
                        |(subject, field): &(SmolStr, Field)| *subject == member.subject && !flowing.contains(field);
                    self.facts.purge(party.name(), |event| event.about.as_ref().is_some_and(is_withdrawn))?;
                }
                self.tell_member(party, &person.identities, member, &granted, &flowing)?;
            }
        }
        Ok(())
    }

    fn tell_member(
        &mut self,
        party: &PartyConfig,
        identities: &[SmolStr],
        member: &mut Member,
        granted: &Fields,
        flowing: &Fields,
    ) -> Result<(), Invalid> {
        let stream = self.facts.facts().record::<EventStream>(party.name());
        let (epoch, queued) = stream.map(|stream| (stream.epoch.clone(), stream.queued)).unwrap_or_default();
        let is_new_epoch = member.told.epoch != epoch;
        // A pairwise party must hear of a grant to come and fetch it, and of a withdrawal to forget what it has.
        let is_notice_due = (member.told.granted != *granted || (is_new_epoch && member.told.as_of_ms > 0))
            && party.is_pairwise()
            && party.may_know(&member.subject);
        member.told.interrupt(|name| flowing.iter().all(|field| field.name() != name));
        let is_due = |state: &State| match member.told.values.get(state.field.name()) {
            Some(told) => *told != state.value || is_new_epoch,
            None => !state.goes_without_saying,
        };
        let states = flowing.iter().filter_map(|field| self.state(*field, identities, &member.subject));
        let states: Vec<_> = states.filter(is_due).collect();
        for list in states.iter().filter(|state| state.kind == event::CONTEXT) {
            self.recall_outdated(party, member, list)?;
        }
        // A state can wait outside until there is room, and a revocation cannot.
        if (is_notice_due || !states.is_empty()) && queued >= self.site.config.settings.federation.max_queued() / 2 {
            member.told.epoch = SmolStr::default();
            return Ok(());
        }

        (member.told.epoch, member.told.granted) = (epoch, granted.clone());
        if is_notice_due {
            self.send(party, member, event::CONSENT, json!({"fields": granted}), None)?;
        }
        for State { field, value, kind, mut body, .. } in states {
            let told = member.told.values.get(field.name()).cloned();
            let previous = told.as_deref().filter(|told| !told.is_empty() && *told != Told::INTERRUPTED);
            let previous = match field {
                Field::Risk => previous.map(|level| ("previous_level", level)),
                Field::Compliance => Some(("previous_status", previous.unwrap_or("not-compliant"))),
                _ => None,
            };
            if let Some((members, (name, previous))) = body.as_object_mut().zip(previous) {
                members.insert(name.to_owned(), previous.into());
            }
            self.send(party, member, kind, body, Some(field))?;
            member.told.values.insert(field.name().into(), value);
        }
        Ok(())
    }

    /// A list that still waits may hold what she has since unlinked, or withdrawn where it came from.
    fn recall_outdated(&mut self, party: &PartyConfig, member: &mut Member, list: &State) -> Result<(), Invalid> {
        let (name, about) = (list.field.name(), Some((member.subject.clone(), list.field)));
        if member.told.values.get(name).is_some_and(|told| *told != list.value && told != Told::INTERRUPTED) {
            self.facts.purge(party.name(), |event| event.about == about)?;
            member.told.interrupt(|told| told == name);
        }
        Ok(())
    }

    fn tell_revocation(&mut self, subject: &str, revocation: &Revocation) -> Result<(), Invalid> {
        let site = self.site.clone();
        for party in &site.config.settings.parties {
            let consent = self.facts.facts().consent(subject, party.name());
            let member = consent
                .filter(|consent| consent.flowing(party, subject).contains(&Field::Revocations))
                .and_then(|consent| consent.member(subject));
            let Some(user) = member.and_then(|member| self.name_for(party, member)) else { continue };
            let sub_id = match &revocation.revoked {
                Revoked { scope: Scope::Session, name, .. } => {
                    json!({"format": "complex", "user": user, "session": {"format": "opaque", "id": name}})
                }
                _ => user,
            };
            let body = json!({"event_timestamp": revocation.at_ms / 1000, "reason_admin": {"en": "Revoked, or signed out, at the gateway"}});
            let about = Some((subject.into(), Field::Revocations));
            self.enqueue(party.name(), Event { kind: event::SESSION_REVOKED.into(), sub_id, body, about })?;
        }
        Ok(())
    }

    fn send(
        &mut self,
        party: &PartyConfig,
        member: &mut Member,
        kind: &str,
        mut body: Json,
        field: Option<Field>,
    ) -> Result<(), Invalid> {
        let Some(sub_id) = self.name_for(party, member) else { return Ok(()) };
        let as_of_ms = member.told.next_time(self.now_ms);
        if let Some(members) = body.as_object_mut() {
            members.insert("event_timestamp".to_owned(), (as_of_ms / 1000).into());
            members.extend([match kind {
                event::CONTEXT | event::CONSENT => ("as_of_ms".to_owned(), as_of_ms.into()),
                _ => ("reason_admin".to_owned(), json!({"en": "As known at the gateway"})),
            }]);
        }
        let about = field.map(|field| (member.subject.clone(), field));
        self.enqueue(party.name(), Event { kind: kind.into(), sub_id, body, about })
    }

    /// A party that does not know its pairwise id yet gets the name that it asked with.
    fn name_for(&self, party: &PartyConfig, member: &Member) -> Option<Json> {
        if party.is_pairwise() && member.membership != Membership::Asked {
            return Some(json!({"format": "opaque", "id": member.pairwise}));
        }
        let (issuer, sub) = member.subject.split_once('/')?;
        Some(json!({"format": "iss_sub", "iss": self.issuers().named(issuer).ok()?.url(), "sub": sub}))
    }
}

fn is_forgotten(consent: &Consent, now: Unix) -> bool {
    let was_never_let_in = consent.members.iter().all(|member| member.membership == Membership::Asked);
    consent.decided_by.is_none() && was_never_let_in && now - consent.at >= REQUESTS_WAIT
}
