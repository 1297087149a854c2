//! The decision: a pure function of a question, rules, facts and a time.
//!
//! Admission, re-checks, `explain`, policy tests and AuthZEN all call [`decide`].

mod asking;
mod context;
mod explain;
mod index;
mod lint;
mod memo;
mod partial;
mod reads;
mod rules;
mod sharing;
mod signals;
mod slice;
mod syntax;
#[cfg(test)]
pub mod testing;
#[cfg(test)]
mod tests;
mod time;
mod trust;
mod unread;
mod weight;

use std::sync::{Arc, OnceLock};

use cedar_policy_core::ast::Effect;
pub use explain::Explanation;
pub use lint::Vocabulary;
pub use memo::Memo;
pub use rules::{Policy, Rules, load_schema};
pub use sharing::{Choice, Offers};
use slice::Slice;
use trust::Assessment;
use weight::Citation;

use crate::clock::{NEVER, Unix};
use crate::facts::value::Record;
use crate::facts::{FactKey, Facts, Identity, Inquiry, Value, uid};
use crate::reason::{Reason, Verdict};
use crate::routing::{Message, Request, Target};

#[derive(Clone, Copy)]
pub struct Question<'a> {
    pub identity: &'a Identity,
    pub target: &'a Target<'a>,
    pub request: Option<&'a Request>,
    pub mqtt: Option<Mqtt<'a>>,
    pub overlay: Option<&'a Overlay>,
}

#[derive(Clone, Copy)]
pub struct Mqtt<'a> {
    pub client_id: &'a str,
    /// Absent for `connect`.
    pub message: Option<Message<&'a str>>,
}

/// What an AuthZEN question lays over the stored attributes.
#[derive(Default)]
pub struct Overlay {
    pub principal: Record,
    pub resource: Record,
    pub action: Record,
    /// `context.caller`
    pub caller: Record,
}

pub struct Decision {
    pub verdict: Verdict,
    /// Absent when the credential was refused before any policy was asked.
    pub trust: Option<Assessment>,
    /// Every policy whose scope matched.
    pub findings: Box<[Finding]>,
    /// The values that conditions could see, by the path that leads to each.
    pub seen: Box<[(Arc<str>, Option<Value>)]>,
    /// The decision holds while none of these facts changes...
    pub reads: Arc<[FactKey]>,
    /// ...and before this second.
    pub until: Unix,
    /// The answers that it needs of context providers. Without one of them it is `unavailable`.
    pub inquiries: Box<[Inquiry]>,
    /// See [`Self::weight`].
    pub weighed: OnceLock<u32>,
}

pub struct Finding {
    pub policy: Arc<Citation>,
    pub result: Evaluated,
}

/// Whether a condition held, or why it failed. Cedar's own error would keep values and the policy's file alive.
pub type Evaluated = Result<bool, Box<str>>;

pub fn decide(question: &Question<'_>, rules: &Rules, facts: &Facts, now: Unix) -> Decision {
    let identity = question.identity;
    let mut slice = Slice::new(question, rules, facts, now);
    if let Err(reason) = facts.check_credential(identity, now) {
        let refusal = slice.conclude(Err(reason), None, Vec::new());
        return if reason == Reason::Expired { Decision { until: NEVER, ..refusal } } else { refusal };
    }

    let (mut policies, shared) = (rules.index.in_scope(&mut slice), rules.sharing.policies(&mut slice));
    if *slice.resource.entity_type() == *uid::WATCHGATE {
        policies.retain(|policy| policy.reaches_administration());
    }
    policies.extend(&shared);
    let doubtful = slice.forbids_on_unread_groups();
    policies.extend(&doubtful);
    let conditions = || policies.iter().filter_map(|policy| policy.condition.as_ref());
    for condition in conditions().chain(rules.trust.conditions()) {
        slice.ask_providers(condition);
        slice.gather(&condition.reads);
    }
    // Single messages cannot wait for a provider, so their connection keeps its answers fresh.
    if question.mqtt.is_some_and(|mqtt| mqtt.message.is_none()) {
        slice.keep_answers_fresh();
    }
    if slice.lacks_an_answer() {
        return slice.conclude(Err(Reason::Unavailable), None, Vec::new());
    }
    let Some(entities) = slice.entities() else {
        return slice.conclude(Err(Reason::PolicyError), None, Vec::new());
    };

    let trust = rules.trust.assess(&mut slice, &entities);
    slice.add_trust(&trust);
    let results = slice.evaluate(&entities, policies.iter().map(|policy| policy.condition.as_ref()));
    let mut findings: Vec<_> =
        policies.into_iter().zip(results).map(|(policy, result)| Finding { policy: policy.cite(), result }).collect();
    slice.fail_unless_ruled_out(&mut findings, doubtful.len());

    let verdict = match combine(&findings) {
        Ok(()) if trust.score < trust.threshold => Err(Reason::StepUp),
        verdict => verdict,
    };
    slice.conclude(verdict, Some(trust), findings)
}

/// Cedar's own rule, except that a `forbid` that fails to evaluate denies.
fn combine(findings: &[Finding]) -> Verdict {
    [Err(Reason::Forbidden), Err(Reason::PolicyError), Ok(())]
        .into_iter()
        .find(|verdict| findings.iter().any(|finding| finding.speaks_for() == Some(*verdict)))
        .unwrap_or(Err(Reason::NoPermit))
}

impl Finding {
    fn speaks_for(&self) -> Option<Verdict> {
        match (self.policy.effect, &self.result) {
            (Effect::Forbid, Ok(true)) => Some(Err(Reason::Forbidden)),
            (Effect::Forbid, Err(_)) => Some(Err(Reason::PolicyError)),
            (Effect::Permit, Ok(true)) => Some(Ok(())),
            _ => None,
        }
    }
}

impl Decision {
    /// The names of the policies that brought the verdict about.
    pub fn policies(&self) -> impl Iterator<Item = &str> + Clone {
        let verdict = if self.verdict == Err(Reason::StepUp) { Ok(()) } else { self.verdict };
        self.findings
            .iter()
            .filter(move |finding| finding.speaks_for() == Some(verdict))
            .map(|finding| finding.policy.name.as_str())
    }
}
