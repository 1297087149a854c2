//! The responses that the gateway writes itself. They reveal no policy and no attribute.

use bytes::Bytes;
use http::{Method, StatusCode, header};
use pingora_core::protocols::http::{HttpTask, ServerSession};
use pingora_http::{RequestHeader, ResponseHeader};
use serde_json::json;

use super::{Connection, Next, cors, credential, headers};
use crate::identity::Lack;
use crate::monitor::Refusal;
use crate::reason::Reason;
use crate::sso;
use crate::telemetry::RequestId;

const PROBLEM: &str = "application/problem+json";

impl Connection {
    /// With the CORS headers of the request's route.
    pub(super) async fn refuse(&self, session: &mut ServerSession, id: RequestId, refusal: &Refusal) -> Next {
        let cors = self.cors_of_refusal(session.req_header()).unwrap_or_default();
        refuse_with(session, id, refusal, &cors).await
    }
}

pub async fn refuse(session: &mut ServerSession, id: RequestId, refusal: &Refusal) -> Next {
    refuse_with(session, id, refusal, &Vec::new()).await
}

async fn refuse_with(session: &mut ServerSession, id: RequestId, refusal: &Refusal, more: &cors::Fields) -> Next {
    let (status, is_browser) = (status(refusal.reason), wants_page(session.req_header()));
    let (kind, body) = if is_browser {
        ("text/html; charset=utf-8", page(status, id, refusal))
    } else {
        (PROBLEM, problem(status, id, refusal))
    };
    let challenge = challenge(refusal).map(|bearer| credential::challenge(bearer, session.req_header(), refusal));
    let mut fields = vec![(header::CONTENT_TYPE, kind), (headers::REQUEST_ID, id.as_str())];
    fields.extend(challenge.as_deref().map(|challenge| (header::WWW_AUTHENTICATE, challenge)));
    fields.extend(
        is_browser.then_some((header::CONTENT_SECURITY_POLICY, "default-src 'none'; style-src 'unsafe-inline'")),
    );
    let retry_after = refusal.retry_after.map(|seconds| seconds.to_string());
    fields.extend(retry_after.as_deref().map(|seconds| (header::RETRY_AFTER, seconds)));
    fields.extend(more.iter().map(|(name, value)| (name.clone(), value.as_str())));
    send(session, sso::respond(status, &fields, body)).await
}

pub fn wants_page(head: &RequestHeader) -> bool {
    headers::tokens(&head.headers, header::ACCEPT).next().is_some_and(|kind| kind.starts_with("text/html"))
}

/// A whole HTTP/1.1 response, for a head that pingora could not read.
pub fn unparsed(id: RequestId, refusal: &Refusal) -> Vec<u8> {
    let status = if refusal.reason == Reason::TooLarge {
        StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE
    } else {
        status(refusal.reason)
    };
    let body = problem(status, id, refusal);
    format!(
        "HTTP/1.1 {status}\r\nContent-Type: {PROBLEM}\r\nContent-Length: {}\r\nConnection: close\r\n\r\n{body}",
        body.len()
    )
    .into()
}

pub async fn send(session: &mut ServerSession, response: sso::Response) -> Next {
    let (head, body) = response.into_parts();
    let mut head = ResponseHeader::from(head);
    if head.set_content_length(body.len()).is_err() {
        return Next::Leave;
    }
    let is_bodiless = session.req_header().method == Method::HEAD || body.is_empty();
    let mut tasks = vec![HttpTask::Header(Box::new(head), is_bodiless)];
    tasks.extend((!is_bodiless).then(|| HttpTask::Body(Some(Bytes::from(body)), true)));
    // No grant bounds this wait, and an HTTP/2 client can refuse to take the body.
    match pingora_timeout::timeout(super::IDLE_TIMEOUT, session.response_duplex_vec(tasks)).await {
        Ok(Ok(_)) => Next::Reuse,
        _ => Next::Leave,
    }
}

fn status(reason: Reason) -> StatusCode {
    match reason {
        Reason::NoCredentials | Reason::InvalidToken | Reason::Expired | Reason::Revoked | Reason::StepUp => {
            StatusCode::UNAUTHORIZED
        }
        Reason::NoPermit | Reason::Forbidden | Reason::PolicyError | Reason::BadOrigin => StatusCode::FORBIDDEN,
        Reason::NoRoute => StatusCode::NOT_FOUND,
        Reason::BadRequest => StatusCode::BAD_REQUEST,
        Reason::TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
        Reason::RateLimited | Reason::TooManyStreams | Reason::TooManyFailures => StatusCode::TOO_MANY_REQUESTS,
        Reason::Unavailable | Reason::Shutdown => StatusCode::SERVICE_UNAVAILABLE,
        Reason::BadGateway => StatusCode::BAD_GATEWAY,
        Reason::UpstreamTimeout => StatusCode::GATEWAY_TIMEOUT,
    }
}

/// RFC 6750, and RFC 9470 for a sign-in that is too weak.
pub fn challenge(refusal: &Refusal) -> Option<String> {
    const WEAK: &str = r#", error="insufficient_user_authentication""#;
    let parameters = match (refusal.reason, &refusal.remedy) {
        (Reason::NoCredentials, _) => String::new(),
        (Reason::StepUp, None) => {
            format!(r#"{WEAK}, error_description="No sign-in known to the gateway would be enough""#)
        }
        (Reason::StepUp, Some(remedy)) if remedy.acr.is_empty() => format!(r#"{WEAK}, max_age="0""#),
        (Reason::StepUp, Some(remedy)) => format!(r#"{WEAK}, acr_values="{}", max_age="0""#, remedy.acr),
        (reason, _) => reason.is_credential().then(|| r#", error="invalid_token""#.to_owned())?,
    };
    Some(format!(r#"Bearer realm="watchgate"{parameters}"#))
}

/// Only the gateway's own fixed sentences, never text from the request.
fn detail(refusal: &Refusal) -> &str {
    match (refusal.reason, &refusal.detail) {
        (Reason::BadRequest | Reason::TooLarge, Some(detail)) => detail,
        (Reason::BadRequest | Reason::TooLarge, None) => {
            "The path has an encoded slash that its route does not take, or that could be read as another route or resource."
        }
        _ if refusal.lacks == Some(Lack::Certificate) => "This needs a client certificate.",
        _ if refusal.lacks.is_some() => "This token needs the DPoP scheme and a valid proof.",
        (Reason::NoCredentials, _) => "This needs a bearer token.",
        (Reason::InvalidToken, _) => "The token is not valid here.",
        (Reason::Expired, _) => "The token has expired.",
        (Reason::Revoked, _) => "The token has been revoked.",
        (Reason::StepUp, _) if refusal.remedy.is_some() => "This needs a stronger sign-in.",
        (Reason::StepUp, _) => {
            "This needs more trust than any sign-in that is known to be open to you would give just now."
        }
        (Reason::NoPermit | Reason::Forbidden | Reason::PolicyError, _) => "You are not allowed to do this.",
        (Reason::BadOrigin, _) => "This cannot be done from a page of another site.",
        (Reason::RateLimited, _) => "You have made too many requests. Try again later.",
        (Reason::TooManyStreams, _) => "Too many of your requests and streams are open.",
        (Reason::TooManyFailures, _) => "Too many invalid tokens have come from your address. Try again later.",
        (Reason::NoRoute, _) => "There is nothing at this address.",
        (Reason::Unavailable | Reason::Shutdown, _) => "The gateway cannot serve this just now. Try again.",
        (Reason::BadGateway, _) => "The service behind the gateway failed.",
        (Reason::UpstreamTimeout, _) => "The service behind the gateway did not answer in time.",
    }
}

fn problem(status: StatusCode, id: RequestId, refusal: &Refusal) -> String {
    let title = status.canonical_reason();
    json!({"title": title, "status": status.as_u16(), "detail": detail(refusal), "reason": refusal.reason, "request_id": id}).to_string() + "\n"
}

fn page(status: StatusCode, id: RequestId, refusal: &Refusal) -> String {
    let (detail, reason) = (detail(refusal).replace('&', "&amp;").replace('<', "&lt;"), refusal.reason);
    format!(
        "<!doctype html>\n<html lang=\"en\"><meta charset=\"utf-8\"><meta name=\"viewport\" content=\"width=device-width\">\n\
         <title>{status}</title>\n\
         <style>:root{{color-scheme:light dark}}body{{font:1rem/1.5 system-ui,sans-serif;max-width:32rem;margin:20vh auto;padding:0 1rem}}</style>\n\
         <h1>{status}</h1>\n<p>{detail}</p>\n<p><small>Reason <code>{reason}</code>, request <code>{id}</code></small></p></html>\n"
    )
}
