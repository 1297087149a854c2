//! `{"entities": [{"type", "id", "attrs", "parents", "expires"}]}`, or the bare list.

use std::collections::BTreeMap;
use std::fmt;

use serde::Deserialize;
use serde::de::{Deserializer, IgnoredAny, SeqAccess, Visitor};
use serde_json::value::RawValue;
use serde_json::{Map, Value as Json, json};

use super::{Import, MAX_ENTITIES, check_values};
use crate::clock::Unix;
use crate::config::json::{self, Keys};
use crate::config::sheet::Fault;
use crate::facts::uid::Reference;
use crate::facts::{Document, Uid};

const SHORTEST_ITEM: &str = r#"{"type":"A","id":"a"}"#;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File<'a> {
    #[serde(borrow)]
    entities: Items<'a>,
}

/// The entities' texts, up to the first that is certain to be refused. A place in this list is larger than `0,`.
struct Items<'a>(Vec<&'a RawValue>);

impl<'de: 'a, 'a> Deserialize<'de> for Items<'a> {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_seq(Items(Vec::new()))
    }
}

impl<'de: 'a, 'a> Visitor<'de> for Items<'a> {
    type Value = Self;

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("a sequence")
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut input: A) -> Result<Self, A::Error> {
        while let Some(item) = input.next_element::<&RawValue>()? {
            self.0.push(item);
            if item.get().len() < SHORTEST_ITEM.len() || self.0.len() > MAX_ENTITIES {
                while input.next_element::<IgnoredAny>()?.is_some() {}
                break;
            }
        }
        Ok(self)
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object with `type` and `id`")]
struct Item {
    #[serde(rename = "type")]
    kind: Option<String>,
    id: Option<String>,
    /// As Cedar's own entity files have it.
    uid: Option<Reference>,
    attrs: Option<Map<String, Json>>,
    parents: Option<Vec<Reference>>,
    expires: Option<BTreeMap<String, Unix>>,
}

/// Entities are parsed one by one, so that each knows its line and the file is never one tree in memory.
pub fn read(text: &str, import: &mut Import) -> Result<(), Fault> {
    let items = match text.trim_start().starts_with('[') {
        true => serde_json::from_str(text),
        false => serde_json::from_str(text).map(|File { entities }| entities),
    };
    let (mut line, mut counted) = (1, 0);
    for item in items.map_err(|error| fault(1, &error))?.0 {
        let offset = item.get().as_ptr().addr() - text.as_ptr().addr();
        line += text.get(counted..offset).unwrap_or_default().matches('\n').count();
        counted = offset;
        check_values(line, [item.get()])?;
        let Item { kind, id, uid, attrs, parents, expires } = json::parse(item.get().as_bytes(), Keys::Exact)
            .and_then(serde_json::from_value)
            .map_err(|error| fault(line, &error))?;
        let name = match (kind, id, uid) {
            (Some(kind), Some(id), None) => Reference { kind, id },
            (None, None, Some(name)) => name,
            _ => return Err(Fault::new(line, "an entity needs `type` and `id`, either directly or in `uid`")),
        };
        let document = Document {
            attrs: attrs.unwrap_or_default(),
            parents: parents.unwrap_or_default(),
            expires: expires.unwrap_or_default(),
        };
        import.add(line, name.uid().map_err(|cause| Fault::new(line, cause))?, document)?;
    }
    Ok(())
}

/// One entity a line, which suits `grep` and `diff`.
pub fn write<'a>(entities: impl Iterator<Item = (&'a Uid, Document)>) -> Vec<u8> {
    let mut text = String::from("{\"entities\": [");
    for (index, (uid, Document { attrs, parents, expires })) in entities.enumerate() {
        let Reference { kind, id } = uid.into();
        let item = match expires.is_empty() {
            true => json!({"type": kind, "id": id, "attrs": attrs, "parents": parents}),
            false => json!({"type": kind, "id": id, "attrs": attrs, "parents": parents, "expires": expires}),
        };
        text.extend([if index == 0 { "\n" } else { ",\n" }, &item.to_string()]);
    }
    (text + "\n]}\n").into_bytes()
}

/// `first` is the line on which the parsed text began.
fn fault(first: usize, error: &serde_json::Error) -> Fault {
    let message = error.to_string();
    let cause = message.strip_suffix(&format!(" at line {} column {}", error.line(), error.column()));
    Fault::new(first + error.line().saturating_sub(1), cause.unwrap_or(&message))
}
