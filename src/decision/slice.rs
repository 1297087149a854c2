//! The few facts that one decision needs, picked from all of them and noted as read.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use cedar_policy_core::ast::{self, Context, EntityUIDEntry, Var};
use cedar_policy_core::entities::{Entities, NoEntitiesSchema, TCComputation};
use cedar_policy_core::evaluator::Evaluator;
use cedar_policy_core::extensions::Extensions;
use smol_str::SmolStr;

use super::reads::{Node, Reads, Root};
use super::rules::Condition;
use super::signals::Asked;
use super::trust::Assessment;
use super::{Decision, Evaluated, Finding, Question, Rules};
use crate::clock::Unix;
use crate::facts::value::{self, Record};
use crate::facts::{Behaviour, Entity, FactKey, Facts, Inquiry, SignIn, Uid, Value, uid};
use crate::reason::Verdict;

/// An entity in more groups than this cannot be decided on.
const MAX_ANCESTORS: usize = 8192;
/// How many values a decision keeps for its explanation.
const MAX_SEEN: usize = 128;

pub struct Slice<'a> {
    pub question: &'a Question<'a>,
    pub rules: &'a Rules,
    pub facts: &'a Facts,
    pub now: Unix,
    pub action: Arc<Uid>,
    pub resource: Arc<Uid>,
    pub(super) context: BTreeMap<SmolStr, Record>,
    pub(super) reads: Vec<FactKey>,
    loaded: Vec<Loaded<'a>>,
    pub(super) seen: Vec<(Arc<str>, Option<Value>)>,
    pub(super) until: Unix,
    pub(super) inquiries: Vec<Inquiry>,
    /// What is gathered meanwhile needs the answers of the providers that it reads.
    pub(super) is_asking: bool,
    /// Why the facts cannot be trusted to decide on.
    flaw: Option<String>,
}

struct Loaded<'a> {
    uid: Uid,
    stored: Option<&'a Entity>,
    attributes: Vec<(SmolStr, Value)>,
    ancestors: Option<Arc<[&'a Uid]>>,
    /// A condition reads it, so Cedar must have it. Scopes are matched without Cedar.
    for_cedar: bool,
}

impl<'a> Slice<'a> {
    pub fn new(question: &'a Question<'a>, rules: &'a Rules, facts: &'a Facts, now: Unix) -> Self {
        let mut reads = Vec::with_capacity(8);
        reads.extend(question.identity.revocable_as().map(|name| FactKey::revocation(&name)));
        reads.extend(question.identity.sign_in.as_deref().map(FactKey::record::<SignIn>));
        Self {
            action: Arc::new(uid::new(&uid::ACTION, question.target.action.clone())),
            resource: Arc::new(question.target.resource()),
            until: question.identity.expires,
            question,
            rules,
            facts,
            now,
            reads,
            context: BTreeMap::new(),
            loaded: Vec::new(),
            seen: Vec::new(),
            inquiries: Vec::new(),
            is_asking: false,
            flaw: None,
        }
    }

    /// Picks up everything that a condition can reach.
    pub fn gather(&mut self, reads: &Reads) {
        for (root, node) in &reads.0 {
            match root {
                Root::Variable(Var::Principal) => self.enter(&self.question.identity.uid, node),
                Root::Variable(Var::Action) => self.enter(&self.action.clone(), node),
                Root::Variable(Var::Resource) => self.enter(&self.resource.clone(), node),
                Root::Variable(Var::Context) => self.gather_context(node),
                Root::Entity(entity) => self.enter(entity, node),
            }
        }
    }

    /// Every group that `entity` is in, directly or not. Cycles do no harm.
    pub fn ancestors(&mut self, entity: &Uid) -> Arc<[&'a Uid]> {
        if let Some(known) = &self.load(entity).ancestors {
            return known.clone();
        }
        let stored = self.load(entity).stored;
        let mut pending: Vec<&Uid> = self.parents(entity, stored).collect();
        let mut found = HashSet::with_hasher(foldhash::fast::RandomState::default());
        while let Some(group) = pending.pop() {
            if found.len() == MAX_ANCESTORS {
                self.flaw = Some(format!("{entity} is in more than {MAX_ANCESTORS} groups"));
                break;
            }
            if found.insert(group) {
                self.reads.push(FactKey::entity(group));
                pending.extend(self.parents(group, self.facts.entity(group)));
            }
        }
        self.load(entity).ancestors.insert(found.into_iter().collect()).clone()
    }

    /// What was gathered, in Cedar's form. `None` when it cannot be decided on.
    pub fn entities(&mut self) -> Option<Entities> {
        if let Some(flaw) = self.flaw.take() {
            self.seen.insert(0, ("error".into(), Some(flaw.into())));
            return None;
        }
        let entities = self.loaded.drain(..).filter(|loaded| loaded.for_cedar).map(|loaded| {
            let attributes = loaded.attributes.into_iter().map(|(name, value)| (name, value.into()));
            let ancestors = loaded.ancestors.iter().flat_map(|all| all.iter()).map(|&group| group.clone()).collect();
            ast::Entity::new_with_attr_partial_value(loaded.uid, attributes, HashSet::new(), ancestors, [])
        });
        Entities::from_entities(
            entities,
            None::<&NoEntitiesSchema>,
            TCComputation::AssumeAlreadyComputed,
            Extensions::all_available(),
        )
        .ok()
    }

    pub fn add_trust(&mut self, trust: &Assessment) {
        if let Some(section) = self.context.get_mut("trust") {
            section.extend(
                [("score", trust.score), ("threshold", trust.threshold)]
                    .map(|(name, value)| (name.into(), i64::from(value).into())),
            );
        }
    }

    /// One result for each condition; a missing condition holds. `context.trust` exists once it is added.
    pub fn evaluate<'c>(
        &mut self,
        entities: &Entities,
        conditions: impl Iterator<Item = Option<&'c Condition>>,
    ) -> Vec<Evaluated> {
        let mut evaluator = None;
        let mut evaluate = |condition: &Condition| {
            let evaluator =
                evaluator.get_or_insert_with(|| Evaluator::new(self.request(), entities, Extensions::all_available()));
            self.until = self.until.min(condition.timing.next_turn(evaluator, self.now, &self.rules.zone));
            super::unread::check(condition, evaluator, self.question.identity, &mut self.seen)?;
            let result =
                evaluator.interpret(&condition.expr, &Default::default()).map_err(|error| error.to_string())?;
            Ok(result == Value::from(true))
        };
        conditions.map(|condition| condition.map_or(Ok(true), &mut evaluate)).collect()
    }

    pub fn conclude(mut self, verdict: Verdict, trust: Option<Assessment>, findings: Vec<Finding>) -> Decision {
        self.reads.sort_unstable();
        self.reads.dedup();
        Decision {
            verdict,
            trust,
            findings: findings.into(),
            seen: self.seen.into(),
            reads: self.reads.into(),
            until: self.until,
            inquiries: self.inquiries.into(),
            weighed: Default::default(),
        }
    }

    /// Follows `node`'s steps into `value`, and through it into other entities.
    pub(super) fn follow(&mut self, value: Option<&Value>, node: &Node) {
        let is_end = node.children.is_empty() || node.whole || value.is_none();
        if is_end && self.seen.len() < MAX_SEEN && !self.seen.iter().any(|(label, _)| *label == node.label) {
            self.seen.push((node.label.clone(), value.cloned()));
        }
        let Some(value) = value else { return };
        match value::as_entity(value) {
            Some(entity) if node.ancestors || !node.children.is_empty() => self.enter(entity, node),
            _ => node.children.iter().for_each(|(name, child)| self.follow(value::field(value, name), child)),
        }
    }

    /// An entity's attribute, from whichever source has it.
    pub(super) fn attribute(&mut self, entity: &Uid, name: &str) -> Option<Value> {
        let Question { identity, target, overlay, .. } = *self.question;
        let (is_principal, is_resource) = (*entity == identity.uid, *entity == *self.resource);
        let overlaid = overlay.and_then(|overlay| {
            let layers = [
                (is_principal, &overlay.principal),
                (is_resource, &overlay.resource),
                (*entity == *self.action, &overlay.action),
            ];
            layers.into_iter().find_map(|(applies, layer)| layer.get(name).filter(|_| applies))
        });
        match name {
            "issuer" if is_principal => Some(identity.issuer.clone().into()),
            "sub" if is_principal => Some(identity.subject.clone().into()),
            "issuer" | "sub" if *entity.entity_type() == *uid::SUBJECT => {
                let (issuer, subject) = uid::id(entity).split_once('/')?;
                Some(if name == "issuer" { issuer } else { subject }.into())
            }
            "signals" if is_principal => {
                let signals = self.signals();
                self.typed(entity, name, signals)
            }
            "claims" if is_principal => {
                self.typed(entity, name, identity.claims.only(|claim| self.rules.uses.claim(claim)))
            }
            "cert" if is_principal => self.typed(entity, name, identity.certificate.as_ref()?.attributes.clone()),
            "behaviour" if is_principal => {
                self.reads.push(FactKey::behaviour(entity));
                Some(self.facts.behaviour(entity).unwrap_or(&Behaviour::default()).record(&identity.session))
            }
            "params" if is_resource => Some(Value::record(target.params.iter().cloned(), None)),
            _ if overlaid.is_some() => overlaid.cloned(),
            _ => {
                let stored = self.load(entity).stored.and_then(|stored| self.alive(stored, name));
                stored.or_else(|| target.mapping.attributes.get(name).filter(|_| is_resource).cloned())
            }
        }
    }

    /// A stored attribute whose lifetime is not over. The decision lasts no longer than it does.
    pub(super) fn alive(&mut self, entity: &Entity, name: &str) -> Option<Value> {
        let attribute = entity.attribute(name).filter(|attribute| attribute.expires > self.now)?;
        self.until = self.until.min(attribute.expires);
        Some(attribute.value.clone())
    }

    pub(super) fn stored(&mut self, entity: &Uid) -> Option<&'a Entity> {
        self.load(entity).stored
    }

    fn enter(&mut self, entity: &Uid, node: &Node) {
        self.load(entity).for_cedar = true;
        if node.ancestors {
            self.ancestors(entity);
        }
        for (name, child) in &node.children {
            if self.is_asking && name == "signals" && *entity == self.question.identity.uid {
                self.need_answers(&Asked::under([child]));
            }
            let value = self.attribute(entity, name);
            self.follow(value.as_ref(), child);
            let attributes = &mut self.load(entity).attributes;
            attributes.extend(
                value.filter(|_| !attributes.iter().any(|(known, _)| known == name)).map(|value| (name.clone(), value)),
            );
        }
    }

    #[expect(clippy::indexing_slicing, reason = "the position was found or pushed just before")]
    fn load(&mut self, entity: &Uid) -> &mut Loaded<'a> {
        let position = self
            .loaded
            .iter()
            .position(|loaded| uid::id(&loaded.uid) == uid::id(entity) && loaded.uid == *entity)
            .unwrap_or_else(|| {
                self.reads.push(FactKey::entity(entity));
                let stored = self.facts.entity(entity);
                self.loaded.push(Loaded {
                    uid: entity.clone(),
                    stored,
                    attributes: Vec::new(),
                    ancestors: None,
                    for_cedar: false,
                });
                self.loaded.len() - 1
            });
        &mut self.loaded[position]
    }

    fn parents(&self, entity: &Uid, stored: Option<&'a Entity>) -> impl Iterator<Item = &'a Uid> + use<'a> {
        let identity = self.question.identity;
        let from_token = if *entity == identity.uid { &*identity.groups } else { &[] };
        let from_schema = self.facts.schema.as_ref().map_or(&[][..], |schema| schema.action_groups(entity));
        stored.into_iter().flat_map(|stored| &stored.parents).chain(from_token).chain(from_schema)
    }

    fn typed(&mut self, entity: &Uid, name: &str, value: Value) -> Option<Value> {
        let Some(schema) = &self.facts.schema else { return Some(value) };
        schema.foreign(entity, name, value).map_err(|cause| self.flaw = Some(format!("{name}: {cause}"))).ok()
    }

    fn request(&self) -> ast::Request {
        let known = |euid: Arc<Uid>| EntityUIDEntry::Known { euid, loc: None };
        let sections = self.context.iter().filter(|(name, fields)| *name != "trust" || !fields.is_empty());
        let context = sections.map(|(name, fields)| (name.clone(), value::record(fields.clone()))).collect();
        let principal = known(Arc::new(self.question.identity.uid.clone()));
        ast::Request::new_unchecked(
            principal,
            known(self.action.clone()),
            known(self.resource.clone()),
            Some(Context::Value(Arc::new(context))),
        )
    }
}
