//! `/v1/federation`, `/v1/signals` and `/v1/consents`

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use axum::{Extension, Json};
use serde_json::{Value, json};
use smol_str::SmolStr;

use super::Shared;
use super::change::Call;
use super::failure::{Body, Failure, NoOptions, Options, Path};
use super::names;
use super::warnings::Warnings;
use crate::clock;
use crate::config::{Fields, suggest};
use crate::facts::{Consent, Dossier, Facts, Hearsay, Invalid, Signal, Trace};
use crate::federation::Federation;
use crate::monitor::ChangeError;

pub async fn status(Extension(federation): Extension<Arc<Federation>>, _: Options<NoOptions>) -> Json<Value> {
    Json(federation.status())
}

/// `subject` is an id, or an issuer's name with `#` and an alias.
pub async fn signals(
    State(monitor): Shared,
    Path(subject): Path<String>,
    _: Options<NoOptions>,
) -> Result<Json<Value>, Failure> {
    let snapshot = monitor.snapshot();
    let dossier = snapshot.facts.record::<Dossier>(&subject).ok_or_else(|| nothing_said(&subject))?;
    let signal = |Signal { field, value, at_ms, device, session, .. }: &Signal| json!({"field": field, "value": value, "at": clock::format(at_ms / 1000), "device": device, "session": session});
    let describe = |(url, hearsay): (&SmolStr, &Hearsay)| {
        let name = snapshot.rules.sources.iter().find(|source| source.url() == url).map(|source| source.name());
        json!({
            "source": name,
            "issuer": Some(url).filter(|url| *url != Dossier::OWN),
            "signals": hearsay.signals.iter().map(signal).collect::<Value>(),
            "ip": hearsay.sightings(Trace::Network),
            "device": hearsay.sightings(Trace::Device),
            "granted": hearsay.link.granted,
            "added": hearsay.link.added.is_some(),
        })
    };
    Ok(Json(json!({"subject": subject, "sources": dossier.sources.iter().map(describe).collect::<Value>()})))
}

pub async fn forget_signals(call: Call, Path(subject): Path<String>) -> Result<Response, Failure> {
    call.edit(StatusCode::NO_CONTENT, Value::Null, move |edit| {
        let dossier = edit.facts.facts().record::<Dossier>(&subject).cloned().ok_or_else(|| nothing_said(&subject))?;
        for source in dossier.sources.keys() {
            edit.facts.edit_hearsay(&subject, source, Hearsay::forget)?;
        }
        Ok(Value::Null)
    })
    .await
}

pub async fn consents(State(monitor): Shared, Path(subject): Path<String>, _: Options<NoOptions>) -> Json<Value> {
    Json(describe(&monitor.snapshot().facts, &subject))
}

/// For subjects who cannot sign in, such as devices. A person sees on her page who did it.
pub async fn set_consents(
    mut call: Call,
    Path(subject): Path<String>,
    Body(grants): Body<BTreeMap<String, Fields>>,
) -> Result<Response, Failure> {
    let by = call.admin.name.clone();
    call.warnings.add(names::subject(&call.snapshot(), &subject));
    call.edit(StatusCode::OK, json!(grants), move |edit| {
        let (issuer, _) = subject
            .split_once('/')
            .filter(|(_, sub)| !sub.is_empty())
            .ok_or_else(|| Invalid("write the subject as ISSUER/SUB".to_owned()))?;
        let site = edit.issuers().named(issuer).map_err(Invalid).map(|_| edit.site.clone())?;
        let mut warnings = Warnings::default();
        for (name, fields) in grants {
            let known = site.config.settings.parties.iter().map(|party| party.name().as_str());
            let party = site
                .config
                .party(&name)
                .ok_or_else(|| Invalid(format!("there is no party named {name:?}{}", suggest(&name, known))))?;
            let facts = edit.facts.facts();
            let mut linked = facts.person_of(&subject).into_iter().flat_map(|person| &person.identities);
            if !fields.is_empty() && !party.may_know(&subject) && !linked.any(|own| party.may_know(own)) {
                warnings.add([format!("{issuer} is not in `subjects_of` of the party {name}, so it is told nothing")]);
            }
            if fields.is_empty() && facts.consent(&subject, &name).is_none() {
                warnings.add([format!("{subject} has granted {name} nothing, so nothing was withdrawn")]);
            }
            edit.set_consent(&subject, party, fields, &by)?;
        }
        Ok(warnings.with(describe(edit.facts.facts(), &subject)))
    })
    .await
}

fn describe(facts: &Facts, subject: &str) -> Value {
    let person = facts.person_of(subject);
    let consent = |(party, Consent { fields, decided_by, at, wanted, .. }): (&SmolStr, &Consent)| json!({"party": party, "fields": fields, "wanted": wanted, "decided_by": decided_by, "at": clock::format(*at)});
    json!({
        "identities": person.map_or_else(|| json!([subject]), |person| json!(person.identities)),
        "consents": person.into_iter().flat_map(|person| &person.parties).map(consent).collect::<Value>(),
    })
}

fn nothing_said(subject: &str) -> ChangeError {
    ChangeError::Missing(format!("no source has said anything of {subject:?}"))
}
