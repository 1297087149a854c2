//! Asking a context provider whether a network and a device are usual, and keeping its answers fresh.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;
use parking_lot::Mutex;
use serde_json::{Map, Value as Json, json};
use tokio::sync::mpsc;

use super::Receiver;
use super::calls::Call;
use crate::config::Field;
use crate::facts::{Answer, Facts, Inquiry, Invalid};
use crate::federation::Federation;
use crate::monitor::{self, Edit, Mode};
use crate::quota::Quota;
use crate::telemetry::METRICS;

/// Questions for requests, half of them about one subject; and as many for open streams.
const UNDER_WAY: usize = 2048;
const MAX_ANSWERS: usize = 200_000;
const ANSWERS_PER_SUBJECT: usize = 64;
/// How long a refusal counts, in case the notice of a later grant goes astray.
const UNGRANTED_SECONDS: i64 = 60;

/// Runs for ever. A call goes on after its request has given up, so that the next request finds its answer.
pub async fn keep_asking(federation: Arc<Federation>, mut calls: mpsc::Receiver<monitor::Call>) {
    let room = Quota::new(UNDER_WAY);
    while let Some((inquiry, done)) = calls.recv().await {
        if let Some((receiver, place)) = federation.receiver(&inquiry.source).zip(room.take(&inquiry.subject)) {
            tokio::spawn(async move {
                if receiver.inquire(inquiry).await {
                    let _has_given_up = done.send(());
                }
                drop(place);
            });
        }
    }
}

/// Runs for ever. It asks again for open streams, and forgets the answers that have run out.
pub async fn keep_answers_fresh(federation: Arc<Federation>) {
    let (monitor, under_way) = (&federation.monitor, Arc::new(Mutex::new(HashSet::new())));
    loop {
        tokio::time::sleep(Duration::from_millis(500)).await;
        if monitor.snapshot().facts.answers.is_empty() {
            continue;
        }
        let due = monitor.blocking(|monitor| {
            let (snapshot, now) = (Arc::clone(&monitor.snapshot()), monitor.clock.now());
            let due = snapshot.facts.answers.iter().filter(|(_, answer)| answer.due <= now);
            let (over, due): (Vec<_>, Vec<_>) = due.partition(|(_, answer)| answer.expires <= now);
            let forget = |edit: &mut Edit| {
                for (inquiry, _) in &over {
                    if edit.facts.facts().answers.get(*inquiry).is_some_and(|answer| answer.expires <= now) {
                        edit.facts.set_answer((*inquiry).clone(), None);
                    }
                }
                Ok(())
            };
            if !over.is_empty()
                && let Err(error) = monitor.change(Mode::Own, forget)
            {
                tracing::error!("old answers were not forgotten: {error}");
            }
            monitor.needed_by_streams(due.into_iter().map(|(inquiry, _)| inquiry.clone()).collect())
        });
        for inquiry in due.await {
            let (receiver, mut asking) = (federation.receiver(&inquiry.source), under_way.lock());
            if let Some(receiver) = receiver.filter(|_| asking.len() < UNDER_WAY && asking.insert(inquiry.clone())) {
                let under_way = under_way.clone();
                tokio::spawn(async move {
                    receiver.inquire(inquiry.clone()).await;
                    under_way.lock().remove(&inquiry);
                });
            }
        }
    }
}

impl Receiver {
    /// Whether an answer is published now.
    async fn inquire(&self, inquiry: Inquiry) -> bool {
        let (config, subject) = (&self.source.config, inquiry.subject.clone());
        // Right after a start or a reload the stream is still being set up.
        let ready = async {
            let _is_set_up = self.stream.subscribe().wait_for(Option::is_some).await.is_ok();
            self.turn(&subject).await
        };
        let result = match tokio::time::timeout(config.timeout().0, ready).await {
            Err(_) => Err("it is busy, or its stream is not set up".to_owned()),
            Ok(_)
                if self
                    .monitor
                    .snapshot()
                    .facts
                    .answers
                    .get(&inquiry)
                    .is_some_and(|answer| answer.due > self.monitor.clock.now()) =>
            {
                return true;
            }
            Ok(_turn) => self.ask_and_publish(inquiry).await,
        };
        METRICS
            .inquiries
            .with_label_values(&[config.name().as_str(), if result.is_ok() { "answered" } else { "failed" }])
            .inc();
        if let Err(cause) = &result {
            self.monitor.audit.record(
                "inquiry",
                &json!({"source": config.name(), "about": subject, "result": "failed", "detail": cause}),
            );
        }
        result.is_ok()
    }

    async fn ask_and_publish(&self, inquiry: Inquiry) -> Result<(), String> {
        let (config, used) = (&self.source.config, self.ask(&inquiry).await?);
        let [ip, device] = ["ip", "device"].map(|name| used.get(name).and_then(Json::as_bool));
        let seconds = if ip.or(device).is_some() { config.cache() } else { config.cache().min(UNGRANTED_SECONDS) };
        // Time enough to ask again for an open stream before it would be cut.
        let grace = 3 + 2 * config.timeout().whole_seconds();
        let published = self.change(Mode::Own, move |edit| {
            // A grant that came in while this answer was on its way has not found it yet.
            let facts = edit.facts.facts();
            let granted = facts.hearsay(&inquiry.subject, &inquiry.source).map(|hearsay| &hearsay.link.granted);
            let lacks = |field, part: Option<bool>| part.is_none() && granted.is_some_and(|all| all.contains(&field));
            let due =
                edit.now() + if lacks(Field::UsedIp, ip) || lacks(Field::UsedDevice, device) { 1 } else { seconds };
            if let Some(spare) = room_for(&inquiry, facts)? {
                edit.facts.set_answer(spare, None);
            }
            edit.facts.set_answer(inquiry, Some(Answer { ip, device, due, expires: due + grace }));
            Ok(())
        });
        published.await.map(drop)
    }

    /// The network and the device are named to the provider only once the person has granted a question about them.
    async fn ask(&self, inquiry: &Inquiry) -> Result<Json, String> {
        for anew in [false, true] {
            let pass = self.pass(&inquiry.subject, anew).await?;
            let Some(pass) = pass.filter(|pass| pass.fields.iter().any(|field| field.is_derived())) else {
                return Ok(Json::Null);
            };
            let address = self
                .metadata()
                .and_then(|metadata| metadata.context_endpoint.clone())
                .ok_or("it is no context provider")?;
            let asked =
                [("ip", Field::UsedIp, Some(&inquiry.network)), ("device", Field::UsedDevice, inquiry.device.as_ref())];
            let asked = asked.into_iter().filter(|(_, field, _)| pass.fields.contains(field));
            let body: Map<_, _> = asked
                .map(|(name, _, value)| (name.to_owned(), json!(value)))
                .chain([("subject".to_owned(), pass.sub_id.clone())])
                .collect();
            let reply = self.call(Call { token: Some(&pass.token), ..Call::post(&address, &body.into()) }).await?;
            if reply.status != StatusCode::UNAUTHORIZED {
                return reply
                    .success("about a request")?
                    .body
                    .get("used")
                    .filter(|used| used.is_object())
                    .cloned()
                    .ok_or("its answer has no `used`".to_owned());
            }
        }
        Err("it refuses the token that it has just issued".to_owned())
    }
}

/// The answer that must go, if one must. The usual ones stay, or whoever has her token could crowd her out.
fn room_for(inquiry: &Inquiry, facts: &Facts) -> Result<Option<Inquiry>, Invalid> {
    let about_her = || facts.answers_about(&inquiry.subject);
    let is_full = facts.answers.len() >= MAX_ANSWERS || about_her().count() >= ANSWERS_PER_SUBJECT;
    if !is_full || facts.answers.contains_key(inquiry) {
        return Ok(None);
    }
    let is_usual = |answer: &Answer| [answer.ip, answer.device].into_iter().flatten().min() == Some(true);
    let spare = about_her().filter(|(_, answer)| !is_usual(answer)).min_by_key(|(_, answer)| answer.due);
    spare.map(|(spare, _)| Some(spare.clone())).ok_or_else(|| Invalid("too many answers are kept already".to_owned()))
}
