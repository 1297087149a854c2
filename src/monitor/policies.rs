//! Stored policies. They form one set with those in the files: any permit can let in, and any forbid wins.

use std::sync::Arc;

use smol_str::SmolStr;

use super::{ChangeError, Edit};
use crate::config::{Loader, Problem, Severity};
use crate::decision::Policy;
use crate::facts::{Facts, PolicyVersion};

/// Compiled, by the name of their text.
pub type Stored = imbl::OrdMap<SmolStr, Arc<[Arc<Policy>]>>;

/// Fails with the errors when one of them does not fit the schema of `facts`.
pub fn compile_all(facts: &Facts) -> Result<Stored, Vec<Problem>> {
    let mut loader = Loader::default();
    let mut compile = |latest: &Arc<PolicyVersion>| {
        let policies =
            Policy::compile_stored(&latest.name, latest.text.as_ref()?, facts.schema.as_deref(), &mut loader);
        Some((latest.name.clone(), Arc::<[_]>::from(policies)))
    };
    let stored = facts.stored_policies().into_iter().filter_map(&mut compile).collect();
    loader.problems.retain(|problem| problem.severity == Severity::Error);
    if loader.failed() { Err(loader.problems) } else { Ok(stored) }
}

impl Edit {
    /// Stores the next version of a policy text, or deletes it.
    pub fn put_policy(
        &mut self,
        name: &str,
        text: Option<String>,
        author: String,
    ) -> Result<PolicyVersion, ChangeError> {
        // First, as it limits the size of what is parsed.
        let (version, mut loader) = (self.facts.put_policy(name, text, author, self.now())?, Loader::default());
        match &version.text {
            Some(text) => {
                let policies = Policy::compile_stored(name, text, self.facts.facts().schema.as_deref(), &mut loader);
                self.stored.insert(name.into(), policies.into())
            }
            None => self.stored.remove(name),
        };
        if loader.failed() {
            return Err(ChangeError::Policy(loader.problems));
        }
        self.warnings.extend(loader.problems);
        if let Some(policies) = self.stored.get(name) {
            let warnings = self.site.vocabulary_with(&self.stored, self.facts.facts()).policy_warnings(policies.iter());
            self.warnings.extend(warnings);
        }
        self.has_new_rules = true;
        Ok(version)
    }
}
