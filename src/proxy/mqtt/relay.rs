//! Moves packets through a session, a read's worth at a time.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use tokio::time::Sleep;

use super::leg::Leg;
use crate::monitor::{Grant, Messages};
use crate::mqtt::{End, Flow, Judge, Output, Session, Splitter, Violation};
use crate::net::UpstreamError;
use crate::proxy::Gateway;
use crate::proxy::pipe::{CHUNK, LINGER, LINGER_AFTER_CUT, with_scratch};
use crate::proxy::websocket::frame;
use crate::quota::Semaphores;
use crate::reason::{Reason, Verdict};
use crate::routing::{Message, MqttAction, Update};
use crate::telemetry::{Direction, METRICS};

/// How long a busy broker has to reach the DISCONNECT that follows a cut. Without it, it sends the will.
const GOODBYE_PATIENCE: Duration = Duration::from_secs(30);
/// After this long a busy connection lets the worker's others go first.
const TIME_SLICE: Duration = Duration::from_millis(1);

pub struct Relay {
    gateway: Arc<Gateway>,
    grant: Grant,
    session: Session,
    legs: Legs,
    from_client: Incoming,
    from_broker: Incoming,
    /// For the CONNACK, and then for the client's keep-alive.
    timer: Pin<Box<Sleep>>,
    heard_client: Instant,
}

struct Legs {
    client: Leg,
    broker: Leg,
}

struct Incoming {
    splitter: Splitter,
    /// The splitter may hold whole packets that had to wait.
    has_backlog: bool,
    /// What the gateway itself has answered this side since its outbox was last empty.
    answered: usize,
}

/// What stops the flow of packets, for a moment or for good.
enum Pause {
    End(End),
    /// It has had its time, and has more to do.
    Yield,
    /// Nothing goes out until these are done: a report may take away others' right to its own message.
    Work {
        report: Vec<Update>,
        token: Option<Vec<u8>>,
        then: Option<End>,
    },
}

/// A failure of one batch, before it is known whose fault a violation is.
enum Failure {
    Splitting(Violation),
    Session(End),
}

impl Relay {
    /// `patience` is for the broker's CONNACK.
    pub fn new(
        gateway: Arc<Gateway>,
        grant: Grant,
        session: Session,
        [client, broker]: [(Leg, Splitter); 2],
        patience: Duration,
    ) -> Box<Self> {
        let incoming = |splitter| Incoming { splitter, has_backlog: true, answered: 0 };
        Box::new(Self {
            gateway,
            grant,
            session,
            legs: Legs { client: client.0, broker: broker.0 },
            from_client: incoming(client.1),
            from_broker: incoming(broker.1),
            timer: Box::pin(tokio::time::sleep(patience)),
            heard_client: Instant::now(),
        })
    }

    pub async fn run(mut self: Box<Self>) {
        let end = loop {
            let pause = poll_fn(|context| {
                with_scratch(|scratch| self.pump(context, scratch)).err().map_or(Poll::Pending, Poll::Ready)
            });
            match pause.await {
                Pause::End(end) => break end,
                Pause::Yield => Box::pin(give_way(&self.grant)).await,
                Pause::Work { report, token, then } => {
                    if let Some(end) = Box::pin(self.work(report, token)).await.err().map(End::Cut).or(then) {
                        break end;
                    }
                }
            }
        };
        Box::pin(self.finish(end)).await;
    }

    /// `Ok` when all that can be done now is done.
    fn pump(&mut self, context: &mut Context<'_>, scratch: &mut [u8]) -> Result<(), Pause> {
        let Poll::Ready(gate) = self.grant.poll_gate(context) else { return Ok(()) };
        gate.map_err(End::Cut)?;
        let since = Instant::now();
        // A round's reads share the writes that follow them.
        while self.take_turn(Direction::FromClient, context, scratch)?
            | self.take_turn(Direction::FromBroker, context, scratch)?
        {
            if since.elapsed() >= TIME_SLICE {
                // What is decided need not wait. An error is met again in the next turn.
                _ = (self.legs.client.pipe.poll_flush(context), self.legs.broker.pipe.poll_flush(context));
                return self.watch_the_time(context).and(Err(Pause::Yield));
            }
        }
        self.watch_the_time(context)
    }

    /// Whether anything was read. A side is read only when the other has taken everything, so a slow
    /// reader slows its sender down; and not while it leaves the gateway's own answers unread.
    fn take_turn(
        &mut self,
        direction: Direction,
        context: &mut Context<'_>,
        scratch: &mut [u8],
    ) -> Result<bool, Pause> {
        let (from, to, incoming) = match direction {
            Direction::FromClient => (&mut self.legs.client, &mut self.legs.broker, &mut self.from_client),
            Direction::FromBroker => (&mut self.legs.broker, &mut self.legs.client, &mut self.from_broker),
        };
        match to.pipe.poll_flush(context) {
            // The side that is gone may have left last words, which its own turn reads.
            Poll::Ready(Err(_)) => to.pipe.discard(),
            Poll::Ready(Ok(())) => {}
            Poll::Pending => return Ok(false),
        }
        if incoming.answered > CHUNK && from.pipe.poll_flush(context).is_pending() {
            return Ok(false);
        }
        if direction == Direction::FromClient && !self.session.is_connected() {
            return Ok(false);
        }
        let before = from.pipe.waiting();
        let bytes = match std::mem::take(&mut incoming.has_backlog) {
            true => Default::default(),
            false => match from.poll_read(context, scratch) {
                Poll::Ready(bytes) => bytes.ok_or(End::Lost(direction))?,
                Poll::Pending => return Ok(false),
            },
        };
        let result = self.process(direction, &bytes);
        let (from, incoming) = match direction {
            Direction::FromClient => (&self.legs.client, &mut self.from_client),
            Direction::FromBroker => (&self.legs.broker, &mut self.from_broker),
        };
        incoming.answered = incoming.answered.min(before) + from.pipe.waiting() - before;
        result.map(|()| true)
    }

    fn process(&mut self, direction: Direction, bytes: &[u8]) -> Result<(), Pause> {
        let Self { grant, session, legs, .. } = self;
        let mut messages = grant.messages().map_err(End::Cut)?;
        let (was_connected, now, mut count, mut token) = (session.is_connected(), Instant::now(), 0, None);
        let incoming = if direction == Direction::FromClient { &mut self.from_client } else { &mut self.from_broker };
        let (mut stopped, waiting) = (false, legs.broker.pipe.waiting());
        let is_resumed = direction == Direction::FromClient && session.is_deciding();
        let resumed = is_resumed.then(|| session.resume(&mut messages, legs).map_err(Failure::Session));
        // An undecided packet leaves a backlog, so nothing has been read that would be lost here.
        let fed = resumed.unwrap_or_else(|| {
            incoming.splitter.feed(bytes, session.max_packet(), |packet| {
                count += 1;
                let flow = match direction {
                    Direction::FromClient => session.on_client(packet, now, &mut messages, legs),
                    Direction::FromBroker => session.on_broker(packet, &mut messages, legs).map(|()| Flow::Continue),
                };
                if let Flow::Reauthenticate(new) = flow.map_err(Failure::Session)? {
                    token = Some(new);
                }
                // Aliases can make a batch far larger than the read that it came in.
                stopped = token.is_some()
                    || messages.has_report()
                    || messages.is_out_of_time()
                    || legs.broker.pipe.waiting() > 2 * CHUNK + waiting;
                Ok(!stopped)
            })
        });
        incoming.has_backlog = stopped || is_resumed;
        if direction == Direction::FromClient && count == 0 && (is_resumed || !bytes.is_empty()) {
            session.heard(now, legs);
        }
        let report = messages.finish();
        METRICS.mqtt_packets(direction).inc_by(count);

        if direction == Direction::FromClient || !was_connected {
            self.heard_client = now;
        }
        if session.is_connected() && !was_connected {
            self.timer.as_mut().reset((now + session.patience().unwrap_or_default()).into());
        }
        let mut then = fed.err().map(|failure| match failure {
            Failure::Splitting(violation) => End::Broke(direction, violation),
            Failure::Session(end) => end,
        });
        if let Some(subscriptions) = session.changed_subscriptions() {
            then = then.or(grant.set_subscriptions(&subscriptions).err().map(End::Cut));
        }
        match then {
            _ if !report.is_empty() || token.is_some() => Err(Pause::Work { report, token, then }),
            Some(end) => Err(end.into()),
            None => Ok(()),
        }
    }

    fn watch_the_time(&mut self, context: &mut Context<'_>) -> Result<(), Pause> {
        let patience = match self.session.patience() {
            _ if !self.session.is_connected() => Duration::ZERO,
            Some(patience) => patience,
            None => return Ok(()),
        };
        while self.timer.as_mut().poll(context).is_ready() {
            // A client is not silent while it is the broker that keeps it from being heard.
            if !self.legs.broker.pipe.is_flushed() {
                self.heard_client = Instant::now();
            }
            if self.heard_client.elapsed() >= patience {
                return Err(End::Silent.into());
            }
            self.timer.as_mut().reset((self.heard_client + patience).into());
        }
        Ok(())
    }

    async fn work(&mut self, report: Vec<Update>, token: Option<Vec<u8>>) -> Verdict {
        let Self { grant, session, legs, .. } = self;
        if !report.is_empty() {
            // The broker's outbox was empty before this batch, so exactly the batch is withdrawn.
            grant.report(report).await.map_err(|refusal| refusal.reason).inspect_err(|_| legs.broker.pipe.discard())?;
        }
        let Some(token) = token else { return Ok(()) };
        tokio::select! {
            biased;
            reason = grant.closed() => Err(reason),
            verdict = grant.reauthenticate(token.trim_ascii()) => verdict.map(|()| session.reauthenticated(legs)),
        }
    }

    async fn finish(self: Box<Self>, end: End) {
        let Self { gateway, grant, session, mut legs, .. } = *self;
        // A cut that comes with another end still decides over the will.
        let end = grant.check().err().filter(|_| end != End::Goodbye).map_or(end, End::Cut);
        session.end(end, &mut legs);
        if let Some(error) = failure_to_open(end).filter(|_| !session.is_connected()) {
            gateway.monitor.record_upstream_error(grant.id(), &grant.route(), &error);
        }
        let (farewell, patience) = match end {
            End::Cut(reason) => {
                grant.cut(reason);
                (frame::close_for(reason), LINGER_AFTER_CUT)
            }
            End::Broke(direction, violation) => {
                METRICS.mqtt_protocol_errors.with_label_values(&[direction.name()]).inc();
                let line = serde_json::json!({"request_id": grant.id(), "direction": direction.name(), "detail": violation.what});
                gateway.monitor.audit.record("mqtt_error", &line);
                ((frame::PROTOCOL_ERROR, ""), LINGER_AFTER_CUT)
            }
            _ => ((frame::NORMAL, ""), LINGER),
        };
        session.leave(&gateway.memories);
        let for_broker = if matches!(end, End::Cut(_)) { GOODBYE_PATIENCE } else { patience };
        tokio::join!(biased; legs.client.close(farewell, patience), legs.broker.close((frame::NORMAL, ""), for_broker), async { drop(grant) });
    }
}

/// Lets the worker's other tasks run. A subject's busy connections take turns, so many get no more time than one.
async fn give_way(grant: &Grant) {
    thread_local!(static BUSY: Semaphores = Semaphores::new(1));
    let turns = BUSY.with(|busy| busy.of(grant.subject()));
    tokio::select! {
        biased;
        _ = grant.closed() => {}
        // Unlike a wake-up by the task itself, this has the worker look for I/O first.
        _turn = turns.acquire() => tokio::task::yield_now().await,
    }
}

/// What the broker did wrong, if `end` came in place of its acceptance.
fn failure_to_open(end: End) -> Option<UpstreamError> {
    match end {
        End::Silent => Some(UpstreamError::Timeout),
        End::Goodbye => Some(UpstreamError::failed("the broker refused the CONNECT")),
        End::Lost(Direction::FromBroker) => Some(UpstreamError::failed("the broker closed without a CONNACK")),
        End::Broke(Direction::FromBroker, violation) => Some(UpstreamError::failed(violation.what)),
        _ => None,
    }
}

impl Output for Legs {
    fn to_client(&mut self, packet: &[u8]) {
        self.client.send(packet);
    }

    fn to_broker(&mut self, packet: &[u8]) {
        self.broker.send(packet);
    }
}

impl Judge for Messages<'_> {
    fn decide(&mut self, action: MqttAction, message: Message<&str>, payload: &[u8]) -> Result<(), Reason> {
        Messages::decide(self, action, message, payload)
    }

    fn prepare_share(&mut self, filter: Message<&str>) {
        self.would_deliver(&filter.owned());
    }

    fn is_out_of_time(&self) -> bool {
        Messages::is_out_of_time(self)
    }
}

impl From<End> for Pause {
    fn from(end: End) -> Self {
        Self::End(end)
    }
}

impl From<Violation> for Failure {
    fn from(violation: Violation) -> Self {
        Self::Splitting(violation)
    }
}
