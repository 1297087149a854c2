//! The one path that every change takes.

use std::sync::Arc;
use std::time::Instant;

use super::edit::{Cut, Next};
use super::grant::Held;
use super::index::Index;
use super::settle::{Wave, preview};
use super::{Applied, ChangeError, Edit, Monitor};
use crate::facts::{Invalid, Revocation};
use crate::store::{Receipt, Store, StoreError};

/// Each attempt after the first has the other nodes' leave to go first.
const MAX_ATTEMPTS: usize = 64;
/// No lease is renewed while a node takes up a change, so that must not take long.
const MAX_SHARED_WRITES: usize = 100_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// For a change that is acknowledged: it returns once it holds on every node that serves.
    Apply,
    /// For the gateway's own upkeep: it returns once it holds on this node.
    Own,
    /// Changes nothing, and says what would be cut.
    DryRun,
}

/// A change that holds on this node.
pub(super) struct Made<T> {
    pub applied: Applied<T>,
    /// Absent without a cluster.
    pub receipt: Option<Receipt>,
    pub has_writes: bool,
    pub revocations: Vec<Revocation>,
    pub dated_ms: i64,
}

impl Monitor {
    /// Blocks. When it returns `Ok`, the change is on disk and every gate that it closes is closed.
    /// `edit` runs again, on the newer facts, when another node has written first.
    pub fn change<T>(
        &self,
        mode: Mode,
        edit: impl FnMut(&mut Edit) -> Result<T, ChangeError>,
    ) -> Result<Applied<T>, ChangeError> {
        let made = self.change_here(mode, edit)?;
        // Without the lock, so that a node that lags does not hold up the next revocation.
        if mode == Mode::Apply { self.await_cluster(made) } else { Ok(made.applied) }
    }

    /// Whether one change may write so many records.
    pub fn check_size(&self, records: usize) -> Result<(), Invalid> {
        match self.cluster.is_some() && records > MAX_SHARED_WRITES {
            true => {
                Err(Invalid(format!("in a cluster one change writes at most {MAX_SHARED_WRITES} records; split it")))
            }
            false => Ok(()),
        }
    }

    /// It waits its turn behind other changes, so it must not share a thread with the timers.
    pub(super) fn publish_behaviour(&self) {
        let news = self.observer.news(self.clock.now());
        if news.is_empty() {
            return;
        }
        let observe = |edit: &mut Edit| {
            for (subject, behaviour) in &news {
                edit.facts.observe(subject.clone(), behaviour.clone());
                self.cluster.iter().try_for_each(|cluster| edit.facts.share_risk(subject, &cluster.id))?;
            }
            Ok(())
        };
        if let Err(error) = self.change(Mode::Own, observe) {
            tracing::error!("observed behaviour was not published: {error}");
        }
    }

    pub(super) fn change_here<T>(
        &self,
        mode: Mode,
        mut edit: impl FnMut(&mut Edit) -> Result<T, ChangeError>,
    ) -> Result<Made<T>, ChangeError> {
        let (mut store, mut turn, mut attempts) = (self.store.lock(), None, 0);
        loop {
            let since = Instant::now();
            // A node that cannot take up the news can still reload, which may be the cure.
            let caught_up = self.take_up_news(&mut store);
            let (current, dated_ms) = (self.snapshot.load_full(), self.clock.now_ms());
            let mut next = Edit::of(&current, dated_ms);
            next.unsaved = self.unsaved.lock().clone();
            let value = edit(&mut next)?;
            self.tell_parties(&mut next);
            let warnings = std::mem::take(&mut next.warnings);
            let mut applied = Applied { value, cuts: Vec::new(), cuts_elsewhere: 0, warnings, imagined: None };
            let (next, took) = (next.finish(&current), since.elapsed());
            let writes = next.as_ref().map_or(&[][..], |next| &next.writes);
            let (revocations, has_writes) = (Revocation::among(writes), !writes.is_empty());
            self.check_size(writes.len())?;
            let stored = match mode {
                Mode::DryRun => Ok(()),
                _ if has_writes => caught_up.and_then(|()| store.commit(writes)),
                // That there is nothing to change is known only on current facts.
                Mode::Apply => self.check_lease(),
                Mode::Own => Ok(()),
            };
            attempts += 1;
            let wave = match (stored, next, &self.cluster) {
                (Err(StoreError::Overtaken), _, Some(cluster)) if attempts < MAX_ATTEMPTS => {
                    turn.get_or_insert_with(|| cluster.queue_up()).hold(took);
                    continue;
                }
                (Err(cause), ..) => return Err(self.keep_unsaved(&mut store, revocations, cause)),
                (Ok(()), Some(next), _) if mode == Mode::DryRun => {
                    let grants = self.concerned(&mut self.index.lock(), &next);
                    // Deciding them can take long, and other nodes' changes must not wait for it.
                    drop(store);
                    applied.cuts =
                        grants.iter().filter_map(|held| preview(held, &next.snapshot, self.clock.now())).collect();
                    applied.imagined = Some((next.snapshot, next.writes));
                    return Ok(Made { applied, receipt: None, has_writes, revocations, dated_ms });
                }
                (Ok(()), next, _) => self.publish(&mut store, next, since),
            };
            if has_writes {
                store.applied(None);
            }
            let receipt = self.cluster.as_ref().map(|cluster| cluster.receipt());
            drop((store, turn));
            applied.cuts = self.finish_wave(wave);
            return Ok(Made { applied, receipt, has_writes, revocations, dated_ms });
        }
    }

    /// Puts `next` in force. Having the store shows that no other change is under way. In a cluster it returns in
    /// time to keep the lease, and the grants that it has not decided by then are overdue.
    pub(super) fn publish(&self, _: &mut Store, next: Option<Next>, since: Instant) -> Wave {
        let Some(mut next) = next else { return Wave::new(Vec::new(), since) };
        let mut index = self.index.lock();
        self.memo.forget(&next.touched, next.snapshot.facts.generation);
        self.snapshot.store(next.snapshot.clone());
        next.ring.take().into_iter().for_each(|ring| self.minter.adopt(ring));
        self.wake_deliveries(&next.writes, &next.overflowed);
        let mut wave = Wave::new(self.concerned(&mut index, &next), since);
        self.settle(&mut index, &mut wave, self.cluster.as_ref().map(|cluster| cluster.deadline()));
        wave.mark_overdue();
        drop(index);
        self.memo.keep_only(&next.snapshot.rules, next.snapshot.shadow.as_deref());
        wave
    }

    /// Decides what [`Self::publish`] has left overdue, and returns all of the change's cuts.
    pub(super) fn finish_wave(&self, wave: Wave) -> Vec<Cut> {
        if wave.undecided.is_empty() { wave.cuts } else { self.settle_overdue(&mut self.index.lock(), wave) }
    }

    fn concerned(&self, index: &mut Index, next: &Next) -> Vec<Arc<Held>> {
        index.collect(&self.inboxes, self.clock.now());
        if next.everything { index.all() } else { index.reading(&next.touched) }
    }
}
