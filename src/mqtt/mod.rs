//! MQTT 3.1, 3.1.1 and 5 between a client and a broker: a strict codec and a state machine, with no I/O.
//!
//! Numbers in brackets are statement ids of the MQTT 5 specification.

mod acks;
#[cfg(test)]
mod codec_tests;
mod connect;
mod encode;
mod memory;
mod packet;
mod properties;
mod reader;
mod session;
#[cfg(test)]
mod session_tests;
mod subscribing;
pub mod topic;

pub use connect::{Connect, Login};
pub use encode::refusal;
pub use memory::{Herald, Memories};
pub use packet::Splitter;
pub use session::{End, Flow, Judge, Output, Session};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Version {
    V31,
    V311,
    V5,
}

/// A breach of the protocol or of a limit. It ends the connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Violation {
    /// The reason code that version 5 has for it.
    pub code: u8,
    pub what: &'static str,
}

/// Version 5's reason codes.
pub mod code {
    pub const SUCCESS: u8 = 0x00;
    pub const REAUTHENTICATE: u8 = 0x19;
    /// Codes from here on are failures. Version 3.1.1 uses it for a refused subscription.
    pub const FAILURE: u8 = 0x80;
    pub const MALFORMED: u8 = 0x81;
    pub const PROTOCOL_ERROR: u8 = 0x82;
    pub const UNSUPPORTED_VERSION: u8 = 0x84;
    pub const BAD_CLIENT_ID: u8 = 0x85;
    pub const BAD_CREDENTIALS: u8 = 0x86;
    pub const NOT_AUTHORIZED: u8 = 0x87;
    pub const UNAVAILABLE: u8 = 0x88;
    pub const SHUTTING_DOWN: u8 = 0x8B;
    pub const KEEP_ALIVE_TIMEOUT: u8 = 0x8D;
    pub const RECEIVE_MAXIMUM_EXCEEDED: u8 = 0x93;
    pub const BAD_TOPIC_ALIAS: u8 = 0x94;
    pub const TOO_LARGE: u8 = 0x95;
    pub const QUOTA_EXCEEDED: u8 = 0x97;
    pub const BAD_PAYLOAD: u8 = 0x99;
    pub const CONNECTION_RATE_EXCEEDED: u8 = 0x9F;
}

impl Violation {
    pub const fn malformed(what: &'static str) -> Self {
        Self { code: code::MALFORMED, what }
    }

    pub const fn protocol(what: &'static str) -> Self {
        Self { code: code::PROTOCOL_ERROR, what }
    }
}

/// `Ok` if `holds`, else a malformed packet.
fn require(holds: bool, otherwise: &'static str) -> Result<(), Violation> {
    if holds { Ok(()) } else { Err(Violation::malformed(otherwise)) }
}
