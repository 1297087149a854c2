//! `NAME=VALUE` arguments.

use clap::Args;
use serde_json::{Map, Value, json};

use crate::cli::{Outcome, output};
use crate::config::json::{self, Keys};
use crate::facts::uid::{self, Reference};

/// The flags of every command that sets claims.
#[derive(Args)]
pub struct ClaimFlags {
    /// A claim, such as department=water or level=3; repeat it for several
    #[arg(long = "claim", value_name = "NAME=VALUE", value_parser = assignment)]
    claims: Vec<(String, Value)>,
    /// A member of the `groups` claim, which these replace; repeat it for several
    #[arg(long = "group", value_name = "NAME")]
    groups: Vec<String>,
}

impl ClaimFlags {
    /// The claims by name.
    pub fn into_map(self) -> Outcome<Map<String, Value>> {
        for (name, _) in self.claims.iter().filter(|(_, value)| value.get("__entity").is_some()) {
            output::warn(format_args!("a claim cannot name an entity, so policies see {name:?} as a record"));
        }
        let groups = (!self.groups.is_empty()).then(|| ("groups".to_owned(), json!(self.groups)));
        into_map(self.claims.into_iter().chain(groups))
    }
}

/// Parses `name=value`. The value is JSON if it can be, `@Type::id` names an entity, and all else is text.
pub fn assignment(text: &str) -> Result<(String, Value), String> {
    let (name, written) = text.split_once('=').filter(|(name, _)| !name.is_empty()).ok_or("write it as NAME=VALUE")?;
    let value = match written.strip_prefix('@').filter(|entity| entity.contains("::")) {
        Some(entity) => json!({"__entity": Reference::from(&uid::parse(entity)?)}),
        None if serde_json::from_str::<Value>(written).is_ok() => {
            json::parse(written.as_bytes(), Keys::Exact).map_err(|error| error.to_string())?
        }
        None => {
            let is_keyword = ["true", "false", "null"].iter().any(|word| word.eq_ignore_ascii_case(written));
            if is_keyword || written.starts_with(['{', '[']) {
                output::warn(format_args!("the value of {name:?} is not valid JSON, so it is taken as text"));
            }
            written.into()
        }
    };
    Ok((name.to_owned(), value))
}

/// Collects assignments, and refuses two values for one name.
pub fn into_map(assignments: impl IntoIterator<Item = (String, Value)>) -> Outcome<Map<String, Value>> {
    let mut map = Map::new();
    for (name, value) in assignments {
        if map.get(&name).is_some_and(|earlier| *earlier != value) {
            return Err(format!("{name:?} is given two values; keep one").into());
        }
        map.insert(name, value);
    }
    Ok(map)
}

/// The query option that has the records among `values` replace the stored ones, instead of merging into them.
pub fn replacing(values: &Map<String, Value>) -> (&'static str, Option<&'static str>) {
    ("replace", values.values().any(Value::is_object).then_some("true"))
}
