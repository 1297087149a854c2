//! The admin API, people at it, its description, stored policies and what the console reads.

pub mod kit;

mod access;
mod basics;
mod calls;
mod commands;
mod decisions;
mod doors;
mod erasure;
mod openapi;
mod policies;
mod previews;
mod revival;
mod versions;
