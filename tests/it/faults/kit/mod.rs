//! One load that records what it does, and one checker for that record.

mod crowd;
mod history;
mod load;
mod recorder;
mod stage;
mod traffic;

pub use history::{Breach, Change, Channel, Cut, History, Message, Outcome};
pub use load::Load;
pub use serde_json::{Value, json};
pub use stage::{LEASE, LONG_LEASE, Node, Stage};

pub use crate::rig::*;
