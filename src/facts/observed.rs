//! The risk that each node of a cluster sees in a person's behaviour. Parties are told the highest, whichever node
//! does the telling.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use smol_str::SmolStr;

use super::{Behaviour, Draft, Invalid, Uid, uid};

/// The levels above the lowest, by node. The key is the subject's id.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Observed(pub BTreeMap<SmolStr, SmolStr>);

impl Draft {
    /// After `node` has observed something of `subject`.
    pub fn share_risk(&mut self, subject: &Uid, node: &SmolStr) -> Result<(), Invalid> {
        let (facts, id) = (self.facts(), uid::id(subject));
        let level =
            facts.person_of(id).and(facts.behaviour(subject)).map(Behaviour::risk).filter(|level| *level != "LOW");
        self.edit_risks(id, |levels| match level {
            Some(level) => drop(levels.insert(node.clone(), level.into())),
            None => drop(levels.remove(node)),
        })
    }

    pub fn forget_risks(&mut self, is_gone: impl Fn(&SmolStr) -> bool) -> Result<(), Invalid> {
        let all = self.facts().records::<Observed>().clone();
        all.keys().try_for_each(|id| self.edit_risks(id, |levels| levels.retain(|node, _| !is_gone(node))))
    }

    fn edit_risks(&mut self, id: &str, edit: impl FnOnce(&mut BTreeMap<SmolStr, SmolStr>)) -> Result<(), Invalid> {
        let before = self.facts().record::<Observed>(id).cloned().unwrap_or_default();
        let mut after = Observed::clone(&before);
        edit(&mut after.0);
        if after == *before {
            return Ok(());
        }
        self.note_subject(&uid::new(&uid::SUBJECT, id));
        if after.0.is_empty() {
            self.remove_record::<Observed>(id);
            return Ok(());
        }
        self.put_record(id, after)
    }
}
