//! Context from and for other parties: Shared Signals in both directions, with UMA for consent.

mod receiver;
mod transmitter;

use std::sync::Arc;
use std::time::Duration;

use http::Method;
use parking_lot::Mutex;
use serde_json::Value as Json;
use tokio::runtime::Handle;
use tokio::sync::{Semaphore, mpsc};
use tokio::task::JoinSet;

use crate::monitor::{Calls, Monitor, Site, Visitor};
use crate::quota::Quota;
use crate::sso::{Response, Visit};
use receiver::Receiver;
use transmitter::Transmitter;

/// Where the specification has a transmitter's metadata: between its host and its path.
pub const METADATA: &str = "/.well-known/ssf-configuration/.watchgate/ssf";
const PUSH: &str = "urn:ietf:rfc:8935";
const POLL: &str = "urn:ietf:rfc:8936";
const UMA_GRANT: &str = "urn:ietf:params:oauth:grant-type:uma-ticket";
const VISITORS_AT_ONCE: usize = 32;
/// Half of them may be one subject. One more is noted at a later request.
const VISITORS_WAITING: usize = 4096;

pub struct Federation {
    monitor: Arc<Monitor>,
    runtime: Handle,
    transmitter: Arc<Transmitter>,
    running: Mutex<Option<Running>>,
}

/// What works for one version of the site's files. Dropping it ends its tasks.
struct Running {
    site: Arc<Site>,
    /// In a cluster, one node polls the sources and pushes to the parties.
    is_elder: bool,
    receivers: Arc<[Arc<Receiver>]>,
    _tasks: JoinSet<()>,
}

/// The pause after a failure. It doubles up to a limit.
#[derive(Default)]
struct Backoff(u32);

impl Federation {
    /// Its tasks run on the caller's runtime.
    pub fn start(monitor: Arc<Monitor>) -> Arc<Self> {
        let (Calls { inquiries, visitors }, transmitter) = (monitor.take_calls(), Transmitter::new(monitor.clone()));
        let federation = Arc::new(Self { monitor, runtime: Handle::current(), transmitter, running: Mutex::default() });
        tokio::spawn(receiver::keep_asking(federation.clone(), inquiries));
        tokio::spawn(receiver::keep_answers_fresh(federation.clone()));
        tokio::spawn(federation.clone().welcome(visitors));
        let follower = federation.clone();
        tokio::spawn(async move {
            loop {
                follower.receivers();
                tokio::time::sleep(Duration::from_millis(250)).await;
            }
        });
        federation
    }

    /// Answers a request for `/.watchgate/ssf` followed by `path`; `None` when there is nothing there.
    pub async fn serve(&self, path: &str, visit: &Visit<'_>) -> Option<Response> {
        match (path, visit.method) {
            ("/push", &Method::POST) => Some(receiver::take_push(self, visit).await),
            _ => self.transmitter.serve(path, visit).await,
        }
    }

    /// How each source and each party stands.
    pub fn status(&self) -> Json {
        let sources: Json = self.receivers().iter().map(|receiver| receiver.status()).collect();
        serde_json::json!({"sources": sources, "parties": self.transmitter.status()})
    }

    /// Those of the current files. After a reload, or a change of elder, it replaces them, and all that delivers to parties.
    fn receivers(&self) -> Arc<[Arc<Receiver>]> {
        let mut running = self.running.lock();
        let (site, is_elder) = (self.monitor.snapshot().site.clone(), self.monitor.is_elder());
        if let Some(current) = running.as_ref().filter(|old| Arc::ptr_eq(&old.site, &site) && old.is_elder == is_elder)
        {
            return current.receivers.clone();
        }
        let receivers: Arc<[_]> =
            site.peers.sources.iter().map(|source| Receiver::new(self.monitor.clone(), source.clone())).collect();
        let mut tasks = JoinSet::new();
        for receiver in receivers.iter().filter(|receiver| receiver.source.config.manages_stream()) {
            tasks.spawn_on(receiver.clone().keep_stream(), &self.runtime);
        }
        if is_elder {
            for party in &site.peers.parties {
                tasks.spawn_on(self.transmitter.clone().keep_pushing(party.clone()), &self.runtime);
            }
            tasks.spawn_on(self.transmitter.clone().keep_telling(), &self.runtime);
        }
        *running = Some(Running { site, is_elder, receivers: receivers.clone(), _tasks: tasks });
        receivers
    }

    fn receiver(&self, issuer: &str) -> Option<Arc<Receiver>> {
        self.receivers().iter().find(|receiver| receiver.source.config.url() == issuer).cloned()
    }

    /// Notes the visitors, and has them added at the sources. Runs for ever.
    async fn welcome(self: Arc<Self>, mut visitors: mpsc::Receiver<Visitor>) {
        let waiting = Quota::new(VISITORS_WAITING);
        let running = Arc::new(Semaphore::new(VISITORS_AT_ONCE));
        while let Some(visitor) = visitors.recv().await {
            let Some(slot) = waiting.take(&visitor.subject) else { continue };
            let this = self.clone();
            let turn = running.clone().acquire_owned();
            tokio::spawn(async move {
                let _held = (slot, turn.await);
                let subject = visitor.subject.clone();
                this.transmitter.note_sighting(visitor).await;
                this.receivers().iter().for_each(|receiver| receiver.subscribe(&subject));
            });
        }
    }
}

impl Backoff {
    async fn wait(&mut self) {
        const FIRST: Duration = Duration::from_millis(250);
        const LONGEST: Duration = Duration::from_secs(15);
        tokio::time::sleep((FIRST * (1 << self.0)).min(LONGEST)).await;
        self.0 = (self.0 + 1).min(6);
    }
}
