//! Mistakes in rules that are valid Cedar. All but an unknown tier are warnings.
//!
//! [`Vocabulary`] lists the kinds of request that a site can put to its rules. Each policy, and each condition in
//! `trust.toml` and `sharing.toml`, becomes a [`Rule`] and is held against that list.

mod comparisons;
mod groups;
mod guards;
mod members;
mod names;
mod paths;
mod ranges;
mod routes;
mod rule;
mod vocabulary;

use std::path::Path;
use std::sync::Arc;

use rule::Rule;
pub use vocabulary::Vocabulary;

use super::{Policy, Rules};
use crate::config::{Place, Problem, suggest};
use crate::routing::Router;

/// One mistake in a generated file repeats thousands of times, and finding the nearest name takes time.
const MAX_WARNINGS: usize = 100;

impl Rules {
    pub fn check_tier(&self, name: &str) -> Result<(), String> {
        self.trust.tier(name).map(drop)
    }

    /// Tiers that routes name and `trust.toml` lacks.
    pub fn unknown_tiers(&self, router: &Router) -> Vec<Problem> {
        let mappings = router.routes().iter().filter(|route| !route.public).flat_map(|route| route.mappings());
        let mut problems: Vec<_> = mappings
            .filter_map(|mapping| Some(mapping.tier_place.error(self.trust.tier(&mapping.tier).err()?)))
            .collect();
        problems.dedup_by(|a, b| a.place == b.place);
        problems
    }
}

impl Vocabulary<'_> {
    /// The warnings about the rules and about the routes that they guard.
    pub fn warnings(&self) -> Vec<Problem> {
        let rules = self.rules;
        let policies = rules.index.policies.iter().flat_map(|policy| self.check_policy(policy));
        let terms = rules.trust.terms.iter().flat_map(|term| Rule::of_term(self, term).warnings());
        let choices = rules.sharing.choices().flat_map(|choice| Rule::of_choice(self, choice).warnings());
        let uses = rules.sharing.uses.iter().flat_map(|offered| self.check_use(offered));
        let all = self.route_warnings().into_iter().chain(terms).chain(choices).chain(uses).chain(policies);
        let warnings = limited(all, &self.config.source.path);
        [self.groups.take_problems(), warnings].concat()
    }

    /// The warnings about `policies` alone.
    pub fn policy_warnings<'p>(&self, policies: impl Iterator<Item = &'p Arc<Policy>>) -> Vec<Problem> {
        limited(policies.flat_map(|policy| self.check_policy(policy)), Path::new("stored"))
    }

    fn check_policy(&self, policy: &Policy) -> Vec<Problem> {
        let mut warnings = if policy.is_unchecked { Vec::new() } else { Rule::of_policy(self, policy).warnings() };
        warnings.extend(guards::warnings(policy));
        warnings
    }
}

fn limited(warnings: impl Iterator<Item = Problem>, whole: &Path) -> Vec<Problem> {
    let mut warnings: Vec<_> = warnings.take(MAX_WARNINGS + 1).collect();
    if let Some(last) = warnings.get_mut(MAX_WARNINGS) {
        *last = Place::file(whole).warning(format!("only the first {MAX_WARNINGS} warnings about rules are shown"));
    }
    warnings
}

/// The end of a message that names the closest of `known`, however far off it is.
fn nearest<S: AsRef<str>>(written: &str, known: &[S]) -> String {
    let names = || known.iter().map(AsRef::as_ref);
    let close = suggest(written, names());
    match names().min_by_key(|name| strsim::levenshtein(written, name)) {
        Some(name) if close.is_empty() => format!("; the nearest is `{name}`"),
        _ => close,
    }
}

/// Whether two names differ by no more than letter case and one slip of the finger.
fn is_alike(written: &str, known: &str) -> bool {
    let slips = usize::from(known.len() > 3);
    strsim::osa_distance(&written.to_lowercase(), &known.to_lowercase()) <= slips
}
