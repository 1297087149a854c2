//! Entity names. An id is only ever data: it is never pasted into Cedar text.

use std::sync::LazyLock;

use cedar_policy_core::ast::Eid;
use serde::{Deserialize, Serialize};
use smol_str::SmolStr;

use super::{EntityType, Uid};

const MAX_TYPE_BYTES: usize = 128;
const MAX_ID_BYTES: usize = 2048;

pub static SUBJECT: LazyLock<EntityType> = LazyLock::new(|| built_in("Subject"));
pub static GROUP: LazyLock<EntityType> = LazyLock::new(|| built_in("Group"));
pub static ACTION: LazyLock<EntityType> = LazyLock::new(|| built_in("Action"));
pub static ROUTE: LazyLock<EntityType> = LazyLock::new(|| built_in("Route"));
pub static TOPIC: LazyLock<EntityType> = LazyLock::new(|| built_in("Topic"));

/// The parts of the admin API.
pub static WATCHGATE: LazyLock<EntityType> = LazyLock::new(|| built_in("Watchgate"));

/// An entity's name in JSON.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Reference {
    #[serde(rename = "type")]
    pub kind: String,
    pub id: String,
}

pub fn new(kind: &EntityType, id: impl Into<SmolStr>) -> Uid {
    Uid::from_components(kind.clone(), Eid::new(id), None)
}

/// Whether a name has kept the spaces or quotes that stood around it.
pub fn is_wrapped(name: &str) -> bool {
    name.trim() != name || ['"', '\''].iter().any(|&quote| name.starts_with(quote) && name.ends_with(quote))
}

pub fn id(uid: &Uid) -> &str {
    uid.eid().as_ref()
}

pub fn kind(text: &str) -> Result<EntityType, String> {
    let parsed = (text.len() <= MAX_TYPE_BYTES).then(|| EntityType::from_normalized_str(text).ok()).flatten();
    parsed.ok_or_else(|| format!("{text:?} is not an entity type: write a word like `Device`"))
}

/// Reads `Type::id` or `Type::"id"`, as people type it. A type in a namespace needs the quotes.
pub fn parse(text: &str) -> Result<Uid, String> {
    if text.ends_with('"') && text.contains("::\"") && text.len() <= MAX_TYPE_BYTES + MAX_ID_BYTES {
        return text.parse().map_err(|error| format!("{text} is not an entity: {error}"));
    }
    let (kind, id) =
        text.split_once("::").ok_or_else(|| format!("{text:?} is not an entity: write it like Device::lamp"))?;
    let uid = Reference { kind: kind.to_owned(), id: id.to_owned() }.uid()?;
    match id.rsplit_once("::").filter(|_| may_continue_type(kind, id)) {
        Some((inner, last)) => Err(format!(
            "{text} has two readings: write {kind}::{inner}::{last:?} for a type in a namespace, or {kind}::{id:?}"
        )),
        None => Ok(uid),
    }
}

/// Whether `id` starts like the rest of a type in the namespace `first`. `urn::x` and `fe80::1` after `Device` do not.
fn may_continue_type(first: &str, id: &str) -> bool {
    let is_capital = |word: &str| word.starts_with(|letter: char| letter.is_ascii_uppercase());
    let Some((next, _)) = id.split_once("::") else { return false };
    let mut inner = id.rsplit("::").skip(1);
    kind(next).is_ok() && (!is_capital(first) || inner.any(is_capital)) && id.parse::<std::net::Ipv6Addr>().is_err()
}

impl Reference {
    pub fn uid(&self) -> Result<Uid, String> {
        if self.id.is_empty() || self.id.len() > MAX_ID_BYTES {
            return Err(format!("an entity's id has 1 to {MAX_ID_BYTES} bytes"));
        }
        Ok(new(&kind(&self.kind)?, &self.id))
    }
}

impl From<&Uid> for Reference {
    fn from(uid: &Uid) -> Self {
        Self { kind: uid.entity_type().to_string(), id: id(uid).to_owned() }
    }
}

#[expect(clippy::expect_used, reason = "it is called with constants only")]
fn built_in(name: &str) -> EntityType {
    kind(name).expect("a valid type name")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_that_may_be_in_a_namespace_needs_quotes() {
        for text in ["City::Door::vault", "city::door::vault", "City::north::Door::7", "Device::Hall::lamp"] {
            assert!(parse(text).unwrap_err().contains("two readings"), "{text}");
        }
        let plain = ["Device::fe80::1", "Device::FE80::1", "Device::::1", "Device::urn::x", "Subject::city/A::b"];
        for text in plain {
            let Reference { kind, id } = Reference::from(&parse(text).unwrap());
            assert_eq!(Some((kind.as_str(), id.as_str())), text.split_once("::"));
        }
        assert_eq!(Reference::from(&parse(r#"City::Door::"vault""#).unwrap()).kind, "City::Door");
    }
}
