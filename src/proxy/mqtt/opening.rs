//! From a new connection to a session: the CONNECT is read and decided before any broker hears of it.

use std::future::poll_fn;
use std::net::IpAddr;
use std::sync::Arc;
use std::task::{Poll, ready};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::FutureExt;
use smol_str::SmolStr;

use super::leg::Leg;
use super::relay::Relay;
use crate::config::Scheme;
use crate::identity::{Presented, is_token_shaped};
use crate::monitor::{Credentials, Grant, MqttTerms, Refusal, Terms};
use crate::mqtt::{self, Connect, Login, Session, Splitter, Version, Violation, code};
use crate::net::{Moment, UpstreamError};
use crate::proxy::limiter::Seat;
use crate::proxy::pipe::{CHUNK, LINGER_AFTER_CUT, Pipe, with_scratch};
use crate::proxy::websocket::frame::{self, Sender};
use crate::proxy::{Gateway, http};
use crate::reason::Reason;
use crate::routing::{Request, Route};
use crate::telemetry::{Direction, METRICS, RequestId, StreamKind};
use crate::unique;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// Room for a large token beside a will of the largest size.
const MAX_CONNECT_BYTES: usize = 192 << 10;
/// For the broker's handshake and again for its CONNACK, unless the route's `timeout` is shorter.
const BROKER_TIMEOUT: Duration = Duration::from_secs(30);

struct Opening {
    gateway: Arc<Gateway>,
    id: RequestId,
    request: Request,
    /// The route of a native listener.
    listener_route: SmolStr,
    /// What the client showed before its CONNECT.
    shown: Credentials<'static>,
}

/// A CONNECT that was let in.
struct Admitted {
    grant: Grant,
    seat: Seat,
    route: Arc<Route>,
    broker_id: String,
    assigned_id: Option<SmolStr>,
}

pub async fn serve_native(
    gateway: Arc<Gateway>,
    pipe: Pipe,
    address: IpAddr,
    route: SmolStr,
    certificate: Option<Arc<Presented>>,
) {
    let opening = Opening {
        gateway,
        id: RequestId::random(),
        request: Request { http: None, address },
        listener_route: route,
        shown: Credentials { certificate, ..Credentials::default() },
    };
    opening.run(Leg::plain(pipe), Bytes::new()).await;
}

pub async fn serve_websocket(
    gateway: Arc<Gateway>,
    pipe: Pipe,
    early: Bytes,
    id: RequestId,
    request: Request,
    shown: Credentials<'static>,
) {
    Opening { gateway, id, request, listener_route: SmolStr::default(), shown }
        .run(Leg::websocket(pipe, Sender::Server), early)
        .await;
}

impl Opening {
    /// The relay gets a task of its own, which is far smaller than this one.
    async fn run(self, mut client: Leg, early: Bytes) {
        let mut from_client = Splitter::default();
        from_client.hold(&client.unframe(&mut early.to_vec()));
        let first = match tokio::time::timeout(CONNECT_TIMEOUT, first_packet(&mut client, &mut from_client)).await {
            Ok(Ok(Some(packet))) => packet,
            Ok(Err(violation)) => return self.turn_away_malformed(client, None, violation).await,
            Ok(Ok(None)) | Err(_) => return client.close((frame::NORMAL, ""), LINGER_AFTER_CUT).await,
        };
        METRICS.mqtt_packets(Direction::FromClient).inc();
        let connect = match Connect::parse(&first) {
            Ok(connect) => connect,
            Err((version, violation)) => return self.turn_away_malformed(client, version, violation).await,
        };
        let Admitted { grant, seat, route, broker_id, assigned_id } = match self.admit(&connect).await {
            Ok(admitted) => admitted,
            Err(reason) => return turn_away(client, connect.version, reason).await,
        };
        let patience = route.timeout.min(BROKER_TIMEOUT);
        let dialled = tokio::select! {
            biased;
            reason = grant.closed() => Err(reason),
            dialled = dial(&route, patience) => dialled.inspect_err(|error| self.gateway.monitor.record_upstream_error(self.id, &route, error)).map_err(|error| error.reason()),
        };
        let ((mut broker, from_broker), settings) = match dialled.and_then(|dialled| {
            grant.check().and(route.broker.as_ref().ok_or(Reason::NoRoute)).map(|settings| (dialled, settings))
        }) {
            Ok(ready) => ready,
            Err(reason) => {
                drop((grant, seat));
                return turn_away(client, connect.version, reason).await;
            }
        };
        let login = Login {
            client_id: &broker_id,
            username: settings.username.as_deref(),
            password: settings.password.as_deref(),
        };
        broker.send(&connect.for_broker(&login, settings.max_packet));
        let memory = self.gateway.memories.recall(&route.name, &broker_id);
        let session =
            Session::new(&connect, assigned_id, settings.max_packet, settings.denied_publish, memory, Instant::now());
        let relay = Relay::new(self.gateway, grant, session, [(client, from_client), (broker, from_broker)], patience);
        tokio::spawn(relay.run().map(|()| drop(seat)));
    }

    async fn admit(&self, connect: &Connect<'_>) -> Result<Admitted, Reason> {
        let monitor = &self.gateway.monitor;
        let refuse = |refusal: Refusal| {
            let snapshot = monitor.snapshot();
            let route =
                snapshot.site.router.locate(&self.request, &self.listener_route).ok().map(|(route, _)| &**route);
            monitor.record_refusal(self.id, &self.request, route, &refusal);
            refusal.reason
        };
        // Beside a token on the upgrade, some clients send a password that means nothing.
        let password = connect
            .password
            .filter(|password| !password.is_empty() && (self.shown.token.is_none() || is_token_shaped(password)));
        let token = connect.authentication_data().or(password).or(self.shown.token.as_deref());
        // A proof on the upgrade is for the token that came with it.
        let dpop = self.shown.dpop.clone().filter(|_| token == self.shown.token.as_deref());
        let credentials =
            Credentials { token: token.map(|token| token.trim_ascii().into()), dpop, ..self.shown.clone() };
        let client = self.gateway.limiter.client(self.request.address, &monitor.snapshot().site.config);
        client.may_try(monitor, &monitor.snapshot(), &credentials).map_err(refuse)?;
        let caller = (monitor.authenticate(&credentials).await)
            .map_err(|refusal| refuse(client.failed(refusal, monitor.snapshot().limits())))?;
        let inquired = monitor.inquire_for_connection(&caller.identity, &self.request, &self.listener_route).await;
        inquired.map_err(|reason| refuse(reason.into()))?;

        let snapshot = monitor.snapshot();
        let caller = monitor.identify(&snapshot, &credentials).map_err(|rejection| refuse(rejection.into()))?;
        let located = snapshot
            .site
            .router
            .locate(&self.request, &self.listener_route)
            .ok()
            .filter(|(route, _)| route.broker.is_some());
        let (route, target) = located.ok_or_else(|| refuse(Reason::NoRoute.into()))?;
        // An id from the broker could not be bound to the subject when the client comes back with it.
        let assigned_id =
            (connect.version == Version::V5 && connect.client_id.is_empty()).then(|| SmolStr::from(unique::label(23)));
        let client_id = assigned_id.clone().unwrap_or_else(|| connect.client_id.into());
        let broker_id = caller.identity.broker_client_id(&client_id);
        let mqtt =
            Some(Box::new(MqttTerms { client_id, will: connect.will.map(|will| will.owned()), shares: Vec::new() }));
        let (limits, now) = (snapshot.limits(), Moment::now());
        let seat = self.gateway.limiter.seat(&client, &caller, limits, now).map_err(refuse)?;
        let terms = Terms { caller, route: route.clone(), request: self.request.clone(), mqtt };
        let decided = monitor.admit(&snapshot, self.id, terms, &target, StreamKind::Mqtt);
        let grant = seat.charge(decided, limits, now).map_err(|refusal| refusal.reason)?;
        Ok(Admitted { grant, seat, route: route.clone(), broker_id, assigned_id })
    }

    async fn turn_away_malformed(&self, mut client: Leg, version: Option<Version>, violation: Violation) {
        METRICS.mqtt_protocol_errors.with_label_values(&[Direction::FromClient.name()]).inc();
        self.gateway.monitor.record_refusal(
            self.id,
            &self.request,
            None,
            &Refusal::because(Reason::BadRequest, violation.what),
        );
        version.into_iter().for_each(|version| client.send(&mqtt::refusal(version, violation.code)));
        client.close((frame::PROTOCOL_ERROR, ""), LINGER_AFTER_CUT).await;
    }
}

/// Whatever the client sent behind its CONNECT is discarded with the connection [3.1.4-6].
async fn turn_away(mut client: Leg, version: Version, reason: Reason) {
    let code = match reason {
        Reason::InvalidToken | Reason::Expired => code::BAD_CREDENTIALS,
        Reason::BadGateway | Reason::UpstreamTimeout | Reason::Shutdown | Reason::Unavailable => code::UNAVAILABLE,
        Reason::TooManyStreams => code::QUOTA_EXCEEDED,
        Reason::RateLimited | Reason::TooManyFailures => code::CONNECTION_RATE_EXCEEDED,
        _ => code::NOT_AUTHORIZED,
    };
    client.send(&mqtt::refusal(version, code));
    client.close(frame::close_for(reason), LINGER_AFTER_CUT).await;
}

/// `None` if the client leaves first. What follows the packet stays in `splitter`.
async fn first_packet(client: &mut Leg, splitter: &mut Splitter) -> Result<Option<Vec<u8>>, Violation> {
    poll_fn(|context| {
        with_scratch(|scratch| {
            let (mut first, mut bytes) = (None, Vec::new());
            loop {
                splitter.feed::<Violation>(&bytes, MAX_CONNECT_BYTES, |packet| {
                    Ok(first.replace(packet.to_vec()).is_some())
                })?;
                // A client that sends pings and reads no pongs is not worth the memory.
                if first.is_some()
                    || matches!(client.pipe.poll_flush(context), Poll::Ready(Err(_)))
                    || client.pipe.waiting() > CHUNK
                {
                    return Poll::Ready(Ok(first));
                }
                let Some(more) = ready!(client.poll_read(context, scratch)) else { return Poll::Ready(Ok(None)) };
                bytes = more.into_owned();
            }
        })
    })
    .await
}

async fn dial(route: &Route, patience: Duration) -> Result<(Leg, Splitter), UpstreamError> {
    let (endpoint, socket) = route.upstream.connect_any().await?;
    let mut splitter = Splitter::default();
    if !matches!(endpoint.url.scheme, Scheme::Ws | Scheme::Wss) {
        return Ok((Leg::plain(Pipe::new(socket, None)), splitter));
    }
    let handshake = tokio::time::timeout(patience, http::dial_websocket(socket, &endpoint.url));
    let (pipe, early) = handshake.await.map_err(|_| UpstreamError::Timeout)??;
    let mut leg = Leg::websocket(pipe, Sender::Client);
    splitter.hold(&leg.unframe(&mut early.to_vec()));
    Ok((leg, splitter))
}
