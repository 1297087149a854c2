//! Makes a gateway store a record of every kind, as its users would, and keeps the result.

use std::fs;

use super::recording::{Answers, Exchange, PLACEHOLDERS, Recording, StoreKind, pack};
use crate::federation::kit::*;
use crate::sharing::kit::{OFFERS, give};
use crate::signals::kit::{CITY, DISABLED, Source, add_issuer, compliance, email, event, own, revocation, risk, user};

const POLICY: &str = r#"
permit (principal, action, resource == Route::"app");
permit (principal in Group::"crew", action, resource is City::Door) when { resource.level <= principal.level };
forbid (principal, action, resource) when { principal.signals has edr.risk && principal.signals.edr.risk == "HIGH" };
forbid (principal, action, resource == City::Door::"gate") when { context.env has threat };
"#;
const ADMIN_TARGETS: [&str; 16] = [
    "entities",
    "entities/City::Door/vault",
    "entities/Subject/city/ines",
    "environment",
    "revocations",
    "users",
    "users/carol",
    "clients",
    "clients/meter",
    "policies",
    "policies/bans/history",
    "policies/old/history",
    "sharing",
    "signals/city/ruth",
    "signals/old/alice",
    "consents/new/a.smith",
];
pub const KEY_PATHS: [&str; 3] = ["/.watchgate/jwks.json", "/.watchgate/keys", "/.watchgate/ssf/keys"];

/// A running gateway, and the credentials that it has been shown.
struct Recorder {
    world: World,
    node: Node,
    edr: Source,
    answers: Answers,
}

pub fn record(recording: &Recording, store: StoreKind) {
    let mut nats = (store == StoreKind::Nats).then(Nats::single);
    let mut recorder = Recorder::start(nats.as_ref());
    recorder.store_facts();
    recorder.store_accounts();
    // So some records are in a checkpoint, and the others in the log behind it.
    nats.iter().for_each(|nats| recorder.store_checkpoint_and_object(nats));
    recorder.store_revocations_and_signals();
    recorder.store_people(nats.is_some());
    recorder.note_answers();

    let Recorder { world, mut node, answers, .. } = recorder;
    fs::create_dir_all(&recording.0).unwrap();
    fs::write(recording.answers(), serde_json::to_string_pretty(&answers).unwrap() + "\n").unwrap();
    // A kill leaves the write-ahead log, or a lease, to be read too.
    node.scene.gateway.process.kill();
    fs::write(recording.export(), node.cli(&["state", "export", "-"]).ok()).unwrap();
    match &mut nats {
        Some(nats) => {
            nats.servers[0].process.signal("INT");
            nats.servers[0].process.wait();
            pack(&recording.store(), nats.servers[0].folder(), &["data"]);
        }
        None => pack(&recording.store(), node.folder(), &["state"]),
    }
    make_portable(&node, &world);
    pack(&recording.site(), node.folder(), &["--exclude=./state", "."]);
}

/// Takes this run's addresses out of the configuration, and makes it do without the two providers.
fn make_portable(node: &Node, world: &World) {
    let addresses = [&node.port, &node.admin_port, &node.metrics_port].map(|port| format!("address = \"{port}\""));
    let mut config = node.read("watchgate.toml").split("[store]").next().unwrap().to_owned();
    for (address, placeholder) in addresses.iter().zip(PLACEHOLDERS) {
        config = config.replace(address, &format!("address = \"{placeholder}\""));
    }
    config = config.replace(&format!("{}\"", node.upstream.url()), &format!("{}\"", PLACEHOLDERS[3]));
    for name in ["old", "new"] {
        let provider = world.split(&format!("{name}/")).0;
        let table = provider.table(name);
        let (start, _) = table.split_once("sign_in").unwrap();
        config = config.replace(&table, &format!("{start}jwks_file = \"{name}.json\""));
        node.write(&format!("{name}.json"), provider.issuer.jwks());
    }
    node.write("watchgate.toml", config);
}

impl Recorder {
    fn start(nats: Option<&Nats>) -> Self {
        let world = World::new();
        let edr = Source::new("edr");
        let brief = Issuer::new("https://brief.example");
        let plan = world.plan().party("ward", &["risk", "compliance", "ip"], "").policy(POLICY).with(|site| {
            let builtin = format!("http://{}/.watchgate", site.port);
            let upstream = site.read("watchgate.toml").split("upstream = \"").nth(1).unwrap().to_owned();
            let upstream = upstream.split('"').next().unwrap();
            let site =
                add_issuer(edr.add_to(site, "silent_after = \"1h\""), "brief", &brief, "keep_revocations = \"4s\"")
                    .config(&format!(
                        "[[issuer]]\nname = \"local\"\nurl = \"{builtin}\"\naudience = \"gateway\"\nbuiltin = true"
                    ))
                    .route("doors", "/doors/{id}", upstream, "resource = \"City::Door::{id}\"")
                    .route("cameras", "/cameras/{id}", upstream, "resource = \"Camera::{id}\"")
                    .file("policies/sharing.toml", OFFERS);
            nats.into_iter().fold(site, |site, nats| site.store(&nats.urls(), "lease = \"5s\""))
        });
        let node = plan.start();
        let answers = Answers { origin: node.origin.clone(), ..Answers::default() };
        let mut recorder = Self { world, node, edr, answers };
        // Its revocations would be pruned soon, so the lives of its tokens are noted soon too.
        let token = brief.token("anyone", json!({}));
        assert_eq!(recorder.node.get("/", &token).verdict(), "200");
        recorder.expect_token("a token of an issuer that prunes", &token, "/", "200");
        recorder
    }

    fn store_facts(&mut self) {
        let node = &self.node;
        let attrs = json!({"level": 3, "ratio": 0.25, "tags": ["é", "\"b\""], "keys": {"day": true}});
        node.set("City::Door/vault", attrs);
        node.set("City::Door/gate", json!({"level": 1}));
        let crew = json!([{"type": "Group", "id": "crew"}]);
        node.admin_ok("PUT", "/v1/entities/Subject/city/ines", json!({"parents": crew}));
        node.admin_ok("PATCH", "/v1/entities/Subject/city/ines?ttl=30d", json!({"attrs": {"level": 3}}));
        node.set_environment(json!({"threat": "high"}));
        let ban = |name| json!({"text": format!("forbid (principal == Subject::\"city/{name}\", action, resource);")});
        for policy in ["bans", "old"] {
            node.admin_ok("PUT", &format!("/v1/policies/{policy}"), ban("max"));
        }
        let replace = Request::new("PUT", "/v1/policies/bans").json(&ban("eve"));
        for request in [replace, Request::new("DELETE", "/v1/policies/old")] {
            assert!(node.send_admin(request.header("If-Match", "*")).status < 300);
        }
        self.expect_city("a stored parent and attributes", "ines", "/doors/vault", "200");
        self.expect_city("the environment", "ines", "/doors/gate", "403 forbidden");
        self.expect_city("a stored policy", "eve", "/", "403 forbidden");
        self.expect_city("a replaced and a deleted policy", "max", "/", "200");
    }

    fn store_accounts(&mut self) {
        for name in ["bob", "carol", "dave"] {
            let user = json!({"name": name, "password": PASSWORD, "claims": {"groups": ["staff"], "name": "Zoë"}});
            self.node.admin_ok("POST", "/v1/users", user);
        }
        let enrolment = self.node.admin_ok("POST", "/v1/users/carol/totp", json!({"step_up_only": false}));
        self.answers.recovery_code = enrolment["recovery_codes"][0].as_str().unwrap().to_owned();
        let client = self.node.admin_ok("POST", "/v1/clients", json!({"name": "meter", "claims": {"floor": 2}}));
        self.answers.client_secret = client["secret"].as_str().unwrap().to_owned();
        let minted = self.node.admin_ok("POST", "/v1/tokens", json!({"subject": "bob"}));
        self.node.admin_ok("POST", "/v1/keys", json!({}));
        self.expect_token("a token of the key before the last", minted["token"].as_str().unwrap(), "/", "200");

        let home = format!("{}/", self.node.origin);
        let [mut bob, mut dave] = ["bob", "dave"].map(|name| {
            let mut browser = Browser::default();
            let choice = browser.open(&home);
            assert_eq!(browser.submit(&choice, &[("name", name), ("password", PASSWORD)]).status, 200);
            assert_eq!(browser.fetch(&home), "200");
            browser
        });
        self.expect("a live cookie", ("Cookie", bob.cookies(&home)), "/", "200");
        self.expect("a cookie that has signed out", ("Cookie", dave.cookies(&home)), "/", "401 revoked");
        let page = dave.open(&format!("{home}.watchgate/sign-out"));
        assert_eq!(dave.submit(&page, &[]).title(), "200 You are signed out");

        give(&self.node, "yard", "bob");
        let days = ["1", "2", "3", "4", "5", "6", "7"].map(|day| ("day", day));
        let rule = [&[("device", "Camera::yard"), ("person", "city/kim"), ("use", "look")], &days[..]].concat();
        let post = |request: Request| form(request.header("Origin", &self.node.origin), &rule);
        assert_eq!(bob.send("POST", &format!("{home}.watchgate/devices"), post).status, 303);
        self.expect_city("an owner's rule", "kim", "/cameras/yard", "200");
    }

    fn store_checkpoint_and_object(&self, nats: &Nats) {
        let import = |count: usize, length: usize| {
            let lamp = |id: usize| json!({"uid": {"type": "Lamp", "id": id.to_string()}, "attrs": {"text": "x".repeat(length)}});
            self.node.admin_ok("POST", "/v1/import", (0..count).map(lamp).collect());
        };
        import(20, 220_000);
        eventually("the log is trimmed", || nats.servers[0].stream().unwrap()["state"]["first_seq"].as_u64() > Some(1));
        // Too large for a message, and too small for another checkpoint.
        import(6, 210_000);
        import(20, 1);
    }

    fn store_revocations_and_signals(&mut self) {
        self.expect_city("a revoked subject", "rob", "/", "401 revoked");
        self.node.revoke(json!({"subject": "rob"}));
        self.expect_city("a blocked subject", "bea", "/", "401 revoked");
        self.node.revoke(json!({"subject": "bea", "block": true}));
        for (scope, claim) in [("session", "sid"), ("token", "jti")] {
            let token = self.node.token_with("sam", json!({claim: "revoked"}));
            self.expect_token(&format!("a revoked {scope}"), &token, "/", "401 revoked");
            self.node.revoke(json!({scope: "revoked"}));
        }
        let token_id = json!({"format": "jwt_id", "iss": CITY, "jti": "told"});
        let events = [
            ("sue", json!({}), revocation(user("sue"))),
            ("sid", json!({"sid": "told"}), revocation(own("sid", "session", "told"))),
            ("tom", json!({"jti": "told"}), revocation(token_id)),
            ("emma", json!({"email": "emma@city.example"}), revocation(email("emma@city.example"))),
            ("dan", json!({}), event(DISABLED, user("dan"), json!({}))),
        ];
        for (name, claims, event) in events {
            let token = self.node.token_with(name, claims);
            self.expect_token(&format!("a source's word on {name}"), &token, "/", "401 revoked");
            self.edr.tell(&self.node, &event);
        }
        self.edr.tell(&self.node, &risk(user("ruth"), "HIGH"));
        self.edr.tell(&self.node, &compliance(own("ruth", "device", "laptop"), "compliant"));
        self.expect_city("a signal", "ruth", "/", "403 forbidden");
    }

    fn store_people(&mut self, is_shared: bool) {
        let Self { world, node, answers, .. } = self;
        world.split(ALICE).0.script().expires_in = Some(3600);
        let mut alice = world.person(node, ALICE);
        alice.link("new/a.smith");
        node.grant(ALICE, "ward", &["risk", "compliance", "ip"]);
        world.person(node, "old/lena").begin_linking();
        world.frequent(node, ALICE, HOME);
        let party = Party::polling(node, "ward");
        party.add(&world.name(ALICE));
        node.report(ALICE, json!({"compliance": "compliant"}));
        answers.party_stream = party.stream.clone();
        let is_stored = |kind: &str| node.cli(&["state", "export", "-"]).ok().contains(&format!("\"kind\":\"{kind}\""));
        if is_shared {
            node.grant("old/otto", "ward", &["risk"]);
            let denied = || world.request(Request::get("/doors/vault"), "old/otto", HOME);
            (0..60).for_each(|_| assert_eq!(node.send(denied()).status, 403));
            eventually("the observed risk is stored", || is_stored("observed_risk"));
        }
        eventually("the lives of tokens are stored", || is_stored("retention"));
        answers.queued = queued_events(&party);
        assert!(!answers.queued.is_empty());
    }

    fn note_answers(&mut self) {
        let Self { node, answers, .. } = self;
        for target in ADMIN_TARGETS.map(|target| format!("/v1/{target}")) {
            answers.admin.insert(target.clone(), node.admin_ok("GET", &target, Value::Null));
        }
        for path in KEY_PATHS {
            let keys = node.send(Request::get(path).header("Host", &node.port.to_string())).json();
            assert!(keys["keys"][0].is_object(), "{path}: {keys}");
            answers.keys.insert(path.to_owned(), keys);
        }
        answers.time = now();
    }

    fn expect_city(&mut self, label: &str, subject: &str, target: &str, verdict: &str) {
        self.expect_token(label, &self.node.token(subject), target, verdict);
    }

    fn expect_token(&mut self, label: &str, token: &str, target: &str, verdict: &str) {
        self.expect(label, ("Authorization", format!("Bearer {token}")), target, verdict);
    }

    fn expect(&mut self, label: &str, (name, value): (&str, String), target: &str, verdict: &str) {
        let [label, target, verdict] = [label, target, verdict].map(str::to_owned);
        self.answers.requests.push(Exchange { label, target, header: (name.to_owned(), value), verdict });
    }
}

/// The ids and bodies of the events that wait. They stay in the outbox.
pub fn queued_events(party: &Party) -> Vec<Value> {
    let answer = party.poll(json!({}));
    let claims = answer["sets"].as_object().unwrap().values().map(|token| claims_of(token.as_str().unwrap()));
    claims.map(|claims| json!({"jti": claims["jti"], "sub_id": claims["sub_id"], "events": claims["events"]})).collect()
}
