//! A standard error that nobody reads holds up nothing.

use std::io::{BufRead, BufReader, PipeReader};
use std::process::Command;

use serde_json::json;

use crate::rig::*;

/// Each gets a warning of over 300 bytes at every reload.
const UNREAD_FILES: usize = 400;

/// A gateway whose standard error is a pipe, with that pipe's end. Its start alone fills the pipe.
fn start(upstream: &Upstream) -> (Site, Process, PipeReader) {
    let site = Site::new().app(upstream).settings("threads = 1");
    for number in 0..UNREAD_FILES {
        site.write(&format!("policies/{number:0200}.cedar.bak"), "");
    }
    let (reader, writer) = std::io::pipe().unwrap();
    let mut command = Command::new("sh");
    command.args(["-c", "exec \"$0\" run 2>&1 >/dev/null", env!("CARGO_BIN_EXE_watchgate")]).current_dir(site.folder());
    let mut process = Process::spawn_with_stdout(&mut command, Some(writer.into()));
    process.wait_until("it listens", |_| site.admin_port.is_listening());
    (site, process, reader)
}

fn verdict(site: &Site, token: &str) -> String {
    Wire::connect(site.port.address()).exchange(Request::get("/").bearer(token)).verdict()
}

#[test]
fn requests_reloads_revocations_upgrades_and_sigterm_work_without_a_reader() {
    let upstream = Upstream::start();
    let (site, mut process, _unread) = start(&upstream);
    let token = site.token("alice");
    site.cli(&["reload"]).ok();
    assert_eq!(verdict(&site, &token), "200");
    site.cli(&["revoke", "city/alice"]).ok();
    assert_eq!(verdict(&site, &token), "401 revoked");

    let mut idle = Wire::connect(site.port.address());
    assert_eq!(idle.exchange(Request::get("/").bearer(&site.token("bob"))).status, 200);
    process.signal("USR2");
    idle.rest();
    assert_eq!(verdict(&site, &site.token("bob")), "200");
    process.signal("TERM");
    assert!(process.wait().success());
}

#[test]
fn a_reader_that_comes_back_learns_that_messages_were_dropped() {
    let upstream = Upstream::start();
    let (site, process, reader) = start(&upstream);
    // Beyond the queue's 4 MiB.
    for _ in 0..40 {
        let reload = Request::post("/v1/reload").bearer(ADMIN_TOKEN).json(&json!({}));
        assert_eq!(Wire::connect(site.admin_port.address()).exchange(reload).status, 200);
    }
    let reading = std::thread::spawn(|| {
        BufReader::new(reader).lines().any(|line| line.unwrap().contains("message(s) were dropped"))
    });
    eventually("the count of dropped messages is read", || reading.is_finished());
    assert!(reading.join().unwrap());
    drop(process);
}
