//! Single sign-on: browsers sign in here, at another provider or at the built-in issuer.
//!
//! A sign-in under way is a [`journey::Journey`] that the browser carries, sealed, so an anonymous
//! visitor makes the gateway remember nothing. It leads from the origin that was asked for to the home
//! origin, through a provider or the password form, and back with a one-time code.

mod account;
mod backchannel;
mod codes;
mod consent;
mod cookies;
mod devices;
mod finish;
mod forms;
mod issuer;
mod journey;
mod linking;
mod page;
mod password;
mod provider;
pub mod secrets;
mod throttle;
mod visit;

use std::sync::Arc;

pub use codes::Codes;
pub use cookies::{comes_from, is_our_cookie, sign_in_id};
use http::{Method, StatusCode};
pub use issuer::NoToken;
use visit::Context;
pub use visit::{Outcome, Response, Visit, bearer_token, respond, with_query};

use crate::monitor::{Monitor, Remedy};
use crate::reason::Reason;

/// All of the gateway's own paths start with it.
pub const PREFIX: &str = "/.watchgate";

pub struct Sso {
    monitor: Arc<Monitor>,
    pub hasher: secrets::Hasher,
    throttle: throttle::Throttle,
}

impl Sso {
    pub fn new(monitor: Arc<Monitor>) -> Arc<Self> {
        Arc::new(Self { monitor, hasher: Default::default(), throttle: Default::default() })
    }

    /// Answers a request for `PREFIX` followed by `path`; `None` when there is nothing there.
    pub async fn serve(&self, path: &str, visit: &Visit<'_>) -> Option<Response> {
        let (is_get, is_post) = (matches!(*visit.method, Method::GET | Method::HEAD), visit.method == Method::POST);
        match path {
            "/jwks.json" if is_get => {
                return Some(visit::document(serde_json::json!({"keys": [self.monitor.asserter.jwk]}).to_string()));
            }
            "/backchannel-logout" if is_post => return Some(self.backchannel_logout(visit).await),
            _ => {}
        }
        if let Some(response) = self.serve_issuer(path, visit).await {
            return Some(response);
        }
        let snapshot = Arc::clone(&self.monitor.snapshot());
        let context = Context::new(self, &snapshot, visit)?;
        if is_post && path != "/authorize" && !comes_from(visit.headers, context.origin) {
            return Some(context.stop(
                StatusCode::FORBIDDEN,
                "This form came from another site",
                "Open the page again and retry.",
            ));
        }
        let (at_home, is_get) = (context.is_home(), visit.method == Method::GET);
        let outcome = match path {
            "" | "/" | "/sign-out" if is_get => context.account().await,
            "/sign-out" if is_post => context.sign_out().await,
            "/sign-in" if is_get => context.sign_in().await,
            "/handoff" if is_get => context.take_handoff().await,
            "/callback" if is_get && at_home => context.callback().await,
            "/password" if is_post && at_home => context.check_password().await,
            "/code" if is_post && at_home => context.check_code().await,
            "/authorize" if (is_get || is_post) && at_home => context.authorize().await,
            "/new-password" if is_get || is_post => context.new_password().await,
            "/devices" if is_get || is_post => context.devices().await,
            "/consent" if (is_get || is_post) && context.has_parties() => context.consent().await,
            "/link" if (is_get || is_post) && at_home && context.has_parties() => context.link().await,
            "/unlink" if is_post && at_home && context.has_parties() => context.unlink().await,
            _ => return None,
        };
        Some(outcome.unwrap_or_else(|page| *page))
    }

    /// Sends a page navigation to sign in, and then back to `target`. `None` on an origin that takes no part.
    pub fn divert(&self, visit: &Visit<'_>, target: &str, remedy: Option<&Remedy>) -> Option<Response> {
        let snapshot = Arc::clone(&self.monitor.snapshot());
        Some(Context::new(self, &snapshot, visit)?.set_out(target, remedy).unwrap_or_else(|page| *page))
    }

    /// The page for a signed-in person whom no sign-in would help. It leads to their account, in case it is the wrong one.
    pub fn decline(&self, visit: &Visit<'_>, reason: Reason) -> Option<Response> {
        let (status, heading, text) = match reason {
            Reason::NoPermit | Reason::Forbidden | Reason::PolicyError => {
                (StatusCode::FORBIDDEN, "You have no access", "You are signed in, but not allowed to open this page.")
            }
            Reason::StepUp => (
                StatusCode::UNAUTHORIZED,
                "Signing in again would not help",
                "This page needs more trust than any sign-in would give you just now. Ask the operator.",
            ),
            _ => return None,
        };
        let snapshot = Arc::clone(&self.monitor.snapshot());
        let context = Context::new(self, &snapshot, visit).filter(|context| context.named_sign_in().is_some())?;
        Some(
            context
                .page(heading)
                .text(text)
                .link("Your account", format!("{PREFIX}/"))
                .reference(visit.id)
                .respond(status),
        )
    }
}
