//! Subjects come, open every kind of stream on every node, and are cut, while requests go on for old and new ones.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::recorder::{PACE, Recorder};
use super::traffic::{Doors, Visit, connect, exchange};
use super::*;

/// The longest that a subject of the background load waits for its streams before it is cut.
const STAY: Duration = Duration::from_millis(300);
const RETRY: Duration = Duration::from_millis(100);
/// Clocks may step by less than this without the load's tokens going out of date.
const TOKEN_SECONDS: i64 = 3 * 3600;

pub struct Crowd {
    pub recorder: Arc<Recorder>,
    pub issuer: Issuer,
    pub admin_token: String,
    pub nodes: Vec<Doors>,
    pub broker: SocketAddr,
    pub subjects: Mutex<Vec<Subject>>,
    pub threads: Mutex<Vec<JoinHandle<()>>>,
}

pub struct Subject {
    pub token: String,
    /// Its streams are no longer opened again.
    is_cut: bool,
}

impl Crowd {
    fn runs(&self) -> bool {
        !self.recorder.is_stopped.load(SeqCst)
    }

    pub fn spawn(self: &Arc<Self>, work: impl FnOnce(&Arc<Self>) + Send + 'static) {
        let crowd = self.clone();
        self.threads.lock().push(thread::spawn(move || work(&crowd)));
    }

    pub fn visit(&self, node: usize, subject: usize, how: fn(&Visit) -> Option<()>) -> Option<()> {
        let token = &self.subjects.lock()[subject].token.clone();
        let (recorder, doors) = (&*self.recorder, self.nodes[node]);
        how(&Visit { recorder, passage: (node, subject), token, doors, broker: self.broker })
    }

    /// Its number is also its name, and the id of its session and of its token.
    pub fn arrive(self: &Arc<Self>) -> usize {
        let mut subjects = self.subjects.lock();
        let (subject, name) = (subjects.len(), subjects.len().to_string());
        let claims = json!({"sid": name, "jti": name, "iat": now() - TOKEN_SECONDS, "exp": now() + TOKEN_SECONDS});
        subjects.push(Subject { token: self.issuer.token(&name, claims), is_cut: false });
        let ways: [fn(&Visit) -> Option<()>; 4] = [|v| v.request(), |v| v.events(), |v| v.websocket(), |v| v.mqtt()];
        for (node, way) in (0..self.nodes.len()).flat_map(|node| ways.map(|way| (node, way))) {
            self.spawn(move |crowd| {
                while crowd.runs() && !crowd.subjects.lock()[subject].is_cut {
                    crowd.visit(node, subject, way);
                    thread::sleep(RETRY);
                }
            });
        }
        subject
    }

    pub fn flows(&self, subject: usize, since: Instant) -> bool {
        let history = self.recorder.history.lock();
        let recent = history.messages.iter().rev().take_while(|message| message.sent >= since);
        let crossed = recent.filter(|each| each.crossed && each.subject == subject && each.channel != Channel::Request);
        let ways: HashSet<_> = crossed.map(|message| (message.node, message.channel as u8)).collect();
        ways.len() == self.nodes.len() * (Channel::ALL.len() - 1)
    }

    pub fn keep_requesting(&self, node: usize) {
        while self.runs() {
            let count = self.subjects.lock().len();
            let oldest = if fastrand::bool() { 0 } else { count - 2 };
            self.visit(node, fastrand::usize(oldest..count), |visit| visit.request());
            thread::sleep(PACE);
        }
    }

    /// Each node gets its own changes, so they race. One that fails is followed by another kind.
    pub fn keep_cutting(self: &Arc<Self>, node: usize) {
        let mut cuts = Cut::ALL.into_iter().cycle().skip(node);
        while self.runs() {
            let (since, subject) = (Instant::now(), self.arrive());
            while since.elapsed() < STAY && !self.flows(subject, since) {
                thread::sleep(PACE);
            }
            while self.runs() && !self.subjects.lock()[subject].is_cut {
                self.cut(connect(self.nodes[node].admin).as_mut(), subject, node, cuts.next().unwrap());
                thread::sleep(RETRY * self.nodes.len() as u32);
            }
        }
    }

    pub fn cut(self: &Arc<Self>, admin: Option<&mut Wire>, subject: usize, node: usize, cut: Cut) -> Outcome {
        let request = match cut.field() {
            Some(field) => {
                Request::post("/v1/revocations").json(&json!({"issuer": "city", field: subject.to_string()}))
            }
            None => Request::new("PATCH", &format!("/v1/entities/Subject/city%2F{subject}"))
                .json(&json!({"attrs": {"barred": true}})),
        };
        let outcome = match admin.and_then(|wire| exchange(wire, request.bearer(&self.admin_token))) {
            Some(Response { status: 200..300, .. }) => Outcome::Acknowledged,
            Some(answer) if answer.status == 507 && answer.json()["durable"] == false => Outcome::NotDurable,
            Some(Response { status: 500.., .. }) | None => Outcome::Unknown,
            Some(answer) => panic!("a valid change got {answer:?}"),
        };
        let answered = Instant::now();
        self.recorder.history.lock().changes.push(Change { node, subject, cut, outcome, answered });
        if outcome != Outcome::Unknown {
            self.subjects.lock()[subject].is_cut = true;
            for node in 0..self.nodes.len() {
                self.spawn(move |crowd| _ = crowd.visit(node, subject, |visit| visit.request()));
            }
        }
        outcome
    }

    #[track_caller]
    pub fn held(&self, node: usize) -> Vec<(usize, usize, Cut)> {
        let list = |name: &str| {
            let request = Request::get(&format!("/v1/{name}?limit=1000")).bearer(&self.admin_token);
            let page = Wire::connect(self.nodes[node].admin).exchange(request).json();
            assert!(page["next"].is_null(), "there is more than one page of {name}");
            page[name].as_array().unwrap_or_else(|| panic!("{page} has no {name}")).clone()
        };
        let records = [list("revocations"), list("entities")].concat();
        let subject = |record: &Value, cut: Cut| match cut.field() {
            Some(field) => record[field].as_str()?.parse().ok(),
            None if record["attrs"]["barred"] == true => record["id"].as_str()?.strip_prefix("city/")?.parse().ok(),
            None => None,
        };
        let cuts = records.iter().flat_map(|record| Cut::ALL.map(|cut| Some((node, subject(record, cut)?, cut))));
        cuts.flatten().collect()
    }
}
