//! Edits to the facts, and loading them from the store.

use std::sync::Arc;

use smol_str::SmolStr;

use super::records::Tables;
use super::uid::Reference;
use super::{
    Answer, Behaviour, Document, Entity, FactKey, Facts, Inquiry, Person, Record, Revocation, Revoked, Schema, Sharing,
    Uid, uid,
};
use crate::clock::Unix;
use crate::store::{Kind, Store, StoreError, Write};

const MAX_ENTITIES: usize = 5_000_000;
const MAX_RECORD_BYTES: usize = 128 << 10;
const MAX_REVOCATIONS: usize = 5_000_000;

/// An edit that was refused, and why. It leaves the draft as it was.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Invalid(pub String);

/// The next facts, in the making.
pub struct Draft(Change);

/// A finished draft.
pub struct Change {
    pub facts: Facts,
    pub touched: Vec<FactKey>,
    pub writes: Vec<Write>,
    news: Vec<News>,
    /// Lifetimes that end by then count as over.
    now: Unix,
}

/// What a change did that parties may have to be told. It is noted only where people have consents.
pub enum News {
    /// The stored attributes, behaviour or blocks of the subject with this id.
    Subject(SmolStr),
    Revoked(Revocation),
}

impl Revocation {
    /// Those that `writes` store.
    pub fn among(writes: &[Write]) -> Vec<Self> {
        let own = writes.iter().filter(|write| write.kind == Kind::Revocation);
        own.filter_map(|write| parse(write.value.as_deref()?).ok()).collect()
    }
}

impl From<String> for Invalid {
    fn from(cause: String) -> Self {
        Self(cause)
    }
}

impl Facts {
    pub fn load(store: &Store, schema: Option<Arc<Schema>>, now: Unix) -> Result<Self, StoreError> {
        let entity = |uid: Option<&Uid>, text: &str| stored_entity(uid, text, schema.as_deref(), now);
        let mut facts = Self { schema: schema.clone(), ..Self::default() };
        store.each(Kind::Entity, |key, text| {
            let uid = parse::<Reference>(key)?.uid()?;
            let entity = entity(Some(&uid), text)?;
            facts.set_entity(Arc::new(uid), Some(entity));
            Ok(())
        })?;
        store.each(Kind::Environment, |_, text| {
            facts.environment = entity(None, text)?;
            Ok(())
        })?;
        store.each(Kind::Revocation, |_, text| parse(text).map(|revocation| facts.add_revocation(revocation)))?;
        Ok(Self { tables: Tables::load(store)?, ..facts })
    }

    pub fn draft(&self) -> Draft {
        let facts = Self { generation: self.generation + 1, ..self.clone() };
        Draft(Change { facts, touched: Vec::new(), writes: Vec::new(), news: Vec::new(), now: Unix::MIN })
    }

    /// Returns whether there was one before.
    fn set_entity(&mut self, uid: Arc<Uid>, entity: Option<Arc<Entity>>) -> bool {
        let filed = |entity: &Arc<Entity>| Some((SmolStr::from(entity.owner()?.0), Some(uid.clone())));
        let after = entity.as_ref().and_then(filed);
        let ending = |entity: &Arc<Entity>| Some((entity.first_end?, uid.clone()));
        let next_end = entity.as_ref().and_then(ending);
        let before = match entity {
            Some(entity) => self.entities.insert(uid.clone(), entity),
            None => self.entities.remove(&uid),
        };
        before.as_ref().and_then(filed).map(|entry| self.owned.remove(&entry));
        self.owned.extend(after);
        before.as_ref().and_then(ending).map(|entry| self.expiring.remove(&entry));
        self.expiring.extend(next_end);
        before.is_some()
    }

    fn add_revocation(&mut self, revocation: Revocation) {
        let revocation = Arc::new(revocation);
        let earlier = self.revoked.get(&revocation.revoked).into_iter().flat_map(|found| found.iter().cloned());
        let earlier = earlier.filter(|other| other.id != revocation.id);
        let all = earlier.chain([revocation.clone()]).collect();
        self.revoked.insert(revocation.revoked.clone(), all);
        self.revocations.insert(revocation.id.clone(), revocation);
    }

    fn remove_revocation(&mut self, id: &str) -> Option<Arc<Revocation>> {
        let removed = self.revocations.remove(id)?;
        let others: Arc<[_]> =
            self.revoked.remove(&removed.revoked)?.iter().filter(|other| other.id != id).cloned().collect();
        if !others.is_empty() {
            self.revoked.insert(removed.revoked.clone(), others);
        }
        Some(removed)
    }
}

fn stored_entity(uid: Option<&Uid>, text: &str, schema: Option<&Schema>, now: Unix) -> Result<Arc<Entity>, String> {
    let way_out = "start with the earlier schema.cedarschema, or with none, and change or delete it first";
    let document = parse::<Document>(text)?;
    let first_end = document.first_end();
    let entity = Entity::new(uid, &document.at_time(now), schema);
    entity.map(|entity| Arc::new(Entity { first_end, ..entity })).map_err(|cause| format!("{cause}; {way_out}"))
}

fn parse<'a, T: serde::Deserialize<'a>>(text: &'a str) -> Result<T, String> {
    serde_json::from_str(text).map_err(|error| error.to_string())
}

impl Draft {
    pub fn facts(&self) -> &Facts {
        &self.0.facts
    }

    pub fn at(mut self, now: Unix) -> Self {
        self.0.now = now;
        self
    }

    pub fn finish(self) -> Change {
        self.0
    }

    pub fn take_news(&mut self) -> Vec<News> {
        std::mem::take(&mut self.0.news)
    }

    /// Keeps all of `edits` or none.
    pub fn attempt<T>(&mut self, edits: impl FnOnce(&mut Self) -> Result<T, Invalid>) -> Result<T, Invalid> {
        let (facts, writes, news) = (self.0.facts.clone(), self.0.writes.len(), self.0.news.len());
        edits(self).inspect_err(|_| {
            self.0.facts = facts;
            self.0.writes.truncate(writes);
            self.0.news.truncate(news);
        })
    }

    pub fn put_entity(&mut self, uid: &Uid, document: &Document) -> Result<(), Invalid> {
        let facts = &mut self.0.facts;
        let entity =
            Entity::new(Some(uid), document, facts.schema.as_deref()).map_err(|cause| format!("{uid}: {cause}"))?;
        match facts.entity(uid) {
            Some(old) if old.is_stored_as(&entity) => return Ok(()),
            None if facts.entities.len() >= MAX_ENTITIES => {
                return Err(format!("the limit of {MAX_ENTITIES} entities is reached").into());
            }
            _ => {}
        }
        let json = entity.json.to_string();
        // An owner's rules go with the ownership, so that they cannot come back with it unnoticed.
        let goes_on =
            |(id, expires): (&str, Unix)| expires > self.0.now && entity.owner().is_some_and(|(new, _)| new == id);
        let changes_hands = facts.entities.get(uid).is_some_and(|old| match old.owner() {
            Some(owner) => !goes_on(owner),
            // An owner whose lifetime was over when the record was read is not among the attributes.
            None => old.first_end.is_some(),
        });
        facts.set_entity(Arc::new(uid.clone()), Some(Arc::new(entity)));
        if changes_hands {
            self.remove_record::<Sharing>(&Sharing::key(uid));
        }
        self.write_entity(uid, Some(json));
        Ok(())
    }

    /// Edits an entity's document, which starts empty when there is none, and returns the result.
    pub fn edit_entity(&mut self, uid: &Uid, now: Unix, edit: impl FnOnce(&mut Document)) -> Result<Document, Invalid> {
        let mut document = self.facts().entity(uid).map(|entity| entity.document(now)).unwrap_or_default();
        edit(&mut document);
        self.put_entity(uid, &document).map(|()| document)
    }

    /// Returns whether there was one.
    pub fn delete_entity(&mut self, uid: &Uid) -> bool {
        let existed = self.0.facts.set_entity(Arc::new(uid.clone()), None);
        if existed {
            self.remove_record::<Sharing>(&Sharing::key(uid));
            self.write_entity(uid, None);
        }
        existed
    }

    pub fn edit_environment(&mut self, now: Unix, edit: impl FnOnce(&mut Document)) -> Result<Document, Invalid> {
        let mut document = self.facts().environment.document(now);
        edit(&mut document);
        let new = Entity::new(None, &document, self.facts().schema.as_deref())?;
        if !self.facts().environment.is_stored_as(&new) {
            self.write(Write { kind: Kind::Environment, key: String::new(), value: Some(new.json.to_string()) });
            self.set_environment(Arc::new(new));
        }
        Ok(document)
    }

    /// Takes over what another node has stored. That node has checked the limits, and has told the parties.
    pub fn absorb(&mut self, write @ Write { kind, key, value }: &Write) -> Result<(), String> {
        let (schema, now, text) = (self.facts().schema.clone(), self.0.now, value.as_deref());
        let entity = |uid| text.map(|text| stored_entity(uid, text, schema.as_deref(), now)).transpose();
        match kind {
            Kind::Key => {}
            Kind::Environment => self.set_environment(entity(None)?.unwrap_or_default()),
            Kind::Entity => {
                let uid = Arc::new(parse::<Reference>(key)?.uid()?);
                self.0.facts.set_entity(uid.clone(), entity(Some(&uid))?);
                self.touch(FactKey::entity(&uid));
            }
            Kind::Revocation => {
                let new: Option<Revocation> = text.map(parse).transpose()?;
                let old = self.0.facts.remove_revocation(key);
                let names = old.as_deref().into_iter().chain(&new).map(|each| FactKey::revocation(&each.revoked));
                self.0.touched.extend(names);
                new.into_iter().for_each(|new| self.0.facts.add_revocation(new));
            }
            _ => self.0.touched.extend(self.0.facts.tables.absorb(write)?),
        }
        // Deliveries wake at these.
        if *kind == Kind::EventStream {
            self.write(write.clone());
        }
        Ok(())
    }

    /// Replaces the one with the same id, if there is one.
    pub fn revoke(&mut self, revocation: Revocation) -> Result<(), Invalid> {
        let revocation = self.facts().dated(revocation, self.0.now);
        if self.facts().revocations.len() >= MAX_REVOCATIONS {
            return Err(format!(
                "the limit of {MAX_REVOCATIONS} revocations is reached; lift those whose tokens have expired"
            )
            .into());
        }
        self.write_revocation(
            &revocation,
            Some(serde_json::to_string(&revocation).map_err(|error| error.to_string())?),
        );
        self.0.facts.add_revocation(revocation);
        Ok(())
    }

    /// Marks the revocations of `revoked` that this draft stores as [irreversible](Revocation::irreversible).
    pub fn make_irreversible(&mut self, revoked: &Revoked) {
        for write in &mut self.0.writes {
            let made = self.0.facts.revocation(&write.key).filter(|_| write.kind == Kind::Revocation);
            let Some(made) = made.filter(|made| made.revoked == *revoked) else { continue };
            let marked = Revocation { irreversible: true, ..made.clone() };
            write.value = Some(serde_json::json!(marked).to_string());
            self.0.facts.add_revocation(marked);
        }
    }

    pub fn lift(&mut self, id: &str) -> Option<Arc<Revocation>> {
        self.0.facts.remove_revocation(id).inspect(|lifted| self.write_revocation(lifted, None))
    }

    pub fn put_record<R: Record>(&mut self, key: &str, record: R) -> Result<(), Invalid> {
        let (json, table) = (
            serde_json::to_string(&record).map_err(|error| error.to_string())?,
            R::table_mut(&mut self.0.facts.tables),
        );
        if json.len() > MAX_RECORD_BYTES || (table.len() >= R::LIMIT && !table.contains_key(key)) {
            return Err(format!(
                "a {} takes at most {} KiB, and there are at most {}",
                R::KIND.name(),
                MAX_RECORD_BYTES >> 10,
                R::LIMIT
            )
            .into());
        }
        table.insert(key.into(), Arc::new(record));
        self.write_record::<R>(key, Some(json));
        Ok(())
    }

    /// `None` when there is no such record.
    pub fn edit_record<R: Record, T>(
        &mut self,
        key: &str,
        edit: impl FnOnce(&mut R) -> T,
    ) -> Result<Option<T>, Invalid> {
        let Some(mut record) = self.facts().record::<R>(key).map(|record| R::clone(record)) else { return Ok(None) };
        let value = edit(&mut record);
        self.put_record(key, record).map(|()| Some(value))
    }

    pub fn remove_record<R: Record>(&mut self, key: &str) -> Option<Arc<R>> {
        R::table_mut(&mut self.0.facts.tables).remove(key).inspect(|_| self.write_record::<R>(key, None))
    }

    /// For what is stored beside the facts.
    pub fn write(&mut self, write: Write) {
        self.0.writes.push(write);
    }

    /// Has the grants that read `fact` decided again, after a change outside the facts.
    pub fn touch(&mut self, fact: FactKey) {
        self.0.touched.push(fact);
    }

    /// Observations are not stored: after a restart they begin afresh.
    pub fn observe(&mut self, subject: Arc<Uid>, behaviour: Option<Behaviour>) {
        self.0.touched.push(FactKey::behaviour(&subject));
        self.note_subject(&subject);
        match behaviour {
            Some(behaviour) => self.0.facts.behaviour.insert(subject, Arc::new(behaviour)),
            None => self.0.facts.behaviour.remove(&subject),
        };
    }

    /// Answers are not stored either.
    pub fn set_answer(&mut self, inquiry: Inquiry, answer: Option<Answer>) {
        self.0.touched.push(FactKey::answer(&inquiry));
        match answer {
            Some(answer) => self.0.facts.answers.insert(inquiry, answer),
            None => self.0.facts.answers.remove(&inquiry),
        };
    }

    /// Gives every stored value the type that `schema` declares. The caller decides everything again.
    pub fn use_schema(&mut self, schema: Option<Arc<Schema>>, now: Unix) -> Result<(), Invalid> {
        let mut facts = self.facts().clone();
        if facts.schema.as_ref().map(|old| &old.text) != schema.as_ref().map(|new| &new.text) {
            let retype = |uid, entity: &Entity| {
                let retyped = Entity::new(uid, &entity.document(now), schema.as_deref());
                retyped.map(|retyped| Arc::new(Entity { first_end: entity.first_end, ..retyped }))
            };
            for (uid, entity) in &self.facts().entities {
                let retyped = retype(Some(uid), entity).map_err(|cause| format!("the stored {uid}: {cause}"))?;
                facts.set_entity(uid.clone(), Some(retyped));
            }
            facts.environment =
                retype(None, &facts.environment).map_err(|cause| format!("the stored environment: {cause}"))?;
        }
        self.0.facts = Facts { schema, ..facts };
        Ok(())
    }

    pub(super) fn note_subject(&mut self, entity: &Uid) {
        let has_people = !self.facts().records::<Person>().is_empty();
        if has_people && *entity.entity_type() == *uid::SUBJECT && self.facts().person_of(uid::id(entity)).is_some() {
            self.0.news.push(News::Subject(uid::id(entity).into()));
        }
    }

    fn set_environment(&mut self, new: Arc<Entity>) {
        let old = std::mem::replace(&mut self.0.facts.environment, new.clone());
        let names = old.attributes().iter().chain(new.attributes()).map(|attribute| &attribute.name);
        let changed = names.filter(|name| old.attribute(name) != new.attribute(name));
        self.0.touched.extend(changed.map(|name| FactKey::environment(name)).chain([FactKey::whole_environment()]));
    }

    fn write_record<R: Record>(&mut self, key: &str, value: Option<String>) {
        self.0.touched.push(FactKey::record::<R>(key));
        self.write(Write { kind: R::KIND, key: key.to_owned(), value });
    }

    fn write_entity(&mut self, uid: &Uid, value: Option<String>) {
        self.0.touched.push(FactKey::entity(uid));
        self.note_subject(uid);
        let key = serde_json::json!(Reference::from(uid)).to_string();
        self.0.writes.push(Write { kind: Kind::Entity, key, value });
    }

    fn write_revocation(&mut self, revocation: &Revocation, value: Option<String>) {
        self.0.touched.push(FactKey::revocation(&revocation.revoked));
        let Revoked { issuer, name, .. } = &revocation.revoked;
        if revocation.block {
            self.note_subject(&uid::new(&uid::SUBJECT, format!("{issuer}/{name}")));
        } else if value.is_some() && !self.facts().records::<Person>().is_empty() {
            self.0.news.push(News::Revoked(revocation.clone()));
        }
        self.0.writes.push(Write { kind: Kind::Revocation, key: revocation.id.to_string(), value });
    }
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;
    use crate::config::Source;

    #[test]
    fn an_attribute_whose_life_is_over_stands_in_no_schemas_way() {
        let schema = Schema::parse(&Source::new(Path::new("schema"), "entity Device;".to_owned())).ok().map(Arc::new);
        let (mut draft, mut store) = (Facts::default().draft(), Store::in_memory().unwrap());
        let patch = [("old".to_owned(), 1.into())].into_iter().collect();
        draft.edit_entity(&uid::parse("Device::lamp").unwrap(), 0, |document| document.patch(patch, Some(10))).unwrap();
        let Change { facts, writes, .. } = draft.finish();
        store.commit(&writes).unwrap();
        for (now, fits) in [(9, false), (10, true)] {
            assert_eq!(facts.draft().use_schema(schema.clone(), now).is_ok(), fits);
            assert_eq!(Facts::load(&store, schema.clone(), now).is_ok(), fits);
        }
    }
}
