//! Both ends of each protocol. A client takes any refusal or broken connection in its stride.

use std::net::{SocketAddr, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use super::recorder::{Passage, Recorder, topic};
use super::*;
use crate::mqtt::kit as mqtt;

/// A node's addresses.
#[derive(Clone, Copy)]
pub struct Doors {
    pub http: SocketAddr,
    pub mqtt: SocketAddr,
    pub admin: SocketAddr,
}

pub struct Visit<'a> {
    pub recorder: &'a Recorder,
    pub passage: Passage,
    pub token: &'a str,
    pub doors: Doors,
    /// The broker's own address.
    pub broker: SocketAddr,
}

impl Visit<'_> {
    pub fn request(&self) -> Option<()> {
        let mut wire = connect(self.doors.http)?;
        let target = format!("/request/{}", self.recorder.number(self.passage, Channel::Request));
        exchange(&mut wire, Request::get(&target).bearer(self.token)).map(drop)
    }

    pub fn events(&self) -> Option<()> {
        let mut wire = self.open(Request::get(&self.target("events")), 200)?;
        self.recorder.converse(&mut wire, self.passage, None, || false);
        Some(())
    }

    pub fn websocket(&self) -> Option<()> {
        let mut wire = self.open(upgrade(&self.target("websocket")), 101)?;
        self.recorder.converse(&mut wire, self.passage, Some(Channel::WebSocketUp), || false);
        Some(())
    }

    /// The far end is a second client, straight at the broker.
    pub fn mqtt(&self) -> Option<()> {
        let mut near = self.subscribe(self.doors.mqtt, Channel::MqttDown)?;
        let (mut far, has_ended) = (self.subscribe(self.broker, Channel::MqttUp)?, AtomicBool::new(false));
        thread::scope(|scope| {
            scope.spawn(|| {
                self.recorder.converse(&mut far, self.passage, Some(Channel::MqttDown), || has_ended.load(SeqCst));
                // The gateway's last words may still be inside the broker.
                thread::sleep(recorder::PACE);
                far.try_send(mqtt::DISCONNECT);
                self.recorder.converse(&mut far, self.passage, None, || false);
            });
            self.recorder.converse(&mut near, self.passage, Some(Channel::MqttUp), || false);
            has_ended.store(true, SeqCst);
        });
        Some(())
    }

    fn target(&self, kind: &str) -> String {
        format!("/{kind}/{}/{}", self.passage.0, self.passage.1)
    }

    fn open(&self, request: Request, status: u16) -> Option<Wire> {
        let mut wire = connect(self.doors.http)?;
        wire.try_send(request.bearer(self.token).bytes());
        (wire.head()?.status() == status).then_some(wire)
    }

    fn subscribe(&self, address: SocketAddr, channel: Channel) -> Option<Wire> {
        let mut client = mqtt::Client::stream(connect(address)?);
        client.try_send(
            mqtt::Connect::new(mqtt::V5, &crate::rig::base64url(fastrand::u64(..).to_be_bytes()))
                .password(self.token)
                .bytes(),
        );
        let mqtt::Connack { code: 0, .. } = client.try_next()? else { return None };
        client.try_send(mqtt::frame(0x82, &[&[0, 1, 0], &mqtt::field(topic(channel, self.passage)), &[0]]));
        Some(Wire::plain(client.wire().tcp.try_clone().unwrap()))
    }
}

/// The upstream's end.
pub fn serve(recorder: &Recorder, request: &Received, wire: &mut Wire) {
    let (channel, response) = match request.target().split('/').nth(1) {
        Some("events") => (
            Channel::Events,
            "HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nTransfer-Encoding: chunked\r\n\r\n".to_owned(),
        ),
        Some("websocket") => (Channel::WebSocketDown, switching_protocols(&request.head)),
        _ => {
            recorder.arrived(request.target().as_bytes());
            return wire.respond(200, "text/plain", "");
        }
    };
    let numbers: Vec<usize> = request.target().split('/').skip(2).map(|number| number.parse().unwrap()).collect();
    wire.try_send(response);
    recorder.converse(wire, (numbers[0], numbers[1]), Some(channel), || false);
    let _closed_already = wire.tcp.shutdown(std::net::Shutdown::Both);
}

pub fn connect(address: SocketAddr) -> Option<Wire> {
    TcpStream::connect(address).ok().map(Wire::plain)
}

pub fn exchange(wire: &mut Wire, request: Request) -> Option<Response> {
    wire.try_send(request.bytes());
    let head = wire.head()?;
    Some(Response { status: head.status(), body: wire.body(&head)?, head })
}
