//! `ETag` and `If-Match`, so that two administrators cannot overwrite each other unnoticed.

use axum::Json;
use axum::http::{HeaderMap, header};
use axum::response::{IntoResponse, Response};
use serde_json::Value;

use crate::monitor::ChangeError;
use crate::unique;

/// What a caller believes to be stored.
#[derive(Clone, Default, PartialEq)]
pub enum Expectation {
    #[default]
    None,
    /// `If-None-Match: *`
    Absent,
    /// The tags in `If-Match`, or `*`.
    OneOf(Vec<String>),
}

impl Expectation {
    pub fn of(headers: &HeaderMap) -> Result<Self, &'static str> {
        let tags = |name| {
            let lines = headers.get_all(name).into_iter().map(|line| String::from_utf8_lossy(line.as_bytes()));
            // A proxy that compresses marks the tag as weak.
            let bare = |tag: &str| tag.trim().trim_start_matches("W/").trim_matches('"').to_owned();
            lines.flat_map(|line| line.split(',').map(bare).collect::<Vec<_>>()).collect::<Vec<_>>()
        };
        match (tags(header::IF_MATCH), tags(header::IF_NONE_MATCH)) {
            (some, none) if some.is_empty() && none.is_empty() => Ok(Self::None),
            (some, none) if none.is_empty() => Ok(Self::OneOf(some)),
            (some, none) if some.is_empty() && none == ["*"] => Ok(Self::Absent),
            _ => Err("send either If-Match, or If-None-Match: *"),
        }
    }

    /// `current` is the tag of what is stored now.
    pub fn check_tag(&self, current: Option<&str>) -> Result<(), ChangeError> {
        let cause = match (self, current) {
            (Self::Absent, Some(_)) => "it already exists",
            (Self::OneOf(_), None) => "it does not exist, or someone has deleted it since you read it",
            (Self::OneOf(tags), Some(current)) if !tags.iter().any(|tag| tag == current || tag == "*") => {
                "someone has changed it since you read it"
            }
            _ => return Ok(()),
        };
        Err(ChangeError::Stale(format!("nothing was changed: {cause}")))
    }

    /// `current` is what [`tagged`] would be given now.
    pub fn check(&self, current: impl FnOnce() -> Option<Value>) -> Result<(), ChangeError> {
        if *self == Self::None { Ok(()) } else { self.check_tag(current().as_ref().map(tag_of).as_deref()) }
    }
}

/// An answer whose tag follows from its content.
pub fn tagged(value: Value) -> Response {
    with_tag(&tag_of(&value), value)
}

pub fn with_tag(tag: &str, value: Value) -> Response {
    ([(header::ETAG, format!("\"{tag}\""))], Json(value)).into_response()
}

fn tag_of(value: &Value) -> String {
    unique::digest(&[value.to_string().as_bytes()], 20)
}
