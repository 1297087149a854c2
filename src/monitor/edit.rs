//! The next snapshot in the making, and what can come of it.

use std::sync::Arc;

use serde::Serialize;
use smol_str::SmolStr;

use super::grant::Held;
use super::policies::{self, Stored};
use super::unsaved::Unsaved;
use super::{Site, Snapshot, Terms};
use crate::clock::Unix;
use crate::config::Problem;
use crate::facts::{Change, Draft, FactKey, Invalid, Revoked};
use crate::identity::{Issuers, Ring};
use crate::reason::Reason;
use crate::store::{StoreError, Write};
use crate::telemetry::RequestId;

/// Says, inside a change, whether whoever asked for it still may.
pub type Confirm<'a> = &'a dyn Fn() -> Result<(), ChangeError>;

pub struct Edit {
    pub facts: Draft,
    pub now_ms: i64,
    pub warnings: Vec<Problem>,
    pub site: Arc<Site>,
    issuers: Issuers,
    pub(super) stored: Stored,
    /// They are among the facts, but nothing may be acknowledged on their strength.
    pub(super) unsaved: Unsaved,
    /// The built-in issuer's new keys.
    ring: Option<Ring>,
    /// The parties whose full outbox lost an event, once for each.
    pub(super) overflowed: Vec<SmolStr>,
    /// With either of these, every grant is decided again.
    pub(super) has_new_rules: bool,
    has_new_issuers: bool,
}

/// A finished edit.
pub(super) struct Next {
    pub snapshot: Arc<Snapshot>,
    pub touched: Vec<FactKey>,
    /// Every grant is decided again.
    pub everything: bool,
    pub writes: Vec<Write>,
    pub ring: Option<Ring>,
    pub overflowed: Vec<SmolStr>,
}

pub struct Applied<T> {
    pub value: T,
    /// On this node.
    pub cuts: Vec<Cut>,
    pub cuts_elsewhere: usize,
    pub warnings: Vec<Problem>,
    /// After a dry run, what would have been published and stored.
    pub imagined: Option<(Arc<Snapshot>, Vec<Write>)>,
}

#[derive(Debug, Serialize)]
pub struct Cut {
    pub issuer: SmolStr,
    pub subject: SmolStr,
    pub reason: Reason,
    pub route: SmolStr,
    pub request_id: RequestId,
}

#[derive(Debug, thiserror::Error)]
pub enum ChangeError {
    #[error(transparent)]
    Invalid(#[from] Invalid),
    #[error("{0}")]
    Missing(String),
    #[error("the files have errors")]
    Files(Vec<Problem>),
    #[error("the policy has errors")]
    Policy(Vec<Problem>),
    /// It is no longer as the caller last saw it.
    #[error("{0}")]
    Stale(String),
    /// It would replace something without saying what.
    #[error("{0}")]
    Blind(String),
    /// Whoever asked for the change may not make it.
    #[error("this is not allowed: {0}")]
    Refused(Reason, RequestId),
    #[error("{}: {}", if matches!(.0, StoreError::Unconfirmed(_)) { "it may yet take effect" } else { "nothing was changed" }, .0)]
    Store(#[from] StoreError),
    /// Only the change's revocations are in force, and only in this process.
    #[error(
        "the revocation is in force on this gateway, but it is not durable; it is stored as soon as that works, \
         and lost if the gateway stops before: {cause}"
    )]
    Unsaved { revocations: Vec<SmolStr>, streams_cut: usize, cause: StoreError },
}

impl Edit {
    pub(super) fn of(current: &Snapshot, now_ms: i64) -> Self {
        Self {
            facts: current.facts.draft().at(now_ms.div_euclid(1000)),
            now_ms,
            warnings: Vec::new(),
            site: current.site.clone(),
            issuers: current.issuers.clone(),
            stored: current.stored.clone(),
            unsaved: Unsaved::new(),
            ring: None,
            overflowed: Vec::new(),
            has_new_rules: false,
            has_new_issuers: false,
        }
    }

    pub fn now(&self) -> Unix {
        self.now_ms.div_euclid(1000)
    }

    pub fn issuers(&self) -> &Issuers {
        &self.issuers
    }

    pub fn set_issuers(&mut self, issuers: Issuers) {
        (self.issuers, self.has_new_issuers) = (issuers, true);
    }

    pub fn set_site(&mut self, site: Arc<Site>) -> Result<(), Invalid> {
        self.facts.use_schema(site.schema.clone(), self.now())?;
        if self.site.schema.as_ref().map(|old| &old.text) != site.schema.as_ref().map(|new| &new.text) {
            self.stored = policies::compile_all(self.facts.facts()).map_err(|errors| Invalid(unfit(&errors)))?;
        }
        (self.site, self.has_new_rules) = (site, true);
        Ok(())
    }

    /// Signs out the holder of an account that is deleted or gets a new credential, in a way that cannot be lifted.
    pub fn end_credentials(&mut self, holder: &Revoked) -> Result<(), Invalid> {
        self.sign_out(holder.clone(), self.now_ms)?;
        self.facts.make_irreversible(holder);
        Ok(())
    }

    /// The new key signs only once it is stored and published.
    pub(super) fn set_ring(&mut self, ring: Ring) {
        let issuers = self.issuers.with_keys(|issuer| issuer.config.builtin, ring.keys());
        self.set_issuers(issuers.unwrap_or_else(|| self.issuers.clone()));
        self.ring = Some(ring);
    }

    /// `None` when it changes nothing.
    pub(super) fn finish(self, current: &Snapshot) -> Option<Next> {
        let Self { facts, site, issuers, stored, ring, overflowed, has_new_rules, has_new_issuers, .. } = self;
        let (Change { facts, touched, writes, .. }, everything) = (facts.finish(), has_new_rules || has_new_issuers);
        if touched.is_empty() && !everything {
            return None;
        }
        let snapshot = Arc::new(match has_new_rules {
            true => Snapshot::new(site, issuers, facts, stored),
            false => {
                Snapshot { site, issuers, facts, rules: current.rules.clone(), shadow: current.shadow.clone(), stored }
            }
        });
        Some(Next { snapshot, touched, everything, writes, ring, overflowed })
    }
}

impl<T> Applied<T> {
    pub fn map<U>(self, convert: impl FnOnce(T) -> U) -> Applied<U> {
        let Self { value, cuts, cuts_elsewhere, warnings, imagined } = self;
        Applied { value: convert(value), cuts, cuts_elsewhere, warnings, imagined }
    }

    /// On all nodes that have said so.
    pub fn streams_cut(&self) -> usize {
        self.cuts.len() + self.cuts_elsewhere
    }
}

impl Cut {
    pub(super) fn new(held: &Held, terms: &Terms, reason: Reason) -> Self {
        let identity = &terms.caller.identity;
        Self {
            issuer: identity.issuer.clone(),
            subject: identity.subject.clone(),
            reason,
            route: terms.route.name.clone(),
            request_id: held.id,
        }
    }
}

pub(super) fn unfit(errors: &[Problem]) -> String {
    let first = errors.first().map(|problem| format!("{}: {}", problem.place, problem.message)).unwrap_or_default();
    format!("a stored policy does not fit the schema: {first}")
}
