//! A running `watchgate run`.

use std::ops::Deref;
use std::process::{Command, Stdio};

use serde_json::{Value, json};

use super::site::ADMIN_TOKEN;
use super::{Process, Request, Response, Site, Wire, eventually, wait_for};

/// It dereferences to its `Site`.
pub struct Gateway {
    pub process: Process,
    site: Site,
}

impl Gateway {
    /// Without `stdout`, where the audit log goes, it is captured.
    #[track_caller]
    pub fn start(site: Site, stdout: Option<Stdio>) -> Self {
        Self { process: launch(&site, stdout), site }
    }

    /// `command` is some other way to run `watchgate run` on this site.
    #[track_caller]
    pub fn start_as(site: Site, command: &mut Command) -> Self {
        let mut process = Process::spawn(command);
        process.wait_until("it is ready", |process| process.stderr().contains(" is ready"));
        Self { process, site }
    }

    /// Kills the process with SIGKILL and starts another on the same folder and ports.
    #[track_caller]
    pub fn restart(&mut self) {
        self.process.kill();
        self.process = launch(&self.site, None);
    }

    pub fn connect(&self) -> Wire {
        Wire::connect(self.port.address())
    }

    /// On a connection of its own.
    #[track_caller]
    pub fn send(&self, request: Request) -> Response {
        self.connect().exchange(request)
    }

    #[track_caller]
    pub fn get(&self, target: &str, token: &str) -> Response {
        self.send(Request::get(target).bearer(token))
    }

    /// Calls the admin API. `Value::Null` sends no body.
    #[track_caller]
    pub fn admin(&self, method: &str, target: &str, body: Value) -> Response {
        let request = Request::new(method, target);
        self.send_admin(if body.is_null() { request } else { request.json(&body) })
    }

    /// Adds the admin token.
    #[track_caller]
    pub fn send_admin(&self, request: Request) -> Response {
        Wire::connect(self.admin_port.address()).exchange(request.bearer(ADMIN_TOKEN))
    }

    /// Like `admin`, but asserts success and gives the answer's JSON.
    #[track_caller]
    pub fn admin_ok(&self, method: &str, target: &str, body: Value) -> Value {
        let response = self.admin(method, target, body);
        assert!((200..300).contains(&response.status), "{method} {target}: {response:?}");
        if response.body.is_empty() { Value::Null } else { response.json() }
    }

    /// `what` is such as `{"subject": "alice"}`; the issuer is `city` unless it names one.
    #[track_caller]
    pub fn revoke(&self, mut what: Value) -> Value {
        what.as_object_mut().unwrap().entry("issuer").or_insert(json!("city"));
        self.admin_ok("POST", "/v1/revocations", what)
    }

    /// Merges stored attributes. `entity` is the end of its URL, such as `Subject/city%2Falice`.
    #[track_caller]
    pub fn set(&self, entity: &str, attributes: Value) -> Value {
        self.admin_ok("PATCH", &format!("/v1/entities/{entity}"), json!({"attrs": attributes}))
    }

    #[track_caller]
    pub fn set_environment(&self, attributes: Value) -> Value {
        self.admin_ok("PATCH", "/v1/environment", attributes)
    }

    #[track_caller]
    pub fn reload(&self) -> Value {
        self.admin_ok("POST", "/v1/reload", Value::Null)
    }

    /// A GET on the metrics port.
    #[track_caller]
    pub fn probe(&self, path: &str) -> Response {
        Wire::connect(self.metrics_port.address()).exchange(Request::get(path))
    }

    /// The sum of the series that have this name and at least these labels.
    pub fn metric(&self, name: &str, labels: &[(&str, &str)]) -> f64 {
        let text = self.probe("/metrics").text();
        text.lines()
            .filter(|line| line.split(['{', ' ']).next() == Some(name))
            .filter(|line| labels.iter().all(|(label, value)| line.contains(&format!("{label}=\"{value}\""))))
            .map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap())
            .sum()
    }

    /// The audit log so far.
    pub fn audit(&self) -> Vec<Value> {
        let text = self.process.stdout();
        let whole_lines = text.split_inclusive('\n').filter(|line| line.ends_with('\n'));
        whole_lines.map(|line| serde_json::from_str(line).unwrap_or_else(|error| panic!("{error}: {line}"))).collect()
    }

    /// Waits for an audit line that has all the members of `pattern`.
    #[track_caller]
    pub fn audited(&self, pattern: Value) -> Value {
        let matches = |line: &Value| pattern.as_object().unwrap().iter().all(|(name, value)| line[name] == *value);
        wait_for(&format!("the audit log has {pattern}"), || self.audit().into_iter().find(matches))
    }

    /// Waits for `text` on stderr.
    #[track_caller]
    pub fn logged(&self, text: &str) {
        eventually(&format!("the log says `{text}`"), || self.process.stderr().contains(text));
    }
}

impl Deref for Gateway {
    type Target = Site;

    fn deref(&self) -> &Site {
        &self.site
    }
}

#[track_caller]
fn launch(site: &Site, stdout: Option<Stdio>) -> Process {
    let mut process = Process::spawn_with_stdout(&mut site.run_command(), stdout);
    process.wait_until("it is ready", |process| process.stderr().contains(" is ready"));
    process
}
