//! An MQTT session that moves from one node to another.

use crate::mqtt::kit::*;
use crate::rig::Nats;

#[test]
fn a_message_that_was_parked_through_one_node_is_decided_again_when_another_is_to_release_it() {
    let (nats, broker) = (Nats::single(), Mosquitto::start(""));
    let policy = r#"permit (principal, action, resource)
        unless { resource == Topic::"gate" && action == Action::"publish" && principal has barred };"#;
    let site = Site::new().listener_keys("protocol = 'mqtt'\nroute = 'broker'").policy(policy);
    let [a, b] = site.route("broker", "/mqtt", &broker.url(), "protocol = 'mqtt'").start_nodes(&nats, ["a", "b"], "");
    let enter = |node: &Site, subject: &str| {
        let login = Connect::new(V311, subject).password(&node.token(subject)).persistent();
        Client::stream(Wire::connect(node.port.address())).connect(&login)
    };
    let (mut witness, mut client) = (enter(&b, "witness"), enter(&a, "alice"));
    witness.subscribe("#", 2);
    for (id, topic) in [(1, "gate"), (2, "lamp")] {
        client.send(Message::new(topic, "parked", 2).id(id).bytes(V311));
        assert_eq!(client.next(), Pubrec(id, 0));
    }
    b.set("Subject/city%2Falice", json!({"barred": true}));
    let mut client = enter(&b, "alice");
    for id in [1, 2] {
        client.send(ack(0x62, id));
        assert_eq!(client.next(), Pubcomp(id));
    }
    assert_eq!(witness.receive().topic, "lamp");
}
