//! Another node's writes, and what follows from them beyond the facts.

use smol_str::SmolStr;

use super::Edit;
use super::edit::unfit;
use super::policies::compile_all;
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
        if writes.iter().any(|write| write.kind == Kind::PolicyVersion) {
            self.stored = compile_all(self.facts.facts()).map_err(|errors| StoreError::Unusable(unfit(&errors)))?;
            self.has_new_rules = true;
        }
        Ok(())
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
