//! Which files a program has written to and not yet closed, as inotify tells. It does not tell of writers on
//! other machines, or of writes from before a file's folder was first asked about.

use std::collections::{HashMap, HashSet};
use std::ffi::OsString;
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStringExt;
use std::path::Path;

use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};

const EVENTS: WatchFlags = WatchFlags::CREATE
    .union(WatchFlags::MODIFY)
    .union(WatchFlags::CLOSE_WRITE)
    .union(WatchFlags::MOVE)
    .union(WatchFlags::DELETE);
/// Twice the kernel's usual queue. A busy neighbour of a watched file must not keep the caller here.
const MAX_EVENTS_AT_ONCE: usize = 32_768;
const MAX_OPEN_FILES: usize = 65_536;

/// A watch, with the name of an entry if it is a folder's.
type Watched = (i32, Option<OsString>);

#[derive(Clone, Copy, PartialEq)]
enum Progress {
    Created,
    Written,
}

/// The watches on a site's files, and what they have told.
pub(super) struct Writers {
    inotify: Option<OwnedFd>,
    open: HashMap<Watched, Progress>,
    watches: HashSet<i32>,
    /// The watches that were used since the last [`Self::drop_unused`].
    used: HashSet<i32>,
    has_warned: bool,
}

impl Writers {
    pub fn new() -> Self {
        let mut writers = Self {
            inotify: None,
            open: HashMap::new(),
            watches: HashSet::new(),
            used: HashSet::new(),
            has_warned: false,
        };
        writers.inotify =
            inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).map_err(|error| writers.warn(error)).ok();
        writers
    }

    /// Whether the file is still being written. `real` is a path without links.
    pub fn is_open(&mut self, real: &Path) -> bool {
        // The folder tells of a file that is made anew, and the file of writes through another mount or name.
        let in_folder = real.parent().and_then(|folder| self.watch(folder)).zip(Some(real.file_name().map(Into::into)));
        let itself = self.watch(real).zip(Some(None));
        self.read_events();
        [in_folder, itself].iter().flatten().any(|watched| match self.open.get(watched) {
            Some(Progress::Written) => true,
            // A new hard link is created too, and is never closed.
            Some(Progress::Created) => real.metadata().is_ok_and(|meta| meta.len() == 0),
            None => false,
        })
    }

    pub fn watch(&mut self, path: &Path) -> Option<i32> {
        match inotify::add_watch(self.inotify.as_ref()?, path, EVENTS) {
            Ok(watch) => {
                self.watches.insert(watch);
                self.used.insert(watch);
                Some(watch)
            }
            Err(error @ rustix::io::Errno::NOSPC) => {
                self.warn(error);
                None
            }
            // A file that is missing or unreadable is reported when it is read.
            Err(_) => None,
        }
    }

    /// Removes the watches that were not used since the last call.
    pub fn drop_unused(&mut self) {
        let used = std::mem::take(&mut self.used);
        for (inotify, watch) in
            self.watches.difference(&used).filter_map(|watch| self.inotify.as_ref().zip(Some(watch)))
        {
            // The kernel has already removed that of a deleted file.
            let _ = inotify::remove_watch(inotify, *watch);
        }
        self.open.retain(|(watch, _), _| used.contains(watch));
        self.watches = used;
    }

    fn read_events(&mut self) {
        let Some(inotify) = &self.inotify else { return };
        let mut buffer = [MaybeUninit::uninit(); 4096];
        let mut reader = inotify::Reader::new(inotify, &mut buffer);
        let mut count = 0;
        while count < MAX_EVENTS_AT_ONCE || !reader.is_buffer_empty() {
            let Ok(event) = reader.next() else { return };
            count += 1;
            let watched = (event.wd(), event.file_name().map(|name| OsString::from_vec(name.to_bytes().to_vec())));
            // With a lost event, a file would count as open for good.
            if event.events().contains(ReadFlags::QUEUE_OVERFLOW) || self.open.len() >= MAX_OPEN_FILES {
                self.open.clear();
            }
            if event.events().contains(ReadFlags::MODIFY) {
                self.open.insert(watched, Progress::Written);
            } else if event.events() == ReadFlags::CREATE {
                self.open.insert(watched, Progress::Created);
            } else {
                self.open.remove(&watched);
            }
        }
    }

    fn warn(&mut self, error: rustix::io::Errno) {
        if !std::mem::replace(&mut self.has_warned, true) {
            tracing::warn!(
                "inotify is not available ({error}), so a reload may take a file that is still being written; \
                 raise the fs.inotify limits, or replace files only by renaming"
            );
        }
    }
}
