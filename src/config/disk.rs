//! Reading one version of a site's files, although links and folders may be swapped meanwhile.

use std::collections::{BTreeMap, HashMap};
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

const MAX_FILE_BYTES: u64 = 256 << 20;
/// As many as Linux follows in one path.
const MAX_LINKS: usize = 40;

/// What tells one version of a file or folder from another, without reading it.
/// Links are followed, so a rename and a swapped symbolic link both show as another inode.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Stamp {
    Missing,
    File { inode: u64, size: u64, changed: (i64, i64) },
    Folder(Vec<PathBuf>),
}

/// A file as it was read.
#[derive(Clone)]
pub(super) struct Reading {
    /// Its path without links.
    pub real: PathBuf,
    /// The inode of the folder that really holds it.
    pub folder: Option<u64>,
    /// From just before it was read.
    pub stamp: Stamp,
    pub bytes: Result<Arc<[u8]>, String>,
    pub read_at: Instant,
}

/// A view of the file system in which each link keeps the target that it had when it was first followed.
#[derive(Default)]
pub(super) struct Disk {
    links: HashMap<PathBuf, PathBuf>,
    folders: HashMap<PathBuf, u64>,
    /// Whether what was read may be a mix of two versions.
    pub is_mixed: bool,
}

impl Stamp {
    pub fn of(path: &Path) -> Self {
        match fs::metadata(path) {
            Ok(meta) if meta.is_dir() => list(path, path).map_or(Self::Missing, Self::Folder),
            Ok(meta) => Self::File { inode: meta.ino(), size: meta.size(), changed: (meta.ctime(), meta.ctime_nsec()) },
            Err(_) => Self::Missing,
        }
    }
}

impl Disk {
    pub fn read(&mut self, path: &Path) -> Reading {
        let real = self.resolve(path);
        let folder = real.parent().and_then(inode);
        let stamp = Stamp::of(&real);
        let bytes = read_limited(&real).map(Arc::from).map_err(|error| error.to_string());
        Reading { real, folder, stamp, bytes, read_at: Instant::now() }
    }

    /// Reads the entries of a folder that could be policy files, all at once.
    pub fn read_folder(&mut self, folder: &Path) -> io::Result<BTreeMap<PathBuf, Reading>> {
        let real = self.resolve(folder);
        let entries: BTreeMap<_, _> =
            list(&real, folder)?.into_iter().map(|path| (path.clone(), self.read(&path))).collect();
        // A version that has been replaced may be half deleted, and its listing then lacks files.
        let mut now = Self::default();
        let has_moved = now.resolve(folder) != self.resolve(folder)
            || entries.iter().any(|(path, reading)| now.resolve(path) != reading.real);
        self.is_mixed |= has_moved;
        Ok(entries)
    }

    /// The inode of the folder that `path` leads to.
    pub fn folder(&mut self, path: &Path) -> Option<u64> {
        inode(&self.resolve(path))
    }

    /// Leaves to the read whatever is wrong with the path.
    fn resolve(&mut self, path: &Path) -> PathBuf {
        let mut real = PathBuf::from(".");
        let mut links_left = MAX_LINKS;
        self.walk(&mut real, path, &mut links_left);
        real
    }

    fn walk(&mut self, real: &mut PathBuf, path: &Path, links_left: &mut usize) {
        for component in path.components() {
            let next = real.join(component);
            match self.link_target(&next).filter(|_| *links_left > 0) {
                Some(target) => {
                    *links_left -= 1;
                    self.walk(real, &target, links_left);
                }
                None => *real = next,
            }
        }
    }

    /// Also notices a folder that a rename has put in another's place.
    fn link_target(&mut self, path: &Path) -> Option<PathBuf> {
        if let Some(target) = self.links.get(path) {
            return Some(target.clone());
        }
        // There a link to a descriptor, such as /dev/stdin, has a target that is no path.
        if path.starts_with("/proc") {
            return None;
        }
        let meta = fs::symlink_metadata(path).ok()?;
        if meta.is_dir() {
            self.is_mixed |= *self.folders.entry(path.to_owned()).or_insert(meta.ino()) != meta.ino();
            return None;
        }
        let target = fs::read_link(path).ok()?;
        self.links.insert(path.to_owned(), target.clone());
        Some(target)
    }
}

fn inode(path: &Path) -> Option<u64> {
    fs::metadata(path).ok().map(|meta| meta.ino())
}

/// Whether a folder's entry could be a policy file.
/// Hidden files and backups are left out: editors and Kubernetes keep their own beside the real ones.
pub(super) fn is_listed(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
    let extension = name.rsplit_once('.').map_or("", |(_, extension)| extension);
    let is_near = |known: &str| name.contains(&format!(".{known}")) || strsim::osa_distance(extension, known) == 1;
    !name.starts_with(['.', '#']) && !name.ends_with('~') && (is_near("cedar") || is_near("toml"))
}

/// Those entries of the folder `real`, sorted, as paths below `named`.
fn list(real: &Path, named: &Path) -> io::Result<Vec<PathBuf>> {
    let mut paths = Vec::new();
    for entry in fs::read_dir(real)? {
        paths.extend(Some(named.join(entry?.file_name())).filter(|path| is_listed(path)));
    }
    paths.sort();
    Ok(paths)
}

pub(super) fn read_limited(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(io::Error::other(format!("it is larger than {} MiB", MAX_FILE_BYTES >> 20)));
    }
    Ok(bytes)
}
