//! The gateway's side of systemd's protocols, with a test in the place of the service manager.

use std::collections::BTreeMap;
use std::fs;
use std::io::IoSliceMut;
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixDatagram;
use std::process::Command;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;
use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, recvmsg};
use rustix::time::{ClockId, clock_gettime};

use super::load::{assert_unnoticed, await_start};
use crate::rig::*;

const BINARY: &str = env!("CARGO_BIN_EXE_watchgate");

/// Listens at `notify` in the site's folder, and keeps a descriptor store.
#[derive(Clone, Default)]
struct Manager {
    messages: Arc<Mutex<Vec<String>>>,
    store: Arc<Mutex<BTreeMap<String, OwnedFd>>>,
}

impl Manager {
    fn start(site: &Site) -> Self {
        let (manager, socket) = (Self::default(), UnixDatagram::bind(site.path("notify")).unwrap());
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        let receiver = manager.clone();
        thread::spawn(move || while receiver.receive(&socket).is_some() {});
        manager
    }

    fn receive(&self, socket: &UnixDatagram) -> Option<()> {
        let (mut text, mut space) = ([0; 4096], [MaybeUninit::uninit(); 256]);
        let mut attached = RecvAncillaryBuffer::new(&mut space);
        let got = match recvmsg(socket, &mut [IoSliceMut::new(&mut text)], &mut attached, RecvFlags::CMSG_CLOEXEC) {
            Err(rustix::io::Errno::INTR) => return Some(()),
            got => got.ok()?,
        };
        let text = String::from_utf8(text[..got.bytes].to_vec()).unwrap();
        if let Some(name) = text.lines().find_map(|line| line.strip_prefix("FDNAME=")) {
            assert!(!name.contains(':'));
            match attached.drain().next() {
                Some(RecvAncillaryMessage::ScmRights(mut sockets)) if text.contains("FDSTORE=1\n") => {
                    assert!(self.store.lock().insert(name.to_owned(), sockets.next()?).is_none(), "stored twice");
                }
                _ if text.contains("FDSTOREREMOVE=1\n") => drop(self.store.lock().remove(name)),
                _ => panic!("neither a socket to store nor one to remove: {text}"),
            }
        }
        self.messages.lock().push(text);
        Some(())
    }

    /// Starts the gateway with the two stored sockets, if any. They travel as the shell's input and output.
    fn launch(&self, site: &Site) -> Process {
        let (mut command, store) = (Command::new("sh"), self.store.lock());
        command.current_dir(site.folder()).env("NOTIFY_SOCKET", site.path("notify")).env("WATCHDOG_USEC", "400000");
        match &store.values().collect::<Vec<_>>()[..] {
            [] => Process::spawn(command.args(["-c", "exec $0 run", BINARY])),
            [first, second] => {
                let script = "export LISTEN_PID=$$ LISTEN_FDS=2; exec $0 run 3<&0 4<&1 </dev/null >/dev/null";
                command.args(["-c", script, BINARY]).stdin(first.try_clone().unwrap());
                Process::spawn_with_stdout(&mut command, Some(second.try_clone().unwrap().into()))
            }
            others => panic!("{} sockets are stored", others.len()),
        }
    }

    /// Waits for a message with this line, and forgets it and all before it.
    #[track_caller]
    fn expect(&self, line: &str) -> String {
        wait_for(&format!("systemd hears {line}"), || {
            let mut messages = self.messages.lock();
            let index = messages.iter().position(|message| message.lines().any(|each| each == line))?;
            messages.drain(..=index).next_back()
        })
    }

    fn has_heard(&self, line: &str) -> bool {
        self.messages.lock().iter().any(|message| message.contains(line))
    }
}

/// With two sockets.
fn without_metrics(site: Site) -> Site {
    site.edit("watchgate.toml", &format!("[metrics]\naddress = \"{}\"\n", site.metrics_port), "");
    site
}

fn monotonic_microseconds() -> i64 {
    let now = clock_gettime(ClockId::Monotonic);
    now.tv_sec * 1_000_000 + now.tv_nsec / 1000
}

#[test]
fn readiness_reloads_upgrades_and_the_stop_are_told() {
    let site = Site::new();
    let manager = Manager::start(&site);
    let mut process = manager.launch(&site);
    assert_contains(&manager.expect("READY=1"), "STATUS=Serving\n");
    assert!(site.port.is_listening() && site.admin_port.is_listening());

    let before = monotonic_microseconds();
    site.write("policies/main.cedar", "nonsense");
    process.signal("HUP");
    let reloading = manager.expect("RELOADING=1");
    let at = reloading.lines().find_map(|line| line.strip_prefix("MONOTONIC_USEC=")).unwrap().parse().unwrap();
    assert!((before..=monotonic_microseconds()).contains(&at));
    assert_contains(&manager.expect("READY=1"), "the last reload failed");

    // The unit's ExecReload.
    assert_contains(&site.cli(&["reload"]).failed(), "main.cedar:1");
    manager.expect("WATCHDOG=1");
    site.write("policies/main.cedar", PERMIT_ALL);
    site.cli(&["reload"]).ok();
    eventually("the status is well again", || manager.has_heard("STATUS=Serving\n"));

    process.signal("USR2");
    manager.expect("RELOADING=1");
    manager.expect("READY=1");
    manager.expect("WATCHDOG=1");
    assert!(!manager.has_heard("STOPPING"));
    process.signal("TERM");
    manager.expect("STOPPING=1");
    assert_eq!(process.wait().code(), Some(0));
}

#[test]
fn while_the_store_opens_it_is_alive_and_not_ready_and_can_be_stopped() {
    let site = Site::new();
    // Opening a pipe that nobody reads never ends.
    fs::create_dir(site.path("state")).unwrap();
    Ran::of(Command::new("mkfifo").arg(site.path("state/lock"))).ok();
    let manager = Manager::start(&site);
    let mut process = manager.launch(&site);
    manager.expect("STATUS=Not serving: starting");
    let probe = |path| Wire::connect(site.metrics_port.address()).exchange(Request::get(path)).status;
    assert_eq!(["/healthz", "/readyz"].map(probe), [200, 503]);
    assert!(!site.port.is_listening() && !manager.has_heard("READY=1"));
    process.signal("TERM");
    assert_eq!(process.wait().code(), Some(0));
}

#[test]
fn a_stuck_worker_or_stuck_timers_starve_the_watchdog() {
    let site = Site::new().settings("threads = 2");
    let manager = Manager::start(&site);
    let process = manager.launch(&site);
    manager.expect("READY=1");
    for name in ["worker-1\n", "timers\n"] {
        let thread = wait_for("the thread has its name", || {
            let mut threads = fs::read_dir(format!("/proc/{}/task", process.id())).unwrap().flatten();
            threads.find(|thread| fs::read_to_string(thread.path().join("comm")).is_ok_and(|comm| comm == name))
        });
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/it/operations/hold_thread.py");
        let mut holder = Process::spawn(Command::new("python3").arg(script).arg(thread.file_name()));
        holder.wait_until("it has tried", |holder| holder.stdout().ends_with('\n'));
        if holder.stdout().contains("not permitted") {
            return eprintln!("skipped: this user may not use ptrace on its own processes");
        }
        assert_eq!(holder.stdout(), "held\n");
        // A fed watchdog hears something each second.
        eventually("the watchdog starves", || {
            manager.messages.lock().clear();
            thread::sleep(Duration::from_millis(2500));
            !manager.has_heard("WATCHDOG=1")
        });
        holder.kill();
        manager.expect("WATCHDOG=1");
    }
}

#[test]
fn a_restart_through_the_descriptor_store_goes_unnoticed_and_a_crash_refuses_nobody() {
    let upstream = Upstream::start();
    let site = without_metrics(Site::new().settings("drain = \"60s\"").app(&upstream));
    let manager = Manager::start(&site);
    let mut process = manager.launch(&site);
    manager.expect("READY=1");
    assert_unnoticed(&site, &upstream, || {
        process.signal("TERM");
        assert_eq!(process.wait().code(), Some(0));
        process = manager.launch(&site);
        manager.expect("READY=1");
    });

    process.kill();
    let mut waiting = Wire::connect(site.port.address());
    waiting.send(Request::get("/").bearer(&site.token("alice")).bytes());
    let _next = manager.launch(&site);
    assert_eq!(waiting.response().status, 200);
}

#[test]
fn a_stored_socket_whose_address_is_gone_is_given_up() {
    let (site, moved) = (without_metrics(Site::new()), Port::reserve());
    let manager = Manager::start(&site);
    let mut process = manager.launch(&site);
    manager.expect("READY=1");
    process.kill();
    site.edit("watchgate.toml", &format!("{}\"", site.port), &format!("{moved}\""));
    let _next = manager.launch(&site);
    manager.expect("READY=1");
    assert!(moved.is_listening());
    eventually("the old address refuses", || !site.port.is_listening());
    assert_eq!(manager.store.lock().len(), 2);
}

#[test]
fn the_first_client_of_an_activated_socket_is_served() {
    let upstream = Upstream::start();
    let site = Site::new().app(&upstream);
    let mut command = Command::new("systemd-socket-activate");
    command.args(["--listen", &site.port.to_string(), BINARY, "run"]).current_dir(site.folder());
    let mut process = Process::spawn(&mut command);
    process.wait_until("it listens", |process| process.stderr().contains("Listening on"));
    let get = || Wire::connect(site.port.address()).exchange(Request::get("/").bearer(&site.token("alice"))).status;
    assert_eq!(get(), 200);
    await_start(&process, 1);
    assert_contains(&process.stderr(), "for clients, on an inherited socket");
    process.signal("USR2");
    await_start(&process, 2);
    assert_eq!(get(), 200);
}

#[test]
fn a_passed_descriptor_that_is_no_socket_is_an_error() {
    let site = Site::new();
    let mut command = Command::new("sh");
    command.args(["-c", "LISTEN_FDS=1 exec $0 run 3</dev/null", BINARY]).current_dir(site.folder());
    assert_contains(&Ran::of(&mut command).failed(), "LISTEN_FDS");
}
