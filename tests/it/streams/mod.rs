//! Open streams end when, and only when, their request would no longer get in.

mod clock;
mod facts;
mod promise;
mod reloads;
mod revocation;
mod rewrites;
