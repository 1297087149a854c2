//! Standard error. A running gateway writes to it through a bounded queue, so a reader that has stopped holds up nothing.

use std::io::{self, Write};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::layer::SubscriberExt;

use super::Outcome;

/// Past it messages are dropped and counted.
const MAX_QUEUED_BYTES: usize = 4 << 20;
const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);
const RETRY_PAUSE: Duration = Duration::from_millis(20);

static IS_QUEUED: AtomicBool = AtomicBool::new(false);
static QUEUE: Mutex<Queue> = Mutex::new(Queue { bytes: Vec::new(), dropped: 0, is_writing: false });
static FILLED: Condvar = Condvar::new();
static WRITTEN: Condvar = Condvar::new();

/// A writer that takes each write as one message, to be kept or dropped whole.
pub struct Stderr;

/// The messages that wait for the writing thread.
struct Queue {
    bytes: Vec<u8>,
    dropped: u64,
    is_writing: bool,
}

/// Sends the log and all later messages through the queue.
pub fn start_logging() -> Outcome {
    std::thread::Builder::new().name("stderr".to_owned()).spawn(run_writer)?;
    IS_QUEUED.store(true, Ordering::Relaxed);
    // The default hook would wait for the reader, and a thread that must stop the process would never get to it.
    std::panic::set_hook(Box::new(|panic| {
        let thread = std::thread::current();
        write_line(format_args!("thread '{}' {panic}", thread.name().unwrap_or("unnamed")));
        flush();
    }));
    let log = tracing_subscriber::fmt().log_internal_errors(false).with_writer(|| Stderr).with_target(false).finish();
    // The NATS client would tell of every try to connect.
    let wanted = Targets::new().with_default(LevelFilter::INFO).with_target("async_nats", LevelFilter::OFF);
    Ok(tracing::subscriber::set_global_default(log.with(wanted))?)
}

/// Writes one message. A closed pipe is no error.
pub fn write_line(text: impl std::fmt::Display) {
    let _ = Stderr.write_all(format!("{text}\n").as_bytes());
}

/// Waits until the queued messages are written, for at most [`FLUSH_TIMEOUT`].
pub fn flush() {
    let deadline = Instant::now() + FLUSH_TIMEOUT;
    let Some(mut queue) = QUEUE.try_lock_until(deadline) else { return };
    WRITTEN.wait_while_until(&mut queue, |queue| queue.is_writing || !queue.bytes.is_empty(), deadline);
}

impl Write for Stderr {
    fn write(&mut self, message: &[u8]) -> io::Result<usize> {
        if !IS_QUEUED.load(Ordering::Relaxed) {
            return io::stderr().write(message);
        }
        let mut queue = QUEUE.lock();
        if queue.bytes.len() + message.len() > MAX_QUEUED_BYTES {
            queue.dropped += 1;
        } else {
            queue.bytes.extend_from_slice(message);
        }
        FILLED.notify_one();
        Ok(message.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn run_writer() {
    loop {
        let mut queue = QUEUE.lock();
        queue.is_writing = false;
        WRITTEN.notify_all();
        FILLED.wait_while(&mut queue, |queue| queue.bytes.is_empty() && queue.dropped == 0);
        queue.is_writing = true;
        let bytes = std::mem::take(&mut queue.bytes);
        let dropped = std::mem::take(&mut queue.dropped);
        drop(queue);
        if dropped > 0 {
            tracing::warn!("{dropped} message(s) were dropped, as standard error was not read in time");
        }
        // The audit log may share the pipe, which keeps only short writes in one piece.
        bytes.split_inclusive(|&byte| byte == b'\n').for_each(write_patiently);
    }
}

/// Also waits on a descriptor that its other users have made non-blocking. On any other error the line is lost.
fn write_patiently(mut line: &[u8]) {
    while !line.is_empty() {
        match io::stderr().write(line) {
            Ok(written @ 1..) => line = line.get(written..).unwrap_or_default(),
            Err(error) if matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted) => {
                std::thread::sleep(RETRY_PAUSE);
            }
            Ok(0) | Err(_) => return,
        }
    }
}
