//! Removes what has had its time: values past their lifetime, and revocations whose tokens must have expired. With
//! those it raises their issuer's floor in the same change.
//!
//! A revocation's age is measured by the issuer's tokens and not by the gateway's clock, so no step of that clock
//! prunes one. Every edit only raises a number or lifts what is due, so several nodes may prune at once.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use smol_str::SmolStr;

use super::{ChangeError, Edit, Mode, Monitor};
use crate::clock::Unix;
use crate::facts::{Retention, Revocation};
use crate::identity::Issuer;
use crate::store::Store;

/// How often values past their lifetime are removed, and deleted ones erased from the store's files.
const ERASE_EVERY: Duration = Duration::from_secs(10);
/// A revocation waits for at most one batch.
const EXPIRED_AT_ONCE: usize = 256;
const LONGEST_PAUSE_SECONDS: i64 = 600;
/// No other change waits long behind one of this size.
const LIFTED_AT_ONCE: usize = 1000;
/// How much faster than real time an issuer's clock is believed to run, which lets it catch up after a
/// stop. The built-in issuer shares the gateway's clock, so its tokens can leap ahead with it.
const CATCHING_UP: i64 = 2;

impl Monitor {
    /// Runs for ever.
    pub(super) fn keep_pruning(&self) {
        let mut last = Instant::now();
        let mut erased = last;
        let mut horizon = self.clock.now();
        loop {
            std::thread::sleep(Duration::from_secs(1));
            if erased.elapsed() >= ERASE_EVERY {
                // A removal cannot be undone, so a step of the clock must last before it counts.
                let believable = horizon + CATCHING_UP * erased.elapsed().as_secs().cast_signed();
                horizon = self.clock.now().min(believable);
                erased = Instant::now();
                self.erase(horizon);
            }
            let shortest = self.snapshot().issuers.all().map(|issuer| issuer.config.keep_revocations()).min();
            let elapsed = last.elapsed().as_secs().cast_signed();
            if shortest.is_some_and(|keep| elapsed >= (keep / 4).min(LONGEST_PAUSE_SECONDS)) {
                last = Instant::now();
                if let Err(error) = self.prune(elapsed) {
                    tracing::error!("revocations were not pruned: {error}");
                }
            }
        }
    }

    /// Removes the values whose lifetime was over at `horizon`, and erases deleted ones from the store's files. Blocks.
    fn erase(&self, horizon: Unix) {
        if let Err(error) = self.remove_expired(horizon) {
            tracing::error!("values past their lifetime were not removed: {error}");
        }
        if let Err(error) = Store::scrub(&self.store) {
            tracing::error!("deleted values were not erased: {error}");
        }
    }

    fn remove_expired(&self, horizon: Unix) -> Result<(), ChangeError> {
        if !self.is_elder() {
            return Ok(());
        }
        let expired = self.snapshot.load_full().facts.expired(horizon);
        for batch in expired.chunks(EXPIRED_AT_ONCE) {
            self.change(Mode::Own, |edit| {
                let now = edit.now().min(horizon);
                Ok(batch.iter().try_for_each(|record| edit.facts.expire(record, now))?)
            })?;
            // The lock is not fair, so a change that waits for it is let in first.
            parking_lot::MutexGuard::unlock_fair(self.store.lock());
        }
        Ok(())
    }

    /// `elapsed` is the real time since the last call, in seconds.
    pub(super) fn prune(&self, elapsed: i64) -> Result<(), ChangeError> {
        self.change(Mode::Own, |edit| {
            let issuers: Vec<_> = edit.issuers().all().cloned().collect();
            issuers.iter().try_for_each(|issuer| edit.note_lives(issuer, elapsed))
        })?;
        let snapshot = self.snapshot.load_full();
        let rules: HashMap<_, _> = (snapshot.issuers.all())
            .filter_map(|issuer| Some((issuer.name(), (issuer, snapshot.facts.record::<Retention>(issuer.name())?))))
            .collect();
        let is_due = |revocation: &&Revocation| {
            let rule = rules.get(&revocation.revoked.issuer);
            rule.is_some_and(|(issuer, retention)| floor_for(revocation, issuer, retention).is_some())
        };
        let due: Vec<_> = snapshot.facts.revocations_after("").filter(is_due).map(|each| each.id.clone()).collect();
        drop(rules);
        drop(snapshot);
        for ids in due.chunks(LIFTED_AT_ONCE) {
            let lift = |edit: &mut Edit| ids.iter().try_fold(0, |count, id| Ok(count + usize::from(edit.prune(id)?)));
            let count = self.change(Mode::Own, lift)?.value;
            if count > 0 {
                self.audit.record("pruning", &serde_json::json!({"revocations": count}));
            }
        }
        Ok(())
    }
}

impl Edit {
    fn note_lives(&mut self, issuer: &Issuer, elapsed: i64) -> Result<(), ChangeError> {
        let (newest, longest_life) = (issuer.lives.newest().min(self.now()), issuer.lives.longest());
        let known = self.facts.facts().record::<Retention>(issuer.name()).map(|known| **known);
        let next = match known {
            _ if longest_life == 0 => return Ok(()),
            Some(known) => Retention {
                reached: newest.clamp(known.reached, known.reached.saturating_add(CATCHING_UP * elapsed)),
                longest_life: longest_life.max(known.longest_life),
                ..known
            },
            None => {
                let since = issuer.lives.newest().max(self.now());
                Retention { since, reached: since, longest_life, floor: None }
            }
        };
        if known != Some(next) {
            self.facts.put_record(issuer.name(), next)?;
        }
        Ok(())
    }

    /// It looks again, since a sign-out may have taken the id, or another node may have been here first.
    fn prune(&mut self, id: &SmolStr) -> Result<bool, ChangeError> {
        let due = || {
            let revocation = self.facts.facts().revocation(id)?;
            let issuer = self.issuers().named(&revocation.revoked.issuer).ok()?;
            let retention = **self.facts.facts().record::<Retention>(issuer.name())?;
            Some((issuer.name().clone(), retention, floor_for(revocation, issuer, &retention)?))
        };
        let Some((issuer, retention, floor)) = due() else { return Ok(false) };
        if retention.floor < Some(floor) {
            self.facts.put_record(&issuer, Retention { floor: Some(floor), ..retention })?;
        }
        Ok(self.facts.lift(id).is_some())
    }
}

fn floor_for(revocation: &Revocation, issuer: &Issuer, retention: &Retention) -> Option<Unix> {
    retention.floor_for(revocation, issuer.config.keep_revocations(), issuer.config.leeway())
}
