use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::kit::*;

/// An issuer of opaque tokens. A token whose answer is `null` gets 503.
struct Opaque {
    server: Upstream,
    answers: Arc<Mutex<HashMap<String, Value>>>,
}

impl Opaque {
    fn start() -> Self {
        let answers = Arc::new(Mutex::new(HashMap::<String, Value>::new()));
        let known = answers.clone();
        let server = Upstream::scripted(move |request, wire| {
            let url = format!("http://{}", wire.tcp.local_addr().unwrap());
            let token = url::form_urlencoded::parse(&request.body).find(|(name, _)| name == "token");
            let answer = match (request.target(), token) {
                ("/keys", _) => json!({"keys": []}),
                (_, None) => {
                    json!({"issuer": url, "jwks_uri": format!("{url}/keys"), "introspection_endpoint": format!("{url}/ask")})
                }
                // gateway:synthetic
                _ if request.header("authorization") != Some("Basic Z2F0ZXdheTpzeW50aGV0aWM=") => Value::Null,
                (_, Some((_, token))) => known.lock().get(&*token).cloned().unwrap_or(json!({"active": false})),
            };
            wire.respond(if answer.is_null() { 503 } else { 200 }, "application/json", answer.to_string());
        });
        Self { server, answers }
    }

    fn add_to(&self, site: Site, cache: &str) -> Site {
        site.file("client.secret", "synthetic\n").config(&format!(
            "[[issuer]]\nname = \"corp\"\nurl = \"{}\"\naudience = \"gateway\"\n\
             introspection = {{ client_id = \"gateway\", client_secret_file = \"client.secret\", cache = \"{cache}\" }}",
            self.server.url()
        ))
    }

    /// `extra` overlays the answer for an active token of Alice's.
    fn issue(&self, token: &str, extra: Value) {
        let mut answer = json!({"active": true, "sub": "alice", "aud": "gateway", "exp": now() + 3600});
        answer.as_object_mut().unwrap().extend(extra.as_object().unwrap().clone());
        self.answers.lock().insert(token.to_owned(), answer);
    }

    fn calls(&self) -> usize {
        self.server.received().iter().filter(|request| request.target() == "/ask").count()
    }
}

fn start(cache: &str) -> (Opaque, Upstream, Gateway) {
    let (issuer, upstream) = (Opaque::start(), Upstream::start());
    let policy = r#"permit (principal, action, resource) unless { principal in Group::"corp/banned" };"#;
    let gateway = issuer.add_to(Site::new().app(&upstream).policy(policy), cache).start();
    eventually("discovery is done", || gateway.metric("watchgate_key_fetches_total", &[("result", "ok")]) > 0.0);
    (issuer, upstream, gateway)
}

#[test]
fn requests_for_one_token_share_a_call_and_its_answer_whatever_it_is() {
    let (issuer, upstream, gateway) = start("1h");
    issuer.issue("good", json!({}));
    for (token, verdict, calls) in [("good", "200", 1), ("unknown", "401 invalid_token", 2)] {
        let mut wires = [(); 12].map(|()| gateway.connect());
        wires.iter_mut().for_each(|wire| wire.send(Request::get("/").bearer(token).bytes()));
        wires.iter_mut().for_each(|wire| assert_eq!(wire.response().verdict(), verdict));
        assert_eq!(gateway.get("/", token).verdict(), verdict);
        assert_eq!(issuer.calls(), calls);
    }
    assert_eq!(upstream.last().header("x-watchgate-subject"), Some("corp/alice"));
    assert_eq!(upstream.last().header("authorization"), None);
    gateway.revoke(json!({"issuer": "corp", "subject": "alice"}));
    assert_eq!(gateway.get("/", "good").verdict(), "401 revoked");
}

#[test]
fn an_active_token_must_still_be_an_access_token_for_the_gateway() {
    let (issuer, _upstream, gateway) = start("1h");
    let cases = [
        (json!({"aud": "other"}), "401 invalid_token"),
        (json!({"aud": null}), "401 invalid_token"),
        (json!({"iss": "https://other.example"}), "401 invalid_token"),
        (json!({"token_use": "refresh_token"}), "401 invalid_token"),
        (json!({"token_type": "DPoP"}), "401 invalid_token"),
        (json!({"cnf": {"x5t#S256": "other"}}), "401 invalid_token"),
        (json!({"exp": now() - 600}), "401 expired"),
        (json!({"active": "true"}), "503 unavailable"),
        (json!({"exp": null, "token_type": "Bearer"}), "200"),
        (json!({"groups": {"banned": false}}), "200"),
        (json!({"groups": [{"value": "banned"}]}), "403 no_permit"),
    ];
    let other_kinds = crate::identity::claims::other_kinds().into_iter().map(|extra| (extra, "401 invalid_token"));
    for (number, (extra, verdict)) in cases.into_iter().chain(other_kinds).enumerate() {
        issuer.issue(&format!("t{number}"), extra.clone());
        assert_eq!(gateway.get("/", &format!("t{number}")).verdict(), verdict, "{extra}");
    }
    let prover = Prover::new();
    issuer.issue("bound", prover.binding());
    assert_eq!(gateway.send(prover.sign(Request::get("/"), "bound")).verdict(), "200");
    assert_eq!(gateway.get("/", "bound").verdict(), "401 invalid_token");
}

#[test]
fn open_streams_follow_the_issuers_answers() {
    let (issuer, upstream, gateway) = start("1s");
    let [mut stays, ends, changes, unanswered] = ["stays", "ends", "changes", "unanswered"].map(|token| {
        issuer.issue(token, json!({}));
        Download::open(gateway.connect(), &upstream, Request::get("/held").bearer(token))
    });
    issuer.issue("ends", json!({"active": false}));
    issuer.issue("changes", json!({"groups": ["banned"]}));
    issuer.answers.lock().insert("unanswered".to_owned(), Value::Null);
    ends.assert_cut(&gateway, "revoked");
    changes.assert_cut(&gateway, "no_permit");
    unanswered.assert_cut(&gateway, "unavailable");
    assert_eq!(gateway.get("/", "unanswered").verdict(), "503 unavailable");
    stays.assert_flows();
    gateway.edit("watchgate.toml", "introspection =", "# introspection =");
    stays.assert_cut(&gateway, "invalid_token");
    assert!(!gateway.process.stdout().contains("unanswered"), "a token was logged");
}

#[test]
fn tokens_that_are_not_the_issuers_business_are_never_shown_to_it() {
    let issuer = Opaque::start();
    let fleet = Fleet::with(|site, url| issuer.add_to(site.route("open", "/open", url, "public = true"), "1h"));
    let foreign = Site::new().issuer.token("alice", json!({"iss": "https://other.example"}));
    assert_eq!(fleet.verdict(None, Request::get("/").bearer(&foreign)), "401 invalid_token");
    assert_eq!(fleet.verdict(Some(&fleet.root.issue("lamp")), Request::get("/").bearer("own")), "200");
    assert_eq!(fleet.verdict(None, Request::get("/open").bearer("maybe-the-issuers")), "200");
    assert_eq!(fleet.upstream.last().header("authorization"), None);
    assert_eq!(issuer.calls(), 0);
}

#[test]
fn a_header_beside_a_cookie_is_introspected_only_once_the_sign_in_has_ended() {
    let (issuer, upstream) = (Opaque::start(), Upstream::start());
    let gateway = issuer.add_to(with_sign_in(Site::new().app(&upstream)), "1h").start();
    issuer.issue("good", json!({}));
    let request = Request::get("/").header("Cookie", &sign_in(&gateway)).bearer("good");
    assert_eq!(gateway.send(request.clone()).verdict(), "200");
    assert_eq!((upstream.last().header("x-watchgate-subject"), issuer.calls()), (Some("local/bob"), 0));
    gateway.revoke(json!({"issuer": "local", "subject": "bob"}));
    assert_eq!(gateway.send(request).verdict(), "200");
    assert_eq!((upstream.last().header("x-watchgate-subject"), issuer.calls()), (Some("corp/alice"), 1));
}
