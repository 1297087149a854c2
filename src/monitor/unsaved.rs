//! Revocations that could not be stored. They are in force all the same, and are stored as soon as that works.

use std::time::Instant;

use serde_json::json;

use super::{ChangeError, Edit, Mode, Monitor};
use crate::facts::Revocation;
use crate::store::{Store, StoreError};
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
        for each in &fresh {
            let line = json!({"id": each.id, "revoked": each.revoked, "streams_cut": streams_cut, "detail": cause.to_string()});
            self.audit.record("unsaved", &line);
        }
        tracing::error!("a revocation is in force, but not durable: {cause}");
        let revocations = fresh.iter().map(|each| each.id.clone()).collect();
        unsaved.extend(fresh.into_iter().map(|each| (each.id.clone(), each)));
        METRICS.revocations_unsaved.set(unsaved.len() as i64);
        ChangeError::Unsaved { revocations, streams_cut, cause }
    }

    /// Blocks. Returns how many remain.
    pub fn save_unsaved(&self) -> usize {
        let waiting = self.unsaved.lock().clone();
        if waiting.is_empty() {
            return 0;
        }
        let save = |edit: &mut Edit| {
            for each in waiting.values() {
                // It may have been lifted since, or replaced by a later one.
                if edit.facts.facts().revocation(&each.id).is_some_and(|current| current.at_ms <= each.at_ms) {
                    edit.facts.revoke(each.clone())?;
                }
            }
            Ok(())
        };
        let is_saved = self.change(Mode::Own, save).is_ok();
        let mut unsaved = self.unsaved.lock();
        if is_saved {
            tracing::info!("{} revocation(s) are now durable", waiting.len());
            *unsaved = unsaved.clone().into_iter().filter(|(id, each)| waiting.get(id) != Some(each)).collect();
        }
        METRICS.revocations_unsaved.set(unsaved.len() as i64);
        unsaved.len()
    }
}
