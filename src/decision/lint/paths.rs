//! Tests of the path that no request passes, or that another spelling of a path or topic avoids.
//!
//! A warning names a request that shows the mistake, which the router itself has accepted.

use cedar_policy_core::ast::{Expr, ExprKind, Pattern, PatternElem, UnaryOp, Var};

use super::rule::Rule;
use crate::decision::index::Scope;
use crate::decision::{Policy, partial, syntax};
use crate::facts::{Uid, uid};
use crate::routing::{CanonicalPath, Route};

/// How the paths of the admin API and of the gateway's own pages start.
const OWN_PATHS: [&str; 3] = ["/v1", "/access", "/.watchgate"];
/// Each test is compared with all the others.
const MAX_TESTS: usize = 256;
const MAX_EXAMPLES: usize = 16;
const OWN_ROUTE: &str = "give the path a route of its own, with `/{*rest}` for what lies below it, and test `resource`";

/// A comparison of a text with `==`, `contains` or `like`.
struct TextTest<'a> {
    value: &'a Expr,
    pattern: Pattern,
    /// A match counts against the caller.
    restricts: bool,
}

impl<'a> Rule<'a> {
    pub fn check_paths(&mut self) {
        let tests = self.tests().into_iter().flat_map(|(test, restricts)| TextTest::all_in(test, restricts));
        let (paths, others): (Vec<_>, Vec<_>) =
            tests.partition(|test| syntax::context_path(test.value).is_some_and(|path| path == ["request", "path"]));
        let on_paths = paths.iter().take(MAX_TESTS).map(|test| (test, self.check_path(test, &paths)));
        let on_captures = others.iter().take(MAX_TESTS).map(|test| (test, self.check_capture(test)));
        let found: Vec<_> = on_paths.chain(on_captures).filter_map(|(test, message)| Some((test, message?))).collect();
        found.into_iter().for_each(|(test, message)| self.report(test.value.source_loc(), message));
    }

    /// Reports a restriction on a filter with wildcards, which does not cover the topics below it.
    pub fn check_filters(&mut self) {
        let tested: Vec<_> =
            self.tests().into_iter().filter(|test| test.1).filter_map(|test| Scope::of_test(test.0)).collect();
        let in_head = self.policy.filter(|_| self.restricts).map(|Policy { scopes: [_, _, resource], .. }| resource);
        let scopes =
            tested.iter().filter(|(variable, _)| *variable == Var::Resource).map(|(_, scope)| scope).chain(in_head);
        let is_filter = |named: &&Uid| *named.entity_type() == *uid::TOPIC && uid::id(named).contains(['+', '#']);
        let named = scopes.flat_map(|scope| scope.among.iter().flatten()).find(is_filter);
        let compared = || {
            let mut tests = self.tests().into_iter().flat_map(|(test, restricts)| TextTest::all_in(test, restricts));
            let test = tests.find(|test| test.restricts && test.takes_filter_for_pattern())?;
            Some((format!("\"{}\"", test.pattern), test.value.source_loc()))
        };
        let Some((filter, at)) = named.map(|named| (named.to_string(), named.loc())).or_else(compared) else { return };
        let is_meant_for = |action: &str| {
            let allows = |scope: &Scope| scope.could_match(&uid::ACTION, |id| Some(id == action), |_| Some(false));
            let answer = |test: &Expr| allows(&Scope::of_test(test).filter(|test| test.0 == Var::Action)?.1);
            self.policy.is_none_or(|Policy { scopes: [_, action, _], .. }| allows(action) != Some(false))
                && self.condition.is_none_or(|condition| partial::truth(condition, &answer) != Some(false))
        };
        if is_meant_for("publish") || is_meant_for("receive") {
            let remedy = "give them a resource with [[route.topic]], or test `context.mqtt.topic` with `like` and `*`";
            let message =
                format!("`{filter}` is a subscription to that very filter, not the topics below it; {remedy}");
            self.report(at, message);
        }
    }

    /// The single tests in its condition, each with whether passing it counts against the caller.
    fn tests(&self) -> Vec<(&'a Expr, bool)> {
        let mut pending = Vec::from_iter(self.condition.map(|condition| (condition, self.restricts)));
        let mut tests = Vec::new();
        while let Some((expr, restricts)) = pending.pop() {
            match expr.expr_kind() {
                ExprKind::UnaryApp { op: UnaryOp::Not, arg } => pending.push((arg, !restricts)),
                ExprKind::And { left, right } | ExprKind::Or { left, right } => {
                    pending.extend([(&**right, restricts), (left, restricts)]);
                }
                // Either branch may be the stricter one.
                ExprKind::If { test_expr, then_expr, else_expr } => {
                    pending.extend([(&**else_expr, restricts), (then_expr, restricts), (test_expr, true)]);
                }
                _ => tests.push((expr, restricts)),
            }
        }
        tests
    }

    fn check_path(&self, test: &TextTest<'_>, all: &[TextTest<'_>]) -> Option<String> {
        let pattern = &test.pattern;
        let start: String = pattern.iter().map_while(|part| syntax::letter(*part)).collect();
        let routes = self.routes();
        let completed = routes.iter().filter_map(|route| route.mapping.pattern.complete(&start));
        let completed: Vec<_> = completed.take(MAX_EXAMPLES).collect();
        if completed.is_empty() {
            let has_own = self.requests.iter().any(|request| request.route().is_none());
            let is_own = has_own && OWN_PATHS.iter().any(|own| start.starts_with(own) || own.starts_with(&start));
            let message =
                format!("no route in this scope takes a path like \"{pattern}\"; it is tested before `strip_prefix`");
            return (!is_own && !start.contains('%') && !pattern.is_empty()).then_some(message);
        }
        let leads = completed.iter().map(|path| path.trim_end_matches('/')).chain([""]);
        let filled = leads.flat_map(|lead| ["", "0", "/0", "0/0"].map(|hole| syntax::fill(pattern, lead, hole)));
        let mut examples: Vec<_> = filled.chain(completed.iter().cloned()).collect();
        examples.sort_by(|a, b| (a.len(), a).cmp(&(b.len(), b)));
        examples.dedup();
        let is_routed = |path: &str| routes.iter().any(|route| self.site.router.leads_to(path, route));
        let matches = |test: &TextTest<'_>, path: &str| {
            CanonicalPath::new(path.as_bytes()).is_ok_and(|path| test.pattern.wildcard_match(&path.for_policies()))
        };
        let avoids = |path: &String| !all.iter().any(|test| test.restricts && matches(test, path)) && is_routed(path);
        let mut caught = examples.iter().filter(|path| test.restricts && matches(test, path) && is_routed(path));
        let (path, other) = caught.find_map(|path| Some((path, spellings(path).into_iter().find(avoids)?)))?;
        Some(format!(
            "this catches the path {path} but not {other}, which many servers take for the same; \
             {OWN_ROUTE}"
        ))
    }

    /// A `{*rest}` capture is a piece of the path, in the client's letter case.
    fn check_capture(&self, test: &TextTest<'_>) -> Option<String> {
        let (base, steps) = syntax::chain(test.value);
        let (ExprKind::Var(Var::Resource), ["params", name]) = (base.expr_kind(), steps.as_slice()) else {
            return None;
        };
        let is_path = self.routes().iter().any(|route| route.mapping.pattern.rest() == Some(name));
        let text = syntax::fill(&test.pattern, "", "");
        let other = other_case(&text);
        (test.restricts && is_path && other != text).then(|| {
            format!(
                "this catches {text:?} in the path but not {other:?}, which many servers take for the same; \
                 {OWN_ROUTE}"
            )
        })
    }

    /// The routes whose paths it can meet.
    fn routes(&self) -> Vec<&'a Route> {
        let mut routes: Vec<_> = self.requests.iter().filter_map(|request| request.route()).collect();
        routes.dedup_by(|a, b| std::ptr::eq(*a, *b));
        routes
    }
}

impl<'a> TextTest<'a> {
    fn all_in(test: &'a Expr, restricts: bool) -> Vec<Self> {
        if let ExprKind::Like { expr: value, pattern } = test.expr_kind() {
            return vec![Self { value, pattern: pattern.clone(), restricts }];
        }
        let Some((value, others)) = syntax::equality(test) else { return Vec::new() };
        let exact = |text: &str| Self { value, pattern: text.chars().map(PatternElem::Char).collect(), restricts };
        others.into_iter().filter_map(syntax::text).map(exact).collect()
    }

    /// Whether it compares the topic with MQTT's wildcards. One that starts with `*` searches filters for them.
    fn takes_filter_for_pattern(&self) -> bool {
        syntax::context_path(self.value).is_some_and(|path| path == ["mqtt", "topic"])
            && self.pattern.iter().next() != Some(&PatternElem::Wildcard)
            && syntax::fill(&self.pattern, "", "0").split('/').any(|level| matches!(level, "+" | "#"))
    }
}

/// `path` with or without its final slash, with each segment in another letter case, and with each slash encoded.
fn spellings(path: &str) -> Vec<String> {
    let slashed = path.strip_suffix('/').map_or_else(|| format!("{path}/"), str::to_owned);
    let segments: Vec<_> = path.split('/').collect();
    let recased = (0..segments.len()).map(|changed| {
        let each = segments.iter().enumerate();
        let each = each.map(|(index, text)| if index == changed { other_case(text) } else { (*text).to_owned() });
        each.collect::<Vec<_>>().join("/")
    });
    let encoded = path.match_indices('/').skip(1).filter_map(|(at, _)| {
        let (before, after) = path.split_at_checked(at)?;
        Some(format!("{before}%2F{}", after.strip_prefix('/')?))
    });
    [slashed].into_iter().chain(recased).chain(encoded).collect()
}

fn other_case(text: &str) -> String {
    if text.contains(char::is_lowercase) { text.to_uppercase() } else { text.to_lowercase() }
}
