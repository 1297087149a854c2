//! The transmitter, the context provider, consent and linking: between gateways, and with the test as a party.

pub mod kit;

mod asking;
mod catching_up;
mod consent;
mod crashes;
mod events;
mod grants;
mod linking;
mod outbox;
mod streams;
mod use_cases;
