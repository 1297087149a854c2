//! Decisions on what a signed-in person asks of the gateway itself: to administer it, or to share a device.

use std::sync::Arc;

use smol_str::SmolStr;

use super::{ChangeError, Monitor, Refusal, Snapshot};
use crate::clock::Unix;
use crate::config::Place;
use crate::decision::{Decision, Question, decide};
use crate::facts::{Identity, Uid};
use crate::reason::{Reason, Verdict};
use crate::routing::{Mapping, Request};
use crate::telemetry::RequestId;

#[derive(Clone)]
pub struct Errand {
    pub id: RequestId,
    pub sign_in: SmolStr,
    pub request: Request,
    pub resource: Uid,
    pub action: &'static str,
    pub tier: SmolStr,
    /// It needs no permit. Forbids and the threshold still count.
    pub is_by_right: bool,
}

impl Monitor {
    /// Decides on the facts of this moment, and logs a refusal. Inside a change, no other can come between.
    pub fn authorize(&self, errand: &Errand) -> Result<(), Refusal> {
        if !self.is_serving() {
            return Err(Reason::Unavailable.into());
        }
        let (snapshot, now) = (self.snapshot(), self.clock.now());
        let caller = snapshot.sign_in_caller(&errand.sign_in)?;
        let verdict = errand.decide(&caller.identity, &snapshot, now, |question, verdict, decision| {
            self.log_errand(errand.id, question, verdict, &Arc::new(decision));
        });
        verdict.map_err(|reason| {
            let would_pass = |identity: &Identity| errand.decide(identity, &snapshot, now, |_, _, _| {}).is_ok();
            let remedy = (reason == Reason::StepUp).then(|| snapshot.remedy(&caller, now, would_pass)).flatten();
            Refusal { remedy, ..reason.into() }
        })
    }

    /// [`Self::authorize`], from inside the change that the errand asks for.
    pub fn confirm(&self, errand: &Errand) -> Result<(), ChangeError> {
        self.authorize(errand).map_err(|refusal| ChangeError::Refused(refusal.reason, errand.id))
    }
}

impl Errand {
    /// Leaves no trace.
    pub fn verdict(&self, snapshot: &Snapshot, now: Unix) -> Verdict {
        let caller = snapshot.sign_in_caller(&self.sign_in).map_err(|rejection| Refusal::from(rejection).reason)?;
        self.decide(&caller.identity, snapshot, now, |_, _, _| {})
    }

    fn decide(
        &self,
        identity: &Identity,
        snapshot: &Snapshot,
        now: Unix,
        on_refusal: impl FnOnce(&Question<'_>, Verdict, Decision),
    ) -> Verdict {
        let place = Place::file(&snapshot.site.config.source.path);
        let mapping = Mapping { tier: self.tier.clone(), ..Mapping::direct(&self.resource, place) };
        let target = mapping.target(Vec::new(), self.action);
        let question = Question { identity, target: &target, request: Some(&self.request), mqtt: None, overlay: None };
        let decision = decide(&question, &snapshot.rules, &snapshot.facts, now);
        let verdict = match (decision.verdict, &decision.trust) {
            (Err(Reason::NoPermit), Some(trust)) if self.is_by_right => {
                if trust.score >= trust.threshold {
                    Ok(())
                } else {
                    Err(Reason::StepUp)
                }
            }
            (verdict, _) => verdict,
        };
        if verdict.is_err() {
            on_refusal(&question, verdict, decision);
        }
        verdict
    }
}
