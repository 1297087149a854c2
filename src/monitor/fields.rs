//! How things stand for each field that a person can share.

use serde_json::{Value as Json, json};
use smol_str::SmolStr;

use super::Edit;
use crate::config::Field;
use crate::facts::{Observed, Revocation, Revoked, Scope, Trace, event, uid, value};
use crate::unique;

const RISK_LEVELS: [&str; 3] = ["LOW", "MEDIUM", "HIGH"];

/// What holds for one field, and the event that says so.
pub struct State {
    pub field: Field,
    pub value: SmolStr,
    /// It is what a party assumes until it is told otherwise.
    pub goes_without_saying: bool,
    pub kind: &'static str,
    pub body: Json,
}

impl Edit {
    /// Risk, compliance and sightings are the person's. A block is that of one identity.
    pub(super) fn state(&self, field: Field, identities: &[SmolStr], subject: &str) -> Option<State> {
        let (facts, now, settings) = (self.facts.facts(), self.now(), &self.site.config.settings);
        let uids = || identities.iter().map(|id| uid::new(&uid::SUBJECT, id.clone()));
        let stored = || {
            let attributes = uids().filter_map(|uid| {
                facts.entity(&uid)?.attribute(field.name()).filter(|attribute| attribute.expires > now)
            });
            attributes.map(|attribute| value::to_json(&attribute.value).as_str().unwrap_or_default().to_uppercase())
        };
        let (value, kind, body): (SmolStr, _, _) = match field {
            Field::Revocations => {
                let (issuer, name) = subject.split_once('/')?;
                let mut all =
                    facts.revocations_of(&Revoked { issuer: issuer.into(), scope: Scope::Subject, name: name.into() });
                // Passing on a source's block could hand it back to that source, and then neither could lift it.
                match all.any(|each| each.block && !each.id.starts_with(Revocation::FROM_SOURCE)) {
                    true => ("disabled".into(), event::DISABLED, json!({})),
                    false => ("enabled".into(), event::ENABLED, json!({})),
                }
            }
            Field::Risk => {
                let observed = uids().filter_map(|uid| Some(facts.behaviour(&uid)?.risk().to_owned()));
                let elsewhere = identities.iter().filter_map(|id| facts.record::<Observed>(id));
                let observed = observed.chain(elsewhere.flat_map(|each| each.0.values().map(SmolStr::to_string)));
                let rank = |level: String| {
                    RISK_LEVELS.iter().position(|known| *known == level).unwrap_or(RISK_LEVELS.len() - 1)
                };
                let level = *RISK_LEVELS.get(stored().chain(observed).map(rank).max().unwrap_or(0))?;
                (level.into(), event::RISK, json!({"principal": "USER", "current_level": level}))
            }
            Field::Compliance => {
                // Once it has been told, a status that is no longer known is not a compliant one.
                let status = stored()
                    .map(|status| if status == "COMPLIANT" { "compliant" } else { "not-compliant" })
                    .max()
                    .unwrap_or("");
                (
                    status.into(),
                    event::COMPLIANCE,
                    json!({"current_status": if status.is_empty() { "not-compliant" } else { status }}),
                )
            }
            Field::Ip | Field::Device => {
                let trace = if field == Field::Ip { Trace::Network } else { Trace::Device };
                let seen = facts.passed_on(subject, identities, trace, settings, now);
                let body = json!({field.name(): seen});
                let digest =
                    if seen.is_empty() { String::new() } else { unique::digest(&[body.to_string().as_bytes()], 16) };
                (digest.into(), event::CONTEXT, body)
            }
            Field::UsedIp | Field::UsedDevice => return None,
        };

        Some(State { field, goes_without_saying: value.is_empty() || value == "enabled", value, kind, body })
    }
}
