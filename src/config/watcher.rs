//! Tells when a running gateway's files have changed and come to rest.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::disk::Stamp;
use super::unfinished::History;
use super::writers::Writers;
use super::{Inputs, Loader};

/// For so many looks a change waits until all files are at rest, so that the parts of one edit apply together.
const MAX_LOOKS_WAITED: u32 = 5;
/// A file that has changed at so many looks in a row is rewritten again and again, and may never rest.
const LOOKS_OF_A_REWRITER: u32 = 3;

/// What starts a reload.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Trigger {
    /// The watcher.
    FileChange,
    /// SIGHUP. Log rotation sends it too, so it confirms nothing.
    Signal,
    /// An operator, who so says that the files are as they should be.
    Request,
}

/// The state of a site's files between reloads. Comparing stamps works on every file system, and through swapped links.
pub struct Watcher {
    in_force: Arc<Inputs>,
    /// As the last reload found them, whether it succeeded or not.
    last_read: Arc<Inputs>,
    writers: Arc<Mutex<Writers>>,
    looks: BTreeMap<PathBuf, Look>,
    looks_waited: u32,
}

/// A path at the latest look.
struct Look {
    stamp: Stamp,
    is_open: bool,
    is_at_rest: bool,
    changes_in_a_row: u32,
}

impl Watcher {
    /// The time between two calls of [`Self::look`].
    pub const INTERVAL: Duration = Duration::from_millis(400);

    pub fn new(inputs: Inputs) -> Self {
        let inputs = Arc::new(inputs);
        let writers = Arc::new(Mutex::new(Writers::new()));
        let mut watcher =
            Self { in_force: inputs.clone(), last_read: inputs, writers, looks: BTreeMap::new(), looks_waited: 0 };
        watcher.look();
        watcher
    }

    /// Looks at every file, and returns whether it is time to reload.
    pub fn look(&mut self) -> bool {
        // A reload that failed may not have got to every file.
        let known: BTreeSet<_> = self.last_read.stamps.keys().chain(self.in_force.stamps.keys()).collect();
        let mut looks = BTreeMap::new();
        for &path in &known {
            let look = self.look_at(path);
            // New entries are followed too, as they may still be growing.
            if let Stamp::Folder(entries) = &look.stamp {
                let new = entries.iter().filter(|entry| !known.contains(entry));
                looks.extend(new.map(|entry| (entry.clone(), self.look_at(entry))));
            }
            looks.insert(path.clone(), look);
        }
        self.looks = looks;
        self.writers.lock().drop_unused();

        let has_changed = self.last_read.is_disturbed
            || self.last_read.stamps.iter().any(|(path, stamp)| {
                let has_closed = |look: &Look| !look.is_open && self.last_read.open.contains(path);
                self.looks.get(path).is_some_and(|look| look.stamp != *stamp || has_closed(look))
            });
        self.looks_waited = if has_changed { self.looks_waited + 1 } else { 0 };
        let is_calm = self.looks.iter().all(|(path, look)| {
            look.changes_in_a_row == 0 && (!look.is_open || self.last_read.stamps.get(path) == Some(&look.stamp))
        });
        has_changed && (is_calm || self.looks_waited > MAX_LOOKS_WAITED)
    }

    /// A loader that keeps the serving content of files that are not finished.
    pub fn loader(&self, trigger: Trigger) -> Loader {
        let stamp_at_rest =
            |(path, look): (&PathBuf, &Look)| (path.clone(), look.is_at_rest.then(|| look.stamp.clone()));
        let at_rest =
            (trigger == Trigger::FileChange).then(|| Arc::new(self.looks.iter().map(stamp_at_rest).collect()));
        let is_confirmed = trigger == Trigger::Request;
        Loader::after(History { in_force: self.in_force.clone(), writers: self.writers.clone(), at_rest, is_confirmed })
    }

    /// Notes what a reload has read.
    pub fn note_reload(&mut self, inputs: Inputs, is_in_force: bool) {
        self.last_read = Arc::new(inputs);
        self.looks_waited = 0;
        if is_in_force {
            self.in_force = self.last_read.clone();
        }
    }

    fn look_at(&self, path: &Path) -> Look {
        let stamp = Stamp::of(path);
        let is_open = match (&stamp, path.canonicalize()) {
            (Stamp::File { .. }, Ok(real)) => self.writers.lock().is_open(&real),
            (Stamp::Folder(_), _) => {
                self.writers.lock().watch(path);
                false
            }
            _ => false,
        };
        let (changes_in_a_row, is_at_rest) = match self.looks.get(path) {
            Some(last) if last.stamp == stamp => (0, true),
            Some(last) => {
                let changes = last.changes_in_a_row.saturating_add(1);
                (changes, changes >= LOOKS_OF_A_REWRITER && is_whole_rewrite(&last.stamp, &stamp))
            }
            None => (1, false),
        };
        Look { stamp, is_open, is_at_rest, changes_in_a_row }
    }
}

/// Whether a file was replaced or written again to its old length, unlike one that grows piece by piece.
fn is_whole_rewrite(last: &Stamp, now: &Stamp) -> bool {
    matches!(
        (last, now),
        (Stamp::File { inode: last_inode, size: last_size, .. }, Stamp::File { inode, size, .. })
            if inode != last_inode || size == last_size
    )
}
