//! Who is using a device now.

use super::kit::*;
use crate::mqtt::kit::{Client, Connect, V5};

/// Each as `NAME STATE WHAT`.
fn users(home: &Home, camera: &str) -> Vec<String> {
    let list = home.page(camera).between("<ul aria-labelledby=\"now\">", "</ul>").unwrap();
    let text = |item: &str| String::from_iter(item.split(['<', '>']).step_by(2)).replace('\n', " ");
    list.split("<li>").skip(1).map(|item| text(item).split(", since").next().unwrap().to_owned()).collect()
}

fn sender(broker: &Mosquitto) -> Client {
    Client::stream(Wire::connect(broker.port.address())).connect(&Connect::new(V5, ""))
}

#[test]
fn an_http_stream_is_listed_on_its_own_device_while_it_lasts() {
    let home = Home::start();
    home.add("door", &[("person", "city/carol")]);
    // Her decisions on the yard read the door too.
    store(
        &home,
        "yard",
        r#"permit (principal, action, resource == Camera::"yard") when { Camera::"door" has owner };"#,
    );
    let (door, _yard) = (home.look("carol", "door"), home.look("dave", "yard"));
    assert_eq!(users(&home, "door"), ["city/carol active Look through it"]);
    assert_eq!(users(&home, "yard"), ["city/dave active Look through it"]);
    drop(door);
    eventually("she is gone", || users(&home, "door").is_empty());
}

#[test]
fn an_mqtt_subscriber_is_active_then_paused_then_gone() {
    let broker = Mosquitto::start("");
    let home = Home::with_broker(&broker.url());
    home.set("Subject/local/bob", json!({"away": true}));
    home.add("door", &[("audience", "family"), ("situation", "away")]);
    let mut kin = home.mqtt("kin");
    assert_eq!(users(&home, "door").len(), 0);
    kin.subscribe("cameras/door", 0);
    for (away, state, deliveries) in [(true, "active", 1), (false, "paused", 0), (true, "active", 1)] {
        home.set("Subject/local/bob", json!({"away": away}));
        assert_eq!(users(&home, "door"), [format!("city/kin {state} Look through it")]);
        sender(&broker).publish("cameras/door", "frame", 1);
        assert_eq!(kin.heard().len(), deliveries);
    }
    kin.unsubscribe("cameras/door");
    eventually("he is gone", || users(&home, "door").is_empty());
}

#[test]
fn a_wildcard_subscriber_is_listed_from_the_first_delivery_also_after_subscribing_again() {
    let broker = Mosquitto::start("");
    let home = Home::with_broker(&broker.url());
    home.add("door", &[("audience", "family")]);
    let (mut kin, mut sender) = (home.mqtt("kin"), sender(&broker));
    for _ in 0..2 {
        kin.subscribe("cameras/+", 0);
        sender.publish("cameras/yard", "private", 1);
        sender.publish("cameras/door", "frame", 1);
        assert_eq!(kin.receive().topic, "cameras/door");
        assert_eq!([users(&home, "door").len(), users(&home, "yard").len()], [1, 0]);
        kin.unsubscribe("cameras/+");
        eventually("he is gone", || users(&home, "door").is_empty());
    }
}

#[test]
fn in_a_cluster_the_page_says_when_a_node_has_not_answered() {
    const WARNING: &str = "someone may be missing";
    let nats = Nats::single();
    let home = Home::with("mqtt://127.0.0.1:9", |site| site.store(&nats.urls(), ""));
    let other = Site::new().store(&nats.urls(), "").start();
    assert!(!home.page("door").text().contains(WARNING));
    other.process.signal("STOP");
    let text = home.page("door").text();
    assert!(text.contains(WARNING) && !text.contains("Nobody."), "{text}");
}
