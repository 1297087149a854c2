//! Everything that a site's files say, built whole before any of it is used.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use smol_str::SmolStr;

use super::policies::Stored;
use crate::config::{Config, Field, Limits, Loader, Problem};
use crate::decision::{Rules, Vocabulary, load_schema};
use crate::facts::{Facts, Schema};
use crate::identity::{Issuers, Peers};
use crate::net::{Authority, tls};
use crate::routing::Router;

/// All that decisions rest on, at one moment.
pub struct Snapshot {
    pub site: Arc<Site>,
    pub issuers: Issuers,
    pub facts: Facts,
    /// The site's rules with the stored policies.
    pub rules: Arc<Rules>,
    /// The site's shadow rules with the stored policies.
    pub shadow: Option<Arc<Rules>>,
    pub(super) stored: Stored,
}

pub struct Site {
    pub config: Config,
    pub schema: Option<Arc<Schema>>,
    pub router: Router,
    /// From the files alone.
    pub rules: Arc<Rules>,
    /// Evaluated and reported, never enforced.
    shadow: Option<Arc<Rules>>,
    shadow_schema: Option<Arc<Schema>>,
    pub listeners: Vec<Listener>,
    pub admin_token: Option<String>,
    pub peers: Peers,
}

#[derive(Clone)]
pub struct Listener {
    pub address: SocketAddr,
    /// The route that a native MQTT listener serves.
    pub broker: Option<SmolStr>,
    pub tls: Option<Arc<rustls::ServerConfig>>,
    /// Those that its clients' certificates may come from.
    pub authorities: Arc<[Authority]>,
    pub proxy_protocol: bool,
}

impl Site {
    /// Reads a site's files without touching the network or the state. `None` when `loader` has errors.
    pub fn load_with_issuers(path: &Path, loader: &mut Loader) -> Option<(Self, Issuers)> {
        let site = Self::load(path, None, loader)?;
        let issuers = Issuers::load(&site.config, &Issuers::default(), loader);
        (!loader.failed()).then_some((site, issuers))
    }

    /// Goes on after an error, to find more: the result is usable only if `loader` has none.
    pub(super) fn load(path: &Path, previous: Option<&Self>, loader: &mut Loader) -> Option<Self> {
        let site = Self::build(Config::load(path, loader)?, previous, loader)?;
        if !loader.failed() {
            loader.problems.extend(site.warnings());
        }
        Some(site)
    }

    /// The site as the stored policies meet it.
    pub(super) fn vocabulary_with<'a>(&'a self, stored: &'a Stored, facts: &'a Facts) -> Vocabulary<'a> {
        let mut vocabulary = self.vocabulary(Some(facts));
        vocabulary.expect_authzen(stored.values().flat_map(|policies| policies.iter()).map(|policy| &**policy));
        vocabulary
    }

    /// The site as its policy files meet it. `facts` are absent where only files are read.
    fn vocabulary<'a>(&'a self, facts: Option<&'a Facts>) -> Vocabulary<'a> {
        Vocabulary::new(&self.config, &self.router, self.schema.as_deref(), &self.rules, facts)
    }

    /// What is valid in the rules and routes, but hardly meant.
    fn warnings(&self) -> Vec<Problem> {
        let mut warnings = self.vocabulary(None).warnings();
        let Some(shadow) = &self.shadow else { return warnings };
        let vocabulary = Vocabulary::new(&self.config, &self.router, self.shadow_schema.as_deref(), shadow, None);
        let enforced = warnings.len();
        for warning in vocabulary.warnings() {
            let is_repeat = |earlier: &Problem| earlier.place == warning.place && earlier.message == warning.message;
            if !warnings.iter().take(enforced).any(is_repeat) {
                warnings.push(Problem { message: format!("in the shadow policies, {}", warning.message), ..warning });
            }
        }
        warnings
    }

    /// [`Self::load`] for a configuration that is already read, without [`Self::warnings`].
    pub fn build(config: Config, previous: Option<&Self>, loader: &mut Loader) -> Option<Self> {
        let schema = load_schema(&config.policy_dir(), loader);
        let router = Router::load(&config, schema.as_deref(), previous.map(|site| &site.router), loader);
        let load_rules = |folder: &Path, schema: Option<&Schema>, loader: &mut Loader| {
            let rules = Rules::load(folder, config.timezone(), schema, loader).hearing(&config.settings.signal_sources);
            if !loader.failed() {
                loader.problems.extend(rules.unknown_tiers(&router));
                if let Some((admin, tier)) =
                    config.settings.admin.as_ref().and_then(|admin| Some((admin, admin.tier.as_ref()?)))
                {
                    loader.keep(rules.check_tier(&admin.tier()).map_err(|cause| config.source.at(tier).error(cause)));
                }
            }
            Arc::new(rules)
        };
        let rules = load_rules(&config.policy_dir(), schema.as_deref(), loader);
        let shadow_schema = config.shadow_policy_dir().and_then(|folder| load_schema(&folder, loader));
        let shadow = config.shadow_policy_dir().map(|folder| load_rules(&folder, shadow_schema.as_deref(), loader));
        let listeners = config.settings.listeners.iter().map(|listener| {
            let authorities = Authority::load(&config.source, listener, loader);
            Listener {
                address: *listener.address.get_ref(),
                broker: listener.route.as_ref().map(|name| name.get_ref().0.clone()),
                tls: listener
                    .tls
                    .as_ref()
                    .and_then(|pairs| tls::server(&config.source, pairs, &authorities, listener.protocol, loader)),
                authorities,
                proxy_protocol: listener.proxy_protocol,
            }
        });
        Some(Self {
            listeners: listeners.collect(),
            admin_token: config.admin_token(loader),
            peers: Peers::load(&config, loader),
            config,
            schema,
            router,
            rules,
            shadow,
            shadow_schema,
        })
    }
}

impl Snapshot {
    pub(super) fn new(site: Arc<Site>, issuers: Issuers, facts: Facts, stored: Stored) -> Self {
        let join = |rules: &Arc<Rules>| match stored.is_empty() {
            true => rules.clone(),
            false => Arc::new(rules.with(stored.values().flat_map(|policies| policies.iter().cloned()))),
        };
        Self { rules: join(&site.rules), shadow: site.shadow.as_ref().map(join), site, issuers, facts, stored }
    }

    /// What is valid in the stored policies, but hardly meant on `site`. Blocks.
    pub fn stored_policy_warnings(&self, site: &Site) -> Vec<Problem> {
        if self.stored.is_empty() {
            return Vec::new();
        }
        let policies = self.stored.values().flat_map(|policies| policies.iter());
        site.vocabulary_with(&self.stored, &self.facts).policy_warnings(policies)
    }

    pub fn limits(&self) -> &Limits {
        &self.site.config.settings.limits
    }

    pub(super) fn observes_behaviour(&self) -> bool {
        self.rules.read_behaviour()
            || self.site.config.settings.parties.iter().any(|party| party.fields.contains(&Field::Risk))
            || self.shadow.as_ref().is_some_and(|shadow| shadow.read_behaviour())
    }
}
