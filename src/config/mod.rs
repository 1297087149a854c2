//! From the files that users write to validated types, with a file and line for every mistake.

mod access;
mod admin;
mod disk;
mod federation;
pub mod json;
mod limits;
mod loader;
pub mod nesting;
mod problem;
#[cfg(test)]
mod reload_tests;
mod route;
mod secret;
mod settings;
pub mod sheet;
mod sign_in;
mod source;
mod store;
pub mod text;
mod unfinished;
mod validate;
mod values;
mod watcher;
mod writers;

pub use access::CorsConfig;
pub use admin::AdminAccess;
pub use federation::{Field, Fields, PartyConfig, SourceConfig};
pub use limits::{IDLE_TIMEOUT, Limits, Rate};
pub use loader::{Inputs, Loader};
pub use problem::{Place, Problem, Severity, suggest};
pub use route::{DeniedPublish, HealthCheck, ReportConfig, RouteConfig};
pub use secret::Secret;
pub use settings::{Config, IssuerConfig, ListenerConfig, Settings, TlsConfig};
pub use sign_in::{Origin, SignInConfig, SignOut};
pub use source::Source;
pub use store::StoreConfig;
pub use values::{Name, OneOrMany, Period, Pointer, Protocol, Scheme, UpstreamUrl, check_fetchable, toml_to_json};
pub use watcher::{Trigger, Watcher};
