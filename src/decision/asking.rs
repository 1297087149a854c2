//! Which context providers a decision needs: those whose answer one of its conditions can come to read.

use std::sync::Arc;

use cedar_policy_core::ast::{Expr, Var};

use super::index::Scope;
use super::reads::Reads;
use super::rules::Condition;
use super::slice::Slice;
use super::{Question, Rules, partial, syntax};
use crate::clock::Unix;
use crate::facts::{Facts, Inquiry, Uid, uid};

/// What is known of a question's principal, action and resource before any attribute is read.
struct Known<'a> {
    /// Each entity with its groups.
    entities: [(Uid, Arc<[&'a Uid]>); 3],
    /// The resource stands for all of its type.
    any_resource: bool,
    is_mqtt: bool,
    /// The principal may be in more groups than those listed.
    has_unread_groups: bool,
}

impl Rules {
    /// The answers that `question` could need, on any resource of its target's type.
    pub fn foresee_inquiries(&self, question: &Question<'_>, facts: &Facts, now: Unix) -> Vec<Inquiry> {
        let mut slice = Slice::new(question, self, facts, now);
        let known = Known::of(&mut slice, true);
        let is_administration = *slice.resource.entity_type() == *uid::WATCHGATE;
        let policies = self.index.policies.iter().filter(|policy| {
            let mut scopes = [Var::Principal, Var::Action, Var::Resource].into_iter().zip(&policy.scopes);
            policy.condition.as_ref().is_some_and(|condition| condition.asks_provider)
                && (!is_administration || policy.reaches_administration())
                && scopes.all(|(variable, scope)| known.matches(variable, scope) != Some(false))
        });
        let conditions = policies.filter_map(|policy| policy.condition.as_ref()).chain(self.trust.conditions());
        conditions.for_each(|condition| known.ask(&mut slice, condition));
        slice.inquiries
    }
}

impl Slice<'_> {
    /// Notes the answers that `condition` needs for this question.
    pub(super) fn ask_providers(&mut self, condition: &Condition) {
        if condition.asks_provider {
            Known::of(self, false).ask(self, condition);
        }
    }
}

impl<'a> Known<'a> {
    fn of(slice: &mut Slice<'a>, any_resource: bool) -> Self {
        let entities = [slice.question.identity.uid.clone(), (*slice.action).clone(), (*slice.resource).clone()];
        let entities = entities.map(|entity| {
            let groups = slice.ancestors(&entity);
            (entity, groups)
        });
        let has_unread_groups = slice.question.identity.has_unread_groups();
        Self { entities, any_resource, is_mqtt: slice.question.mqtt.is_some(), has_unread_groups }
    }

    fn ask(&self, slice: &mut Slice<'_>, condition: &Condition) {
        slice.is_asking = true;
        for test in partial::reachable(&condition.expr, &|test| self.answer(test)) {
            slice.gather(&Reads::of(test));
        }
        slice.is_asking = false;
    }

    fn answer(&self, test: &Expr) -> Option<bool> {
        if syntax::tests_for_mqtt(test) {
            return Some(self.is_mqtt);
        }
        Scope::of_test(test).and_then(|(variable, scope)| self.matches(variable, &scope))
    }

    fn matches(&self, variable: Var, scope: &Scope) -> Option<bool> {
        let [principal, action, resource] = &self.entities;
        let (entity, groups) = match variable {
            Var::Principal => principal,
            Var::Action => action,
            Var::Resource if self.any_resource => {
                return scope.could_match(resource.0.entity_type(), |_| None, |_| None);
            }
            Var::Resource => resource,
            Var::Context => return None,
        };
        let is_in = |group: &Uid| Some(groups.contains(&group)).filter(|is_in| *is_in || !self.has_unread_groups);
        scope.could_match(entity.entity_type(), |id| Some(id == uid::id(entity)), is_in)
    }
}
