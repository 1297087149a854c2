//! All that may take time without a grant. Meanwhile a request counts against its address's memory.

use std::sync::Arc;

use pingora_core::protocols::http::ServerSession;

use super::admission::Admitted;
use super::{Connection, Next, console, cors, headers};
use crate::monitor::Refusal;
use crate::proxy::{mqtt, websocket};
use crate::routing::{Request, Route};
use crate::telemetry::RequestId;

/// Why a request's head does not settle it.
pub(super) enum Detour {
    /// The decision needs keys, the body, or a context provider's answer.
    Wait(Arc<Route>, Request),
    Preflight(cors::Fields),
    Broker(Request),
    Own(Request),
    Console(Request),
}

impl Detour {
    fn request(&self) -> Option<&Request> {
        match self {
            Self::Wait(_, request) | Self::Broker(request) | Self::Own(request) | Self::Console(request) => {
                Some(request)
            }
            Self::Preflight(_) => None,
        }
    }
}

impl Connection {
    /// A refusal comes this way too, as a client may be slow to take it. `Err` when the request is over.
    pub(super) async fn take_detour(
        &self,
        session: &mut ServerSession,
        id: RequestId,
        detour: Result<Detour, Refusal>,
    ) -> Result<Admitted, Next> {
        let request = detour.as_ref().ok().and_then(Detour::request);
        let client = request.map(|request| self.client_of(request, &self.gateway.monitor.snapshot()));
        let _holding = match client.as_deref().unwrap_or(&self.client).hold(weight(session)) {
            Ok(holding) => holding,
            Err(refusal) => {
                request.inspect(|request| self.gateway.monitor.record_refusal(id, request, None, &refusal));
                // An answer would be one more thing to hold. Over HTTP/1 there is one at most for each connection.
                if session.is_http2() {
                    session.shutdown_with_reason(h2::Reason::REFUSED_STREAM);
                    return Err(Next::Leave);
                }
                return Err(self.refuse(session, id, &detour.err().unwrap_or(refusal)).await);
            }
        };
        Err(match detour {
            Ok(Detour::Wait(route, request)) => match Box::pin(self.second_look(session, id, &route, request)).await {
                Ok(admitted) => return Ok(admitted),
                Err(refusal) => self.turn_away(session, id, &refusal).await,
            },
            Ok(Detour::Preflight(fields)) => cors::answer_preflight(session, fields).await,
            Ok(Detour::Broker(request)) => self.upgrade_to_mqtt(session, id, request).await,
            Ok(Detour::Own(request)) => Box::pin(self.serve_own(session, id, request)).await,
            Ok(Detour::Console(request)) => Box::pin(self.serve_console(session, id, request)).await,
            Err(refusal) => self.turn_away(session, id, &refusal).await,
        })
    }

    /// The upgrade needs no credential: the CONNECT that follows is decided.
    async fn upgrade_to_mqtt(&self, session: &mut ServerSession, id: RequestId, mut request: Request) -> Next {
        let credentials = self.credentials_for_broker(session.req_header(), &mut request);
        if let Some(mut response) = websocket::accept_mqtt(session.req_header())
            && response.insert_header(headers::REQUEST_ID, id.as_str()).is_ok()
            && let Some((pipe, early)) = self.switch_protocols(session, Box::new(response)).await
        {
            tokio::spawn(mqtt::serve_websocket(self.gateway.clone(), pipe, early, id, request, credentials));
        }
        Next::Leave
    }
}

/// Roughly the bytes that a request can make the gateway hold before it is decided.
fn weight(session: &mut ServerSession) -> usize {
    const OVERHEAD: usize = 8 << 10;
    const FOR_EACH_FIELD: usize = 128;
    let (has_body, head) = (!session.is_body_empty(), session.req_header());
    let fields = head.headers.iter().map(|(name, value)| FOR_EACH_FIELD + name.as_str().len() + value.len());
    // No door reads more unless the operator says so, and HTTP/2 takes in less that nobody has asked for.
    let most = if has_body { console::MAX_BODY_BYTES } else { 0 };
    let body = headers::content_length(&head.headers).map_or(most, |length| length.min(most as u64) as usize);
    OVERHEAD + head.raw_path().len() + fields.sum::<usize>() + body
}
