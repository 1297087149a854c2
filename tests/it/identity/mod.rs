//! Who a caller is: tokens, their issuers' keys, and what the upstream is told.

mod assertion;
pub mod claims;
mod discovery;
mod memory;
mod oidc_provider;
mod shapes;
mod tokens;
