//! rustls configurations from PEM files.

use std::sync::{Arc, LazyLock};

use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::{ClientHello, ParsedCertificate, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use rustls::{ClientConfig, RootCertStore, ServerConfig};

use super::authority::{self, Authority};
use crate::config::{Loader, Place, Problem, Protocol, Secret, Source, TlsConfig};

#[expect(
    deprecated,
    reason = "it lacks post-quantum key exchange, but pingora links ring in any case, and one provider is enough"
)]
pub(super) static PROVIDER: LazyLock<Arc<CryptoProvider>> =
    LazyLock::new(|| Arc::new(rustls::crypto::ring::default_provider()));

static SYSTEM_ROOTS: LazyLock<Arc<RootCertStore>> = LazyLock::new(|| {
    let mut roots = RootCertStore::empty();
    match rustls_native_certs::load_native_certs() {
        Ok(certificates) => drop(roots.add_parsable_certificates(certificates)),
        Err(error) => tracing::warn!("the system's certificate authorities cannot be read: {error}"),
    }
    Arc::new(roots)
});

/// A listener's side of TLS. `config` is the file that names the certificates.
pub fn server(
    config: &Source,
    pairs: &[TlsConfig],
    authorities: &[Authority],
    protocol: Protocol,
    loader: &mut Loader,
) -> Option<Arc<ServerConfig>> {
    let mut keys = Vec::new();
    for pair in pairs {
        let chain = loader.read_named(config, &pair.cert)?;
        let key = Secret::new("key", &pair.key, &pair.key_env).required(config, &config.at(&pair.cert), loader)?;
        keys.push(Arc::new(loader.keep(certified_key(&chain, &key))?));
    }
    let builder = ServerConfig::builder_with_provider(PROVIDER.clone()).with_safe_default_protocol_versions();
    let builder = loader.keep(builder.map_err(|error| Place::file(&config.path).error(error)))?;
    let clients = authority::verifier(authorities.iter().map(|authority| &authority.certificate));
    let clients = loader.keep(clients.map_err(|cause| Place::file(&config.path).error(cause)))?;
    let mut server = builder.with_client_cert_verifier(clients).with_cert_resolver(Arc::new(ByName(keys)));
    if protocol == Protocol::Http {
        server.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    }
    Some(Arc::new(server))
}

/// Trusts the authorities in `own`, and no others; without it, the system's.
pub fn client(own: Option<&Source>) -> Result<ClientConfig, String> {
    let roots = match own {
        None => SYSTEM_ROOTS.clone(),
        Some(file) => {
            let mut roots = RootCertStore::empty();
            for certificate in
                certificates(file).map_err(|problem| format!("{}: {}", problem.place, problem.message))?
            {
                roots.add(certificate).map_err(|error| format!("{}: {error}", file.path.display()))?;
            }
            Arc::new(roots)
        }
    };
    let builder = ClientConfig::builder_with_provider(PROVIDER.clone()).with_safe_default_protocol_versions();
    Ok(builder.map_err(|error| error.to_string())?.with_root_certificates(roots).with_no_client_auth())
}

/// Has `client` show this certificate to a server that asks for one.
pub fn show_certificate(client: &mut ClientConfig, chain: &Source, key: &Source) -> Result<(), Problem> {
    client.client_auth_cert_resolver = Arc::new(rustls::sign::SingleCertAndKey::from(certified_key(chain, key)?));
    Ok(())
}

pub(super) fn certificates(file: &Source) -> Result<Vec<CertificateDer<'static>>, Problem> {
    match CertificateDer::pem_slice_iter(file.text.as_bytes()).collect::<Result<Vec<_>, _>>() {
        Ok(chain) if !chain.is_empty() => Ok(chain),
        _ => Err(file.at_offset(0).error("expected a PEM certificate (-----BEGIN CERTIFICATE-----)")),
    }
}

pub(super) fn certified_key(chain: &Source, key: &Source) -> Result<CertifiedKey, Problem> {
    let secret = PrivateKeyDer::from_pem_slice(key.text.as_bytes())
        .map_err(|_| key.at_offset(0).error("expected a PEM private key without a passphrase"))?;
    CertifiedKey::from_der(certificates(chain)?, secret, &PROVIDER).map_err(|error| {
        key.at_offset(0).error(match error {
            rustls::Error::InconsistentKeys(_) => format!("this key does not belong to {}", chain.path.display()),
            other => format!("this key and {} cannot be used: {other}", chain.path.display()),
        })
    })
}

/// Picks the first certificate that is valid for the name the client asked for, else the first of all.
#[derive(Debug)]
struct ByName(Vec<Arc<CertifiedKey>>);

impl ResolvesServerCert for ByName {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let name = hello.server_name().filter(|_| self.0.len() > 1).and_then(|name| ServerName::try_from(name).ok());
        let covers = |key: &CertifiedKey, name| {
            rustls::client::verify_server_name(&ParsedCertificate::try_from(key.end_entity_cert()?)?, name)
        };
        name.as_ref().and_then(|name| self.0.iter().find(|key| covers(key, name).is_ok())).or(self.0.first()).cloned()
    }
}
