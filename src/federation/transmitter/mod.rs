//! The transmitter and context provider: what parties call, and what is sent to them.

mod delivery;
mod guesses;
mod metadata;
mod streams;
mod subjects;
mod tokens;
mod upkeep;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use http::{Method, StatusCode, header};
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use serde_json::{Value as Json, json};
use smol_str::SmolStr;

use crate::config::json::{self, Keys};
use crate::facts::{Delivery, EventStream, Invalid};
use crate::identity::{Party, Signer};
use crate::monitor::{ChangeError, Edit, Mode, Monitor, Snapshot};
use crate::sso::{self, Outcome, Response, Visit, respond};

const GUARDED: [&str; 6] = ["/streams", "/status", "/subjects/add", "/subjects/remove", "/verification", "/context"];
/// The stream's id follows.
const POLL_PATH: &str = "/poll/";
const NO_STREAM: &str = "This party has no stream with this id.";

pub struct Transmitter {
    monitor: Arc<Monitor>,
    guesses: guesses::Guesses,
    /// By party.
    last_verification: Mutex<HashMap<SmolStr, Instant>>,
    trouble: Mutex<HashMap<SmolStr, String>>,
}

/// A call by a party that has shown a token.
struct Exchange<'a> {
    transmitter: &'a Transmitter,
    snapshot: &'a Snapshot,
    visit: &'a Visit<'a>,
    party: &'a Arc<Party>,
    bearer: tokens::Bearer,
    issuer: &'a str,
}

impl Transmitter {
    pub fn new(monitor: Arc<Monitor>) -> Arc<Self> {
        let (guesses, last_verification, trouble) = Default::default();
        Arc::new(Self { monitor, guesses, last_verification, trouble })
    }

    /// Without a party there is nothing here.
    pub async fn serve(&self, path: &str, visit: &Visit<'_>) -> Option<Response> {
        let snapshot = Arc::clone(&self.monitor.snapshot());
        let issuer = issuer_of(&snapshot).filter(|_| !snapshot.site.peers.parties.is_empty())?;
        let document = |json: Json| Some(reply(StatusCode::OK, &json));
        let outcome = match (visit.method, path) {
            (&Method::GET, "/.well-known/ssf-configuration") => return document(metadata::of_transmitter(&issuer)),
            (&Method::GET, "/.well-known/uma2-configuration") => {
                return document(metadata::of_authorization_server(&issuer));
            }
            (&Method::GET, "/keys") => return document(json!({"keys": [self.signer(&snapshot).jwk]})),
            (&Method::POST, "/token") => self.token(&snapshot, visit).await,
            _ if GUARDED.contains(&path) || path.starts_with(POLL_PATH) => match self.authenticate(&snapshot, visit) {
                Ok((party, bearer)) => {
                    Exchange { transmitter: self, snapshot: &snapshot, visit, party, bearer, issuer: &issuer }
                        .serve(path)
                        .await
                }
                Err(refusal) => Err(refusal),
            },
            _ => return None,
        };
        Some(outcome.unwrap_or_else(|refusal| *refusal))
    }

    pub fn status(&self) -> Json {
        let snapshot = self.monitor.snapshot();
        let describe = |party: &Arc<Party>| {
            let (config, trouble) = (&party.config, self.trouble.lock());
            let stream = snapshot.facts.record::<EventStream>(config.name()).map(|stream| {
                let delivery = if stream.delivery == Delivery::Poll { "poll" } else { "push" };
                json!({"id": stream.id, "delivery": delivery, "status": stream.status, "queued": stream.queued})
            });
            json!({"name": config.name(), "label": config.label(), "fields": config.fields, "stream": stream, "trouble": trouble.get(config.name())})
        };
        snapshot.site.peers.parties.iter().map(describe).collect()
    }

    fn signer<'a>(&'a self, snapshot: &'a Snapshot) -> &'a Signer {
        snapshot.site.peers.signer.as_ref().unwrap_or(&self.monitor.event_signer)
    }

    /// A refusal inside `change` undoes all of it.
    async fn change<T: Send + 'static>(
        &self,
        change: impl FnOnce(&mut Edit) -> Result<T, ChangeError> + Clone + Send + 'static,
    ) -> Outcome<T> {
        self.monitor.change_async(Mode::Apply, change).await.map(|applied| applied.value).map_err(|error| match error {
            ChangeError::Missing(cause) => refuse(StatusCode::NOT_FOUND, "not_found", &cause),
            ChangeError::Stale(cause) => refuse(StatusCode::CONFLICT, "conflict", &cause),
            ChangeError::Invalid(Invalid(cause)) => malformed(&cause),
            other => {
                tracing::error!("a party's call was not stored: {other}");
                refuse(StatusCode::SERVICE_UNAVAILABLE, "temporarily_unavailable", "It could not be stored.")
            }
        })
    }
}

impl Exchange<'_> {
    async fn serve(&self, path: &str) -> Outcome {
        let method = self.visit.method;
        self.bearer.check_scope(
            method == Method::GET || path.starts_with(POLL_PATH),
            matches!(path, "/subjects/add" | "/context"),
        )?;
        match (method, path) {
            (&Method::GET, "/streams") => self.read_streams(),
            (&Method::POST, "/streams") => self.create_stream().await,
            (&Method::PATCH | &Method::PUT, "/streams") => self.update_stream().await,
            (&Method::DELETE, "/streams") => self.delete_stream().await,
            (&Method::GET, "/status") => self.read_status(),
            (&Method::POST, "/status") => self.set_status().await,
            (&Method::POST, "/verification") => self.verify().await,
            (&Method::POST, "/subjects/add") => self.add_subject().await,
            (&Method::POST, "/subjects/remove") => self.remove_subject().await,
            (&Method::POST, "/context") => self.answer_inquiry(),
            (&Method::POST, _) if let Some(id) = path.strip_prefix(POLL_PATH) => self.poll(id).await,
            _ => Err(refuse(StatusCode::METHOD_NOT_ALLOWED, "invalid_request", "This method is not served here.")),
        }
    }

    fn name(&self) -> &SmolStr {
        self.party.config.name()
    }

    fn body<T: DeserializeOwned>(&self) -> Outcome<T> {
        let text = if self.visit.form.is_empty() { b"{}" } else { self.visit.form };
        let json = json::parse(text, Keys::Exact)
            .ok()
            .filter(Json::is_object)
            .ok_or_else(|| malformed("The body must be a JSON object."))?;
        serde_json::from_value(json).map_err(|error| malformed(&error.to_string()))
    }

    /// The party's own, if it has this id.
    fn stream(&self, id: &str) -> Outcome<&EventStream> {
        let found = self.snapshot.facts.record::<EventStream>(self.name()).filter(|stream| stream.id == id);
        found.map(|stream| &**stream).ok_or_else(|| refuse(StatusCode::NOT_FOUND, "not_found", NO_STREAM))
    }

    /// Changes the party's stream, if it still is the one with this id. `change` gets its key.
    async fn change_stream<T: Send + 'static>(
        &self,
        id: &str,
        change: impl FnOnce(&mut Edit, &SmolStr, EventStream) -> Result<T, Invalid> + Clone + Send + 'static,
    ) -> Outcome<T> {
        let (party, id) = (self.name().clone(), id.to_owned());
        let changed = self.transmitter.change(move |edit| {
            let stream = edit.facts.facts().record::<EventStream>(&party).filter(|stream| stream.id == id);
            let stream = EventStream::clone(stream.ok_or_else(|| ChangeError::Missing(NO_STREAM.to_owned()))?);
            Ok(change(edit, &party, stream)?)
        });
        changed.await
    }

    fn record(&self, what: &str, detail: Json) {
        let line = json!({"request_id": self.visit.id, "ip": self.visit.address, "party": self.name(), "call": what, "detail": detail});
        self.transmitter.monitor.audit.record("party", &line);
    }
}

fn issuer_of(snapshot: &Snapshot) -> Option<String> {
    Some(format!("{}{}/ssf", snapshot.site.config.settings.sign_in.as_ref()?.home()?, sso::PREFIX))
}

fn reply(status: StatusCode, body: &Json) -> Response {
    respond(status, &[(header::CONTENT_TYPE, "application/json")], body.to_string())
}

fn empty(status: StatusCode) -> Response {
    respond(status, &[], String::new())
}

fn refuse(status: StatusCode, code: &str, description: &str) -> Box<Response> {
    Box::new(reply(status, &json!({"error": code, "error_description": description})))
}

fn malformed(description: &str) -> Box<Response> {
    refuse(StatusCode::BAD_REQUEST, "invalid_request", description)
}
