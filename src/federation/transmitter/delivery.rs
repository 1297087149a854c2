//! From the outbox to a party, by push or by poll. An event leaves the outbox only when it is acknowledged.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use http::{Method, StatusCode, header};
use serde::Deserialize;
use serde_json::{Map, Value as Json, json};
use smol_str::SmolStr;

use super::{Exchange, Transmitter, issuer_of, malformed, refuse, reply};
use crate::facts::{Delivery, EventStream, Queued, Status};
use crate::federation::Backoff;
use crate::identity::Party;
use crate::monitor::{Mode, Snapshot};
use crate::sso::Outcome;
use crate::telemetry::METRICS;

const EVENTS_AT_ONCE: usize = 100;
const LONG_POLL: Duration = Duration::from_secs(25);
/// Any other refusal is one that the receiver's operator can mend, so the event waits for that.
const FINAL_ERRORS: [&str; 3] = ["invalid_request", "access_denied", "invalid_state"];

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Poll {
    max_events: Option<usize>,
    return_immediately: bool,
    ack: Vec<String>,
    set_errs: BTreeMap<String, Json>,
}

/// What has become of an event.
#[derive(Clone)]
enum Fate {
    Delivered,
    /// With the receiver's error code.
    Refused(String),
    /// Its consent, or the operator's offer, has gone since it was queued.
    Withheld,
}

struct Batch {
    /// Signed events by their ids.
    sets: Map<String, Json>,
    withheld: Vec<(u64, Fate)>,
    has_more: bool,
}

impl Transmitter {
    /// Runs for ever. One event at a time, so that they arrive in order.
    pub async fn keep_pushing(self: Arc<Self>, party: Arc<Party>) {
        let (name, mut changes, mut backoff) =
            (party.config.name(), self.monitor.outboxes.subscribe(), Backoff::default());
        for result in ["delivered", "failed", "dropped"] {
            METRICS.signals_sent.with_label_values(&[name.as_str(), result]);
        }
        loop {
            match self.push_next(&party).await {
                Ok(has_pushed) => {
                    (backoff, _) = (Backoff::default(), self.trouble.lock().remove(name));
                    if !has_pushed && changes.changed().await.is_err() {
                        return;
                    }
                }
                Err(cause) => {
                    METRICS.signals_sent.with_label_values(&[name.as_str(), "failed"]).inc();
                    if self.trouble.lock().insert(name.clone(), cause.clone()).is_none_or(|before| before != cause) {
                        tracing::warn!("events for the party `{name}` wait: {cause}");
                    }
                    // A receiver that is back sets its stream up again, and need not wait out a long pause.
                    changes.mark_unchanged();
                    let news = async { (tokio::time::sleep(Duration::from_secs(1)).await, changes.changed().await) };
                    tokio::select! { () = backoff.wait() => {}, _ = news => {} }
                }
            }
        }
    }

    /// Whether there was one.
    async fn push_next(&self, party: &Party) -> Result<bool, String> {
        let (snapshot, name) = (Arc::clone(&self.monitor.snapshot()), party.config.name());
        let stream =
            snapshot.facts.record::<EventStream>(name).filter(|stream| stream.status == Status::Enabled).cloned();
        let Some((stream, queued)) = stream.zip(snapshot.facts.outbox(name).next().cloned()) else { return Ok(false) };
        let Delivery::Push { url, authorization } = &stream.delivery else { return Ok(false) };
        if snapshot.site.config.party(name).and_then(|current| current.push_url.as_ref()) != Some(url) {
            return Err("its stream's address is no longer the party's `push_url`".to_owned());
        }
        let token = self.sign(&snapshot, name, &stream, &queued)?;
        drop(snapshot);
        let fate = match token {
            None => Fate::Withheld,
            Some(token) => {
                let request = party
                    .web
                    .request(Method::POST, url)?
                    .header(header::CONTENT_TYPE, "application/secevent+jwt")
                    .header(header::ACCEPT, "application/json");
                let request =
                    authorization.iter().fold(request, |request, value| request.header(header::AUTHORIZATION, value));
                let response = party.web.send(request.body(token)).await?;
                match (response.status(), error_code(&serde_json::from_slice(response.body()).unwrap_or_default())) {
                    (status, _) if status.is_success() => Fate::Delivered,
                    (StatusCode::BAD_REQUEST, code) if FINAL_ERRORS.contains(&code.as_str()) => Fate::Refused(code),
                    (status, code) => return Err(format!("it answered {status} {code:?}")),
                }
            }
        };
        self.settle(name, &stream.id, vec![(queued.number, fate)]).await.map(|()| true)
    }

    /// `None` for an event that may no longer be sent. This is the one place where an event leaves.
    fn sign(
        &self,
        snapshot: &Snapshot,
        party: &str,
        stream: &EventStream,
        queued: &Queued,
    ) -> Result<Option<String>, String> {
        let (config, event) = (snapshot.site.config.party(party).ok_or("the party is gone")?, &queued.event);
        let is_granted = event.about.as_ref().is_none_or(|(subject, field)| {
            snapshot
                .facts
                .consent(subject, party)
                .is_some_and(|consent| consent.flowing(config, subject).contains(field))
        });
        let id = event_id(stream, queued.number);
        let claims = json!({
            "iss": issuer_of(snapshot),
            "aud": config.audience(),
            "iat": queued.at,
            "jti": id,
            "txn": id,
            "sub_id": event.sub_id,
            "events": {event.kind.as_str(): event.body},
        });
        is_granted.then(|| self.signer(snapshot).sign(&claims).ok_or_else(|| "signing failed".to_owned())).transpose()
    }

    /// Takes these events out of the outbox, if it still is that stream's.
    async fn settle(&self, party: &SmolStr, stream: &SmolStr, mut fates: Vec<(u64, Fate)>) -> Result<(), String> {
        if fates.is_empty() {
            return Ok(());
        }
        let (name, stream) = (party.clone(), stream.clone());
        let settled = self.monitor.change_async(Mode::Own, move |edit| {
            let is_same = edit.facts.facts().record::<EventStream>(&name).is_some_and(|current| current.id == stream);
            fates.retain(|(number, _)| is_same && edit.facts.dequeue(&name, [*number]).is_ok_and(|count| count > 0));
            Ok(fates)
        });
        for (_, fate) in settled.await.map_err(|error| error.to_string())?.value {
            let result = match fate {
                Fate::Delivered => "delivered",
                Fate::Withheld => "withheld",
                Fate::Refused(code) => {
                    self.monitor
                        .audit
                        .record("signal_sent", &json!({"party": party, "result": "refused", "detail": code}));
                    "refused"
                }
            };
            METRICS.signals_sent.with_label_values(&[party.as_str(), result]).inc();
        }
        Ok(())
    }
}

impl Exchange<'_> {
    pub(super) async fn poll(&self, id: &str) -> Outcome {
        let (Poll { max_events, return_immediately, ack, set_errs }, stream) = (self.body()?, self.stream(id)?);
        if stream.delivery != Delivery::Poll {
            return Err(malformed("This stream is pushed."));
        }
        let number = |jti: &str| jti.strip_prefix(id)?.strip_prefix('-')?.parse().ok();
        let taken = ack.iter().filter_map(|jti| Some((number(jti)?, Fate::Delivered)));
        let refused = set_errs.iter().filter_map(|(jti, error)| Some((number(jti)?, Fate::Refused(error_code(error)))));
        let failed = |cause: String| refuse(StatusCode::SERVICE_UNAVAILABLE, "temporarily_unavailable", &cause);
        let (transmitter, mut changes) = (self.transmitter, self.transmitter.monitor.outboxes.subscribe());
        transmitter.settle(self.name(), &stream.id, taken.chain(refused).collect()).await.map_err(failed)?;

        let (limit, deadline) =
            (max_events.unwrap_or(EVENTS_AT_ONCE).min(EVENTS_AT_ONCE), tokio::time::Instant::now() + LONG_POLL);
        loop {
            let Batch { sets, withheld, has_more } = self.waiting(id, limit).map_err(failed)?;
            if sets.is_empty() && !withheld.is_empty() {
                transmitter.settle(self.name(), &stream.id, withheld).await.map_err(failed)?;
            } else if !sets.is_empty()
                || has_more
                || return_immediately
                || tokio::time::timeout_at(deadline, changes.changed()).await.is_err()
            {
                return Ok(reply(StatusCode::OK, &json!({"sets": sets, "moreAvailable": has_more})));
            }
        }
    }

    /// On the facts of this moment, not those of the poll's start.
    fn waiting(&self, id: &str, limit: usize) -> Result<Batch, String> {
        let (snapshot, mut sets, mut withheld) = (self.transmitter.monitor.snapshot(), Map::new(), Vec::new());
        let is_same_party =
            snapshot.site.peers.party(self.name()).is_some_and(|party| party.secret_digest == self.party.secret_digest);
        let stream = snapshot.facts.record::<EventStream>(self.name());
        let Some(stream) = stream.filter(|stream| {
            is_same_party && stream.id == id && stream.status == Status::Enabled && stream.delivery == Delivery::Poll
        }) else {
            return Ok(Batch { sets, withheld, has_more: false });
        };
        for queued in snapshot.facts.outbox(self.name()).take(limit) {
            match self.transmitter.sign(&snapshot, self.name(), stream, queued)? {
                Some(token) => drop(sets.insert(event_id(stream, queued.number), token.into())),
                None => withheld.push((queued.number, Fate::Withheld)),
            }
        }
        Ok(Batch { sets, withheld, has_more: stream.queued > limit })
    }
}

/// They sort as they were queued, since a poll's answer is an object and so has no order of its own.
fn event_id(stream: &EventStream, number: u64) -> String {
    format!("{}-{number:012}", stream.id)
}

fn error_code(document: &Json) -> String {
    document.get("err").and_then(Json::as_str).unwrap_or_default().chars().take(64).collect()
}
