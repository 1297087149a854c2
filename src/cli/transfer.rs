//! `watchgate entity import` and `watchgate entity export`

use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use clap::Args;
use reqwest::Method;

use super::client::{ChangeFlags, Client};
use super::{Outcome, output};
use crate::bulk::Format;
use crate::config::Source;
use crate::config::sheet::Decimal;
use crate::unique;

#[derive(Args)]
pub struct Import {
    /// JSON or CSV; `-` is standard input
    file: PathBuf,
    /// The decimal mark of a CSV file's numbers, where the file leaves it open
    #[arg(long, value_name = "MARK")]
    decimal: Option<Decimal>,
}

#[derive(Args)]
pub struct Export {
    /// Where to write [default: standard output]
    file: Option<PathBuf>,
    /// [default: csv for a file named *.csv, else json]
    #[arg(long, ignore_case = true)]
    format: Option<Format>,
    /// Only entities of this type
    #[arg(long = "type", value_name = "TYPE")]
    kind: Option<String>,
}

impl Import {
    pub fn run(self, client: &Client, flags: &ChangeFlags) -> Outcome {
        let path = if self.file == Path::new("-") { Path::new("/dev/stdin") } else { &self.file };
        let decimal = self.decimal.map(|mark| if mark == Decimal::Comma { "comma" } else { "point" });
        let request = client.request(Method::POST, &["v1", "import"], &[("decimal", decimal)])?;
        let done = |answer: &serde_json::Value| {
            let imported = answer.get("imported").and_then(serde_json::Value::as_u64).unwrap_or(0);
            format!("Imported {}", output::count(imported as usize, "entity", "entities"))
        };
        client.change(request.body(Source::read(path)?.text), flags, done).map_err(|failure| {
            match failure.to_string().strip_prefix("line ") {
                Some(fault) => format!("nothing was imported: {}:{fault}", path.display()).into(),
                None => failure,
            }
        })
    }
}

impl Export {
    pub fn run(self, client: &Client, flags: &ChangeFlags) -> Outcome {
        if flags.dry_run {
            return Err("an export changes nothing in the gateway, so it takes no --dry-run".into());
        }
        let file = self.file;
        let is_named_csv =
            file.as_ref().and_then(|file| file.extension()).is_some_and(|end| end.eq_ignore_ascii_case("csv"));
        let is_csv = self.format.map_or(is_named_csv, |format| format == Format::Csv);
        let options = [("format", is_csv.then_some("csv")), ("type", self.kind.as_deref())];
        let body = client.send(client.request(Method::GET, &["v1", "export"], &options)?)?.body;
        write_out(file.as_deref().unwrap_or(Path::new("-")), &body)
    }
}

/// `-` is standard output.
pub fn write_out(file: &Path, bytes: &[u8]) -> Outcome {
    if file != Path::new("-") {
        return Ok(replace(file, bytes).map_err(|error| format!("{}: {error}", file.display()))?);
    }
    match std::io::stdout().write_all(bytes) {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

/// An earlier export stays whole until the new one is. Only its owner may read it: attributes can be private.
fn replace(file: &Path, bytes: &[u8]) -> std::io::Result<()> {
    if file.symlink_metadata().is_ok_and(|existing| !existing.is_file()) {
        return std::fs::write(file, bytes);
    }
    let draft = file.with_file_name(format!(".watchgate-{}", unique::label(12)));
    let mut out = std::fs::OpenOptions::new().write(true).create_new(true).mode(0o600).open(&draft)?;
    let written = out.write_all(bytes).and_then(|()| out.sync_all()).and_then(|()| std::fs::rename(&draft, file));
    written.inspect_err(|_| drop(std::fs::remove_file(&draft)))
}
