//! The latest audit lines of one thread, kept in memory for the console.

use std::any::Any;
use std::collections::VecDeque;
use std::sync::Arc;

/// Allowed requests have a ring of their own, so that a flood of them cannot push out the rest.
const ROUTINE_BYTES: usize = 2 << 20;
const NOTABLE_BYTES: usize = 8 << 20;

/// What is kept with a line, and never written.
#[derive(Default)]
pub struct Attachment {
    pub is_routine: bool,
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
    routine: Ring,
    notable: Ring,
}

/// The lines share one buffer, so that keeping one allocates nothing.
#[derive(Clone, Default)]
pub struct Ring {
    text: VecDeque<u8>,
    entries: VecDeque<Entry>,
    weight: usize,
}

#[derive(Clone)]
struct Entry {
    event: &'static str,
    length: usize,
    grounds: Option<Arc<dyn Any + Send + Sync>>,
    weight: usize,
}

impl Latest {
    pub fn keep(&mut self, event: &'static str, line: &[u8], Attachment { is_routine, grounds, weight }: Attachment) {
        let (ring, limit) =
            if is_routine { (&mut self.routine, ROUTINE_BYTES) } else { (&mut self.notable, NOTABLE_BYTES) };
        let weight = weight + line.len() + size_of::<Entry>();
        ring.weight += weight;
        while ring.weight > limit
            && let Some(oldest) = ring.entries.pop_front()
        {
            ring.weight -= oldest.weight;
            ring.text.drain(..oldest.length);
        }
        ring.text.extend(line);
        ring.entries.push_back(Entry { event, length: line.len(), grounds, weight });
    }

    pub fn copy(&self) -> [Ring; 2] {
        [self.routine.clone(), self.notable.clone()]
    }
}

impl Ring {
    pub fn newest_first(self) -> impl Iterator<Item = Kept> {
        let mut text = Vec::from(self.text);
        self.entries.into_iter().rev().map(move |Entry { event, length, grounds, .. }| {
            let start = text.len() - length;
            Kept { event, line: text.drain(start..).collect(), grounds }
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

    #[test]
    fn a_flood_of_routine_lines_stays_bounded_and_spares_the_others() {
        let mut latest = Latest::default();
        latest.keep("cut", b"{}", Attachment::default());
        for number in 0..103 {
            let attachment = Attachment { is_routine: true, grounds: None, weight: ROUTINE_BYTES / 5 };
            latest.keep("decision", format!("{number} ").as_bytes(), attachment);
        }
        let texts = latest.copy().map(|ring| String::from_iter(ring.newest_first().map(|kept| kept.line().to_owned())));
        assert_eq!(texts, ["102 101 100 99 ", "{}"]);
    }
}
