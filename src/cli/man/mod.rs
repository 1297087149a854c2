//! `watchgate man`

use std::fs;
use std::path::{Path, PathBuf};

use clap::{Args, Command, CommandFactory};

use super::{Arguments, Outcome, output};

#[derive(Args)]
pub struct Man {
    /// Write watchgate.1 and a page for each command into this folder, instead of printing the first
    #[arg(value_name = "DIR")]
    folder: Option<PathBuf>,
}

impl Man {
    pub fn run(self) -> Outcome {
        let mut command = Arguments::command().disable_help_subcommand(true);
        // Gives each command its full name and the global options.
        command.build();
        let overview = include_str!("overview.roff");
        match self.folder {
            Some(folder) => write_pages(&command, overview, &folder),
            None => page(&command, overview).map(|(_, text)| output::line(text.trim_end())),
        }
    }
}

fn write_pages(command: &Command, ending: &str, folder: &Path) -> Outcome {
    let (name, text) = page(command, ending)?;
    let path = folder.join(name);
    fs::create_dir_all(folder)
        .and_then(|()| fs::write(&path, text))
        .map_err(|error| format!("{}: {error}", path.display()))?;
    command.get_subcommands().try_for_each(|each| write_pages(each, ".SH SEE ALSO\n.BR watchgate (1)\n", folder))
}

/// A page's file name and text.
fn page(command: &Command, ending: &str) -> Outcome<(String, String)> {
    let page = clap_mangen::Man::new(command.clone());
    let page = page.source(concat!("watchgate ", env!("CARGO_PKG_VERSION"))).manual("Watchgate manual");
    let mut text = Vec::new();
    page.render(&mut text)?;
    Ok((page.get_filename(), String::from_utf8(text)? + ending))
}
