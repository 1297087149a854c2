//! A site's real rules in a monitor that has no state folder, no network and a clock set by hand.

use std::path::Path;
use std::sync::Arc;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};

use super::file::{Suite, is_test_file};
use super::{Account, Query, moment};
use crate::bulk::Import;
use crate::clock::{self, Clock, Unix};
use crate::config::json::{self, Keys};
use crate::config::{Config, Loader, Place, Problem, Source};
use crate::facts::Draft;
use crate::identity::Issuers;
use crate::monitor::{ChangeError, Mode, Monitor, Site};
use crate::store::Store;

pub struct Sandbox {
    pub site: Arc<Site>,
    issuers: Issuers,
}

impl Sandbox {
    /// Reads no secret, key or certificate. Every issuer trusts the monitor's own key instead.
    pub fn load(path: &Path, loader: &mut Loader) -> Option<Self> {
        let mut config = Config::load(path, loader)?;
        let settings = &mut config.settings;
        settings.admin = None;
        settings.listeners.clear();
        settings.parties.clear();
        (settings.federation.key_file, settings.federation.key_env) = (None, None);
        for source in &mut settings.signal_sources {
            (source.jwks_file, source.ca_file, source.client) = (None, None, None);
            (source.token_file, source.token_env) = (None, None);
        }
        for route in &mut settings.routes {
            (route.password_file, route.password_env, route.upstream_tls) = (None, None, Default::default());
        }
        for issuer in &mut settings.issuers {
            (issuer.builtin, issuer.jwks_file, issuer.algorithms) = (true, None, None);
            (issuer.sign_in, issuer.introspection) = (None, None);
        }
        let issuers = Issuers::load(&config, &Issuers::default(), loader);
        let site = Site::build(config, None, loader)?;
        (!loader.failed()).then(|| Self { site: Arc::new(site), issuers })
    }

    /// `facts` is a policy test file or an export. A token's claims count, but its signature is not checked.
    pub fn explain(
        &self,
        mut query: Query,
        facts: Option<&Path>,
    ) -> Result<Account, Box<dyn std::error::Error + Send + Sync>> {
        let suite = facts.filter(|path| is_test_file(path)).map(Suite::read).transpose()?;
        let zone = &self.site.rules.zone;
        let start = suite.as_ref().map(|suite| suite.start(zone)).transpose()?.flatten().unwrap_or_else(clock::now);
        let now = query.at.take().map_or(Ok(start), |at| moment::parse(&at, zone, start))?;
        let monitor = self.monitor(now)?;
        if let Some(suite) = &suite {
            change(&monitor, |draft| suite.store_facts(draft, &self.site.rules, start))?;
            suite.stand_in(&mut query);
        } else if let Some(path) = facts {
            let import = read_import(path)?;
            change(&monitor, |draft| import.apply(draft).map_err(|fault| fault.in_file(path)))?;
        }
        if let Some(token) = &mut query.token {
            let payload = token.split('.').nth(1).and_then(|part| BASE64_URL_SAFE_NO_PAD.decode(part).ok());
            let claims = payload.and_then(|payload| json::parse(&payload, Keys::Exact).ok());
            *token = claims.and_then(|claims| monitor.minter.sign(&claims)).unwrap_or_default();
        }
        Ok(query.answer(&monitor)?)
    }

    pub(super) fn monitor(&self, now: Unix) -> Result<Arc<Monitor>, Problem> {
        let clock = Clock::Manual((now * 1000).into());
        Store::in_memory()
            .and_then(|store| Monitor::new(self.site.clone(), self.issuers.clone(), store, clock))
            .map_err(|error| Place::file(&self.site.config.source.path).error(error))
    }
}

pub(super) fn read_import(path: &Path) -> Result<Import, Problem> {
    Import::parse(&Source::read(path)?.text, None).map_err(|fault| fault.in_file(path))
}

/// Takes the path of every change, so the streams that it ends are cut when it returns.
pub(super) fn change(
    monitor: &Monitor,
    edit: impl FnOnce(&mut Draft) -> Result<(), Problem> + Clone,
) -> Result<(), Problem> {
    let applied = monitor
        .change(Mode::Apply, |next| edit.clone()(&mut next.facts).map_err(|problem| ChangeError::Files(vec![problem])));
    applied.map(drop).map_err(|error| match &error {
        ChangeError::Files(problems) if let Some(problem) = problems.first() => problem.clone(),
        _ => Place::file(&monitor.snapshot().site.config.source.path).error(error),
    })
}
