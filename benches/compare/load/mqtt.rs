//! MQTT 3.1.1 through the proxy to Mosquitto.

use std::net::SocketAddr;
use std::time::Duration;

use bytes::BytesMut;
use futures_util::future::try_join_all;
use mqttbytes::QoS;
use mqttbytes::v4::{self, ConnectReturnCode, Packet, SubscribeReasonCode};
use tokio::time::Instant;

use super::streams::{FORERUNNERS, weigh};
use super::wire::{End, Wire, frame};
use super::{BUSY, Figures, PER_MESSAGE, WARM_UP, admin, gather};
use crate::plan::{CALLERS, Fan, Program, Row, STREAMS, Transport};
use crate::setup::{Front, Lab, Proxy};
use crate::{Outcome, ensure};

/// The clients on the wide side of a fan.
const WIDTH: usize = 100;
/// Fixed, because a relay that is sent more at a time pays less for each message.
const DELIVERIES_A_SECOND: usize = 10_000;
const PATIENCE: Duration = Duration::from_secs(30);

pub struct Client {
    wire: Wire,
    transport: Transport,
    packets: BytesMut,
}

pub async fn cost(lab: &Lab, row: &Row, transport: Transport, fan: Fan) -> Outcome<Figures> {
    let (_broker, address) = lab.broker(transport).await?;
    let proxy = lab.start(row, Front::Mqtt { client: transport, broker: transport }, address).await?;
    check_refusals(lab, row, &proxy, transport).await?;
    let width = WIDTH.min(lab.scaled(CALLERS) - 1);
    let (senders, filter) = if fan == Fan::In { (width, "city/+/reading") } else { (1, "city/d0/reading") };
    let mut publishers = gather((0..senders).map(|caller| Client::join(lab, &proxy, transport, caller, None))).await?;
    let joining = (senders..=width).map(|caller| Client::join(lab, &proxy, transport, caller, Some(filter.into())));
    let mut subscribers = gather(joining).await?;
    let rate = lab.scaled(DELIVERIES_A_SECOND) as f64 / subscribers.len() as f64;
    flow(&mut publishers, &mut subscribers, rate, WARM_UP).await?;
    lab.announce(&proxy);
    let start = proxy.process.reading()?;
    let crossings = flow(&mut publishers, &mut subscribers, rate, lab.duration).await? as f64;
    let (cpu, wall) = (proxy.process.cpu_since(&start)?.as_secs_f64(), start.at.elapsed().as_secs_f64());
    admin::check_work(lab, row, &proxy).await?;
    Ok(vec![(PER_MESSAGE, cpu * 1e6 / crossings), (BUSY, cpu * 100.0 / wall)])
}

pub async fn memory(lab: &Lab, row: &Row, transport: Transport) -> Outcome<Figures> {
    let (_broker, address) = lab.broker(Transport::Tcp).await?;
    let proxy = lab.start(row, Front::Mqtt { client: transport, broker: Transport::Tcp }, address).await?;
    check_refusals(lab, row, &proxy, transport).await?;
    let join = async |caller| {
        let topic = format!("city/d{}/orders/{caller}", caller % CALLERS);
        let mut client = Client::join(lab, &proxy, transport, caller, Some(topic.clone())).await?;
        client.echo(&topic).await.map(|()| (client, topic))
    };
    let _forerunners = gather((0..FORERUNNERS).map(&join)).await?;
    let (mut clients, figures) =
        weigh(lab, &proxy, gather((FORERUNNERS..).take(lab.scaled(STREAMS)).map(&join))).await?;
    gather(clients.iter_mut().map(|(client, topic)| client.echo(topic))).await?;
    Ok(figures)
}

/// Publishes at `rate`, until every subscriber has every message once and each publisher's in order.
/// Returns how many times a message crossed the proxy.
async fn flow(publishers: &mut [Client], subscribers: &mut [Client], rate: f64, time: Duration) -> Outcome<usize> {
    let topics: Vec<_> = (0..publishers.len()).map(|device| format!("city/d{device}/reading")).collect();
    let (count, start) = (((rate * time.as_secs_f64()) as usize).max(topics.len()), Instant::now());
    let crossings = count * (1 + subscribers.len());
    let payload = |number: usize| format!("{number:064}");
    let publish = async {
        for number in 0..count {
            tokio::time::sleep_until(start + Duration::from_secs_f64(number as f64 / rate)).await;
            let sender = number % topics.len();
            publishers[sender].publish(&topics[sender], &payload(number)).await?;
        }
        Outcome::Ok(())
    };
    let receive = try_join_all(subscribers.iter_mut().map(async |subscriber| {
        let mut expected: Vec<_> = (0..topics.len()).collect();
        for _ in 0..count {
            let message = subscriber.delivery().await?;
            let sender = str::from_utf8(&message.payload)?.parse::<usize>()? % topics.len();
            let is_right = message.topic == topics[sender] && message.payload == payload(expected[sender]);
            ensure(is_right, || format!("{message:?} came in place of message {}", expected[sender]))?;
            expected[sender] += topics.len();
        }
        Outcome::Ok(())
    }));
    let both = tokio::time::timeout(time + PATIENCE, async { tokio::try_join!(publish, receive) });
    both.await.map_err(|_| "messages were lost")??;
    Ok(crossings)
}

async fn check_refusals(lab: &Lab, row: &Row, proxy: &Proxy, transport: Transport) -> Outcome {
    for (fault, token, _) in lab.tokens.bad.iter().filter(|_| row.program == Program::Watchgate) {
        let (_, code) = Client::connect(proxy.wiring.listen, transport, "refused", token).await?;
        let refusals = [ConnectReturnCode::BadUserNamePassword, ConnectReturnCode::NotAuthorized];
        ensure(refusals.contains(&code), || format!("{fault} got {code:?}"))?;
    }
    Ok(())
}

impl Client {
    async fn join(
        lab: &Lab,
        proxy: &Proxy,
        transport: Transport,
        caller: usize,
        filter: Option<String>,
    ) -> Outcome<Self> {
        Self::join_as(proxy.wiring.listen, transport, &format!("c{caller}"), &lab.tokens.good[caller], filter).await
    }

    pub async fn join_as(
        at: SocketAddr,
        transport: Transport,
        id: &str,
        token: &str,
        filter: Option<String>,
    ) -> Outcome<Self> {
        let (mut client, code) = Self::connect(at, transport, id, token).await?;
        ensure(code == ConnectReturnCode::Success, || format!("a good token got {code:?}"))?;
        if let Some(filter) = filter {
            client
                .send(|bytes| v4::Subscribe { pkid: 1, ..v4::Subscribe::new(filter, QoS::AtMostOnce) }.write(bytes))
                .await?;
            let answer = client.next().await?;
            let granted = [SubscribeReasonCode::Success(QoS::AtMostOnce)];
            let is_granted = matches!(&answer, Packet::SubAck(ack) if ack.return_codes == granted);
            ensure(is_granted, || format!("SUBSCRIBE got {answer:?}"))?;
        }
        Ok(client)
    }

    async fn connect(
        at: SocketAddr,
        transport: Transport,
        id: &str,
        token: &str,
    ) -> Outcome<(Self, ConnectReturnCode)> {
        let mut client = Self { wire: Wire::plain(at).await?, transport, packets: BytesMut::new() };
        if transport == Transport::WebSocket {
            client.wire.upgrade("/mqtt", "Sec-WebSocket-Protocol: mqtt\r\n").await?;
        }
        let mut connect = v4::Connect { keep_alive: u16::MAX, ..v4::Connect::new(id) };
        connect.set_login("token", token);
        client.send(|bytes| connect.write(bytes)).await?;
        match client.next().await? {
            Packet::ConnAck(ack) => Ok((client, ack.code)),
            other => Err(format!("CONNECT got {other:?}").into()),
        }
    }

    /// Publishes to the client's own subscription.
    pub async fn echo(&mut self, topic: &str) -> Outcome {
        self.publish(topic, "hello").await?;
        let message = self.delivery().await?;
        ensure(message.topic == topic && message.payload == "hello", || format!("{message:?} is not what was sent"))
    }

    async fn publish(&mut self, topic: &str, payload: &str) -> Outcome {
        self.send(|bytes| v4::Publish::new(topic, QoS::AtMostOnce, payload).write(bytes)).await
    }

    async fn delivery(&mut self) -> Outcome<v4::Publish> {
        match self.next().await? {
            Packet::Publish(message) => Ok(message),
            other => Err(format!("{other:?} came in place of a message").into()),
        }
    }

    async fn send(&mut self, write: impl FnOnce(&mut BytesMut) -> Result<usize, mqttbytes::Error>) -> Outcome {
        let mut packet = BytesMut::new();
        write(&mut packet).map_err(|error| format!("cannot write a packet: {error:?}"))?;
        match self.transport {
            Transport::Tcp => self.wire.send(&packet).await,
            Transport::WebSocket => self.wire.send(&frame(End::Client, &packet)).await,
        }
    }

    async fn next(&mut self) -> Outcome<Packet> {
        loop {
            let bytes = if self.transport == Transport::Tcp { &mut self.wire.input } else { &mut self.packets };
            match v4::read(bytes, 1 << 16) {
                Err(mqttbytes::Error::InsufficientBytes(_)) if self.transport == Transport::Tcp => {
                    self.wire.fill().await?
                }
                Err(mqttbytes::Error::InsufficientBytes(_)) => self.packets.unsplit(self.wire.frame().await?),
                done => return Ok(done.map_err(|error| format!("a packet is malformed: {error:?}"))?),
            }
        }
    }
}
