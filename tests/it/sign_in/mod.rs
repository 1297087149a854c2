//! Single sign-on and the built-in issuer: over HTTP with a cookie jar, and in Chromium.

pub mod kit;

mod applications;
pub mod chromium;
mod commands;
mod journeys;
mod lifetimes;
mod node_red;
mod origins;
mod passwords;
mod providers;
mod signing_out;
mod step_up;
mod user_info;
