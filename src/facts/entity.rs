//! A stored entity: the JSON it was given as, and the Cedar values built from it once.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value as Json};
use smol_str::SmolStr;

use super::uid::Reference;
use super::{Schema, Uid, Value, value};
use crate::clock::{NEVER, Unix};
use crate::config::json::{self, MAGIC_KEY};

/// Names under which other sources of facts appear.
pub const RESERVED: [&str; 7] = ["issuer", "sub", "claims", "signals", "cert", "behaviour", "params"];
const MAX_DOCUMENT_BYTES: usize = 256 << 10;

/// The form in the admin API and in the store.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Document {
    pub attrs: Map<String, Json>,
    pub parents: Vec<Reference>,
    /// For attributes with a lifetime, the second from which they count as absent.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub expires: BTreeMap<String, Unix>,
}

/// The environment is one too, without a name or parents.
#[derive(Debug, Default)]
pub struct Entity {
    /// Sorted by name.
    pub(super) attributes: Box<[Attribute]>,
    pub parents: Box<[Uid]>,
    pub(super) json: Box<str>,
    /// The first end of a lifetime in its stored record, which may hold attributes that were over when it was read.
    pub(super) first_end: Option<Unix>,
}

#[derive(Debug, PartialEq)]
pub struct Attribute {
    pub name: SmolStr,
    pub value: Value,
    pub expires: Unix,
}

impl Entity {
    pub fn new(uid: Option<&Uid>, document: &Document, schema: Option<&Schema>) -> Result<Self, String> {
        let json = serde_json::to_string(document).map_err(|error| error.to_string())?;
        if json.len() > MAX_DOCUMENT_BYTES {
            return Err(format!("it is larger than {} KiB", MAX_DOCUMENT_BYTES >> 10));
        }
        if json.contains(&format!("\"{MAGIC_KEY}")) {
            return Err(format!("no key or text in it can start with {MAGIC_KEY:?}"));
        }
        if let Some(name) = document.expires.keys().find(|name| !document.attrs.contains_key(*name)) {
            return Err(format!("`expires` names {name:?}, which is not among the attributes"));
        }
        let parents: Box<[Uid]> = document.parents.iter().map(Reference::uid).collect::<Result<_, _>>()?;
        if let (Some(schema), Some(uid)) = (schema, uid) {
            schema.check_entity(uid, &parents)?;
        }
        let mut attributes = Vec::with_capacity(document.attrs.len());
        for (name, json) in &document.attrs {
            if let Some(value) = Self::attribute_value(uid, name, json, schema)? {
                attributes.push(Attribute {
                    name: name.into(),
                    value,
                    expires: document.expires.get(name).copied().unwrap_or(NEVER),
                });
            }
        }
        attributes.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(Self { attributes: attributes.into(), parents, json: json.into(), first_end: document.first_end() })
    }

    /// The value that a stored attribute would have.
    pub fn attribute_value(
        uid: Option<&Uid>,
        name: &str,
        json: &Json,
        schema: Option<&Schema>,
    ) -> Result<Option<Value>, String> {
        let typed = || {
            if uid.is_some() && RESERVED.contains(&name) {
                return Err("the gateway itself supplies this name".to_owned());
            }
            match (value::from_trusted(json)?, schema) {
                (Some(value), Some(schema)) => schema.stored(uid, name, value).map(Some),
                (value, _) => Ok(value),
            }
        };
        typed().map_err(|cause| format!("attribute {name:?}: {cause}"))
    }

    /// Whether storing `other` in its place would leave its record as it is.
    pub(super) fn is_stored_as(&self, other: &Self) -> bool {
        self.json == other.json && self.first_end == other.first_end
    }

    /// Also one whose lifetime is over.
    pub fn attribute(&self, name: &str) -> Option<&Attribute> {
        self.attributes.get(self.attributes.binary_search_by(|each| each.name.as_str().cmp(name)).ok()?)
    }

    pub fn attributes(&self) -> &[Attribute] {
        &self.attributes
    }

    /// Without the attributes whose lifetime is over.
    pub fn document(&self, now: Unix) -> Document {
        // Only the default entity has no text; `new` admits none that would not read back.
        serde_json::from_str::<Document>(&self.json).unwrap_or_default().at_time(now)
    }
}

impl Document {
    /// Without the attributes whose lifetime is over.
    pub fn at_time(mut self, now: Unix) -> Self {
        self.expires.retain(|name, expires| *expires > now || self.attrs.shift_remove(name).is_none());
        self
    }

    /// The second in which the first of its lifetimes ends.
    pub fn first_end(&self) -> Option<Unix> {
        self.expires.values().copied().min()
    }

    /// Merges `patch` into the attributes. Those it names live until `expires`, or for good.
    pub fn patch(&mut self, patch: Map<String, Json>, expires: Option<Unix>) {
        for (name, change) in &patch {
            match expires.filter(|_| !change.is_null()) {
                Some(expires) => self.expires.insert(name.clone(), expires),
                None => self.expires.remove(name),
            };
        }
        json::merge(&mut self.attrs, patch);
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn what_is_accepted_reads_back_unchanged() {
        let magic = |name: &str, value: Json| Json::from_iter([(format!("{MAGIC_KEY}{name}"), value)]);
        let values = [
            magic("RawValue", json!(1)),
            magic("RawValue", json!("[1]")),
            json!([magic("Number", json!("1"))]),
            json!({"a": [0.1, "\u{0}"]}),
        ];
        let accepted = values.into_iter().filter_map(|value| {
            let document = Document { attrs: Map::from_iter([("place".to_owned(), value)]), ..Document::default() };
            Entity::new(None, &document, None).ok().map(|entity| assert_eq!(entity.document(0), document))
        });
        assert_eq!(accepted.count(), 1);
    }
}
