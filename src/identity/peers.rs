//! Signal sources and parties, with what the configuration's files hold for each.

use std::path::PathBuf;
use std::sync::Arc;

use toml::Spanned;

use super::issuer::read_keys;
use super::web::Web;
use super::{KeySet, Signer};
use crate::config::{Config, Loader, PartyConfig, Secret, Source, SourceConfig};
use crate::unique;

const SHORTEST_SECRET: usize = 16;

pub struct Peers {
    pub sources: Vec<Arc<SignalSource>>,
    pub parties: Vec<Arc<Party>>,
    /// From `federation.key_file`.
    pub signer: Option<Signer>,
}

pub struct SignalSource {
    pub config: SourceConfig,
    /// From `jwks_file`.
    pub keys: Option<Arc<KeySet>>,
    /// The client's secret, or the token.
    pub secret: String,
    pub web: Web,
}

pub struct Party {
    pub config: PartyConfig,
    /// Its tokens carry this, so a new secret ends them.
    pub secret_digest: String,
    pub web: Web,
}

impl Peers {
    pub fn load(config: &Config, loader: &mut Loader) -> Self {
        let (file, settings) = (&config.source, &config.settings);
        let key = Secret::new("key_file", &settings.federation.key_file, &settings.federation.key_env);
        let signer = key.optional(file, loader).flatten().and_then(|key| {
            let unfit = || key.at_offset(0).error("this is not an unencrypted RSA key of 2048 to 4096 bits, in PEM");
            loader.keep(Signer::from_rsa_pem(&key.text).ok_or_else(unfit))
        });
        Self {
            sources: settings.signal_sources.iter().filter_map(|each| SignalSource::load(each, file, loader)).collect(),
            parties: settings.parties.iter().filter_map(|each| Party::load(each, file, loader)).collect(),
            signer,
        }
    }

    pub fn party(&self, name: &str) -> Option<&Arc<Party>> {
        self.parties.iter().find(|party| party.config.name() == name)
    }
}

impl SignalSource {
    fn load(config: &SourceConfig, file: &Source, loader: &mut Loader) -> Option<Arc<Self>> {
        let keys = match &config.jwks_file {
            Some(name) => Some(Arc::new(read_keys(&loader.read_named(file, name)?, loader)?)),
            None => None,
        };
        let secret = match &config.client {
            Some(client) => {
                let secret = Secret::new("secret_file", &client.secret_file, &client.secret_env);
                Some(secret.required(file, &file.at(&config.name), loader)?)
            }
            None => config.token().optional(file, loader)?,
        };
        let secret = secret.map(|secret| secret.text.trim().to_owned()).unwrap_or_default();
        let web = web(config.url(), config.ca_file.as_ref(), file, loader)?;
        Some(Arc::new(Self { config: config.clone(), keys, secret, web }))
    }
}

impl Party {
    pub fn digest(secret: &str) -> String {
        unique::digest(&[secret.as_bytes()], 32)
    }

    fn load(config: &PartyConfig, file: &Source, loader: &mut Loader) -> Option<Arc<Self>> {
        let secret = Secret::new("secret_file", &config.secret_file, &config.secret_env);
        let secret = secret.required(file, &file.at(&config.name), loader)?;
        if secret.text.trim().len() < SHORTEST_SECRET {
            loader.report(
                secret.at_offset(0).error(format!("a party's secret has at least {SHORTEST_SECRET} characters")),
            );
        }
        let web = web(config.push_url.as_deref().unwrap_or_default(), config.ca_file.as_ref(), file, loader)?;
        Some(Arc::new(Self { config: config.clone(), secret_digest: Self::digest(secret.text.trim()), web }))
    }
}

/// It follows no redirect: these calls carry secrets and personal context.
fn web(base: &str, ca_file: Option<&Spanned<PathBuf>>, file: &Source, loader: &mut Loader) -> Option<Web> {
    let authorities = match ca_file {
        Some(name) => Some(loader.read_named(file, name)?),
        None => None,
    };
    loader.keep(
        Web::new(base, authorities.as_ref(), false)
            .map_err(|cause| authorities.as_ref().unwrap_or(file).at_offset(0).error(cause)),
    )
}
