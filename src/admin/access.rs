//! Who is calling the admin API, and whether the policies let them.
//!
//! The admin token may do everything, at the admin address. A person's cookie counts on the console's origins
//! only, and each call is decided like any other request. Tokens of issuers count for nothing here: an upstream
//! that was handed one could replay it.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode, header};
use axum::middleware::Next;
use axum::response::Response;
use axum::{Extension, Json};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use serde::Deserialize;
use serde_json::{Value, json};
use smol_str::SmolStr;
use subtle::ConstantTimeEq;

use super::Shared;
use super::failure::Failure;
use super::server::Authenticated;
use crate::config::Origin;
use crate::facts::uid;
use crate::monitor::{Credentials, Errand, Monitor, Snapshot};
use crate::net::Arrival;
use crate::reason::{self, Reason};
use crate::routing::{self, HttpRequest};
use crate::sso;
use crate::telemetry::RequestId;

pub const ME: &str = "/v1/me";
/// What the admin token can still do on a node whose facts may be out of date.
const WITHOUT_A_LEASE: [(&str, &str); 3] =
    [("GET", "/v1/cluster"), ("POST", "/v1/reload"), ("POST", "/v1/revocations")];

/// Each is the resource `Watchgate::"<name>"`.
#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Area {
    Sessions,
    Decisions,
    Entities,
    Environment,
    Users,
    Clients,
    Keys,
    Policies,
    Federation,
}

#[derive(Clone, Copy)]
pub enum Right {
    Inspect(Area),
    Administer(Area),
}

/// Whoever passed [`authenticate`].
#[derive(Clone)]
pub struct Admin {
    pub id: RequestId,
    /// A subject's id, or `admin token`.
    pub name: SmolStr,
    /// Absent for the admin token. After [`authorize`] it is what this call needs.
    pub errand: Option<Errand>,
}

impl Area {
    const ALL: [Self; 9] = [
        Self::Sessions,
        Self::Decisions,
        Self::Entities,
        Self::Environment,
        Self::Users,
        Self::Clients,
        Self::Keys,
        Self::Policies,
        Self::Federation,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Sessions => "sessions",
            Self::Decisions => "decisions",
            Self::Entities => "entities",
            Self::Environment => "environment",
            Self::Users => "users",
            Self::Clients => "clients",
            Self::Keys => "keys",
            Self::Policies => "policies",
            Self::Federation => "federation",
        }
    }
}

impl Right {
    pub fn area(self) -> Area {
        let (Self::Inspect(area) | Self::Administer(area)) = self;
        area
    }

    pub fn action(self) -> &'static str {
        match self {
            Self::Inspect(_) => "inspect",
            Self::Administer(_) => "administer",
        }
    }
}

impl Admin {
    /// The person whose cookie is on the request.
    pub async fn signed_in(monitor: &Arc<Monitor>, head: &Parts, id: RequestId) -> Result<Self, Reason> {
        let snapshot = Arc::clone(&monitor.snapshot());
        let origin = console_origin(&head.headers, &snapshot).ok_or(Reason::NoCredentials)?;
        let sign_in = sso::sign_in_id(&head.headers, origin, &monitor.sealer).ok_or(Reason::NoCredentials)?;
        let credentials = Credentials { sign_in: Some(sign_in.clone()), ..Credentials::default() };
        let caller = monitor.authenticate(&credentials).await.map_err(|refusal| refusal.reason)?;
        monitor.snapshot().facts.check_credential(&caller.identity, monitor.clock.now())?;

        let http = as_policies_see(head, origin).ok_or(Reason::BadRequest)?;
        let address = head.extensions.get::<Arrival>().ok_or(Reason::Unavailable)?.client;
        let _may_not_be_needed = monitor.inquire_about(&caller.identity, address).await;
        let errand = Errand {
            id,
            sign_in,
            request: routing::Request { http: Some(http), address },
            resource: uid::new(&uid::WATCHGATE, ""),
            action: "",
            tier: snapshot.site.config.settings.admin.as_ref().ok_or(Reason::NoRoute)?.tier(),
            is_by_right: false,
        };
        Ok(Self { id, name: uid::id(&caller.identity.uid).into(), errand: Some(errand) })
    }

    pub fn needing(&self, right: Right) -> Option<Errand> {
        let resource = uid::new(&uid::WATCHGATE, right.area().name());
        self.errand.clone().map(|errand| Errand { resource, action: right.action(), ..errand })
    }

    /// Decides again: a body can take minutes to arrive, and the right may have gone meanwhile.
    pub fn confirm(&self, monitor: &Monitor) -> Result<(), Reason> {
        self.errand.as_ref().map_or(Ok(()), |errand| monitor.authorize(errand).map_err(|refusal| refusal.reason))
    }
}

pub async fn authenticate(State(monitor): Shared, request: Request, next: Next) -> Result<Response, Failure> {
    let ((mut head, body), id) = (request.into_parts(), RequestId::random());
    let admin = match head.headers.contains_key(header::AUTHORIZATION) {
        true if has_admin_token(&head, &monitor.snapshot()) => {
            Ok(Admin { id, name: "admin token".into(), errand: None })
        }
        true => Err(Reason::InvalidToken),
        false if is_from_elsewhere(&head, &monitor.snapshot()) => Err(Reason::BadOrigin),
        false => Admin::signed_in(&monitor, &head, id).await,
    };
    let admin = admin.map_err(|reason| {
        let ip = head.extensions.get::<Arrival>().map(|arrival| arrival.client);
        let line = json!({"request_id": id, "reason": reason, "ip": ip, "method": head.method.as_str(), "path": head.uri.path()});
        monitor.audit.record("admin_refused", &line);
        let ways_in = json!({
            "sign_in": console_origin(&head.headers, &monitor.snapshot()).is_some(),
            "token": is_at_admin_address(&head),
        });
        Failure::refused(reason, id).with("ways_in", ways_in)
    })?;
    head.extensions.insert(admin);
    let mut response = next.run(Request::from_parts(head, body)).await;
    response.extensions_mut().insert(Authenticated);
    Ok(response)
}

pub async fn authorize(
    State((monitor, right)): State<(Arc<Monitor>, Right)>,
    mut request: Request,
    next: Next,
) -> Result<Response, Failure> {
    let admin = request
        .extensions_mut()
        .get_mut::<Admin>()
        .ok_or_else(|| Failure::new(StatusCode::INTERNAL_SERVER_ERROR, "nobody was authenticated"))?;
    admin.errand = admin.needing(right);
    let admin = admin.clone();
    let needs_lease = !WITHOUT_A_LEASE.contains(&(request.method().as_str(), request.uri().path()));
    let confirm = || {
        let verdict =
            if needs_lease && !monitor.is_serving() { Err(Reason::Unavailable) } else { admin.confirm(&monitor) };
        verdict.map_err(|reason| Failure::refused(reason, admin.id))
    };
    confirm()?;
    let response = next.run(request).await;
    // A change confirms for itself, and may take away its maker's right.
    if matches!(right, Right::Inspect(_)) {
        confirm()?;
    }
    Ok(response)
}

/// For each right, `permitted` or the reason why not.
pub async fn me(State(monitor): Shared, Extension(admin): Extension<Admin>) -> Json<Value> {
    let (snapshot, now) = (monitor.snapshot(), monitor.clock.now());
    let rights = Area::ALL.map(|area| {
        let verdicts = [Right::Inspect(area), Right::Administer(area)].map(|right| {
            (right.action(), reason::name(admin.needing(right).map_or(Ok(()), |errand| errand.verdict(&snapshot, now))))
        });
        (area.name(), Value::from_iter(verdicts))
    });
    let title = snapshot.site.config.settings.sign_in.as_ref().and_then(|settings| settings.title.as_ref());
    Json(json!({
        "name": admin.name,
        "signed_in": admin.errand.is_some(),
        "title": title,
        "version": env!("CARGO_PKG_VERSION"),
        "builtin_issuer": snapshot.issuers.builtin().map(|issuer| issuer.name()),
        "rights": Value::from_iter(rights),
    }))
}

/// The one that the request was sent to, if people can sign in on it.
pub fn console_origin<'a>(headers: &HeaderMap, snapshot: &'a Snapshot) -> Option<&'a Origin> {
    let (host, settings) = (headers.get(header::HOST)?, snapshot.site.config.settings.sign_in.as_ref()?);
    settings.consoles.iter().find(|origin| origin.has_authority(host.as_bytes()))
}

/// Every spelling of an id gives the same path. An id that no path could hold, such as `a//b`, is left out of it.
fn as_policies_see(head: &Parts, origin: &Origin) -> Option<HttpRequest> {
    const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/');
    let path = percent_encode(&Vec::from_iter(percent_decode_str(head.uri.path())), ESCAPED).to_string();
    // A stored policy's name is the same in any letter case.
    let path = if path.starts_with("/v1/policies/") { path.to_ascii_lowercase() } else { path };
    let request = |path: &str| HttpRequest::new(head.method.clone(), origin.authority(), path.as_bytes()).ok();
    request(&path).or_else(|| request(&String::from_iter(path.split_inclusive('/').take(3))))
}

fn is_at_admin_address(head: &Parts) -> bool {
    head.extensions.get::<Arrival>().is_some_and(|arrival| arrival.at_admin_address)
}

/// The token is read with the other files, so a reload replaces it.
fn has_admin_token(head: &Parts, snapshot: &Snapshot) -> bool {
    let given = sso::bearer_token(&head.headers);
    let is_right = |(given, token): (&str, &String)| given.as_bytes().ct_eq(token.as_bytes()).into();
    is_at_admin_address(head) && given.zip(snapshot.site.admin_token.as_ref()).is_some_and(is_right)
}

/// A browser sends the cookie whichever page asks, and another port of the same host counts as the same site.
fn is_from_elsewhere(head: &Parts, snapshot: &Snapshot) -> bool {
    let origin = console_origin(&head.headers, snapshot).filter(|_| head.headers.contains_key(header::COOKIE));
    origin.is_some_and(|origin| match head.method.is_safe() {
        true => head.headers.get("sec-fetch-site").is_some_and(|site| site != "same-origin" && site != "none"),
        false => !sso::comes_from(&head.headers, origin),
    })
}
