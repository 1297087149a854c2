//! What keeping a decision costs.

use std::sync::Arc;

use cedar_policy_core::ast::{Effect, ValueKind};
use smol_str::SmolStr;

use super::{Decision, Policy};
use crate::config::Place;
use crate::facts::{Inquiry, Value, weight};

/// The most that a cached decision keeps of one value for its explanation.
const MAX_KEPT_VALUE_BYTES: usize = 16 << 10;

/// What a decision keeps of a policy. The policy itself holds its whole file, also after it is replaced.
pub struct Citation {
    pub name: SmolStr,
    pub place: Place,
    pub effect: Effect,
}

impl Policy {
    pub(super) fn cite(&self) -> Arc<Citation> {
        let cite = || Arc::new(Citation { name: self.name.clone(), place: self.place.clone(), effect: self.effect });
        self.citation.get_or_init(cite).clone()
    }
}

impl Decision {
    /// The bytes that it keeps alive, apart from the rules that it was made under.
    pub fn weight(&self) -> usize {
        *self.weighed.get_or_init(|| u32::try_from(self.weigh()).unwrap_or(u32::MAX)) as usize
    }

    /// The same decision with a note in place of each large set or record that conditions saw. Otherwise one long
    /// stored list would count in every entry of a cache, and leave room for few.
    pub(super) fn abridged(mut self) -> Self {
        for value in self.seen.iter_mut().filter_map(|(_, value)| value.as_mut()) {
            let (what, count) = match &value.value {
                ValueKind::Set(items) => ("set", items.len()),
                ValueKind::Record(fields) => ("record", fields.len()),
                ValueKind::Lit(_) | ValueKind::ExtensionValue(_) => continue,
            };
            if weight::value_within(value, MAX_KEPT_VALUE_BYTES).is_none() {
                *value = Value::from(format!("(a {what} of {count}, too large to keep)"));
            }
        }
        self
    }

    fn weigh(&self) -> usize {
        let terms = self.trust.as_ref().map_or(&[][..], |trust| &trust.terms);
        let lists =
            [size_of_val(&*self.findings), size_of_val(terms), size_of_val(&*self.seen), size_of_val(&*self.inquiries)];
        let results = self.findings.iter().map(|finding| &finding.result).chain(terms.iter().map(|(_, result)| result));
        let failures = results.filter_map(|result| result.as_ref().err()).map(|failure| weight::block(failure.len()));
        let values = self.seen.iter().filter_map(|(_, value)| weight::value_within(value.as_ref()?, usize::MAX));
        let names = self.inquiries.iter().flat_map(|Inquiry { subject, source, network, device }| {
            [subject, source, network].into_iter().chain(device).map(|name| weight::text(name))
        });
        // An owner's rule is made into a policy for this decision alone.
        let own = self.findings.iter().map(|finding| &finding.policy).filter(|policy| Arc::strong_count(policy) == 1);
        let parts = lists.into_iter().map(weight::block).chain(failures).chain(values).chain(names);
        weight::shared(size_of::<Self>())
            + weight::shared(size_of_val(&*self.reads))
            + parts
                .chain(own.map(|policy| weight::shared(size_of::<Citation>()) + weight::text(&policy.name)))
                .sum::<usize>()
    }
}
