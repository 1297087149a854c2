//! Reads files, collects their problems, and remembers them so that a change can be noticed.

use std::fs::{self, File};
use std::io::{self, Read};
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::de::DeserializeOwned;
use toml::Spanned;

use super::{Place, Problem, Severity, suggest, text};

const MAX_FILE_BYTES: u64 = 256 << 20;
/// A named file may start with this, for the folder in which systemd passes secrets.
const CREDENTIALS: &str = "$CREDENTIALS_DIRECTORY";

/// A file's text.
#[derive(Debug)]
pub struct Source {
    pub path: Arc<Path>,
    pub text: String,
    line_starts: Vec<usize>,
}

/// One pass over a site's files.
#[derive(Default)]
pub struct Loader {
    pub problems: Vec<Problem>,
    pub inputs: Inputs,
}

/// The files and folders that a pass looked at, as they were just before it read them.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Inputs(Vec<(PathBuf, Stamp)>);

/// Links are followed, so a rename and a swapped symbolic link both show as another inode.
#[derive(Clone, Debug, PartialEq)]
enum Stamp {
    Missing,
    File { inode: u64, size: u64, changed: (i64, i64) },
    Folder(Vec<PathBuf>),
}

impl Source {
    pub fn new(path: &Path, text: String) -> Self {
        let line_starts = text.match_indices('\n').map(|(offset, _)| offset + 1).collect();
        Self { path: path.into(), text, line_starts }
    }

    pub fn read(path: &Path) -> Result<Self, Problem> {
        let bytes = read_limited(path).map_err(|error| Place::file(path).error(format!("cannot read it: {error}")))?;
        let text =
            text::decode(&bytes).map_err(|error| Place { file: path.into(), line: Some(error.line) }.error(error))?;
        Ok(Self::new(path, text))
    }

    pub fn at_offset(&self, offset: usize) -> Place {
        Place { file: self.path.clone(), line: Some(self.line_starts.partition_point(|&start| start <= offset) + 1) }
    }

    pub fn at<T>(&self, value: &Spanned<T>) -> Place {
        self.at_offset(value.span().start)
    }

    /// `path` as written in this file: relative to the file's folder.
    pub fn resolve(&self, path: &Path) -> PathBuf {
        self.path.parent().unwrap_or(Path::new("")).join(path)
    }

    /// Parses a key that may be absent. The outer `None` means that a problem was reported on its line.
    pub fn parse_optional<T, U>(
        &self,
        written: &Option<Spanned<T>>,
        loader: &mut Loader,
        parse: impl FnOnce(&T) -> Result<U, String>,
    ) -> Option<Option<U>> {
        loader.keep(
            written
                .as_ref()
                .map(|value| parse(value.get_ref()).map_err(|cause| self.at(value).error(cause)))
                .transpose(),
        )
    }

    /// One of Cedar's errors about this text.
    pub fn cedar_problem(&self, error: &dyn miette::Diagnostic) -> Problem {
        let label = error.labels().and_then(|mut labels| labels.next());
        let hints = [
            label.as_ref().and_then(|label| label.label()).map(str::to_owned),
            error.help().map(|help| help.to_string()),
        ];
        let message = hints.into_iter().flatten().fold(error.to_string(), |message, hint| format!("{message}; {hint}"));
        self.at_offset(label.map_or(0, |label| label.offset())).error(message)
    }

    pub fn toml<T: DeserializeOwned>(&self) -> Result<T, Problem> {
        toml::from_str(&self.text).map_err(|error: toml::de::Error| {
            let place = error.span().map_or(Place::file(&self.path), |Range { start, .. }| self.at_offset(start));
            let line = place.line.and_then(|number| self.text.lines().nth(number - 1));
            let hint = line.and_then(text::lookalike).map(|found| format!("; this line has {found}"));
            place.error(with_suggestion(error.message()) + &hint.unwrap_or_default())
        })
    }
}

impl Loader {
    pub fn read(&mut self, path: &Path) -> Option<Source> {
        self.watch(path);
        self.keep(Source::read(path))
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
        self.watch(&path);
        self.keep(
            Source::read(&path).map_err(|cause| source.at(name).error(format!("{}: {}", cause.place, cause.message))),
        )
    }

    /// The entries of a folder that could be policy files, sorted.
    pub fn list(&mut self, folder: &Path) -> Option<Vec<PathBuf>> {
        self.watch(folder);
        self.keep(list(folder).map_err(|error| Place::file(folder).error(format!("cannot read this folder: {error}"))))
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

    fn watch(&mut self, path: &Path) {
        self.inputs.0.push((path.to_owned(), Stamp::of(path)));
    }
}

impl Inputs {
    /// The same paths as they are now.
    pub fn look_again(&self) -> Self {
        Self(self.0.iter().map(|(path, _)| (path.clone(), Stamp::of(path))).collect())
    }
}

impl Stamp {
    fn of(path: &Path) -> Self {
        match fs::metadata(path) {
            Ok(meta) if meta.is_dir() => list(path).map_or(Self::Missing, Self::Folder),
            Ok(meta) => Self::File { inode: meta.ino(), size: meta.size(), changed: (meta.ctime(), meta.ctime_nsec()) },
            Err(_) => Self::Missing,
        }
    }
}

/// Hidden files and backups are left out: editors and Kubernetes keep their own beside the real ones.
fn list(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let mut paths = Vec::new();
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        let name = entry.file_name().to_string_lossy().to_lowercase();
        if !name.starts_with(['.', '#']) && !name.ends_with('~') && (name.contains(".cedar") || name.contains(".toml"))
        {
            paths.push(entry.path());
        }
    }
    paths.sort();
    Ok(paths)
}

fn read_limited(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(io::Error::other(format!("it is larger than {} MiB", MAX_FILE_BYTES >> 20)));
    }
    Ok(bytes)
}

/// Serde lists the keys it knows in back quotes, after the unknown one.
fn with_suggestion(message: &str) -> String {
    let mut quoted = message.split('`').skip(1).step_by(2);
    match quoted.next() {
        Some(key) if message.starts_with("unknown field") => match suggest(key, quoted) {
            hint if hint.is_empty() => message.replacen("field", "key", 1),
            hint => format!("unknown key `{key}`{hint}"),
        },
        _ => message.trim().replacen("missing field", "missing key", 1),
    }
}
