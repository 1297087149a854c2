//! `watchgate state`

use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use clap::{Args, Subcommand};

use super::output::{self, count};
use super::{Outcome, check, store, transfer};
use crate::clock::{self, Clock};
use crate::config::{Loader, Place, text};
use crate::facts::without_expired;
use crate::monitor::Monitor;
use crate::store::{Cluster, Records, Store, backup};

const PATIENCE: Duration = Duration::from_secs(30);
const MAX_FILE_BYTES: u64 = 16 << 30;

#[derive(Args)]
pub struct State {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Write everything that is stored, keys included, to a file. Gateways may be running
    Export {
        /// Where to write; `-` is standard output
        file: PathBuf,
    },
    /// Fill the store from an export, all or nothing. Its gateways must be stopped
    Import {
        /// `-` is standard input
        file: PathBuf,
        /// Discard what the store holds now, revocations included
        #[arg(long)]
        replace: bool,
    },
}

impl State {
    pub fn run(self, config: &Path) -> Outcome {
        let (site, issuers, shared) = check::load(config, &mut Loader::default())?;
        let folder = site.config.state_dir();
        match self.command {
            Command::Export { file } => {
                let records = match shared {
                    Some(settings) => Store::connect(settings, PATIENCE)?.records()?,
                    None => Store::read_folder(&folder)?,
                };
                let records = without_expired(&records, site.config.settings.sign_in.as_ref(), clock::now());
                if records.len() == 0 {
                    return Err("the store holds nothing, so nothing was exported".into());
                }
                let mut bytes = Vec::new();
                backup::write(&records, &mut bytes)?;
                transfer::write_out(&file, &bytes)?;
                output::note(format_args!(
                    "Exported {}. Keep the file secret.",
                    count(records.len(), "record", "records")
                ));
            }
            Command::Import { file, replace } => {
                let wanted = read(&file).map_err(|cause| format!("nothing was imported: {cause}"))?;
                // What a gateway could not start on does not go in.
                let mut trial = Store::in_memory()?;
                trial.commit(&Records::default().path_to(&wanted))?;
                Monitor::new(site, issuers, trial, Clock::System)
                    .map_err(|cause| format!("nothing was imported: {}: {cause}", file.display()))?;
                fill(store::open(shared, &folder, PATIENCE)?, &wanted, replace)?;
                output::line(format_args!("Imported {}.", count(wanted.len(), "record", "records")));
            }
        }
        Ok(())
    }
}

fn read(file: &Path) -> Result<Records, String> {
    let (path, mut bytes) = (if file == Path::new("-") { Path::new("/dev/stdin") } else { file }, Vec::new());
    let at = |line, cause: &dyn std::fmt::Display| format!("{}: {cause}", Place { file: file.into(), line });
    // A pipe does not tell its length beforehand.
    let length = std::fs::File::open(path).and_then(|file| match file.metadata()?.len() {
        length if length > MAX_FILE_BYTES => Ok(length),
        _ => Ok(file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)? as u64),
    });
    if length.map_err(|error| at(None, &error))? > MAX_FILE_BYTES {
        return Err(at(None, &"it is larger than 16 GiB"));
    }
    let text = text::decode(&bytes).map_err(|error| at(Some(error.line), &error))?;
    backup::read(&text).map_err(|(line, cause)| at(Some(line), &cause))
}

fn fill(mut store: Store, wanted: &Records, replace: bool) -> Outcome {
    if let Some(running) = store.cluster().and_then(|cluster| running_node(cluster)) {
        return Err(
            format!("nothing was imported: the gateway `{running}` is running on this store; stop it first").into()
        );
    }
    store.pass_over_news();
    let present = store.records()?;
    let taken = present.beside_keys();
    if taken > 0 && !replace {
        let held = count(taken, "record", "records");
        return Err(format!("nothing was imported: the store holds {held}; to discard them, add --replace").into());
    }
    store.commit(&present.path_to(wanted))?;
    if let Err(error) = Store::scrub(&store.into()) {
        output::warn(format_args!("what the store held stays in its files until a gateway runs: {error}"));
    }
    Ok(())
}

/// One that was killed seems to be there until its lease has run out. One that runs renews it.
fn running_node(cluster: &Cluster) -> Option<smol_str::SmolStr> {
    let longest = cluster.nodes().iter().map(|node| node.lease_seconds).max()?;
    output::note(format_args!("Waiting up to {} s for the gateways' leases to run out.", longest + 1));
    let since = Instant::now();
    while since.elapsed().as_secs() <= longest && !cluster.nodes().is_empty() {
        std::thread::sleep(Duration::from_millis(100));
    }
    cluster.nodes().into_iter().next().map(|node| node.name)
}
