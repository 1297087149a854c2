//! Watches a client's bytes for what the HTTP libraries leave unbounded or uncounted: heads that
//! never end, and floods of HTTP/2 resets.

use std::io;
use std::pin::Pin;
use std::task::Context;
use std::time::Duration;

use tokio::time::Sleep;

use crate::config::{Limits, Rate};
use crate::net::{Budget, Moment};
use crate::telemetry::{Limit, METRICS};

/// The largest head fits into a HEADERS frame and four of these.
const MAX_CONTINUATIONS: u8 = 5;
const PREFACE_BYTES: usize = 24;
const HEADERS: u8 = 0x1;
const RST_STREAM: u8 = 0x3;
const CONTINUATION: u8 = 0x9;
const END_HEADERS: u8 = 0x4;

#[derive(Debug)]
pub struct Watch {
    patience: Duration,
    /// Set only once the gateway has had to wait for the rest of a head, so most requests need no timer.
    deadline: Option<Pin<Box<Sleep>>>,
    frames: Option<Box<Frames>>,
}

/// Follows the boundaries of HTTP/2 frames. Judging their content is left to the library.
#[derive(Debug)]
struct Frames {
    header: [u8; 9],
    filled: usize,
    /// Bytes until the next frame.
    left: usize,
    head: Head,
    continuations: u8,
    /// Absent for a trusted proxy: one of its clients could have the connection closed on all of them.
    resets: Option<(Budget, Rate)>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Head {
    None,
    Open,
    InLastFrame,
}

impl Watch {
    pub fn new(speaks_h2: bool, is_proxy: bool, limits: &Limits) -> Self {
        let frames = || Frames {
            header: [0; 9],
            filled: 0,
            left: PREFACE_BYTES,
            head: Head::InLastFrame,
            continuations: 0,
            resets: (!is_proxy).then(|| (Budget::default(), limits.http2_resets)),
        };
        Self { patience: limits.head_timeout.0, deadline: None, frames: speaks_h2.then(|| Box::new(frames())) }
    }

    pub fn end_head(&mut self) {
        self.deadline = None;
    }

    pub fn read(&mut self, bytes: &[u8]) -> io::Result<()> {
        if self.frames.as_mut().map_or(Ok(false), |frames| frames.follow(bytes)).map_err(exceeded)? {
            self.end_head();
        }
        Ok(())
    }

    /// For when there is nothing to read. Over HTTP/1 only the caller knows whether a head has begun.
    pub fn wait(&mut self, context: &mut Context<'_>, has_begun: bool) -> io::Result<()> {
        if has_begun || self.frames.as_ref().is_some_and(|frames| frames.head != Head::None) {
            let deadline = self.deadline.get_or_insert_with(|| Box::pin(tokio::time::sleep(self.patience)));
            if deadline.as_mut().poll(context).is_ready() {
                return Err(exceeded(Limit::HeadTimeout));
            }
        }
        Ok(())
    }

    pub fn has_timed_out(&self) -> bool {
        self.deadline.as_ref().is_some_and(|deadline| deadline.is_elapsed())
    }
}

impl Frames {
    /// Returns whether a head ended in `bytes`.
    fn follow(&mut self, mut bytes: &[u8]) -> Result<bool, Limit> {
        let mut has_ended = false;
        loop {
            let skipped = self.left.min(bytes.len());
            (self.left, bytes) = (self.left - skipped, bytes.split_at(skipped).1);
            if self.left == 0 && self.head == Head::InLastFrame {
                (self.head, self.continuations, has_ended) = (Head::None, 0, true);
            }
            if bytes.is_empty() {
                return Ok(has_ended);
            }
            let room = self.header.split_at_mut(self.filled).1;
            let (taken, rest) = bytes.split_at(room.len().min(bytes.len()));
            room.split_at_mut(taken.len()).0.copy_from_slice(taken);
            (self.filled, bytes) = ((self.filled + taken.len()) % self.header.len(), rest);
            if self.filled == 0 {
                self.begin_frame()?;
            }
        }
    }

    fn begin_frame(&mut self) -> Result<(), Limit> {
        let [high, middle, low, kind, flags, ..] = self.header;
        self.left = u32::from_be_bytes([0, high, middle, low]) as usize;
        match kind {
            CONTINUATION if self.continuations == MAX_CONTINUATIONS => return Err(Limit::Http2Continuations),
            HEADERS | CONTINUATION => {
                self.continuations += u8::from(kind == CONTINUATION);
                self.head = if flags & END_HEADERS == 0 { Head::Open } else { Head::InLastFrame };
            }
            RST_STREAM if let Some((budget, rate)) = &self.resets => {
                let now = Moment::now();
                budget.wait(*rate, now).map_or(Ok(()), |_| Err(Limit::Http2Resets))?;
                budget.spend(*rate, now);
            }
            _ => {}
        }
        Ok(())
    }
}

fn exceeded(limit: Limit) -> io::Error {
    METRICS.count_limited(limit);
    io::Error::other(limit.name())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn frames_are_followed_however_they_are_split() {
        // Each payload looks like a run of resets.
        let frame =
            |kind, flags, length: u8| [vec![0, 0, length, kind, flags, 0, 0, 0, 1], vec![3; length.into()]].concat();
        let call =
            [frame(HEADERS, 0, 20), frame(CONTINUATION, END_HEADERS, 0), frame(0, 0, 99), frame(RST_STREAM, 0, 4)];
        let bytes = [vec![3; PREFACE_BYTES], call.concat().repeat(7)].concat();
        for size in 1..=bytes.len() {
            for (rate, expected) in [("7/h", Ok(Head::None)), ("6/h", Err(Limit::Http2Resets))] {
                let limits = Limits { http2_resets: rate.to_owned().try_into().unwrap(), ..Limits::default() };
                let mut frames = Watch::new(true, false, &limits).frames.unwrap();
                let followed = bytes.chunks(size).try_for_each(|part| frames.follow(part).map(drop));
                assert_eq!(followed.map(|()| frames.head), expected, "in parts of {size}");
            }
        }
    }
}
