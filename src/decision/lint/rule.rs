//! One policy or condition, with the requests that it concerns and what is found against it.

use cedar_policy_core::ast::{Effect, Expr, Var};
use cedar_policy_core::parser::Loc;

use super::vocabulary::{Origin, RequestKind, Vocabulary};
use crate::config::{Place, Problem};
use crate::decision::Policy;
use crate::decision::sharing::Choice;
use crate::decision::trust::{Term, TermEffect};

pub struct Rule<'a> {
    pub site: &'a Vocabulary<'a>,
    /// Absent for a condition in a TOML file.
    pub policy: Option<&'a Policy>,
    place: &'a Place,
    pub condition: Option<&'a Expr>,
    /// It counts against a caller when it holds.
    pub restricts: bool,
    /// The requests whose resource is in its scope.
    pub on_resource: Vec<&'a RequestKind<'a>>,
    /// Those whose action is in its scope too.
    pub requests: Vec<&'a RequestKind<'a>>,
    found: Vec<Problem>,
}

impl<'a> Rule<'a> {
    pub fn of_policy(site: &'a Vocabulary<'a>, policy: &'a Policy) -> Self {
        let [_, action, resource] = &policy.scopes;
        let mut rule = Self::new(site, &policy.place, |request| {
            site.matches(request, Var::Resource, resource) != Some(false)
                && (policy.reaches_administration() || !matches!(request.origin, Origin::Gateway(_)))
        });
        rule.requests.retain(|request| site.matches(request, Var::Action, action) != Some(false));
        let condition = policy.condition.as_ref().map(|condition| &condition.expr);
        Self { policy: Some(policy), condition, restricts: policy.effect == Effect::Forbid, ..rule }
    }

    pub fn of_term(site: &'a Vocabulary<'a>, term: &'a Term) -> Self {
        let restricts = !matches!(term.effect, TermEffect::Points(0..));
        Self { condition: Some(&term.condition.expr), restricts, ..Self::new(site, &term.place, |_| true) }
    }

    pub fn of_choice(site: &'a Vocabulary<'a>, choice: &'a Choice) -> Self {
        let rule = Self::new(site, &choice.place, |request| choice.types.contains(request.resource));
        Self { condition: Some(&choice.condition.expr), ..rule }
    }

    pub fn new(site: &'a Vocabulary<'a>, place: &'a Place, concerns: impl Fn(&RequestKind<'_>) -> bool) -> Self {
        let requests: Vec<_> = site.requests.iter().filter(|request| concerns(request)).collect();
        let on_resource = requests.clone();
        Self { site, policy: None, place, condition: None, restricts: false, on_resource, requests, found: Vec::new() }
    }

    /// Each step runs only if the earlier ones found nothing, as it would report their mistakes again.
    pub fn warnings(mut self) -> Vec<Problem> {
        for step in [Self::check_words, Self::check_ranges, Self::check_reach, Self::check_paths, Self::check_filters] {
            if !self.has_findings() {
                step(&mut self);
            }
        }
        self.found
    }

    pub fn applies_to(&self, request: &RequestKind<'_>) -> bool {
        self.condition.is_none_or(|condition| self.site.can_hold(request, condition))
    }

    /// Notes a mistake on the line of `at`, where that is known.
    pub fn report(&mut self, at: Option<&Loc>, message: String) {
        if self.is_full() || self.found.iter().any(|earlier| earlier.message == message) {
            return;
        }
        let before = at.filter(|_| self.policy.is_some()).and_then(|at| at.src.get(..at.start()));
        let line = before.map(|text| text.matches('\n').count() + 1).or(self.place.line);
        self.found.push(Place { file: self.place.file.clone(), line }.warning(message));
    }

    pub fn has_findings(&self) -> bool {
        !self.found.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.found.len() > super::MAX_WARNINGS
    }

    fn check_words(&mut self) {
        let scopes = self.policy.iter().flat_map(|policy| &policy.scopes).collect::<Vec<_>>();
        for (variable, scope) in [Var::Principal, Var::Action, Var::Resource].into_iter().zip(scopes) {
            self.check_scope(variable, scope, None);
        }
        if let Some(condition) = self.condition.filter(|_| !self.requests.is_empty()) {
            self.check_expression(condition);
        }
    }

    fn check_reach(&mut self) {
        if self.requests.iter().any(|request| self.applies_to(request)) {
            return;
        }
        let what = match self.policy {
            Some(policy) => format!("the {} {:?}", policy.effect, policy.name),
            None => "this condition".to_owned(),
        };
        let cause = match self.policy {
            Some(policy) if self.misses_administration(policy) => {
                "a permit counts for the gateway itself only if its scope names the type `Watchgate`".to_owned()
            }
            _ if self.on_resource.is_empty() => "no route or topic has such a resource".to_owned(),
            _ if self.requests.is_empty() => format!("the actions on its resources are {}", self.list_actions()),
            _ => format!("no request in its scope passes its tests; the actions there are {}", self.list_actions()),
        };
        self.report(None, format!("{what} can never apply: {cause}"));
    }

    /// Whether a permit would apply to the gateway itself, had its scope said so.
    fn misses_administration(&self, policy: &Policy) -> bool {
        let [_, action, resource] = &policy.scopes;
        self.site.requests.iter().filter(|request| matches!(request.origin, Origin::Gateway(_))).any(|request| {
            resource.is_any()
                && self.site.matches(request, Var::Action, action) != Some(false)
                && self.applies_to(request)
        })
    }

    /// The actions that are asked on the resources in its scope.
    pub fn actions(&self) -> Vec<&'a str> {
        let mut actions: Vec<_> = self.on_resource.iter().filter_map(|request| request.action).collect();
        actions.sort_unstable();
        actions.dedup();
        actions
    }

    pub fn list_actions(&self) -> String {
        const MOST: usize = 16;
        let named = self.actions().into_iter().take(MOST).map(|action| format!("`{action}`"));
        let chosen = self.on_resource.iter().any(|request| request.action.is_none());
        named
            .chain(chosen.then(|| "those that a route takes from the request".to_owned()))
            .collect::<Vec<_>>()
            .join(", ")
    }
}
