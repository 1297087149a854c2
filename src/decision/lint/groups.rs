//! The groups that stored entities are known to be in.

use std::cell::OnceCell;
use std::collections::HashSet;
use std::path::{Path, PathBuf};

use crate::bulk::Import;
use crate::config::Source;
use crate::facts::{Facts, Uid, uid};

/// Files beside the policies that stand in for the state, which `check` does not open.
const FILES: [&str; 2] = ["entities.csv", "entities.json"];
const MAX_FILE_BYTES: u64 = 4 << 20;

/// Gathered at the first question, as most sites raise none.
pub struct StoredGroups<'a> {
    folder: PathBuf,
    facts: Option<&'a Facts>,
    groups: OnceCell<HashSet<Uid>>,
}

impl<'a> StoredGroups<'a> {
    pub fn new(folder: PathBuf, facts: Option<&'a Facts>) -> Self {
        Self { folder, facts, groups: OnceCell::new() }
    }

    pub fn contains(&self, group: &Uid) -> bool {
        self.all().contains(group)
    }

    /// Every parent, and every entity of the type `Group`.
    pub fn all(&self) -> &HashSet<Uid> {
        self.groups.get_or_init(|| {
            let listed: Vec<_> = FILES.iter().filter_map(|name| read(&self.folder.join(name))).collect();
            let entities = listed.iter().chain(self.facts).flat_map(Facts::entities);
            let groups = entities.flat_map(|(name, entity)| {
                entity.parents.iter().chain((*name.entity_type() == *uid::GROUP).then_some(name))
            });
            groups.collect::<HashSet<_>>().into_iter().cloned().collect()
        })
    }
}

/// A file that cannot be read vouches for no group, so its groups are reported.
fn read(path: &Path) -> Option<Facts> {
    path.metadata().ok().filter(|file| file.is_file() && file.len() <= MAX_FILE_BYTES)?;
    let mut draft = Facts::default().draft();
    Import::parse(&Source::read(path).ok()?.text, None).ok()?.apply(&mut draft).ok()?;
    Some(draft.finish().facts)
}
