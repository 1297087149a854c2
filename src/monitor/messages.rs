//! Decisions on single MQTT packets, under a connection's grant.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::Guard;
use parking_lot::MutexGuard;

use super::grant::State;
use super::recent::{Allowed, Key};
use super::{Grant, Snapshot};
use crate::clock::Unix;
use crate::config::json::{self, Keys};
use crate::decision::decide;
use crate::facts::Uid;
use crate::reason::{Reason, Verdict};
use crate::routing::{Message, MqttAction, Subscription, Target, Update};
use crate::telemetry::METRICS;

/// Longer topics are denied.
const MAX_TOPIC_BYTES: usize = 4096;
/// How many withheld topics a connection shows in the sessions listing.
const WITHHELD_KEPT: usize = 16;
/// How long a batch may keep its thread and its grant to itself, beyond one decision.
const TIME_SLICE: Duration = Duration::from_millis(1);

/// Decides one batch of packets. It must be made after they were read, and never held across a wait.
pub struct Messages<'a> {
    grant: &'a Grant,
    state: MutexGuard<'a, State>,
    snapshot: Guard<Arc<Snapshot>>,
    now: Unix,
    report: Vec<Update>,
    /// Allowed messages that are still to be counted.
    allowed: u64,
    /// When it first had to ask the policies.
    first_consulted: Option<Instant>,
    is_out_of_time: bool,
}

impl Grant {
    /// Looks at the gate, too.
    pub fn messages(&self) -> Result<Messages<'_>, Reason> {
        // Before the gate, which replaces a caller whose time is up by then: an introspected one goes on.
        let now = self.monitor.clock.now();
        self.check()?;
        loop {
            let (state, snapshot) = (self.held.state.lock(), self.monitor.snapshot());
            if state.is_under(&snapshot) {
                return Ok(Messages {
                    grant: self,
                    state,
                    snapshot,
                    now,
                    report: Vec::new(),
                    allowed: 0,
                    first_consulted: None,
                    is_out_of_time: false,
                });
            }
            // A reload is being settled. Its policies must not meet the old route's topics.
            drop(state);
            self.amend(|_| {})?;
        }
    }

    /// The subject that it was given to.
    pub fn subject(&self) -> Uid {
        self.held.state.lock().terms.caller.identity.uid.clone()
    }

    /// Shows them in the sessions listing, and makes the shared ones part of the grant.
    pub fn set_subscriptions(&self, subscriptions: &[Subscription]) -> Verdict {
        let mut messages = self.messages()?;
        let earlier = std::mem::replace(&mut messages.state.subscriptions, subscriptions.to_vec());
        if messages.state.uses.forget_unsubscribed(&earlier, subscriptions) {
            // A delivery that is remembered as allowed would pass without being noted again.
            messages.state.version = messages.state.terms.version();
        }
        let before = messages.state.terms.mqtt.as_ref().map(|mqtt| mqtt.shares.clone()).unwrap_or_default();
        // A filter that is not allowed as a whole may still deliver only allowed topics; deliveries will tell.
        let watched: BTreeSet<_> = before.iter().collect();
        let is_watched = |filter: &&Message| watched.contains(filter) || messages.would_deliver(filter);
        let shares: Vec<_> = subscriptions
            .iter()
            .filter(|each| each.shared)
            .map(|each| &each.filter)
            .filter(is_watched)
            .cloned()
            .collect();
        drop(messages);
        if shares == before {
            return Ok(());
        }
        self.amend(|terms| terms.mqtt.iter_mut().for_each(|mqtt| mqtt.shares.clone_from(&shares)))
    }
}

impl Messages<'_> {
    /// `payload` is that of a publish whose reports are still to be taken.
    pub fn decide(&mut self, action: MqttAction, message: Message<&str>, payload: &[u8]) -> Verdict {
        let (memo, facts, now) = (&self.grant.monitor.memo, &self.snapshot.facts, self.now);
        let still_holds = |Allowed { reads, until, generation, since }: &Allowed| {
            (*since..*until).contains(&now) && memo.unchanged(reads, *generation, facts)
        };
        if (Key { terms: self.state.version, action, message }).is_allowed(still_holds) {
            self.allowed += 1;
            return Ok(());
        }
        let since = *self.first_consulted.get_or_insert_with(Instant::now);
        let verdict = self.consult(action, message, payload);
        self.is_out_of_time = since.elapsed() >= TIME_SLICE;
        let route = &self.state.terms.route;
        route.counters.count(verdict, 1);
        if verdict.is_err() {
            METRICS.mqtt_dropped.with_label_values(&[route.name.as_str(), action.name()]).inc();
        }
        if verdict.is_err() && action == MqttAction::Receive && message.topic.len() <= MAX_TOPIC_BYTES {
            let withheld = &mut self.state.withheld;
            withheld.retain(|known| known.topic != message.topic);
            withheld.truncate(WITHHELD_KEPT - 1);
            withheld.push_front(message.owned());
        }
        verdict
    }

    /// Whether the batch should end here, so that the thread's other connections get their turn.
    pub fn is_out_of_time(&self) -> bool {
        self.is_out_of_time
    }

    /// The batch must end here: what follows is decided on the facts that this report leaves.
    pub fn has_report(&self) -> bool {
        !self.report.is_empty()
    }

    /// What the last publish reports. It must be stored before the batch is passed on.
    pub fn finish(self) -> Vec<Update> {
        if self.allowed > 0 {
            self.state.terms.route.counters.count(Ok(()), self.allowed);
        }
        self.report
    }

    fn consult(&mut self, action: MqttAction, message: Message<&str>, payload: &[u8]) -> Verdict {
        let (monitor, id, terms) = (&self.grant.monitor, self.grant.id(), &self.state.terms);
        if message.topic.len() > MAX_TOPIC_BYTES {
            return Err(Reason::TooLarge);
        }
        let target = terms.topic_target(action, message.topic)?;
        let question = terms.question(&target, Some(message));
        let decision = match action {
            // A client subscribes once, so remembering would only cost memory.
            MqttAction::Subscribe => Arc::new(decide(&question, &self.snapshot.rules, &self.snapshot.facts, self.now)),
            MqttAction::Publish | MqttAction::Receive => monitor.remembering(&self.snapshot, self.now)(&question),
        };
        if decision.verdict == Err(Reason::Unavailable) {
            monitor.inquire_later(&decision.inquiries);
        }
        monitor.consult_shadow(&self.snapshot, id, terms, &question, decision.verdict, self.now);

        let mut verdict = decision.verdict;
        if verdict.is_ok() && !payload.is_empty() && !target.mapping.reports.is_empty() {
            let updates = self.read_report(&target, payload);
            verdict = updates.map(|updates| self.report = updates);
        }
        if action != MqttAction::Receive {
            monitor.observe(&self.snapshot, terms, verdict, self.now);
        }
        // Messages that flow, and deliveries that keep being withheld, are counted rather than logged.
        let is_news = match action {
            MqttAction::Subscribe => true,
            MqttAction::Publish => verdict.is_err(),
            MqttAction::Receive => {
                verdict.is_err() && self.state.withheld.iter().all(|known| known.topic != message.topic)
            }
        };
        if is_news {
            monitor.log_decision(&self.snapshot, id, terms, &question, verdict, &decision);
        }
        let snapshot = &self.snapshot;
        let leaves_no_trace = !is_news
            && target.mapping.reports.is_empty()
            && snapshot.shadow.is_none()
            && !snapshot.observes_behaviour();
        let shared = (verdict.is_ok() && snapshot.rules.sharing.covers(&target.mapping.resource.kind))
            .then(|| target.resource());
        drop(target);
        if let Some(resource) = shared.filter(|resource| snapshot.facts.owner_of(resource, self.now).is_some()) {
            self.state.uses.note(&resource, action, message);
        }
        if verdict.is_ok() && leaves_no_trace {
            Key { terms: self.state.version, action, message }.remember(Allowed {
                reads: decision.reads.clone(),
                until: decision.until,
                generation: self.snapshot.facts.generation,
                since: self.now,
            });
        }
        verdict
    }

    /// The updates are tried out here, while the message can still be refused on its own.
    fn read_report(&self, target: &Target<'_>, payload: &[u8]) -> Result<Vec<Update>, Reason> {
        if payload.len() > self.state.terms.route.max_body {
            return Err(Reason::TooLarge);
        }
        let updates = json::parse(payload, Keys::AnyCase).ok().and_then(|body| target.updates(&body).ok());
        let mut trial = self.snapshot.facts.draft();
        let fitting = updates.filter(|updates| updates.iter().all(|update| update.apply(&mut trial, self.now).is_ok()));
        fitting.ok_or(Reason::BadRequest).inspect_err(|_| METRICS.reports.with_label_values(&["refused"]).inc())
    }

    /// Whether the deliveries of `filter` are allowed as a whole. The decision is cached.
    pub fn would_deliver(&self, filter: &Message) -> bool {
        let decide = self.grant.monitor.remembering(&self.snapshot, self.now);
        self.state.terms.would_pass(MqttAction::Receive, filter, decide) == Some(Ok(()))
    }
}
