//! Having a subject added to the stream, by the UMA grant where the source wants the person's consent.

use std::convert::Infallible;
use std::hash::BuildHasher;
use std::sync::Arc;
use std::time::Instant;

use futures_util::{FutureExt, StreamExt};
use http::StatusCode;
use serde_json::{Value as Json, json};
use smol_str::SmolStr;
use tokio::sync::{Mutex, MutexGuard, Notify, mpsc};

use super::calls::Call;
use super::token::time_ms;
use super::{Receiver, effect};
use crate::config::{Field, Fields};
use crate::facts::weight::{self, Cache, Weighed};
use crate::facts::{Alias, Dossier, Hearsay, Link};
use crate::federation::{Backoff, UMA_GRANT};
use crate::identity::MAX_NAME_BYTES;
use crate::monitor::Mode;

/// Calls about one subject take turns, and about this many subjects can be called about at once.
const TURNS: usize = 64;
const PASSES_BYTES: usize = 128 << 20;
const TYPICAL_PASS_BYTES: usize = 1536;
/// Past it a subject is added at a later visit.
const WAITING: usize = 4096;
const ADDED_AT_ONCE: usize = 8;

pub struct Access {
    turns: [Mutex<()>; TURNS],
    passes: Cache<SmolStr, Arc<Pass>>,
    wanted: mpsc::Sender<SmolStr>,
    waiting: Mutex<mpsc::Receiver<SmolStr>>,
    failed: Notify,
}

/// A requesting party token for one subject.
pub struct Pass {
    pub token: String,
    /// The pairwise name.
    pub sub_id: Json,
    pub fields: Fields,
    renewal: Instant,
}

impl Pass {
    /// The bytes that it keeps alive in an `Arc`. The source chooses the token's length.
    fn weight(&self) -> usize {
        weight::shared(size_of::<Self>())
            + weight::block(self.token.len())
            + weight::json(&self.sub_id)
            + weight::tree::<Field>(self.fields.len())
    }
}

impl Default for Access {
    fn default() -> Self {
        let (wanted, waiting) = mpsc::channel(WAITING);
        Self {
            turns: std::array::from_fn(|_| Mutex::new(())),
            passes: weight::cache(PASSES_BYTES, TYPICAL_PASS_BYTES),
            wanted,
            waiting: Mutex::new(waiting),
            failed: Notify::new(),
        }
    }
}

impl Receiver {
    /// Has `subject`, an id, added in the background unless it is.
    pub fn subscribe(&self, subject: &SmolStr) {
        if self.is_owed(subject) {
            let _full = self.access.wanted.try_send(subject.clone());
        }
    }

    /// Runs for as long as the stream works.
    pub(super) async fn keep_subscribing(&self) -> Result<Infallible, String> {
        let mut waiting = self.access.waiting.lock().await;
        let visitors = futures_util::stream::poll_fn(|context| waiting.poll_recv(context));
        let adding = visitors.for_each_concurrent(ADDED_AT_ONCE, |subject| self.add(subject));
        // Unboxed, the compiler fails to see that they can move between threads.
        Ok(futures_util::future::join(adding.boxed(), self.keep_catching_up().boxed()).await.1)
    }

    /// A grant that a crash or a failed call left unfetched must not wait for a visit: her stream may be open.
    async fn keep_catching_up(&self) -> Infallible {
        let mut backoff = Backoff::default();
        loop {
            let (source, stream) = (self.source.clone(), self.stream.borrow().clone());
            let behind = self.monitor.blocking(move |monitor| {
                let is_wanted =
                    |link: &Link| !link.granted.is_empty() || (link.added.is_some() && source.config.fields.is_empty());
                let is_behind = |said: &Hearsay| {
                    is_wanted(&said.link) && !is_in(&said.link, stream.as_ref(), &source.config.fields)
                };
                let snapshot = Arc::clone(&monitor.snapshot());
                let all = snapshot.facts.records::<Dossier>().iter();
                let behind = all.filter(|(_, dossier)| dossier.sources.get(source.config.url()).is_some_and(is_behind));
                behind.map(|(subject, _)| subject.clone()).collect::<Vec<_>>()
            });
            let subjects = futures_util::stream::iter(behind.await);
            subjects.for_each_concurrent(ADDED_AT_ONCE, |subject| self.add(subject)).await;
            self.access.failed.notified().await;
            backoff.wait().await;
        }
    }

    async fn add(&self, subject: SmolStr) {
        let _turn = self.turn(&subject).await;
        if self.is_owed(&subject)
            && let Err(cause) = self.negotiate(&subject).await
        {
            let line = json!({"source": self.source.config.name(), "result": "not_added", "about": [subject], "detail": cause});
            self.monitor.audit.record("signal", &line);
            self.access.failed.notify_one();
        }
    }

    pub(super) async fn turn(&self, subject: &str) -> Option<MutexGuard<'_, ()>> {
        let place = foldhash::quality::FixedState::default().hash_one(subject) as usize % TURNS;
        Some(self.access.turns.get(place)?.lock().await)
    }

    /// `None` while the person has granted nothing. The caller holds the subject's turn.
    pub(super) async fn pass(&self, subject: &SmolStr, anew: bool) -> Result<Option<Arc<Pass>>, String> {
        let is_good =
            |pass: &Arc<Pass>| !anew && Instant::now() < pass.renewal && pass.fields == self.link(subject).granted;
        match self.access.passes.get(subject).map(|kept| kept.value).filter(is_good) {
            Some(pass) => Ok(Some(pass)),
            None => self.negotiate(subject).await,
        }
    }

    /// Is refused with a ticket, redeems it, and adds the subject if that is still to do.
    async fn negotiate(&self, subject: &SmolStr) -> Result<Option<Arc<Pass>>, String> {
        self.access.passes.remove(subject);
        let (stream, metadata) = self.stream.borrow().clone().zip(self.metadata()).ok_or("its stream is not set up")?;
        let address = metadata.add_subject_endpoint.as_deref().ok_or("it has no `add_subject_endpoint`")?;
        let (issuer, sub) = subject.split_once('/').ok_or("this is no subject")?;
        let name =
            json!({"format": "iss_sub", "iss": self.monitor.snapshot().issuers.named(issuer)?.url(), "sub": sub});
        let mut body = json!({"stream_id": stream, "subject": name, "verified": true});
        let wanted = &self.source.config.fields;
        body.as_object_mut()
            .filter(|_| !wanted.is_empty())
            .map(|members| members.insert("fields".to_owned(), json!(wanted)));

        let reply = self.call(Call::post(address, &body)).await?;
        let Some(ticket) = reply.ticket.as_deref().filter(|_| !wanted.is_empty()) else {
            reply.success("to add a subject")?;
            if !wanted.is_empty() {
                // Without a ticket all is granted. What came before that was stored was not taken, so it is asked for again.
                let granted = wanted.clone();
                self.edit_link(subject, |link| link.granted = granted).await?;
                self.call(Call::post(address, &body)).await?.success("to add a subject")?;
            }
            return self.note_added(subject, stream, wanted.clone()).await.map(|()| None);
        };
        let Some(pass) = self.redeem(subject, ticket).await? else { return Ok(None) };
        if !self.is_added(subject) {
            self.call(Call { token: Some(&pass.token), ..Call::post(address, &body) })
                .await?
                .success("to add a subject")?;
            self.note_added(subject, stream, pass.fields.clone()).await?;
        }
        let bytes = weight::text(subject) + pass.weight();
        self.access.passes.insert(subject.clone(), Weighed { value: pass.clone(), bytes });
        Ok(Some(pass))
    }

    /// The pairwise name is stored before any event can bear it.
    async fn redeem(&self, subject: &SmolStr, ticket: &str) -> Result<Option<Arc<Pass>>, String> {
        let reply = self.grant(&[("grant_type", UMA_GRANT), ("ticket", ticket)]).await?;
        if reply.status == StatusCode::FORBIDDEN
            && matches!(
                reply.text("error"),
                Some("request_submitted" | "request_denied" | "need_info" | "access_denied")
            )
        {
            return Ok(None);
        }
        let reply = reply.success("for a person's grant")?;
        let pairwise = reply.body.pointer("/sub_id/id").and_then(Json::as_str).filter(|id| id.len() <= MAX_NAME_BYTES);
        let as_of_ms = time_ms(reply.body.get("as_of_ms"), "", self.monitor.clock.now_ms()).ok().flatten();
        let (Some(token), Some(pairwise), Some(fields), Some(as_of_ms)) =
            (reply.text("access_token"), pairwise, effect::fields_in(reply.body.get("fields")), as_of_ms)
        else {
            return Err("its grant lacks the token, the pairwise name, the fields or a sound time".to_owned());
        };
        let (source, subject, fields) = (self.source.clone(), subject.clone(), &fields & &self.source.config.fields);
        let (alias, granted) = (Alias::at_source(source.config.url(), pairwise), fields.clone());
        self.change(Mode::Own, move |edit| {
            if edit.facts.facts().alias(&alias) != Some(&subject) {
                edit.facts.put_record(&alias, Alias { to: subject.clone() })?;
            }
            effect::set_granted(edit, &source.config, &subject, &granted, as_of_ms)
        })
        .await?;
        Ok(Some(Arc::new(Pass {
            token: token.to_owned(),
            sub_id: json!({"format": "opaque", "id": pairwise}),
            fields,
            renewal: reply.renewal(),
        })))
    }

    async fn note_added(&self, subject: &SmolStr, stream: String, fields: Fields) -> Result<(), String> {
        let asked = self.source.config.fields.clone();
        self.edit_link(subject, |link| (link.added, link.asked) = (Some((stream, fields)), asked)).await
    }

    async fn edit_link(
        &self,
        subject: &SmolStr,
        change: impl FnOnce(&mut Link) + Clone + Send + 'static,
    ) -> Result<(), String> {
        let (subject, source) = (subject.clone(), self.source.clone());
        let edited = self.change(Mode::Own, move |edit| {
            edit.facts.edit_hearsay(&subject, source.config.url(), |hearsay| change(&mut hearsay.link))
        });
        edited.await.map(drop)
    }

    fn is_owed(&self, subject: &str) -> bool {
        let config = &self.source.config;
        config.adds_subjects()
            && subject.split_once('/').is_some_and(|(issuer, _)| config.speaks_of(issuer))
            && !self.is_added(subject)
    }

    fn is_added(&self, subject: &str) -> bool {
        is_in(&self.link(subject), self.stream.borrow().as_ref(), &self.source.config.fields)
    }

    fn link(&self, subject: &str) -> Link {
        self.monitor
            .snapshot()
            .facts
            .hearsay(subject, self.source.config.url())
            .map(|hearsay| hearsay.link.clone())
            .unwrap_or_default()
    }
}

/// For all that she grants, having been asked for all that is `wanted`.
fn is_in(link: &Link, stream: Option<&String>, wanted: &Fields) -> bool {
    wanted.is_subset(&link.asked)
        && link
            .added
            .as_ref()
            .is_some_and(|(added_to, fields)| Some(added_to) == stream && link.granted.is_subset(fields))
}
