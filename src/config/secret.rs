//! Secrets. The configuration never holds one: it names a file or an environment variable that does.

use std::env::{self, VarError};
use std::path::{Path, PathBuf};

use toml::Spanned;

use super::{Loader, Place, Problem, Source};

/// A pair of keys such as `token_file` and `token_env`.
#[derive(Clone, Copy)]
pub struct Secret<'a> {
    /// The name of the first of them.
    key: &'static str,
    file: Option<&'a Spanned<PathBuf>>,
    env: Option<&'a Spanned<String>>,
}

impl<'a> Secret<'a> {
    /// `key` is the name of `file`'s key. The other's has `_env` in place of any `_file`.
    pub fn new(key: &'static str, file: &'a Option<Spanned<PathBuf>>, env: &'a Option<Spanned<String>>) -> Self {
        Self { key, file: file.as_ref(), env: env.as_ref() }
    }

    pub fn is_given(self) -> bool {
        self.file.is_some() || self.env.is_some()
    }

    /// The text as it is, with a place to blame for it. The outer `None` means that a problem was reported.
    pub fn optional(self, config: &Source, loader: &mut Loader) -> Option<Option<Source>> {
        match (self.file, self.env) {
            (None, None) => Some(None),
            (Some(file), None) => loader.read_named(config, file).map(Some),
            (None, Some(name)) => loader.keep(self.variable(config, name)).map(Some),
            (Some(_), Some(name)) => {
                loader.keep(Err(config.at(name).error(format!("write {}, not both", self.keys()))))
            }
        }
    }

    /// `table` is blamed when neither key is written.
    pub fn required(self, config: &Source, table: &Place, loader: &mut Loader) -> Option<Source> {
        let read = self.optional(config, loader)?;
        loader.keep(read.ok_or_else(|| table.error(format!("missing key {}", self.keys()))))
    }

    fn variable(self, config: &Source, name: &Spanned<String>) -> Result<Source, Problem> {
        let fault = match env::var(name.get_ref()) {
            Ok(text) if text.trim().is_empty() => "is empty",
            Ok(text) => return Ok(Source::new(Path::new(&format!("${}", name.get_ref())), text)),
            Err(VarError::NotPresent) => "is not set",
            Err(VarError::NotUnicode(_)) => "is not UTF-8",
        };
        // The name is not repeated, as someone may have written the secret itself in its place.
        Err(config.at(name).error(format!("the environment variable that `{}` names {fault}", self.env_key())))
    }

    fn env_key(self) -> String {
        format!("{}_env", self.key.trim_end_matches("_file"))
    }

    fn keys(self) -> String {
        format!("`{}` or `{}`", self.key, self.env_key())
    }
}
