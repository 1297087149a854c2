//! One client's connection from the CONNECT that was let in: what each packet becomes.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use smol_str::SmolStr;

use super::acks::{Acks, Unanswered};
use super::connect::limit_size;
use super::encode::{self, Writer};
use super::memory::{Memories, SharedMemory, Stamp};
use super::packet::{Ack, Packet, Publish};
use super::properties::{self as property, Properties};
use super::subscribing::{Awaited, Undecided};
use super::{Connect, Version, Violation, code, topic};
use crate::config::DeniedPublish;
use crate::reason::{Reason, Verdict};
use crate::routing::{Message, MqttAction, Subscription};
use crate::telemetry::Direction;

const MAX_ALIASES: usize = 256;
const MAX_ALIASED_BYTES: usize = 4096;
/// Unreleased messages under one packet id, all of which are decided at its PUBREL.
const MAX_HELD_UNDER_AN_ID: usize = 64;

pub trait Judge {
    /// `payload` is empty unless the message is being published just now.
    fn decide(&mut self, action: MqttAction, message: Message<&str>, payload: &[u8]) -> Verdict;

    /// Works out ahead what a shared subscription to `filter` will need decided.
    fn prepare_share(&mut self, _filter: Message<&str>) {}

    /// Whether further decisions should wait for [`Session::resume`].
    fn is_out_of_time(&self) -> bool {
        false
    }
}

/// Takes whole packets.
pub trait Output {
    fn to_client(&mut self, packet: &[u8]);
    fn to_broker(&mut self, packet: &[u8]);
}

/// What the caller must do before the next packet.
#[derive(Debug, PartialEq)]
pub enum Flow {
    Continue,
    /// Verify this token, then call [`Session::reauthenticated`] or end the session.
    Reauthenticate(Vec<u8>),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum End {
    /// A DISCONNECT or a refusing CONNACK, already passed on.
    Goodbye,
    /// The connection that these packets came over is gone.
    Lost(Direction),
    Broke(Direction, Violation),
    /// The client was silent for longer than its keep-alive allows.
    Silent,
    Cut(Reason),
}

pub struct Session {
    pub(super) version: Version,
    connected: bool,
    starts_clean: bool,
    keep_alive: Duration,
    max_packet: usize,
    client_max_packet: usize,
    denied_publish: DeniedPublish,
    assigned_id: Option<SmolStr>,
    auth_method: Option<Box<[u8]>>,
    aliases: BTreeMap<usize, SmolStr>,
    alias_maximum: usize,
    published: Acks,
    delivered: Acks,
    /// For each QoS 2 PUBLISH and each PUBREL passed on, what its answer settles in the memory.
    confirming: Unanswered<Option<Stamp>>,
    releasing: Unanswered<Stamp>,
    pub(super) awaited: Awaited,
    pub(super) undecided: Option<Box<Undecided>>,
    pub(super) memory: SharedMemory,
    pub(super) subscriptions_changed: bool,
    /// When the broker last heard that the client is alive.
    told_broker: Instant,
    own_pings: u32,
}

impl Session {
    /// `assigned_id` is the id that the gateway chose for a version 5 client without one.
    pub fn new(
        connect: &Connect<'_>,
        assigned_id: Option<SmolStr>,
        max_packet: usize,
        denied_publish: DeniedPublish,
        memory: SharedMemory,
        now: Instant,
    ) -> Self {
        Self {
            version: connect.version,
            connected: false,
            starts_clean: connect.starts_clean(),
            keep_alive: Duration::from_secs(connect.keep_alive.into()),
            max_packet,
            client_max_packet: connect.properties.number(property::MAXIMUM_PACKET_SIZE).unwrap_or(usize::MAX),
            denied_publish,
            assigned_id,
            auth_method: connect.properties.get(property::AUTH_METHOD).map(Into::into),
            aliases: BTreeMap::new(),
            alias_maximum: 0,
            published: Acks::default(),
            delivered: Acks::default(),
            confirming: Unanswered::default(),
            releasing: Unanswered::default(),
            awaited: Awaited::new(),
            undecided: None,
            memory,
            subscriptions_changed: false,
            told_broker: now,
            own_pings: 0,
        }
    }

    /// Until the broker has accepted the connection, the client's packets must wait [3.1.4-6].
    pub fn is_connected(&self) -> bool {
        self.connected
    }

    pub fn max_packet(&self) -> usize {
        self.max_packet
    }

    /// How long the client may stay silent [3.1.2-22]; `None` is for ever.
    pub fn patience(&self) -> Option<Duration> {
        Some(self.keep_alive * 3 / 2).filter(|patience| !patience.is_zero())
    }

    /// The subscriptions, if they changed since the last call.
    pub fn changed_subscriptions(&mut self) -> Option<Vec<Subscription>> {
        std::mem::take(&mut self.subscriptions_changed).then(|| self.memory.lock().subscriptions.all().to_vec())
    }

    /// Whether the client's last packet is not fully decided. Its next ones must wait then.
    pub fn is_deciding(&self) -> bool {
        self.undecided.is_some()
    }

    /// Goes on with the packet that is not fully decided, if there is one.
    pub fn resume(&mut self, judge: &mut impl Judge, out: &mut impl Output) -> Result<(), End> {
        self.undecided.take().map_or(Ok(()), |undecided| self.subscribe(*undecided, judge, out))
    }

    pub fn on_client(
        &mut self,
        bytes: &[u8],
        now: Instant,
        judge: &mut impl Judge,
        out: &mut impl Output,
    ) -> Result<Flow, End> {
        let mut out = Watched { inner: out, reached_broker: false };
        let flow = self.take_from_client(bytes, judge, &mut out)?;
        if out.reached_broker {
            self.told_broker = now;
        }
        self.heard(now, &mut out);
        Ok(flow)
    }

    /// A client whose packets are all denied, or whose one large packet is slow in coming, is alive, but
    /// the broker would not know.
    pub fn heard(&mut self, now: Instant, out: &mut impl Output) {
        if !self.keep_alive.is_zero() && now.duration_since(self.told_broker) >= self.keep_alive / 4 {
            out.to_broker(&encode::PINGREQ);
            (self.own_pings, self.told_broker) = (self.own_pings.saturating_add(1), now);
        }
    }

    pub fn on_broker(&mut self, bytes: &[u8], judge: &mut impl Judge, out: &mut impl Output) -> Result<(), End> {
        let broke = |violation| End::Broke(Direction::FromBroker, violation);
        match (Packet::parse(bytes, self.version, Direction::FromBroker).map_err(broke)?, self.connected) {
            (Packet::Connack { code: code::SUCCESS, session_present, properties }, false) => {
                self.accept(bytes, session_present, properties, out)
            }
            (Packet::Connack { .. }, false) | (Packet::Disconnect, true) => {
                out.to_client(bytes);
                return Err(End::Goodbye);
            }
            (Packet::Connack { .. }, true) | (_, false) => {
                return Err(broke(Violation::protocol("CONNACK comes once, and first")));
            }
            (Packet::Publish(publish), _) => self.deliver(bytes, &publish, judge, out)?,
            (Packet::Ack { kind: Ack::Pubrel, id, .. }, _) if self.delivered.finish(id) => {
                out.to_broker(&encode::ack(self.version, Ack::Pubcomp, id, code::SUCCESS));
            }
            (Packet::Ack { kind: Ack::Pubcomp, id, .. }, _) => {
                if let Some(latest) = self.releasing.answer(id) {
                    self.memory.lock().forget(id, |stamp| stamp <= latest);
                }
                out.to_client(bytes);
            }
            (Packet::Ack { kind: kind @ (Ack::Puback | Ack::Pubrec), id, code }, _) => {
                let own = (kind == Ack::Pubrec).then(|| self.confirming.answer(id)).flatten().flatten();
                if let Some(refused) = own.filter(|_| code >= code::FAILURE) {
                    self.memory.lock().forget(id, |stamp| stamp == refused);
                }
                out.to_client(bytes);
                self.published.answered(kind, id, self.version, |ack| out.to_client(ack));
            }
            (Packet::Suback { id, properties, codes }, _) => {
                self.answer_subscribe(bytes, id, properties, codes, out).map_err(broke)?
            }
            (Packet::Pingresp, _) if self.own_pings > 0 => self.own_pings -= 1,
            _ => out.to_client(bytes),
        }
        Ok(())
    }

    pub fn reauthenticated(&self, out: &mut impl Output) {
        let properties = Writer::default().field_property(property::AUTH_METHOD, self.auth_method.as_deref());
        out.to_client(&Writer::default().raw(&[code::SUCCESS]).properties(Version::V5, &properties.0).packet(0xF0));
    }

    /// The last packets. The will fires when the client fails, its token runs out or the gateway stops,
    /// as the device is then offline through no fault of its own; not when its rights are taken away.
    pub fn end(&self, end: End, out: &mut impl Output) {
        if matches!(end, End::Cut(reason) if !matches!(reason, Reason::Expired | Reason::Shutdown)) {
            out.to_broker(&encode::GOODBYE);
        }
        let (code, text) = match end {
            End::Goodbye | End::Lost(Direction::FromClient) => return,
            End::Lost(Direction::FromBroker) if self.connected => return,
            End::Lost(_) | End::Broke(Direction::FromBroker, _) | End::Silent if !self.connected => {
                (code::UNAVAILABLE, "")
            }
            End::Lost(_) | End::Broke(Direction::FromBroker, _) => (code::FAILURE, "the broker broke the protocol"),
            End::Broke(_, violation) => (violation.code, violation.what),
            End::Silent => (code::KEEP_ALIVE_TIMEOUT, "keep-alive timeout"),
            End::Cut(reason @ Reason::Shutdown) => {
                (if self.connected { code::SHUTTING_DOWN } else { code::UNAVAILABLE }, reason.name())
            }
            End::Cut(reason @ (Reason::Unavailable | Reason::BadRequest)) => (code::FAILURE, reason.name()),
            End::Cut(reason) => (code::NOT_AUTHORIZED, reason.name()),
        };
        if !self.connected {
            out.to_client(&encode::refusal(self.version, code));
        } else if self.version == Version::V5 {
            out.to_client(&encode::disconnect(code, text, self.client_max_packet));
        }
    }

    /// Leaves what is known of the broker's session for the next connection to it.
    pub fn leave(self, memories: &Memories) {
        memories.keep(&self.memory);
    }

    fn take_from_client(&mut self, bytes: &[u8], judge: &mut impl Judge, out: &mut impl Output) -> Result<Flow, End> {
        match Packet::parse(bytes, self.version, Direction::FromClient).map_err(End::from)? {
            _ if !self.connected => return Err(Violation::protocol("the connection is not accepted yet").into()),
            Packet::Publish(publish) => self.publish(bytes, publish, judge, out)?,
            Packet::Ack { kind: Ack::Pubrel, id, .. } => self.release(bytes, id, judge, out)?,
            Packet::Ack { kind: kind @ (Ack::Puback | Ack::Pubrec), id, .. } => {
                out.to_broker(bytes);
                self.delivered.answered(kind, id, self.version, |ack| out.to_broker(ack));
            }
            Packet::Subscribe { id, properties, filters } => {
                self.subscribe(Undecided::new(bytes, id, properties, &filters), judge, out)?
            }
            Packet::Unsubscribe { filters } => {
                let subscriptions = &mut self.memory.lock().subscriptions;
                self.subscriptions_changed |=
                    filters.into_iter().filter_map(|filter| subscriptions.remove(filter)).count() > 0;
                out.to_broker(bytes);
            }
            Packet::Auth { code, properties } => {
                let is_renewal = code == code::REAUTHENTICATE
                    && properties.get(property::AUTH_METHOD) == self.auth_method.as_deref();
                let token = properties.get(property::AUTH_DATA).filter(|_| is_renewal && self.auth_method.is_some());
                return Ok(Flow::Reauthenticate(
                    token.ok_or(Violation::protocol("AUTH must renew with the method of the CONNECT"))?.to_vec(),
                ));
            }
            Packet::Disconnect => {
                out.to_broker(bytes);
                return Err(End::Goodbye);
            }
            _ => out.to_broker(bytes),
        }
        Ok(Flow::Continue)
    }

    fn accept(&mut self, bytes: &[u8], session_present: bool, properties: Properties<'_>, out: &mut impl Output) {
        self.connected = true;
        // Version 3.1 does not say whether there was a session.
        if !session_present && (self.version != Version::V31 || self.starts_clean) {
            self.memory.lock().clear();
        }
        self.subscriptions_changed = true;
        if self.version != Version::V5 {
            return out.to_client(bytes);
        }
        if let Some(seconds) = properties.number(property::SERVER_KEEP_ALIVE) {
            self.keep_alive = Duration::from_secs(seconds as u64);
        }
        self.alias_maximum = properties.number(property::TOPIC_ALIAS_MAXIMUM).unwrap_or(0).min(MAX_ALIASES);
        let ours = [
            property::ASSIGNED_CLIENT_ID,
            property::AUTH_METHOD,
            property::AUTH_DATA,
            property::TOPIC_ALIAS_MAXIMUM,
            property::MAXIMUM_PACKET_SIZE,
        ];
        let rewritten = Writer(properties.without(&ours))
            .field_property(property::ASSIGNED_CLIENT_ID, self.assigned_id.as_ref().map(|id| id.as_bytes()))
            .field_property(property::AUTH_METHOD, self.auth_method.as_deref())
            .raw(&[property::TOPIC_ALIAS_MAXIMUM])
            .u16(self.alias_maximum as u16);
        let rewritten = limit_size(rewritten, properties, self.max_packet);
        out.to_client(
            &Writer::default()
                .raw(&[session_present.into(), code::SUCCESS])
                .properties(Version::V5, &rewritten.0)
                .packet(0x20),
        );
    }

    fn publish(
        &mut self,
        bytes: &[u8],
        publish: Publish<'_>,
        judge: &mut impl Judge,
        out: &mut impl Output,
    ) -> Result<(), End> {
        let aliased = self.resolve_alias(&publish)?;
        let publish = Publish { topic: aliased.as_deref().unwrap_or(publish.topic), ..publish };
        let message = Message { topic: topic::destination(publish.topic), qos: publish.qos, retain: publish.retain };
        match ask(judge, MqttAction::Publish, message, publish.payload)? {
            Ok(()) => {
                self.published.passed_on(&publish)?;
                if publish.qos == 2 {
                    let mut memory = self.memory.lock();
                    if memory.held(publish.id).len() >= MAX_HELD_UNDER_AN_ID {
                        let what = "too many messages are unreleased under one packet id";
                        return Err(Violation { code: code::RECEIVE_MAXIMUM_EXCEEDED, what }.into());
                    }
                    self.confirming.note(publish.id, memory.hold(publish.id, message.owned())?);
                }
                if aliased.is_some() {
                    out.to_broker(&encode::without_alias(&publish))
                } else {
                    out.to_broker(bytes)
                }
                Ok(())
            }
            Err(reason) if self.closes_on_denial() => Err(End::Cut(reason)),
            Err(reason) => {
                let code = if matches!(reason, Reason::BadRequest | Reason::TooLarge) {
                    code::BAD_PAYLOAD
                } else {
                    code::NOT_AUTHORIZED
                };
                Ok(self.published.dropped(&publish, code, self.version, |ack| out.to_client(ack))?)
            }
        }
    }

    fn closes_on_denial(&self) -> bool {
        self.version != Version::V5 && self.denied_publish == DeniedPublish::Close
    }

    /// Aliases end at the gateway, since a denied packet can set one that the broker never hears of.
    fn resolve_alias(&mut self, publish: &Publish<'_>) -> Result<Option<SmolStr>, Violation> {
        let Some(alias) = publish.properties.number(property::TOPIC_ALIAS) else { return Ok(None) };
        if !(1..=self.alias_maximum).contains(&alias) || publish.topic.len() > MAX_ALIASED_BYTES {
            return Err(Violation { code: code::BAD_TOPIC_ALIAS, what: "a topic alias is out of range" });
        }
        if !publish.topic.is_empty() {
            self.aliases.insert(alias, publish.topic.into());
        }
        self.aliases.get(&alias).cloned().map(Some).ok_or(Violation::protocol("a topic alias was never set"))
    }

    fn release(&mut self, bytes: &[u8], id: u16, judge: &mut impl Judge, out: &mut impl Output) -> Result<(), End> {
        let (held, latest) = {
            let memory = self.memory.lock();
            (memory.held(id), memory.latest)
        };
        let mut goes_on = !self.published.finish(id);
        for message in &held {
            goes_on = goes_on
                && match ask(judge, MqttAction::Publish, message.borrowed(), &[])? {
                    Err(reason) if self.closes_on_denial() => return Err(End::Cut(reason)),
                    verdict => verdict.is_ok(),
                };
        }
        if goes_on {
            // Forgotten only at the PUBCOMP: this connection may no longer reach the broker.
            self.releasing.note(id, latest);
            out.to_broker(bytes);
        } else {
            out.to_client(&encode::ack(self.version, Ack::Pubcomp, id, code::SUCCESS));
        }
        Ok(())
    }

    fn deliver(
        &mut self,
        bytes: &[u8],
        publish: &Publish<'_>,
        judge: &mut impl Judge,
        out: &mut impl Output,
    ) -> Result<(), End> {
        let message = Message { topic: publish.topic, qos: publish.qos, retain: publish.retain };
        let queued = match ask(judge, MqttAction::Receive, message, &[])? {
            Ok(()) => self.delivered.passed_on(publish).map(|()| out.to_client(bytes)),
            // Left unacknowledged, so that the broker can give it to another member.
            Err(reason)
                if self
                    .memory
                    .lock()
                    .subscriptions
                    .all()
                    .iter()
                    .any(|each| each.shared && each.covers(publish.topic)) =>
            {
                return Err(End::Cut(reason));
            }
            // Acknowledged as a success, or the broker's window would fill up.
            Err(_) => self.delivered.dropped(publish, code::SUCCESS, self.version, |ack| out.to_broker(ack)),
        };
        // It is the client that fails to acknowledge.
        Ok(queued?)
    }
}

/// A refused credential ends the connection, so that messages stay queued instead of being dropped.
pub(super) fn ask(
    judge: &mut impl Judge,
    action: MqttAction,
    message: Message<&str>,
    payload: &[u8],
) -> Result<Verdict, End> {
    match judge.decide(action, message, payload) {
        Err(reason) if reason.is_credential() => Err(End::Cut(reason)),
        verdict => Ok(verdict),
    }
}

/// Unless said otherwise, a violation is the client's.
impl From<Violation> for End {
    fn from(violation: Violation) -> Self {
        Self::Broke(Direction::FromClient, violation)
    }
}

struct Watched<'a, O> {
    inner: &'a mut O,
    reached_broker: bool,
}

impl<O: Output> Output for Watched<'_, O> {
    fn to_client(&mut self, packet: &[u8]) {
        self.inner.to_client(packet);
    }

    fn to_broker(&mut self, packet: &[u8]) {
        self.reached_broker = true;
        self.inner.to_broker(packet);
    }
}
