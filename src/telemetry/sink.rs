//! Where audit lines go, and how they stay whole when a write fails half way.

use std::fs::{File, OpenOptions};
use std::io::{self, ErrorKind, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use rustix::fs::OFlags;
use rustix::io::Errno;

/// A pipe takes a write of this size whole or not at all.
const PIPE_BUF: usize = 4096;

/// The audit file, or standard output.
pub struct Sink {
    path: PathBuf,
    /// Empty while a named pipe has had no reader.
    file: OnceLock<File>,
}

/// Writes lines to one sink after another.
#[derive(Default)]
pub struct Writer {
    /// The sink that is known to end with a whole line.
    mended: Option<Arc<Sink>>,
    /// The unwritten rest of a line, and where its start was left.
    torn: Option<(Vec<u8>, End)>,
    /// Torn lines whose start could not be found again.
    pub lost: u64,
}

/// A file's device, inode and length.
type End = (u64, u64, u64);

impl Sink {
    /// Opens `file`, or else standard output. It never waits for a reader.
    pub fn open(file: Option<&Path>) -> io::Result<Self> {
        let Some(path) = file else { return Ok(Self { path: PathBuf::new(), file: standard_output()?.into() }) };
        let sink = Self { path: path.to_owned(), file: OnceLock::new() };
        match sink.file() {
            Err(error) if error.kind() != ErrorKind::WouldBlock => Err(error),
            _ => Ok(sink),
        }
    }

    fn file(&self) -> io::Result<&File> {
        if let Some(file) = self.file.get() {
            return Ok(file);
        }
        match appending().create(true).mode(0o640).open(&self.path) {
            Ok(file) => Ok(self.file.get_or_init(|| file)),
            Err(error) if Errno::from_io_error(&error) == Some(Errno::NXIO) && is_pipe(&self.path) => {
                Err(ErrorKind::WouldBlock.into())
            }
            Err(error) => Err(error),
        }
    }
}

impl Writer {
    /// Writes `lines`, and leaves in it those that it has not begun. `WouldBlock` says that the reader is behind.
    pub fn write(&mut self, sink: &Arc<Sink>, lines: &mut &[u8]) -> io::Result<()> {
        if lines.is_empty() && self.torn.is_none() {
            return Ok(());
        }
        let file = sink.file()?;
        if self.mended.as_ref().is_none_or(|mended| !Arc::ptr_eq(mended, sink)) {
            self.mended = None;
            self.mend(file)?;
            self.mended = Some(sink.clone());
        }
        let most = if file.metadata()?.is_file() { usize::MAX } else { PIPE_BUF };
        while !lines.is_empty() {
            let batch = whole_lines(lines, most);
            let mut rest = batch;
            let result = write_from(file, &mut rest);
            let written = lines.split_off(..batch.len() - rest.len()).unwrap_or_default();
            if written.last().is_some_and(|last| *last != b'\n') {
                let rest = lines.split_off(..whole_lines(lines, 0).len()).unwrap_or_default();
                self.mended = None;
                self.torn = Some((rest.to_vec(), end_of(file).unwrap_or_default()));
            }
            result?;
        }
        Ok(())
    }

    /// Finishes the line that this process has torn, or else ends one that it finds torn.
    fn mend(&mut self, file: &File) -> io::Result<()> {
        let end = end_of(file)?;
        if let Some((rest, _)) = self.torn.take().filter(|(_, left)| {
            self.lost += u64::from(*left != end);
            *left == end
        }) {
            let mut rest = rest.as_slice();
            let result = write_from(file, &mut rest);
            return result.inspect_err(|_| self.torn = Some((rest.to_vec(), end_of(file).unwrap_or_default())));
        }
        if last_byte(file).is_some_and(|last| last != b'\n') { write_from(file, &mut &b"\n"[..]) } else { Ok(()) }
    }
}

/// Standard output. A pipe is opened anew where that is allowed, since its flags are shared with other processes.
fn standard_output() -> io::Result<File> {
    let shared = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    let path = path_of(&shared);
    Ok(is_pipe(&path).then(|| appending().open(path).ok()).flatten().unwrap_or(shared))
}

fn appending() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.append(true).custom_flags(OFlags::NONBLOCK.bits().cast_signed());
    options
}

fn is_pipe(path: &Path) -> bool {
    path.metadata().is_ok_and(|found| found.file_type().is_fifo())
}

fn path_of(file: &File) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}

fn end_of(file: &File) -> io::Result<End> {
    file.metadata().map(|found| (found.dev(), found.ino(), found.len()))
}

/// The last byte of a regular file, if it may be read.
fn last_byte(file: &File) -> Option<u8> {
    let offset = file.metadata().ok().filter(|found| found.is_file())?.len().checked_sub(1)?;
    let mut last = [0];
    File::open(path_of(file)).ok()?.read_exact_at(&mut last, offset).ok()?;
    last.first().copied()
}

/// The first lines that fit into `most` bytes; at least one.
fn whole_lines(lines: &[u8], most: usize) -> &[u8] {
    let is_end = |byte: &u8| *byte == b'\n';
    let last =
        lines.get(..most).and_then(|head| head.iter().rposition(is_end).or_else(|| lines.iter().position(is_end)));
    last.and_then(|last| lines.get(..=last)).unwrap_or(lines)
}

/// Like `write_all`, but leaves in `bytes` what was not written.
fn write_from(mut file: &File, bytes: &mut &[u8]) -> io::Result<()> {
    while !bytes.is_empty() {
        match file.write(bytes) {
            Ok(0) => return Err(ErrorKind::WriteZero.into()),
            Ok(count) => _ = bytes.split_off(..count),
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}
