//! What lets an issuer's old revocations go without letting their tokens back in.
//!
//! A token may have any life and may never have been seen, so a revocation never simply runs out. It is
//! replaced by a *floor*: one date for the whole issuer, up to which everything counts as revoked. The floor
//! only rises, and stays so far back that every token of a life that was ever seen has expired before it is reached.

use serde::{Deserialize, Serialize};

use super::{Facts, Identity, Revocation};
use crate::clock::{NEVER, Unix};

/// One for each issuer, under its name. Each is also the form in the store.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Retention {
    /// When this record began. No revocation counts as older, since nothing vouches for the clock before then.
    pub since: Unix,
    /// How far the issuer's own clock is known to have come.
    pub reached: Unix,
    /// The longest life of a credential, in seconds. [`NEVER`] after one without a start or an end.
    pub longest_life: i64,
    pub floor: Option<Unix>,
}

impl Retention {
    /// The floor that can stand for `revocation`, once it has been kept for `keep` seconds beyond the longest life.
    /// Half of that time is left for clocks that were wrong.
    pub fn floor_for(&self, revocation: &Revocation, keep: i64, leeway: i64) -> Option<Unix> {
        let dates = [revocation.at_ms / 1000, self.since].into_iter().chain(revocation.not_before);
        let date = dates.chain(revocation.ahead.iter().copied()).max()?.saturating_add(leeway);
        let due = date.saturating_add(self.longest_life).saturating_add(keep);
        (!revocation.block && due < NEVER && due <= self.reached).then(|| date + keep / 2)
    }
}

impl Facts {
    pub(super) fn is_below_floor(&self, identity: &Identity) -> bool {
        let floor = self.record::<Retention>(&identity.issuer).and_then(|retention| retention.floor);
        floor.is_some_and(|floor| identity.issued <= floor)
    }

    /// A revocation's own time may be an old event's, or come from a clock that has stepped back. It would
    /// then be pruned while its tokens live.
    pub(super) fn dated(&self, revocation: Revocation, now: Unix) -> Revocation {
        let reached = self.record::<Retention>(&revocation.revoked.issuer).map(|retention| retention.reached);
        let not_before = Some(reached.map_or(now, |reached| reached.max(now)));
        Revocation { not_before: not_before.filter(|date| *date > revocation.at_ms / 1000), ..revocation }
    }
}
