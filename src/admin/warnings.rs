//! Warnings about a change that is made as it was sent, but may not do what its sender meant.

use axum::http::{HeaderMap, HeaderValue};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use serde::Serialize;
use serde_json::{Map, Value};

use crate::config::suggest;

const HEADER: &str = "x-watchgate-warning";
/// A proxy may join the lines of a header with commas.
const ESCAPED: &AsciiSet = &CONTROLS.add(b'%').add(b',');
const MAX_WARNINGS: usize = 8;
const MAX_LETTERS: usize = 300;

/// The warnings about one call.
#[derive(Clone, Default, Serialize)]
pub struct Warnings(Vec<String>);

/// What a change answers.
pub struct Reply {
    pub body: Value,
    pub warnings: Warnings,
}

impl Warnings {
    /// Adds those that are new, up to the limit.
    pub fn add(&mut self, warnings: impl IntoIterator<Item = String>) {
        for warning in warnings.into_iter().take(MAX_WARNINGS) {
            let warning: String = warning.chars().take(MAX_LETTERS).collect();
            if self.0.len() < MAX_WARNINGS && !self.0.contains(&warning) {
                self.0.push(warning);
            }
        }
    }

    /// Adds one for each member of a merge patch that misses what it seems to aim at in `stored`.
    pub fn check_patch(&mut self, stored: &Map<String, Value>, patch: &Map<String, Value>) {
        let missed = |(name, change): (&String, &Value)| {
            let record = name.split_once('.').filter(|(first, _)| stored.get(*first).is_some_and(Value::is_object));
            match record {
                _ if stored.contains_key(name) => None,
                Some((record, _)) => Some(format!("{name:?} is a name of its own, and no member of {record:?}")),
                None if change.is_null() => {
                    let hint = suggest(name, stored.keys().map(String::as_str));
                    Some(format!("{name:?} is not set, so nothing was removed{hint}"))
                }
                None => None,
            }
        };
        self.add(patch.iter().filter_map(missed));
    }

    /// One header line for each, percent-encoded.
    pub fn headers(&self) -> HeaderMap {
        let mut headers = HeaderMap::new();
        let encoded = self.0.iter().map(|warning| utf8_percent_encode(warning, ESCAPED).to_string());
        for value in encoded.filter_map(|text| HeaderValue::try_from(text).ok()) {
            headers.append(HEADER, value);
        }
        headers
    }

    /// The answer that has this body and these warnings.
    pub fn with(self, body: Value) -> Reply {
        Reply { body, warnings: self }
    }
}

impl FromIterator<String> for Warnings {
    fn from_iter<T: IntoIterator<Item = String>>(all: T) -> Self {
        let mut warnings = Self::default();
        warnings.add(all);
        warnings
    }
}

impl IntoIterator for Warnings {
    type Item = String;
    type IntoIter = std::vec::IntoIter<String>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.into_iter()
    }
}

impl From<Value> for Reply {
    fn from(body: Value) -> Self {
        Warnings::default().with(body)
    }
}
