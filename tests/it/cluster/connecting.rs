//! `[store]`: replicas, TLS, credentials, and mistakes in it.

use super::kit::*;

#[test]
fn three_nodes_that_start_at_once_on_three_servers_agree_on_one_stream_and_one_set_of_keys() {
    let (nats, site) = (Nats::cluster(), Site::new());
    let sites = [(); 3].map(|()| site.sibling().store(&nats.urls(), ""));
    let nodes =
        std::thread::scope(|scope| sites.map(|site| scope.spawn(|| site.start())).map(|each| each.join().unwrap()));
    let keys = nodes.each_ref().map(|node| node.send(Request::get("/.watchgate/jwks.json")).json());
    assert!(keys[0]["keys"][0].is_object() && keys[0] == keys[1] && keys[1] == keys[2]);
    assert_eq!(nats.servers[nats.leader()].stream().unwrap()["config"]["num_replicas"], 3);
    assert!(!nodes[0].path("state").exists());
}

#[test]
fn servers_that_are_no_cluster_are_refused_before_a_stream_is_made_and_after() {
    let lone = [Nats::single(), Nats::single()];
    let urls = lone.each_ref().map(|nats| nats.servers[0].url());
    let refuses = |keys, command: &[&str]| {
        assert_contains(&Site::new().store(&urls, keys).cli(command).failed(), "is in no cluster");
    };
    refuses("", &["run"]);
    refuses("replicas = 3", &["run"]);
    refuses("", &["state", "export", "site.jsonl"]);
    assert!(lone.iter().all(|nats| nats.servers[0].stream().is_none()));
    let _nodes = lone.each_ref().map(|nats| Site::new().store(&nats.urls(), "").start());
    refuses("", &["run"]);
}

#[test]
fn two_sites_share_the_servers_under_different_names() {
    let (nats, site) = (Nats::single(), Site::new());
    let [one, two] = ["one", "two"].map(|name| node(&site, &nats, "a", &format!("name = {name:?}")));
    let token = site.token("alice");
    one.revoke(json!({"subject": "alice"}));
    assert_eq!([one.verdict(&token), two.verdict(&token)], ["401 revoked", "200"]);
}

#[test]
fn tls_with_a_client_certificate_and_a_password() {
    let (authority, secret) = (Authority::generate(), "synthetic-pässword");
    let (server, client) = (authority.issue(&["127.0.0.1"]), authority.issue(&["gateway"]));
    let lines = format!(
        "tls {{ cert_file: cert.pem, key_file: key.pem, ca_file: ca.pem, verify: true }}\n\
         authorization {{ user: gateway, password: {secret:?} }}"
    );
    let nats =
        Nats::start(1, &lines, &[("cert.pem", &server.cert), ("key.pem", &server.key), ("ca.pem", &authority.pem())]);
    let site = |password: &str, trusted: &Authority| {
        let keys =
            "ca_file = 'ca.pem'\ncert = 'cert.pem'\nkey = 'key.pem'\nuser = 'gateway'\npassword_file = 'nats.secret'";
        let site =
            Site::new().file("ca.pem", trusted.pem()).file("cert.pem", &client.cert).file("key.pem", &client.key);
        site.file("nats.secret", format!("\u{feff}{password}\r\n"))
            .store(&[nats.urls()[0].replace("nats:", "tls:")], keys)
    };
    site(secret, &authority).start().revoke(json!({"subject": "alice"}));
    let refused = site("synthetic-mistake", &authority).cli(&["run"]).failed();
    assert_contains(&refused, "refuses the credentials");
    assert!(!refused.contains("synthetic-mistake"));
    assert_contains(&site(secret, &Authority::generate()).cli(&["run"]).failed(), "TLS with NATS fails");
}

#[test]
fn a_token_logs_in() {
    let nats = Nats::start(1, "authorization { token: synthetic }", &[]);
    Site::new().file("t", "synthetic\n").store(&nats.urls(), "token_file = 't'").start().revoke(json!({"token": "1"}));
    assert_contains(&Site::new().store(&nats.urls(), "").cli(&["run"]).failed(), "refuses the credentials");
}

#[test]
fn a_stream_that_is_anothers_or_newer_is_left_alone() {
    let nats = Nats::single();
    for (name, metadata, cause) in [
        ("orders", json!({}), "was not made by Watchgate"),
        ("future", json!({"watchgate_format": "99", "watchgate_id": "x"}), "newer watchgate"),
    ] {
        jetstream(&nats, &format!("STREAM.CREATE.{name}"), json!({"name": name, "metadata": metadata}));
        assert_contains(&Site::new().store(&nats.urls(), &format!("name = {name:?}")).cli(&["run"]).failed(), cause);
    }
}

#[test]
fn mistakes_are_named_offline_with_their_line_and_without_a_secret() {
    let url = "url = 'nats://localhost:4222'";
    for (table, cause) in [
        ("url = 'localhost:4222'".to_owned(), "nats://HOST:PORT"),
        ("url = 'nats://a:4222,nats://b:4222'".to_owned(), "write several as a list"),
        ("url = 'nats://gateway:hunter2@localhost'".to_owned(), "keep credentials out of the URL"),
        ("node = 'a'".to_owned(), "needs `url`"),
        (format!("{url}\nlease = '0s'"), "from 1s to 5m"),
        (format!("{url}\nserve_stale = '2d'"), "at most 24h"),
        (format!("{url}\nreplicas = 2"), "1, 3 or 5"),
        (format!("{url}\nname = 'a.b'"), "no `.`"),
        (format!("{url}\nuser = 'a'"), "go together"),
        (format!("{url}\nca_file = 'missing.pem'"), "missing.pem"),
        (format!("{url}\ncredentials_file = 'admin.token'"), "JWT and seed"),
    ] {
        let said = Site::new().config(&format!("[store]\n{table}")).cli(&["check"]).failed();
        assert_contains(&said, cause);
        assert!(
            (said.contains("watchgate.toml:") || said.contains("admin.token:1")) && !said.contains("hunter2"),
            "{said}"
        );
    }
    let distant = Site::new().config("[store]\nurl = 'nats://nats.example'").cli(&["check", "--strict"]).failed();
    assert_contains(&distant, "in the clear");
    Site::new().config("[store]\nlease = '20s'").cli(&["check"]).ok();
}

#[test]
fn a_node_leaves_a_server_that_answers_but_cannot_reach_the_stream() {
    let (nats, mut isolated) = (Nats::single(), Nats::single());
    isolated.servers[0].kill();
    let relay = TcpRelay::to(nats.servers[0].port.address());
    let urls = [format!("nats://{}", relay.address), isolated.urls().remove(0)];
    let node = Site::new().store(&urls, "lease = '1s'\nreplicas = 1").start();
    isolated.servers[0].restart();
    relay.set(Flow::Down);
    eventually("it has moved", || isolated.servers[0].report("/connz").unwrap()["num_connections"] == 1);
    eventually("its lease is over", || node.probe("/readyz").status == 503);
    relay.set(Flow::Open);
    // Each new connection goes to either server.
    let accepted = || isolated.servers[0].report("/varz").unwrap()["total_connections"].as_u64();
    let before = accepted();
    eventually("it connects anew", || node.probe("/readyz").status == 200 || accepted() > before);
}

#[test]
fn the_subjects_that_the_manual_names_suffice_for_a_large_change() {
    let manual = include_str!("../../../docs/cluster.md").split("It uses subjects").nth(1).unwrap();
    let named = manual.split(". Set no limit").next().unwrap().split('`').skip(1).step_by(2);
    let allowed = json!(Vec::from_iter(named.map(|subject| subject.replace("name", "watchgate"))));
    let user =
        format!("user: gateway, password: synthetic, permissions: {{ publish: {allowed}, subscribe: {allowed} }}");
    let nats = Nats::start(1, &format!("authorization {{ users: [{{ {user} }}] }}"), &[]);
    let node = Site::new().file("p", "synthetic").store(&nats.urls(), "user = 'gateway'\npassword_file = 'p'").start();
    let rows = (0..120).map(|number| format!("Lamp,{number},{}\n", "x".repeat(50_000)));
    let import = Request::post("/v1/import").body("type,id,note\n".to_owned() + &String::from_iter(rows));
    assert_eq!(node.send_admin(import).status, 200);
    assert!(!node.process.stderr().contains("Violation"));
}
