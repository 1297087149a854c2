//! Ending what a subject or a session was issued, as signing out or a changed password does.

use smol_str::{SmolStr, format_smolstr};

use super::Edit;
use crate::clock::Unix;
use crate::facts::{Invalid, Revocation, Revoked, Scope, SignIn};
use crate::unique;

impl Edit {
    /// Revokes as of `at_ms`, and removes the sign-ins that this ends. Each subject or session has one
    /// such revocation, the latest, so signing out every day does not pile them up and a replay changes nothing.
    pub fn sign_out(&mut self, revoked: Revoked, at_ms: i64) -> Result<(), Invalid> {
        self.sign_out_ahead(revoked, at_ms, Vec::new())
    }

    /// For an issuer with a clock of its own: see [`Revocation::ahead`].
    pub fn sign_out_ahead(&mut self, revoked: Revoked, at_ms: i64, ahead: Vec<Unix>) -> Result<(), Invalid> {
        let id = revocation_id(&revoked);
        let mut revocation = Revocation { id, ahead, ..Revocation::new(revoked, false, at_ms) };
        if let Some(known) = self.facts.facts().revocation(&revocation.id) {
            // One that is made now is no replay, though a clock that is ahead may have dated the last one later.
            if known.at_ms >= at_ms && at_ms != self.now_ms && !self.unsaved.contains_key(&known.id) {
                return Ok(());
            }
            revocation = revocation.widened_by(known).unwrap_or(revocation);
        }
        for (id, record) in self.sign_ins(&revocation.revoked) {
            if revocation.revoked.scope == Scope::Session || record.started_ms <= revocation.at_ms {
                self.facts.remove_record::<SignIn>(&id);
            }
        }
        self.facts.revoke(revocation)
    }

    /// Those of a subject or a session.
    pub fn sign_ins(&self, of: &Revoked) -> Vec<(SmolStr, std::sync::Arc<SignIn>)> {
        let Ok(issuer) = self.issuers().named(&of.issuer) else { return Vec::new() };
        let is_named = |record: &SignIn| match of.scope {
            Scope::Subject => record.subject == of.name,
            Scope::Session => record.session == of.name,
            Scope::Token | Scope::Alias => false,
        };
        let all = self.facts.facts().records::<SignIn>().iter();
        all.filter(|(_, record)| is_named(record) && record.issuer == issuer.url())
            .map(|(id, record)| (id.clone(), record.clone()))
            .collect()
    }
}

/// The id of the revocation that signs `revoked` out. It is stored, so it must never change.
fn revocation_id(Revoked { issuer, scope, name }: &Revoked) -> SmolStr {
    let scope = match scope {
        Scope::Subject => 0,
        Scope::Session => 1,
        Scope::Token => 2,
        Scope::Alias => 3,
    };
    format_smolstr!("out-{}", unique::digest(&[issuer.as_bytes(), &[scope], name.as_bytes()], 20))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ids_are_those_that_the_first_release_stored() {
        for (scope, name, id) in [
            (Scope::Subject, "sue", "out-4vr2ugm2hd1d3tsl9nd9"),
            (Scope::Session, "told", "out-m9i6j5sdf6oju0c2cvm7"),
            (Scope::Token, "told", "out-ke7glfl7vgsatbe3gpvl"),
            (Scope::Alias, "email:emma@city.example", "out-l36l94f0qipkdnbk3hlp"),
        ] {
            assert_eq!(revocation_id(&Revoked { issuer: "city".into(), scope, name: name.into() }), id);
        }
    }
}
