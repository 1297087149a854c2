//! The audit log: one JSON object a line. Writers only append to memory; a thread of its own does the I/O.

use std::fs::{File, OpenOptions};
use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use parking_lot::Mutex;
use serde::Serialize;

use super::latest::{Attachment, Kept, Latest, Ring};
use super::{METRICS, Members, RequestId, Shards};
use crate::clock;

/// For each thread. Past it lines are dropped and counted.
const BACKLOG_BYTES: usize = 8 << 20;
/// How far back a file is searched.
const SEARCHED_BYTES: u64 = 256 << 20;
const FLUSH_EVERY: Duration = Duration::from_millis(50);

#[derive(Default)]
pub struct Audit {
    backlogs: Shards<Backlog>,
    /// Without a sink, as in policy tests, nothing is recorded.
    sink: ArcSwapOption<Sink>,
    /// Dropped lines that the log itself has not yet mentioned.
    unreported: AtomicU64,
    /// The emptied buffer that the next flush hands to a thread. Its lock keeps flushes in order.
    spare: Mutex<Vec<u8>>,
}

pub enum Sink {
    Stdout,
    File(File),
}

#[derive(Default)]
struct Backlog {
    lines: Vec<u8>,
    /// The start of a line up to its fraction of a second, and the second it was written for.
    opening: (i64, String),
    latest: Latest,
}

impl Sink {
    pub fn open(file: Option<&Path>) -> io::Result<Self> {
        let open = |path| OpenOptions::new().append(true).create(true).mode(0o640).open(path).map(Self::File);
        file.map_or(Ok(Self::Stdout), open)
    }

    fn write(&self, lines: &[u8]) -> io::Result<()> {
        match self {
            Self::Stdout => io::stdout().write_all(lines),
            Self::File(file) => (&*file).write_all(lines),
        }
    }
}

impl Audit {
    pub fn write_to(&self, sink: Sink) {
        self.sink.store(Some(Arc::new(sink)));
    }

    /// `fields` must serialize as an object with at least one member.
    pub fn record(&self, event: &'static str, fields: &impl Serialize) {
        self.record_with(event, Attachment::default(), |members| members.all_of(fields));
    }

    pub fn record_with(&self, event: &'static str, attachment: Attachment, write: impl FnOnce(&mut Members<'_>)) {
        if self.sink.load().is_none() {
            return;
        }
        let (now, mut backlog) = (clock::now_ms(), self.backlogs.lock_mine());
        let start = backlog.lines.len();
        let is_written = backlog.append(now, event, write);
        let Backlog { lines, latest, .. } = &mut *backlog;
        if let Some(line) = lines.get(start..).filter(|_| is_written) {
            latest.keep(event, line, attachment);
        }
        if !is_written || start >= BACKLOG_BYTES {
            lines.truncate(start);
            self.count_dropped(1);
        }
    }

    /// The lines still in memory, oldest first. Of those that `is_wanted`, each thread gives its `limit` latest.
    pub fn latest(&self, limit: usize, is_wanted: impl Fn(&Kept) -> bool) -> Vec<Kept> {
        // Searching under the lock would hold up that thread's requests.
        let rings: Vec<_> = self.backlogs.each().flat_map(|backlog| backlog.latest.copy()).collect();
        let newest = |ring: Ring| Vec::from_iter(ring.newest_first().filter(&is_wanted).take(limit));
        let mut found: Vec<_> = rings.into_iter().flat_map(|ring| newest(ring).into_iter().rev()).collect();
        found.sort_by(|a, b| a.time().cmp(b.time()));
        found.split_off(found.len().saturating_sub(limit))
    }

    /// The first `limit` lines about a request in the end of an audit file. Blocks.
    pub fn search(file: &Path, id: RequestId, limit: usize) -> io::Result<Vec<Vec<u8>>> {
        static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());
        let (_turn, mut file, needle) = (ONE_AT_A_TIME.lock(), File::open(file)?, id.as_member());
        file.seek(SeekFrom::Start(file.metadata()?.len().saturating_sub(SEARCHED_BYTES)))?;
        let mentions = |line: &Vec<u8>| str::from_utf8(line).is_ok_and(|line| line.contains(&needle));
        let lines = BufReader::new(file.take(SEARCHED_BYTES)).split(b'\n');
        lines.filter(|line| line.as_ref().map_or(true, mentions)).take(limit).collect()
    }

    /// Never returns.
    pub fn keep_flushing(&self) {
        loop {
            std::thread::sleep(FLUSH_EVERY);
            self.flush();
        }
    }

    pub fn flush(&self) {
        let mut lines = self.spare.lock();
        let Some(sink) = self.sink.load_full() else { return };
        let dropped = self.unreported.swap(0, Ordering::Relaxed);
        if dropped > 0 {
            let mut notice = Backlog::default();
            notice.append(clock::now_ms(), "dropped", |members| members.value("lines", &dropped));
            if sink.write(&notice.lines).is_err() {
                self.unreported.fetch_add(dropped, Ordering::Relaxed);
            }
        }
        for mut backlog in self.backlogs.each() {
            std::mem::swap(&mut backlog.lines, &mut *lines);
            drop(backlog);
            if lines.is_empty() {
                lines.shrink_to_fit();
            } else if sink.write(&lines).is_err() {
                self.count_dropped(lines.iter().filter(|&&byte| byte == b'\n').count() as u64);
            }
            lines.clear();
        }
    }

    fn count_dropped(&self, lines: u64) {
        METRICS.audit_dropped.inc_by(lines);
        self.unreported.fetch_add(lines, Ordering::Relaxed);
    }
}

impl Backlog {
    fn append(&mut self, now_ms: i64, event: &str, write: impl FnOnce(&mut Members<'_>)) -> bool {
        let start = self.lines.len();

        let (second, milli) = (now_ms / 1000, now_ms % 1000);
        if self.opening.0 != second || self.opening.1.is_empty() {
            self.opening = (second, format!("{{\"time\":\"{}.", clock::format(second).trim_end_matches('Z')));
        }
        let fraction = [milli / 100, milli / 10 % 10, milli % 10].map(|digit| b'0' + digit as u8);
        for part in [self.opening.1.as_bytes(), &fraction, b"Z\",\"event\":\"", event.as_bytes(), b"\""] {
            self.lines.extend_from_slice(part);
        }
        let mut members = Members::after(&mut self.lines);
        write(&mut members);
        let is_whole = members.is_whole;
        match is_whole {
            true => self.lines.extend_from_slice(b"}\n"),
            false => self.lines.truncate(start),
        }
        is_whole
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    #[test]
    fn a_full_backlog_drops_lines_and_says_how_many() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let audit = Audit::default();
        audit.write_to(Sink::open(Some(file.path())).unwrap());
        let filler = "\"\n".repeat(BACKLOG_BYTES / 16);
        for _ in 0..7 {
            audit.record("decision", &json!({"path": filler}));
        }
        audit.flush();
        let text = std::fs::read_to_string(file.path()).unwrap();
        let lines: Vec<Value> = text.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
        assert_eq!((&lines[0]["event"], &lines[0]["lines"]), (&json!("dropped"), &json!(3)));
        assert_eq!(lines.len(), 5);
        assert_eq!(lines[4]["path"], json!(filler));
        assert!(lines[4]["time"].as_str().unwrap().parse::<jiff::Timestamp>().is_ok());
    }
}
