//! The disk that holds the state is full: a gateway's, with its audit log, or that of NATS.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

use super::kit::*;
use crate::sign_in::kit::{MockProvider, Town};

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
        self.outside().join("ballast")
    }

    /// The way in for a process that has not joined the namespace.
    fn outside(&self) -> PathBuf {
        format!("/proc/{}/root{}", self.keeper.id(), self.mount_point.path().display()).into()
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

    node.process.signal("USR2");
    node.process.wait_until("it refuses to upgrade", |process| process.stderr().contains("would be lost"));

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

#[test]
fn when_the_disk_of_nats_is_full_a_revocation_holds_where_it_was_made_and_nothing_is_lost() {
    let (stage, disk) = (Stage::start(), Disk::mount());
    let mut nats =
        Nats::start(1, &format!("jetstream {{ store_dir: {:?}, sync_interval: always }}", disk.outside()), &[]);
    let nodes = [(); 2].map(|()| stage.member(&nats, LEASE));
    let load = Load::start(&stage, &nodes.each_ref());
    let witness = load.witness();
    disk.fill();
    nodes.iter().for_each(|node| node.await_readiness(503));
    assert_eq!(load.cut(witness, 0, Cut::Subject), Outcome::NotDurable);
    disk.free();
    // It does not use a disk again that was once full.
    nats.servers[0].restart();
    load.finish().assert_promise_kept();
}

#[test]
fn a_sign_out_is_not_confirmed_until_it_is_stored_however_often_it_is_sent() {
    let (provider, disk) = (MockProvider::start(), Disk::mount());
    let town = Town::with("", |site| disk.hold(site.config(&provider.table("sso"))));
    let token = provider.logout_token(json!({"sid": "laptop"}));
    let logout = || town.post("backchannel-logout", &[("logout_token", &token)]).status;
    disk.fill();
    assert_eq!([logout(), logout()], [503; 2]);
    disk.free();
    assert_eq!(logout(), 200);
}

#[test]
fn a_log_that_cannot_be_written_stops_nothing() {
    let disk = Disk::mount();
    let site = disk.hold(Site::new());
    let inner = site.run_command();
    // The first words are those that the tests wait for.
    let script = r#"echo "the shell is ready" >&2; exec "$0" "$@" 2>/dev/full"#;
    let mut shell = Command::new("sh");
    shell.args(["-c", script]).arg(inner.get_program()).args(inner.get_args());
    let node = Gateway::start_as(site, &mut shell);
    eventually("it listens", || node.admin_port.is_listening());
    node.revoke(json!({"subject": "bob"}));
    disk.fill();
    assert_eq!(node.admin("POST", "/v1/revocations", json!({"issuer": "city", "subject": "alice"})).status, 507);
    disk.free();
    eventually("it is stored", || node.metric("watchgate_revocations_unsaved", &[]) == 0.0);
}

#[test]
fn an_audit_line_that_a_full_disk_has_torn_is_finished_or_at_least_ended() {
    for interruption in ["none", "reload", "restart"] {
        let disk = Disk::mount();
        let mut node = disk.hold(Site::new()).start();
        let log = || fs::read_to_string(disk.outside().join("audit.log")).unwrap();
        let refuse = |node: &Gateway| {
            let refusal = node.send(Request::get(&format!("/{}", "x".repeat(3000))));
            refusal.header("x-request-id").unwrap().to_owned()
        };
        let first = refuse(&node);
        eventually("the log has a page with room left", || log().contains(&first));
        disk.fill();
        eventually("lines are lost", || (refuse(&node), node.metric("watchgate_audit_dropped_total", &[])).1 > 0.0);
        assert!(!log().ends_with('\n'), "no line is torn");
        match interruption {
            "reload" => _ = node.reload(),
            "restart" => node.restart(),
            _ => {}
        }
        disk.free();
        let last = refuse(&node);
        let log = wait_for("it logs again", || Some(log()).filter(|log| log.contains(&last) && log.ends_with('\n')));
        let torn = Vec::from_iter(log.lines().filter(|line| serde_json::from_str::<Value>(line).is_err()));
        assert_eq!(torn.len(), usize::from(interruption == "restart"), "{interruption}");
        assert!(torn.iter().all(|line| line.matches("{\"time\"").count() == 1), "a line is glued to the torn one");
    }
}
