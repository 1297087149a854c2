//! A route's servers: taking turns, skipping the unhealthy, connecting.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use rustls::pki_types::{CertificateDer, ServerName};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use super::{Descriptor, Socket, socket, tls};
use crate::config::{HealthCheck, Loader, Period, RouteConfig, Scheme, Source, UpstreamUrl};
use crate::reason::Reason;
use crate::unique::Serial;

const CONNECT_TIMEOUT: Period = Period::seconds(5);

pub struct Upstream {
    pub endpoints: Vec<Endpoint>,
    pub(super) recipe: Recipe,
    pub(super) checked: AtomicBool,
    turn: AtomicUsize,
}

pub struct Endpoint {
    /// Names the endpoint's pool of idle connections.
    pub serial: Serial,
    pub url: UpstreamUrl,
    healthy: AtomicBool,
    /// Whether its next connection is likely to speak HTTP/2.
    expects_h2: AtomicBool,
    serves_grpc: AtomicBool,
    tls: Option<Tls>,
}

/// Everything an upstream is made from. A reload that leaves it alone keeps connections and health.
#[derive(PartialEq)]
pub(super) struct Recipe {
    urls: Vec<UpstreamUrl>,
    authorities: Option<String>,
    server_name: Option<String>,
    own_chain: Option<Vec<CertificateDer<'static>>>,
    pub connect_timeout: Duration,
    pub health_check: Option<HealthCheck>,
}

struct Tls {
    name: ServerName<'static>,
    plain: TlsConnector,
    offering_h2: TlsConnector,
}

/// Whether to offer HTTP/2 in a TLS handshake.
#[derive(Clone, Copy, PartialEq)]
pub enum Alpn {
    None,
    Http2,
}

#[derive(Debug, thiserror::Error)]
pub enum UpstreamError {
    #[error("it did not answer in time")]
    Timeout,
    #[error("the gateway has no file descriptor left for a connection to it")]
    NoDescriptor,
    #[error("{0}")]
    Failed(String),
}

impl UpstreamError {
    pub fn failed(cause: impl ToString) -> Self {
        Self::Failed(cause.to_string())
    }

    pub fn reason(&self) -> Reason {
        match self {
            Self::Timeout => Reason::UpstreamTimeout,
            Self::NoDescriptor => Reason::Unavailable,
            Self::Failed(_) => Reason::BadGateway,
        }
    }
}

impl From<io::Error> for UpstreamError {
    fn from(error: io::Error) -> Self {
        Self::failed(error)
    }
}

impl Upstream {
    pub fn load(
        config: &Source,
        route: &RouteConfig,
        previous: Option<&Arc<Self>>,
        loader: &mut Loader,
    ) -> Option<Arc<Self>> {
        let authorities = match &route.upstream_tls.ca_file {
            Some(file) => Some(loader.read_named(config, file)?),
            None => None,
        };
        let own = match &route.upstream_tls.cert {
            Some(file) => {
                let chain = loader.read_named(config, file)?;
                let key = route.upstream_tls.key().required(config, &config.at(file), loader)?;
                Some(Arc::new(loader.keep(tls::certified_key(&chain, &key))?))
            }
            None => None,
        };
        let urls = route.upstream.get_ref().to_vec();
        let written_check = route.health_check.as_ref().map(|check| check.get_ref().clone());
        if let Some(check) = &route.health_check {
            loader.keep(super::health::validate(check.get_ref()).map_err(|cause| config.at(check).error(cause)))?;
        }
        let recipe = Recipe {
            health_check: written_check.or_else(|| (urls.len() > 1).then(HealthCheck::default)),
            urls,
            authorities: authorities.as_ref().map(|file| file.text.clone()),
            server_name: route.upstream_tls.server_name.as_ref().map(|name| name.get_ref().clone()),
            own_chain: own.as_ref().map(|own| own.cert.clone()),
            connect_timeout: route.connect_timeout.unwrap_or(CONNECT_TIMEOUT).0,
        };
        if let Some(same) = previous.filter(|previous| previous.recipe == recipe) {
            return Some(same.clone());
        }
        let endpoints = recipe.urls.iter().map(|url| {
            let name = recipe.server_name.as_deref().unwrap_or(&url.host);
            let tls = url.scheme.is_tls().then(|| Tls::new(name, authorities.as_ref(), own.clone())).transpose();
            tls.map(|tls| Endpoint::new(url, tls))
        });
        let endpoints = endpoints.collect::<Result<_, _>>().map_err(|cause| config.at(&route.upstream).error(cause));
        Some(Arc::new(Self { endpoints: loader.keep(endpoints)?, recipe, checked: false.into(), turn: 0.into() }))
    }

    pub fn leads_to_the_same_servers(&self, other: &Self) -> bool {
        self.recipe.urls == other.recipe.urls
    }

    /// The endpoints in the order to try them: the healthy ones in turn, or all when none is healthy,
    /// since a check can be wrong.
    pub fn candidates(&self) -> impl Iterator<Item = &Endpoint> {
        let healthy = self.endpoints.iter().filter(|endpoint| endpoint.is_healthy()).count();
        let count = if healthy == 0 { self.endpoints.len() } else { healthy };
        let first = if count > 1 { self.turn.fetch_add(1, Ordering::Relaxed) % count } else { 0 };
        // Health may change meanwhile, so the number of rounds is fixed rather than the number of finds.
        let twice = self.endpoints.iter().chain(&self.endpoints);
        twice.filter(move |endpoint| healthy == 0 || endpoint.is_healthy()).skip(first).take(count)
    }

    pub async fn connect(&self, endpoint: &Endpoint, alpn: Alpn) -> Result<Socket, UpstreamError> {
        let attempt = async {
            let descriptor = Descriptor::take().await.ok_or(UpstreamError::NoDescriptor)?;
            let mut socket = endpoint.connect(alpn).await?;
            socket.descriptor = Some(descriptor);
            Ok(socket)
        };
        tokio::time::timeout(self.recipe.connect_timeout, attempt).await.map_err(|_| UpstreamError::Timeout)?
    }

    /// A new connection to the first endpoint that takes one.
    pub async fn connect_any(&self) -> Result<(&Endpoint, Socket), UpstreamError> {
        let mut last = UpstreamError::failed("no server is healthy");
        for endpoint in self.candidates() {
            match self.connect(endpoint, Alpn::None).await {
                Ok(socket) => return Ok((endpoint, socket)),
                Err(error) => last = error,
            }
        }
        Err(last)
    }
}

impl Endpoint {
    fn new(url: &UpstreamUrl, tls: Option<Tls>) -> Self {
        let is_h2c = url.scheme == Scheme::H2c;
        Self {
            serial: Serial::next(),
            url: url.clone(),
            healthy: true.into(),
            expects_h2: (is_h2c || tls.is_some()).into(),
            serves_grpc: is_h2c.into(),
            tls,
        }
    }

    /// Whether it is `h2c`, or has not declined HTTP/2 in its latest TLS handshake.
    pub fn expects_h2(&self) -> bool {
        self.expects_h2.load(Ordering::Relaxed)
    }

    /// Whether it is `h2c`, or has answered a call in gRPC. Any web server may speak HTTP/2 over TLS.
    pub fn serves_grpc(&self) -> bool {
        self.serves_grpc.load(Ordering::Relaxed)
    }

    pub fn note_grpc_answer(&self) {
        self.serves_grpc.store(true, Ordering::Relaxed);
    }

    /// Whether `socket`, a connection to this endpoint, speaks HTTP/2.
    pub fn speaks_h2(&self, socket: &Socket) -> bool {
        self.url.scheme == Scheme::H2c || socket.negotiated_h2()
    }

    fn is_healthy(&self) -> bool {
        self.healthy.load(Ordering::Relaxed)
    }

    /// Returns whether that is news.
    pub(super) fn set_healthy(&self, healthy: bool) -> bool {
        self.healthy.swap(healthy, Ordering::Relaxed) != healthy
    }

    pub(super) async fn connect(&self, alpn: Alpn) -> io::Result<Socket> {
        let stream = TcpStream::connect((self.url.host.as_str(), self.url.port)).await?;
        socket::tune(&(&stream).into())?;
        let Some(tls) = &self.tls else { return Ok(Socket::plain(stream)) };
        let connector = if alpn == Alpn::Http2 { &tls.offering_h2 } else { &tls.plain };
        let socket = Socket::tls(Box::pin(connector.connect(tls.name.clone(), stream)).await?);
        if alpn == Alpn::Http2 {
            self.expects_h2.store(socket.negotiated_h2(), Ordering::Relaxed);
        }
        Ok(socket)
    }
}

impl Tls {
    fn new(name: &str, authorities: Option<&Source>, own: Option<Arc<CertifiedKey>>) -> Result<Self, String> {
        let mut plain = tls::client(authorities)?;
        if let Some(own) = own {
            plain.client_auth_cert_resolver = Arc::new(SingleCertAndKey::from(own));
        }
        let mut offering_h2 = plain.clone();
        offering_h2.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        Ok(Self {
            name: ServerName::try_from(name.to_owned())
                .map_err(|_| format!("{name:?} cannot be a certificate's name"))?,
            plain: Arc::new(plain).into(),
            offering_h2: Arc::new(offering_h2).into(),
        })
    }
}
