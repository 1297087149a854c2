//! Fetching a stream's events: RFC 8936.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::Serialize;
use serde_json::{Map, Value as Json, json};

use super::calls::Call;
use super::stream::ENABLED;
use super::token::Sealed;
use super::{Fault, Receiver, note_life, record_fault};
use crate::monitor::Mode;
use crate::telemetry::RequestId;

const EVENTS_AT_ONCE: usize = 100;
/// A transmitter may hold a poll open. One that is still open after this long is made anew.
const POLL_TIMEOUT: Duration = Duration::from_secs(75);
/// For transmitters that answer at once.
const POLL_PAUSE: Duration = Duration::from_secs(1);

/// What a poll says of the events that the one before it brought.
#[derive(Default, PartialEq, Serialize)]
struct Receipt {
    ack: Vec<String>,
    #[serde(rename = "setErrs", skip_serializing_if = "Map::is_empty")]
    errors: Map<String, Json>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Poll<'a> {
    max_events: usize,
    return_immediately: bool,
    #[serde(flatten)]
    receipt: &'a Receipt,
}

impl Receiver {
    /// An event is acknowledged by the poll after it has taken effect. One that comes again does nothing twice.
    pub(super) async fn keep_polling(self: &Arc<Self>, address: &str) -> Result<Infallible, String> {
        let mut receipt = Receipt::default();
        loop {
            let body = json!(Poll { max_events: EVENTS_AT_ONCE, return_immediately: false, receipt: &receipt });
            let (asked, sent) = (Instant::now(), std::mem::take(&mut receipt));
            let reply = match self.call(Call { timeout: Some(POLL_TIMEOUT), ..Call::post(address, &body) }).await {
                Err(_) if asked.elapsed() >= POLL_TIMEOUT => continue,
                reply => reply?.success("for events")?,
            };
            let sets = reply.body.get("sets").and_then(Json::as_object).ok_or("its answer to a poll has no `sets`")?;
            receipt = self.take_batch(sets).await;
            if sets.is_empty() && self.source.config.silent_after.is_some() && self.is_flowing() {
                let source = self.source.clone();
                self.change(Mode::Own, move |edit| note_life(edit, &source, edit.now())).await?;
            }
            // The same receipt again means that the transmitter has not heeded it.
            if receipt == Receipt::default() || receipt == sent {
                tokio::time::sleep(POLL_PAUSE.saturating_sub(asked.elapsed())).await;
            }
        }
    }

    async fn take_batch(self: &Arc<Self>, sets: &Map<String, Json>) -> Receipt {
        let parsed = sets.iter().map(|(id, token)| (id, Sealed::parse(token.as_str().unwrap_or_default().as_bytes())));
        let mut batch: Vec<_> =
            parsed.map(|(id, sealed)| (sealed.as_ref().ok().and_then(Sealed::issued), id, sealed)).collect();
        batch.sort_by_key(|(issued, ..)| *issued);
        let (mut receipt, mut waiting) = (Receipt::default(), None);
        for (issued, id, sealed) in batch {
            // Within one second only arrival gives the order.
            if waiting.is_some() && issued == waiting {
                continue;
            }
            let request = RequestId::random();
            let taken = async { self.take(sealed?, request).await }.await;
            match taken.inspect_err(|fault| record_fault(&self.monitor, Some(self), request, fault)) {
                Ok(()) => receipt.ack.push(id.clone()),
                Err(fault) if fault.code == Fault::UNAVAILABLE => break,
                // One whose key is not known yet must not hold up a revocation behind it.
                Err(fault) if fault.may_pass => waiting = issued,
                Err(fault) => drop(receipt.errors.insert(id.clone(), fault.document())),
            }
        }
        receipt
    }

    /// Whether an empty answer means that nothing has happened.
    fn is_flowing(&self) -> bool {
        let health = self.health.lock();
        health.trouble.is_none() && health.status.as_ref().is_some_and(|(status, _)| status == ENABLED)
    }
}
