//! Browser sign-ins as credentials: extended on use, refreshed at their issuer, removed when they end.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_util::StreamExt;
use serde_json::json;
use smol_str::SmolStr;

use super::{Asserted, Edit, Mode, Monitor, Snapshot};
use crate::clock::Unix;
use crate::facts::SignIn;
use crate::identity::{Basis, Caller, Exchange, Rejection};

const REFRESHES_AT_ONCE: usize = 16;
const RETRY_SECONDS: i64 = 5;
/// Longer than the calls of one refresh can take.
const CLAIM_SECONDS: i64 = 30;
/// A use is written down once this share of the idle limit has passed since the last one was.
const NOTE_USE_EVERY: i64 = 20;

impl Snapshot {
    pub fn sign_in_caller(&self, id: &SmolStr) -> Result<Arc<Caller>, Rejection> {
        let record = self.facts.record::<SignIn>(id).ok_or(Rejection::Ended)?;
        let issuer = self
            .issuers
            .with_url(&record.issuer)
            .filter(|issuer| issuer.signs_in())
            .ok_or("its issuer is no longer used for sign-in")?;
        let end = self.end_of(record).ok_or("sign-in is no longer configured")?;
        Caller::of_sign_in(issuer, id, record, end, self.site.rules.serial)
    }

    pub(super) fn has_current_sign_in(&self, caller: &Caller) -> bool {
        matches!(&caller.basis, Basis::SignIn { id, record, site }
            if *site == self.site.rules.serial && self.facts.record(id).is_some_and(|current| Arc::ptr_eq(current, record)))
    }

    /// By its idle or its absolute limit.
    fn end_of(&self, record: &SignIn) -> Option<Unix> {
        let settings = self.site.config.settings.sign_in.as_ref()?;
        Some((record.started_ms / 1000 + settings.lifetime()).min(record.used + settings.idle()))
    }
}

impl Monitor {
    pub(super) fn signed_in(&self, snapshot: &Snapshot, id: &SmolStr) -> Result<Arc<Caller>, Rejection> {
        let caller = match self.sign_ins.get(id).filter(|known| snapshot.has_current_sign_in(known)) {
            Some(known) => known,
            None => snapshot.sign_in_caller(id).inspect(|caller| self.sign_ins.insert(id.clone(), caller.clone()))?,
        };
        let (Basis::SignIn { record, .. }, now) = (&caller.basis, self.clock.now()) else { return Ok(caller) };
        if snapshot.end_of(record).is_some_and(|end| now < end) {
            record.live.last_request.store(now, Ordering::Relaxed);
            if record.refresh.as_ref().is_some_and(|refresh| now >= refresh.expires) {
                return Err(Rejection::Unrefreshed(id.clone()));
            }
        }
        Ok(caller)
    }

    /// All who call this at once share one refresh. A refusal ends the sign-in, and with it its streams.
    pub(super) async fn refresh_sign_in(self: &Arc<Self>, id: &SmolStr) {
        // A task of its own: a refresh token that was spent must have its successor stored.
        let (monitor, id) = (self.clone(), id.clone());
        let _done = tokio::spawn(async move { monitor.refresh_now(id).await }).await;
    }

    /// Runs for ever.
    pub(super) async fn keep_sign_ins(self: Arc<Self>) {
        let mut refreshes = tokio::spawn(async {});
        loop {
            tokio::time::sleep(Duration::from_millis(500)).await;
            let due = self.blocking(|monitor| monitor.sweep_sign_ins()).await;
            // A slow issuer must not keep other sign-ins from being extended.
            if !due.is_empty() && refreshes.is_finished() {
                let monitor = self.clone();
                refreshes =
                    tokio::spawn(futures_util::stream::iter(due).for_each_concurrent(REFRESHES_AT_ONCE, move |id| {
                        let monitor = monitor.clone();
                        async move { monitor.refresh_sign_in(&id).await }
                    }));
            }
        }
    }

    /// Extends those in use and removes those that have ended. Returns those in use that are due for a
    /// refresh; the others are refreshed by their next request. An open stream counts as use.
    fn sweep_sign_ins(&self) -> Vec<SmolStr> {
        let (snapshot, now) = (self.snapshot.load_full(), self.clock.now());
        let pause = snapshot
            .site
            .config
            .settings
            .sign_in
            .as_ref()
            .map_or(1, |settings| (settings.idle() / NOTE_USE_EVERY).max(1));
        // A while after its end, so that its streams end as expired and its cookie is told so.
        let has_ended = |record: &SignIn| snapshot.end_of(record).is_none_or(|end| now >= end + 30);
        let is_elder = self.is_elder();
        let (mut ended, mut used, mut due) = (Vec::new(), Vec::new(), Vec::new());
        let streaming =
            if snapshot.facts.records::<SignIn>().is_empty() { Default::default() } else { self.streaming_sign_ins() };
        for (id, record) in snapshot.facts.records::<SignIn>() {
            let last_use = if streaming.contains(id) { now } else { record.live.last_request.load(Ordering::Relaxed) };
            if has_ended(record) {
                ended.extend(is_elder.then(|| id.clone()));
            } else if snapshot.end_of(record).is_some_and(|end| last_use < end)
                && last_use > record.used
                && now - record.used >= pause
            {
                used.push((id.clone(), last_use));
            }
            if record.refresh.as_ref().is_some_and(|refresh| now >= refresh.due && now - last_use <= RETRY_SECONDS) {
                due.push(id.clone());
            }
        }
        if !ended.is_empty() || !used.is_empty() {
            self.store_sign_ins(|edit| {
                for id in &ended {
                    // Another node may have extended it meanwhile.
                    if edit.facts.facts().record(id).is_some_and(|record| has_ended(record)) {
                        edit.facts.remove_record::<SignIn>(id);
                    }
                }
                used.iter().try_for_each(|(id, at)| {
                    Ok(edit
                        .facts
                        .edit_record(id, |record: &mut SignIn| record.used = record.used.max(*at))
                        .map(drop)?)
                })
            });
        }
        due
    }

    async fn refresh_now(self: &Arc<Self>, id: SmolStr) -> Option<()> {
        let current = || self.snapshot().facts.record::<SignIn>(&id).cloned();
        let live = current()?.live.clone();
        let mut last_failure = live.refreshing.lock().await;
        let now = self.clock.now();
        current()?.refresh.as_ref().filter(|refresh| now >= refresh.due && now - *last_failure >= RETRY_SECONDS)?;
        self.claim_refresh(&id).await?;
        let record = current()?;
        let refresh = record.refresh.as_ref()?;
        let issuer = self.snapshot().issuers.with_url(&record.issuer)?.clone();
        let outcome = self
            .exchange(
                &issuer,
                &[("grant_type", "refresh_token"), ("refresh_token", &refresh.token)],
                None,
                Some(&record),
            )
            .await;
        let (result, detail) = match &outcome {
            Ok(_) => ("ok", None),
            Err(Exchange::Refused(cause)) => ("refused", Some(cause)),
            Err(Exchange::Unavailable(cause)) => ("failed", Some(cause)),
        };
        self.audit.record(
            "refresh",
            &json!({"issuer": issuer.name(), "session": record.claims.get("sid"), "result": result, "detail": detail}),
        );
        if matches!(outcome, Err(Exchange::Unavailable(_))) {
            *last_failure = self.clock.now();
            self.cluster.as_ref()?;
        }
        let store = move |edit: &mut Edit| {
            if matches!(outcome, Err(Exchange::Refused(_))) {
                edit.facts.remove_record::<SignIn>(&id);
            }
            let update = |record: &mut SignIn| match &outcome {
                Ok(refreshed) => {
                    let Asserted { claims, refresh, lacks_user_info } = refreshed.clone();
                    record.claims = claims;
                    record.refresh = refresh;
                    record.lacks_user_info = lacks_user_info;
                }
                Err(_) => record.refresh.iter_mut().for_each(|refresh| refresh.claimed_until = 0),
            };
            Ok(edit.facts.edit_record(&id, update).map(drop)?)
        };
        self.blocking(|monitor| monitor.store_sign_ins(store)).await;
        Some(())
    }

    /// Whether this node is the one to spend the refresh token. If another is, this waits for its result.
    async fn claim_refresh(self: &Arc<Self>, id: &SmolStr) -> Option<()> {
        if self.cluster.is_none() {
            return Some(());
        }
        let key = id.clone();
        let claim = move |edit: &mut Edit| {
            let (now, record) = (edit.now(), edit.facts.facts().record::<SignIn>(&key));
            let refresh = record.and_then(|record| record.refresh.as_ref());
            if refresh.is_none_or(|refresh| now < refresh.due.max(refresh.claimed_until)) {
                return Ok(None);
            }
            let claim =
                |record: &mut SignIn| record.refresh.as_mut().map(|own| own.claimed_until = now + CLAIM_SECONDS);
            Ok(edit.facts.edit_record(&key, claim)?.flatten())
        };
        let claimed = self.change_async(Mode::Own, claim).await.ok()?.value;
        let until = || Some(self.snapshot().facts.record::<SignIn>(id)?.refresh.as_ref()?.claimed_until);
        let since = std::time::Instant::now();
        while claimed.is_none()
            && self.clock.now() < until()?
            && since.elapsed().as_secs() < CLAIM_SECONDS.unsigned_abs()
        {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        claimed
    }

    fn store_sign_ins(&self, edit: impl FnMut(&mut Edit) -> Result<(), super::ChangeError>) {
        if let Err(error) = self.change(Mode::Own, edit) {
            tracing::error!("sign-ins were not updated: {error}");
        }
    }

    fn streaming_sign_ins(&self) -> std::collections::HashSet<SmolStr> {
        let mut index = self.index.lock();
        index.collect(&self.inboxes, self.clock.now());
        index.streaming_sign_ins().cloned().collect()
    }
}
