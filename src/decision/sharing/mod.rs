//! `sharing.toml`, which says what owners may allow, and their rules as permits.
//!
//! A rule names choices from the file and holds some numbers. Its permit is put together from the file's
//! parsed conditions, so nothing that an owner typed is ever read as Cedar.

mod file;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use cedar_policy_core::ast::{Effect, Expr, Var};
use smol_str::{SmolStr, format_smolstr};

use super::Policy;
use super::rules::Condition;
use super::slice::Slice;
use crate::config::Place;
use crate::facts::{EntityType, FactKey, Hours, OWNER, Sharing, SharingRule, Uid, Whom, uid};

#[derive(Default)]
pub struct Offers {
    /// What an owner's sign-in must reach to see and change her rules.
    pub tier: SmolStr,
    /// Where `tier` is written, if it is.
    pub(super) tier_place: Option<Place>,
    pub(super) uses: Vec<Use>,
    audiences: Vec<Choice>,
    situations: Vec<Choice>,
}

/// Actions that an owner may allow, under one name.
pub struct Use {
    pub name: SmolStr,
    pub label: String,
    pub(super) types: Vec<EntityType>,
    pub(super) actions: Vec<String>,
    pub(super) place: Place,
}

/// An audience or a situation.
pub struct Choice {
    pub name: SmolStr,
    pub label: String,
    pub(super) types: Vec<EntityType>,
    pub(super) condition: Condition,
    /// Where its condition is written.
    pub(super) place: Place,
}

impl Offers {
    pub fn covers(&self, kind: &EntityType) -> bool {
        self.uses(kind).next().is_some()
    }

    /// The types of resource that owners can share.
    pub fn types(&self) -> impl Iterator<Item = &EntityType> {
        self.uses.iter().flat_map(|each| &each.types)
    }

    pub fn uses<'a>(&'a self, kind: &'a EntityType) -> impl Iterator<Item = &'a Use> {
        self.uses.iter().filter(|each| each.types.contains(kind))
    }

    pub fn audiences<'a>(&'a self, kind: &'a EntityType) -> impl Iterator<Item = &'a Choice> {
        self.audiences.iter().filter(|each| each.types.contains(kind))
    }

    pub fn situations<'a>(&'a self, kind: &'a EntityType) -> impl Iterator<Item = &'a Choice> {
        self.situations.iter().filter(|each| each.types.contains(kind))
    }

    /// The first of a rule's choices that is not offered for this type.
    pub fn lacks<'a>(&self, rule: &'a SharingRule, kind: &EntityType) -> Option<&'a SmolStr> {
        let audience = match &rule.whom {
            Whom::Audience(name) => Some(name),
            Whom::Person(_) => None,
        };
        let audience = audience.filter(|name| self.audiences(kind).all(|each| each.name != **name));
        audience
            .or_else(|| rule.uses.iter().find(|name| self.uses(kind).all(|each| each.name != **name)))
            .or_else(|| rule.situations.iter().find(|name| self.situations(kind).all(|each| each.name != **name)))
    }

    /// The audiences and the situations.
    pub(super) fn choices(&self) -> impl Iterator<Item = &Choice> {
        self.audiences.iter().chain(&self.situations)
    }

    pub(super) fn conditions(&self) -> impl Iterator<Item = &Condition> {
        self.choices().map(|choice| &choice.condition)
    }

    /// The permits that the resource's owner has made and that could concern this question.
    pub(super) fn policies(&self, slice: &mut Slice<'_>) -> Vec<Arc<Policy>> {
        let resource = slice.resource.clone();
        if !self.covers(resource.entity_type()) {
            return Vec::new();
        }
        slice.reads.push(FactKey::record::<Sharing>(&Sharing::key(&resource)));
        // The rules last no longer than the ownership does.
        slice.stored(&resource).and_then(|stored| slice.alive(stored, OWNER));
        let question = slice.question;
        let permit = |rule| self.permit(rule, resource.entity_type(), &question.identity.uid, &question.target.action);
        slice.facts.sharing_rules(&resource, slice.now).iter().filter_map(permit).map(Arc::new).collect()
    }

    /// A rule that names a choice which is no longer offered allows nothing.
    fn permit(&self, rule: &SharingRule, kind: &EntityType, principal: &Uid, action: &str) -> Option<Policy> {
        let used = self.uses(kind).find(|each| rule.uses.contains(&each.name) && each.allows(action))?;
        let whom = match &rule.whom {
            Whom::Person(id) if *principal == uid::new(&uid::SUBJECT, id.clone()) => Expr::val(true),
            Whom::Person(_) => return None,
            Whom::Audience(name) => self.audiences(kind).find(|each| each.name == *name)?.condition.expr.clone(),
        };
        let mut expr = Expr::and(whom, times(rule));
        for name in &rule.situations {
            expr = Expr::and(expr, self.situations(kind).find(|each| each.name == *name)?.condition.expr.clone());
        }
        Some(Policy {
            name: format_smolstr!("shared/{}", rule.id),
            place: used.place.clone(),
            effect: Effect::Permit,
            scopes: Default::default(),
            condition: Some(Condition::new(&expr)),
            is_unchecked: false,
            citation: Default::default(),
        })
    }
}

impl Use {
    pub fn allows(&self, action: &str) -> bool {
        self.actions.iter().any(|own| own == action)
    }
}

fn any(parts: impl Iterator<Item = Expr>) -> Expr {
    parts.reduce(Expr::or).unwrap_or_else(|| Expr::val(false))
}

/// Hours that run past midnight belong to the day on which they begin.
fn times(SharingRule { days, hours, until, .. }: &SharingRule) -> Expr {
    let clock = |field: &str| Expr::get_attr(Expr::get_attr(Expr::var(Var::Context), "time".into()), field.into());
    let on = |later: i64| match (1..=7).all(|day| days.contains(&day)) {
        true => Expr::val(true),
        false => {
            any(days.iter().map(|day| Expr::is_eq(clock("weekday"), Expr::val((i64::from(*day) + later - 1) % 7 + 1))))
        }
    };
    let before = |minute: u16| Expr::less(clock("minute_of_day"), Expr::val(i64::from(minute)));
    let weekly = match *hours {
        None => on(0),
        Some(Hours { from, to }) if from < to => Expr::and(on(0), Expr::and(Expr::not(before(from)), before(to))),
        Some(Hours { from, to }) => Expr::or(Expr::and(on(0), Expr::not(before(from))), Expr::and(on(1), before(to))),
    };
    until.iter().fold(weekly, |weekly, end| Expr::and(Expr::less(clock("unix"), Expr::val(*end)), weekly))
}
