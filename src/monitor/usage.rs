//! Questions about all open streams: who is using a resource, and whose deliveries a change would pause.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use smol_str::SmolStr;

use super::edit::Cut;
use super::grant::Held;
use super::nodes::Question;
use super::settle::afresh;
use super::{Monitor, Snapshot};
use crate::clock::Unix;
use crate::facts::{FactKey, Uid, uid};
use crate::routing::{Message, MqttAction, Subscription};

/// For each MQTT connection.
const USES_KEPT: usize = 4096;

/// The resources with an owner that an MQTT connection was let at, and whether it published, with one message each.
#[derive(Default)]
pub struct Uses(BTreeMap<(FactKey, bool), Message>);

/// One open stream on a resource.
#[derive(Serialize, Deserialize)]
pub struct Usage {
    /// The subject's id.
    pub who: SmolStr,
    pub action: SmolStr,
    pub since: Unix,
    /// The connection stays, but gets nothing of this resource just now.
    pub is_suspended: bool,
}

#[derive(Serialize)]
pub struct Suspension {
    #[serde(flatten)]
    stream: Cut,
    filter: SmolStr,
}

impl Uses {
    pub(super) fn note(&mut self, resource: &Uid, action: MqttAction, message: Message<&str>) {
        if self.0.len() < USES_KEPT {
            self.0.insert((FactKey::entity(resource), action == MqttAction::Publish), message.owned());
        }
    }

    /// Returns whether it forgot any.
    pub(super) fn forget_unsubscribed(&mut self, before: &[Subscription], after: &[Subscription]) -> bool {
        let known = self.0.len();
        if after.len() < before.len() {
            let is_covered = |all: &[Subscription], topic: &str| all.iter().any(|each| each.covers(topic));
            self.0.retain(|(_, publishes), Message { topic, .. }| {
                *publishes || !is_covered(before, topic) || is_covered(after, topic)
            });
        }
        self.0.len() < known
    }
}

impl Monitor {
    /// Looks at every open stream of every node, so it blocks. Also says whether every node answered.
    pub fn usage_of(&self, resource: &Uid) -> (Vec<Usage>, bool) {
        let (elsewhere, unreached) = self.ask::<Vec<Usage>>(&Question::Usage(resource.into()));
        (self.usage_here(resource).into_iter().chain(elsewhere.into_iter().flatten()).collect(), unreached.is_empty())
    }

    pub(super) fn usage_here(&self, resource: &Uid) -> Vec<Usage> {
        let (snapshot, now, key) = (self.snapshot.load_full(), self.clock.now(), FactKey::entity(resource));
        let mut found = Vec::new();
        for held in self.open_grants() {
            let state = held.state.lock();
            let terms = &state.terms;
            let usage = |action: &str, is_suspended| Usage {
                who: uid::id(&terms.caller.identity.uid).into(),
                action: action.into(),
                since: held.opened,
                is_suspended,
            };
            // Every decision on a resource that can be shared reads it.
            if state.standing.main.reads.binary_search(&key).is_ok() {
                let target = terms.route.target(terms.request.http.as_ref());
                found.extend(
                    target.filter(|target| target.resource() == *resource).map(|target| usage(&target.action, false)),
                );
            }
            for ((_, publishes), message) in state.uses.0.range((key, false)..=(key, true)) {
                let action = if *publishes { MqttAction::Publish } else { MqttAction::Receive };
                let verdict = terms.would_pass(action, message, self.remembering(&snapshot, now));
                found.push(usage(action.name(), verdict != Some(Ok(()))));
            }
        }
        found
    }

    /// The MQTT subscriptions that deliver now and would not under `imagined`, on connections that stay. Blocks.
    pub fn suspensions(&self, imagined: &Snapshot) -> Vec<Suspension> {
        let (current, now, mut found) = (self.snapshot.load_full(), self.clock.now(), Vec::new());
        for held in self.open_grants() {
            let state = held.state.lock();
            let delivers = |each: &&Subscription| {
                state.terms.would_pass(MqttAction::Receive, &each.filter, self.remembering(&current, now))
                    == Some(Ok(()))
            };
            let delivering: Vec<_> = state.subscriptions.iter().filter(delivers).cloned().collect();
            if delivering.is_empty() {
                continue;
            }
            let mut terms = state.terms.clone();
            drop(state);
            if terms.review(imagined, now, afresh(imagined, now)).is_ok_and(|standing| standing.verdict.is_ok()) {
                found.extend(delivering.into_iter().filter_map(|each| {
                    let reason = terms.would_pass(MqttAction::Receive, &each.filter, afresh(imagined, now))?.err()?;
                    Some(Suspension { stream: Cut::new(&held, &terms, reason), filter: each.written })
                }));
            }
        }
        found
    }

    pub(super) fn open_grants(&self) -> Vec<Arc<Held>> {
        let mut index = self.index.lock();
        index.collect(&self.inboxes, self.clock.now());
        index.all()
    }
}
