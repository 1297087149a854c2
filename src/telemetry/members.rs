//! Appends members to a JSON object that is already open. Every request writes an audit line, and serde would look at
//! each byte of its names and texts by itself.

use std::fmt::Display;
use std::io::Write;

use serde::Serialize;

pub struct Members<'a> {
    line: &'a mut Vec<u8>,
    /// False once a value could not be written, which leaves the line unusable.
    pub(super) is_whole: bool,
}

impl<'a> Members<'a> {
    pub(super) fn after(line: &'a mut Vec<u8>) -> Self {
        Self { line, is_whole: true }
    }

    /// It leaves out a `None`.
    #[inline]
    pub fn text<'t>(&mut self, name: &'static str, text: impl Into<Option<&'t str>>) {
        match text.into() {
            Some(text) if is_plain(text.as_bytes()) => {
                self.name(name);
                self.line.push(b'"');
                self.line.extend_from_slice(text.as_bytes());
                self.line.push(b'"');
            }
            Some(text) => self.value(name, text),
            None => {}
        }
    }

    /// As a text.
    pub fn shown(&mut self, name: &'static str, value: impl Display) {
        let start = self.line.len();
        self.name(name);
        let quote = self.line.len();
        if write!(self.line, "\"{value}").is_ok() && self.line.get(quote + 1..).is_some_and(is_plain) {
            self.line.push(b'"');
        } else {
            self.line.truncate(start);
            self.value(name, &value.to_string());
        }
    }

    pub fn value(&mut self, name: &'static str, value: &(impl Serialize + ?Sized)) {
        self.name(name);
        self.is_whole &= serde_json::to_writer(&mut *self.line, value).is_ok();
    }

    /// `object` must have at least one member.
    pub(super) fn all_of(&mut self, object: &impl Serialize) {
        let seam = self.line.len();
        match (serde_json::to_writer(&mut *self.line, object), self.line.get_mut(seam)) {
            (Ok(()), Some(brace @ b'{')) => *brace = b',',
            _ => self.is_whole = false,
        }
        self.line.pop();
    }

    #[inline]
    fn name(&mut self, name: &'static str) {
        self.line.extend_from_slice(b",\"");
        self.line.extend_from_slice(name.as_bytes());
        self.line.extend_from_slice(b"\":");
    }
}

/// Whether it needs no escape. Without an early end, many bytes are tested at once.
fn is_plain(text: &[u8]) -> bool {
    text.iter().fold(true, |is_plain, byte| is_plain & (*byte >= b' ') & (*byte != b'"') & (*byte != b'\\'))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn any_text_is_written_as_serde_would() {
        for letter in ('\0'..='\u{ff}').chain(['\u{2028}', '\u{1f511}']) {
            for text in [format!("{letter}"), format!("{}{letter}b", "a".repeat(40))] {
                let mut line = b"{\"first\":1".to_vec();
                let mut members = Members::after(&mut line);
                members.text("text", text.as_str());
                members.text("absent", None);
                members.shown("shown", &text);
                members.all_of(&json!({"last": text}));
                assert!(members.is_whole);
                let expected = json!({"first": 1, "text": text, "shown": text, "last": text});
                assert_eq!(String::from_utf8(line).unwrap() + "}", expected.to_string());
            }
        }
    }
}
