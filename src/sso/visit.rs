//! A request to one of the gateway's own paths, and the answers that several of them give.

use std::borrow::Cow;
use std::net::IpAddr;
use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use http::header::{self, HeaderName};
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use percent_encoding::percent_decode_str;
use serde_json::{Value as Json, json};
use smol_str::SmolStr;

use super::page::Page;
use super::{PREFIX, Sso, sign_in_id};
use crate::config::{Origin, SignInConfig};
use crate::facts::{Revoked, Scope};
use crate::identity::Caller;
use crate::monitor::{Credentials, Snapshot};
use crate::telemetry::RequestId;

pub type Response = http::Response<String>;
/// The error is a page too: one that ends the journey and says why.
pub type Outcome<T = Response> = Result<T, Box<Response>>;

pub struct Visit<'a> {
    pub id: RequestId,
    pub method: &'a Method,
    pub authority: &'a [u8],
    pub headers: &'a HeaderMap,
    /// The body of a POST, PUT or PATCH, else the query.
    pub form: &'a [u8],
    pub address: IpAddr,
    /// The thumbprint of the client's certificate.
    pub certificate: Option<&'a str>,
}

/// A visit to a registered origin.
pub struct Context<'a> {
    pub sso: &'a Sso,
    pub snapshot: &'a Snapshot,
    pub visit: &'a Visit<'a>,
    pub settings: &'a SignInConfig,
    pub origin: &'a Origin,
    pub home: &'a Origin,
}

impl Visit<'_> {
    /// A field that is empty or comes twice counts as absent.
    pub fn field(&self, name: &str) -> Option<Cow<'_, str>> {
        let mut values = self.fields(name);
        values.next().filter(|value| !value.is_empty() && values.next().is_none())
    }

    /// Of a group of check boxes.
    pub fn fields(&self, name: &str) -> impl Iterator<Item = Cow<'_, str>> {
        url::form_urlencoded::parse(self.form).filter(move |(key, _)| key == name).map(|(_, value)| value)
    }

    /// An OAuth client's id and secret, from the `Authorization` header or the form.
    pub fn client_credentials(&self) -> (String, Option<String>) {
        let basic = || {
            let (scheme, encoded) = self.headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
            let pair = String::from_utf8(
                BASE64_STANDARD.decode(encoded).ok().filter(|_| scheme.eq_ignore_ascii_case("Basic"))?,
            )
            .ok()?;
            let decode = |part| percent_decode_str(part).decode_utf8_lossy().into_owned();
            pair.split_once(':')
                .map(|(name, secret)| (decode(name), Some(decode(secret)).filter(|secret| !secret.is_empty())))
        };
        basic().unwrap_or_else(|| {
            (self.field("client_id").unwrap_or_default().into_owned(), self.field("client_secret").map(String::from))
        })
    }

    pub fn repeats_a_field(&self) -> bool {
        let mut seen = std::collections::HashSet::new();
        !url::form_urlencoded::parse(self.form).all(|(name, _)| seen.insert(name))
    }
}

impl Sso {
    /// An audit line about a sign-in, a sign-out or a token.
    pub(super) fn record(&self, event: &'static str, visit: &Visit<'_>, mut fields: Json) {
        fields.as_object_mut().into_iter().for_each(|members| {
            members.extend([("request_id".to_owned(), json!(visit.id)), ("ip".to_owned(), json!(visit.address))])
        });
        self.monitor.audit.record(event, &fields);
    }

    /// See [`Revocation::ahead`](crate::facts::Revocation::ahead).
    pub(super) async fn issued_ahead(&self, revoked: &Revoked) -> Vec<i64> {
        let Revoked { issuer, scope: Scope::Subject, name } = revoked.clone() else { return Vec::new() };
        self.monitor.blocking(move |monitor| monitor.issued_ahead(&issuer, &name)).await
    }

    /// The holder of a sign-in, if it still counts.
    pub(super) async fn holder(&self, sign_in: Option<SmolStr>) -> Option<Arc<Caller>> {
        let caller = self.monitor.authenticate(&Credentials { sign_in, ..Credentials::default() }).await.ok()?;
        self.monitor.snapshot().facts.check_credential(&caller.identity, self.monitor.clock.now()).ok().map(|()| caller)
    }
}

impl<'a> Context<'a> {
    pub fn new(sso: &'a Sso, snapshot: &'a Snapshot, visit: &'a Visit<'a>) -> Option<Self> {
        let settings = snapshot.site.config.settings.sign_in.as_ref()?;
        Some(Self {
            sso,
            snapshot,
            visit,
            settings,
            origin: settings.origin_of(visit.authority)?,
            home: settings.home()?,
        })
    }

    pub fn is_home(&self) -> bool {
        self.origin == self.home
    }

    pub fn now(&self) -> i64 {
        self.sso.monitor.clock.now()
    }

    /// The sign-in that the browser's cookie names, whether or not it still counts.
    pub fn named_sign_in(&self) -> Option<SmolStr> {
        sign_in_id(self.visit.headers, self.origin, &self.sso.monitor.sealer)
    }

    pub async fn signed_in(&self) -> Option<Arc<Caller>> {
        self.sso.holder(self.named_sign_in()).await
    }

    pub fn site_name(&self) -> &'a str {
        self.settings.title.as_deref().unwrap_or("Watchgate")
    }

    pub fn page(&self, heading: &'a str) -> Page<'a> {
        Page::new(self.site_name(), heading)
    }

    /// A page that ends the journey.
    pub fn stop(&self, status: StatusCode, heading: &'a str, text: &str) -> Response {
        self.page(heading)
            .text(text)
            .link("Start again", format!("{PREFIX}/sign-in"))
            .reference(self.visit.id)
            .respond(status)
    }

    pub fn unavailable(&self) -> Response {
        self.stop(StatusCode::SERVICE_UNAVAILABLE, "Signing in is not possible just now", "Try again in a moment.")
    }
}

/// `base` with these parameters added to its query.
pub fn with_query<'a>(base: &str, parameters: impl IntoIterator<Item = (&'a str, &'a str)>) -> String {
    let query = url::form_urlencoded::Serializer::new(String::new()).extend_pairs(parameters).finish();
    format!("{base}{}{query}", if base.contains('?') { '&' } else { '?' })
}

/// A header whose value cannot be one is left out.
pub fn respond(status: StatusCode, fields: &[(HeaderName, &str)], body: String) -> Response {
    let mut response = Response::new(body);
    *response.status_mut() = status;
    let usual = [
        (header::CACHE_CONTROL, "no-store"),
        (header::REFERRER_POLICY, "same-origin"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    for (name, value) in usual.iter().chain(fields) {
        HeaderValue::try_from(*value).into_iter().for_each(|value| drop(response.headers_mut().insert(name, value)));
    }
    response
}

pub fn redirect(location: &str) -> Response {
    respond(StatusCode::SEE_OTHER, &[(header::LOCATION, location)], String::new())
}

/// For programs. No cookie counts for these, so any page may read them.
pub fn answer(status: StatusCode, body: &Json) -> Response {
    respond(
        status,
        &[(header::CONTENT_TYPE, "application/json"), (header::ACCESS_CONTROL_ALLOW_ORIGIN, "*")],
        body.to_string(),
    )
}

/// Public JSON that changes seldom.
pub fn document(json: String) -> Response {
    let fields = [
        (header::CONTENT_TYPE, "application/json"),
        (header::ACCESS_CONTROL_ALLOW_ORIGIN, "*"),
        (header::CACHE_CONTROL, "max-age=60"),
    ];
    respond(StatusCode::OK, &fields, json)
}

/// An OAuth error.
pub fn error(status: StatusCode, code: &str, description: &str) -> Response {
    answer(status, &json!({"error": code, "error_description": description}))
}

pub fn bearer_token(headers: &HeaderMap) -> Option<&str> {
    let (scheme, token) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("Bearer").then(|| token.trim())
}
