//! Revocations that could not be stored. They are in force all the same, and are stored as soon as that works.

use std::borrow::Cow;
use std::time::Instant;

use serde_json::json;

use super::change::Made;
use super::{ChangeError, Edit, Mode, Monitor};
use crate::facts::Revocation;
use crate::store::{Kind, Store, StoreError, Write};
use crate::telemetry::METRICS;

const MAX_UNSAVED: usize = 100_000;

impl Monitor {
    /// For a change that has failed with `cause`. Nothing else of it is kept, as only these take access away for sure.
    pub(super) fn keep_unsaved(&self, store: &mut Store, all: Vec<Revocation>, cause: StoreError) -> ChangeError {
        let (since, current, mut unsaved) = (Instant::now(), self.snapshot.load_full(), self.unsaved.lock());
        let mut edit = Edit::of(&current, self.clock.now_ms());
        let is_new = |each: &&Revocation| unsaved.get(&each.id) != Some(each);
        let fresh: Vec<_> = all.iter().filter(is_new).cloned().collect();
        if fresh.is_empty()
            || unsaved.len() + fresh.len() > MAX_UNSAVED
            || fresh.iter().try_for_each(|each| edit.facts.revoke(each.clone())).is_err()
        {
            return cause.into();
        }
        let streams_cut = self.publish(store, edit.finish(&current), since).len();
        unsaved.extend(fresh.iter().map(|each| (each.id.clone(), each.clone())));
        METRICS.revocations_unsaved.set(unsaved.len() as i64);
        for each in &fresh {
            let line = json!({"id": each.id, "revoked": each.revoked, "streams_cut": streams_cut, "detail": cause.to_string()});
            self.audit.record("unsaved", &line);
        }
        tracing::error!("a revocation is in force, but not durable: {cause}");
        let revocations = fresh.into_iter().map(|each| each.id).collect();
        ChangeError::Unsaved { revocations, streams_cut, cause }
    }

    /// Another node's writes, without those that would narrow or remove an unsaved revocation.
    pub(super) fn spare_unsaved<'a>(&self, writes: &'a [Write]) -> Cow<'a, [Write]> {
        let mut unsaved = self.unsaved.lock();
        if unsaved.is_empty() {
            return writes.into();
        }
        let is_kept = |write: &&Write| {
            let own = unsaved.get(write.key.as_str()).filter(|_| write.kind == Kind::Revocation);
            let is_covered = |own: &Revocation| {
                Revocation::among(std::slice::from_ref(write)).iter().any(|stored| stored.at_ms >= own.at_ms)
            };
            own.map(is_covered).is_none_or(|is_covered| is_covered && unsaved.remove(write.key.as_str()).is_some())
        };
        let kept = writes.iter().filter(is_kept).cloned().collect();
        METRICS.revocations_unsaved.set(unsaved.len() as i64);
        kept
    }

    /// Blocks. Returns how many remain.
    pub fn save_unsaved(&self) -> usize {
        let _is_tried_again = self.store_unsaved();
        self.unsaved.lock().len()
    }

    /// Blocks. `None` when there are none.
    pub(super) fn store_unsaved(&self) -> Result<Option<Made<()>>, ChangeError> {
        let waiting = self.unsaved.lock().clone();
        if waiting.is_empty() {
            return Ok(None);
        }
        let made = self.change_here(Mode::Own, |edit| {
            for each in waiting.values() {
                // It may have been lifted since, or replaced by a later one.
                if edit.facts.facts().revocation(&each.id).is_some_and(|current| current.at_ms <= each.at_ms) {
                    edit.facts.revoke(each.clone())?;
                }
            }
            Ok(())
        })?;
        tracing::info!("{} revocation(s) are now durable", waiting.len());
        let mut unsaved = self.unsaved.lock();
        *unsaved = unsaved.clone().into_iter().filter(|(id, each)| waiting.get(id) != Some(each)).collect();
        METRICS.revocations_unsaved.set(unsaved.len() as i64);
        Ok(Some(made))
    }
}
