//! What the upstream is told, and what it is not.

use std::net::{IpAddr, SocketAddr};

use http::header::{self, HeaderName};
use http::{HeaderMap, HeaderValue, Method, StatusCode, Version};
use pingora_core::Result;
use pingora_core::protocols::http::ServerSession;
use pingora_http::{RequestHeader, ResponseHeader};

use crate::config::{Config, UpstreamUrl};
use crate::routing::{Request, Route};
use crate::sso;
use crate::telemetry::RequestId;

const FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
pub const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");

/// What the gateway adds to a request.
pub struct Forwarding {
    pub id: RequestId,
    /// Canonical, without the route's prefix, with the query.
    pub path: Vec<u8>,
    pub upgrade: bool,
    /// The subject and the assertion; absent on a public route.
    pub identity: Option<(HeaderValue, HeaderValue)>,
    /// The header is the application's own, or the route forwards the token.
    pub keeps_authorization: bool,
    /// The `DPoP` header belongs to the application's own token.
    pub keeps_proof: bool,
    /// The caller's address, which a trusted proxy may have named.
    pub client: IpAddr,
    /// The address of the connection.
    pub peer: HeaderValue,
    pub peer_is_proxy: bool,
    pub secure: bool,
}

/// How a request's body ends.
#[derive(Clone, Copy, PartialEq)]
pub enum Framing {
    Empty,
    Length(u64),
    Streamed,
}

impl Framing {
    /// Whether the upstream may leave the body unread, and then take it for a request that nobody decided on.
    pub fn may_be_ignored(self, method: &Method) -> bool {
        self != Self::Empty && (method.is_safe() || method == Method::DELETE)
    }
}

pub fn authority(head: &RequestHeader) -> Option<&[u8]> {
    head.headers
        .get(header::HOST)
        .map(HeaderValue::as_bytes)
        .or_else(|| Some(head.uri.authority()?.as_str().as_bytes()))
}

/// The members of a comma-separated header, over all its lines.
pub fn tokens(headers: &HeaderMap, name: HeaderName) -> impl DoubleEndedIterator<Item = &str> {
    // A line that is not ASCII still counts as a member, though as none that is known.
    headers
        .get_all(name)
        .into_iter()
        .flat_map(|line| line.to_str().unwrap_or("?").split(','))
        .map(str::trim)
        .filter(|token| !token.is_empty())
}

/// The value of a header that is there exactly once.
pub fn only(headers: &HeaderMap, name: HeaderName) -> Option<&[u8]> {
    let mut values = headers.get_all(name).into_iter();
    values.next().filter(|_| values.next().is_none()).map(HeaderValue::as_bytes)
}

/// Whether `Content-Type` starts with `prefix`.
pub fn has_type(headers: &HeaderMap, prefix: &str) -> bool {
    let start = headers.get(header::CONTENT_TYPE).and_then(|value| value.as_bytes().get(..prefix.len()));
    start.is_some_and(|start| start.eq_ignore_ascii_case(prefix.as_bytes()))
}

/// pingora has checked that all the values agree.
pub fn content_length(headers: &HeaderMap) -> Option<u64> {
    tokens(headers, header::CONTENT_LENGTH).next()?.parse().ok()
}

/// See [`HttpRequest::hops`](crate::routing::HttpRequest::hops). They end at the first that is no address,
/// which is an error if a trusted proxy wrote it.
pub fn hops(headers: &HeaderMap, peer: IpAddr, config: &Config) -> Result<Box<[IpAddr]>, &'static str> {
    const MAX_HOPS: usize = 16;
    let mut written = tokens(headers, FORWARDED_FOR).rev().peekable();
    let mut hops = Vec::from_iter(written.peek().map(|_| peer));
    for hop in written {
        match hop.parse().or_else(|_| hop.parse::<SocketAddr>().map(|with_port| with_port.ip())) {
            Ok(address) if hops.len() < MAX_HOPS => hops.push(address.to_canonical()),
            _ if hops.iter().all(|hop| config.trusts_proxy(*hop)) => return Err("X-Forwarded-For is malformed."),
            _ => break,
        }
    }
    Ok(hops.into())
}

pub fn upstream_path(route: &Route, request: &Request, query: &[u8]) -> Vec<u8> {
    let path = request
        .http
        .as_ref()
        .map_or("", |http| http.path.after(route.strip_prefix.as_ref().map_or(0, |(_, segments)| *segments)));
    [if path.is_empty() { b"/" } else { path.as_bytes() }, query].concat()
}

/// Answers `Expect: 100-continue`, which the upstream never sees.
pub async fn invite_body(session: &mut ServerSession) -> Result<()> {
    let head = session.req_header();
    if head.version == Version::HTTP_11 && head.headers.contains_key(header::EXPECT) {
        session.write_continue_response().await
    } else {
        Ok(())
    }
}

impl Forwarding {
    /// The request for the server at `url`, in HTTP/1.1's form.
    pub fn request(
        &self,
        client: &RequestHeader,
        route: &Route,
        url: &UpstreamUrl,
        framing: Framing,
    ) -> Result<RequestHeader> {
        let target = if url.base.is_empty() { &self.path } else { &[url.base.as_bytes(), &self.path].concat() };
        let mut request = RequestHeader::build(client.method.clone(), target, Some(client.headers.len() + 8))?;
        let public = authority(client);
        match public.filter(|_| !route.rewrite_host) {
            Some(host) => request.append_header("Host", host)?,
            None => request.append_header("Host", url.to_string())?,
        };

        let is_option = connection_options(&client.headers);
        // What says how to read a body must reach the upstream as the gateway saw it.
        let kept = |name: &HeaderName| self.passes(name) && (!is_option(name) || name == header::CONTENT_TYPE);
        if client.has_case() {
            for ((spelled, value), _) in
                client.case_header_iter().zip(&client.headers).filter(|(_, (name, _))| kept(name))
            {
                request.append_header(spelled.clone(), value)?;
            }
        } else {
            for (name, value) in client.headers.iter().filter(|(name, _)| kept(name)) {
                request.append_header(name, value)?;
            }
        }
        // On one line, as HTTP/1 needs them, and without the gateway's own.
        let cookies =
            client.headers.get_all(header::COOKIE).iter().flat_map(|line| line.as_bytes().split(|&byte| byte == b';'));
        let cookies: Vec<_> = cookies.filter(|pair| !sso::is_our_cookie(pair)).map(<[u8]>::trim_ascii).collect();
        if !cookies.is_empty() {
            request.append_header("Cookie", cookies.join(&b"; "[..]))?;
        }

        match framing {
            Framing::Length(length) => request.append_header(header::CONTENT_LENGTH, length)?,
            Framing::Streamed => {
                request.append_header(header::TRANSFER_ENCODING, HeaderValue::from_static("chunked"))?
            }
            Framing::Empty if matches!(client.method, Method::POST | Method::PUT | Method::PATCH) => {
                request.append_header(header::CONTENT_LENGTH, 0)?
            }
            Framing::Empty => false,
        };
        if self.upgrade {
            crate::proxy::websocket::offer(&client.headers, &mut request)?;
        } else if framing.may_be_ignored(&client.method) {
            request.append_header("Connection", HeaderValue::from_static("close"))?;
        }
        self.add_origin(client, route, public, &mut request)?;
        request.append_header("X-Request-Id", self.id.as_str())?;
        if let Some((subject, assertion)) = &self.identity {
            request.append_header("X-Watchgate-Subject", subject)?;
            request.append_header("X-Watchgate-Assertion", assertion)?;
        }
        Ok(request)
    }

    fn add_origin(
        &self,
        client: &RequestHeader,
        route: &Route,
        public: Option<&[u8]>,
        request: &mut RequestHeader,
    ) -> Result<()> {
        if self.peer_is_proxy {
            let earlier = tokens(&client.headers, FORWARDED_FOR).flat_map(|hop| [hop, ", "]).collect::<String>();
            request.append_header("X-Forwarded-For", [earlier.as_bytes(), self.peer.as_bytes()].concat())?;
        } else {
            request.append_header("X-Forwarded-For", &self.peer)?;
        }
        let prefix = route.strip_prefix.as_ref().map(|(prefix, _)| prefix.as_str().as_bytes());
        let scheme: &[u8] = if self.secure { b"https" } else { b"http" };
        for (name, value) in
            [("X-Forwarded-Proto", Some(scheme)), ("X-Forwarded-Host", public), ("X-Forwarded-Prefix", prefix)]
        {
            if let Some(value) = value.filter(|_| !(self.peer_is_proxy && request.headers.contains_key(name))) {
                request.append_header(name, value)?;
            }
        }
        Ok(())
    }

    fn passes(&self, name: &HeaderName) -> bool {
        let name = name.as_str();
        // CGI and its heirs read `_`, and some any punctuation, as `-`.
        if name.bytes().any(|byte| !byte.is_ascii_alphanumeric() && byte != b'-') {
            let read_as = name.replace(|letter: char| !letter.is_ascii_alphanumeric(), "-");
            let is_about_body = matches!(read_as.as_str(), "content-type" | "content-encoding");
            return !is_ours(&read_as) && !is_about_origin(&read_as) && !is_about_body;
        }
        match name {
            "authorization" => self.keeps_authorization,
            "dpop" => self.keeps_proof,
            "cookie" => false,
            _ => !is_ours(name) && (self.peer_is_proxy || !is_about_origin(name)),
        }
    }
}

/// Written by the gateway, meant for one hop only, or a way to name another method or path than was decided on.
fn is_ours(name: &str) -> bool {
    is_hop_by_hop(name)
        || name.starts_with("x-watchgate-")
        || matches!(name, "host" | "content-length" | "expect" | "http2-settings" | "proxy" | "proxy-authorization")
        || matches!(name, "x-forwarded-for" | "x-request-id" | "sec-websocket-extensions")
        || matches!(
            name,
            "x-http-method-override" | "x-http-method" | "x-method-override" | "x-original-url" | "x-rewrite-url"
        )
}

/// Tells whether `Connection` names a header. Mostly it names only `Keep-Alive`, which is dropped anyway.
fn connection_options(headers: &HeaderMap) -> impl Fn(&HeaderName) -> bool + Copy {
    let has_any = tokens(headers, header::CONNECTION).any(|option| !option.eq_ignore_ascii_case("keep-alive"));
    move |name| has_any && tokens(headers, header::CONNECTION).any(|option| *name == option)
}

/// What a proxy in front says about the request as it first came.
fn is_about_origin(name: &str) -> bool {
    name.starts_with("x-forwarded-")
        || matches!(name, "forwarded" | "x-real-ip")
        || matches!(name, "x-original-uri" | "x-original-method" | "x-original-host" | "x-envoy-original-path")
        || matches!(name, "x-host" | "x-http-host-override")
}

fn is_hop_by_hop(name: &str) -> bool {
    matches!(name, "connection" | "keep-alive" | "proxy-connection" | "te" | "transfer-encoding" | "upgrade")
}

/// Makes an upstream's final response, or its 101, fit for the client. `has_body` is false when it ends with its head.
pub fn adapt_response(
    response: &mut ResponseHeader,
    client: &RequestHeader,
    has_body: bool,
    id: RequestId,
) -> Result<()> {
    let is_option = connection_options(&response.headers);
    let is_dropped =
        |name: &&HeaderName| is_hop_by_hop(name.as_str()) || (is_option(name) && *name != header::CONTENT_LENGTH);
    let dropped: Vec<_> = response.headers.keys().filter(is_dropped).cloned().collect();
    for name in dropped {
        response.remove_header(&name);
    }
    let cookies = response.headers.get_all(header::SET_COOKIE);
    if cookies.iter().any(sets_our_cookie) {
        let kept: Vec<_> = cookies.iter().filter(|cookie| !sets_our_cookie(cookie)).cloned().collect();
        response.remove_header(&header::SET_COOKIE);
        kept.into_iter().try_for_each(|cookie| response.append_header(header::SET_COOKIE, cookie).map(drop))?;
    }
    response.set_version(Version::HTTP_11);
    let never_has_body = client.method == Method::HEAD || matches!(response.status.as_u16(), 204 | 304);
    if response.status == StatusCode::SWITCHING_PROTOCOLS {
        response.remove_header(&header::CONTENT_LENGTH);
        response.insert_header("Connection", HeaderValue::from_static("Upgrade"))?;
        response.insert_header("Upgrade", HeaderValue::from_static("websocket"))?;
    } else if !never_has_body && !response.headers.contains_key(header::CONTENT_LENGTH) {
        // Chunks also for an upstream that ends its body by closing, or a cut would look like that end.
        match (has_body, client.version) {
            (true, Version::HTTP_11) => {
                response.insert_header(header::TRANSFER_ENCODING, HeaderValue::from_static("chunked"))?
            }
            (false, Version::HTTP_10 | Version::HTTP_11) => response.set_content_length(0)?,
            _ => {}
        }
    }
    response.insert_header(REQUEST_ID, id.as_str())
}

/// Removes from an upstream's trailers what only a head may carry. A client that merges the two would act on it.
pub fn adapt_trailers(trailers: &mut HeaderMap) {
    let is_dropped = |name: &&HeaderName| {
        is_hop_by_hop(name.as_str())
            || name.as_str().starts_with("access-control-")
            || [header::SET_COOKIE, REQUEST_ID].contains(name)
    };
    for name in Vec::from_iter(trailers.keys().filter(is_dropped).cloned()) {
        trailers.remove(name);
    }
}

/// One application must not sign a browser in as someone else, or out, for the others.
fn sets_our_cookie(line: &HeaderValue) -> bool {
    // A browser sends back only the value of a cookie without a name, so `=name=value` sets `name` too.
    let pair = line.as_bytes().trim_ascii_start();
    sso::is_our_cookie(pair.strip_prefix(b"=").unwrap_or(pair))
}
