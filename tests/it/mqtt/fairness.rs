//! A client with much to be decided leaves its worker to the others in between.

use super::kit::*;

/// What the busy client has sent: far more than is decided while another client is served.
const PACKETS: usize = 2000;

/// One worker, and so many rules on the topic that every new one takes long. Topics that end in `/no` are denied.
fn slow_city(rules: usize) -> City {
    let forbid = |pattern: String| {
        format!(
            "forbid (principal, action, resource) when {{ context has mqtt.topic && context.mqtt.topic like {pattern:?} }};\n"
        )
    };
    let patterns = (0..rules).map(|number| format!("*/valve-{number}")).chain(["*/no".to_owned()]);
    let policy = String::from_iter(patterns.map(forbid)) + crate::rig::PERMIT_ALL;
    Plan { settings: "threads = 1", policy: Some(&policy), ..Plan::default() }.start()
}

fn topics(prefix: &str, last: &str) -> Vec<String> {
    (0..PACKETS).map(|number| format!("{prefix}city/a/{number}/{last}")).collect()
}

fn publishes(last: &str) -> Vec<u8> {
    topics("", last).iter().flat_map(|topic| Message::new(topic, "", 0).bytes(V5)).collect()
}

/// `flood` is given the busy client. Another client must be served before that one's packets are decided.
#[track_caller]
fn assert_served_beside(flood: impl FnOnce(&City, &mut Client)) {
    let city = slow_city(1000);
    let mut busy = city.client(V5, "eve");
    busy.subscribe("city/a/#", 0);
    let mut other = city.client(V5, "bob");
    let decided = || city.gateway.metric("watchgate_decisions_total", &[]) as usize;
    let before = decided();
    flood(&city, &mut busy);
    eventually("the flood is being decided", || decided() > before);
    assert_eq!(other.publish("city/b/set", "on", 1), 0);
    assert!(decided() < before + PACKETS, "the other client had to wait for all of it");
    city.gateway.revoke(json!({"subject": "eve"}));
    assert_eq!(busy.rest().last(), Some(&Disconnect(0x87, "revoked".into())));
}

#[test]
fn a_flood_of_publishes_holds_up_no_other_client() {
    for last in ["no", "yes"] {
        assert_served_beside(|_, busy| busy.send(publishes(last)));
    }
}

#[test]
fn a_flood_of_deliveries_holds_up_no_other_client() {
    assert_served_beside(|city, _| {
        let mut sender = city.direct();
        sender.send(publishes("no"));
        sender.leave();
    });
}

#[test]
fn a_long_subscribe_holds_up_no_other_client() {
    for prefix in ["", "$share/group/"] {
        let filters = topics(prefix, "yes");
        assert_served_beside(|_, busy| _ = busy.ask_for(&Vec::from_iter(filters.iter().map(|each| (&**each, 0))), &[]));
    }
}

#[test]
fn a_subscribe_that_takes_many_turns_is_answered_whole_and_before_what_follows_it() {
    let city = slow_city(100);
    let mut client = city.client(V5, "eve");
    let filters = Vec::from_iter((0..100).map(|number| format!("city/a/{number}/{}", ["yes", "no"][number % 2])));
    let id = client.ask_for(&Vec::from_iter(filters.iter().map(|each| (&**each, 1))), &[]);
    client.send(Message::new("city/a/98/yes", "on", 0).bytes(V5));
    assert_eq!(client.next(), Suback(id, [1, 0x87].repeat(50)));
    assert_eq!(client.receive().topic, "city/a/98/yes");
}

#[test]
fn one_packet_id_cannot_gather_any_number_of_messages_to_be_decided_at_its_release() {
    let city = Plan { broker: "max_inflight_messages 0", ..Plan::default() }.start();
    let mut client = city.client(V5, "eve");
    for number in 0..=64 {
        client.send(Message::new(&format!("city/a/{number}"), "", 2).id(7).bytes(V5));
        match number {
            64 => client.assert_ended(0x93, "too many messages are unreleased under one packet id"),
            _ => assert_eq!(client.next(), Pubrec(7, 0)),
        }
    }
}
