//! The watcher and the loader, one look at a time, while files change between and during their steps.

use std::fs::{self, File, OpenOptions};
use std::io::Write;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

use super::{Loader, Trigger, Watcher};

/// A folder `policies` that starts with `a.cedar` and `b.cedar`, and what a gateway would have in force of it.
struct Fixture {
    root: TempDir,
    watcher: Watcher,
    in_force: Vec<String>,
    messages: String,
}

impl Fixture {
    fn new() -> Self {
        let root = TempDir::new().unwrap();
        write_version(root.path(), "policies", &["permit 1", "forbid 1"]);
        let mut loader = Loader::default();
        let in_force = texts(&root.path().join("policies"), &mut loader);
        Self { watcher: Watcher::new(loader.inputs), root, in_force, messages: String::new() }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.root.path().join("policies").join(name)
    }

    fn reload(&mut self, trigger: Trigger) {
        let mut loader = self.watcher.loader(trigger);
        let texts = texts(&self.root.path().join("policies"), &mut loader);
        self.messages.extend(loader.problems.iter().map(ToString::to_string));
        let is_in_force = !loader.failed();
        if is_in_force {
            self.in_force = texts;
        }
        self.watcher.note_reload(loader.inputs, is_in_force);
    }

    /// Returns how many reloads ten looks bring. `between` runs before each.
    fn watch(&mut self, mut between: impl FnMut(&Self, usize)) -> usize {
        let mut reloads = 0;
        for round in 0..10 {
            between(self, round);
            if self.watcher.look() {
                self.reload(Trigger::FileChange);
                reloads += 1;
            }
        }
        reloads
    }

    fn rest(&mut self) -> usize {
        self.watch(|_, _| ())
    }

    fn append(&self, name: &str, text: &str) {
        OpenOptions::new().create(true).append(true).open(self.path(name)).unwrap().write_all(text.as_bytes()).unwrap();
    }
}

fn write_version(root: &Path, name: &str, texts: &[&str]) {
    fs::create_dir(root.join(name)).unwrap();
    for (file, text) in ["a.cedar", "b.cedar"].iter().zip(texts) {
        fs::write(root.join(name).join(file), text).unwrap();
    }
}

fn texts(folder: &Path, loader: &mut Loader) -> Vec<String> {
    let paths = loader.list(folder).unwrap_or_default();
    paths.iter().filter_map(|path| loader.read(path)).map(|source| source.text).collect()
}

fn point(link: &Path, target: &str) {
    symlink(target, link.with_extension("new")).unwrap();
    fs::rename(link.with_extension("new"), link).unwrap();
}

#[test]
fn one_change_brings_one_reload() {
    let mut site = Fixture::new();
    assert_eq!(site.rest(), 0);
    fs::write(site.path("b.cedar"), "forbid 22").unwrap();
    assert_eq!(site.rest(), 1);
    assert_eq!(site.in_force, ["permit 1", "forbid 22"]);
    assert_eq!(site.messages, "");
}

#[test]
fn a_file_that_is_open_for_writing_keeps_its_content_until_it_is_closed() {
    for (is_removed_first, start) in [(false, ""), (false, "forb"), (true, ""), (true, "forbid 0")] {
        let mut site = Fixture::new();
        if is_removed_first {
            fs::remove_file(site.path("b.cedar")).unwrap();
        }
        let mut file = File::create(site.path("b.cedar")).unwrap();
        file.write_all(start.as_bytes()).unwrap();
        fs::write(site.path("a.cedar"), "permit 22").unwrap();
        assert_eq!(site.rest(), 1);
        site.reload(Trigger::Request);
        assert_eq!(site.in_force, ["permit 22", "forbid 1"]);
        assert!(site.messages.contains("b.cedar: warning: a program is still writing"), "{}", site.messages);
        file.write_all(b"!").unwrap();
        site.rest();
        drop(file);
        site.rest();
        assert_eq!(site.in_force, ["permit 22".to_owned(), format!("{start}!")]);
    }
}

#[test]
fn a_new_file_is_left_out_until_it_is_closed() {
    let mut site = Fixture::new();
    let mut file = File::create(site.path("c.cedar")).unwrap();
    file.write_all(b"permit 3").unwrap();
    site.rest();
    assert_eq!(site.in_force, ["permit 1", "forbid 1"]);
    assert!(site.messages.contains("it is left out"), "{}", site.messages);
    drop(file);
    site.rest();
    assert_eq!(site.in_force, ["permit 1", "forbid 1", "permit 3"]);
}

#[test]
fn a_writer_through_another_name_is_seen() {
    let mut site = Fixture::new();
    let elsewhere = site.root.path().join("mounted");
    fs::hard_link(site.path("b.cedar"), &elsewhere).unwrap();
    let mut file = File::create(elsewhere).unwrap();
    file.write_all(b"half").unwrap();
    site.rest();
    assert_eq!(site.in_force, ["permit 1", "forbid 1"]);
}

#[test]
fn what_is_appended_to_a_file_that_stays_open_counts() {
    let mut site = Fixture::new();
    let mut file = OpenOptions::new().append(true).open(site.path("b.cedar")).unwrap();
    file.write_all(b", forbid 2").unwrap();
    site.rest();
    assert_eq!(site.in_force, ["permit 1", "forbid 1, forbid 2"]);
}

#[test]
fn forbids_that_are_emptied_in_place_stay_until_an_operator_reloads() {
    for blank in ["", " \r\n", "\u{feff}", "// Generated forbids; do not edit\n"] {
        let mut site = Fixture::new();
        fs::write(site.path("a.cedar"), "").unwrap();
        fs::write(site.path("b.cedar"), blank).unwrap();
        assert_eq!(site.rest(), 1);
        assert_eq!(site.in_force, ["", "forbid 1"]);
        assert!(site.messages.contains("b.cedar: warning: the file was emptied"), "{}", site.messages);
        site.reload(Trigger::Signal);
        assert_eq!(site.in_force, ["", "forbid 1"]);
        site.reload(Trigger::Request);
        assert!(!site.in_force.concat().contains("forbid 1"));
    }
}

#[test]
fn a_forbid_that_is_commented_out_in_place_goes() {
    let mut site = Fixture::new();
    fs::write(site.path("b.cedar"), "// forbid 1;").unwrap();
    site.rest();
    assert_eq!(site.in_force, ["permit 1", "// forbid 1;"]);
}

#[test]
fn forbids_that_move_to_a_file_that_is_still_open_stay_in_force() {
    let mut site = Fixture::new();
    let mut file = File::create(site.path("c.cedar")).unwrap();
    file.write_all(b"forbid 2").unwrap();
    ["a.cedar", "b.cedar"].into_iter().for_each(|name| fs::remove_file(site.path(name)).unwrap());
    assert_eq!(site.rest(), 1);
    site.reload(Trigger::Request);
    assert_eq!(site.in_force, ["forbid 1"]);
    assert!(site.messages.contains("b.cedar: warning: the file is gone"), "{}", site.messages);
    drop(file);
    site.rest();
    assert_eq!(site.in_force, ["forbid 2"]);
}

#[test]
fn an_empty_file_that_is_renamed_into_place_counts() {
    let mut site = Fixture::new();
    fs::write(site.path("draft"), "").unwrap();
    fs::rename(site.path("draft"), site.path("b.cedar")).unwrap();
    site.rest();
    assert_eq!(site.in_force, ["permit 1", ""]);
}

#[test]
fn a_file_that_grows_piece_by_piece_counts_only_when_whole_and_holds_up_no_other() {
    for name in ["b.cedar", "c.cedar"] {
        let mut site = Fixture::new();
        fs::write(site.path(name), "").unwrap();
        fs::write(site.path("a.cedar"), "permit 22").unwrap();
        site.watch(|site, round| site.append(name, &round.to_string()));
        assert_eq!(site.in_force, ["permit 22", "forbid 1"]);
        site.rest();
        assert_eq!(site.in_force.last().unwrap(), "0123456789");
    }
}

#[test]
fn a_file_that_is_replaced_again_and_again_counts_and_holds_up_no_other() {
    let mut site = Fixture::new();
    fs::write(site.path("a.cedar"), "permit 22").unwrap();
    site.watch(|site, round| {
        fs::write(site.path("draft"), format!("forbid {}", "2".repeat(round + 1))).unwrap();
        fs::rename(site.path("draft"), site.path("b.cedar")).unwrap();
    });
    assert_eq!(site.in_force[0], "permit 22");
    assert!(site.in_force[1].starts_with("forbid 2"), "{:?}", site.in_force);
}

#[test]
fn a_file_that_vanishes_just_before_a_reload_is_not_taken_for_deleted() {
    let mut site = Fixture::new();
    fs::write(site.path("a.cedar"), "permit 22").unwrap();
    while !site.watcher.look() {}
    fs::remove_file(site.path("b.cedar")).unwrap();
    site.reload(Trigger::FileChange);
    assert_eq!(site.in_force, ["permit 22", "forbid 1"]);
    site.rest();
    assert_eq!(site.in_force, ["permit 22"]);
}

#[test]
fn a_swap_during_a_pass_mixes_no_versions() {
    let by_link: fn(&Path) = |root| point(&root.join("current"), "v2");
    let by_rename: fn(&Path) = |root| {
        fs::rename(root.join("v1"), root.join("old")).unwrap();
        fs::rename(root.join("v2"), root.join("v1")).unwrap();
    };
    for swap in [by_link, by_rename] {
        for is_listed_first in [true, false] {
            let root = TempDir::new().unwrap();
            write_version(root.path(), "v1", &["1", "1"]);
            write_version(root.path(), "v2", &["2", "2"]);
            let current = root.path().join("current");
            point(&current, "v1");
            let mut swap = Some(swap);
            let mut loader = Loader::default();
            let read = loader.retrying(|loader| {
                if is_listed_first {
                    loader.list(&current);
                }
                let first = loader.read(&current.join("a.cedar")).map(|source| source.text);
                swap.take().into_iter().for_each(|swap| swap(root.path()));
                first.into_iter().chain(texts(&current, loader)).collect::<String>()
            });
            assert!(!loader.failed());
            assert_eq!(read, if is_listed_first { "111" } else { "222" });
        }
    }
}

#[test]
fn an_unfinished_file_of_a_new_version_is_not_replaced_by_the_old_versions() {
    let mut site = Fixture::new();
    let root = site.root.path().to_owned();
    fs::rename(root.join("policies"), root.join("old")).unwrap();
    write_version(&root, "policies", &["permit 22", ""]);
    site.watch(|site, _| site.append("b.cedar", "more"));
    assert_eq!(site.in_force, ["permit 1", "forbid 1"]);
    assert!(site.messages.contains("b.cedar: error: the file keeps changing"), "{}", site.messages);
    site.rest();
    assert_eq!(site.in_force[0], "permit 22");
}

#[test]
fn a_loop_of_links_is_an_error() {
    let root = TempDir::new().unwrap();
    point(&root.path().join("loop"), "loop");
    let mut loader = Loader::default();
    assert!(loader.read(&root.path().join("loop")).is_none());
    assert!(loader.problems[0].message.contains("symbolic links"), "{:?}", loader.problems);
}
