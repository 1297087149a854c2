//! The end of a subject's, a session's or a token's access.

use serde::{Deserialize, Serialize};
use smol_str::SmolStr;

use super::Identity;
use crate::clock::Unix;

/// The form in the store.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Revocation {
    pub id: SmolStr,
    pub revoked: Revoked,
    /// Also ends what is issued later.
    pub block: bool,
    pub at_ms: i64,
    /// The issue times, beyond `at_ms`, of tokens that had already been seen: their issuer's clock is ahead.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub ahead: Vec<Unix>,
    /// It was stored no earlier than this, where that is later than `at_ms`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub not_before: Option<Unix>,
    /// It stands for a deleted account or a replaced credential, so lifting it would undo that change's purpose.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub irreversible: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Revoked {
    pub issuer: SmolStr,
    pub scope: Scope,
    pub name: SmolStr,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Scope {
    Subject,
    Session,
    Token,
    /// Whoever has this among an [`Identity`]'s `aliases`.
    Alias,
}

impl Revocation {
    /// How the id of a block starts that a signal source asked for.
    pub const FROM_SOURCE: &str = "ssf-";

    /// Whether signing out, or a change that signs out, made it.
    pub fn is_sign_out(&self) -> bool {
        self.id.starts_with("out-")
    }

    pub fn new(revoked: Revoked, block: bool, at_ms: i64) -> Self {
        // The time comes first, so that ids sort by age.
        Self {
            id: format!("{at_ms:011x}{}", crate::unique::label(9)).into(),
            revoked,
            block,
            at_ms,
            ahead: Vec::new(),
            not_before: None,
            irreversible: false,
        }
    }

    /// This one, ending also what `other` of the same id does. `None` when it does so already.
    pub fn widened_by(&self, other: &Self) -> Option<Self> {
        let irreversible = self.irreversible || other.irreversible;
        let mut wide = Self { at_ms: self.at_ms.max(other.at_ms), irreversible, ..self.clone() };
        wide.ahead
            .extend(other.ahead.iter().filter(|issued| **issued > wide.at_ms / 1000 && !self.ahead.contains(issued)));
        Some(wide).filter(|wide| wide != self)
    }

    /// Whether this ends an identity that it names.
    pub(super) fn ends(&self, identity: &Identity) -> bool {
        matches!(self.revoked.scope, Scope::Session | Scope::Token)
            || self.block
            || identity.issued <= self.at_ms / 1000
            || identity.first_seen_ms <= self.at_ms
            || self.ahead.contains(&identity.issued)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn widening_keeps_what_either_ends() {
        let revoked = Revoked { issuer: "city".into(), scope: Scope::Subject, name: "alice".into() };
        let base = Revocation::new(revoked, false, 0);
        let at = |second: i64, ahead: &[Unix]| Revocation { at_ms: second * 1000, ahead: ahead.into(), ..base.clone() };
        assert_eq!(at(10, &[30]).widened_by(&at(12, &[])), Some(at(12, &[30])));
        assert_eq!(at(12, &[25]).widened_by(&at(10, &[11, 25, 30])), Some(at(12, &[25, 30])));
        assert_eq!(at(12, &[30]).widened_by(&at(10, &[11, 30])), None);
    }
}
