//! Reads files, collects their problems, and remembers them so that a change can be noticed.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use toml::Spanned;

use super::disk::{Disk, Reading, Stamp, is_listed};
use super::unfinished::{History, Unfinished, may_restrict};
use super::{Place, Problem, Severity, Source};

/// A named file may start with this, for the folder in which systemd passes secrets.
const CREDENTIALS: &str = "$CREDENTIALS_DIRECTORY";
/// For so long, files that were replaced while they were read are read again.
const RETRY_TIMEOUT: Duration = Duration::from_secs(2);
const RETRY_PAUSE: Duration = Duration::from_millis(10);

/// One pass over a site's files. It reads each file and each folder once.
#[derive(Default)]
pub struct Loader {
    pub problems: Vec<Problem>,
    pub inputs: Inputs,
    disk: Disk,
    /// Absent unless this is a reload.
    history: Option<History>,
    listings: BTreeMap<PathBuf, Result<Vec<PathBuf>, Problem>>,
    /// The entries of listed folders, until they are asked for.
    listed: BTreeMap<PathBuf, (Reading, Option<Unfinished>)>,
    /// Whether it has failed only because files changed under it.
    can_retry: bool,
}

/// The files and folders that a pass looked at.
#[derive(Default)]
pub struct Inputs {
    /// As they were on disk, just before they were read.
    pub(super) stamps: BTreeMap<PathBuf, Stamp>,
    /// As they were used: an unfinished file has its earlier content.
    pub(super) files: BTreeMap<PathBuf, Reading>,
    /// The inodes of the listed folders.
    folders: BTreeMap<PathBuf, Option<u64>>,
    /// Those that were being written.
    pub(super) open: BTreeSet<PathBuf>,
    /// Whether the same stamps may give another result later.
    pub(super) is_disturbed: bool,
}

impl Loader {
    pub(super) fn after(history: History) -> Self {
        Self { history: Some(history), ..Self::default() }
    }

    /// Runs `pass`, and again from the start if it fails because files were replaced under it. Blocks.
    pub fn retrying<T>(&mut self, mut pass: impl FnMut(&mut Self) -> T) -> T {
        let start = Instant::now();
        loop {
            let result = pass(self);
            if !self.can_retry || start.elapsed() > RETRY_TIMEOUT {
                return result;
            }
            std::thread::sleep(RETRY_PAUSE);
            *self = Self { history: self.history.take(), ..Self::default() };
        }
    }

    pub fn read(&mut self, path: &Path) -> Option<Source> {
        let source = self.source(path);
        self.keep(source)
    }

    /// Reads a file that `source` names, and blames the naming line when that fails.
    pub fn read_named(&mut self, source: &Source, name: &Spanned<PathBuf>) -> Option<Source> {
        if name.get_ref().to_str().is_some_and(|text| text.contains('\n') || text.contains("-----BEGIN")) {
            return self.keep(Err(source.at(name).error("this must be the name of a file, not its content")));
        }
        let path = match (name.get_ref().strip_prefix(CREDENTIALS), std::env::var_os(&CREDENTIALS[1..])) {
            (Err(_), _) => source.resolve(name.get_ref()),
            (Ok(rest), Some(folder)) => Path::new(&folder).join(rest),
            (Ok(_), None) => {
                let hint = "systemd sets it for a unit with LoadCredential=";
                return self.keep(Err(source.at(name).error(format!("{CREDENTIALS} is not set; {hint}"))));
            }
        };
        let named = self.source(&path);
        self.keep(named.map_err(|cause| source.at(name).error(format!("{}: {}", cause.place, cause.message))))
    }

    /// The entries of a folder that could be policy files, sorted. Only the first call reports a problem.
    pub fn list(&mut self, folder: &Path) -> Option<Vec<PathBuf>> {
        if let Some(known) = self.listings.get(folder) {
            return known.clone().ok();
        }
        let listing = self.read_folder(folder);
        self.listings.insert(folder.to_owned(), listing.clone());
        self.keep(listing)
    }

    /// Notes the problem, if there is one, and goes on so that one run reports as much as it can.
    pub fn keep<T>(&mut self, result: Result<T, Problem>) -> Option<T> {
        result.map_err(|problem| self.report(problem)).ok()
    }

    pub fn report(&mut self, problem: Problem) {
        self.problems.push(problem);
    }

    pub fn failed(&self) -> bool {
        self.problems.iter().any(|problem| problem.severity == Severity::Error)
    }

    fn source(&mut self, path: &Path) -> Result<Source, Problem> {
        let reading = match self.inputs.files.get(path) {
            Some(known) => known.clone(),
            None => self.read_file(path)?,
        };
        Source::decode(path, &reading.bytes.map_err(|cause| Source::unreadable(path, cause))?)
    }

    fn read_file(&mut self, path: &Path) -> Result<Reading, Problem> {
        let (mut reading, unfinished) = self.listed.remove(path).unwrap_or_else(|| {
            let reading = self.disk.read(path);
            let unfinished = self.judge(path, &reading);
            (reading, unfinished)
        });
        self.inputs.stamps.insert(path.to_owned(), reading.stamp.clone());
        self.check_unmixed(path)?;
        if let Some(unfinished) = unfinished {
            self.note_unfinished(path, unfinished);
            // The content of a folder that has been swapped out belongs to another version of the site.
            let earlier = self.in_force(path).filter(|earlier| earlier.folder == reading.folder).cloned();
            reading = earlier.ok_or_else(|| self.refuse(path, unfinished))?;
            self.warn_unfinished(path, unfinished, "its earlier content stays in force");
        }
        self.inputs.files.insert(path.to_owned(), reading.clone());
        Ok(reading)
    }

    fn read_folder(&mut self, folder: &Path) -> Result<Vec<PathBuf>, Problem> {
        let entries = self.disk.read_folder(folder);
        let names = entries.as_ref().map(|entries| entries.keys().cloned().collect());
        self.inputs.stamps.insert(folder.to_owned(), names.map_or_else(|_| Stamp::of(folder), Stamp::Folder));
        self.check_unmixed(folder)?;
        let mut entries =
            entries.map_err(|error| Place::file(folder).error(format!("cannot read this folder: {error}")))?;
        let inode = self.disk.folder(folder);
        self.inputs.folders.insert(folder.to_owned(), inode);

        let in_force = self.history.as_ref().map(|history| history.in_force.clone()).unwrap_or_default();
        let has_moved =
            |(path, now): (&PathBuf, &Reading)| self.in_force(path).is_some_and(|old| old.folder != now.folder);
        let is_same_version = in_force.folders.get(folder) == Some(&inode) && !entries.iter().any(has_moved);
        // A file that is gone may be about to be written anew.
        let is_gone =
            |path: &&PathBuf| path.parent() == Some(folder) && is_listed(path) && !entries.contains_key(*path);
        let gone: Vec<_> = in_force.files.keys().filter(is_gone).cloned().collect();
        entries.extend(gone.iter().map(|path| (path.clone(), self.disk.read(path))));

        let judged = Vec::from_iter(entries.into_iter().map(|(path, now)| (self.judge(&path, &now), path, now)));
        let leaves_one_out =
            judged.iter().any(|(unfinished, path, _)| unfinished.is_some() && !in_force.files.contains_key(path));
        let mut paths = Vec::new();
        for (unfinished, path, reading) in judged {
            let is_removed = gone.contains(&path) && reading.stamp == Stamp::Missing;
            // Its forbids may have moved to the file that is left out.
            let is_superseded =
                is_removed && leaves_one_out && in_force.files.get(&path).is_some_and(|old| may_restrict(&path, old));
            match unfinished.or(is_superseded.then_some(Unfinished::Superseded)) {
                None if is_removed => {}
                Some(unfinished) if !is_same_version => {
                    self.note_unfinished(&path, unfinished);
                    self.inputs.stamps.insert(path.clone(), reading.stamp);
                    return Err(self.refuse(&path, unfinished));
                }
                Some(unfinished) if self.in_force(&path).is_none() => {
                    self.note_unfinished(&path, unfinished);
                    self.warn_unfinished(&path, unfinished, "it is left out");
                    self.inputs.stamps.insert(path, reading.stamp);
                }
                unfinished => {
                    paths.push(path.clone());
                    self.listed.insert(path, (reading, unfinished));
                }
            }
        }
        Ok(paths)
    }

    fn judge(&self, path: &Path, reading: &Reading) -> Option<Unfinished> {
        self.history.as_ref()?.judge(path, reading)
    }

    fn in_force(&self, path: &Path) -> Option<&Reading> {
        self.history.as_ref()?.in_force.files.get(path)
    }

    fn check_unmixed(&mut self, path: &Path) -> Result<(), Problem> {
        if !std::mem::take(&mut self.disk.is_mixed) {
            return Ok(());
        }
        self.inputs.is_disturbed = true;
        self.can_retry = true;
        Err(Place::file(path).error("a link or folder on the way to it was replaced while it was being read"))
    }

    fn note_unfinished(&mut self, path: &Path, unfinished: Unfinished) {
        match unfinished {
            Unfinished::Changing => self.inputs.is_disturbed = true,
            Unfinished::Open => _ = self.inputs.open.insert(path.to_owned()),
            Unfinished::Emptied | Unfinished::Superseded => {}
        }
    }

    fn warn_unfinished(&mut self, path: &Path, unfinished: Unfinished, outcome: &str) {
        self.report(Place::file(path).warning(format!(
            "{}, so {outcome}; {}",
            unfinished.cause(),
            unfinished.remedy()
        )));
    }

    fn refuse(&mut self, path: &Path, unfinished: Unfinished) -> Problem {
        // The watcher tries again by itself, and needs a new look for that.
        self.can_retry |= self.history.as_ref().is_some_and(|history| history.at_rest.is_none());
        Place::file(path).error(format!("{}; {}", unfinished.cause(), unfinished.remedy()))
    }
}
