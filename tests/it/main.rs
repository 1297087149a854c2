//! Drives the built binary from outside, against counterparts on loopback. One topic a file.

pub mod rig;

mod administration;
mod audit;
mod cli;
mod cluster;
mod console;
mod context;
mod demo;
mod devices;
mod faults;
mod federation;
mod files;
mod http;
mod identity;
mod layers;
mod lifecycle;
mod limits;
mod monitoring;
mod mqtt;
mod operations;
mod released;
mod sharing;
mod sign_in;
mod signals;
mod streams;
mod tools;
