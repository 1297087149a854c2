//! A file's text, and places in it.

use std::fmt::Display;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::de::DeserializeOwned;
use toml::Spanned;

use super::{Loader, Place, Problem, disk, suggest, text};

/// A file's text.
#[derive(Debug)]
pub struct Source {
    pub path: Arc<Path>,
    pub text: String,
    line_starts: Vec<usize>,
}

impl Source {
    pub fn new(path: &Path, text: String) -> Self {
        let line_starts = text.match_indices('\n').map(|(offset, _)| offset + 1).collect();
        Self { path: path.into(), text, line_starts }
    }

    pub fn read(path: &Path) -> Result<Self, Problem> {
        let bytes = disk::read_limited(path).map_err(|error| Self::unreadable(path, error))?;
        Self::decode(path, &bytes)
    }

    pub(super) fn unreadable(path: &Path, cause: impl Display) -> Problem {
        Place::file(path).error(format!("cannot read it: {cause}"))
    }

    pub(super) fn decode(path: &Path, bytes: &[u8]) -> Result<Self, Problem> {
        let text =
            text::decode(bytes).map_err(|error| Place { file: path.into(), line: Some(error.line) }.error(error))?;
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
