//! Opening the store that a configuration names.

use std::path::{Path, PathBuf};
use std::time::Duration;

use toml::Spanned;

use super::Outcome;
use crate::config::{Config, Loader};
use crate::net::tls;
use crate::store::{Login, NatsSettings, Store};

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
