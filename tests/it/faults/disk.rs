//! The disk that holds the state and the audit log is full.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

use super::kit::*;

/// A small tmpfs, mounted in a namespace that only its keeper and those who join it see.
struct Disk {
    keeper: Process,
    mount_point: TempDir,
}

impl Disk {
    fn mount() -> Self {
        let mount_point = TempDir::new().unwrap();
        let script = r#"mount -t tmpfs -o size=16m tmpfs "$0" && echo mounted && exec sleep 600"#;
        let mut unshare = Command::new("unshare");
        unshare.args(["--map-root-user", "--mount", "sh", "-c", script]).arg(mount_point.path());
        let mut keeper = Process::spawn(&mut unshare);
        keeper.wait_until("a tmpfs is mounted, which needs user namespaces", |keeper| !keeper.stdout().is_empty());
        Self { keeper, mount_point }
    }

    fn hold(&self, site: Site) -> Site {
        let (disk, folder) = (self.mount_point.path().display(), site.folder().display().to_string());
        let keeper = format!("--target={}", self.keeper.id());
        site.settings(&format!("state_dir = \"{disk}/state\"\naudit = {{ file = \"{disk}/audit.log\" }}")).under(&[
            "nsenter",
            &keeper,
            "--user",
            "--mount",
            "--preserve-credentials",
            "env",
            "-C",
            &folder,
        ])
    }

    fn fill(&self) {
        let outcome =
            io::copy(&mut io::Read::take(io::repeat(1), 32 << 20), &mut File::create(self.ballast()).unwrap());
        assert_eq!(outcome.unwrap_err().kind(), ErrorKind::StorageFull);
    }

    fn free(&self) {
        fs::remove_file(self.ballast()).unwrap();
    }

    fn ballast(&self) -> PathBuf {
        format!("/proc/{}/root{}/ballast", self.keeper.id(), self.mount_point.path().display()).into()
    }
}

#[test]
fn a_revocation_takes_effect_says_that_it_is_not_durable_and_is_stored_once_there_is_room() {
    let (stage, disk) = (Stage::start(), Disk::mount());
    let mut node = stage.node(|site| disk.hold(site));
    let load = Load::start(&stage, &[&node]);
    disk.fill();
    load.await_changes(1, Outcome::NotDurable);
    for cut in [Cut::Subject, Cut::Session, Cut::Token] {
        assert_eq!(load.cut(load.witness(), 0, cut), Outcome::NotDurable);
    }
    let bystander = load.witness();
    assert_eq!(load.cut(bystander, 0, Cut::Fact), Outcome::Unknown);
    load.await_flow(bystander);
    assert_eq!(node.get("/", &load.token(bystander)).verdict(), "200");

    disk.free();
    load.finish().assert_promise_kept();
    eventually("all is stored", || node.metric("watchgate_revocations_unsaved", &[]) == 0.0);
    node.restart();
    load.examine().assert_promise_kept();
    assert_eq!(node.get("/", &load.token(bystander)).verdict(), "200");
}

#[test]
fn a_node_that_is_killed_on_a_full_disk_starts_on_it_with_all_that_it_acknowledged() {
    let (stage, disk) = (Stage::start(), Disk::mount());
    let mut node = stage.node(|site| disk.hold(site));
    let load = Load::start(&stage, &[&node]);
    load.finish().assert_promise_kept();
    disk.fill();
    assert_eq!(node.admin("POST", "/v1/revocations", json!({"issuer": "city", "subject": "alice"})).status, 507);
    node.restart();
    load.examine().assert_promise_kept();
    assert_eq!(node.verdict(), "200");
}
