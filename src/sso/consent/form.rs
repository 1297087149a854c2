//! What the consent page's form says about each party.

use crate::config::{Field, Fields, PartyConfig};
use crate::sso::visit::Context;

/// What is ticked for one party.
#[derive(Clone)]
pub struct Ticks {
    pub party: PartyConfig,
    fields: Fields,
    /// What was granted when the page was made.
    seen: Fields,
    /// False for a party that only came along in the form.
    is_decided: bool,
}

impl Ticks {
    /// Reads the form. `None` if it names no party, or one or a field that does not exist.
    ///
    /// Each entry has its party in its name, as in `field.clinic`. A form for one party may leave that out.
    pub fn sent(context: &Context<'_>) -> Option<Vec<Self>> {
        let visit = context.visit;
        let mut names: Vec<_> = visit.fields("party").collect();
        names.sort();
        names.dedup();
        let is_alone = names.len() == 1;
        if names.is_empty() || (!is_alone && visit.fields("field").next().is_some()) {
            return None;
        }
        let read = |name: &str| {
            let entries = |entry: &str| {
                let own = format!("{entry}.{name}");
                let all = visit.fields(&own).chain(visit.fields(entry).filter(|_| is_alone));
                all.map(String::from).collect::<Vec<_>>()
            };
            let party = context.snapshot.site.config.party(name)?.clone();
            let is_withdrawn = visit.fields("withdraw").any(|whose| is_alone || whose == name);
            let ticked = entries("field").into_iter().filter(|_| !is_withdrawn);
            let fields: Fields = ticked.map(|field| Field::named(&field)).collect::<Option<_>>()?;
            let seen: Fields = entries("seen").join(" ").split(' ').filter_map(Field::named).collect();
            let is_decided = is_alone || is_withdrawn || fields != &seen & &party.fields;
            Some(Self { party, fields, seen, is_decided })
        };
        names.iter().map(|name| read(name)).collect()
    }

    /// Whether she asks to grant more than `current`.
    pub fn widens(&self, current: &Fields) -> bool {
        self.is_decided && !self.fields.is_subset(current)
    }

    /// Whether the page showed `current`. If not, granting more could undo a withdrawal that she has not seen.
    pub fn is_based_on(&self, current: &Fields) -> bool {
        self.seen == *current
    }

    /// The fields to store, if any. What is not ticked is withdrawn even when nothing more may be granted.
    pub fn outcome(&self, current: &Fields, may_widen: bool) -> Option<Fields> {
        if self.is_decided && (may_widen || !self.widens(current)) {
            return Some(self.fields.clone());
        }
        let granted = current & &self.party.fields;
        Some(&self.fields & &granted).filter(|kept| *kept != granted)
    }
}

/// The names of `fields`, as the form carries them.
pub fn spell(fields: &Fields) -> String {
    Vec::from_iter(fields.iter().map(|field| field.name())).join(" ")
}
