//! Which files a reload must not take as they are, because nobody has finished writing them.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::disk::{Reading, Stamp, is_listed};
use super::writers::Writers;
use super::{Inputs, text};

/// A truncation shows in a file before the kernel reports it.
const TRUNCATION_TIME: Duration = Duration::from_millis(100);

/// Why a file does not count as finished.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Unfinished {
    Changing,
    Open,
    Emptied,
    /// It is gone, and a new file that may take its place is not finished.
    Superseded,
}

/// What a running gateway knows of its files when it reloads them.
#[derive(Clone)]
pub(super) struct History {
    /// The files that the serving version was built from.
    pub in_force: Arc<Inputs>,
    pub writers: Arc<Mutex<Writers>>,
    /// For a reload that nobody asked for: each watched path, with its stamp if it has come to rest.
    pub at_rest: Option<Arc<BTreeMap<PathBuf, Option<Stamp>>>>,
    /// An operator says that the files are as they should be.
    pub is_confirmed: bool,
}

impl Unfinished {
    pub fn cause(self) -> &'static str {
        match self {
            Self::Changing => "the file keeps changing",
            Self::Open => "a program is still writing the file",
            Self::Emptied => "the file was emptied in place",
            Self::Superseded => "the file is gone while a new one is not finished",
        }
    }

    pub fn remedy(self) -> &'static str {
        match self {
            Self::Changing => "it is taken when it comes to rest",
            Self::Open => "it is taken when that program closes it, or after `touch`",
            Self::Emptied => "if that was meant, delete it or run `watchgate reload`",
            Self::Superseded => "it goes when that one is taken",
        }
    }
}

impl History {
    /// Says why the file at `path` must not be taken as it was just read.
    pub fn judge(&self, path: &Path, new: &Reading) -> Option<Unfinished> {
        let old = self.in_force.files.get(path);
        let old_bytes = old.and_then(|old| old.bytes.as_deref().ok()).unwrap_or_default();
        let new_bytes = new.bytes.as_deref().unwrap_or_default();
        if old.is_some_and(|old| old.bytes == new.bytes) {
            return None;
        }
        if new.bytes.is_ok() && new_bytes.is_empty() {
            // Counted from the read, so that all the empty files of a folder share one wait.
            std::thread::sleep(TRUNCATION_TIME.saturating_sub(new.read_at.elapsed()));
        }
        let is_open = self.writers.lock().is_open(&new.real);
        // A program may keep a file open for good, and add a ban to it now and then.
        let is_appended = !old_bytes.is_empty() && new_bytes.starts_with(old_bytes);
        // The stamp is compared after asking for writers, as one may have finished since the file was read.
        if is_open && !is_appended {
            Some(Unfinished::Open)
        } else if Stamp::of(&new.real) != new.stamp || !self.is_at_rest(path, &new.stamp) {
            Some(Unfinished::Changing)
        } else if !self.is_confirmed && old.is_some_and(|old| is_emptied(path, old, new)) {
            Some(Unfinished::Emptied)
        } else {
            None
        }
    }

    fn is_at_rest(&self, path: &Path, stamp: &Stamp) -> bool {
        let Some(at_rest) = &self.at_rest else { return true };
        match at_rest.get(path) {
            Some(seen) => seen.as_ref() == Some(stamp),
            // It has only just appeared in a watched folder, or else the configuration has only just named it.
            None => !is_listed(path) || !path.parent().is_some_and(|folder| at_rest.contains_key(folder)),
        }
    }
}

/// Whether the file looks as `generate > file` leaves it when the program fails, and has lost more than permits.
fn is_emptied(path: &Path, old: &Reading, new: &Reading) -> bool {
    let is_in_place = matches!(
        (&old.stamp, &new.stamp),
        (Stamp::File { inode: old, .. }, Stamp::File { inode: new, .. }) if old == new
    );
    is_in_place && text_of(new).is_some_and(|new| is_blank(path, &new)) && may_restrict(path, old)
}

/// Whether a file may hold more than permits, so that losing it could let someone in.
pub(super) fn may_restrict(path: &Path, reading: &Reading) -> bool {
    let restricts =
        |text: &str| if has_extension(path, "cedar") { text.contains("forbid") } else { !is_blank(path, text) };
    text_of(reading).is_some_and(|text| restricts(&text))
}

/// Whether `text` has at most a generator's heading. Rules that are commented out are somebody's edit.
fn is_blank(path: &Path, text: &str) -> bool {
    let is_heading = |line: &str| match line {
        _ if has_extension(path, "cedar") => line.starts_with("//") && !line.ends_with(';'),
        _ if has_extension(path, "toml") => line.starts_with('#') && !line.contains('='),
        _ => false,
    };
    text.lines().map(str::trim).all(|line| line.is_empty() || is_heading(line))
}

fn text_of(reading: &Reading) -> Option<String> {
    text::decode(reading.bytes.as_ref().ok()?).ok()
}

fn has_extension(path: &Path, wanted: &str) -> bool {
    path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case(wanted))
}
