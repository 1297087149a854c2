//! What each type of event does.

use std::sync::Arc;

use serde::Deserialize;
use serde_json::{Map, Value as Json};
use smol_str::{SmolStr, format_smolstr};

use super::subject::{About, Reader};
use super::token::{Verified, time_ms};
use super::{Fault, Receiver};
use crate::clock::Unix;
use crate::config::{Field, Fields, SourceConfig};
use crate::facts::{Dossier, Invalid, Revocation, Revoked, Scope, Sighting, Sightings, Signal, Trace, event};
use crate::monitor::{Edit, Monitor};
use crate::unique;

const SPECIFIED: &str = "https://schemas.openid.net/secevent/";
const MAX_VALUE_BYTES: usize = 1024;
const MAX_SIGHTING_BYTES: usize = 64;

/// By their place under [`SPECIFIED`].
const MEANINGS: [(&str, Meaning); 15] = [
    ("caep/event-type/session-revoked", Meaning::Revoke),
    ("caep/event-type/device-compliance-change", Meaning::Signal("compliance", "current_status")),
    ("caep/event-type/risk-level-change", Meaning::Signal("risk", "current_level")),
    ("caep/event-type/assurance-level-change", Meaning::Signal("assurance", "current_level")),
    ("caep/event-type/credential-change", Meaning::Signal("credential", "change_type")),
    ("caep/event-type/token-claims-change", Meaning::Signal("claims", "claims")),
    ("risc/event-type/account-disabled", Meaning::Account("disabled")),
    ("risc/event-type/account-purged", Meaning::Account("purged")),
    ("risc/event-type/account-enabled", Meaning::Account("enabled")),
    ("risc/event-type/sessions-revoked", Meaning::Revoke),
    ("risc/event-type/credential-compromise", Meaning::Revoke),
    ("risc/event-type/account-credential-change-required", Meaning::Revoke),
    ("risc/event-type/identifier-changed", Meaning::Revoke),
    ("risc/event-type/identifier-recycled", Meaning::Revoke),
    ("oauth/event-type/tokens-revoked", Meaning::Revoke),
];

#[derive(Clone, Copy)]
enum Meaning {
    Revoke,
    Account(&'static str),
    /// The field, and the event's member that holds its value.
    Signal(&'static str, &'static str),
}

#[derive(Clone)]
enum Effect {
    /// With what [`Revocation::ahead`] needs for each of the people.
    Revoke(Vec<Vec<Unix>>),
    Signal(&'static str, Json),
    Context(Vec<(Trace, Vec<Sighting>)>),
    Consent(Fields),
}

/// One event, understood.
#[derive(Clone)]
pub struct Step {
    effect: Effect,
    about: About,
    at_ms: i64,
    id: SmolStr,
}

/// The types that a stream is asked for.
pub fn requested(source: &SourceConfig) -> Vec<String> {
    let own = [event::CONTEXT, event::CONSENT].into_iter().filter(|_| !source.fields.is_empty()).map(str::to_owned);
    MEANINGS.iter().map(|(name, _)| format!("{SPECIFIED}{name}")).chain(own).collect()
}

impl Receiver {
    /// Events of a type that means nothing here are accepted, and do nothing.
    pub(super) fn read_events(&self, token: &Verified) -> Result<Vec<Step>, Fault> {
        let (snapshot, metadata, source) = (self.monitor.snapshot(), self.metadata(), &self.source.config);
        let critical = metadata.as_ref().map_or(&[][..], |metadata| &metadata.critical_subject_members);
        let (reader, now_ms, mut steps) =
            (Reader { snapshot: &snapshot, source, critical }, self.monitor.clock.now_ms(), Vec::new());
        let issued = token.issued.min(now_ms / 1000);
        for (kind, body) in &token.events {
            let body = body.as_object().ok_or_else(|| Fault::malformed("an event must be an object"))?;
            // Transmitters disagree on where these two are filed.
            match kind.strip_prefix(SPECIFIED).and_then(|name| name.rsplit('/').next()) {
                Some("verification") => self.note_verification(body.get("state"), issued)?,
                Some("stream-updated") => {
                    self.note_status(body.get("status").and_then(Json::as_str).unwrap_or_default(), issued)
                }
                _ => {}
            }
            let Some(effect) = effect_of(kind, body, source)? else { continue };
            let about = reader.read(token.sub_id.as_ref().or(body.get("subject")))?;
            if !matches!(effect, Effect::Revoke(_)) && about.people.is_empty() && source.fields.is_empty() {
                return Err(Fault::malformed(
                    "this type of event must name its user, by a format that says whose it is",
                ));
            }
            let name =
                if matches!(effect, Effect::Context(_) | Effect::Consent(_)) { "as_of_ms" } else { "event_timestamp" };
            // Zero is what some libraries write for none. Taken as a time, it would revoke nothing.
            let at_ms = time_ms(body.get(name), name, now_ms)?.filter(|ms| *ms > 0).unwrap_or(token.issued * 1000);
            steps.push(Step { effect, about, at_ms, id: unique::digest(&[token.id.as_bytes()], 12).into() });
        }
        Ok(steps)
    }
}

fn effect_of(kind: &str, body: &Map<String, Json>, source: &SourceConfig) -> Result<Option<Effect>, Fault> {
    let meaning = kind.strip_prefix(SPECIFIED).and_then(|name| MEANINGS.iter().find(|(known, _)| *known == name));
    let wrong = |member: &str| Fault::malformed(format!("its `{member}` is missing, of the wrong type or too long"));
    Ok(Some(match (meaning.map(|(_, meaning)| *meaning), kind) {
        (Some(Meaning::Revoke), _) => Effect::Revoke(Vec::new()),
        (Some(Meaning::Account(state)), _) => Effect::Signal(Signal::ACCOUNT, state.into()),
        (Some(Meaning::Signal(field, member)), _) => {
            let fits = |value: &&Json| {
                (if field == "claims" { value.is_object() } else { value.is_string() })
                    && value.to_string().len() <= MAX_VALUE_BYTES
            };
            Effect::Signal(field, body.get(member).filter(fits).ok_or_else(|| wrong(member))?.clone())
        }
        (None, event::CONSENT) if !source.fields.is_empty() => {
            Effect::Consent(fields_in(body.get("fields")).ok_or_else(|| wrong("fields"))?)
        }
        (None, event::CONTEXT) if !source.fields.is_empty() => {
            let list = |trace: Trace| {
                let name = trace.fields().0.name();
                let seen = Vec::<Sighting>::deserialize(body.get(name)?).ok();
                let is_sound =
                    |each: &Sighting| each.value.len() <= MAX_SIGHTING_BYTES && (0..=each.last).contains(&each.first);
                Some(seen.filter(|seen| seen.iter().all(is_sound)).map(|seen| (trace, seen)).ok_or_else(|| wrong(name)))
            };
            Effect::Context(Trace::ALL.into_iter().filter_map(list).collect::<Result<_, _>>()?)
        }
        _ => return Ok(None),
    }))
}

/// Names that a later version may add are passed over.
pub fn fields_in(list: Option<&Json>) -> Option<Fields> {
    Some(list?.as_array()?.iter().filter_map(|name| Field::named(name.as_str()?)).collect())
}

impl Step {
    pub async fn look_ahead(&mut self, monitor: &Arc<Monitor>) {
        let (Effect::Revoke(ahead), people, at) = (&mut self.effect, self.about.people.clone(), self.at_ms / 1000)
        else {
            return;
        };
        let look = move |monitor: &Arc<Monitor>| {
            let issued = |person: &Revoked| match person.scope {
                // Sessions are not listed by alias, so any second up to the event's may be a known token's.
                Scope::Alias => (monitor.clock.now() + 1..=at).collect(),
                _ => {
                    let seen = monitor.issued_ahead(&person.issuer, &person.name);
                    seen.into_iter().filter(|issued| *issued <= at).collect()
                }
            };
            people.iter().map(issued).collect()
        };
        *ahead = monitor.blocking(look).await;
    }

    /// The ids of the subjects whose consent has changed, which may be a grant to go and fetch.
    pub fn invited(&self) -> impl Iterator<Item = SmolStr> {
        self.about
            .people
            .iter()
            .filter(|_| matches!(self.effect, Effect::Consent(_)))
            .map(|person| Dossier::key(person).into())
    }

    /// Returns whom it was about, for the audit log.
    pub fn apply(self, edit: &mut Edit, source: &SourceConfig) -> Result<Vec<String>, Invalid> {
        let Self { effect, about, at_ms, id } = self;
        let (named, usual_after, now) = (
            about.people.iter().map(Dossier::key).collect::<Vec<_>>(),
            edit.site.config.settings.federation.usual_after(),
            edit.now(),
        );
        match effect {
            Effect::Revoke(ahead) => revoke(edit, about, ahead, at_ms)?,
            Effect::Signal(field, value) => {
                let is_account = field == Signal::ACCOUNT;
                let (device, session) = if is_account { (None, None) } else { (about.device, about.session) };
                let signal = Signal { field: field.into(), value, at_ms, ids: vec![id], device, session };
                // What a person has withdrawn is not taken from a late or replayed event either.
                let needs = Field::named(field).filter(|_| !source.fields.is_empty());
                for (person, key) in about.people.into_iter().zip(&named) {
                    let is_news = edit.facts.edit_hearsay(key, source.url(), |hearsay| {
                        needs.is_none_or(|field| hearsay.link.granted.contains(&field)) && hearsay.hear(signal.clone())
                    })?;
                    if is_news && is_account {
                        set_block(edit, source, person, signal.severity() > 0)?;
                    }
                }
            }
            Effect::Context(lists) => {
                for (key, (trace, seen)) in named.iter().flat_map(|key| lists.iter().map(move |list| (key, list))) {
                    let until_now = |each: &Sighting| Sighting {
                        value: each.value.clone(),
                        first: each.first.min(now),
                        last: each.last.min(now),
                        relayed: each.relayed,
                    };
                    let seen = Sightings::of(seen.iter().map(until_now), usual_after, now);
                    edit.facts.edit_hearsay(key, source.url(), |hearsay| {
                        hearsay
                            .link
                            .granted
                            .contains(&trace.fields().0)
                            .then(|| hearsay.set_sightings(*trace, seen, at_ms))
                    })?;
                }
            }
            Effect::Consent(fields) => {
                named.iter().try_for_each(|key| set_granted(edit, source, key, &fields, at_ms))?
            }
        }
        Ok(named)
    }
}

/// What was answered under another grant is asked for again by the next request.
pub fn set_granted(
    edit: &mut Edit,
    source: &SourceConfig,
    subject: &str,
    fields: &Fields,
    as_of_ms: i64,
) -> Result<(), Invalid> {
    let has_changed = edit.facts.edit_hearsay(subject, source.url(), |hearsay| {
        let before = hearsay.link.granted.clone();
        hearsay.set_granted(fields & &source.fields, as_of_ms);
        before != hearsay.link.granted
    })?;
    if has_changed {
        edit.facts.outdate_answers(subject, source.url());
    }
    Ok(())
}

/// As of the event's own second, so that a late or repeated one spares what was issued since.
fn revoke(edit: &mut Edit, about: About, ahead: Vec<Vec<Unix>>, at_ms: i64) -> Result<(), Invalid> {
    let at_ms = edit.now_ms.min(at_ms / 1000 * 1000 + 999);
    if !about.narrower.is_empty() {
        return about.narrower.into_iter().try_for_each(|revoked| edit.sign_out(revoked, at_ms));
    }
    about.sessions_alike.into_iter().try_for_each(|session| edit.sign_out(session, at_ms))?;
    about.people.into_iter().zip(ahead).try_for_each(|(person, ahead)| edit.sign_out_ahead(person, at_ms, ahead))
}

/// Each source has its own block, and lifts no other.
fn set_block(edit: &mut Edit, source: &SourceConfig, person: Revoked, is_blocked: bool) -> Result<(), Invalid> {
    let digest = unique::digest(&[source.url().as_bytes(), Dossier::key(&person).as_bytes()], 20);
    let id = format_smolstr!("{}{digest}", Revocation::FROM_SOURCE);
    edit.facts.lift(&id);
    if is_blocked { edit.facts.revoke(Revocation { id, ..Revocation::new(person, true, edit.now_ms) }) } else { Ok(()) }
}
