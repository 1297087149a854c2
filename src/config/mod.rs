//! From the files that users write to validated types, with a file and line for every mistake.

mod access;
mod admin;
mod federation;
pub mod json;
mod limits;
mod loader;
pub mod nesting;
mod problem;
mod route;
mod secret;
mod settings;
pub mod sheet;
mod sign_in;
mod store;
pub mod text;
mod validate;
mod values;

pub use access::CorsConfig;
pub use admin::AdminAccess;
pub use federation::{Field, Fields, PartyConfig, SourceConfig};
pub use limits::{IDLE_TIMEOUT, Limits, Rate};
pub use loader::{Inputs, Loader, Source};
pub use problem::{Place, Problem, Severity, suggest};
pub use route::{DeniedPublish, HealthCheck, ReportConfig, RouteConfig};
pub use secret::Secret;
pub use settings::{Config, IssuerConfig, ListenerConfig, Settings, TlsConfig};
pub use sign_in::{Origin, SignInConfig, SignOut};
pub use store::StoreConfig;
pub use values::{Name, OneOrMany, Period, Pointer, Protocol, Scheme, UpstreamUrl, check_fetchable, toml_to_json};
