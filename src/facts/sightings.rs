//! The networks and devices that someone was seen with, and which of them are usual.

use std::net::IpAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use smol_str::SmolStr;

use crate::clock::Unix;
use crate::config::Field;

const KEPT: usize = 32;
const FORGOTTEN_AFTER: i64 = 90 * 86_400;
/// A use is written down at most this often.
const NOTED_EVERY: i64 = 3600;

#[derive(Clone, Copy, PartialEq)]
pub enum Trace {
    Network,
    Device,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Sightings(Vec<Sighting>);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Sighting {
    pub value: SmolStr,
    pub first: Unix,
    pub last: Unix,
    /// The sender has it from another source, or from a linked identity.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub relayed: bool,
}

impl Trace {
    pub const ALL: [Self; 2] = [Self::Network, Self::Device];

    /// The field that shares its values, and the one that shares only whether one is usual.
    pub fn fields(self) -> (Field, Field) {
        match self {
            Self::Network => (Field::Ip, Field::UsedIp),
            Self::Device => (Field::Device, Field::UsedDevice),
        }
    }
}

impl Sightings {
    /// Joins those of the same value. Past the limit the usual ones stay, so that a flood of new ones costs nothing.
    pub fn of(all: impl IntoIterator<Item = Sighting>, usual_after: i64, now: Unix) -> Self {
        let mut list: Vec<_> = all.into_iter().filter(|each| each.is_remembered(now)).collect();
        list.sort_by(|a, b| a.value.cmp(&b.value));
        list.dedup_by(|later, kept| {
            let is_same = later.value == kept.value;
            if is_same {
                (kept.first, kept.last) = (kept.first.min(later.first), kept.last.max(later.last));
                kept.relayed &= later.relayed;
            }
            is_same
        });
        list.sort_by_key(|each| std::cmp::Reverse((each.is_usual(usual_after), each.last)));
        // The last place is for the newest, or a full list could never learn anything.
        let newest = list.iter().skip(KEPT - 1).max_by_key(|each| each.last).cloned();
        list.truncate(KEPT - 1);
        Self(list.into_iter().chain(newest).collect())
    }

    pub fn iter(&self) -> impl Iterator<Item = &Sighting> {
        self.0.iter()
    }

    /// Drops those that are forgotten by `now`.
    pub(super) fn keep_remembered(&mut self, now: Unix) {
        self.0.retain(|each| each.is_remembered(now));
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// With a use of `value` now; `None` when that is not worth writing down.
    pub fn with_use(&self, value: &SmolStr, usual_after: i64, now: Unix) -> Option<Self> {
        let is_news = |known: &Sighting| {
            now - known.last >= NOTED_EVERY || (!known.is_usual(usual_after) && now - known.first >= usual_after)
        };
        let used = Sighting { value: value.clone(), first: now, last: now, relayed: false };
        let known = self.iter().find(|known| known.value == *value);
        known.is_none_or(is_news).then(|| Self::of(self.iter().cloned().chain([used]), usual_after, now))
    }

    pub fn usual(&self, usual_after: i64) -> impl Iterator<Item = &SmolStr> {
        self.iter().filter(move |each| each.is_usual(usual_after)).map(|each| &each.value)
    }
}

impl Sighting {
    pub fn is_remembered(&self, now: Unix) -> bool {
        now < self.forgotten()
    }

    pub fn forgotten(&self) -> Unix {
        self.last.saturating_add(FORGOTTEN_AFTER)
    }

    /// One visit is not enough: it could be an intruder's first.
    fn is_usual(&self, usual_after: i64) -> bool {
        self.last.saturating_sub(self.first) >= usual_after
    }
}

pub fn network_of(address: IpAddr) -> IpNet {
    IpNet::new(address, if address.is_ipv4() { 24 } else { 48 }).map_or(address.into(), |range| range.trunc())
}

#[cfg(test)]
mod tests {
    use super::*;

    const DAY: i64 = 86_400;

    fn used(seen: Sightings, value: &str, at: Unix) -> Sightings {
        seen.with_use(&value.into(), DAY, at).unwrap_or(seen)
    }

    fn usual(seen: &Sightings) -> Vec<&str> {
        seen.usual(DAY).map(SmolStr::as_str).collect()
    }

    #[test]
    fn a_network_becomes_usual_by_a_second_use_a_day_later_and_is_forgotten_in_time() {
        let seen = [0, DAY - 1].into_iter().fold(Sightings::default(), |seen, at| used(seen, "home", at));
        assert!(usual(&seen).is_empty());
        let seen = used(seen, "home", DAY);
        assert_eq!(usual(&seen), ["home"]);
        assert!(usual(&used(seen, "home", DAY + FORGOTTEN_AFTER)).is_empty());
    }

    #[test]
    fn a_flood_of_new_networks_leaves_the_usual_ones() {
        let seen = used(used(Sightings::default(), "home", 0), "home", DAY);
        let seen = (0..1000).fold(seen, |seen, number| used(seen, &number.to_string(), DAY + number));
        assert_eq!((usual(&seen), seen.iter().count()), (vec!["home"], KEPT));
    }
}
