//! Sizes, counts, and peers that stop reading.

use std::io::{ErrorKind, Write};
use std::time::{Duration, Instant};

use super::kit::*;

/// Together 40 MB, several times what the sockets between broker and client can hold.
const FLOOD: usize = 600;
const FLOOD_BYTES: usize = 64 << 10;

/// Floods a client that reads nothing, until the gateway takes no more from the broker.
fn stall(city: &City, client: &mut Client) {
    client.subscribe("city/lamp/#", 0);
    let mut direct = city.direct();
    for number in 0..FLOOD {
        direct.send(Message::new(&format!("city/lamp/{number}"), [0; FLOOD_BYTES], 0).bytes(V5));
    }
    direct.heard();
    let mut last = (0.0, Instant::now());
    eventually("the gateway stops reading", || {
        let taken = city.gateway.metric("watchgate_mqtt_packets_total", &[("direction", "from_broker")]);
        assert!(taken < FLOOD as f64 / 2.0, "the gateway took {taken} packets that it could not pass on");
        if taken != last.0 {
            last = (taken, Instant::now());
        }
        last.1.elapsed() > Duration::from_millis(300)
    });
}

#[test]
fn a_topic_over_4096_bytes_is_denied() {
    let city = City::start();
    let mut client = city.client(V5, "alice");
    assert_eq!([4096, 4097].map(|size| client.publish(&"x".repeat(size), "", 1)), [0, 0x99]);
    assert_eq!(client.try_subscribe(&[(&"x".repeat(4097), 0)]), [0x87]);
}

#[test]
fn a_session_holds_4096_subscriptions() {
    let city = City::start();
    let mut client = city.client(V5, "alice");
    let filters: Vec<_> = (0..4096).map(|number| format!("city/lamp/{number}")).collect();
    assert_eq!(client.try_subscribe(&filters.iter().map(|filter| (filter.as_str(), 0)).collect::<Vec<_>>()), [0; 4096]);
    assert_eq!(client.try_subscribe(&[("city/lamp/new", 0), ("city/lamp/7", 1)]), [0x97, 1]);
    client.unsubscribe("city/lamp/7");
    client.subscribe("city/lamp/new", 0);
}

#[test]
fn each_of_thousands_of_topics_gets_its_own_decision() {
    let city = City::start();
    let (mut witness, mut client) = (city.witness(), city.client(V311, "alice"));
    for batch in 0..10 {
        let topic =
            |number| format!("city/{}/{batch}", if number % 5 == 0 { "vault".into() } else { format!("{number}") });
        client.send((0..500).flat_map(|number| Message::new(&topic(number), "", 0).bytes(V311)).collect::<Vec<_>>());
        client.heard();
        let allowed: Vec<_> = (0..500).filter(|number| number % 5 != 0).map(|number| topic(number) + "=").collect();
        assert_eq!(witness.heard(), allowed);
    }
}

#[test]
fn a_slow_reader_holds_the_broker_back_and_then_gets_everything_in_order() {
    let city = City::start();
    let mut client = city.open(Door::Ws).connect(&city.login(V311, "alice"));
    stall(&city, &mut client);
    assert_eq!(city.client(V5, "bob").heard(), NOTHING);
    for number in 0..FLOOD {
        let message = client.receive();
        assert_eq!((message.topic, message.payload.len()), (format!("city/lamp/{number}"), FLOOD_BYTES));
    }
}

#[test]
fn a_client_that_stopped_reading_is_still_cut_and_its_will_suppressed() {
    let city = City::start();
    let mut witness = city.direct();
    witness.subscribe("will", 0);
    let mut client = city.enter(&city.login(V5, "alice").will("will"));
    let id = city.broker_id("alice");
    stall(&city, &mut client);
    city.gateway.revoke(json!({"subject": "alice"}));
    city.broker_lost(&id);
    eventually("its socket is closed", || city.gateway.metric("watchgate_connections_active", &[]) == 0.0);
    assert_eq!(witness.heard(), NOTHING);
    assert!(client.rest().len() < FLOOD / 2);
}

/// Sends `packet` over and over, and reads nothing, until the gateway takes no more.
fn send_until_held_back(client: &mut Client, packet: &[u8]) {
    let mut tcp = &client.wire().tcp;
    tcp.set_write_timeout(Some(Duration::from_millis(500))).unwrap();
    let chunk = packet.repeat(FLOOD_BYTES.div_ceil(packet.len()));
    let error = (0..4 * FLOOD).find_map(|_| tcp.write_all(&chunk).err()).expect("the gateway took it all");
    assert_eq!(error.kind(), ErrorKind::WouldBlock);
}

#[test]
fn a_broker_that_stopped_reading_holds_the_publisher_back_who_is_still_cut() {
    let city = City::start();
    let mut client = city.client(V5, "alice");
    city.broker.process.signal("STOP");
    send_until_held_back(&mut client, &Message::new("city/lamp/x", [0; FLOOD_BYTES], 0).bytes(V5));
    city.gateway.revoke(json!({"subject": "alice"}));
    client.assert_cut("revoked");
}

#[test]
fn a_client_that_leaves_the_gateways_own_answers_unread_is_held_back() {
    let city = City::start();
    let mut client = city.open(Door::Ws).connect(&city.login(V5, "alice"));
    send_until_held_back(&mut client, &[&[0x89, 0x80 | 125, 0, 0, 0, 0], &[0; 125][..]].concat());
    assert_eq!(city.client(V5, "bob").heard(), NOTHING);
}

#[test]
fn a_broker_that_is_behind_still_learns_to_discard_the_will_of_a_revoked_client() {
    for (upstream, qos) in [(Door::Tcp, 0), (Door::Tls, 1)] {
        let city = Plan { upstream, ..Plan::default() }.start();
        let mut witness = city.direct();
        witness.subscribe("will", 0);
        let mut client = city.enter(&city.login(V311, "alice").will("will"));
        let id = city.broker_id("alice");
        city.broker.process.signal("STOP");
        send_until_held_back(&mut client, &Message::new("city/lamp/x", [0; FLOOD_BYTES], qos).bytes(V311));
        city.gateway.revoke(json!({"subject": "alice"}));
        eventually("the client's socket is closed", || city.gateway.metric("watchgate_connections_active", &[]) == 0.0);
        city.broker.process.signal("CONT");
        city.broker_lost(&id);
        assert_eq!(witness.heard(), NOTHING);
    }
}

#[test]
fn a_long_share_group_does_not_get_around_the_limit_on_filters() {
    let city = Plan { tapped: true, ..Plan::default() }.start();
    let filter = |bytes: usize| format!("$share/{}/a", "g".repeat(bytes - "$share//a".len()));
    let mut clients = [V311, V5].map(|version| city.client(version, "alice"));
    for client in &mut clients {
        let refused = client.version.pick(0x97, 0x80);
        assert_eq!(client.try_subscribe(&[(&filter(4353), 0), ("b", 0), (&filter(60_000), 0)]), [refused, 0, refused]);
    }
    assert!(!city.tap.as_ref().unwrap().carried("$share"));
    clients[1].subscribe(&filter(4352), 0);
}

#[test]
fn a_flood_of_aliased_publishes_arrives_whole_and_in_order() {
    let city = Plan { broker: "max_queued_messages 0", ..Plan::default() }.start();
    let (mut witness, topic) = (city.witness(), format!("city/lamp/{}", "x".repeat(4000)));
    for door in [Door::Tcp, Door::Ws] {
        let mut client = city.open(door).connect(&city.login(V5, "alice"));
        let aliased = |number: usize| {
            Message::new(if number == 0 { &topic } else { "" }, number.to_string(), 0).with(Property::alias(1))
        };
        client.send((0..2000).flat_map(|number| aliased(number).bytes(V5)).collect::<Vec<_>>());
        for number in 0..2000 {
            assert_eq!(witness.receive().line(), format!("{topic}={number}"));
        }
        assert_eq!(client.heard(), NOTHING);
    }
}

#[test]
fn a_large_publish_that_is_slow_in_coming_outlasts_the_keep_alive() {
    let city = City::start();
    let mut witness = city.witness();
    let mut client = city.enter(&Connect { keep_alive: 3, ..city.login(V5, "alice") });
    // The broker's own clock: it drops this one no earlier than it would drop the other.
    let _silent = Client::stream(Wire::connect(city.broker.port.address()))
        .connect(&Connect { keep_alive: 4, ..Connect::new(V5, "silent") });
    let message = Message::new("city/lamp/image", vec![b'x'; 200_000], 1);
    let bytes = message.bytes(V5);
    let mut rest = &bytes[..];
    eventually("the broker has dropped a silent client", || {
        client.send(rest.split_off(..100).unwrap());
        city.broker_logged("Client silent ") > 0
    });
    client.send(rest);
    assert_eq!(client.next(), Puback(1, 0));
    assert!(witness.receive().payload == message.payload);
    assert_eq!(client.heard(), NOTHING);
}
