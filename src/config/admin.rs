//! The `[admin]` table, for the gateway and for the commands that call it.

use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};

use serde::Deserialize;
use smol_str::SmolStr;
use toml::Spanned;

use super::access::CLIENT_ISSUER;
use super::{Loader, Name, Origin, Place, Secret, Source};

const SHORTEST_TOKEN: usize = 16;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AdminConfig {
    pub address: Spanned<SocketAddr>,
    token_file: Option<Spanned<PathBuf>>,
    token_env: Option<Spanned<String>>,
    /// At this origin the listeners serve the console too, to people who are signed in.
    pub origin: Option<Spanned<Origin>>,
    pub tier: Option<Spanned<Name>>,
}

/// What a command needs of the configuration. The rest is not looked at: a half-edited route must not
/// stand in the way of a revocation.
pub struct AdminAccess {
    pub address: SocketAddr,
    pub token: String,
    pub issuers: Vec<String>,
}

impl AdminConfig {
    pub fn tier(&self) -> SmolStr {
        self.tier.as_ref().map_or("basic".into(), |tier| tier.get_ref().0.to_lowercase().into())
    }

    /// Where a browser can find the console.
    pub(super) fn origins(&self) -> Vec<Origin> {
        let address = self.address.get_ref();
        let hosts = match address.ip() {
            ip if ip.is_unspecified() => vec!["127.0.0.1".to_owned(), "[::1]".to_owned(), "localhost".to_owned()],
            IpAddr::V4(ip) if ip.is_loopback() => vec![ip.to_string(), "localhost".to_owned()],
            IpAddr::V6(ip) if ip.is_loopback() => vec![format!("[{ip}]"), "localhost".to_owned()],
            // A cookie must not cross the network in the clear unless the operator has said so.
            _ => Vec::new(),
        };
        let local = hosts.into_iter().filter_map(|host| format!("http://{host}:{}", address.port()).parse().ok());
        self.origin.iter().map(|origin| origin.get_ref().clone()).chain(local).collect()
    }

    pub(super) fn token(&self, source: &Source, loader: &mut Loader) -> Option<String> {
        let secret = Secret::new("token_file", &self.token_file, &self.token_env);
        let file = secret.required(source, &source.at(&self.address), loader)?;
        let token = file.text.trim();
        let is_sound = token.len() >= SHORTEST_TOKEN && token.bytes().all(|byte| byte.is_ascii_graphic());
        let rule = || {
            file.at_offset(0)
                .error(format!("the admin token must be one word of at least {SHORTEST_TOKEN} ASCII characters"))
        };
        loader.keep(is_sound.then(|| token.to_owned()).ok_or_else(rule))
    }
}

impl AdminAccess {
    pub fn load(path: &Path, loader: &mut Loader) -> Option<Self> {
        #[derive(Deserialize)]
        struct Part {
            admin: Option<AdminConfig>,
            #[serde(default)]
            issuer: Vec<toml::Table>,
            #[serde(default)]
            listener: Vec<toml::Table>,
        }
        let source = loader.read(path)?;
        let Part { admin, issuer, listener } = loader.keep(source.toml())?;
        let admin =
            loader.keep(admin.ok_or_else(|| {
                Place::file(path).error("there is no [admin] table, so the gateway has no admin API")
            }))?;
        let tls = listener.iter().filter_map(|table| table.get("tls"));
        let tls = tls.flat_map(|tls| tls.as_array().map_or(std::slice::from_ref(tls), Vec::as_slice));
        let of_certificates = (tls.filter(|table| table.get("client_ca").is_some()))
            .map(|table| table.get("client_issuer").and_then(toml::Value::as_str).unwrap_or(CLIENT_ISSUER));
        let names = issuer.iter().filter_map(|table| table.get("name")?.as_str()).chain(of_certificates);
        let mut issuers: Vec<_> = names.map(str::to_owned).collect();
        issuers.dedup();
        Some(Self { address: *admin.address.get_ref(), token: admin.token(&source, loader)?, issuers })
    }
}
