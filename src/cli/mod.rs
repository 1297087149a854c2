//! The command line: one file for each command, and what they share.

mod calibrate;
mod check;
mod client;
mod clients;
mod completions;
mod entity;
mod env;
mod explain;
mod init;
mod man;
mod nodes;
mod output;
mod policy;
mod reload;
mod revoke;
mod rotate;
mod run;
mod sessions;
mod state;
mod stderr;
mod store;
mod test;
mod token;
mod transfer;
mod user;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, Subcommand, ValueHint};

use crate::monitor::STACK_BYTES;

/// What a command says when it fails. The exit status is then 1.
type Failure = Box<dyn std::error::Error + Send + Sync>;
type Outcome<T = ()> = Result<T, Failure>;

/// An identity-aware reverse proxy that keeps deciding while a stream is open
#[derive(Parser)]
#[command(name = "watchgate", version)]
struct Arguments {
    /// The configuration file
    #[arg(long, short, global = true, value_name = "FILE", default_value = "watchgate.toml", env = "WATCHGATE_CONFIG")]
    #[arg(value_hint = ValueHint::FilePath)]
    config: PathBuf,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Write a working configuration and policies
    Init(init::Init),
    /// Run the gateway in the foreground
    Run,
    /// Validate the configuration and policies, offline
    Check(check::Check),
    /// Run policy tests, offline
    Test(test::Test),
    /// Show why one request is decided as it is
    Explain(Box<explain::Explain>),
    /// Derive trust tiers from genuine and impostor scores
    Calibrate(calibrate::Calibrate),
    /// Make the running gateway read its files again
    Reload(reload::Reload),
    /// List sessions and their streams
    Sessions(sessions::Sessions),
    /// Revoke a subject, session or token, and cut its streams
    Revoke(revoke::Revoke),
    /// Read and change stored entities
    Entity(entity::Entity),
    /// Read and change the environment's attributes
    Env(env::Env),
    /// Read and change stored policies
    Policy(policy::Policy),
    /// Back up all that is stored, restore it, or move it to another store
    State(state::State),
    /// List the nodes of the cluster
    Nodes(nodes::Nodes),
    /// Mint a token from the built-in issuer
    Token(token::Token),
    /// Manage the people who sign in at the built-in issuer
    User(user::User),
    /// Manage the devices, services and applications that get tokens from the built-in issuer
    Client(clients::Clients),
    /// Give the built-in issuer a new signing key
    RotateKeys(rotate::Rotate),
    /// Print a shell's completion script
    Completions(completions::Completions),
    /// Print the man page, or write all of them
    Man(man::Man),
}

/// Runs the command that the process was started with.
pub fn main() -> ExitCode {
    let arguments = Arguments::parse();
    // The main thread's stack is not ours to size.
    let thread =
        std::thread::Builder::new().name("control".to_owned()).stack_size(STACK_BYTES).spawn(|| arguments.run());
    let status = match thread
        .map_err(Failure::from)
        .and_then(|thread| thread.join().unwrap_or_else(|_| Err("an internal error occurred".into())))
    {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => {
            output::note(format_args!("watchgate: {failure}"));
            ExitCode::FAILURE
        }
    };
    stderr::flush();
    status
}

impl Arguments {
    fn run(self) -> Outcome {
        let config = &self.config;
        match self.command {
            Command::Init(command) => command.run(),
            Command::Run => run::run(config),
            Command::Check(command) => command.run(config),
            Command::Test(command) => command.run(config),
            Command::Explain(command) => command.run(config),
            Command::Calibrate(command) => command.run(),
            Command::Reload(command) => command.run(config),
            Command::Sessions(command) => command.run(config),
            Command::Revoke(command) => command.run(config),
            Command::Entity(command) => command.run(config),
            Command::Env(command) => command.run(config),
            Command::Policy(command) => command.run(config),
            Command::State(command) => command.run(config),
            Command::Nodes(command) => command.run(config),
            Command::Token(command) => command.run(config),
            Command::User(command) => command.run(config),
            Command::Client(command) => command.run(config),
            Command::RotateKeys(command) => command.run(config),
            Command::Completions(command) => command.run(),
            Command::Man(command) => command.run(),
        }
    }
}
