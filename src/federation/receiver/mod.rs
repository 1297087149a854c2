//! The receiver: it takes one source's events, by push or by poll, and asks it about requests.

mod access;
mod answers;
mod calls;
mod effect;
mod keys;
mod poll;
mod stream;
mod subject;
mod token;

use std::sync::Arc;

pub use answers::{keep_answers_fresh, keep_asking};
use http::{StatusCode, header};
use parking_lot::Mutex;
use serde_json::{Value as Json, json};
use subtle::ConstantTimeEq;

use super::Federation;
use crate::clock::{self, Unix};
use crate::facts::{Heard, Invalid};
use crate::identity::SignalSource;
use crate::monitor::{ChangeError, Edit, Mode, Monitor};
use crate::sso::{Response, Visit, respond};
use crate::telemetry::{METRICS, RequestId};
use token::{Sealed, Verified};

pub struct Receiver {
    monitor: Arc<Monitor>,
    pub source: Arc<SignalSource>,
    calls: calls::Calls,
    keys: tokio::sync::Mutex<keys::Keys>,
    /// The id of the stream that the gateway has set up.
    stream: tokio::sync::watch::Sender<Option<String>>,
    access: access::Access,
    health: Mutex<Health>,
}

#[derive(Default)]
struct Health {
    verified: Option<Unix>,
    last_event: Option<Unix>,
    /// Why the stream does not work just now.
    trouble: Option<String>,
    /// What the transmitter last said of the stream, such as `paused`, and when.
    status: Option<(String, Unix)>,
}

/// Why an event was not taken.
#[derive(Debug)]
pub struct Fault {
    /// One of RFC 8935's, or [`Fault::UNAVAILABLE`].
    code: &'static str,
    description: String,
    /// The same event could be taken later, so it must not be given up.
    may_pass: bool,
}

impl Fault {
    const UNAVAILABLE: &str = "temporarily_unavailable";

    fn new(code: &'static str, description: impl Into<String>) -> Self {
        Self { code, description: description.into(), may_pass: code == Self::UNAVAILABLE }
    }

    fn malformed(description: impl Into<String>) -> Self {
        Self::new("invalid_request", description)
    }

    fn document(&self) -> Json {
        json!({"err": self.code, "description": self.description})
    }
}

/// `POST /ssf/push`. When it answers 202, the event is on disk and the streams that it ends are cut.
pub async fn take_push(federation: &Federation, visit: &Visit<'_>) -> Response {
    let mut source = None;
    let taken = async {
        let sealed = Sealed::parse(visit.form)?;
        let receiver = federation.receiver(sealed.issuer());
        let receiver = source
            .insert(receiver.ok_or_else(|| Fault::new("invalid_issuer", "its issuer is not a configured source"))?);
        let given = visit.headers.get(header::AUTHORIZATION).map_or(&[][..], |value| value.as_bytes());
        if receiver.source.config.push_url.is_some()
            && !bool::from(given.ct_eq(receiver.push_authorization().as_bytes()))
        {
            return Err(Fault::new("authentication_failed", "the stream's authorization header is missing or wrong"));
        }
        receiver.take(sealed, visit.id).await
    };
    let Err(fault) = taken.await else { return respond(StatusCode::ACCEPTED, &[], String::new()) };
    record_fault(&federation.monitor, source.as_deref(), visit.id, &fault);
    // A transmitter gives an event up at a 400.
    let status = if fault.may_pass { StatusCode::SERVICE_UNAVAILABLE } else { StatusCode::BAD_REQUEST };
    respond(
        status,
        &[(header::CONTENT_TYPE, "application/json"), (header::CONTENT_LANGUAGE, "en")],
        fault.document().to_string(),
    )
}

fn record_fault(monitor: &Monitor, receiver: Option<&Receiver>, id: RequestId, fault: &Fault) {
    let source = receiver.map(|receiver| receiver.source.config.name().as_str());
    METRICS.signals_received.with_label_values(&[source.unwrap_or_default(), "refused"]).inc();
    monitor.audit.record(
        "signal",
        &json!({"request_id": id, "source": source, "result": fault.code, "detail": fault.description}),
    );
}

impl Receiver {
    pub fn new(monitor: Arc<Monitor>, source: Arc<SignalSource>) -> Arc<Self> {
        for result in ["taken", "refused"] {
            METRICS.signals_received.with_label_values(&[source.config.name().as_str(), result]);
        }
        let (calls, keys, stream, access, health) = Default::default();
        Arc::new(Self { monitor, source, calls, keys, stream, access, health })
    }

    pub fn status(&self) -> Json {
        let (config, health) = (&self.source.config, self.health.lock());
        let delivery = if config.manages_stream() && config.push_url.is_none() { "poll" } else { "push" };
        let halted = health.status.as_ref().filter(|(status, _)| status != stream::ENABLED);
        let halted = halted.map(|(status, _)| format!("the transmitter has set the stream to {status:?}"));
        json!({
            "name": config.name(),
            "issuer": config.url(),
            "delivery": delivery,
            "stream_id": *self.stream.borrow(),
            "verified": health.verified.map(clock::format),
            "last_event": health.last_event.map(clock::format),
            "trouble": health.trouble.clone().or(halted),
        })
    }

    /// All of a token's events take effect, or none.
    async fn take(self: &Arc<Self>, sealed: Sealed<'_>, id: RequestId) -> Result<(), Fault> {
        let token: Verified = self.verify(sealed).await?;
        let (mut steps, kinds) = (self.read_events(&token)?, Vec::from_iter(token.events.keys().cloned()));
        for step in &mut steps {
            step.look_ahead(&self.monitor).await;
        }
        let invited: Vec<_> = steps.iter().flat_map(|step| step.invited()).collect();
        let (source, issued) = (self.source.clone(), token.issued);
        let stored = self.change(Mode::Apply, move |edit| {
            note_life(edit, &source, issued)?;
            steps.into_iter().map(|step| step.apply(edit, &source.config)).collect::<Result<Vec<_>, _>>()
        });
        let (cuts, named) = stored.await.map_err(|cause| Fault::new(Fault::UNAVAILABLE, cause))?;
        self.health.lock().last_event = Some(self.monitor.clock.now());
        invited.iter().for_each(|subject| self.subscribe(subject));
        let name = self.source.config.name();
        METRICS.signals_received.with_label_values(&[name.as_str(), "taken"]).inc();
        let line = json!({"request_id": id, "source": name, "result": "taken", "id": token.id, "events": kinds, "about": named.concat(), "streams_cut": cuts});
        self.monitor.audit.record("signal", &line);
        Ok(())
    }

    /// A change on this source's word, unless a reload has replaced it meanwhile. Also gives the number of cuts.
    async fn change<T: Send + 'static>(
        &self,
        mode: Mode,
        change: impl FnOnce(&mut Edit) -> Result<T, Invalid> + Clone + Send + 'static,
    ) -> Result<(usize, T), String> {
        let source = self.source.clone();
        let applied = self.monitor.change_async(mode, move |edit| {
            match edit.site.peers.sources.iter().any(|current| Arc::ptr_eq(current, &source)) {
                true => Ok(change(edit)?),
                false => Err(ChangeError::Stale("the configuration has just changed".to_owned())),
            }
        });
        applied.await.map(|applied| (applied.streams_cut(), applied.value)).map_err(|error| error.to_string())
    }

    fn push_authorization(&self) -> String {
        format!("Bearer {}", String::from_utf8_lossy(&self.monitor.sealer.tag(&["push", self.source.config.url()])))
    }
}

/// An event proves life as of its making, so that replaying one hides no silence.
fn note_life(edit: &mut Edit, source: &SignalSource, at: Unix) -> Result<(), Invalid> {
    let (Some(patience), url) = (source.config.silent_after.map(|period| period.whole_seconds()), source.config.url())
    else {
        return Ok(());
    };
    let (at, before) = (at.min(edit.now()), edit.facts.facts().record::<Heard>(url).map_or(0, |heard| heard.at));
    if at - before <= patience / 10 {
        return Ok(());
    }
    edit.end_silence(url);
    edit.facts.put_record(url, Heard { at })
}
