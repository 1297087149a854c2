//! Watchgate beside Envoy, HAProxy, nginx and a bare pingora proxy. `docs/performance.md` gives the method.

mod bare;
mod load;
mod plan;
mod report;
mod setup;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use clap::{Parser, Subcommand};
use plan::{Job, Row, Workload};
use report::Report;
use setup::Lab;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

type Outcome<T = ()> = Result<T, Box<dyn std::error::Error + Send + Sync>>;

const ROUNDS: u16 = 5;
const SECONDS: u16 = 2;
/// How much longer than its measuring time a trial may take.
const PATIENCE: Duration = Duration::from_mins(3);

/// A run with the default settings updates docs/performance.md. Any other is a draft, kept in target/bench/draft.
#[derive(Parser)]
struct Options {
    /// Workloads to run; `mqtt` means all that begin with `mqtt-` [default: all]
    #[arg(short, long, value_delimiter = ',')]
    workloads: Vec<String>,
    /// Contenders to run [default: all]
    #[arg(short, long, value_delimiter = ',')]
    contenders: Vec<String>,
    /// [default: 5, or 3 where a round takes long]
    #[arg(short, long, value_parser = clap::value_parser!(u16).range(1..))]
    rounds: Option<u16>,
    /// Measuring time of one trial [default: 2]
    #[arg(short, long, value_parser = clap::value_parser!(u16).range(1..))]
    seconds: Option<u16>,
    /// Keep one contender under one workload for this long, and print its pid for a profiler
    #[arg(long, value_name = "SECONDS", conflicts_with_all = ["rounds", "seconds", "publish"])]
    hold: Option<u16>,
    /// Divide all counts and rates by this, to try the harness out
    #[arg(long, conflicts_with = "publish", value_parser = clap::value_parser!(u16).range(1..=100))]
    shrink: Option<u16>,
    /// Update docs/performance.md even though rounds, seconds or the binary differ from the default
    #[arg(long, conflicts_with = "contenders")]
    publish: bool,
    /// List workloads and their contenders
    #[arg(long)]
    list: bool,
    /// The binary to measure [default: the one built with this harness]
    #[arg(long, global = true, env = "WATCHGATE")]
    watchgate: Option<PathBuf>,
    /// [default: target/venv/bin/envoy]
    #[arg(long, env = "ENVOY")]
    envoy: Option<PathBuf>,
    /// Measure. `cargo bench` passes this and `cargo test --all-targets` does not
    #[arg(long, global = true)]
    bench: bool,
    #[command(subcommand)]
    role: Option<Role>,
}

#[derive(Subcommand)]
enum Role {
    /// Be the bare pingora proxy
    Bare { listen: SocketAddr, upstream: SocketAddr },
    /// Churn for a long time, and fail unless Watchgate's memory and descriptors level off
    Soak(load::soak::Soak),
}

fn main() -> ExitCode {
    let options = Options::parse();
    if let Some(Role::Bare { listen, upstream }) = options.role {
        bare::serve(listen, upstream);
    }
    let outcome = match &options.role {
        Some(Role::Soak(plan)) => soak(&options, plan),
        _ => run(&options),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run(options: &Options) -> Outcome {
    let workloads = plan::select(&options.workloads, &options.contenders)?;
    if options.list || !options.bench {
        for Workload { name, rows, .. } in &workloads {
            println!("{name:20} {}", rows.iter().map(|row| row.name).collect::<Vec<_>>().join(", "));
        }
        println!("\nMeasure with `make bench`, or pass --bench.");
        return Ok(());
    }
    if options.hold.is_some() && workloads.iter().map(|workload| workload.rows.len()).sum::<usize>() != 1 {
        return Err("--hold needs one workload and one contender".into());
    }
    if options.publish && cfg!(debug_assertions) {
        return Err("figures of a debug build are not published".into());
    }
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let lab = Lab::new(options, &root.join("target"), &workloads)?;
    let mut report =
        if options.publishes() { Report::published(root)? } else { Report::draft(&lab.folder.join("draft"))? };
    let runtime = runtime()?;
    for workload in &workloads {
        let rounds = options.hold.map(|_| 1).or(options.rounds).unwrap_or(ROUNDS.min(workload.job.most_rounds()));
        let rows = runtime.block_on(measure(&lab, workload, rounds.into()))?;
        if options.hold.is_none() {
            report.update(workload, lab.describe(workload)?, rows)?;
        }
    }
    if options.hold.is_none() {
        report.print(&workloads);
    }
    Ok(())
}

fn soak(options: &Options, plan: &load::soak::Soak) -> Outcome {
    let lab = Lab::new(options, &Path::new(env!("CARGO_MANIFEST_DIR")).join("target"), &[])?;
    let outcome = runtime()?.block_on(load::soak::soak(&lab, plan));
    outcome.map_err(|error| format!("{error} ({})", lab.whereabouts()).into())
}

/// One thread, the main one: the kernel ends a child when the thread that started it ends.
fn runtime() -> std::io::Result<tokio::runtime::Runtime> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()
}

impl Options {
    fn publishes(&self) -> bool {
        let changed = [self.rounds, self.seconds, self.hold, self.shrink].iter().any(Option::is_some);
        self.publish || !(changed || cfg!(debug_assertions) || self.watchgate.is_some() || !self.contenders.is_empty())
    }

    fn duration(&self) -> Duration {
        Duration::from_secs(self.hold.or(self.seconds).unwrap_or(SECONDS).into())
    }
}

/// Each round runs every contender, and begins with the next one, so that a slow minute hits all alike.
async fn measure(lab: &Lab, workload: &Workload, rounds: usize) -> Outcome<report::Rows> {
    let rate = match workload.job {
        Job::Latency => bounded(lab, "envoy's top rate", load::http::top_rate(lab, &Row::ENVOY)).await? / 2.0,
        _ => 0.0,
    };
    let mut rows = report::Rows::new();
    for round in 0..rounds {
        let order: Vec<_> = workload.rows.iter().cycle().skip(round).take(workload.rows.len()).collect();
        for together in order.chunks(workload.job.at_once()) {
            let trial = format!("{} {}/{rounds}", workload.name, round + 1);
            let results = bounded(lab, &trial, load::trial(lab, workload.job, together, rate)).await?;
            for (row, figures) in together.iter().zip(results) {
                let shown: Vec<_> = figures.iter().map(|(unit, value)| format!("{value:.1} {unit}")).collect();
                eprintln!("{trial} {}: {}", row.name, shown.join(", "));
                for (unit, value) in figures {
                    rows.entry(row.name.into()).or_default().entry(unit.into()).or_default().push(value);
                }
            }
        }
    }
    Ok(rows)
}

async fn bounded<T>(lab: &Lab, name: &str, trial: impl Future<Output = Outcome<T>>) -> Outcome<T> {
    let outcome = tokio::time::timeout(lab.duration + PATIENCE, trial).await;
    let outcome = outcome.unwrap_or_else(|_| Err("it did not finish in time".into()));
    outcome.map_err(|error| format!("{name}: {error} ({})", lab.whereabouts()).into())
}

fn ensure(holds: bool, complaint: impl FnOnce() -> String) -> Outcome {
    if holds { Ok(()) } else { Err(complaint().into()) }
}
