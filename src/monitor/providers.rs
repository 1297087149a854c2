//! What requests need of federation: answers to wait for, and a word on who has come.
//!
//! The protocols lie a layer up, so both travel through a queue.

use std::collections::BTreeSet;
use std::hash::BuildHasher;
use std::net::IpAddr;
use std::sync::OnceLock;

use quick_cache::sync::Cache;
use smol_str::{SmolStr, ToSmolStr};
use tokio::sync::{mpsc, oneshot};

use super::{Monitor, Snapshot};
use crate::clock::Unix;
use crate::config::Place;
use crate::decision::{Mqtt, Question, decide};
use crate::facts::{FactKey, Identity, Inquiry, Trace, network_of, uid};
use crate::reason::{Reason, Verdict};
use crate::routing::{Mapping, Message, MqttAction, Request};

/// For each of the two. One more inquiry is refused at once, and one more visitor is noted at a later request.
const QUEUE: usize = 4096;
const VISITORS_KEPT: usize = 100_000;
const NOTED_EVERY: i64 = 60;

/// An inquiry, and where to say that it is answered.
pub type Call = (Inquiry, oneshot::Sender<()>);

pub struct Calls {
    pub inquiries: mpsc::Receiver<Call>,
    pub visitors: mpsc::Receiver<Visitor>,
}

#[derive(Hash)]
pub struct Visitor {
    /// The subject's id.
    pub subject: SmolStr,
    /// These are present if the request was allowed, and the person shares them.
    pub network: Option<SmolStr>,
    pub device: Option<SmolStr>,
}

#[derive(Default)]
pub(super) struct Providers(OnceLock<Line>);

struct Line {
    inquiries: mpsc::Sender<Call>,
    visitors: mpsc::Sender<Visitor>,
    /// When each visitor was last passed on, by its hash.
    noted: Cache<u64, Unix>,
    /// When a message last had each inquiry made, by its hash.
    retried: Cache<u64, Unix>,
    hasher: foldhash::quality::RandomState,
}

impl Monitor {
    /// The other ends of the queues. Only the first caller's ever get anything.
    pub fn take_calls(&self) -> Calls {
        let ((inquiries, asked), (visitors, come)) = (mpsc::channel(QUEUE), mpsc::channel(QUEUE));
        self.providers.0.get_or_init(|| Line {
            inquiries,
            visitors,
            noted: Cache::new(VISITORS_KEPT),
            retried: Cache::new(QUEUE),
            hasher: Default::default(),
        });
        Calls { inquiries: asked, visitors: come }
    }

    /// Has the providers asked that the decision on this HTTP request needs.
    pub async fn inquire_for(&self, identity: &Identity, request: &Request) -> Verdict {
        let inquiries = {
            let snapshot = self.snapshot();
            let located = snapshot.site.router.locate(request, "").ok().filter(|_| snapshot.rules.ask_providers());
            let Some((_, target)) = located else { return Ok(()) };
            let question = Question { identity, target: &target, request: Some(request), mqtt: None, overlay: None };
            self.remembering(&snapshot, self.clock.now())(&question).inquiries.to_vec()
        };
        self.inquire(inquiries).await
    }

    /// Has the providers asked that an MQTT connection and its messages could need. Only the former must answer.
    pub async fn inquire_for_connection(&self, identity: &Identity, request: &Request, route: &str) -> Verdict {
        let (needed, foreseen) = {
            let snapshot = self.snapshot();
            let now = self.clock.now();
            let is_asking = snapshot.rules.ask_providers() && snapshot.facts.check_credential(identity, now).is_ok();
            let located = snapshot.site.router.locate(request, route).ok().filter(|_| is_asking);
            let Some((route, target)) = located else { return Ok(()) };
            let mqtt = Mqtt { client_id: "", message: None };
            let question =
                Question { identity, target: &target, request: Some(request), mqtt: Some(mqtt), overlay: None };
            let needed = decide(&question, &snapshot.rules, &snapshot.facts, now).inquiries.to_vec();
            let mqtt = Some(Mqtt { message: Some(Message { topic: "", qos: 0, retain: false }), ..mqtt });
            let mut foreseen = BTreeSet::new();
            for mapping in route.mappings().skip(1) {
                for action in [MqttAction::Publish, MqttAction::Subscribe, MqttAction::Receive] {
                    let target = mapping.target(Vec::new(), action.name());
                    let question = Question { target: &target, mqtt, ..question };
                    foreseen.extend(snapshot.rules.foresee_inquiries(&question, &snapshot.facts, now));
                }
            }
            foreseen.retain(|inquiry| !needed.contains(inquiry));
            (needed, foreseen)
        };
        let (verdict, _may_not_be_needed) = tokio::join!(self.inquire(needed), self.inquire(Vec::from_iter(foreseen)));
        verdict
    }

    /// Has the providers asked, at most once a second, for whose answers a message was refused. It does not wait.
    pub fn inquire_later(&self, inquiries: &[Inquiry]) {
        let Some(line) = self.providers.0.get() else { return };
        let now = self.clock.now();
        for inquiry in inquiries {
            let key = line.hasher.hash_one(inquiry);
            if line.retried.get(&key) != Some(now)
                && line.inquiries.try_send((inquiry.clone(), oneshot::channel().0)).is_ok()
            {
                line.retried.insert(key, now);
            }
        }
    }

    /// Has the providers asked that the admin API and the gateway's own pages could need for this caller.
    pub async fn inquire_about(&self, identity: &Identity, address: IpAddr) -> Verdict {
        let inquiries = {
            let snapshot = self.snapshot();
            let now = self.clock.now();
            if !snapshot.rules.ask_providers() || snapshot.facts.check_credential(identity, now).is_err() {
                return Ok(());
            }
            let own = ["inspect", "administer", "consent", "link"].map(|action| (&*uid::WATCHGATE, action));
            let shared = snapshot.rules.sharing.types().map(|kind| (kind, "share"));
            let request = Request { http: None, address };
            let mut inquiries = BTreeSet::new();
            for (kind, action) in own.into_iter().chain(shared) {
                let mapping = Mapping::direct(&uid::new(kind, ""), Place::file(&snapshot.site.config.source.path));
                let target = mapping.target(Vec::new(), action);
                let question =
                    Question { identity, target: &target, request: Some(&request), mqtt: None, overlay: None };
                inquiries.extend(snapshot.rules.foresee_inquiries(&question, &snapshot.facts, now));
            }
            inquiries
        };
        self.inquire(Vec::from_iter(inquiries)).await
    }

    /// `allowed_from` is the address of a request that was let in.
    pub fn note_visitor(&self, snapshot: &Snapshot, identity: &Identity, allowed_from: Option<IpAddr>) -> Option<()> {
        let (settings, subject) = (&snapshot.site.config.settings, uid::id(&identity.uid));
        let is_added =
            settings.signal_sources.iter().any(|source| source.adds_subjects() && source.speaks_of(&identity.issuer));
        let person =
            allowed_from.filter(|_| !settings.parties.is_empty()).and_then(|_| snapshot.facts.person_of(subject));
        let line = self.providers.0.get().filter(|_| is_added || person.is_some())?;
        let shares = |trace| person.is_some_and(|person| person.shares(trace, &settings.parties));
        let visitor = Visitor {
            subject: subject.into(),
            network: allowed_from.filter(|_| shares(Trace::Network)).map(|address| network_of(address).to_smolstr()),
            device: identity.device().filter(|_| shares(Trace::Device)),
        };
        let (key, now) = (line.hasher.hash_one(&visitor), self.clock.now());
        let pause = NOTED_EVERY.min(settings.federation.usual_after().max(1));
        if line.noted.get(&key).is_none_or(|at| !(0..pause).contains(&(now - at))) {
            line.visitors.try_send(visitor).ok()?;
            line.noted.insert(key, now);
        }
        Some(())
    }

    /// Those on which an open stream rests. Blocks.
    pub fn needed_by_streams(&self, mut inquiries: Vec<Inquiry>) -> Vec<Inquiry> {
        let mut index = self.index.lock();
        index.collect(&self.inboxes, self.clock.now());
        inquiries.retain(|inquiry| index.is_read(FactKey::answer(inquiry)));
        inquiries
    }

    /// Returns when each is answered or its time is up. Without any answer, the decision that follows refuses.
    /// One that is overdue would still serve that decision, but it lingers only for the streams that are open.
    async fn inquire(&self, inquiries: Vec<Inquiry>) -> Verdict {
        let ask = |inquiry: &Inquiry| {
            let (snapshot, (done, answered)) = (self.snapshot(), oneshot::channel());
            let source = snapshot.rules.sources.iter().find(|source| source.url() == inquiry.source)?;
            self.providers.0.get()?.inquiries.try_send((inquiry.clone(), done)).ok()?;
            Some(tokio::time::timeout(source.timeout().0, answered))
        };
        let is_due =
            |inquiry: &Inquiry| self.snapshot().facts.answers.get(inquiry).map(|answer| answer.due <= self.clock.now());
        let due = inquiries.iter().filter(|inquiry| is_due(inquiry) != Some(false));
        let waits: Vec<_> = due.map(|inquiry| (inquiry, ask(inquiry))).collect();
        for (inquiry, wait) in waits {
            let is_answered = match wait {
                Some(wait) => matches!(wait.await, Ok(Ok(()))),
                None => false,
            };
            if !is_answered && is_due(inquiry) == Some(true) {
                return Err(Reason::Unavailable);
            }
        }
        Ok(())
    }
}
