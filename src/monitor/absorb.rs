//! Another node's writes, and what follows from them beyond the facts.

use std::collections::BTreeSet;

use smol_str::SmolStr;

use super::Edit;
use super::edit::unfit;
use crate::config::{Loader, Severity};
use crate::decision::Policy;
use crate::facts::{FactKey, Heard};
use crate::identity::Ring;
use crate::store::{Kind, StoreError, Write};

impl Edit {
    pub(super) fn absorb(&mut self, writes: &[Write]) -> Result<(), StoreError> {
        for write in writes {
            let granted = self.granted(write);
            match write.kind {
                Kind::Key => self.set_ring(Ring::written(write)?),
                Kind::Heard => self.end_silence(&write.key),
                _ => {}
            }
            self.facts.absorb(write).map_err(|cause| StoreError::Record {
                kind: write.kind.name(),
                key: write.key.clone(),
                cause,
            })?;
            for (source, _) in
                self.granted(write).iter().zip(&granted).filter(|(now, before)| now != before).map(|(now, _)| now)
            {
                self.facts.outdate_answers(&write.key, source);
            }
        }
        let versions = writes.iter().filter(|write| write.kind == Kind::PolicyVersion);
        let names: BTreeSet<_> = versions.filter_map(|write| write.key.split(' ').next()).collect();
        names.into_iter().try_for_each(|name| self.recompile(name))
    }

    /// Compiles the latest version of one stored policy. Compiling all of them could outlast the lease.
    fn recompile(&mut self, name: &str) -> Result<(), StoreError> {
        let facts = self.facts.facts();
        let mut loader = Loader::default();
        match facts.policy_history(name).next_back().and_then(|latest| latest.text.as_ref()) {
            Some(text) => {
                let policies = Policy::compile_stored(name, text, facts.schema.as_deref(), &mut loader);
                self.stored.insert(name.into(), policies.into())
            }
            None => self.stored.remove(name),
        };
        self.has_new_rules = true;
        loader.problems.retain(|problem| problem.severity == Severity::Error);
        if loader.failed() { Err(StoreError::Unusable(unfit(&loader.problems))) } else { Ok(()) }
    }

    /// Before a sign of life from the source with this issuer is noted: has the streams that saw it silent decided again.
    pub fn end_silence(&mut self, source: &str) {
        let config = self.site.config.settings.signal_sources.iter().find(|config| config.url() == source);
        let before = self.facts.facts().record::<Heard>(source).map_or(0, |heard| heard.at);
        // With room to spare: it may fall silent while this is written.
        if config
            .and_then(|config| config.silent_after)
            .is_some_and(|patience| before + patience.whole_seconds() <= self.now() + 5)
        {
            self.facts.touch(FactKey::silence(source));
        }
    }

    /// For a write to a dossier: what its subject has granted at each source.
    fn granted(&self, write: &Write) -> Vec<(SmolStr, Option<crate::config::Fields>)> {
        let sources = self.site.config.settings.signal_sources.iter().filter(|_| write.kind == Kind::Dossier);
        let granted =
            |url: &str| self.facts.facts().hearsay(&write.key, url).map(|hearsay| hearsay.link.granted.clone());
        sources.map(|source| (source.url().into(), granted(source.url()))).collect()
    }
}
