//! Requests to `admin.origin` go to the admin API, which so gets a listener's TLS.

use axum::body::{Body, to_bytes};
use http::header;
use hyper::service::Service;
use hyper_util::service::TowerToHyperService;
use pingora_core::protocols::http::ServerSession;
use pingora_http::RequestHeader;

use super::{Connection, Next, answer, headers, inspect};
use crate::monitor::{Refusal, Snapshot};
use crate::net::Arrival;
use crate::reason::Reason;
use crate::routing::Request;
use crate::sso;
use crate::telemetry::RequestId;

/// Enough for the largest entity. It is read before anyone is known, so imports go to the admin address.
pub const MAX_BODY_BYTES: usize = 320 << 10;

pub fn is_meant(head: &RequestHeader, snapshot: &Snapshot) -> bool {
    let origin = snapshot.site.config.settings.admin.as_ref().and_then(|admin| admin.origin.as_ref());
    origin.is_some_and(|origin| headers::authority(head).is_some_and(|host| origin.get_ref().has_authority(host)))
}

impl Connection {
    pub(super) async fn serve_console(&self, session: &mut ServerSession, id: RequestId, request: Request) -> Next {
        match self.ask_console(session, &request).await {
            Ok(response) => answer::send(session, response).await,
            Err(refusal) => answer::refuse(session, id, &self.refusing(id, &request, None, refusal)).await,
        }
    }

    async fn ask_console(&self, session: &mut ServerSession, request: &Request) -> Result<sso::Response, Refusal> {
        let monitor = &self.gateway.monitor;
        let client = self.client_of(request, &monitor.snapshot());
        let is_untried = {
            let snapshot = monitor.snapshot();
            let shown = self.credentials(session.req_header(), &snapshot)?;
            client.may_try(monitor, &snapshot, &shown)?;
            monitor.is_untried(&snapshot, &shown)
        };
        let mut call = http::Request::new(Body::from(inspect::read_whole(session, MAX_BODY_BYTES).await?));
        let head = session.req_header();
        (*call.method_mut(), *call.uri_mut(), *call.headers_mut()) =
            (head.method.clone(), head.uri.clone(), head.headers.clone());
        let host = headers::authority(head).and_then(|host| host.try_into().ok()).ok_or(Reason::NoRoute)?;
        call.headers_mut().insert(header::HOST, host);
        call.extensions_mut().insert(Arrival { client: request.address, at_admin_address: false });

        let Ok(response) = TowerToHyperService::new(self.gateway.console.clone()).call(call).await;
        if is_untried && response.status() == http::StatusCode::UNAUTHORIZED {
            client.failed(Reason::InvalidToken.into(), monitor.snapshot().limits());
        }
        // The API has built its whole answer by now, and always as text.
        let (head, body) = response.into_parts();
        let text = to_bytes(body, usize::MAX).await.ok().and_then(|bytes| String::from_utf8(bytes.into()).ok());
        Ok(sso::Response::from_parts(head, text.ok_or(Reason::Unavailable)?))
    }
}
