//! Removes what is past its lifetime from the store and from exports. Decisions ignore it from its last second on.

use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde_json::json;
use smol_str::SmolStr;

use super::uid::Reference;
use super::{Document, Dossier, Draft, Facts, Invalid, Linking, OWNER, Sharing, SignIn, Spent, Uid};
use crate::clock::Unix;
use crate::config::SignInConfig;
use crate::store::{Kind, Records, Write};

/// A record that holds something whose lifetime is over.
pub enum Expired {
    Entity(Arc<Uid>),
    Environment,
    Dossier(SmolStr),
    Linking(SmolStr),
    Spent(SmolStr),
}

impl Facts {
    /// Finds the records that hold something whose lifetime is over. Sign-ins and parties' requests have their own upkeep.
    pub fn expired(&self, now: Unix) -> Vec<Expired> {
        let entities = self.expiring.iter().take_while(|(end, _)| *end <= now);
        let environment = self.environment.first_end.filter(|end| *end <= now);
        let dossiers = self.records::<Dossier>().iter().filter(|(_, each)| each.without_forgotten(now).is_some());
        let linkings = self.records::<Linking>().iter().filter(|(_, each)| each.is_over(now));
        let spent = self.records::<Spent>().keys().take_while(|key| Spent::is_over(key, now));
        (entities.map(|(_, uid)| Expired::Entity(uid.clone())))
            .chain(environment.map(|_| Expired::Environment))
            .chain(dossiers.map(|(key, _)| Expired::Dossier(key.clone())))
            .chain(linkings.map(|(key, _)| Expired::Linking(key.clone())))
            .chain(spent.map(|key| Expired::Spent(key.clone())))
            .collect()
    }
}

impl Draft {
    /// Removes what is over from a record. It looks again, since another change may have come first.
    pub fn expire(&mut self, record: &Expired, now: Unix) -> Result<(), Invalid> {
        match record {
            Expired::Entity(uid) if self.facts().entity(uid).is_none() => {}
            Expired::Entity(uid) => drop(self.edit_entity(uid, now, |_| {})?),
            Expired::Environment => drop(self.edit_environment(now, |_| {})?),
            Expired::Dossier(key) => {
                if let Some(rest) = self.facts().record::<Dossier>(key).and_then(|all| all.without_forgotten(now)) {
                    self.put_record(key, rest)?;
                }
            }
            Expired::Linking(key) => drop(self.remove_record::<Linking>(key)),
            Expired::Spent(key) => drop(self.remove_record::<Spent>(key)),
        }
        Ok(())
    }
}

/// `records` without what is past its lifetime, which a store holds until a running gateway removes it.
/// A record that cannot be read stays as it is.
pub fn without_expired(records: &Records, sign_in: Option<&SignInConfig>, now: Unix) -> Records {
    let mut lasting = records.clone();
    let mut set = |kind, key: &str, value| lasting.write(&Write { kind, key: key.to_owned(), value });
    for (kind, key, text) in records.iter() {
        let has_ended = |record: SignIn| sign_in.is_some_and(|settings| record.end(settings) <= now);
        match kind {
            Kind::Entity | Kind::Environment => {
                let is_due = |document: &Document| document.first_end().is_some_and(|end| end <= now);
                let Some(document) = read::<Document>(text).filter(is_due) else { continue };
                let is_ownerless = document.expires.get(OWNER).is_some_and(|end| *end <= now);
                if let Some(uid) = read::<Reference>(key).filter(|_| is_ownerless).and_then(|name| name.uid().ok()) {
                    set(Kind::Sharing, &Sharing::key(&uid), None);
                }
                set(kind, key, Some(json!(document.at_time(now)).to_string()));
            }
            Kind::Dossier => {
                if let Some(rest) = read::<Dossier>(text).and_then(|all| all.without_forgotten(now)) {
                    set(kind, key, Some(json!(rest).to_string()));
                }
            }
            Kind::SignIn if read(text).is_some_and(has_ended) => set(kind, key, None),
            Kind::Linking if read::<Linking>(text).is_some_and(|half| half.is_over(now)) => set(kind, key, None),
            Kind::Spent if Spent::is_over(key, now) => set(kind, key, None),
            _ => {}
        }
    }
    lasting
}

fn read<T: DeserializeOwned>(text: &str) -> Option<T> {
    serde_json::from_str(text).ok()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::Store;

    const END: Unix = 100 * 86_400;

    /// A record of each kind with a lifetime, in which what is called `passing` ends at [`END`].
    fn store() -> Store {
        let owner = json!({"__entity": {"type": "Subject", "id": "city/passing"}});
        let lamp = json!({"type": "Device", "id": "lamp"});
        let seen = |value, last: Unix| json!({"value": value, "first": 0, "last": last});
        let networks = json!([[seen("passing", END - 90 * 86_400), seen("lasting", END)], 0]);
        let sign_in =
            json!({"issuer": "", "subject": "passing", "session": "", "claims": {}, "started_ms": 0, "used": 0});
        let records = [
            (
                Kind::Entity,
                lamp.to_string(),
                json!({"attrs": {"owner": owner, "a": "lasting"}, "expires": {"owner": END}}),
            ),
            (Kind::Sharing, "Device/lamp".to_owned(), json!({"resource": lamp, "owner": "city/passing", "rules": []})),
            (
                Kind::Environment,
                String::new(),
                json!({"attrs": {"a": "passing", "b": "lasting"}, "expires": {"a": END, "b": END + 1}}),
            ),
            (Kind::Dossier, "city/alice".to_owned(), json!({"sources": {"": {"networks": networks}}})),
            (
                Kind::Linking,
                "half".to_owned(),
                json!({"first_id": "", "first": sign_in, "mark": "", "at_ms": (END - 600) * 1000}),
            ),
            (Kind::Spent, Spent::key(END - 3601, "passing"), json!({})),
        ];
        let mut store = Store::in_memory().unwrap();
        store.commit(&records.map(|(kind, key, value)| Write { kind, key, value: Some(value.to_string()) })).unwrap();
        store
    }

    /// How many records hold something passing, and how many something lasting.
    fn count(records: &Records) -> [usize; 2] {
        let holding =
            |word| records.iter().filter(|(_, key, value)| key.contains(word) || value.contains(word)).count();
        ["passing", "lasting"].map(holding)
    }

    #[test]
    fn every_kind_leaves_the_store_at_its_end_even_if_that_came_before_the_start() {
        for (started, now, expected) in [(0, END - 1, [6, 3]), (0, END, [0, 3]), (END, END, [0, 3])] {
            let mut store = store();
            let facts = Facts::load(&store, None, started).unwrap();
            let mut draft = facts.draft().at(now);
            facts.expired(now).iter().for_each(|record| draft.expire(record, now).unwrap());
            assert_eq!(draft.facts().expired(now).len(), 0);
            store.commit(&draft.finish().writes).unwrap();
            assert_eq!(count(&store.records().unwrap()), expected, "started at {started}, swept at {now}");
        }
    }

    #[test]
    fn every_kind_leaves_an_export_at_its_end() {
        let records = store().records().unwrap();
        assert_eq!(without_expired(&records, None, END - 1), records);
        assert_eq!(count(&without_expired(&records, None, END)), [0, 3]);
    }
}
