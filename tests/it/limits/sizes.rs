//! How large and how deep a head, a token, a body, a packet and a policy may be.

use serde_json::{Value, json};

use super::*;
use crate::mqtt::kit::{Message, Property, V5, V311, VERSIONS, Version};

fn nested(levels: usize) -> String {
    format!("{}{}", "[".repeat(levels), "]".repeat(levels))
}

fn command(scene: &Scene) -> Request {
    Request::post("/").bearer(&scene.token("alice")).header("Content-Type", "application/json")
}

fn commanded(keys: &str) -> Scene {
    Scene::with(|site| site.config("action_field = \"/do\"").config(keys).capped())
}

#[test]
fn a_head_has_64_kib() {
    let scene = limited("");
    let filled = |bytes| Request::get("/").header("X-Filler", &"x".repeat(bytes));
    let sized = |bytes: usize| filled(bytes - filled(0).bytes().len());
    let verdicts = [64 << 10, (64 << 10) + 1, 8 << 20].map(|bytes| scene.send(sized(bytes)).verdict());
    assert_eq!(verdicts, ["401 no_credentials", "431 too_large", "431 too_large"]);
}

#[test]
fn an_http2_head_has_64_kib_as_that_protocol_counts() {
    let scene = limited("");
    let fields = [":methodGET", ":schemehttp", ":authoritylocalhost", ":path/", "x-filler"];
    let rest: usize = fields.iter().map(|field| field.len() + 32).sum();
    let status = |bytes: usize| {
        let request = Request::get("http://localhost/").header("x-filler", &"x".repeat(bytes - rest));
        Http2Client::connect(scene.port.address()).call(request).status()
    };
    assert_eq!([64 << 10, (64 << 10) + 1].map(status), [401, 431]);
}

#[test]
fn a_token_has_48_kib() {
    let scene = limited("");
    // Base64 skips some lengths, so both parts are padded.
    let sized = |bytes: usize| {
        let padded = |(header, claims): (usize, usize)| {
            let claims = scene.issuer.claims("alice", json!({"pad": "x".repeat(claims)}));
            scene.issuer.key.sign(json!({"pad": "x".repeat(header)}), &claims)
        };
        let near = (bytes - padded((0, 0)).len()) * 3 / 4;
        let paddings = (0..3).flat_map(|header| (near - 4..near + 2).map(move |claims| (header, claims)));
        paddings.map(padded).find(|token| token.len() == bytes).unwrap()
    };
    assert_eq!([48 << 10, (48 << 10) + 1].map(|bytes| scene.verdict(&sized(bytes))), ["200", "401 invalid_token"]);
    scene.audited(json!({"detail": "it is larger than 48 KiB"}));
}

#[test]
fn a_body_that_is_read_has_max_body_with_a_length_and_without() {
    let (usual, small) = (commanded(""), commanded("max_body = 1000"));
    let both = |scene, bytes: usize| [(scene, bytes, "200"), (scene, bytes + 1, "413 too_large")];
    for (scene, bytes, verdict) in [both(&usual, 64 << 10), both(&small, 1000)].concat() {
        let mut body = br#"{"do": "lock"}"#.to_vec();
        body.resize(bytes, b' ');
        assert_eq!(scene.send(command(scene).body(body.clone())).verdict(), verdict);
        let mut client = scene.connect();
        client.send(command(scene).header("Transfer-Encoding", "chunked").bytes());
        client.try_send_chunk(body);
        client.try_send_chunk("");
        assert_eq!(client.response().verdict(), verdict);
    }
}

#[test]
fn any_other_body_may_be_larger_than_the_gateways_memory() {
    let scene = limited("");
    let Stream { mut client, mut server, .. } = scene.open(Kind::Download, "/held", &scene.token("alice"));
    let (mebibyte, count) = (vec![b'x'; 1 << 20], (MEMORY_CAP >> 20) + 1);
    std::thread::scope(|scope| {
        scope.spawn(|| (0..count).for_each(|_| server.send(&mebibyte)));
        assert!((0..count).all(|_| client.exactly(1 << 20).is_some()));
    });
    let Stream { mut client, mut server, .. } = scene.open(Kind::Upload, "/held", &scene.token("alice"));
    std::thread::scope(|scope| {
        scope.spawn(|| (0..count).for_each(|_| client.send([b"100000\r\n", &mebibyte[..], b"\r\n"].concat())));
        assert!((0..count).all(|_| server.exactly(1 << 20).is_some()));
    });
}

#[test]
fn json_has_32_levels_in_a_body_a_token_and_the_admin_api() {
    let scene = commanded("");
    let in_body = |levels: usize| {
        scene.send(command(&scene).body(format!(r#"{{"do": "lock", "with": {}}}"#, nested(levels - 1)))).verdict()
    };
    assert_eq!([32, 33, 30_000].map(in_body), ["200", "400 bad_request", "400 bad_request"]);
    let value = |levels| serde_json::from_str::<Value>(&nested(levels)).unwrap();
    let in_token = |levels: usize| scene.verdict(&scene.token_with("alice", json!({"deep": value(levels - 1)})));
    assert_eq!([32, 33].map(in_token), ["200", "401 invalid_token"]);
    let in_call = |levels: usize| {
        let request = Request::new("PATCH", "/v1/environment").header("Content-Type", "application/json");
        scene.send_admin(request.body(format!(r#"{{"deep": {}}}"#, nested(levels - 1)))).status / 100
    };
    assert_eq!([32, 33, 400_000].map(in_call), [2, 4, 4]);
}

#[test]
fn a_condition_has_256_levels_and_is_decided_at_that_depth() {
    let scene = limited("");
    let reload = |condition: String| {
        scene.write("policies/main.cedar", format!("permit (principal, action, resource) when {{ {condition} }};"));
        scene.admin("POST", "/v1/reload", Value::Null)
    };
    let brackets = "([{".repeat(100);
    assert_eq!(reload(format!("// {brackets}\n\"\\\"{brackets}\" != \"\"")).status, 200, "they are only text");
    // A chain of n terms has n + 4 levels, with those of its innermost term.
    let chain = |levels: usize| vec!["context.env has open"; levels - 4].join(" && ");
    assert_eq!(reload(chain(256)).status, 200);
    for condition in [chain(257), format!("{}true{}", "(".repeat(1_000_000), ")".repeat(1_000_000))] {
        assert_contains(&reload(condition).text(), "limit of 256");
    }
    assert_eq!(scene.verdict(&scene.token("alice")), "403 no_permit");
    scene.set_environment(json!({"open": true}));
    assert_eq!(scene.verdict(&scene.token("alice")), "200");
}

#[test]
fn no_file_that_cedar_reads_may_nest_deeper() {
    let wrapped = |open: &str, core: &str, close: &str| open.repeat(200_000) + core + &close.repeat(200_000);
    let condition = wrapped("(", "true", ")");
    for (file, text) in [
        (
            "deep.cedar",
            format!(
                "permit (principal, action, resource) when {{ {} }};",
                wrapped("if true then ", "true", " else true")
            ),
        ),
        ("trust.toml", format!("[[signal]]\nname = \"deep\"\nwhen = \"{condition}\"\npoints = 1")),
        ("sharing.toml", format!("[[situation]]\nname = \"deep\"\nlabel = \"Deep\"\nwhen = \"{condition}\"")),
        ("schema.cedarschema", format!("entity A {{ a: {} }};", wrapped("Set<", "Long", ">"))),
        ("schema.cedarschema", format!("entity A {};", wrapped("{a:", "Long", "}"))),
    ] {
        let scene = limited("");
        scene.write(&format!("policies/{file}"), text);
        assert_contains(&scene.admin("POST", "/v1/reload", Value::Null).text(), "limit of 256");
        assert_eq!(scene.verdict(&scene.token("alice")), "200");
    }
}

#[test]
fn a_packet_has_16_mib_unless_configured() {
    let city = limited_city("");
    let mut client = city.client(V5, "alice");
    let sized = |bytes: usize| {
        let overhead = Message::new("city/lamp/x", vec![0; 4 << 20], 1).bytes(V5).len() - (4 << 20);
        Message::new("city/lamp/x", vec![0; bytes - overhead], 1)
    };
    assert_eq!(client.publish_message(sized(16 << 20)) & 0x80, 0);
    client.try_send(sized((16 << 20) + 1).bytes(V5));
    client.assert_ended(0x95, "a packet is larger than the limit");
}

/// A PUBLISH at QoS 1 of exactly `size` bytes, which is between 131 and 16,386.
fn sized(version: Version, size: usize) -> Message {
    let empty = Message::new("city/lamp/x", "", 1).bytes(version).len();
    Message::new("city/lamp/x", vec![b'x'; size - empty - 1], 1)
}

#[test]
fn max_packet_is_exact_and_version_5_is_told_of_it() {
    let city = Plan { route: "max_packet = 1000", capped: true, ..Plan::default() }.start();
    let mut witness = city.witness();
    for version in VERSIONS {
        let mut client = city.client(version, "alice");
        assert_eq!(client.property(0x27), version.pick(Some(&Property::long(0x27, 1000)), None));
        assert_eq!(sized(version, 1000).bytes(version).len(), 1000);
        assert_eq!(client.publish_message(sized(version, 1000)), 0);
        client.send(sized(version, 1001).bytes(version));
        client.assert_ended(0x95, "a packet is larger than the limit");
        assert_eq!(witness.heard().len(), 1);
    }
}

#[test]
fn a_delivery_over_max_packet_skips_version_5_and_ends_the_earlier_ones() {
    let city = Plan { route: "max_packet = 1000", capped: true, ..Plan::default() }.start();
    let [mut old, mut new] = [V311, V5].map(|version| city.client(version, "alice"));
    let mut modest = city.enter(&city.login(V5, "alice").with(Property::long(0x27, 200)));
    [&mut old, &mut new, &mut modest].into_iter().for_each(|client| client.subscribe("city/#", 1));
    let mut direct = city.direct();
    assert_eq!([2000, 500, 150].map(|size| direct.publish_message(sized(V5, size))), [0; 3]);
    assert_eq!((new.heard().len(), modest.heard().len()), (2, 1));
    assert_eq!(old.rest(), []);
}
