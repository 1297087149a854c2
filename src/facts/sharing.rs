//! What owners have allowed on their own resources. A rule is data: none of it is ever parsed as Cedar.

use jiff::civil::{Date, Time};
use jiff::tz::TimeZone;
use serde::{Deserialize, Serialize};
use smol_str::SmolStr;

use super::uid::{self, Reference};
use super::{Draft, Entity, Facts, Invalid, Uid, value};
use crate::clock::Unix;

/// The stored attribute that names a resource's owner.
pub const OWNER: &str = "owner";

/// One resource's rules. They count only while `owner` owns it.
#[derive(Clone, Serialize, Deserialize)]
pub struct Sharing {
    pub resource: Reference,
    /// The id of the subject who made them.
    pub owner: SmolStr,
    pub rules: Vec<SharingRule>,
}

/// Uses, audiences and situations are names from `sharing.toml`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SharingRule {
    pub id: SmolStr,
    pub whom: Whom,
    pub uses: Vec<SmolStr>,
    /// 1 is Monday.
    pub days: Vec<u8>,
    pub hours: Option<Hours>,
    /// The first second in which it no longer counts.
    pub until: Option<Unix>,
    /// All must hold.
    pub situations: Vec<SmolStr>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Whom {
    /// A subject's id.
    Person(SmolStr),
    Audience(SmolStr),
}

/// Minutes of the day. When `to` is the earlier, they run into the next day.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Hours {
    pub from: u16,
    pub to: u16,
}

impl Sharing {
    pub fn key(resource: &Uid) -> String {
        format!("{}/{}", resource.entity_type(), uid::id(resource))
    }
}

impl SharingRule {
    /// Whether the two differ at most in their ids.
    pub fn says_the_same(&self, other: &Self) -> bool {
        *self == Self { id: self.id.clone(), ..other.clone() }
    }

    /// The `until` of a rule with this last day. The error is a sentence.
    pub fn end_of(day: &str, zone: &TimeZone) -> Result<Unix, &'static str> {
        let next = day.parse().and_then(Date::tomorrow).and_then(|next| zone.to_timestamp(next.into()));
        next.map(|start| start.as_second()).map_err(|_| "Write the last day like 2030-12-31.")
    }
}

impl Hours {
    /// `None` when both are empty. The error is a sentence.
    pub fn parse(from: &str, to: &str) -> Result<Option<Self>, &'static str> {
        if from.is_empty() && to.is_empty() {
            return Ok(None);
        }
        let minute = |text: &str| {
            let time =
                Time::strptime("%H:%M", text).map_err(|_| "Give both times, like 08:00 and 16:00, or neither.")?;
            Ok::<_, &str>(u16::from(time.hour().unsigned_abs()) * 60 + u16::from(time.minute().unsigned_abs()))
        };
        match (minute(from)?, minute(to)?) {
            (from, to) if from == to => Err("The two times are the same. For all day, leave both empty."),
            (from, to) => Ok(Some(Self { from, to })),
        }
    }
}

impl Entity {
    /// The id of the subject who owns it, and the end of that attribute's life.
    pub(super) fn owner(&self) -> Option<(&str, Unix)> {
        let attribute = self.attribute(OWNER)?;
        let owner = value::as_entity(&attribute.value).filter(|owner| *owner.entity_type() == *uid::SUBJECT)?;
        Some((uid::id(owner), attribute.expires))
    }
}

impl Draft {
    /// Removes the rules that a subject made and those that name it, which must not pass to the next of that name.
    pub fn unshare(&mut self, subject: &str) -> Result<(), Invalid> {
        let names_it = |rule: &SharingRule| matches!(&rule.whom, Whom::Person(id) if id == subject);
        for (key, record) in self.facts().records::<Sharing>().clone().iter() {
            if record.owner == subject {
                self.remove_record::<Sharing>(key);
            } else if record.rules.iter().any(names_it) {
                self.edit_record(key, |record: &mut Sharing| record.rules.retain(|rule| !names_it(rule)))?;
            }
        }
        Ok(())
    }
}

impl Facts {
    /// A subject's id.
    pub fn owner_of(&self, resource: &Uid, now: Unix) -> Option<&str> {
        self.entity(resource)?.owner().filter(|(_, expires)| *expires > now).map(|(owner, _)| owner)
    }

    /// In order.
    pub fn owned_by<'a>(&'a self, owner: &'a str, now: Unix) -> impl Iterator<Item = &'a Uid> {
        let own = self.owned.range((SmolStr::from(owner), None)..).take_while(move |(id, _)| id == owner);
        own.filter_map(|(_, resource)| resource.as_deref()).filter(move |uid| self.owner_of(uid, now).is_some())
    }

    /// Those that its present owner made.
    pub fn sharing_rules(&self, resource: &Uid, now: Unix) -> &[SharingRule] {
        let record = self.record::<Sharing>(&Sharing::key(resource));
        let current = record.filter(|record| self.owner_of(resource, now) == Some(&record.owner));
        current.map_or(&[], |record| &record.rules)
    }
}
