//! The stream that the gateway sets up at a source: creating it, and having it verified.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::{Method, StatusCode};
use serde_json::{Value as Json, json};

use super::calls::{Call, Metadata};
use super::{Fault, Receiver, effect};
use crate::clock::Unix;
use crate::federation::{Backoff, POLL, PUSH};
use crate::sso::with_query;
use crate::unique;

pub const ENABLED: &str = "enabled";
const LEGACY_PUSH: &str = "https://schemas.openid.net/secevent/risc/delivery-method/push";
/// This also finds out that a stream was deleted, and keeps it from being thought unused.
const VERIFY_EVERY: Duration = Duration::from_mins(5);

struct Stream {
    id: String,
    poll_address: Option<String>,
    verify_every: Duration,
}

impl Receiver {
    /// Runs for ever.
    pub async fn keep_stream(self: Arc<Self>) {
        let mut backoff = Backoff::default();
        loop {
            let since = Instant::now();
            let Err(cause) = self.run_stream().await;
            self.note_trouble(cause);
            if since.elapsed() > Duration::from_secs(30) {
                backoff = Backoff::default();
            }
            backoff.wait().await;
        }
    }

    fn note_trouble(&self, cause: String) {
        if self.health.lock().trouble.replace(cause.clone()).is_none_or(|before| before != cause) {
            tracing::warn!("the stream of the source `{}` does not work: {cause}", self.source.config.name());
        }
    }

    /// The gateway's states prove themselves, so one that was asked for before a restart still counts.
    pub(super) fn note_verification(&self, state: Option<&Json>, at: Unix) -> Result<(), Fault> {
        let Some(state) = state.filter(|state| !state.is_null() && self.source.config.manages_stream()) else {
            return Ok(());
        };
        let is_ours = |(nonce, tag): (&str, &str)| {
            self.monitor.sealer.is_tag(&["verification", self.source.config.url(), nonce], tag.as_bytes())
        };
        if !state.as_str().and_then(|state| state.split_once('.')).is_some_and(is_ours) {
            return Err(Fault::new("invalid_state", "this state was not asked for"));
        }
        let verified = &mut self.health.lock().verified;
        *verified = Some(at).max(*verified);
        Ok(())
    }

    /// By its time, so that an old `enabled` cannot make a paused stream pass for a quiet one.
    pub(super) fn note_status(&self, status: &str, at: Unix) {
        let (known, status) = (&mut self.health.lock().status, status.chars().take(20).collect::<String>());
        if known.as_ref().is_some_and(|(_, since)| at < *since) {
            return;
        }
        if status != ENABLED && known.as_ref().is_none_or(|(before, _)| *before != status) {
            tracing::warn!("the source `{}` has set its stream to {status:?}", self.source.config.name());
        }
        *known = Some((status, at));
    }

    async fn run_stream(self: &Arc<Self>) -> Result<Infallible, String> {
        let metadata = self.discover().await?;
        let stream = self.set_up(&metadata).await?;
        let is_new = self.stream.send_replace(Some(stream.id.clone())).is_none_or(|before| before != stream.id);
        if is_new && metadata.status_endpoint.is_none() {
            self.health.lock().status = Some((ENABLED.to_owned(), 0));
        }
        self.health.lock().trouble = None;
        let polling = async {
            match &stream.poll_address {
                Some(address) if self.monitor.is_elder() => self.keep_polling(address).await,
                _ => std::future::pending().await,
            }
        };
        tokio::select! {
            failed = self.keep_verifying(&metadata, &stream) => failed,
            failed = polling => failed,
            never = self.keep_subscribing() => never,
        }
    }

    /// Takes over the client's stream if it has one, so that nothing queued there is lost.
    async fn set_up(&self, metadata: &Metadata) -> Result<Stream, String> {
        let (config, address) = (
            &self.source.config,
            metadata.configuration_endpoint.as_deref().ok_or("it has no `configuration_endpoint`")?,
        );
        let delivery = match &config.push_url {
            Some(url) => {
                json!({"method": PUSH, "endpoint_url": url, "authorization_header": self.push_authorization()})
            }
            None => json!({"method": POLL}),
        };
        let mut wanted =
            json!({"delivery": delivery, "events_requested": effect::requested(config), "description": "Watchgate"});
        let listed = self.call(Call::get(address)).await?;
        let listed =
            if listed.status == StatusCode::NOT_FOUND { Json::Null } else { listed.success("for the streams")?.body };
        let all = listed.as_array().map_or(std::slice::from_ref(&listed), Vec::as_slice);
        let is_ours =
            |stream: &&Json| match (stream.pointer("/delivery/method").and_then(Json::as_str), &config.push_url) {
                (Some(PUSH | LEGACY_PUSH), Some(url)) => {
                    stream.pointer("/delivery/endpoint_url").is_some_and(|own| own == url)
                }
                (method, url) => method == Some(POLL) && url.is_none(),
            };
        let existing = all
            .iter()
            .find(is_ours)
            .or_else(|| all.iter().find(|stream| stream.get("description") == wanted.get("description")));
        let stream = match existing {
            None if !self.monitor.is_elder() => return Err("another node has yet to set it up".to_owned()),
            None => self.call(Call::post(address, &wanted)).await?.success("for a stream")?.body,
            Some(existing) => {
                wanted
                    .as_object_mut()
                    .map(|members| members.insert("stream_id".to_owned(), json!(existing.get("stream_id"))));
                let reply = self.call(Call { method: Method::PATCH, ..Call::post(address, &wanted) }).await?;
                // Not every transmitter can update a stream, and one that is ours already need not be.
                match reply.success("to update the stream").map(|reply| reply.body) {
                    Ok(updated) if updated.is_object() => updated,
                    result if !is_ours(&existing) => result.and(Err("it has not updated the stream yet".to_owned()))?,
                    _ => existing.clone(),
                }
            }
        };
        self.accept(&stream)
    }

    fn accept(&self, stream: &Json) -> Result<Stream, String> {
        let (config, text) = (&self.source.config, |pointer| stream.pointer(pointer).and_then(Json::as_str));
        if text("/iss") != Some(config.url()) {
            return Err("its stream names another issuer".to_owned());
        }
        let audience = stream.get("aud").unwrap_or(&Json::Null);
        let named = audience.as_array().map_or(std::slice::from_ref(audience), Vec::as_slice);
        if !named.iter().any(|named| config.audience.iter().any(|ours| named == ours)) {
            return Err(format!(
                "its stream is for the audience {:.200}, which is not in the source's `audience`",
                audience.to_string()
            ));
        }
        let least = stream.get("min_verification_interval").and_then(Json::as_u64).unwrap_or(0).clamp(1, 86_400);
        let wished = config.silent_after.map_or(VERIFY_EVERY, |patience| (patience.0 / 3).min(VERIFY_EVERY));
        let poll_address = config
            .push_url
            .is_none()
            .then(|| text("/delivery/endpoint_url").ok_or("its stream has no address to poll"));
        Ok(Stream {
            id: text("/stream_id").ok_or("its stream has no id")?.to_owned(),
            poll_address: poll_address.transpose()?.map(str::to_owned),
            verify_every: wished.max(Duration::from_secs(least)),
        })
    }

    /// A failure here must not stop the polls, which find out by themselves that the stream is gone.
    async fn keep_verifying(&self, metadata: &Metadata, stream: &Stream) -> Result<Infallible, String> {
        let mut backoff = Backoff::default();
        loop {
            match self.check_stream(metadata, stream).await {
                Ok(pause) => {
                    (self.health.lock().trouble, backoff) = (None, Backoff::default());
                    tokio::time::sleep(pause).await;
                }
                Err(cause) if stream.poll_address.is_none() => return Err(cause),
                Err(cause) => {
                    self.note_trouble(cause);
                    backoff.wait().await;
                }
            }
        }
    }

    /// Reads its status and asks for a verification. Returns the time until it is due again.
    async fn check_stream(&self, metadata: &Metadata, stream: &Stream) -> Result<Duration, String> {
        if let Some(address) = &metadata.status_endpoint {
            let asked = self.monitor.clock.now();
            let reply = self.call(Call::get(&with_query(address, [("stream_id", stream.id.as_str())]))).await?;
            self.note_status(reply.success("for the stream's status")?.text("status").unwrap_or_default(), asked);
        }
        if let Some(address) = &metadata.verification_endpoint {
            let nonce = unique::label(20);
            let tag = self.monitor.sealer.tag(&["verification", self.source.config.url(), &nonce]);
            let body = json!({"stream_id": stream.id, "state": format!("{nonce}.{}", String::from_utf8_lossy(&tag))});
            let reply = self.call(Call::post(address, &body)).await?;
            if reply.status == StatusCode::TOO_MANY_REQUESTS {
                return Ok(stream.verify_every.min(Duration::from_secs(5)));
            }
            reply.success("for a verification")?;
        }
        Ok(stream.verify_every)
    }
}
