//! The audit log: one JSON object a line. Writers only append to memory; a thread of its own does the I/O.

use std::fs::File;
use std::hash::BuildHasher;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Seek, SeekFrom};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use foldhash::HashMap;
use parking_lot::Mutex;
use serde_json::Value as Json;

use super::latest::{Attachment, Kept, Latest, Lines};
use super::sink::Writer;
use super::throttle::Throttle;
use super::{Limit, METRICS, Members, Origin, RequestId, Shards, Sink};
use crate::clock;

/// For each thread, and for anyone's lines.
const BACKLOG_BYTES: usize = 8 << 20;
/// Follows the backlog. A caller may fill a quarter of what is free, and past that its lines are dropped and counted.
const RESERVE_BYTES: usize = 4 << 20;
/// How far back a file is searched.
const SEARCHED_BYTES: u64 = 256 << 20;
const FLUSH_EVERY: Duration = Duration::from_millis(50);
/// The first wait for a reader that is behind. It doubles up to [`FLUSH_EVERY`].
const FIRST_PAUSE: Duration = Duration::from_micros(50);

#[derive(Default)]
pub struct Audit {
    backlogs: Shards<Backlog>,
    /// Without a sink, as in policy tests, nothing is recorded.
    sink: ArcSwapOption<Sink>,
    hasher: foldhash::quality::RandomState,
    throttle: Throttle,
    /// Dropped lines that the log itself has not yet mentioned.
    unreported: AtomicU64,
    /// With the emptied buffer that the next flush hands to a thread. Its lock keeps flushes in order.
    writer: Mutex<(Writer, Vec<u8>)>,
}

#[derive(Default)]
struct Backlog {
    lines: Vec<u8>,
    /// The bytes that each caller has in the reserve.
    reserved: HashMap<u64, usize>,
    /// The start of a line up to its fraction of a second, and the second it was written for.
    opening: (i64, String),
    latest: Latest,
}

impl Audit {
    pub fn write_to(&self, sink: Sink) {
        self.sink.store(Some(Arc::new(sink)));
    }

    /// Records a line with the members of `fields`, an object with at least one. They say whose line it is. It is a
    /// refusal if its event is named so, or if it has a text as its `detail`.
    pub fn record(&self, event: &'static str, fields: &Json) {
        let origin = Origin::among(event, fields);
        let has_failed = event.ends_with("_refused") || fields.get("detail").is_some_and(Json::is_string);
        let is_refusal = has_failed && !matches!(origin, Origin::Gateway(_));
        self.record_with(event, origin, Attachment { is_refusal, ..Attachment::default() }, |out| out.all_of(fields));
    }

    /// Records a line with the members that `write` gives it.
    pub fn record_with(
        &self,
        event: &'static str,
        origin: Origin<'_>,
        attachment: Attachment,
        write: impl FnOnce(&mut Members<'_>),
    ) {
        if self.sink.load().is_none() {
            return;
        }
        let now = clock::now_ms();
        let caller = self.hasher.hash_one(origin);
        let mut backlog = self.backlogs.lock_mine();
        let start = backlog.lines.len();
        if !backlog.append(now, event, write) {
            return self.count_dropped(1);
        }
        let Backlog { lines, latest, .. } = &mut *backlog;
        let line = lines.get(start..).unwrap_or_default();
        let is_throttled = attachment.is_refusal && !self.throttle.admits(caller, origin, line.len());
        latest.keep(event, caller, line, attachment);
        if is_throttled {
            backlog.lines.truncate(start);
            METRICS.audit_dropped.inc();
            METRICS.count_limited(Limit::AuditShare);
        } else if start >= BACKLOG_BYTES && !backlog.reserve(caller, start) {
            backlog.lines.truncate(start);
            self.count_dropped(1);
        }
    }

    /// The lines still in memory, oldest first. Of those that `is_wanted`, each thread gives its `limit` latest.
    pub fn latest(&self, limit: usize, is_wanted: impl Fn(&Kept) -> bool) -> Vec<Kept> {
        // Searching under the lock would hold up that thread's requests.
        let rings: Vec<_> = self.backlogs.each().flat_map(|backlog| backlog.latest.copy()).collect();
        let newest = |ring: Lines| Vec::from_iter(ring.newest_first().filter(&is_wanted).take(limit));
        let mut found: Vec<_> = rings.into_iter().flat_map(|ring| newest(ring).into_iter().rev()).collect();
        found.sort_by(|a, b| a.time().cmp(b.time()));
        found.split_off(found.len().saturating_sub(limit))
    }

    /// The first `limit` lines about a request in the end of an audit file. Blocks.
    pub fn search(file: &Path, id: RequestId, limit: usize) -> io::Result<Vec<Vec<u8>>> {
        static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());
        // Reading a pipe would wait for a line, and take it from its reader.
        if !file.metadata()?.is_file() {
            return Ok(Vec::new());
        }
        let _turn = ONE_AT_A_TIME.lock();
        let mut file = File::open(file)?;
        let needle = id.as_member();
        file.seek(SeekFrom::Start(file.metadata()?.len().saturating_sub(SEARCHED_BYTES)))?;
        let mentions = |line: &Vec<u8>| str::from_utf8(line).is_ok_and(|line| line.contains(&needle));
        let lines = BufReader::new(file.take(SEARCHED_BYTES)).split(b'\n');
        lines.filter(|line| line.as_ref().map_or(true, mentions)).take(limit).collect()
    }

    /// Writes the lines as they come. Never returns.
    pub fn keep_flushing(&self) {
        let mut ticked = Instant::now();
        loop {
            std::thread::sleep(FLUSH_EVERY);
            if ticked.elapsed() >= Duration::from_secs(1) {
                ticked = Instant::now();
                self.report_throttled();
            }
            self.write_backlogs();
        }
    }

    /// Writes all that is left, before the process ends. Blocks while the reader is behind.
    pub fn flush(&self) {
        self.report_throttled();
        self.write_backlogs();
    }

    fn report_throttled(&self) {
        for (mut members, lines) in self.throttle.tick() {
            members.as_object_mut().and_then(|members| members.insert("lines".to_owned(), lines.into()));
            if !self.write_notice(&mut self.writer.lock().0, |out| out.all_of(&members)) {
                self.unreported.fetch_add(lines, Ordering::Relaxed);
            }
        }
    }

    fn write_backlogs(&self) {
        let (writer, lines) = &mut *self.writer.lock();
        let dropped = self.unreported.swap(0, Ordering::Relaxed);
        if dropped > 0 && !self.write_notice(writer, |out| out.value("lines", &dropped)) {
            self.unreported.fetch_add(dropped, Ordering::Relaxed);
        }
        for mut backlog in self.backlogs.each() {
            std::mem::swap(&mut backlog.lines, lines);
            backlog.reserved.clear();
            drop(backlog);
            if lines.is_empty() {
                lines.shrink_to_fit();
            }
            let unwritten = self.write(writer, lines);
            self.count_dropped(unwritten + std::mem::take(&mut writer.lost));
            lines.clear();
        }
    }

    /// Writes a `dropped` line past the backlogs, which may be full. Returns whether that worked.
    fn write_notice(&self, writer: &mut Writer, write: impl FnOnce(&mut Members<'_>)) -> bool {
        let mut notice = Backlog::default();
        notice.append(clock::now_ms(), "dropped", write) && self.write(writer, &notice.lines) == 0
    }

    /// Writes `lines`, and returns how many of them were lost. A reload may replace a sink that it waits for.
    fn write(&self, writer: &mut Writer, mut lines: &[u8]) -> u64 {
        let mut pause = FIRST_PAUSE;
        while let Some(sink) = self.sink.load_full() {
            let before = lines.len();
            if writer.write(&sink, &mut lines).err().is_none_or(|error| error.kind() != ErrorKind::WouldBlock) {
                break;
            }
            pause = if lines.len() < before { FIRST_PAUSE } else { FLUSH_EVERY.min(pause * 2) };
            std::thread::sleep(pause);
        }
        lines.iter().filter(|&&byte| byte == b'\n').count() as u64
    }

    fn count_dropped(&self, lines: u64) {
        METRICS.audit_dropped.inc_by(lines);
        self.unreported.fetch_add(lines, Ordering::Relaxed);
    }
}

impl Backlog {
    /// Whether the last line, which begins at `start`, fits into its caller's share of the reserve.
    fn reserve(&mut self, caller: u64, start: usize) -> bool {
        let held = self.reserved.get(&caller).unwrap_or(&0) + self.lines.len() - start;
        let fits = held <= (BACKLOG_BYTES + RESERVE_BYTES).saturating_sub(start) / 4;
        if fits {
            self.reserved.insert(caller, held);
        }
        fits
    }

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
