//! From a request's head to a grant, or to a refusal.

use std::borrow::Cow;
use std::sync::Arc;

use bytes::Bytes;
use http::{Method, Uri, Version, header};
use pingora_core::protocols::http::ServerSession;
use pingora_http::RequestHeader;

use super::detour::Detour;
use super::headers::{self, Forwarding};
use super::inspect::{self, Inspected};
use super::{Connection, Next, console, credential, own};
use crate::identity::{Basis, Caller};
use crate::monitor::{Grant, Refusal, Snapshot, Terms};
use crate::net::Moment;
use crate::proxy::limiter::{Client, Seat};
use crate::proxy::websocket;
use crate::reason::Reason;
use crate::routing::{HttpRequest, Request, Route, Target};
use crate::telemetry::{RequestId, StreamKind};

/// A request that may go to its upstream.
pub(super) struct Admitted {
    pub grant: Grant,
    pub seat: Seat,
    pub route: Arc<Route>,
    pub forwarding: Forwarding,
    /// The body, if the gateway had to read it.
    pub body: Option<Bytes>,
}

/// What the head alone leads to.
enum Step {
    Admitted(Admitted),
    Detour(Detour),
}

impl Connection {
    pub(super) async fn handle(&self, session: &mut ServerSession) -> Next {
        let id = RequestId::random();
        let admitted = 'admitted: {
            let detour = match self.first_look(session, id) {
                Ok(Step::Admitted(admitted)) => break 'admitted admitted,
                Ok(Step::Detour(detour)) => Ok(detour),
                Err(refusal) => Err(refusal),
            };
            // Boxed, so that every request does not carry the state of the rare paths.
            match Box::pin(self.take_detour(session, id, detour)).await {
                Ok(admitted) => admitted,
                Err(next) => return next,
            }
        };
        self.exchange(session, admitted).await
    }

    /// Settles nearly every request, without a wait.
    fn first_look(&self, session: &mut ServerSession, id: RequestId) -> Result<Step, Refusal> {
        let monitor = &self.gateway.monitor;
        let (snapshot, has_body) = (monitor.snapshot(), !session.is_body_empty());
        let head = session.req_header();
        let unread = Request { http: None, address: self.peer };
        let request = self
            .read_request(head, has_body, &snapshot)
            .map_err(|cause| self.refusing(id, &unread, None, Refusal::because(Reason::BadRequest, cause)))?;
        if console::is_meant(head, &snapshot) {
            return Ok(Step::Detour(Detour::Console(request)));
        }
        if own::own_path(&request).is_some() {
            return Ok(Step::Detour(Detour::Own(request)));
        }
        if let Some(answer) = self.preflight(id, head, &request, &snapshot) {
            return answer.map(Detour::Preflight).map(Step::Detour);
        }
        let (route, target) = snapshot
            .site
            .router
            .locate(&request, "")
            .map_err(|reason| self.refusing(id, &request, None, reason.into()))?;

        let refusing = |refusal| self.refusing(id, &request, Some(route), refusal);
        let is_upgrade = request.http.as_ref().is_some_and(|http| http.upgrade);
        match (route.broker.is_some(), is_upgrade) {
            (true, true) => return Ok(Step::Detour(Detour::Broker(request))),
            (true, false) => {
                return Err(refusing(Refusal::because(Reason::BadRequest, "This path serves MQTT over WebSocket.")));
            }
            (false, true) if route.action_field.is_some() => {
                return Err(refusing(Refusal::because(
                    Reason::BadRequest,
                    "This path takes its commands as JSON bodies, not over WebSocket.",
                )));
            }
            _ if route.public => {
                return self.admit_anyone(&snapshot, id, head, (route, &target), request).map(Step::Admitted);
            }
            _ => {}
        }
        self.check_certificate(route).map_err(refusing)?;
        let credentials = self.credentials(head, &snapshot).map_err(refusing)?;
        let client = self.client_of(&request, &snapshot);
        client.may_try(monitor, &snapshot, &credentials).map_err(refusing)?;
        let wait = |request| Ok(Step::Detour(Detour::Wait(route.clone(), request)));
        // A proof counts once, so it is left for the look that can finish the job.
        if credentials.dpop.is_some() {
            return wait(request);
        }
        match monitor.identify(&snapshot, &credentials) {
            Ok(caller) if !route.reads_body(&request, has_body) && !snapshot.rules.ask_providers() => {
                self.admit(&snapshot, id, head, caller, (route, &target), request).map(Step::Admitted)
            }
            Ok(_) => wait(request),
            Err(rejection) if rejection.may_pass() => wait(request),
            Err(rejection) => Err(refusing(client.failed(rejection.into(), snapshot.limits()))),
        }
    }

    pub(super) async fn second_look(
        &self,
        session: &mut ServerSession,
        id: RequestId,
        route: &Route,
        mut request: Request,
    ) -> Result<Admitted, Refusal> {
        let monitor = &self.gateway.monitor;
        let prepared = async {
            let credentials = self.credentials(session.req_header(), &monitor.snapshot())?.into_owned();
            let caller = monitor.authenticate(&credentials).await.map_err(|refusal| {
                let snapshot = monitor.snapshot();
                self.client_of(&request, &snapshot).failed(refusal, snapshot.limits())
            })?;
            self.gateway.limiter.check_rate(&caller, monitor.snapshot().limits(), Moment::now())?;
            if !route.reads_body(&request, !session.is_body_empty()) {
                monitor.inquire_for(&caller.identity, &request).await?;
                return Ok((credentials, None));
            }
            // No body is read for a credential that is already dead.
            monitor.snapshot().facts.check_credential(&caller.identity, monitor.clock.now())?;
            let inspected = inspect::read(session, route, &mut request).await?;
            monitor.inquire_for(&caller.identity, &request).await?;
            Ok((credentials, Some(inspected)))
        };
        let (credentials, inspected) =
            prepared.await.map_err(|refusal| self.refusing(id, &request, Some(route), refusal))?;

        // Time has passed, so the credential and the route are looked up again.
        let snapshot = Arc::clone(&monitor.snapshot());
        let refusing = |refusal| self.refusing(id, &request, Some(route), refusal);
        let caller = monitor.identify(&snapshot, &credentials).map_err(|rejection| refusing(rejection.into()))?;
        let (current, target) = snapshot.site.router.locate(&request, "").map_err(|reason| refusing(reason.into()))?;
        let needs_body = current.reads_body(&request, !session.is_body_empty());
        if current.action_field != route.action_field || current.broker.is_some() || needs_body != inspected.is_some() {
            return Err(refusing(Refusal::because(Reason::Unavailable, "the route changed while the request waited")));
        }
        let updates = inspected.as_ref().map(|body| target.updates(&body.json)).transpose();
        let updates =
            updates.map_err(|cause| refusing(Refusal::because(Reason::BadRequest, cause)))?.unwrap_or_default();
        let admitted = self.admit(&snapshot, id, session.req_header(), caller, (current, &target), request)?;
        drop(target);
        drop(snapshot);
        if !updates.is_empty() {
            admitted.grant.check()?;
            admitted.grant.report(updates).await?;
            // The report may have turned its own request's decision.
            admitted.grant.check()?;
        }
        Ok(Admitted { body: inspected.map(|Inspected { bytes, .. }| bytes), ..admitted })
    }

    pub(super) fn admit(
        &self,
        snapshot: &Snapshot,
        id: RequestId,
        head: &RequestHeader,
        caller: Arc<Caller>,
        (route, target): (&Arc<Route>, &Target<'_>),
        mut request: Request,
    ) -> Result<Admitted, Refusal> {
        let monitor = &self.gateway.monitor;
        let upgrade = request.http.as_ref().is_some_and(|http| http.upgrade);
        let query = split_target(head).map_or(&[][..], |(_, query)| query);
        if let Some((http, query)) = request.http.as_ref().zip(query.get(1..)) {
            (snapshot.site.router.check_query(route, http, query, snapshot.rules.read_method())).map_err(|cause| {
                self.refusing(id, &request, Some(route), Refusal::because(Reason::BadRequest, cause))
            })?;
        }
        let path = headers::upstream_path(route, &request, query);
        let client = request.address;
        credential::check_origin(head, &request, route, &caller, snapshot)
            .map_err(|refusal| self.refusing(id, &request, Some(route), refusal))?;
        if matches!(caller.basis, Basis::SignIn { .. } | Basis::Certificate) {
            credential::note_page(head, &mut request, route, snapshot);
        }
        let (limits, now) = (snapshot.limits(), Moment::now());
        let seat = (self.gateway.limiter.seat(&self.client_of(&request, snapshot), &caller, limits, now))
            .map_err(|refusal| self.refusing(id, &request, Some(route), refusal))?;
        let terms = Terms { caller: caller.clone(), route: route.clone(), request, mqtt: None };
        let grant = seat.charge(monitor.admit(snapshot, id, terms, target, StreamKind::Http), limits, now)?;
        let identity = match caller.basis {
            Basis::Public => None,
            _ => {
                let assertion = caller.assertion(&route.name, &monitor.asserter, monitor.clock.now(), !upgrade);
                Some((caller.subject_header.clone(), assertion.ok_or(Reason::Unavailable)?))
            }
        };
        let forwarding = Forwarding {
            id,
            path,
            upgrade,
            identity,
            keeps_authorization: route.forward_token || !caller.basis.is_token(),
            keeps_proof: !caller.basis.is_token(),
            client,
            peer: self.peer_header.clone(),
            peer_is_proxy: self.is_from_proxy(snapshot),
            secure: self.secure,
        };
        Ok(Admitted { grant, seat, route: route.clone(), forwarding, body: None })
    }

    pub(super) fn read_request(
        &self,
        head: &RequestHeader,
        has_body: bool,
        snapshot: &Snapshot,
    ) -> Result<Request, &'static str> {
        let authority = match headers::authority(head) {
            None if head.version <= Version::HTTP_10 => "",
            authority => authority.and_then(|bytes| str::from_utf8(bytes).ok()).ok_or("The request names no host.")?,
        };
        let (path, _) = split_target(head).ok_or("The request's target is malformed.")?;
        let mut http = HttpRequest::new(head.method.clone(), authority, path)?;
        let mut codings = head.headers.get_all(header::TRANSFER_ENCODING).iter();
        if codings
            .next()
            .is_some_and(|first| !first.as_bytes().eq_ignore_ascii_case(b"chunked") || codings.next().is_some())
        {
            return Err("The only transfer coding served is chunked.");
        }
        // Any other upgrade is ignored, and the request goes on as a plain one.
        http.upgrade = head.version == Version::HTTP_11
            && headers::tokens(&head.headers, header::UPGRADE).any(|name| name.eq_ignore_ascii_case("websocket"));
        if http.upgrade && (head.method != Method::GET || has_body || websocket::accept_key(&head.headers).is_none()) {
            return Err("The WebSocket handshake is malformed.");
        }
        if !self.is_nameless {
            http.hops = headers::hops(&head.headers, self.peer, &snapshot.site.config)?;
        }
        Ok(Request { address: http.client(&snapshot.site.config).unwrap_or(self.peer), http: Some(http) })
    }

    /// Whether its `X-Forwarded-*` headers are believed.
    pub(super) fn is_from_proxy(&self, snapshot: &Snapshot) -> bool {
        !self.is_nameless && snapshot.site.config.trusts_proxy(self.peer)
    }

    /// Another than the connection's when a trusted proxy forwarded the request.
    pub(super) fn client_of(&self, request: &Request, snapshot: &Snapshot) -> Cow<'_, Client> {
        match request.address == self.peer {
            true => Cow::Borrowed(&self.client),
            false => Cow::Owned(self.gateway.limiter.client(request.address, &snapshot.site.config)),
        }
    }

    pub(super) fn refusing(
        &self,
        id: RequestId,
        request: &Request,
        route: Option<&Route>,
        refusal: Refusal,
    ) -> Refusal {
        self.gateway.monitor.record_refusal(id, request, route, &refusal);
        refusal
    }
}

/// The path, and the query with its `?`. pingora has checked an absolute target's host against `Host`.
pub(super) fn split_target(head: &RequestHeader) -> Option<(&[u8], &[u8])> {
    let mut target = head.raw_path();
    if !target.starts_with(b"/") {
        let absolute = Uri::try_from(target).ok()?;
        target = target.get(absolute.scheme_str()?.len() + "://".len() + absolute.authority()?.as_str().len()..)?;
    }
    let (path, query) = target.split_at(target.iter().position(|&byte| byte == b'?').unwrap_or(target.len()));
    Some((if path.is_empty() { b"/" } else { path }, query))
}
