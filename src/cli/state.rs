//! `watchgate state`, and opening the store that a configuration names.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use clap::{Args, Subcommand};
use toml::Spanned;

use super::output::{self, count};
use super::{Outcome, check, transfer};
use crate::clock::Clock;
use crate::config::{Config, Loader, Place, text};
use crate::monitor::Monitor;
use crate::net::tls;
use crate::store::{Cluster, Login, NatsSettings, Records, Store, backup};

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
                fill(open(shared, &folder, PATIENCE)?, &wanted, replace)?;
                output::line(format_args!("Imported {}.", count(wanted.len(), "record", "records")));
            }
        }
        Ok(())
    }
}

/// Blocks.
pub fn open(shared: Option<NatsSettings>, folder: &Path, patience: Duration) -> Outcome<Store> {
    Ok(shared.map_or_else(|| Store::open(folder), |settings| Store::connect(settings, patience))?)
}

/// `None` for the embedded store, and when `loader` has errors.
pub fn nats_settings(Config { source, settings }: &Config, loader: &mut Loader) -> Option<NatsSettings> {
    let store = settings.store.as_ref()?;
    let place = source.at(store.url.as_ref()?);
    let mut read = |file: &Option<Spanned<PathBuf>>| file.as_ref().and_then(|file| loader.read_named(source, file));
    let (authorities, chain) = (read(&store.ca_file), read(&store.cert));
    let own = chain.zip(store.key().optional(source, loader).flatten());
    let [password, token, credentials] = store.secrets().map(|secret| secret.optional(source, loader).flatten());
    let login = match (store.user.as_ref().zip(password), token, credentials) {
        (Some((user, password)), ..) => {
            Login::Password { user: user.get_ref().clone(), password: password.text.trim().to_owned() }
        }
        (_, Some(token), _) => Login::Token(token.text.trim().to_owned()),
        (.., Some(file)) => loader.keep(
            Login::credentials(&file.text)
                .ok_or_else(|| file.at_offset(0).error("expected a NATS user's JWT and seed")),
        )?,
        _ => Login::Anonymous,
    };
    let mut tls = loader.keep(tls::client(authorities.as_ref()).map_err(|cause| place.error(cause)))?;
    if let Some((chain, key)) = own {
        loader.keep(tls::show_certificate(&mut tls, &chain, &key))?;
    }
    let host = || std::fs::read_to_string("/proc/sys/kernel/hostname").map_or("node".into(), |name| name.trim().into());
    Some(NatsSettings {
        servers: store.servers().to_vec(),
        site: store.name().into(),
        node: store.node.as_ref().map_or_else(host, |name| name.get_ref().0.clone()),
        replicas: store.replicas.as_ref().map(|count| *count.get_ref()),
        requires_tls: store.requires_tls(),
        lease: store.lease(),
        serve_stale: store.serve_stale(),
        tls,
        login,
    })
}

fn read(file: &Path) -> Result<Records, String> {
    let (path, mut bytes) = (if file == Path::new("-") { Path::new("/dev/stdin") } else { file }, Vec::new());
    let at = |line, cause: &dyn std::fmt::Display| format!("{}: {cause}", Place { file: file.into(), line });
    std::fs::File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES).read_to_end(&mut bytes))
        .map_err(|error| at(None, &error))?;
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
    Ok(store.commit(&present.path_to(wanted))?)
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
