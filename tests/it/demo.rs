//! `make demo`: its printed commands, its dashboard in Chromium, and how it ends. Also the two demos that give a tour.

use std::fs;
use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};

use tempfile::TempDir;

use crate::rig::{PATIENCE, Process, assert_contains};
use crate::sign_in::chromium::{drive, node};

/// Leads a process group, as under a terminal.
struct Demo {
    process: Process,
    temporary: TempDir,
}

impl Demo {
    fn start() -> Self {
        let mut demo = Self::spawn(&["demo"]);
        demo.process.wait_until("the demo has printed its commands", |demo| demo.stdout().contains("Ctrl-C"));
        demo
    }

    /// `arguments` begin with the Python module.
    fn spawn(arguments: &[&str]) -> Self {
        let checkout = Path::new(env!("CARGO_MANIFEST_DIR"));
        let (temporary, mut command) = (TempDir::new().unwrap(), Command::new(checkout.join("target/venv/bin/python")));
        command
            .arg("-m")
            .args(arguments)
            .args(["--watchgate", env!("CARGO_BIN_EXE_watchgate")])
            .current_dir(checkout)
            .env("TMPDIR", temporary.path());
        Self { process: Process::spawn(command.stdin(Stdio::null()).process_group(0)), temporary }
    }

    /// The tour checks each of its steps. It is awaited part by part, so that each has the whole patience.
    fn tour(arguments: &[&str], parts: &[&str]) -> Self {
        let mut demo = Self::spawn(arguments);
        for part in parts {
            demo.process.wait_until(&format!("the tour prints {part:?}"), |demo| demo.stdout().contains(part));
        }
        demo
    }

    fn tour_federation(flags: &[&str]) -> Self {
        let parts = ["Five Watchgates", "\n1. ", "\n2. ", "\n3. ", "\n4. ", "\n5. ", "All five use cases went"];
        Self::tour(&[&["demo.federation"], flags].concat(), &parts)
    }

    /// A tour's results are indented further.
    fn commands(&self) -> Vec<String> {
        let printed = self.process.stdout();
        let indented = printed.lines().filter_map(|line| line.strip_prefix("    "));
        indented.filter(|line| !line.starts_with(' ')).map(str::to_owned).collect()
    }

    fn address(&self) -> String {
        self.process.stdout().split_once("http://").unwrap().1.split_once(',').unwrap().0.to_owned()
    }

    /// The word that the tour has beside this label.
    fn printed(&self, label: &str) -> String {
        let (tour, label) = (self.process.stdout(), format!("\n  {label} "));
        tour.split_once(&label).unwrap().1.split_whitespace().next().unwrap().to_owned()
    }

    /// Runs a script in `tests/demo` with the two addresses and these further words of the tour.
    #[track_caller]
    fn browse(&self, script: &str, labels: &[&str]) {
        let words = ["Dashboard", "Console"].iter().chain(labels).map(|label| self.printed(label));
        drive(node("browser", &format!("../demo/{script}")).args(words));
    }

    /// False when the group has no process.
    fn signal_group(&self, name: &str) -> bool {
        let kill = format!("kill -s {name} -- -{}", self.process.id());
        Command::new("bash").args(["-c", &kill]).output().unwrap().status.success()
    }

    #[track_caller]
    fn assert_leaves_nothing(&mut self) {
        assert_eq!(self.process.wait().code(), Some(0));
        assert_eq!(self.process.stderr(), "");
        assert!(!self.signal_group("0"), "a process outlived the demo");
        assert_eq!(fs::read_dir(self.temporary.path()).unwrap().count(), 0);
    }
}

impl Drop for Demo {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.signal_group("KILL");
        }
    }
}

/// Pastes a command into one lasting shell, and waits for its answers.
fn terminal() -> impl FnMut(&str, &[&str]) {
    let (input, mut keyboard) = std::io::pipe().unwrap();
    let mut shell = Process::spawn(Command::new("bash").stdin(input).env("no_proxy", "127.0.0.1"));
    move |command, answers| {
        let (out, err) = (shell.stdout().len(), shell.stderr().len());
        writeln!(keyboard, "{command}").unwrap();
        shell.wait_until(&format!("`{command}` prints {answers:?}"), |shell| {
            let printed = format!("{}{}", &shell.stdout()[out..], &shell.stderr()[err..]);
            answers.iter().all(|answer| printed.contains(answer))
        });
    }
}

#[test]
fn the_commands_that_the_demo_prints_do_what_it_says() {
    let mut demo = Demo::start();
    let mut paste = terminal();
    let commands: [String; 10] = demo.commands().try_into().unwrap();
    let [token, paths, allowed, denied, step_up, mqtt, sse, revoke, sign_in, floodgate] = &commands;

    paste(token, &[]);
    paste(paths, &[]);
    paste(allowed, &[r#""sensor": "air""#]);
    paste(denied, &[r#""status":403"#, "no_permit"]);
    paste(step_up, &[r#""status":401"#, "step_up"]);

    let feed = format!("ws://{}/sensors/air/ws", demo.address());
    let mut request = tungstenite::client::IntoClientRequest::into_client_request(feed).unwrap();
    let bearer = format!("Bearer {}", token.split_once('=').unwrap().1);
    request.headers_mut().insert("Authorization", bearer.parse().unwrap());
    let socket = TcpStream::connect(demo.address()).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let (mut websocket, _) = tungstenite::client(request, socket).unwrap();
    for _ in 0..2 {
        assert_contains(websocket.read().unwrap().to_text().unwrap(), r#""sensor": "air""#);
    }

    paste(mqtt, &["mqtt: city/river/reading {"]);
    paste(sse, &[r#"data: {"sensor": "air""#]);
    paste(revoke, &["3 streams cut", "mqtt: disconnected: Not authorized", "curl: (18)"]);
    paste("wait; echo both ended", &["both ended"]);
    paste(allowed, &[r#""reason":"revoked""#]);

    // The revocation also ends what is issued within its own second.
    let revoked = crate::rig::now();
    crate::rig::eventually("the next second begins", || crate::rig::now() > revoked);
    paste(sign_in, &[]);
    paste(floodgate, &[r#"{"floodgate": "open", "by": "city/alice"}"#]);

    // What a terminal does on Ctrl-C.
    demo.signal_group("INT");
    demo.assert_leaves_nothing();
}

#[test]
fn a_threat_a_lower_clearance_and_a_revocation_each_stop_exactly_their_charts_with_the_reason() {
    let mut demo = Demo::start();
    demo.browse("operator.js", &["alice", "Admin token"]);
    demo.signal_group("INT");
    demo.assert_leaves_nothing();
}

#[test]
fn charts_start_when_a_viewer_steps_up_or_their_owner_shares_them() {
    let mut demo = Demo::start();
    demo.browse("viewer.js", &["alice", "bob", "One-time code"]);
    demo.signal_group("INT");
    demo.assert_leaves_nothing();
}

#[test]
fn two_demos_run_side_by_side_on_free_ports_and_stop_on_sigterm() {
    // If this fails, the port is taken just as well.
    let _usual_port = TcpListener::bind("127.0.0.1:8080");
    let demos = [Demo::start(), Demo::start()];
    assert_ne!(demos[0].address(), demos[1].address());
    for mut demo in demos {
        assert!(TcpStream::connect(demo.address()).is_ok());
        demo.process.signal("TERM");
        demo.assert_leaves_nothing();
    }
}

#[test]
fn children_end_quietly_though_they_are_ahead_of_their_signal_or_their_caller_is_cancelled() {
    Demo::spawn(&["tests.demo.stopping"]).assert_leaves_nothing();
}

#[test]
fn the_federation_tour_passes_its_five_use_cases_and_ends() {
    Demo::tour_federation(&["--exit"]).assert_leaves_nothing();
}

#[test]
fn after_the_federation_tour_its_sites_stay_until_ctrl_c() {
    let mut demo = Demo::tour_federation(&[]);
    demo.process.wait_until("the demo has printed its addresses", |demo| demo.stdout().contains("Ctrl-C"));
    let page = demo.printed("Provider");
    let address = page.strip_prefix("http://").unwrap().strip_suffix("/.watchgate/consent").unwrap();
    assert!(TcpStream::connect(address).is_ok());
    demo.signal_group("INT");
    demo.assert_leaves_nothing();
}

#[test]
fn the_cluster_tour_passes_and_the_commands_that_it_then_prints_work() {
    let parts = ["Three gateways", "\n1. ", "\n2. ", "\n3. ", "The cable is back", "All three parts went", "Ctrl-C"];
    let mut demo = Demo::tour(&["demo.cluster"], &parts);
    let [shorthand, follow, list, revoke, freeze]: [String; 5] = demo.commands().try_into().unwrap();
    let mut paste = terminal();
    paste(&shorthand, &[]);
    paste(&follow, &[r#"data: {"sensor": "air""#]);
    paste(&list, &["\nc ", "city/erin"]);
    paste(&revoke, &["Revoked subject city/erin", "curl: (18)"]);
    paste(&format!("{freeze}; echo thawed"), &["Revoked subject city/dave", "thawed"]);
    demo.signal_group("INT");
    demo.assert_leaves_nothing();
}
