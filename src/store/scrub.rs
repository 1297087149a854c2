//! Removes what is left of deleted values from SQLite's files.
//!
//! `secure_delete` zeroes a record where it is deleted, and truncating the write-ahead log drops the older versions
//! of its page. But when SQLite rebalances its tree, it leaves copies of the records that it moves in a page's
//! unallocated space. Only `VACUUM` clears that, and it would hold up every revocation, so that space is zeroed here.
//! The page layout is in <https://www.sqlite.org/fileformat.html#b_tree_pages>.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use parking_lot::Mutex;

use super::{Store, StoreError};

/// A change waits for at most one batch.
const PAGES_AT_ONCE: usize = 256;
/// From here on, an overflow page can start with the same byte as a page of the tree.
const MAX_PAGES: u64 = 1 << 25;

/// The database file, read as pages.
#[derive(Clone)]
pub(super) struct Pages {
    /// Closing any descriptor of the file drops SQLite's locks on it, so this one outlives the connection.
    pub file: Arc<File>,
    pub size: usize,
}

impl Store {
    /// Erases the values that were deleted or replaced before this call. Blocks, but holds `store` only briefly.
    /// While another process reads the database, it leaves that to the next call.
    pub fn scrub(store: &Mutex<Self>) -> Result<(), StoreError> {
        let (pages, removals) = match &mut *store.lock() {
            Self::Embedded(embedded) => match embedded.begin_scrub()? {
                Some(begun) => begun,
                None => return Ok(()),
            },
            Self::Shared(_) => return Ok(()),
        };
        for batch in pages.with_remnants().map_err(failed)?.chunks(PAGES_AT_ONCE) {
            let mut guard = store.lock();
            let Self::Embedded(embedded) = &mut *guard else { return Ok(()) };
            if !embedded.empty_caches()? {
                return Ok(());
            }
            batch.iter().try_for_each(|&number| pages.clear(number)).map_err(failed)?;
            parking_lot::MutexGuard::unlock_fair(guard);
            pages.file.sync_data().map_err(failed)?;
        }
        if let Self::Embedded(embedded) = &mut *store.lock() {
            embedded.scrubbed = removals;
        }
        Ok(())
    }
}

impl Pages {
    /// Finds the pages that have something in their unallocated space. The first page holds only the schema.
    fn with_remnants(&self) -> io::Result<Vec<u64>> {
        let count = self.file.metadata()?.len() / self.size as u64;
        if count >= MAX_PAGES {
            return Err(io::Error::other("the database has too many pages"));
        }
        let mut page = vec![0; self.size];
        let mut found = Vec::new();
        for number in 1..count {
            self.file.read_exact_at(&mut page, number * self.size as u64)?;
            let unused = unallocated(&page).and_then(|range| page.get(range));
            if unused.is_some_and(|bytes| bytes.iter().any(|byte| *byte != 0)) {
                found.push(number);
            }
        }
        Ok(found)
    }

    /// Zeroes a page's unallocated space. The page is read again, as a change may have rewritten it.
    fn clear(&self, number: u64) -> io::Result<()> {
        let start = number * self.size as u64;
        let mut page = vec![0; self.size];
        self.file.read_exact_at(&mut page, start)?;
        let Some(range) = unallocated(&page) else { return Ok(()) };
        self.file.write_all_at(&vec![0; range.len()], start + range.start as u64)
    }
}

/// The space between a tree page's cell pointers and its cells. `None` for any other page.
fn unallocated(page: &[u8]) -> Option<Range<usize>> {
    let &[kind, _, _, cells_high, cells_low, content_high, content_low] = page.first_chunk()?;
    let header = match kind {
        2 | 5 => 12,
        10 | 13 => 8,
        _ => return None,
    };
    let start = header + 2 * usize::from(u16::from_be_bytes([cells_high, cells_low]));
    let end = match u16::from_be_bytes([content_high, content_low]) {
        0 => 1 << 16,
        offset => usize::from(offset),
    };
    (start < end && end <= page.len()).then_some(start..end)
}

fn failed(error: io::Error) -> StoreError {
    StoreError::Unusable(format!("the state database cannot be scrubbed: {error}"))
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;
    use std::path::Path;
    use std::time::Duration;

    use rusqlite::Connection;

    use super::*;
    use crate::store::{Kind, Write};

    /// Sets and deletes records of many sizes. Each value starts with a number of its own, as in `<7>`.
    fn churn(store: &Mutex<Store>, numbers: Range<u64>) {
        let mut random = fastrand::Rng::with_seed(numbers.start);
        let write = |number| Write {
            kind: Kind::Entity,
            key: random.usize(..1000).to_string(),
            value: (random.u8(..10) < 7).then(|| format!("<{number}>{}", "x".repeat(random.usize(..1500)))),
        };
        numbers.map(write).collect::<Vec<_>>().chunks(500).for_each(|writes| store.lock().commit(writes).unwrap());
    }

    fn numbers_in(text: &str) -> BTreeSet<u64> {
        let number = |rest: &str| rest.split_once(">x")?.0.parse().ok();
        text.split('<').skip(1).filter_map(number).collect()
    }

    /// The numbers that the files hold and no record does.
    fn remnants(store: &Mutex<Store>, folder: &Path) -> usize {
        let live = String::from_iter(store.lock().records().unwrap().iter().map(|(.., value)| value));
        let files = ["watchgate.db", "watchgate.db-wal"].map(|name| std::fs::read(folder.join(name)).unwrap());
        numbers_in(&String::from_utf8_lossy(&files.concat())).difference(&numbers_in(&live)).count()
    }

    #[test]
    fn no_deleted_value_stays_in_the_files_and_every_other_does() {
        let folder = tempfile::tempdir().unwrap();
        let store = Mutex::new(Store::open(folder.path()).unwrap());
        for round in 0..4 {
            churn(&store, round * 3000..(round + 1) * 3000);
            let records = store.lock().records().unwrap();
            assert!(remnants(&store, folder.path()) > 0);
            Store::scrub(&store).unwrap();
            assert_eq!(remnants(&store, folder.path()), 0);
            assert_eq!(Store::read_folder(folder.path()).unwrap(), records);
        }
    }

    #[test]
    fn a_reader_puts_the_scrub_off_without_making_it_wait() {
        let folder = tempfile::tempdir().unwrap();
        let store = Mutex::new(Store::open(folder.path()).unwrap());
        churn(&store, 0..500);
        let reader = Connection::open(folder.path().join("watchgate.db")).unwrap();
        reader.busy_timeout(Duration::ZERO).unwrap();
        reader.execute_batch("BEGIN; SELECT * FROM seal").unwrap();
        churn(&store, 500..1000);
        Store::scrub(&store).unwrap();
        assert!(remnants(&store, folder.path()) > 0);
        reader.execute_batch("COMMIT").unwrap();
        Store::scrub(&store).unwrap();
        assert_eq!(remnants(&store, folder.path()), 0);
    }

    #[test]
    fn what_was_deleted_without_zeroing_goes_at_the_next_start() {
        let folder = tempfile::tempdir().unwrap();
        drop(Store::open(folder.path()).unwrap());
        let earlier = Connection::open(folder.path().join("watchgate.db")).unwrap();
        earlier.execute_batch("PRAGMA application_id = 0; PRAGMA secure_delete = OFF").unwrap();
        earlier.execute("INSERT INTO records VALUES ('entity', 'old', ?1)", ["<1>x".repeat(9000)]).unwrap();
        earlier.execute_batch("DELETE FROM records").unwrap();
        drop(earlier);
        let before = std::fs::read(folder.path().join("watchgate.db")).unwrap();
        assert_eq!(numbers_in(&String::from_utf8_lossy(&before)).len(), 1);
        let store = Mutex::new(Store::open(folder.path()).unwrap());
        Store::scrub(&store).unwrap();
        assert_eq!(remnants(&store, folder.path()), 0);
    }
}
