//! What signal sources have said about a subject.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::Value as Json;
use smol_str::SmolStr;

use super::{Draft, Facts, Invalid, Revoked, Scope, Sightings, Trace, uid};
use crate::clock::Unix;
use crate::config::Fields;

const SIGNALS_KEPT: usize = 64;
/// Of one source, which must leave room in the record for what the others say.
const BYTES_KEPT: usize = 16 << 10;
/// Of events with the very same time.
const IDS_KEPT: usize = 32;

/// By the source's issuer, as names can change hands. What the gateway saw itself is under [`Self::OWN`].
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Dossier {
    pub sources: BTreeMap<SmolStr, Hearsay>,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Hearsay {
    pub signals: Vec<Signal>,
    /// Each with the source's time of sending it.
    networks: (Sightings, i64),
    devices: (Sightings, i64),
    pub link: Link,
}

/// The latest value of a field, for the subject or for one of its devices or sessions.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Signal {
    pub field: SmolStr,
    pub value: Json,
    pub at_ms: i64,
    /// Digests of the ids of the events that had this time.
    pub ids: Vec<SmolStr>,
    pub device: Option<SmolStr>,
    pub session: Option<SmolStr>,
}

/// This gateway's standing at the source, concerning the subject.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Link {
    /// The stream that the subject was added to, and for which fields.
    pub added: Option<(String, Fields)>,
    /// What was asked for then.
    pub asked: Fields,
    /// What the person has granted, as of the source's `as_of_ms`.
    pub granted: Fields,
    pub as_of_ms: i64,
}

/// When a source last gave a sign of life.
#[derive(Clone, Serialize, Deserialize)]
pub struct Heard {
    pub at: Unix,
}

impl Dossier {
    pub const OWN: &str = "";

    /// Without the networks and devices that are forgotten by `now`. `None` when it has no such.
    pub(super) fn without_forgotten(&self, now: Unix) -> Option<Self> {
        let mut all = self.sources.values().flat_map(|said| said.networks.0.iter().chain(said.devices.0.iter()));
        let mut dossier = all.any(|seen| !seen.is_remembered(now)).then(|| self.clone())?;
        for said in dossier.sources.values_mut() {
            said.networks.0.keep_remembered(now);
            said.devices.0.keep_remembered(now);
        }
        Some(dossier)
    }

    /// A subject's key is its id. No issuer's name holds a `#`.
    pub fn key(Revoked { issuer, scope, name }: &Revoked) -> String {
        format!("{issuer}{}{name}", if *scope == Scope::Subject { '/' } else { '#' })
    }
}

impl Hearsay {
    /// Returns whether it is news. Times have whole seconds, so among equal ones the later arrival wins, once.
    pub fn hear(&mut self, mut signal: Signal) -> bool {
        let is_same = |known: &Signal| {
            (&known.field, &known.device, &known.session) == (&signal.field, &signal.device, &signal.session)
        };
        if let Some(place) = self.signals.iter().position(is_same) {
            if !self.signals.get(place).is_some_and(|known| signal.replaces(known)) {
                return false;
            }
            let mut known = self.signals.remove(place);
            if signal.at_ms == known.at_ms {
                signal.ids.append(&mut known.ids);
            }
        }
        self.signals.push(signal);
        self.make_room();
        true
    }

    /// What is harmless goes first, then warnings on sessions, which end by themselves, then those on devices.
    /// A warning that has just come stays, and so does all that is said of the subject as a whole.
    fn make_room(&mut self) {
        let size = |signals: &[Signal]| serde_json::to_vec(signals).map_or(0, |bytes| bytes.len());
        while self.signals.len() > SIGNALS_KEPT || size(&self.signals) > BYTES_KEPT {
            let can_go = |(place, each): &(usize, &Signal)| {
                let is_latest_warning = place + 1 == self.signals.len() && each.severity() > 0;
                (each.device.is_some() || each.session.is_some()) && !is_latest_warning
            };
            let worth = |(_, each): &(usize, &Signal)| {
                (each.severity() > 0, each.session.is_none(), each.severity(), each.at_ms)
            };
            let Some((place, _)) = self.signals.iter().enumerate().filter(can_go).min_by_key(worth) else { return };
            self.signals.remove(place);
        }
    }

    pub fn sightings(&self, trace: Trace) -> &Sightings {
        if trace == Trace::Network { &self.networks.0 } else { &self.devices.0 }
    }

    /// Each list is whole, so a later one replaces an earlier one.
    pub fn set_sightings(&mut self, trace: Trace, list: Sightings, as_of_ms: i64) {
        let known = if trace == Trace::Network { &mut self.networks } else { &mut self.devices };
        if as_of_ms >= known.1 {
            *known = (list, as_of_ms);
        }
    }

    /// But for the state of the account, which keeps a replay from undoing a block, and for what is granted.
    pub fn forget(&mut self) {
        self.signals.retain(|signal| signal.field == Signal::ACCOUNT);
        // Added again, the subject is told of anew by a source that keeps states.
        (self.networks.0, self.devices.0, self.link.added) = Default::default();
    }

    /// Forgets what is no longer granted. A warning stays, or withdrawing would be a way to be rid of it.
    pub fn set_granted(&mut self, granted: Fields, as_of_ms: i64) {
        if as_of_ms < self.link.as_of_ms {
            return;
        }
        for trace in Trace::ALL.into_iter().filter(|trace| !granted.contains(&trace.fields().0)) {
            self.set_sightings(trace, Sightings::default(), as_of_ms);
        }
        let is_granted = |signal: &Signal| granted.iter().any(|field| field.name() == signal.field);
        self.signals.retain(|signal| signal.severity() > 0 || signal.field == Signal::ACCOUNT || is_granted(signal));
        (self.link.granted, self.link.as_of_ms) = (granted, as_of_ms);
    }
}

impl Signal {
    pub const ACCOUNT: &str = "account";

    fn replaces(&self, known: &Self) -> bool {
        let is_repeated = self.ids.iter().any(|id| known.ids.contains(id))
            || (known.ids.len() >= IDS_KEPT && self.severity() <= known.severity());
        self.at_ms > known.at_ms || (self.at_ms == known.at_ms && !is_repeated)
    }

    /// Where several speak of one field, the most severe counts.
    pub fn severity(&self) -> u8 {
        let is = |word: &str| self.value.as_str().is_some_and(|value| value.eq_ignore_ascii_case(word));
        match self.field.as_str() {
            "compliance" => u8::from(!is("compliant")),
            "risk" if is("LOW") => 0,
            "risk" if is("MEDIUM") => 1,
            "risk" => 2,
            Self::ACCOUNT => u8::from(!is("enabled")),
            _ => 0,
        }
    }
}

impl Facts {
    pub fn hearsay(&self, key: &str, source: &str) -> Option<&Hearsay> {
        self.record::<Dossier>(key)?.sources.get(source)
    }
}

impl Draft {
    /// Writes only if `edit` changes something.
    pub fn edit_hearsay<T>(
        &mut self,
        key: &str,
        source: &str,
        edit: impl FnOnce(&mut Hearsay) -> T,
    ) -> Result<T, Invalid> {
        let before = self.facts().hearsay(key, source).cloned().unwrap_or_default();
        let mut after = before.clone();
        let value = edit(&mut after);
        if after != before {
            let mut dossier =
                self.facts().record::<Dossier>(key).map(|known| Dossier::clone(known)).unwrap_or_default();
            dossier.sources.insert(source.into(), after);
            self.put_record(key, dossier)?;
            self.note_subject(&uid::new(&uid::SUBJECT, key));
        }
        Ok(value)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn signal(id: usize, at_ms: i64, value: &str) -> Signal {
        let ids = vec![id.to_string().into()];
        Signal { field: "compliance".into(), value: value.into(), at_ms, ids, device: None, session: None }
    }

    #[test]
    fn any_order_and_any_repetition_leave_the_newest() {
        let mut random = fastrand::Rng::with_seed(8);
        for _ in 0..200 {
            let events: Vec<_> =
                (0..6).map(|id| signal(id, id as i64, ["compliant", "not-compliant"][random.usize(..2)])).collect();
            let mut arrivals: Vec<_> = events.iter().chain(&events).cloned().collect();
            random.shuffle(&mut arrivals);
            let mut hearsay = Hearsay::default();
            for event in arrivals {
                hearsay.hear(event);
            }
            assert_eq!(hearsay.signals, events[5..]);
        }
    }

    #[test]
    fn within_one_second_a_replay_undoes_nothing_and_a_warning_always_gets_through() {
        let mut hearsay = Hearsay::default();
        (0..IDS_KEPT).for_each(|id| assert!(hearsay.hear(signal(id, 0, "compliant"))));
        assert!(hearsay.hear(signal(100, 0, "not-compliant")));
        (0..=101).for_each(|id| assert!(!hearsay.hear(signal(id, 0, "compliant"))));
    }
}
