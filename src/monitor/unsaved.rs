//! Revocations that could not be stored. They are in force all the same, and are stored as soon as that works.

use std::borrow::Cow;
use std::time::Instant;

use serde_json::json;
use smol_str::SmolStr;

use super::{Applied, ChangeError, Edit, Mode, Monitor};
use crate::facts::Revocation;
use crate::store::{Kind, Store, StoreError, Write};
use crate::telemetry::METRICS;

const MAX_UNSAVED: usize = 100_000;

/// By id.
pub type Unsaved = imbl::OrdMap<SmolStr, Revocation>;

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
        let streams_cut = self.finish_wave(self.publish(store, edit.finish(&current), since)).len();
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

    /// Another node's writes, changed so that none narrows or removes an unsaved revocation.
    pub(super) fn spare_unsaved<'a>(&self, writes: &'a [Write]) -> Cow<'a, [Write]> {
        let mut unsaved = self.unsaved.lock();
        if unsaved.is_empty() {
            return writes.into();
        }
        let spare = |write: &Write| {
            let Some(own) = unsaved.get(write.key.as_str()).filter(|_| write.kind == Kind::Revocation) else {
                return Some(write.clone());
            };
            let Some(wide) = Revocation::among(std::slice::from_ref(write)).first()?.widened_by(own) else {
                unsaved.remove(write.key.as_str());
                return Some(write.clone());
            };
            let value = Some(json!(wide).to_string());
            unsaved.insert(wide.id.clone(), wide);
            Some(Write { value, ..write.clone() })
        };
        let kept = writes.iter().filter_map(spare).collect();
        METRICS.revocations_unsaved.set(unsaved.len() as i64);
        kept
    }

    /// Blocks. Returns how many remain.
    pub fn save_unsaved(&self) -> usize {
        if self.unsaved.lock().is_empty() {
            return 0;
        }
        let save = |edit: &mut Edit| {
            for id in edit.unsaved.keys() {
                // It may have been lifted since, or replaced by a wider one.
                let current = edit.facts.facts().revocation(id).cloned();
                current.into_iter().try_for_each(|current| edit.facts.revoke(current))?;
            }
            Ok(edit.unsaved.clone())
        };
        let saved = self.change(Mode::Own, save);
        let mut unsaved = self.unsaved.lock();
        if let Ok(Applied { value: saved, .. }) = saved {
            tracing::info!("{} revocation(s) are now durable", saved.len());
            *unsaved = unsaved.clone().into_iter().filter(|(id, each)| saved.get(id) != Some(each)).collect();
        }
        METRICS.revocations_unsaved.set(unsaved.len() as i64);
        unsaved.len()
    }
}
