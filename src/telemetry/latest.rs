//! The latest audit lines of one thread, kept in memory for the console.

use std::any::Any;
use std::collections::VecDeque;
use std::sync::Arc;

use foldhash::HashMap;

/// Allowed requests have a ring of their own, so that a flood of them cannot push out the rest.
const ROUTINE_BYTES: usize = 2 << 20;
const NOTABLE_BYTES: usize = 8 << 20;
/// In a full ring, callers who hold more than one of so many parts lose their lines first.
const PARTS: usize = 4;

/// What is kept with a line, and never written.
#[derive(Default)]
pub struct Attachment {
    pub is_routine: bool,
    /// It tells of a refusal, so it may be left out when its caller has had too many.
    pub is_refusal: bool,
    pub grounds: Option<Arc<dyn Any + Send + Sync>>,
    /// The bytes that `grounds` keeps alive.
    pub weight: usize,
}

pub struct Kept {
    pub event: &'static str,
    line: Vec<u8>,
    pub grounds: Option<Arc<dyn Any + Send + Sync>>,
}

#[derive(Default)]
pub struct Latest {
    routine: Ring<ROUTINE_BYTES>,
    notable: Ring<NOTABLE_BYTES>,
}

/// Lines that share one buffer, so that keeping one allocates nothing.
#[derive(Clone, Default)]
pub struct Lines {
    text: VecDeque<u8>,
    entries: VecDeque<Entry>,
}

#[derive(Default)]
struct Ring<const LIMIT: usize> {
    lines: Lines,
    /// How many lines it has ever taken.
    count: u64,
    weight: usize,
    by_caller: HashMap<u64, usize>,
    /// How many callers hold more than their part.
    heavy_callers: usize,
}

#[derive(Clone)]
struct Entry {
    event: &'static str,
    number: u64,
    caller: u64,
    length: usize,
    grounds: Option<Arc<dyn Any + Send + Sync>>,
    weight: usize,
}

impl Latest {
    /// Keeps a line. `caller` is the hash of its origin.
    pub fn keep(&mut self, event: &'static str, caller: u64, line: &[u8], attachment: Attachment) {
        let weight = attachment.weight + line.len() + size_of::<Entry>() + size_of::<(u64, usize)>();
        let entry = Entry { event, number: 0, caller, length: line.len(), grounds: attachment.grounds, weight };
        if attachment.is_routine { self.routine.keep(entry, line) } else { self.notable.keep(entry, line) }
    }

    pub fn copy(&self) -> [Lines; 2] {
        [self.routine.lines.clone(), self.notable.lines.clone()]
    }
}

impl<const LIMIT: usize> Ring<LIMIT> {
    fn keep(&mut self, entry: Entry, line: &[u8]) {
        while self.weight + entry.weight > LIMIT
            && let Some(first) = self.lines.entries.pop_front()
        {
            if self.heavy_callers > 0 && self.by_caller.get(&first.caller).is_some_and(|held| !Self::is_heavy(*held)) {
                self.lines.text.rotate_left(first.length);
                self.lines.entries.push_back(first);
            } else {
                self.lines.text.drain(..first.length);
                self.reweigh(first.caller, |weight| weight - first.weight);
            }
        }
        self.reweigh(entry.caller, |weight| weight + entry.weight);
        self.count += 1;
        self.lines.text.extend(line);
        self.lines.entries.push_back(Entry { number: self.count, ..entry });
    }

    fn reweigh(&mut self, caller: u64, change: impl Fn(usize) -> usize) {
        self.weight = change(self.weight);
        let held = self.by_caller.entry(caller).or_default();
        self.heavy_callers -= usize::from(Self::is_heavy(*held));
        *held = change(*held);
        self.heavy_callers += usize::from(Self::is_heavy(*held));
        if *held == 0 {
            self.by_caller.remove(&caller);
        }
    }

    fn is_heavy(weight: usize) -> bool {
        weight > LIMIT / PARTS
    }
}

impl Lines {
    pub fn newest_first(self) -> impl Iterator<Item = Kept> {
        let text = Vec::from(self.text);
        let mut end = 0;
        let locate = |entry: Entry| {
            end += entry.length;
            (end - entry.length..end, entry)
        };
        let mut entries: Vec<_> = self.entries.into_iter().map(locate).collect();
        entries.sort_by_key(|(_, entry)| entry.number);
        entries.into_iter().rev().map(move |(range, Entry { event, grounds, .. })| Kept {
            event,
            line: text.get(range).unwrap_or_default().to_vec(),
            grounds,
        })
    }
}

impl Kept {
    /// A JSON object.
    pub fn line(&self) -> &str {
        str::from_utf8(&self.line).unwrap_or_default()
    }

    /// Every line begins with its time, in a form that sorts.
    pub(super) fn time(&self) -> &[u8] {
        self.line.split(|&byte| byte == b',').next().unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Keeps a line that fills a tenth of the routine ring.
    fn keep_routine(latest: &mut Latest, caller: u64, text: String) {
        let attachment = Attachment { is_routine: true, weight: ROUTINE_BYTES / 10, ..Attachment::default() };
        latest.keep("decision", caller, text.as_bytes(), attachment);
    }

    fn texts(latest: &Latest) -> [String; 2] {
        latest.copy().map(|lines| String::from_iter(lines.newest_first().map(|kept| kept.line().to_owned())))
    }

    #[test]
    fn a_flood_of_routine_lines_stays_bounded_and_spares_the_others() {
        let mut latest = Latest::default();
        latest.keep("cut", 0, b"{}", Attachment::default());
        (0..103).for_each(|number| keep_routine(&mut latest, number, format!("{number} ")));
        assert_eq!(texts(&latest), ["102 101 100 99 98 97 96 95 94 ", "{}"]);
        assert_eq!(latest.routine.by_caller.len(), 9);
    }

    #[test]
    fn a_callers_flood_pushes_out_its_own_lines() {
        let mut latest = Latest::default();
        keep_routine(&mut latest, 1, "bob ".to_owned());
        (0..103).for_each(|number| keep_routine(&mut latest, 2, format!("{number} ")));
        keep_routine(&mut latest, 3, "carol ".to_owned());
        assert_eq!(texts(&latest), ["carol 102 101 100 99 98 97 96 bob ", ""]);
    }
}
