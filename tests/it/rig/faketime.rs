//! libfaketime, which gives a process a wall clock of its own.

use std::path::PathBuf;

/// The value for `LD_PRELOAD`.
pub fn faketime_library() -> PathBuf {
    let folders = std::fs::read_dir("/usr/lib").unwrap().flatten().map(|folder| folder.path());
    let library = folders.map(|folder| folder.join("faketime/libfaketimeMT.so.1")).find(|path| path.exists());
    library.expect("libfaketime is missing: run `make test`")
}
