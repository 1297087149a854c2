//! Policies by principal, action and resource scope, so that a decision meets only those that concern it.

use std::collections::HashMap;
use std::sync::Arc;

use cedar_policy_core::ast::{
    ActionConstraint, BinaryOp, EntityReference, Expr, ExprKind, PrincipalOrResourceConstraint as Constraint, Var,
};
use foldhash::fast::RandomState;

use super::slice::Slice;
use super::{Policy, partial, syntax};
use crate::facts::{EntityType, Uid, uid};

/// What a policy's head demands of one of the three.
#[derive(Debug, Default)]
pub struct Scope {
    pub kind: Option<EntityType>,
    /// `None` is any entity.
    pub among: Option<Vec<Uid>>,
    /// Members of those entities count too.
    pub members: bool,
}

#[derive(Default)]
pub struct Index {
    pub policies: Vec<Arc<Policy>>,
    tree: Level<Level<Level<Vec<usize>>>>,
    /// Whether any policy asks for the groups of the principal, the action, the resource.
    hierarchical: [bool; 3],
}

#[derive(Default)]
struct Level<T> {
    any: Option<Box<T>>,
    by_type: HashMap<EntityType, T, RandomState>,
    by_entity: HashMap<Uid, T, RandomState>,
}

/// An entity with all its groups.
#[derive(Clone, Copy)]
struct Lineage<'a>(&'a Uid, &'a [&'a Uid]);

impl Scope {
    /// `None` for a template's slot.
    pub fn of_entity(constraint: &Constraint) -> Option<Self> {
        let (kind, reference, members) = match constraint {
            Constraint::Any => (None, None, false),
            Constraint::Eq(reference) => (None, Some(reference), false),
            Constraint::In(reference) => (None, Some(reference), true),
            Constraint::Is(kind) => (Some(kind), None, false),
            Constraint::IsIn(kind, reference) => (Some(kind), Some(reference), true),
        };
        let among = match reference {
            Some(EntityReference::EUID(entity)) => Some(vec![(**entity).clone()]),
            Some(EntityReference::Slot(_)) => return None,
            None => None,
        };
        Some(Self { kind: kind.map(|kind| (**kind).clone()), among, members })
    }

    pub fn of_action(constraint: &ActionConstraint) -> Self {
        match constraint {
            ActionConstraint::Any => Self::default(),
            ActionConstraint::Eq(action) => Self { kind: None, among: Some(vec![(**action).clone()]), members: false },
            ActionConstraint::In(actions) => Self {
                kind: None,
                among: Some(actions.iter().map(|action| (**action).clone()).collect()),
                members: true,
            },
        }
    }

    /// A test in a condition that a scope could have made, with the variable that it tests.
    pub fn of_test(test: &Expr) -> Option<(Var, Self)> {
        let (subject, kind, others, members) = match test.expr_kind() {
            ExprKind::Is { expr, entity_type } => (&**expr, Some(entity_type), None, false),
            ExprKind::BinaryApp { op: BinaryOp::In, arg1, arg2 } => match arg2.expr_kind() {
                ExprKind::Set(items) => (&**arg1, None, Some(items.iter().collect()), true),
                _ => (&**arg1, None, Some(vec![&**arg2]), true),
            },
            _ => syntax::equality(test).map(|(subject, others)| (subject, None, Some(others), false))?,
        };
        let ExprKind::Var(variable @ (Var::Principal | Var::Action | Var::Resource)) = subject.expr_kind() else {
            return None;
        };
        let among = match others {
            Some(others) => {
                Some(others.into_iter().map(|other| syntax::entity(other).cloned()).collect::<Option<_>>()?)
            }
            None => None,
        };
        Some((*variable, Self { kind: kind.cloned(), among, members }))
    }

    /// Whether it matches an entity of which little is known but its type. `None`, here and from the two
    /// questions about that entity, is "it depends".
    pub fn could_match(
        &self,
        kind: &EntityType,
        has_id: impl Fn(&str) -> Option<bool>,
        is_in: impl Fn(&Uid) -> Option<bool>,
    ) -> Option<bool> {
        if self.kind.as_ref().is_some_and(|wanted| wanted != kind) {
            return Some(false);
        }
        let Some(among) = &self.among else { return Some(true) };
        let itself = among.iter().filter(|named| named.entity_type() == kind).map(|named| has_id(uid::id(named)));
        partial::any(itself.chain(among.iter().filter(|_| self.members).map(is_in)))
    }

    pub fn is_any(&self) -> bool {
        self.kind.is_none() && self.among.is_none()
    }

    /// Whether it names this type, or an entity of it.
    pub fn names(&self, kind: &EntityType) -> bool {
        self.kind.as_ref() == Some(kind) || self.among.iter().flatten().any(|named| named.entity_type() == kind)
    }

    fn matches(&self, Lineage(entity, groups): Lineage<'_>) -> bool {
        self.kind.as_ref().is_none_or(|kind| kind == entity.entity_type())
            && self.among.as_ref().is_none_or(|among| {
                among.iter().any(|named| named == entity || (self.members && groups.contains(&named)))
            })
    }
}

impl Index {
    pub fn add(&mut self, policy: Arc<Policy>) {
        let [principal, action, resource] = &policy.scopes;
        let position = self.policies.len();
        self.tree.file(principal, &mut |actions| {
            actions.file(action, &mut |resources| resources.file(resource, &mut |found| found.push(position)));
        });
        self.hierarchical.iter_mut().zip(&policy.scopes).for_each(|(needed, scope)| *needed |= scope.members);
        self.policies.push(policy);
    }

    /// Exactly the policies whose scope matches, in the order they were written.
    pub fn in_scope(&self, slice: &mut Slice<'_>) -> Vec<&Arc<Policy>> {
        let (action, resource) = (slice.action.clone(), slice.resource.clone());
        let [for_principal, for_action, for_resource] = self.hierarchical;
        let entities =
            [(&slice.question.identity.uid, for_principal), (&*action, for_action), (&*resource, for_resource)];
        let groups = entities.map(|(entity, needed)| (entity, needed.then(|| slice.ancestors(entity))));
        let lineages = groups.each_ref().map(|(entity, groups)| Lineage(entity, groups.as_deref().unwrap_or_default()));
        let [principal, action, resource] = lineages;

        let filed = self
            .tree
            .find(principal)
            .flat_map(|actions| actions.find(action))
            .flat_map(|resources| resources.find(resource));
        let mut positions: Vec<usize> = filed.flatten().copied().collect();
        positions.sort_unstable();
        positions.dedup();
        let candidates = positions.into_iter().filter_map(|position| self.policies.get(position));
        candidates
            .filter(|policy| policy.scopes.iter().zip(lineages).all(|(scope, lineage)| scope.matches(lineage)))
            .collect()
    }
}

impl<T: Default> Level<T> {
    fn file(&mut self, scope: &Scope, then: &mut dyn FnMut(&mut T)) {
        match (&scope.among, &scope.kind) {
            (Some(among), _) => among.iter().for_each(|entity| then(self.by_entity.entry(entity.clone()).or_default())),
            (None, Some(kind)) => then(self.by_type.entry(kind.clone()).or_default()),
            (None, None) => then(self.any.get_or_insert_default()),
        }
    }

    fn find<'s>(&'s self, Lineage(entity, groups): Lineage<'_>) -> impl Iterator<Item = &'s T> {
        let named = [entity].into_iter().chain(groups.iter().copied()).filter_map(|entity| self.by_entity.get(entity));
        self.any.as_deref().into_iter().chain(self.by_type.get(entity.entity_type())).chain(named)
    }
}
