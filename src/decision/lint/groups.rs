//! The groups that stored entities are known to be in.

use std::cell::{OnceCell, RefCell};
use std::collections::HashSet;
use std::path::{Path, PathBuf};

use crate::bulk::Import;
use crate::config::{Place, Problem, Source};
use crate::facts::{Facts, Uid, uid};

/// Files beside the policies that stand in for the state, which `check` does not open.
const FILES: [&str; 2] = ["entities.csv", "entities.json"];
const MAX_FILE_BYTES: u64 = 4 << 20;

/// Gathered at the first question, as most sites raise none.
pub struct StoredGroups<'a> {
    folder: PathBuf,
    facts: Option<&'a Facts>,
    groups: OnceCell<HashSet<Uid>>,
    /// Why files could not be read. Such a file vouches for no group.
    problems: RefCell<Vec<Problem>>,
}

impl<'a> StoredGroups<'a> {
    pub fn new(folder: PathBuf, facts: Option<&'a Facts>) -> Self {
        Self { folder, facts, groups: OnceCell::new(), problems: RefCell::default() }
    }

    pub fn knows_the_state(&self) -> bool {
        self.facts.is_some()
    }

    /// The warnings about the files, if a question has needed them.
    pub fn take_problems(&self) -> Vec<Problem> {
        self.problems.take()
    }

    pub fn contains(&self, group: &Uid) -> bool {
        self.all().contains(group)
    }

    /// Every parent, and every entity of the type `Group`.
    pub fn all(&self) -> &HashSet<Uid> {
        self.groups.get_or_init(|| {
            let mut listed = Vec::new();
            for path in FILES.iter().map(|name| self.folder.join(name)).filter(|path| path.is_file()) {
                match read(&path) {
                    Ok(facts) => listed.push(facts),
                    Err(cause) => {
                        let problem = Place::file(&path).warning(format!("its groups do not count: {cause}"));
                        self.problems.borrow_mut().push(problem);
                    }
                }
            }
            let entities = listed.iter().chain(self.facts).flat_map(Facts::entities);
            let groups = entities.flat_map(|(name, entity)| {
                entity.parents.iter().chain((*name.entity_type() == *uid::GROUP).then_some(name))
            });
            groups.collect::<HashSet<_>>().into_iter().cloned().collect()
        })
    }
}

fn read(path: &Path) -> Result<Facts, String> {
    if path.metadata().is_ok_and(|file| file.len() > MAX_FILE_BYTES) {
        return Err(format!("it is larger than {} MiB", MAX_FILE_BYTES >> 20));
    }
    let source = Source::read(path).map_err(|problem| problem.message)?;
    let import = Import::parse(&source.text, None).map_err(|error| error.to_string())?;
    let mut draft = Facts::default().draft();
    import.apply(&mut draft).map_err(|error| error.to_string())?;
    Ok(draft.finish().facts)
}
