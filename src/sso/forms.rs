//! Answers to a form that was not carried out. A redirect would drop it without a word.

use http::{Method, StatusCode, header};

use super::PREFIX;
use super::visit::{Context, Outcome, Response, redirect};
use crate::monitor::{ChangeError, Remedy};

pub const UNCHANGED: &str = "Nothing was changed.";

impl Context<'_> {
    /// Leads to `target` through a sign-in, or a stronger one. A form is first answered with `text`.
    pub(super) fn sign_in_first(&self, target: &str, remedy: Option<&Remedy>, text: &str) -> Outcome {
        if self.visit.method != Method::POST {
            return self.set_out(target, remedy);
        }
        let heading = if remedy.is_some() { "This needs a stronger sign-in" } else { "You are no longer signed in" };
        let page = self.page(heading).text(format!("{text} Sign in, and then make the change again."));
        if remedy.is_none() {
            return Ok(page.link("Sign in", target.to_owned()).respond(StatusCode::UNAUTHORIZED));
        }
        // The page itself may open with the weaker sign-in, so the link starts the step-up.
        let departure = self.set_out(target, remedy)?;
        let address = departure.headers().get(header::LOCATION).and_then(|address| address.to_str().ok());
        let mut response = page.link("Sign in", address.unwrap_or(target).to_owned()).respond(StatusCode::UNAUTHORIZED);
        for cookie in departure.headers().get_all(header::SET_COOKIE) {
            response.headers_mut().append(header::SET_COOKIE, cookie.clone());
        }
        Ok(response)
    }

    /// Leads to one of the pages that only the home origin serves.
    pub(super) fn lead_home(&self, path: &str) -> Response {
        let address = format!("{}{PREFIX}{path}", self.home);
        if self.visit.method != Method::POST {
            return redirect(&address);
        }
        self.page("This page has moved").text(UNCHANGED).link("Open it again", address).respond(StatusCode::CONFLICT)
    }
}

/// The status and heading for a change that failed.
pub fn failure(error: &ChangeError) -> (StatusCode, String) {
    match error {
        ChangeError::Stale(_) | ChangeError::Invalid(_) => (StatusCode::CONFLICT, error.to_string()),
        ChangeError::Refused(..) => (StatusCode::FORBIDDEN, "You have no access".to_owned()),
        _ => (StatusCode::SERVICE_UNAVAILABLE, "The change could not be stored".to_owned()),
    }
}
