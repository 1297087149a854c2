//! `watchgate check`

use std::net::SocketAddr;
use std::path::Path;

use clap::Args;

use super::Outcome;
use super::output::{self, count};
use crate::config::{Loader, Severity};
use crate::identity::Issuers;
use crate::monitor::Site;
use crate::store::NatsSettings;

#[derive(Args)]
pub struct Check {
    /// Fail on warnings too
    #[arg(long)]
    strict: bool,
    /// For an upgrade: also try what a start needs, beside the gateway that listens on these addresses
    #[arg(long, hide = true, num_args = 0.., value_name = "ADDRESS")]
    successor: Option<Vec<SocketAddr>>,
}

impl Check {
    pub fn run(self, config: &Path) -> Outcome {
        let mut loader = Loader::default();
        let (site, issuers, _) = load(config, &mut loader)?;
        let warnings = count(loader.problems.len(), "warning", "warnings");
        if self.strict && !loader.problems.is_empty() {
            return Err(warnings.into());
        }
        if let Some(held) = &self.successor {
            super::run::rehearse(&site.config, held)?;
        }
        let routes = count(site.router.routes().len(), "route", "routes");
        let (policies, issuers) =
            (count(site.rules.policy_count(), "policy", "policies"), count(issuers.all().count(), "issuer", "issuers"));
        output::line(format_args!("{} is valid: {routes}, {policies}, {issuers}, {warnings}.", config.display()));
        Ok(())
    }
}

/// All that a gateway starts from. The settings are those of a shared store.
pub fn load(config: &Path, loader: &mut Loader) -> Outcome<(Site, Issuers, Option<NatsSettings>)> {
    let loaded = loader.retrying(|loader| {
        Site::load_with_issuers(config, loader).map(|(site, issuers)| {
            let shared = super::store::nats_settings(&site.config, loader);
            (site, issuers, shared)
        })
    });
    settle(loaded, loader)
}

/// Prints the loader's problems, and fails if any is an error.
pub fn settle<T>(loaded: Option<T>, loader: &Loader) -> Outcome<T> {
    loader.problems.iter().for_each(output::note);
    let errors = loader.problems.iter().filter(|problem| problem.severity == Severity::Error).count();
    loaded.filter(|_| errors == 0).ok_or_else(|| count(errors, "error", "errors").into())
}
