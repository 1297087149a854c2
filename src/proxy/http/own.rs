//! Requests that the gateway answers itself: its own paths, and browsers that must sign in first.

use http::{Method, header};
use percent_encoding::{CONTROLS, percent_encode};
use pingora_core::protocols::http::ServerSession;
use pingora_http::RequestHeader;

use super::admission::split_target;
use super::{Connection, Next, answer, headers, inspect};
use crate::federation;
use crate::monitor::Refusal;
use crate::reason::Reason;
use crate::routing::Request;
use crate::sso::{self, Visit};
use crate::telemetry::RequestId;

const MAX_FORM_BYTES: usize = 64 << 10;

/// What follows the gateway's own prefix in the request's path.
pub fn own_path(request: &Request) -> Option<&str> {
    match request.http.as_ref()?.path.as_str() {
        federation::METADATA => Some("/ssf/.well-known/ssf-configuration"),
        path => path.strip_prefix(sso::PREFIX).filter(|rest| rest.is_empty() || rest.starts_with('/')),
    }
}

impl Connection {
    pub(super) async fn serve_own(&self, session: &mut ServerSession, id: RequestId, request: Request) -> Next {
        let served = async {
            let body = if matches!(session.req_header().method, Method::POST | Method::PUT | Method::PATCH) {
                Some(inspect::read_whole(session, MAX_FORM_BYTES).await?)
            } else {
                None
            };
            if !self.gateway.monitor.is_serving() {
                return Err(Refusal::because(Reason::Unavailable, "this node has no lease"));
            }
            let head = session.req_header();
            let query = split_target(head).and_then(|(_, query)| query.get(1..)).unwrap_or_default();
            let visit =
                Visit { form: body.as_deref().unwrap_or(query), address: request.address, ..self.visit(id, head) };
            let path = own_path(&request).unwrap_or_default();
            match path.strip_prefix("/ssf") {
                Some(path) => self.gateway.federation.serve(path, &visit).await,
                None => self.gateway.sso.serve(path, &visit).await,
            }
            .ok_or(Refusal::from(Reason::NoRoute))
        };
        match served.await {
            Ok(response) => answer::send(session, response).await,
            Err(refusal) => {
                self.gateway.monitor.record_refusal(id, &request, None, &refusal);
                answer::refuse(session, id, &refusal).await
            }
        }
    }

    /// Where signing in would help, a person is sent to do that. A program gets the refusal.
    pub(super) async fn turn_away(&self, session: &mut ServerSession, id: RequestId, refusal: &Refusal) -> Next {
        let head = session.req_header();
        let is_about_certificate = refusal.lacks.is_some() || self.has_dead_certificate();
        let would_help = !is_about_certificate && (refusal.reason.is_credential() || refusal.remedy.is_some());
        let diverted = split_target(head).filter(|_| is_navigation(head)).and_then(|(path, query)| {
            if !would_help {
                return self.decline(head, id, refusal);
            }
            let target = percent_encode(&[path, query].concat(), CONTROLS).to_string();
            self.gateway.sso.divert(&self.visit(id, head), &target, refusal.remedy.as_ref())
        });
        match diverted {
            Some(response) => answer::send(session, response).await,
            None => self.refuse(session, id, refusal).await,
        }
    }

    fn decline(&self, head: &RequestHeader, id: RequestId, refusal: &Refusal) -> Option<sso::Response> {
        let mut page = self.gateway.sso.decline(&self.visit(id, head), refusal.reason)?;
        page.headers_mut().insert(headers::REQUEST_ID, id.as_str().parse().ok()?);
        if let Some(challenge) = answer::challenge(refusal) {
            page.headers_mut().insert(header::WWW_AUTHENTICATE, challenge.parse().ok()?);
        }
        Some(page)
    }

    fn visit<'a>(&'a self, id: RequestId, head: &'a RequestHeader) -> Visit<'a> {
        Visit {
            id,
            method: &head.method,
            authority: headers::authority(head).unwrap_or_default(),
            headers: &head.headers,
            form: &[],
            address: self.peer,
            certificate: self.certificate.as_ref().map(|presented| presented.certificate.thumbprint.as_str()),
        }
    }
}

/// Browsers say so outright only to secure origins. No page navigation carries a token.
fn is_navigation(head: &RequestHeader) -> bool {
    let is_page =
        head.headers.get("sec-fetch-mode").map_or_else(|| answer::wants_page(head), |mode| mode == "navigate");
    let has_token =
        head.headers.get(header::AUTHORIZATION).is_some_and(|value| !value.as_bytes().starts_with(b"Basic "));
    is_page && head.method == Method::GET && !has_token && !head.headers.contains_key(header::UPGRADE)
}
