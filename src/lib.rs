//! Watchgate, an identity-aware reverse proxy that keeps deciding while a stream is open.
//!
//! The product's interface is its command line, files and HTTP APIs. `docs/architecture.md` is the
//! map of this crate.

#![cfg_attr(not(test), deny(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::indexing_slicing))]

mod admin;
mod bulk;
mod calibrate;
mod cli;
mod clock;
mod config;
mod decision;
mod facts;
mod federation;
#[cfg(test)]
mod fuzz;
mod identity;
mod monitor;
mod mqtt;
mod net;
mod proxy;
mod quota;
mod reason;
mod routing;
mod sso;
mod store;
mod telemetry;
mod trial;
mod unique;

pub use cli::main;
