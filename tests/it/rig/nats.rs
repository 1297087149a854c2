//! Real NATS servers with JetStream: one alone, or a cluster of three.

use std::fs;
use std::net::TcpStream;
use std::path::Path;
use std::process::Command;

use serde_json::{Value, json};
use tempfile::TempDir;

use super::{Port, Process, Request, Wire, eventually, wait_for};

const STREAM: &str = "watchgate";

pub struct Nats {
    pub servers: Vec<NatsServer>,
}

pub struct NatsServer {
    /// Its stderr has the server's log.
    pub process: Process,
    /// For clients.
    pub port: Port,
    name: String,
    monitoring: Port,
    _routes: Port,
    folder: TempDir,
}

impl Nats {
    pub fn single() -> Self {
        Self::start(1, "", &[])
    }

    pub fn cluster() -> Self {
        Self::start(3, "", &[])
    }

    /// `lines` end each server's configuration. `files` are names with contents, which `lines` can name as
    /// relative paths.
    pub fn start(count: usize, lines: &str, files: &[(&str, &str)]) -> Self {
        let routes: Vec<_> = (0..count).map(|_| Port::reserve()).collect();
        let peers = json!(routes.iter().map(|port| format!("nats://{port}")).collect::<Vec<_>>());
        let servers = routes.into_iter().enumerate().map(|(index, routes)| {
            let (name, folder) = (format!("nats-{index}"), TempDir::new().unwrap());
            let (port, monitoring) = (Port::reserve(), Port::reserve());
            let mut config = format!(
                "server_name: {name}\nlisten: \"{port}\"\nhttp: \"{monitoring}\"\n\
                 jetstream {{ store_dir: data, sync_interval: always }}\n"
            );
            if count > 1 {
                // Clients learn no other addresses than they were given, so none finds a way around a relay.
                config +=
                    &format!("cluster {{ name: rig, listen: \"{routes}\", routes: {peers}, no_advertise: true }}\n");
            }
            config += lines;
            for (name, content) in files.iter().chain(&[("nats.conf", config.as_str())]) {
                fs::write(folder.path().join(name), content).unwrap();
            }
            NatsServer { process: launch(&folder), port, name, monitoring, _routes: routes, folder }
        });
        let nats = Self { servers: servers.collect() };
        nats.await_whole();
        nats
    }

    pub fn urls(&self) -> Vec<String> {
        self.servers.iter().map(NatsServer::url).collect()
    }

    /// Waits until JetStream is usable on every server. All of them must be running.
    #[track_caller]
    pub fn await_whole(&self) {
        let healthy = |server: &NatsServer| server.report("/healthz").is_some_and(|health| health["status"] == "ok");
        // A stream with three replicas can be placed only once the leader has heard from both others.
        let leads_all = |server: &NatsServer| {
            let report = server.report("/jsz").unwrap_or_default();
            let peers = report["meta_cluster"]["replicas"].as_array().into_iter().flatten();
            peers.filter(|peer| peer["current"] == true && peer["offline"] != true).count() == self.servers.len() - 1
        };
        eventually("JetStream is usable", || self.servers.iter().all(healthy) && self.servers.iter().any(leads_all));
    }

    /// The index of the server that leads the gateways' stream. Waits for an election.
    #[track_caller]
    pub fn leader(&self) -> usize {
        let leads = |server: &NatsServer| {
            server.stream().is_some_and(|stream| self.servers.len() == 1 || stream["cluster"]["leader"] == server.name)
        };
        wait_for("the stream has a leader", || self.servers.iter().position(leads))
    }
}

impl NatsServer {
    pub fn url(&self) -> String {
        format!("nats://{}", self.port)
    }

    /// Its store is in `data` there.
    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// SIGKILL.
    pub fn kill(&mut self) {
        self.process.kill();
    }

    /// Kills the server if it runs, and starts another on the same data and ports.
    pub fn restart(&mut self) {
        self.process.kill();
        self.process = launch(&self.folder);
    }

    /// What this server knows of the gateways' stream: `config`, `state` and `cluster`.
    pub fn stream(&self) -> Option<Value> {
        let report = self.report("/jsz?streams=true&config=true")?;
        let accounts = report["account_details"].as_array()?;
        let mut streams = accounts.iter().filter_map(|account| account["stream_detail"].as_array()).flatten();
        streams.find(|stream| stream["name"] == STREAM).cloned()
    }

    /// A page of the monitoring port, unless the server is down.
    pub fn report(&self, target: &str) -> Option<Value> {
        let tcp = TcpStream::connect(self.monitoring.address()).ok()?;
        Some(Wire::plain(tcp).exchange(Request::get(target)).json())
    }
}

fn launch(folder: &TempDir) -> Process {
    let program = Path::new(env!("CARGO_MANIFEST_DIR")).join("target/nats-server");
    assert!(program.exists(), "nats-server is not in target: run `make test`");
    let mut process = Process::spawn(Command::new(program).args(["-c", "nats.conf"]).current_dir(folder));
    process.wait_until("NATS runs", |process| process.stderr().contains("Server is ready"));
    process
}
