//! What a trial stands on: keys, cores, programs and their configuration.

mod cluster;
mod peers;
mod process;
mod tokens;
mod watchgate;

use std::cell::Cell;
use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

pub use process::Process;
use process::{field, output};
pub use tokens::{Mint, Tokens};
pub use watchgate::ADMIN_TOKEN;

use crate::plan::{Program, Row, STREAMS, Transport, Workload};
use crate::{Options, Outcome, ensure};

/// Below the ports that the kernel gives to outgoing connections, so none is taken before its owner binds it.
const PORTS: Range<u16> = 21_000..29_000;

pub struct Lab {
    pub folder: PathBuf,
    pub duration: Duration,
    pub tokens: Tokens,
    pub tls: rustls::ClientConfig,
    holds: bool,
    shrink: usize,
    watchgate: PathBuf,
    envoy: PathBuf,
    nats: PathBuf,
    cores: Vec<usize>,
    next_port: Cell<u16>,
    _lock: File,
}

/// What a proxy listens for.
#[derive(Clone, Copy, PartialEq)]
pub enum Front {
    Http,
    Https,
    Mqtt { client: Transport, broker: Transport },
}

#[derive(Clone, Copy)]
pub struct Wiring {
    pub front: Front,
    pub listen: SocketAddr,
    pub upstream: SocketAddr,
    pub admin: SocketAddr,
    pub metrics: SocketAddr,
}

pub struct Proxy {
    pub process: Process,
    pub wiring: Wiring,
    /// The admin API that changes go to: in a cluster, another node's.
    pub operator: SocketAddr,
    _others: Vec<Process>,
}

impl Lab {
    pub fn new(options: &Options, target: &Path, workloads: &[Workload]) -> Outcome<Self> {
        let (folder, shrink) = (target.join("bench"), usize::from(options.shrink.unwrap_or(1)));
        fs::create_dir_all(&folder)?;
        let lock = File::create(folder.join("lock"))?;
        lock.try_lock().map_err(|_| format!("another benchmark is running in {}", folder.display()))?;
        let (allowed, needed) = (rlimit::increase_nofile_limit(1 << 16)?, (2 * STREAMS / shrink + 2500) as u64);
        ensure(allowed >= needed, || format!("this needs {needed} descriptors, and the limit is {allowed}"))?;
        let count = workloads.iter().map(|workload| workload.job.tokens()).max().unwrap_or(0);
        let lab = Self {
            duration: options.duration(),
            tokens: Tokens::prepare(&folder, count / shrink)?,
            tls: certify(&folder)?,
            holds: options.hold.is_some(),
            shrink,
            watchgate: std::path::absolute(
                options.watchgate.as_deref().unwrap_or(env!("CARGO_BIN_EXE_watchgate").as_ref()),
            )?,
            envoy: std::path::absolute(options.envoy.clone().unwrap_or(target.join("venv/bin/envoy")))?,
            nats: std::path::absolute(target.join("nats-server"))?,
            cores: process::cores()?,
            next_port: Cell::new(fastrand::u16(PORTS)),
            folder,
            _lock: lock,
        };
        ensure(lab.cores.len() >= 2, || "this needs two cores".into())?;
        // A missing program shows now, not minutes into the run.
        workloads.iter().try_for_each(|workload| lab.describe(workload).map(drop))?;
        output("taskset", &["-acp", &lab.cores[0].to_string(), &std::process::id().to_string()])?;
        Ok(lab)
    }

    pub fn scaled(&self, count: usize) -> usize {
        count / self.shrink
    }

    pub fn folder_of(&self, contender: &str) -> PathBuf {
        self.folder.join(format!("run-{contender}"))
    }

    pub fn whereabouts(&self) -> String {
        format!("files and logs are in {}", self.folder_of("*").display())
    }

    /// Starts a fresh process in a fresh folder, on the core of the proxies.
    pub async fn start(&self, row: &Row, front: Front, upstream: SocketAddr) -> Outcome<Proxy> {
        self.start_adapted(row, front, upstream, |usual| usual).await
    }

    /// `adapt` gets Watchgate's configuration.
    pub async fn start_adapted(
        &self,
        row: &Row,
        front: Front,
        upstream: SocketAddr,
        adapt: impl FnOnce(String) -> String,
    ) -> Outcome<Proxy> {
        let folder = self.folder_of(row.name);
        if folder.exists() {
            fs::remove_dir_all(&folder)?;
        }
        fs::create_dir(&folder)?;
        if row.is_clustered {
            return cluster::start(self, row, front, upstream).await;
        }
        let wiring = self.wire(front, upstream)?;
        let arguments = match row.program {
            Program::Watchgate => watchgate::configure(self, row, &wiring, &folder, adapt)?,
            Program::Envoy => peers::envoy(self, &wiring, &folder)?,
            Program::Haproxy => peers::haproxy(&wiring, &folder)?,
            Program::Nginx => peers::nginx(&wiring, &folder)?,
            Program::Pingora => format!("bare {} {upstream}", wiring.listen),
        };
        let (program, core) = (self.path(row.program)?, self.proxy_core());
        let process = Process::start(&program, &arguments, &folder, core, wiring.listen).await?;
        Ok(Proxy { process, wiring, operator: wiring.admin, _others: Vec::new() })
    }

    /// Mosquitto, on the core of the load.
    pub async fn broker(&self, transport: Transport) -> Outcome<(Process, SocketAddr)> {
        let address = self.port()?;
        let arguments = peers::mosquitto(&self.folder, address, self.port()?, transport)?;
        Ok((Process::start(&system("mosquitto"), &arguments, &self.folder, self.cores[0], address).await?, address))
    }

    /// Says that the warm-up is over, to whoever waits with a profiler.
    pub fn announce(&self, proxy: &Proxy) {
        if self.holds {
            println!("pid {}", proxy.process.id());
        }
    }

    /// The date, versions and hardware that a workload's figures belong to.
    pub fn describe(&self, workload: &Workload) -> Outcome<String> {
        let mut versions = Vec::new();
        for row in &workload.rows {
            let version = self.version(row.program)?;
            if !versions.contains(&version) {
                versions.push(version);
            }
        }
        if workload.name.contains("mqtt") {
            versions.push(format!("Mosquitto {}", version_in(&process::says(&system("mosquitto"), "-h")?)));
        }
        if workload.rows.iter().any(|row| row.is_clustered) {
            versions.push(format!("NATS {}", version_in(&process::says(&self.nats, "-v")?)));
        }
        Ok(format!(
            "{}; {}; {} cores of {}, Linux {}; {} s a timed trial",
            jiff::Timestamp::now().strftime("%F"),
            versions.join(", "),
            self.cores.len(),
            field("/proc/cpuinfo", "model name").unwrap_or_else(|_| std::env::consts::ARCH.into()),
            version_in(&fs::read_to_string("/proc/sys/kernel/osrelease")?),
            self.duration.as_secs(),
        ))
    }

    fn version(&self, program: Program) -> Outcome<String> {
        let says = |flag| process::says(&self.path(program)?, flag);
        let (name, text) = match program {
            Program::Watchgate => ("Watchgate", says("--version")?),
            Program::Envoy => ("Envoy", says("--version")?.rsplit("version:").next().unwrap_or_default().into()),
            Program::Haproxy => ("HAProxy", says("-v")?),
            Program::Nginx => ("nginx", says("-v")?),
            Program::Pingora => {
                let locked = include_str!("../../../Cargo.lock").split("name = \"pingora-proxy\"").nth(1);
                ("pingora", locked.unwrap_or_default().into())
            }
        };
        Ok(format!("{name} {}", version_in(&text)))
    }

    fn path(&self, program: Program) -> Outcome<PathBuf> {
        Ok(match program {
            Program::Watchgate => self.watchgate.clone(),
            Program::Envoy => self.envoy.clone(),
            Program::Haproxy => system("haproxy"),
            Program::Nginx => system("nginx"),
            Program::Pingora => std::env::current_exe()?,
        })
    }

    fn proxy_core(&self) -> usize {
        self.cores[self.cores.len() - 1]
    }

    fn wire(&self, front: Front, upstream: SocketAddr) -> Outcome<Wiring> {
        Ok(Wiring { front, listen: self.port()?, upstream, admin: self.port()?, metrics: self.port()? })
    }

    pub fn port(&self) -> Outcome<SocketAddr> {
        let next = self.next_port.get();
        let free = (next..PORTS.end).chain(PORTS).find(|port| TcpListener::bind((Ipv4Addr::LOCALHOST, *port)).is_ok());
        let port = free.ok_or("no port is free")?;
        self.next_port.set(port + 1);
        Ok((Ipv4Addr::LOCALHOST, port).into())
    }
}

/// Debian keeps servers outside an ordinary user's PATH.
fn system(name: &str) -> PathBuf {
    Some(Path::new("/usr/sbin").join(name)).filter(|path| path.exists()).unwrap_or(name.into())
}

fn version_in(text: &str) -> &str {
    let mut numbers = text.split(|letter: char| !letter.is_ascii_digit() && letter != '.');
    numbers
        .find(|number| number.split('.').filter(|part| !part.is_empty()).count() == 3)
        .unwrap_or("of unknown version")
}

/// Writes a P-256 certificate for the proxies, and returns a client that trusts it.
fn certify(folder: &Path) -> Outcome<rustls::ClientConfig> {
    let made = rcgen::generate_simple_self_signed(["localhost".to_owned()])?;
    fs::write(folder.join("tls.pem"), made.cert.pem())?;
    fs::write(folder.join("tls.pem.key"), made.signing_key.serialize_pem())?;
    let mut roots = rustls::RootCertStore::empty();
    roots.add(made.cert.der().clone())?;
    // One cipher suite, so that no server's own preference changes the work.
    #[expect(deprecated, reason = "ring is the provider that is linked; key exchange is not measured")]
    let mut provider = rustls::crypto::ring::default_provider();
    provider.cipher_suites = vec![rustls::crypto::ring::cipher_suite::TLS13_AES_128_GCM_SHA256];
    let builder = rustls::ClientConfig::builder_with_provider(Arc::new(provider));
    Ok(builder.with_protocol_versions(&[&rustls::version::TLS13])?.with_root_certificates(roots).with_no_client_auth())
}
