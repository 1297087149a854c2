//! A folder with a gateway's files.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use serde_json::{Value, json};
use tempfile::TempDir;

use super::{Gateway, Issuer, Nats, Port, Ran, Upstream, assert_contains, watchgate};

pub const PERMIT_ALL: &str = "permit (principal, action, resource);\n";
/// Bytes of writable memory, most of which the stacks of threads take without using them.
pub const MEMORY_CAP: usize = 512 << 20;
pub const ADMIN_TOKEN: &str = "synthetic-admin-token";

/// It starts with a plain listener, the admin API, metrics, the issuer `city` (keys in `jwks.json`), no
/// route, and `PERMIT_ALL` in `policies/main.cedar`. Every method writes through to the files at once.
pub struct Site {
    pub issuer: Issuer,
    pub port: Port,
    pub admin_port: Port,
    pub metrics_port: Port,
    folder: TempDir,
    wrapper: Vec<String>,
}

impl Default for Site {
    fn default() -> Self {
        Self::new()
    }
}

impl Site {
    pub fn new() -> Self {
        let [port, admin_port, metrics_port] = [(); 3].map(|()| Port::reserve());
        let issuer = Issuer::new("https://sso.example/city");
        let config = format!(
            "[[listener]]\naddress = \"{port}\"\n\n\
             [admin]\naddress = \"{admin_port}\"\ntoken_file = \"admin.token\"\n\n\
             [metrics]\naddress = \"{metrics_port}\"\n\n\
             [[issuer]]\nname = \"city\"\nurl = \"{}\"\naudience = \"gateway\"\njwks_file = \"jwks.json\"\n",
            issuer.url
        );
        let keys = issuer.jwks();
        Self { issuer, port, admin_port, metrics_port, folder: TempDir::new().unwrap(), wrapper: Vec::new() }
            .file("watchgate.toml", config)
            .file("admin.token", ADMIN_TOKEN)
            .file("jwks.json", keys)
            .policy(PERMIT_ALL)
    }

    /// Adds top-level keys to the configuration.
    pub fn settings(self, keys: &str) -> Self {
        self.write("watchgate.toml", format!("{keys}\n{}", self.read("watchgate.toml")));
        self
    }

    /// Adds keys to the first `[[listener]]`.
    pub fn listener_keys(self, keys: &str) -> Self {
        self.edit("watchgate.toml", "[[listener]]\n", &format!("[[listener]]\n{keys}\n"));
        self
    }

    /// Adds keys to the issuer `city`.
    pub fn issuer_keys(self, keys: &str) -> Self {
        self.edit("watchgate.toml", "[[issuer]]\n", &format!("[[issuer]]\n{keys}\n"));
        self
    }

    /// Appends TOML to the configuration: whole tables, or more keys for the last one.
    pub fn config(self, toml: &str) -> Self {
        self.write("watchgate.toml", format!("{}\n{toml}\n", self.read("watchgate.toml")));
        self
    }

    /// Appends a `[[route]]`.
    pub fn route(self, name: &str, path: &str, upstream_url: &str, keys: &str) -> Self {
        self.config(&format!("[[route]]\nname = \"{name}\"\npath = \"{path}\"\nupstream = \"{upstream_url}\"\n{keys}"))
    }

    /// Appends the route `app`, for every path.
    pub fn app(self, upstream: &Upstream) -> Self {
        self.route("app", "/{*rest}", &upstream.url(), "")
    }

    /// Replaces `policies/main.cedar`.
    pub fn policy(self, cedar: &str) -> Self {
        self.file("policies/main.cedar", cedar)
    }

    /// The kernel refuses the gateway memory beyond [`MEMORY_CAP`], which ends it.
    pub fn capped(self) -> Self {
        // From the start, because the allocator would otherwise have reserved more than the cap.
        self.settings("threads = 2").under(&["prlimit", &format!("--data={MEMORY_CAP}"), "--core=0"])
    }

    pub fn file(self, name: &str, content: impl AsRef<[u8]>) -> Self {
        self.write(name, content);
        self
    }

    /// The gateway will be started through this command, such as `env` or `prlimit`, which must `exec` it.
    pub fn under(self, wrapper: &[&str]) -> Self {
        Self { wrapper: wrapper.iter().map(|word| word.to_string()).collect(), ..self }
    }

    /// `watchgate run`, under the wrapper if there is one.
    pub fn run_command(&self) -> Command {
        let direct = watchgate(self.folder(), &["run"]);
        let Some((program, arguments)) = self.wrapper.split_first() else { return direct };
        let mut command = Command::new(program);
        command.args(arguments).arg(direct.get_program()).args(direct.get_args());
        command.current_dir(self.folder()).env_clear().stdin(Stdio::null());
        command
    }

    #[track_caller]
    pub fn start(self) -> Gateway {
        Gateway::start(self, None)
    }

    /// Appends `[store]`. `keys` are such as `lease = "2s"`.
    pub fn store(self, urls: &[String], keys: &str) -> Self {
        self.config(&format!("[store]\nurl = {}\n{keys}", json!(urls)))
    }

    /// The same issuer and files, without the state, on ports of its own: another node of this site.
    pub fn sibling(&self) -> Self {
        let other = Self { issuer: self.issuer.clone(), ..Self::new() };
        copy_files(self.folder(), other.folder());
        let ports = |site: &Self| [&site.port, &site.admin_port, &site.metrics_port].map(|port| format!("{port}\""));
        let config = ports(self)
            .iter()
            .zip(ports(&other))
            .fold(self.read("watchgate.toml"), |text, (old, new)| text.replace(old, &new));
        other.file("watchgate.toml", config)
    }

    /// Starts a sibling for each name, with that `node` and `keys` in its `[store]`.
    #[track_caller]
    pub fn start_nodes<const N: usize>(&self, nats: &Nats, names: [&str; N], keys: &str) -> [Gateway; N] {
        names.map(|name| self.sibling().store(&nats.urls(), &format!("node = \"{name}\"\n{keys}")).start())
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder().join(name)
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    /// By rename, so that a running gateway never sees half a file.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        let (path, draft) = (self.path(name), self.path("draft"));
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&draft, content).unwrap();
        fs::rename(draft, path).unwrap();
    }

    /// Replaces the first `old` in a file.
    #[track_caller]
    pub fn edit(&self, name: &str, old: &str, new: &str) {
        let text = self.read(name);
        assert_contains(&text, old);
        self.write(name, text.replacen(old, new, 1));
    }

    /// Runs `watchgate` in this folder.
    #[track_caller]
    pub fn cli(&self, arguments: &[&str]) -> Ran {
        Ran::of(&mut watchgate(self.folder(), arguments))
    }

    /// A token of `city`, good for an hour.
    pub fn token(&self, subject: &str) -> String {
        self.token_with(subject, json!({}))
    }

    /// `claims` overlay the usual ones; `null` removes one.
    pub fn token_with(&self, subject: &str, claims: Value) -> String {
        self.issuer.token(subject, claims)
    }
}

fn copy_files(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for entry in fs::read_dir(from).unwrap().flatten().filter(|entry| entry.file_name() != "state") {
        let copy = to.join(entry.file_name());
        if entry.path().is_dir() {
            copy_files(&entry.path(), &copy);
        } else {
            fs::copy(entry.path(), copy).unwrap();
        }
    }
}
