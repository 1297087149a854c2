//! The credentials in a request's head.

use std::borrow::Cow;
use std::sync::Arc;

use http::header::{self, HeaderName};
use pingora_http::RequestHeader;

use super::admission::split_target;
use super::{Connection, cors, headers};
use crate::config::Origin;
use crate::identity::{Basis, Caller, Lack, Rejection};
use crate::monitor::{Credentials, Dpop, Refusal, Snapshot};
use crate::reason::Reason;
use crate::routing::{Page, Request, Route};
use crate::sso;

const DPOP: HeaderName = HeaderName::from_static("dpop");
const FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
const ALGORITHMS: &str = r#"algs="ES256 ES384 EdDSA Ed25519 PS256 PS384 PS512 RS256 RS384 RS512""#;

#[derive(Clone, Copy, PartialEq)]
pub enum Scheme {
    Bearer,
    Dpop,
}

impl Connection {
    pub(super) fn credentials<'a>(
        &self,
        head: &'a RequestHeader,
        snapshot: &Snapshot,
    ) -> Result<Credentials<'a>, Refusal> {
        let (scheme, token) = token(head)?.unzip();
        let origin = listed_origin(head, snapshot);
        Ok(Credentials {
            token: token.map(Cow::Borrowed),
            sign_in: origin.and_then(|origin| sso::sign_in_id(&head.headers, origin, &self.gateway.monitor.sealer)),
            dpop: (scheme == Some(Scheme::Dpop)).then(|| self.dpop(head, snapshot)),
            certificate: self.certificate.clone(),
            ..Credentials::default()
        })
    }

    /// Those on an upgrade to MQTT, less what a browser sends for a page that may not use it.
    pub(super) fn credentials_for_broker(&self, head: &RequestHeader, request: &mut Request) -> Credentials<'static> {
        let snapshot = self.gateway.monitor.snapshot();
        let shown = self.credentials(head, &snapshot).unwrap_or_default();
        let route = snapshot.site.router.locate(request, "").ok().map(|(route, _)| route);
        let is_invited = route.is_some_and(|route| cors::may_use_credentials(head, route));
        if let Some(route) = route.filter(|_| shown.sign_in.is_some() || self.certificate.is_some()) {
            note_page(head, request, route, &snapshot);
        }
        Credentials {
            sign_in: shown.sign_in.filter(|_| is_invited || is_from_allowed_origin(head, &snapshot)),
            certificate: self.certificate.clone().filter(|_| is_invited || !is_from_another_site(head)),
            ..shown
        }
        .into_owned()
    }

    /// The monitor would refuse too, but without telling the client what is missing.
    pub(super) fn check_certificate(&self, route: &Route) -> Result<(), Refusal> {
        if route.client_cert && self.certificate.is_none() {
            return Err(Rejection::Lacks(Lack::Certificate, "the route needs a client certificate").into());
        }
        Ok(())
    }

    fn dpop(&self, head: &RequestHeader, snapshot: &Snapshot) -> Arc<Dpop> {
        let forwarded = headers::tokens(&head.headers, FORWARDED_PROTO).next();
        let scheme = forwarded.filter(|_| self.is_from_proxy(snapshot));
        let is_secure =
            scheme.map_or(self.secure, |scheme| ["https", "wss"].iter().any(|name| scheme.eq_ignore_ascii_case(name)));
        let [host, path] = [headers::authority(head), split_target(head).map(|(path, _)| path)]
            .map(|part| String::from_utf8_lossy(part.unwrap_or_default()));
        let url = format!("{}://{host}{path}", if is_secure { "https" } else { "http" });
        Dpop::new(headers::only(&head.headers, DPOP), head.method.clone(), url)
    }
}

/// The token in the `Authorization` header, under a scheme that the gateway knows.
pub fn token(head: &RequestHeader) -> Result<Option<(Scheme, &[u8])>, Refusal> {
    let mut values = head.headers.get_all(header::AUTHORIZATION).iter();
    let value = values.next().map_or(&[][..], |value| value.as_bytes());
    if values.next().is_some() {
        return Err(Refusal::because(Reason::BadRequest, "The request has several Authorization headers."));
    }
    Ok([(Scheme::Bearer, "Bearer "), (Scheme::Dpop, "DPoP ")].into_iter().find_map(|(scheme, name)| {
        let (start, token) = value.split_at_checked(name.len())?;
        start.eq_ignore_ascii_case(name.as_bytes()).then(|| (scheme, token.trim_ascii()))
    }))
}

/// `bearer` is the challenge for a client that uses, and may use, that scheme.
pub fn challenge(bearer: String, head: &RequestHeader, refusal: &Refusal) -> String {
    match (refusal.lacks, token(head)) {
        (Some(Lack::Proof), _) => format!(r#"DPoP realm="watchgate", error="invalid_dpop_proof", {ALGORITHMS}"#),
        (Some(Lack::Scheme), _) => format!(r#"{bearer}, DPoP realm="watchgate", {ALGORITHMS}"#),
        (_, Ok(Some((Scheme::Dpop, _)))) => format!("{}, {ALGORITHMS}", bearer.replacen("Bearer", "DPoP", 1)),
        _ => bearer,
    }
}

/// A browser sends its cookie and its certificate whichever page asks. So a write or an upgrade that rests on
/// one must come from a page of the same origin, or of one that the route lets use credentials.
pub fn check_origin(
    head: &RequestHeader,
    request: &Request,
    route: &Route,
    caller: &Caller,
    snapshot: &Snapshot,
) -> Result<(), Refusal> {
    let can_act =
        request.http.as_ref().is_some_and(|http| http.upgrade || !http.is_read() || http.body_action.is_some());
    let is_foreign = can_act
        && match caller.basis {
            Basis::SignIn { .. } => !is_from_allowed_origin(head, snapshot),
            Basis::Certificate => is_from_another_site(head),
            Basis::Token(_) | Basis::Introspected { .. } | Basis::Public => false,
        };
    if is_foreign && !cors::may_use_credentials(head, route) { Err(Reason::BadOrigin.into()) } else { Ok(()) }
}

pub fn is_from_allowed_origin(head: &RequestHeader, snapshot: &Snapshot) -> bool {
    listed_origin(head, snapshot).is_some_and(|own| sso::comes_from(&head.headers, own))
}

/// Keeps what [`check_origin`] looked at, so that a reload can end the stream.
pub fn note_page(head: &RequestHeader, request: &mut Request, route: &Route, snapshot: &Snapshot) {
    let is_guest = cors::may_use_credentials(head, route) && !is_from_allowed_origin(head, snapshot);
    let guest = head.headers.get(header::ORIGIN).filter(|_| is_guest).and_then(|origin| origin.to_str().ok());
    if let Some(http) = &mut request.http {
        http.page = Some(Box::new(Page { host: listed_origin(head, snapshot).cloned(), guest: guest.map(Into::into) }));
    }
}

fn listed_origin<'a>(head: &RequestHeader, snapshot: &'a Snapshot) -> Option<&'a Origin> {
    snapshot.site.config.settings.sign_in.as_ref()?.origin_of(headers::authority(head)?)
}

/// For a request over TLS. A device names no origin, or the one that it connects to.
fn is_from_another_site(head: &RequestHeader) -> bool {
    fn bare(authority: &[u8]) -> &[u8] {
        authority.strip_suffix(b":443").unwrap_or(authority)
    }
    if let Some(site) = head.headers.get("sec-fetch-site") {
        return site != "same-origin";
    }
    head.headers.get(header::ORIGIN).is_some_and(|origin| {
        let named = [&b"https://"[..], b"wss://"].into_iter().find_map(|scheme| origin.as_bytes().strip_prefix(scheme));
        !named.zip(headers::authority(head)).is_some_and(|(named, own)| bare(named).eq_ignore_ascii_case(bare(own)))
    })
}
