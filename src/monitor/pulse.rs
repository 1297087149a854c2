//! Evidence that the timers are alive.

use super::Monitor;
use crate::clock::Unix;

impl Monitor {
    /// The second in which the timers last ran. Blocks while they, or a change, hold the index.
    pub fn last_tick(&self) -> Unix {
        self.index.lock().ticked
    }
}
