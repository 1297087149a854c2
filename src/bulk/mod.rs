//! Many entities at once, as JSON or CSV.

mod cell;
mod json;
mod table;

use std::collections::{HashMap, HashSet};

use serde::Deserialize;

use crate::clock::Unix;
use crate::config::sheet::{Decimal, Fault};
use crate::facts::{Document, Draft, Entity, EntityType, Facts, Uid, uid};

pub const MAX_BYTES: usize = 256 << 20;
const MAX_ENTITIES: usize = 2_000_000;
/// Each value takes a byte at least, so no entity that can be stored has more.
const MAX_VALUES: usize = 256 << 10;

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Format {
    #[default]
    Json,
    Csv,
}

#[derive(Default)]
pub struct Import {
    /// Each named once, with the line that it starts on and its document as JSON. Parsed, the documents would take
    /// up to a hundred times the room of the file.
    entities: Vec<(usize, Uid, Box<str>)>,
    /// The types so far, and the latest spelling of each by its lower case.
    types: HashSet<String>,
    spellings: HashMap<String, String>,
    /// Types that differ only in letter case from an earlier one: the line, the type, and the earlier one.
    respelt: Vec<(usize, String, String)>,
}

impl Import {
    /// Text that starts with a bracket is JSON, and any other is CSV.
    pub fn parse(text: &str, decimal: Option<Decimal>) -> Result<Self, Fault> {
        let mut import = Self::default();
        if text.trim_start().starts_with(['{', '[']) {
            json::read(text, &mut import)?;
        } else {
            table::read(text, decimal, &mut import)?;
        }
        let mut lines = HashMap::with_capacity(import.entities.len());
        for (line, uid, _) in &import.entities {
            if let Some(first) = lines.insert(uid, line) {
                return Err(Fault::new(*line, format!("{uid} is already on line {first}; keep one")));
            }
        }
        Ok(import)
    }

    pub fn count(&self) -> usize {
        self.entities.len()
    }

    /// Each replaces the stored entity of its name. After a fault the draft must be dropped.
    pub fn apply(&self, draft: &mut Draft) -> Result<(), Fault> {
        self.check_types(draft.facts())?;
        self.entities.iter().try_for_each(|(line, uid, json)| {
            let document: Document = serde_json::from_str(json).map_err(|error| Fault::new(*line, error))?;
            // A retyped header would drop the attribute that policies read, and a forbid with it.
            let stored =
                draft.facts().entity(uid).into_iter().flat_map(Entity::attributes).map(|old| old.name.as_str());
            let respelt = stored
                .filter(|old| !document.attrs.contains_key(*old))
                .find_map(|old| document.attrs.keys().find(|new| new.eq_ignore_ascii_case(old)).map(|new| (old, new)));
            if let Some((old, new)) = respelt {
                let cause = format!(
                    "{new:?} differs only in letter case from the stored {old:?}: write it so, or remove that first"
                );
                return Err(Fault::new(*line, cause));
            }
            draft.put_entity(uid, &document).map_err(|cause| Fault::new(*line, cause))
        })
    }

    fn note_type(&mut self, line: usize, kind: &str) {
        if !self.types.contains(kind) {
            self.types.insert(kind.to_owned());
            if let Some(earlier) = self.spellings.insert(kind.to_lowercase(), kind.to_owned()) {
                self.respelt.push((line, kind.to_owned(), earlier));
            }
        }
    }

    /// Types that are both stored are no slip of the file's, and an export of them must import again.
    fn check_types(&self, facts: &Facts) -> Result<(), Fault> {
        if self.respelt.is_empty() {
            return Ok(());
        }
        let names = facts.entities().flat_map(|(uid, entity)| entity.parents.iter().chain([uid]));
        let stored: HashSet<_> = names.map(Uid::entity_type).collect();
        let is_stored = |kind: &str| uid::kind(kind).is_ok_and(|kind| stored.contains(&kind));
        let slip = self.respelt.iter().find(|(_, kind, earlier)| !is_stored(kind) || !is_stored(earlier));
        slip.map_or(Ok(()), |(line, kind, earlier)| {
            Err(Fault::new(*line, format!("the types {kind} and {earlier} differ only in letter case; write one")))
        })
    }

    fn add(&mut self, line: usize, uid: Uid, mut document: Document) -> Result<(), Fault> {
        if self.entities.len() == MAX_ENTITIES {
            return Err(Fault::new(line, format!("one import takes {MAX_ENTITIES} entities; split the file")));
        }
        document.attrs.retain(|_, value| !value.is_null());
        self.note_type(line, &uid.entity_type().to_string());
        document.parents.iter().for_each(|parent| self.note_type(line, &parent.kind));
        let json = serde_json::to_string(&document).map_err(|error| Fault::new(line, error))?;
        self.entities.push((line, uid, json.into()));
        Ok(())
    }
}

/// Refuses the JSON texts of one entity before they are parsed, if they have too many values to be stored.
fn check_values<'a>(line: usize, texts: impl IntoIterator<Item = &'a str>) -> Result<(), Fault> {
    let mut values = 0;
    for text in texts {
        let mut in_string = false;
        let mut bytes = text.bytes();
        while let Some(byte) = bytes.next() {
            match byte {
                b'"' => in_string = !in_string,
                b'\\' => _ = bytes.next(),
                b',' | b']' | b'}' if !in_string => values += 1,
                _ => {}
            }
        }
    }
    match values > MAX_VALUES {
        true => Err(Fault::new(line, format!("this entity is larger than {} KiB", MAX_VALUES >> 10))),
        false => Ok(()),
    }
}

/// The stored entities in the order of their names, without attributes whose lifetime is over.
pub fn export(facts: &Facts, kind: Option<&EntityType>, format: Format, now: Unix) -> Result<Vec<u8>, String> {
    let mut entities: Vec<_> =
        facts.entities().filter(|(uid, _)| kind.is_none_or(|kind| uid.entity_type() == kind)).collect();
    entities.sort_unstable_by_key(|(uid, _)| *uid);
    let documents = entities.iter().map(|&(uid, entity)| (uid, entity.document(now)));
    match format {
        Format::Json => Ok(json::write(documents)),
        Format::Csv => table::write(documents),
    }
}
