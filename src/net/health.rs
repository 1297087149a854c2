//! Active health checks.

use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::future::join_all;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{Alpn, Endpoint, Socket, Upstream, UpstreamError};
use crate::config::{HealthCheck, Period};

const INTERVAL: Period = Period::seconds(2);
const SHORTEST_INTERVAL: Duration = Duration::from_millis(50);

pub(super) fn validate(check: &HealthCheck) -> Result<(), &'static str> {
    if check.interval.is_some_and(|interval| interval.0 < SHORTEST_INTERVAL) {
        return Err("a health check's `interval` is at least 50ms");
    }
    match &check.path {
        Some(path) if !path.starts_with('/') || !path.bytes().all(|byte| byte.is_ascii_graphic()) => {
            Err("a health check's `path` starts with `/` and is percent-encoded")
        }
        _ => Ok(()),
    }
}

impl Upstream {
    /// Checks the endpoints for as long as the upstream is in use. A second call does nothing.
    pub fn start_health_checks(self: &Arc<Self>, runtime: &tokio::runtime::Handle) {
        if let Some(check) = &self.recipe.health_check
            && !self.checked.swap(true, Ordering::Relaxed)
        {
            runtime.spawn(keep_checking(Arc::downgrade(self), check.clone()));
        }
    }

    async fn probe(&self, endpoint: &Endpoint, path: Option<&str>) -> Result<(), UpstreamError> {
        // It takes a spare descriptor, so that busy clients cannot make a server look unhealthy.
        let attempt = tokio::time::timeout(self.recipe.connect_timeout, endpoint.connect(Alpn::Http2));
        let socket = attempt.await.map_err(|_| UpstreamError::Timeout)??;
        let Some(path) = path else { return Ok(()) };
        let asked = tokio::time::timeout(self.recipe.connect_timeout, status(endpoint, socket, path));
        match asked.await.map_err(|_| UpstreamError::Timeout)?? {
            200..400 => Ok(()),
            status => Err(UpstreamError::failed(format!("{path} answered {status}"))),
        }
    }
}

async fn keep_checking(upstream: Weak<Upstream>, check: HealthCheck) {
    while let Some(upstream) = upstream.upgrade() {
        let probes = upstream.endpoints.iter().map(|endpoint| upstream.probe(endpoint, check.path.as_deref()));
        for (endpoint, result) in upstream.endpoints.iter().zip(join_all(probes).await) {
            match (endpoint.set_healthy(result.is_ok()), result) {
                (true, Ok(())) => tracing::info!("upstream {} is healthy again", endpoint.url),
                (true, Err(error)) => tracing::warn!("upstream {} is unhealthy: {error}", endpoint.url),
                (false, _) => {}
            }
        }
        drop(upstream);
        tokio::time::sleep(check.interval.unwrap_or(INTERVAL).0).await;
    }
}

async fn status(endpoint: &Endpoint, mut socket: Socket, path: &str) -> Result<u16, UpstreamError> {
    let url = &endpoint.url;
    if endpoint.speaks_h2(&socket) {
        let scheme = if url.scheme.is_tls() { "https" } else { "http" };
        let request = http::Request::get(format!("{scheme}://{url}{path}")).body(()).map_err(UpstreamError::failed)?;
        let (mut sender, connection) = h2::client::handshake(socket).await.map_err(UpstreamError::failed)?;
        let (response, _body) = sender.send_request(request, true).map_err(UpstreamError::failed)?;

        return tokio::select! {
            biased;
            response = response => Ok(response.map_err(UpstreamError::failed)?.status().as_u16()),
            _ = connection => Err(UpstreamError::failed("it closed the connection")),
        };
    }
    socket.write_all(format!("GET {path} HTTP/1.1\r\nHost: {url}\r\nConnection: close\r\n\r\n").as_bytes()).await?;
    socket.flush().await?;
    let mut start = [0; b"HTTP/1.1 200 \r\n".len()];
    socket.read_exact(&mut start).await?;
    let mut response = httparse::Response::new(&mut []);
    response.parse(&start).ok().and(response.code).ok_or_else(|| UpstreamError::failed("its answer is not HTTP"))
}
