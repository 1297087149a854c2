//! A client's TLS handshake, and the certificate that it may bring.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use rustls::ServerConfig;
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;

use crate::identity::Presented;
use crate::monitor::{Monitor, Refusal};
use crate::net::{Authority, Socket};
use crate::reason::Reason;
use crate::routing::Request;
use crate::telemetry::RequestId;

const TIMEOUT: Duration = Duration::from_secs(10);

/// `None` when it fails. A client cannot be told much about its certificate, so the audit log is.
pub async fn accept(
    monitor: &Monitor,
    stream: TcpStream,
    config: Arc<ServerConfig>,
    authorities: Arc<[Authority]>,
    address: IpAddr,
) -> Option<(Socket, Option<Arc<Presented>>)> {
    let refuse = |refusal: Refusal| {
        monitor.record_refusal(RequestId::random(), &Request { http: None, address }, None, &refusal);
    };
    let handshake = tokio::time::timeout(TIMEOUT, TlsAcceptor::from(config).accept(stream)).await.ok()?;
    let stream = handshake.map_err(|error| {
        if let Some(rustls::Error::InvalidCertificate(cause)) = error.get_ref().and_then(|inner| inner.downcast_ref()) {
            refuse(Refusal::because(Reason::InvalidToken, format!("the client certificate is not valid: {cause}")));
        }
    });
    let stream = stream.ok()?;
    let chain = stream.get_ref().1.peer_certificates();
    let presented = chain.map(|chain| Presented::verify(chain, &authorities, monitor.clock.now_ms())).transpose();
    let presented = presented.map_err(|rejection| refuse(rejection.into())).ok()?;
    Some((Socket::tls(stream), presented))
}
