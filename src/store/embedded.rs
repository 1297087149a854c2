//! One gateway's store: SQLite, in a folder that one process owns.
//!
//! SQLite notices neither a flipped bit inside a value nor a lost write-ahead log, and either could undo a
//! revocation. So each commit also updates a checksum of all records and a count of commits, and leaves that count
//! in the lock file.

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::Path;
use std::time::Duration;

use rusqlite::config::DbConfig;
use rusqlite::{Connection, ErrorCode, OpenFlags, OptionalExtension};

use super::record::sum_of;
use super::scrub::Pages;
use super::{Kind, Records, StoreError, Write};

/// Raise this with a migration in `migrate`, and add a folder that the old version wrote to the tests.
pub(super) const FORMAT: i64 = 2;
const DATABASE: &str = "watchgate.db";
const LOCK: &str = "lock";
/// The `application_id` of a database whose free pages hold nothing.
const ZEROED: i32 = i32::from_be_bytes(*b"WGT0");
/// How long a statement waits for another process's lock.
const BUSY_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Embedded {
    database: Connection,
    /// Absent in memory. It is dropped after `database`.
    pages: Option<Pages>,
    /// Counts the records that were deleted or replaced. Whatever came before this process counts as one.
    removals: u64,
    /// How many of those are erased from the files.
    pub(super) scrubbed: u64,
    /// Held for as long as the store is open. The kernel releases it however the process ends.
    lock: Option<File>,
}

impl Embedded {
    pub fn open(folder: &Path) -> Result<Self, StoreError> {
        let failed = |error| StoreError::Folder(folder.to_owned(), error);
        // Signing keys live here. SQLite gives its journal the permissions of the database file.
        let private = |name| {
            OpenOptions::new().read(true).write(true).create(true).truncate(false).mode(0o600).open(folder.join(name))
        };
        DirBuilder::new().recursive(true).mode(0o700).create(folder).map_err(failed)?;
        let lock = private(LOCK).map_err(failed)?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => StoreError::Owned(folder.to_owned()),
            TryLockError::Error(error) => failed(error),
        })?;
        let witnessed = witnessed(folder)?;
        let file = std::sync::Arc::new(private(DATABASE).map_err(failed)?);
        let database = Connection::open(folder.join(DATABASE))?;
        // A damaged database is left as it was found.
        database.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
        verify(&database, witnessed, |_| {}).map_err(|error| at(folder, error))?;
        database.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, false)?;
        migrate(&database)?;
        if let Err(error) = zero_free_pages(&database) {
            tracing::warn!("values deleted earlier stay in the state database until a later start: {error}");
        }
        let size: u32 = database.pragma_query_value(None, "page_size", |row| row.get(0))?;
        let pages = Some(Pages { file, size: size as usize });
        Ok(Self { database, pages, removals: 1, scrubbed: 0, lock: Some(lock) })
    }

    pub fn in_memory() -> Result<Self, StoreError> {
        let database = Connection::open_in_memory()?;
        migrate(&database).map(|()| Self { database, pages: None, removals: 0, scrubbed: 0, lock: None })
    }

    pub fn read_only(folder: &Path) -> Result<Records, StoreError> {
        let (witnessed, file) = (witnessed(folder)?, folder.join(DATABASE));
        fs::metadata(&file).map_err(|error| StoreError::Folder(file.clone(), error))?;
        let database = Connection::open_with_flags(file, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
        collect(&database, witnessed).map_err(|error| at(folder, error))
    }

    pub fn records(&self) -> Result<Records, StoreError> {
        collect(&self.database, 0)
    }

    pub fn each(
        &self,
        kind: Kind,
        mut visit: impl FnMut(&str, &str) -> Result<(), StoreError>,
    ) -> Result<(), StoreError> {
        let mut query = self.database.prepare("SELECT key, value FROM records WHERE kind = ?1")?;
        let mut rows = query.query([kind.name()])?;
        while let Some(row) = rows.next()? {
            visit(&row.get::<_, String>(0)?, &row.get::<_, String>(1)?)?;
        }
        Ok(())
    }

    pub fn commit(&mut self, writes: &[Write]) -> Result<(), StoreError> {
        let transaction = self.database.transaction()?;
        let (commits, mut sum) = seal(&transaction)?;
        for Write { kind, key, value } in writes {
            let (kind, mut remove) = (
                kind.name(),
                transaction.prepare_cached("DELETE FROM records WHERE kind = ?1 AND key = ?2 RETURNING value")?,
            );
            let old: Option<String> = remove.query_row((kind, key), |row| row.get(0)).optional()?;
            self.removals += u64::from(old.is_some());
            sum = sum.wrapping_sub(old.map_or(0, |old| sum_of(kind, key, &old)));
            if let Some(value) = value {
                transaction.prepare_cached("INSERT INTO records VALUES (?1, ?2, ?3)")?.execute((kind, key, value))?;
                sum = sum.wrapping_add(sum_of(kind, key, value));
            }
        }
        transaction.prepare_cached("UPDATE seal SET commits = ?1, checksum = ?2")?.execute((commits + 1, sum))?;
        transaction.commit()?;
        // It may lag behind, so it needs no flush, and failing to write it loses nothing.
        let _noted = self.lock.as_ref().map(|lock| lock.write_all_at(format!("{:020}\n", commits + 1).as_bytes(), 0));
        Ok(())
    }

    /// Moves all that is stored into the database file, and gives that with the count of removals so far.
    /// `None` when there is nothing to erase, or it cannot be done now.
    pub(super) fn begin_scrub(&mut self) -> Result<Option<(Pages, u64)>, StoreError> {
        if self.scrubbed == self.removals || !self.empty_caches()? {
            return Ok(None);
        }
        // That mode adds pages which could be taken for pages of the tree.
        if self.database.pragma_query_value(None, "auto_vacuum", |row| row.get::<_, i64>(0))? != 0 {
            return Err(StoreError::Unusable("the state database has `auto_vacuum` set".to_owned()));
        }
        Ok(self.pages.clone().map(|pages| (pages, self.removals)))
    }

    /// Empties the write-ahead log and the page cache, so that the database file has the only copy of each page.
    /// False, at once, when another process is reading.
    pub(super) fn empty_caches(&mut self) -> Result<bool, StoreError> {
        self.database.busy_timeout(Duration::ZERO)?;
        let is_busy = self.database.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |row| row.get::<_, bool>(0));
        self.database.busy_timeout(BUSY_TIMEOUT)?;
        self.database.execute_batch("PRAGMA shrink_memory")?;
        Ok(!is_busy?)
    }
}

/// Rewrites, once, a database that was written without `secure_delete`.
fn zero_free_pages(database: &Connection) -> rusqlite::Result<()> {
    if database.pragma_query_value(None, "application_id", |row| row.get::<_, i32>(0))? != ZEROED {
        database.execute_batch("VACUUM")?;
        database.pragma_update(None, "application_id", ZEROED)?;
    }
    Ok(())
}

/// How many commits the database has had at least. SQLite would take an emptied file for a new database.
fn witnessed(folder: &Path) -> Result<i64, StoreError> {
    let count = fs::read_to_string(folder.join(LOCK)).ok().and_then(|text| text.trim().parse().ok()).unwrap_or(0);
    match fs::metadata(folder.join(DATABASE)).map_or(0, |file| file.len()) {
        0 if count > 0 => Err(at(folder, gone_back(count))),
        _ => Ok(count),
    }
}

fn collect(database: &Connection, witnessed: i64) -> Result<Records, StoreError> {
    let mut records = Records::default();
    verify(database, witnessed, |write| records.write(write)).map(|()| records)
}

/// Shows `visit` every record, all as of one moment.
fn verify(database: &Connection, witnessed: i64, mut visit: impl FnMut(&Write)) -> Result<(), StoreError> {
    let moment = database.unchecked_transaction()?;
    let format = moment.pragma_query_value(None, "user_version", |row| row.get(0))?;
    if format > FORMAT {
        return Err(StoreError::Newer { found: format, known: FORMAT });
    }
    let (commits, expected) =
        if format >= 2 { seal(&moment).map(|(count, sum)| (count, Some(sum)))? } else { (0, None) };
    if commits < witnessed {
        return Err(gone_back(witnessed - commits));
    }
    if format < 1 {
        return Ok(());
    }
    let structure: String = moment.query_row("PRAGMA integrity_check(1)", [], |row| row.get(0))?;
    if structure != "ok" {
        return Err(damaged(&structure.replace('\n', " ")));
    }
    let mut unknown = None;
    let sum = scan(&moment, |kind, key, value| match Kind::named(&kind) {
        Some(kind) => visit(&Write { kind, key, value: Some(value) }),
        None => unknown = Some(kind),
    })?;
    match unknown {
        _ if expected.is_some_and(|expected| expected != sum) => {
            Err(damaged("its records do not match their checksum"))
        }
        Some(kind) => Err(StoreError::Unusable(format!("it holds a {kind:?}, which only a newer watchgate knows"))),
        None => Ok(()),
    }
}

/// Returns the checksum.
fn scan(database: &Connection, mut visit: impl FnMut(String, String, String)) -> rusqlite::Result<i64> {
    let (mut query, mut sum) = (database.prepare("SELECT kind, key, value FROM records")?, 0i64);
    for row in query.query_map([], |row| row.try_into())? {
        let (kind, key, value): (String, String, String) = row?;
        sum = sum.wrapping_add(sum_of(&kind, &key, &value));
        visit(kind, key, value);
    }
    Ok(sum)
}

fn seal(database: &Connection) -> rusqlite::Result<(i64, i64)> {
    database.prepare_cached("SELECT commits, checksum FROM seal")?.query_row([], |row| row.try_into())
}

fn migrate(database: &Connection) -> Result<(), StoreError> {
    database.execute_batch("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;")?;
    // Deleted values are zeroed, and no temporary file gets a copy of any.
    database.execute_batch("PRAGMA secure_delete = ON; PRAGMA temp_store = MEMORY;")?;
    let steps = database.unchecked_transaction()?;
    let format: i64 = steps.pragma_query_value(None, "user_version", |row| row.get(0))?;
    if format < 1 {
        steps.execute_batch(
            "CREATE TABLE records (kind TEXT, key TEXT, value TEXT NOT NULL, PRIMARY KEY (kind, key)) WITHOUT ROWID",
        )?;
    }
    if format < 2 {
        steps.execute_batch("CREATE TABLE seal (commits INTEGER NOT NULL, checksum INTEGER NOT NULL)")?;
        steps.execute("INSERT INTO seal VALUES (0, ?1)", [scan(&steps, |_, _, _| {})?])?;
        steps.pragma_update(None, "user_version", FORMAT)?;
    }
    Ok(steps.commit()?)
}

fn damaged(how: &str) -> StoreError {
    StoreError::Unusable(format!("the database is damaged: {how}; move the folder aside and import a backup"))
}

fn gone_back(by: i64) -> StoreError {
    StoreError::Unusable(format!(
        "the database is damaged or was replaced: it lacks its last {by} change(s), which may be revocations; \
         to go on without them, delete the file `{LOCK}` beside it"
    ))
}

fn at(folder: &Path, error: StoreError) -> StoreError {
    let is_damage = |code| matches!(code, ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase);
    let error = match error {
        StoreError::Database(cause) if cause.sqlite_error_code().is_some_and(is_damage) => damaged(&cause.to_string()),
        other => other,
    };
    StoreError::Unusable(format!("{}: {error}", folder.join(DATABASE).display()))
}
