//! Decisions on a caller whose groups or claims could not all be read.
//!
//! A condition whose result could change with what is missing fails to evaluate. So it counts against the caller,
//! like any other failure, and everything else is decided as usual.

use std::sync::Arc;

use cedar_policy_core::ast::{BinaryOp, Effect, Expr, ExprKind, Literal, UnaryOp, ValueKind, Var};
use cedar_policy_core::evaluator::Evaluator;

use super::index::Scope;
use super::reads::Reads;
use super::rules::Condition;
use super::slice::Slice;
use super::{Decision, Finding, Policy};
use crate::facts::{Identity, Uid, Unread, Value};

/// Where an explanation has the cause.
const LABEL: &str = "unread";

/// The results that an expression could have.
#[derive(Clone, Copy, Default, PartialEq)]
struct Outcomes {
    holds: bool,
    not_met: bool,
    fails: bool,
}

const HOLDS: Outcomes = Outcomes { holds: true, not_met: false, fails: false };
const NOT_MET: Outcomes = Outcomes { holds: false, not_met: true, fails: false };
const FAILS: Outcomes = Outcomes { holds: false, not_met: false, fails: true };

/// Evaluates conditions for every way in which the missing parts could turn out.
struct Doubt<'a> {
    evaluator: &'a Evaluator<'a>,
    identity: &'a Identity,
    unread: &'a Unread,
}

impl<'a> Slice<'a> {
    /// The forbids that would be in scope if the principal were in more groups than could be read.
    pub(super) fn forbids_on_unread_groups(&mut self) -> Vec<&'a Arc<Policy>> {
        let identity = self.question.identity;
        if !identity.has_unread_groups() {
            return Vec::new();
        }
        let rules = self.rules;
        let (action, resource) = (self.action.clone(), self.resource.clone());
        let forbids = rules.index.policies.iter().filter(|policy| policy.effect == Effect::Forbid);
        let is_open = |policy: &&Arc<Policy>| {
            let mut is_certain = true;
            let mut scopes = policy.scopes.iter().zip([&identity.uid, &*action, &*resource]);
            let may_match = scopes.all(|(scope, entity)| {
                let matches = self.matches(scope, entity);
                is_certain &= matches.is_some();
                matches != Some(false)
            });
            may_match && !is_certain
        };
        forbids.filter(is_open).collect()
    }

    /// Makes those of `findings` fail that rest on one of [`Self::forbids_on_unread_groups`] and would match.
    pub(super) fn fail_unless_ruled_out(&mut self, findings: &mut [Finding], forbids: usize) {
        let Some(unread) = &self.question.identity.unread else { return };
        for finding in findings.iter_mut().rev().take(forbids).filter(|finding| finding.result == Ok(true)) {
            finding.result = Err(note(&mut self.seen, unread));
        }
    }

    /// `None` when it depends on the groups that could not be read. Those can be stored in any other entity.
    fn matches(&mut self, scope: &Scope, entity: &Uid) -> Option<bool> {
        if scope.kind.as_ref().is_some_and(|kind| kind != entity.entity_type()) {
            return Some(false);
        }
        let Some(among) = &scope.among else { return Some(true) };
        if among.contains(entity) || !scope.members {
            return Some(among.contains(entity));
        }
        let groups = self.ancestors(entity);
        let principal = &self.question.identity.uid;
        let is_in = groups.iter().any(|group| among.contains(group));
        (is_in || (entity != principal && !groups.contains(&principal))).then_some(is_in)
    }
}

impl Decision {
    /// Why groups or claims could not be read, if a condition failed for that.
    pub fn unread(&self) -> Option<&str> {
        let (_, cause) = self.seen.iter().find(|(label, _)| &**label == LABEL)?;
        if let ValueKind::Lit(Literal::String(cause)) = &cause.as_ref()?.value { Some(cause) } else { None }
    }
}

/// Fails if the result of `condition` depends on what could not be read of `identity`, and notes that in `seen`.
pub(super) fn check(
    condition: &Condition,
    evaluator: &Evaluator<'_>,
    identity: &Identity,
    seen: &mut Vec<(Arc<str>, Option<Value>)>,
) -> Result<(), Box<str>> {
    let Some(unread) = &identity.unread else { return Ok(()) };
    match (Doubt { evaluator, identity, unread }).outcomes(&condition.expr) {
        HOLDS | NOT_MET | FAILS => Ok(()),
        _ => Err(note(seen, unread)),
    }
}

/// Returns the failure's text.
fn note(seen: &mut Vec<(Arc<str>, Option<Value>)>, unread: &Unread) -> Box<str> {
    if seen.iter().all(|(label, _)| &**label != LABEL) {
        seen.push((LABEL.into(), Some(unread.cause.into())));
    }
    format!("it depends on groups or claims that are not known: {}", unread.cause).into()
}

impl Doubt<'_> {
    fn outcomes(&self, expr: &Expr) -> Outcomes {
        match expr.expr_kind() {
            ExprKind::And { left, right } => self.branch(left, || self.outcomes(right), || NOT_MET),
            ExprKind::Or { left, right } => self.branch(left, || HOLDS, || self.outcomes(right)),
            ExprKind::UnaryApp { op: UnaryOp::Not, arg } => self.branch(arg, || NOT_MET, || HOLDS),
            ExprKind::If { test_expr, then_expr, else_expr } => {
                self.branch(test_expr, || self.outcomes(then_expr), || self.outcomes(else_expr))
            }
            _ if self.reads_missing_claim(expr) || expr.subexpressions().any(|part| self.is_open_membership(part)) => {
                HOLDS.or(NOT_MET)
            }
            _ => self.evaluate(expr),
        }
    }

    fn branch(&self, test: &Expr, then: impl Fn() -> Outcomes, otherwise: impl Fn() -> Outcomes) -> Outcomes {
        let test = self.outcomes(test);
        let taken = [test.holds.then(then), test.not_met.then(otherwise), test.fails.then_some(FAILS)];
        taken.into_iter().flatten().fold(Outcomes::default(), Outcomes::or)
    }

    fn evaluate(&self, expr: &Expr) -> Outcomes {
        match self.evaluator.interpret(expr, &Default::default()).map(|result| result.value) {
            Ok(ValueKind::Lit(Literal::Bool(true))) => HOLDS,
            Ok(ValueKind::Lit(Literal::Bool(false))) => NOT_MET,
            _ => FAILS,
        }
    }

    /// Whether `expr` is an `in` that is false, on the principal or on an entity that is stored in it.
    fn is_open_membership(&self, expr: &Expr) -> bool {
        let ExprKind::BinaryApp { op: BinaryOp::In, arg1: member, .. } = expr.expr_kind() else { return false };
        self.unread.groups
            && self.evaluate(expr) == NOT_MET
            && self.evaluate(&Expr::is_in((**member).clone(), Expr::var(Var::Principal))) == HOLDS
    }

    fn reads_missing_claim(&self, expr: &Expr) -> bool {
        let Unread { claims, any_absent_claim, .. } = self.unread;
        if claims.is_empty() && !any_absent_claim {
            return false;
        }
        let is_missing = |name: &str| {
            claims.iter().any(|claim| claim == name) || (*any_absent_claim && self.identity.claims.get(name).is_none())
        };
        let reads = Reads::of(expr);
        reads.behind("claims").iter().any(|node| node.whole || node.children.iter().any(|(name, _)| is_missing(name)))
    }
}

impl Outcomes {
    fn or(self, other: Self) -> Self {
        Self {
            holds: self.holds || other.holds,
            not_met: self.not_met || other.not_met,
            fails: self.fails || other.fails,
        }
    }
}
