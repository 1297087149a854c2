use std::time::{Duration, Instant};

use super::encode::{self, GOODBYE, PINGREQ, Writer};
use super::packet::{Ack, Packet};
use super::{Connect, End, Flow, Judge, Memories, Output, Session, Splitter, Version, code};
use crate::config::DeniedPublish;
use crate::fuzz;
use crate::reason::{Reason, Verdict};
use crate::routing::{Message, MqttAction};
use crate::telemetry::Direction;

/// Denies the topics that hold this word.
struct Denying(&'static str);

#[derive(Debug, Default, PartialEq)]
struct Sent {
    client: Vec<Vec<u8>>,
    broker: Vec<Vec<u8>>,
}

struct Rig {
    session: Session,
    judge: Denying,
    now: Instant,
}

impl Judge for Denying {
    fn decide(&mut self, _: MqttAction, message: Message<&str>, _: &[u8]) -> Verdict {
        if message.topic.contains(self.0) || message.topic.starts_with('$') { Err(Reason::Forbidden) } else { Ok(()) }
    }
}

impl Output for Sent {
    fn to_client(&mut self, packet: &[u8]) {
        self.client.push(packet.to_vec());
    }

    fn to_broker(&mut self, packet: &[u8]) {
        self.broker.push(packet.to_vec());
    }
}

impl Rig {
    fn new(version: Version) -> Self {
        Self::resuming(version, &Memories::new(None))
    }

    fn resuming(version: Version, memories: &Memories) -> Self {
        let (name, level): (&[u8], u8) =
            if version == Version::V31 { (b"MQIsdp", 3) } else { (b"MQTT", 4 + u8::from(version == Version::V5)) };
        let connect = Writer::default()
            .field(name)
            .raw(&[level, 0])
            .u16(60)
            .properties(version, b"\x15\0\x03jwt")
            .field(b"id")
            .packet(0x10);
        let (now, memory) = (Instant::now(), memories.recall(&"broker".into(), "id"));
        let session = Session::new(&Connect::parse(&connect).unwrap(), None, 1000, DeniedPublish::Drop, memory, now);
        let mut rig = Self { session, judge: Denying("dam"), now };
        rig.broker(&Writer::default().raw(&[1, 0]).properties(version, b"\x22\0\x02").packet(0x20)).unwrap();
        rig
    }

    fn client(&mut self, packet: &[u8]) -> Result<Sent, End> {
        let mut sent = Sent::default();
        self.session.on_client(packet, self.now, &mut self.judge, &mut sent).map(|_| sent)
    }

    fn broker(&mut self, packet: &[u8]) -> Result<Sent, End> {
        let mut sent = Sent::default();
        self.session.on_broker(packet, &mut self.judge, &mut sent).map(|()| sent)
    }

    fn publish(&self, topic: &str, qos: u8, id: u16, properties: &[u8]) -> Vec<u8> {
        let head = Writer::default().field(topic.as_bytes());
        if qos > 0 { head.u16(id) } else { head }
            .properties(self.session.version, properties)
            .raw(b"x")
            .packet(0x30 | qos << 1)
    }

    fn ack(&self, kind: Ack, id: u16) -> Vec<u8> {
        encode::ack(self.session.version, kind, id, code::SUCCESS)
    }
}

fn to_client<const N: usize>(packets: [Vec<u8>; N]) -> Result<Sent, End> {
    Ok(Sent { client: packets.into(), broker: Vec::new() })
}

fn to_broker<const N: usize>(packets: [Vec<u8>; N]) -> Result<Sent, End> {
    Ok(Sent { client: Vec::new(), broker: packets.into() })
}

#[test]
fn made_up_acknowledgements_keep_their_place_in_both_directions() {
    for (qos, kind) in [(1, Ack::Puback), (2, Ack::Pubrec)] {
        let mut rig = Rig::new(Version::V5);
        let (allowed, denied, answer) =
            (rig.publish("lamp", qos, 1, &[]), rig.publish("dam", qos, 2, &[]), rig.ack(kind, 1));
        assert_eq!(rig.client(&allowed), to_broker([allowed.clone()]));
        assert_eq!(rig.client(&denied), to_client([]));
        assert_eq!(
            rig.broker(&answer),
            to_client([answer.clone(), encode::ack(Version::V5, kind, 2, code::NOT_AUTHORIZED)])
        );

        assert_eq!(rig.broker(&allowed), to_client([allowed.clone()]));
        assert_eq!(rig.broker(&denied), to_client([]));
        assert_eq!(rig.client(&answer), to_broker([answer.clone(), rig.ack(kind, 2)]));
    }
}

#[test]
fn a_dropped_qos_2_exchange_is_finished_by_the_gateway() {
    let mut rig = Rig::new(Version::V311);
    let (denied, release) = (rig.publish("dam", 2, 9, &[]), rig.ack(Ack::Pubrel, 9));
    assert_eq!(rig.client(&denied), to_client([rig.ack(Ack::Pubrec, 9)]));
    assert_eq!(rig.client(&release), to_client([rig.ack(Ack::Pubcomp, 9)]));
    assert_eq!(rig.broker(&denied), to_broker([rig.ack(Ack::Pubrec, 9)]));
    assert_eq!(rig.broker(&release), to_broker([rig.ack(Ack::Pubcomp, 9)]));
}

#[test]
fn a_message_parked_at_the_broker_is_not_released_once_the_right_is_gone() {
    let memories = Memories::new(None);
    let mut first = Rig::resuming(Version::V311, &memories);
    let (release, complete) = (first.ack(Ack::Pubrel, 5), first.ack(Ack::Pubcomp, 5));
    first.client(&first.publish("door", 2, 5, &[])).unwrap();
    for mut rig in [Rig::resuming(Version::V311, &memories), first] {
        rig.judge = Denying("door");
        assert_eq!(rig.client(&release), to_client([complete.clone()]));
        // The broker would take this for the same message, sent again.
        rig.client(&rig.publish("lamp", 2, 5, &[])).unwrap();
        assert_eq!(rig.client(&release), to_client([complete.clone()]));
    }
    assert_eq!(Rig::resuming(Version::V311, &memories).client(&release), to_broker([release.clone()]));
}

#[test]
fn only_the_brokers_answer_to_a_later_release_clears_a_parked_message() {
    let memories = Memories::new(None);
    let [mut stale, mut fresh] = [(); 2].map(|()| Rig::resuming(Version::V311, &memories));
    let (release, complete) = (stale.ack(Ack::Pubrel, 5), stale.ack(Ack::Pubcomp, 5));
    stale.client(&release).unwrap();
    fresh.client(&fresh.publish("door", 2, 5, &[])).unwrap();
    // This one never reaches the broker, and the answer is to the one before.
    stale.client(&release).unwrap();
    stale.broker(&complete).unwrap();
    fresh.judge = Denying("door");
    assert_eq!(fresh.client(&release), to_client([complete.clone()]));

    fresh.judge = Denying("dam");
    fresh.client(&release).and_then(|_| fresh.broker(&complete)).unwrap();
    fresh.judge = Denying("door");
    assert_eq!(fresh.client(&release), to_broker([release.clone()]));
}

#[test]
fn a_refusal_by_the_broker_clears_that_message_and_no_earlier_one() {
    for (was_parked_before, goes_on) in [(false, true), (true, false)] {
        let mut rig = Rig::new(Version::V5);
        let (publish, release) = (rig.publish("door", 2, 5, &[]), rig.ack(Ack::Pubrel, 5));
        if was_parked_before {
            rig.client(&publish).and_then(|_| rig.broker(&rig.ack(Ack::Pubrec, 5))).unwrap();
        }
        rig.client(&publish)
            .and_then(|_| rig.broker(&encode::ack(Version::V5, Ack::Pubrec, 5, code::QUOTA_EXCEEDED)))
            .unwrap();
        rig.judge = Denying("door");
        assert_eq!(rig.client(&release).unwrap().broker.len(), usize::from(goes_on));
    }
}

#[test]
fn an_alias_means_what_the_client_last_set_even_in_a_denied_packet() {
    let (mut rig, alias) = (Rig::new(Version::V5), b"\x23\0\x01");
    let (by_alias, in_full) = (rig.publish("", 0, 0, alias), rig.publish("lamp", 0, 0, &[]));
    assert!(matches!(Rig::new(Version::V5).client(&by_alias), Err(End::Broke(..))));
    assert!(matches!(Rig::new(Version::V5).client(&rig.publish("lamp", 0, 0, b"\x23\0\x03")), Err(End::Broke(..))));
    assert_eq!(rig.client(&rig.publish("lamp", 0, 0, alias)), to_broker([in_full.clone()]));
    assert_eq!(rig.client(&by_alias), to_broker([in_full]));
    assert_eq!(rig.client(&rig.publish("dam", 0, 0, alias)), to_broker([]));
    assert_eq!(rig.client(&by_alias), to_broker([]));
}

#[test]
fn broker_prefixes_are_decided_on_the_inner_topic() {
    let mut rig = Rig::new(Version::V5);
    let filters = ["$share/g/dam", "$share/g/lamp", "$queue/lamp", "$exclusive/dam", "$share/g/$SYS/#", "$share//lamp"]
        .map(|filter| (filter, 0));
    assert_eq!(
        rig.client(&encode::subscribe(Version::V5, 1, &[], &filters)),
        to_broker([encode::subscribe(Version::V5, 1, &[], &filters[1..3])])
    );
    assert_eq!(
        rig.broker(&encode::suback(Version::V5, 1, &[], &[0, 0x9E])),
        to_client([encode::suback(Version::V5, 1, &[], &[0x87, 0, 0x9E, 0x87, 0x87, 0x87])])
    );
    for (topic, passes) in
        [("$delayed/5/lamp", true), ("$delayed/5/dam", false), ("$delayed/x/lamp", false), ("$share/g/lamp", false)]
    {
        assert_eq!(rig.client(&rig.publish(topic, 0, 0, &[])).unwrap().broker.len(), usize::from(passes), "{topic}");
    }
    rig.judge = Denying("lamp");
    assert_eq!(rig.broker(&rig.publish("lamp", 1, 1, &[])), Err(End::Cut(Reason::Forbidden)));
}

#[test]
fn the_broker_hears_from_a_client_whose_packets_are_all_denied() {
    let mut rig = Rig::new(Version::V311);
    let (denied, pong) = (rig.publish("dam", 0, 0, &[]), vec![0xD0, 0]);
    assert_eq!(rig.client(&denied), to_broker([]));
    rig.now += Duration::from_secs(20);
    assert_eq!(rig.client(&denied), to_broker([PINGREQ.into()]));
    assert_eq!(rig.client(&PINGREQ), to_broker([PINGREQ.into()]));
    assert_eq!((rig.broker(&pong), rig.broker(&pong)), (to_client([]), to_client([pong.clone()])));
}

#[test]
fn the_will_is_suppressed_only_when_rights_are_taken_away() {
    let ends = [
        (End::Cut(Reason::Revoked), true),
        (End::Cut(Reason::NoPermit), true),
        (End::Cut(Reason::Expired), false),
        (End::Silent, false),
        (End::Lost(Direction::FromClient), false),
    ];
    for (end, suppressed) in ends {
        let mut sent = Sent::default();
        Rig::new(Version::V5).session.end(end, &mut sent);
        assert_eq!(sent.broker == [GOODBYE], suppressed, "{end:?}");
    }
}

#[test]
fn a_token_is_renewed_only_under_the_method_of_the_connect_and_never_passed_on() {
    let (mut rig, mut sent) = (Rig::new(Version::V5), Sent::default());
    let auth = |properties: &[u8]| {
        Writer::default().raw(&[code::REAUTHENTICATE]).properties(Version::V5, properties).packet(0xF0)
    };
    let flow = rig.session.on_client(&auth(b"\x15\0\x03jwt\x16\0\x03new"), rig.now, &mut rig.judge, &mut sent);
    assert_eq!((flow, sent), (Ok(Flow::Reauthenticate(b"new".into())), Sent::default()));
    assert!(matches!(rig.client(&auth(b"\x15\0\x03abc\x16\0\x03new")), Err(End::Broke(..))));
}

#[test]
fn fuzz_sessions() {
    let seeds = [Version::V311, Version::V5].map(Rig::new).into_iter().flat_map(|rig| {
        let publishes =
            ["lamp", "dam", "$delayed/1/dam"].into_iter().flat_map(|topic| (0..3).map(move |qos| (topic, qos)));
        let mut seeds: Vec<_> = publishes
            .map(|(topic, qos)| {
                [rig.publish(topic, qos, 1, b"\x23\0\x01"), rig.publish("", qos, 2, b"\x23\0\x01")].concat()
            })
            .collect();
        seeds.push(
            [
                rig.publish("dam", 2, 1, &[]),
                rig.ack(Ack::Pubrel, 1),
                rig.publish("lamp", 1, 2, &[]),
                rig.ack(Ack::Puback, 2),
            ]
            .concat(),
        );
        seeds.push(encode::subscribe(rig.session.version, 3, &[], &[("lamp/#", 1), ("dam/+", 2), ("$share/g/dam", 0)]));
        seeds
    });
    fuzz::run(&seeds.collect::<Vec<_>>(), |input, rng| {
        let (version, direction) = (
            [Version::V31, Version::V311, Version::V5][rng.usize(..3)],
            [Direction::FromClient, Direction::FromBroker][rng.usize(..2)],
        );
        let play = |pieces: Vec<&[u8]>| {
            let (Rig { mut session, mut judge, now }, mut splitter, mut sent) =
                (Rig::new(version), Splitter::default(), Sent::default());
            let mut take = |packet: &[u8]| match direction {
                Direction::FromClient => session.on_client(packet, now, &mut judge, &mut sent).map(|_| true),
                Direction::FromBroker => session.on_broker(packet, &mut judge, &mut sent).map(|()| true),
            };
            (pieces.into_iter().try_for_each(|piece| splitter.feed::<End>(piece, 1000, &mut take)), sent)
        };
        let whole = play(vec![input]);
        assert_eq!(play(fuzz::split(input, rng)), whole, "the splitting mattered");
        let both = whole
            .1
            .broker
            .iter()
            .map(|packet| (packet, Direction::FromClient))
            .chain(whole.1.client.iter().map(|packet| (packet, Direction::FromBroker)));
        for (packet, direction) in both {
            match Packet::parse(packet, version, direction).expect("only sound packets leave the gateway") {
                Packet::Publish(publish) => assert!(!publish.topic.is_empty() && !publish.topic.contains("dam")),
                Packet::Subscribe { filters, .. } => {
                    assert!(filters.iter().all(|(filter, _)| !super::topic::subscribed(filter).0.contains("dam")))
                }
                _ => {}
            }
        }
    });
}
