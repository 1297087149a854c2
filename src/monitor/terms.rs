//! What a stream was let in on, and whether it would be let in again.

use std::sync::{Arc, LazyLock};

use smol_str::SmolStr;

use super::Snapshot;
use crate::clock::{NEVER, Unix};
use crate::decision::{Decision, Mqtt, Question};
use crate::facts::FactKey;
use crate::identity::{Basis, Caller};
use crate::reason::{Reason, Verdict};
use crate::routing::{Message, MqttAction, Request, Route, Target};
use crate::unique::Serial;

#[derive(Clone)]
pub struct Terms {
    pub caller: Arc<Caller>,
    pub route: Arc<Route>,
    pub request: Request,
    pub mqtt: Option<Box<MqttTerms>>,
}

#[derive(Clone)]
pub struct MqttTerms {
    pub client_id: SmolStr,
    /// The broker can send it at any moment, so the right to publish it must last as long as the connection.
    pub will: Option<Message>,
    /// Shared subscriptions. What is withheld from a member is lost to its group, so it must keep `receive`.
    pub shares: Vec<Message>,
}

/// The decisions behind a verdict.
#[derive(Clone)]
pub(super) struct Standing {
    pub verdict: Verdict,
    pub main: Arc<Decision>,
    /// For the will and shared subscriptions.
    pub further: Vec<Arc<Decision>>,
}

impl Terms {
    /// Only messages need it, and other streams should not touch the shared counter.
    pub(super) fn version(&self) -> Serial {
        if self.mqtt.is_some() { Serial::next() } else { self.route.mapping.serial }
    }

    pub(super) fn question<'a>(&'a self, target: &'a Target<'a>, message: Option<Message<&'a str>>) -> Question<'a> {
        let mqtt = self.mqtt.as_ref().map(|mqtt| Mqtt { client_id: &mqtt.client_id, message });
        Question { identity: &self.caller.identity, target, request: Some(&self.request), mqtt, overlay: None }
    }

    pub(super) fn topic_target(&self, action: MqttAction, topic: &str) -> Result<Target<'_>, Reason> {
        self.route.broker.as_ref().and_then(|broker| broker.topics.target(topic, action)).ok_or(Reason::NoRoute)
    }

    /// The verdict on a message, or on the deliveries of a filter; `None` for a filter that spans resources.
    pub(super) fn would_pass(
        &self,
        action: MqttAction,
        message: &Message,
        decide: impl Fn(&Question<'_>) -> Arc<Decision>,
    ) -> Option<Verdict> {
        match self.topic_target(action, &message.topic) {
            Ok(target) if target.id.contains(['+', '#']) => None,
            Ok(target) => Some(decide(&self.question(&target, Some(message.borrowed()))).verdict),
            Err(reason) => Some(Err(reason)),
        }
    }

    /// `target` is what the request asks of `self.route`.
    pub(super) fn standing(&self, target: &Target<'_>, decide: impl Fn(&Question<'_>) -> Arc<Decision>) -> Standing {
        if matches!(self.caller.basis, Basis::Public) {
            return Standing::of_anyone(&self.route);
        }
        let main = decide(&self.question(target, None));
        let mut further = Vec::new();
        let meant = self.route.audience.as_ref().zip(self.caller.identity.audiences.as_ref());
        let is_misdirected = meant.is_some_and(|(ours, audiences)| !audiences.contains(ours));
        let verdict = match self.route.client_cert && self.caller.identity.certificate.is_none() {
            true => Err(Reason::NoCredentials),
            false if is_misdirected => Err(Reason::InvalidToken),
            false => main.verdict,
        };
        let verdict = verdict.and_then(|()| {
            let Some(mqtt) = &self.mqtt else { return Ok(()) };
            let will = mqtt.will.iter().map(|will| (MqttAction::Publish, will));
            will.chain(mqtt.shares.iter().map(|share| (MqttAction::Receive, share))).try_for_each(
                |(action, message)| {
                    let decision =
                        decide(&self.question(&self.topic_target(action, &message.topic)?, Some(message.borrowed())));
                    further.push(decision.clone());
                    decision.verdict
                },
            )
        });
        Standing { verdict, main, further }
    }

    /// Brings the caller and the route up to `snapshot`, and decides as for a new request.
    pub(super) fn review(
        &mut self,
        snapshot: &Snapshot,
        now: Unix,
        decide: impl Fn(&Question<'_>) -> Arc<Decision>,
    ) -> Result<Standing, Reason> {
        let (route, target) = snapshot.site.router.locate(&self.request, &self.route.name)?;
        if !Arc::ptr_eq(route, &self.route) {
            self.check_successor(route)?;
            self.route = route.clone();
            let forwarded = self.request.http.as_ref().and_then(|http| http.client(&snapshot.site.config));
            self.request.address = forwarded.unwrap_or(self.request.address);
        }
        if let Some((http, page)) = self.request.http.as_ref().and_then(|http| Some((http, http.page.as_ref()?))) {
            match self.caller.basis {
                Basis::SignIn { .. } => page.check(true, &http.method, route, &snapshot.site.config)?,
                Basis::Certificate => page.check(false, &http.method, route, &snapshot.site.config)?,
                Basis::Token(_) | Basis::Introspected { .. } | Basis::Public => {}
            }
        }
        if let Some(caller) = snapshot.update(&self.caller, now)? {
            self.caller = caller;
        }
        Ok(self.standing(&target, decide))
    }

    /// The stream stays tied to the upstream it was opened to. So a permit on another route, which leads
    /// elsewhere, says nothing about it.
    fn check_successor(&self, next: &Route) -> Verdict {
        let is_same_door =
            next.name == self.route.name || next.upstream.leads_to_the_same_servers(&self.route.upstream);
        if !is_same_door || next.broker.is_some() != self.mqtt.is_some() {
            return Err(Reason::NoRoute);
        }
        let carries_commands = self.request.http.as_ref().is_some_and(|request| request.upgrade || !request.is_read());
        if carries_commands && next.action_field.is_some() && next.action_field != self.route.action_field {
            return Err(Reason::BadRequest);
        }
        Ok(())
    }
}

impl Standing {
    /// It rests on no fact, so only a reload can end it.
    fn of_anyone(route: &Route) -> Self {
        static OPEN: LazyLock<Arc<Decision>> = LazyLock::new(|| {
            let (findings, seen, reads, inquiries, weighed) = Default::default();
            Arc::new(Decision { verdict: Ok(()), trust: None, findings, seen, reads, until: NEVER, inquiries, weighed })
        });
        let verdict = if route.public { Ok(()) } else { Err(Reason::NoCredentials) };
        Self { verdict, main: OPEN.clone(), further: Vec::new() }
    }

    pub fn until(&self) -> Unix {
        self.further.iter().map(|decision| decision.until).fold(self.main.until, Unix::min)
    }

    pub fn reads(&self) -> impl Iterator<Item = FactKey> {
        self.main.reads.iter().chain(self.further.iter().flat_map(|decision| &*decision.reads)).copied()
    }

    /// The decision that the verdict comes from.
    pub fn deciding(&self) -> &Arc<Decision> {
        self.further.last().filter(|last| last.verdict.is_err()).unwrap_or(&self.main)
    }
}
