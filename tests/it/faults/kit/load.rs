//! A test's handle on the load.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

use parking_lot::Mutex;

use super::crowd::Crowd;
use super::traffic::{Doors, connect};
use super::*;

/// Nodes are numbered in the order in which `start` got them.
pub struct Load(Arc<Crowd>);

impl Load {
    /// Returns once it is in full swing.
    #[track_caller]
    pub fn start(stage: &Stage, nodes: &[&Node]) -> Self {
        let doors = |node: &&Node| Doors {
            http: node.port.address(),
            mqtt: node.mqtt.address(),
            admin: node.admin_port.address(),
        };
        stage.recorder.history.lock().nodes = nodes.len();
        let load = Self(Arc::new(Crowd {
            recorder: stage.recorder.clone(),
            issuer: stage.site.issuer.clone(),
            admin_token: stage.site.read("admin.token"),
            nodes: nodes.iter().map(doors).collect(),
            broker: stage.broker.port.address(),
            subjects: Mutex::default(),
            threads: Mutex::default(),
        }));
        for cut in Cut::ALL {
            assert_eq!(load.cut(load.witness(), 0, cut), Outcome::Acknowledged);
        }
        for node in 0..nodes.len() {
            load.0.spawn(move |crowd| crowd.keep_requesting(node));
            load.0.spawn(move |crowd| crowd.keep_cutting(node));
        }
        load.await_changes(4 * nodes.len(), Outcome::Acknowledged);
        load
    }

    /// A new subject, which only the test cuts. Returns once all its streams flow on every node.
    #[track_caller]
    pub fn witness(&self) -> usize {
        let subject = self.0.arrive();
        self.await_flow(subject);
        self.until("every node has admitted its request", |history| {
            let admitted =
                |each: &&Message| each.crossed && (each.subject, each.channel) == (subject, Channel::Request);
            (0..history.nodes).all(|node| history.messages.iter().filter(admitted).any(|each| each.node == node))
        });
        subject
    }

    /// Waits for a new message on each of its streams.
    #[track_caller]
    pub fn await_flow(&self, subject: usize) {
        let since = Instant::now();
        eventually("every kind of stream flows on every node", || self.0.flows(subject, since));
    }

    pub fn cut(&self, subject: usize, node: usize, cut: Cut) -> Outcome {
        self.cut_over(connect(self.0.nodes[node].admin).as_mut(), subject, node, cut)
    }

    /// Over a connection to that node's admin API that is open already.
    pub fn cut_over(&self, admin: Option<&mut Wire>, subject: usize, node: usize, cut: Cut) -> Outcome {
        self.0.cut(admin, subject, node, cut)
    }

    pub fn token(&self, subject: usize) -> String {
        self.0.subjects.lock()[subject].token.clone()
    }

    /// Waits until the recorded history satisfies `holds`.
    #[track_caller]
    pub fn until(&self, what: &str, holds: impl Fn(&History) -> bool) {
        eventually(what, || holds(&self.0.recorder.history.lock()));
    }

    /// Waits for so many more changes with this outcome.
    #[track_caller]
    pub fn await_changes(&self, count: usize, outcome: Outcome) {
        let before = self.0.recorder.history.lock().count(outcome);
        self.until(&format!("{count} more changes are {outcome:?}"), |all| all.count(outcome) >= before + count);
    }

    /// Waits until the node has been sent something on every channel, after this subject's cut.
    #[track_caller]
    pub fn await_late_messages(&self, subject: usize, node: usize) {
        self.until("every channel has carried a late message", |history| {
            let late: Vec<_> = history.late().map(|(late, _)| (late.node, late.subject, late.channel)).collect();
            Channel::ALL.iter().all(|&channel| late.contains(&(node, subject, channel)))
        });
    }

    /// Sees every node serve and cut again, tries everyone who was ever cut on each, and ends the load.
    #[track_caller]
    pub fn finish(&self) -> History {
        let last = self.witness();
        eventually("a change is acknowledged", || self.cut(last, 0, Cut::Subject) == Outcome::Acknowledged);
        self.stop();
        // What was not durable is stored some time after the store has come back.
        let is_pending = |lost| matches!(lost, Breach::Lost { change, .. } if change.outcome == Outcome::NotDurable);
        eventually("all that was not durable is on every node", || !self.inspect().losses().any(is_pending));
        self.examine()
    }

    /// Asks every node what it holds and tries each subject on it, as often as wanted after the end.
    #[track_caller]
    pub fn examine(&self) -> History {
        let subjects = self.0.subjects.lock().len();
        for (node, subject) in (0..self.0.nodes.len()).flat_map(|node| (0..subjects).map(move |each| (node, each))) {
            self.0.visit(node, subject, |visit| visit.request()).expect("a node does not answer");
        }
        self.inspect()
    }

    #[track_caller]
    fn inspect(&self) -> History {
        let mut history = self.0.recorder.history.lock().clone();
        history.held = (0..history.nodes).flat_map(|node| self.0.held(node)).collect();
        history
    }

    fn stop(&self) {
        self.0.recorder.is_stopped.store(true, SeqCst);
        while let Some(thread) = { self.0.threads.lock().pop() } {
            thread.join().expect("a part of the load has failed");
        }
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.0.recorder.is_stopped.store(true, SeqCst);
    }
}
