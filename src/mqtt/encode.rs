//! The packets that the gateway writes itself.

use super::packet::{Ack, Publish};
use super::properties::{REASON_STRING, TOPIC_ALIAS};
use super::{Version, code};

pub const PINGREQ: [u8; 2] = [0xC0, 0];
/// A normal DISCONNECT, which makes the broker discard the will.
pub const GOODBYE: [u8; 2] = [0xE0, 0];

/// A packet's body, or a list of properties, in the making.
#[derive(Default)]
pub struct Writer(pub Vec<u8>);

impl Writer {
    pub fn raw(mut self, bytes: &[u8]) -> Self {
        self.0.extend_from_slice(bytes);
        self
    }

    pub fn u16(self, number: u16) -> Self {
        self.raw(&number.to_be_bytes())
    }

    /// A string or a binary, of at most 65,535 bytes.
    pub fn field(self, bytes: &[u8]) -> Self {
        self.u16(bytes.len() as u16).raw(bytes)
    }

    pub fn varint(mut self, mut number: usize) -> Self {
        while number >= 0x80 {
            self.0.push(number as u8 | 0x80);
            number >>= 7;
        }
        self.raw(&[number as u8])
    }

    /// A list of properties with its length; nothing before version 5.
    pub fn properties(self, version: Version, properties: &[u8]) -> Self {
        if version == Version::V5 { self.varint(properties.len()).raw(properties) } else { self }
    }

    /// One string or binary property, if there is a value.
    pub fn field_property(self, id: u8, value: Option<&[u8]>) -> Self {
        match value {
            Some(value) => self.raw(&[id]).field(value),
            None => self,
        }
    }

    pub fn packet(self, first: u8) -> Vec<u8> {
        Self(Vec::with_capacity(5 + self.0.len())).raw(&[first]).varint(self.0.len()).raw(&self.0).0
    }
}

/// A CONNACK that says no, with the nearest code that `version` has.
pub fn refusal(version: Version, code: u8) -> Vec<u8> {
    let code = match code {
        _ if version == Version::V5 => code,
        code::UNSUPPORTED_VERSION => 1,
        code::BAD_CLIENT_ID => 2,
        code::UNAVAILABLE | code::QUOTA_EXCEEDED | code::CONNECTION_RATE_EXCEEDED => 3,
        code::BAD_CREDENTIALS => 4,
        _ => 5,
    };
    Writer::default().raw(&[0, code]).properties(version, &[]).packet(0x20)
}

pub fn ack(version: Version, kind: Ack, id: u16, code: u8) -> Vec<u8> {
    let code = Vec::from_iter((version == Version::V5 && code != code::SUCCESS).then_some(code));
    Writer::default().u16(id).raw(&code).packet(kind as u8)
}

/// Version 5 only. The text is left out if the client's `limit` has no room for it [3.14.2-3].
pub fn disconnect(code: u8, text: &str, limit: usize) -> Vec<u8> {
    let properties =
        Writer::default().field_property(REASON_STRING, (text.len() + 8 <= limit).then_some(text.as_bytes()));
    Writer::default().raw(&[code]).properties(Version::V5, &properties.0).packet(0xE0)
}

pub fn subscribe(version: Version, id: u16, properties: &[u8], filters: &[(&str, u8)]) -> Vec<u8> {
    let head = Writer::default().u16(id).properties(version, properties);
    filters.iter().fold(head, |body, (filter, options)| body.field(filter.as_bytes()).raw(&[*options])).packet(0x82)
}

pub fn suback(version: Version, id: u16, properties: &[u8], codes: &[u8]) -> Vec<u8> {
    Writer::default().u16(id).properties(version, properties).raw(codes).packet(0x90)
}

/// `publish` with its full topic name and no alias.
pub fn without_alias(publish: &Publish<'_>) -> Vec<u8> {
    let head = Writer::default().field(publish.topic.as_bytes());
    let head = if publish.qos > 0 { head.u16(publish.id) } else { head };
    let first = 0x30 | u8::from(publish.duplicate) << 3 | publish.qos << 1 | u8::from(publish.retain);
    head.properties(Version::V5, &publish.properties.without(&[TOPIC_ALIAS])).raw(publish.payload).packet(first)
}
