//! Upstream connections that NTLM or Negotiate signs in. Those schemes authenticate the connection and not the
//! request, so such a connection never enters a pool: it stays with the client's connection, for one caller.

use std::net::IpAddr;

use http::{HeaderValue, StatusCode, Version, header};
use pingora_core::protocols::http::ServerSession;
use pingora_http::RequestHeader;

use super::Connection;
use super::admission::Admitted;
use super::headers::Forwarding;
use super::pool::Link;
use crate::net::Endpoint;
use crate::unique::Serial;

const SCHEMES: [&[u8]; 4] = [b"NTLM", b"Negotiate", b"Nego2", b"Kerberos"];

/// An upstream connection, and whose it is.
pub(super) struct Pinned {
    link: Link,
    endpoint: Serial,
    client: IpAddr,
    /// Absent on a public route.
    subject: Option<HeaderValue>,
}

/// Whether the upstream will get a credential that signs its connection in.
pub(super) fn signs_in(head: &RequestHeader, forwarding: &Forwarding) -> bool {
    let is_bound = |credential: &[u8]| {
        SCHEMES
            .iter()
            .any(|scheme| credential.get(..scheme.len()).is_some_and(|start| start.eq_ignore_ascii_case(scheme)))
    };
    let lines = head.headers.get_all(header::AUTHORIZATION).into_iter();
    forwarding.keeps_authorization
        && lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b',')).map(<[u8]>::trim_ascii).any(is_bound)
}

impl Connection {
    /// Keeps `link`, which has just carried `session`'s response, for the caller's next request.
    pub(super) fn pin(&self, session: &ServerSession, forwarding: &Forwarding, endpoint: &Endpoint, link: Link) {
        let is_handshake = session.response_written().is_some_and(|head| head.status == StatusCode::UNAUTHORIZED);
        if is_handshake || !is_relayed(session.req_header(), forwarding) {
            let subject = subject(forwarding).cloned();
            let pinned = Pinned { link, endpoint: endpoint.serial, client: forwarding.client, subject };
            *self.pinned.lock() = Some(Box::new(pinned));
        }
    }

    /// The connection that was kept for this caller and route, if it is still open.
    pub(super) fn take_pinned<'a>(&self, head: &RequestHeader, admitted: &'a Admitted) -> Option<(&'a Endpoint, Link)> {
        let Admitted { route, forwarding, .. } = admitted;
        let mut slot = self.pinned.lock();
        let pinned = slot.as_ref()?;
        let endpoint = route.upstream.endpoints.iter().find(|endpoint| endpoint.serial == pinned.endpoint)?;
        let is_same_caller = pinned.client == forwarding.client && pinned.subject.as_ref() == subject(forwarding);
        let may_use =
            is_same_caller && !forwarding.upgrade && (signs_in(head, forwarding) || !is_relayed(head, forwarding));
        let link = slot.take_if(|_| may_use)?.link;
        link.is_usable().then_some((endpoint, link))
    }
}

/// Whether a proxy, trusted or not, may have sent the request. Its next one may be anyone's, so an upstream
/// connection is kept for it only to finish a handshake.
fn is_relayed(head: &RequestHeader, forwarding: &Forwarding) -> bool {
    forwarding.peer_is_proxy
        || head.version == Version::HTTP_2
        || ["via", "forwarded", "x-forwarded-for", "x-real-ip"].into_iter().any(|name| head.headers.contains_key(name))
}

fn subject(forwarding: &Forwarding) -> Option<&HeaderValue> {
    forwarding.identity.as_ref().map(|(subject, _)| subject)
}
