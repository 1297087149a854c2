//! What an upstream is told, and what a client cannot make it believe.

use crate::rig::*;

/// Sends `headers` and gives what the upstream saw.
fn seen(scene: &Scene, headers: &[(&str, &str)]) -> Received {
    let request = headers.iter().fold(Request::get("/"), |request, (name, value)| request.header(name, value));
    assert_eq!(scene.send(request.bearer(&scene.token("alice"))).status, 200);
    scene.upstream.last()
}

#[test]
fn a_client_cannot_speak_for_the_gateway_in_any_spelling() {
    let names = [
        "X-Watchgate-Subject",
        "x-WATCHGATE-assertion",
        "X_Watchgate_Subject",
        "X-Watchgate_Subject",
        "X.Watchgate.Subject",
        "X-Watchgate-Future",
        "X-Forwarded-For",
        "X_Forwarded_For",
        "X-Forwarded-Host",
        "X-Forwarded-Proto",
        "X-Forwarded-User",
        "Forwarded",
        "X-Real-IP",
        "X-Request-Id",
        "X-Original-URL",
        "X-Original-URI",
        "X_Original_Method",
        "X-Original-Host",
        "X-Host",
        "Content_Encoding",
        "X-HTTP-Method-Override",
        "Proxy",
    ];
    let request = seen(&Scene::start(), &names.map(|name| (name, "forged")));
    assert!(request.head.headers.iter().all(|(_, value)| !value.contains("forged")), "{request:?}");
    assert_eq!(request.header("x-watchgate-subject"), Some("city/alice"));
    assert_eq!(request.header("x-forwarded-for"), Some("127.0.0.1"));
    assert_eq!(request.header("x-forwarded-proto"), Some("http"));
}

#[test]
fn connection_options_drop_a_clients_headers_but_not_the_gateways() {
    let options = ("Connection", "X-Watchgate-Subject, X-Watchgate-Assertion, X-Hop");
    let request = seen(&Scene::start(), &[options, ("X-Hop", "1"), ("Keep-Alive", "5"), ("X_Own", "kept")]);
    assert_eq!(request.header("x-watchgate-subject"), Some("city/alice"));
    assert!(request.header("x-watchgate-assertion").is_some());
    assert_eq!(["x-hop", "keep-alive", "x_own"].map(|name| request.header(name)), [None, None, Some("kept")]);
}

#[test]
fn the_credential_goes_upstream_only_when_the_route_says_so() {
    assert_eq!(seen(&Scene::start(), &[]).header("authorization"), None);
    let scene = Scene::with(|site| site.config("forward_token = true"));
    assert!(seen(&scene, &[]).header("authorization").unwrap().starts_with("Bearer ey"));
}

#[test]
fn the_public_host_is_kept_unless_the_route_rewrites_it() {
    let public = [("Host", "dash.example:8443")];
    assert_eq!(seen(&Scene::start(), &public).header("host"), Some("dash.example:8443"));
    let scene = Scene::with(|site| site.config("rewrite_host = true"));
    let request = seen(&scene, &public);
    assert_eq!(request.header("host").unwrap(), scene.upstream.address.to_string());
    assert_eq!(request.header("x-forwarded-host"), Some("dash.example:8443"));
}

#[test]
fn forwarded_addresses_count_only_from_trusted_proxies() {
    let office = r#"permit (principal, action, resource) when { context.request.ip.isInRange(ip("192.0.2.0/24")) };"#;
    let from = |scene: &Scene, hops: &str| {
        scene.send(Request::get("/").header("X-Forwarded-For", hops).bearer(&scene.token("alice"))).status
    };
    assert_eq!(from(&Scene::with(|site| site.policy(office)), "192.0.2.7"), 403);

    let scene = Scene::with(|site| site.policy(office).settings("trusted_proxies = [\"127.0.0.0/8\"]"));
    assert_eq!(from(&scene, "192.0.2.7, 127.0.0.9"), 200);
    assert_eq!(from(&scene, "192.0.2.7, 198.51.100.1"), 403);
    assert_eq!(from(&scene, "192.0.2.7, somewhere"), 400);
    let request = seen(&scene, &[("X-Forwarded-For", "192.0.2.7"), ("X-Forwarded-Proto", "https")]);
    assert_eq!(request.header("x-forwarded-for"), Some("192.0.2.7, 127.0.0.1"));
    assert_eq!(request.header("x-forwarded-proto"), Some("https"));
}

#[test]
fn a_response_keeps_its_own_headers_and_loses_those_for_one_hop() {
    let upstream = Upstream::scripted(|_, wire| {
        wire.send("HTTP/1.1 418 -\r\nSet-Cookie: a=1\r\nSet-Cookie: b=2\r\nConnection: X-Hop\r\nX-Hop: 1\r\n");
        wire.send("Content-Length: 3\r\n\r\ntea");
    });
    let gateway = Site::new().app(&upstream).start();
    let response = gateway.get("/", &gateway.token("alice"));
    assert_eq!((response.status, response.text().as_str(), response.header("x-hop")), (418, "tea", None));
    assert_eq!(response.head.headers.iter().filter(|(name, _)| name == "set-cookie").count(), 2);
    assert_eq!(response.header("x-request-id").unwrap(), upstream.last().header("x-request-id").unwrap());
}

#[test]
fn a_refusal_names_its_request_and_reveals_no_policy() {
    let scene = Scene::with(|site| site.policy("@id(\"hidden-name\") forbid (principal, action, resource);"));
    let request = Request::get("/%3Cscript%3E").bearer(&scene.token("alice"));
    let problem = scene.send(request.clone());
    assert_eq!(problem.verdict(), "403 forbidden");
    assert_eq!(problem.json()["request_id"], problem.header("x-request-id").unwrap());
    let page = scene.send(request.header("Accept", "text/html,*/*;q=0.8"));
    assert_eq!((page.status, page.header("content-type")), (403, Some("text/html; charset=utf-8")));
    assert_contains(&page.text(), page.header("x-request-id").unwrap());
    for text in [problem.text(), page.text()] {
        assert!(!text.contains("hidden-name") && !text.contains("script"), "{text}");
    }
}

#[test]
fn an_upgrade_to_anything_but_websocket_opens_no_tunnel() {
    let scene = Scene::start();
    let request = Request::get("/held").header("Connection", "Upgrade, HTTP2-Settings").header("Upgrade", "h2c");
    let mut client = scene.connect();
    client.send(request.header("HTTP2-Settings", "AAMAAABk").bearer(&scene.token("alice")).bytes());
    let (head, mut server) = scene.upstream.accept();
    assert_eq!((head.header("upgrade"), head.header("http2-settings")), (None, None));
    server.send("HTTP/1.1 101 -\r\nConnection: Upgrade\r\nUpgrade: h2c\r\n\r\n");
    assert_eq!(client.response().verdict(), "502 bad_gateway");
    client.try_send(Request::get("/tunnelled").bytes());
    assert_eq!(server.rest(), b"");
}

#[test]
fn connect_opens_no_tunnel() {
    let scene = Scene::start();
    let address = scene.upstream.address.to_string();
    for target in [address.as_str(), "/"] {
        let response =
            scene.send(Request::new("CONNECT", target).header("Host", &address).bearer(&scene.token("alice")));
        assert_eq!(response.status, 400, "{target}");
    }
    assert_eq!(scene.upstream.connections(), 0);
}

#[test]
fn a_101_passes_the_same_filters_as_any_response() {
    let scene = Scene::with(|site| site.config("cors = { origins = [\"https://app.example\"] }"));
    let planted = "Set-Cookie: theme=dark\r\nSet-Cookie: watchgate-1=x\r\nSet-Cookie: = __Host-watchgate-1=x\r\n\
                   Connection: X-Hop\r\nX-Hop: x\r\nX-Request-Id: x\r\nAccess-Control-Allow-Origin: *\r\nContent-Length: 0\r\n\r\n";
    for (request, status) in [(upgrade("/held"), 101), (Request::get("/held"), 200)] {
        let mut client = scene.connect();
        client.send(request.bearer(&scene.token("alice")).bytes());
        let (asked, mut server) = scene.upstream.accept();
        server.send("HTTP/1.1 103 -\r\nSet-Cookie: watchgate-1=x\r\n\r\n");
        let start = if status == 101 { switching_protocols(&asked) } else { "HTTP/1.1 200 -".to_owned() };
        server.send(format!("{}\r\n{planted}", start.trim_end()));
        let head = client.head().unwrap();
        assert_eq!((head.status(), head.header("set-cookie")), (status, Some("theme=dark")));
        assert_eq!(["x-hop", "access-control-allow-origin"].map(|name| head.header(name)), [None; 2]);
        assert_eq!(head.header("x-request-id"), asked.header("x-request-id"));
        assert_eq!(head.header("upgrade"), (status == 101).then_some("websocket"));
    }
}

#[test]
fn the_101_for_mqtt_names_its_request_too() {
    let broker = Port::reserve();
    let gateway = Site::new().route("broker", "/mqtt", &format!("ws://{broker}"), "protocol = \"mqtt\"").start();
    let response = gateway.send(upgrade("/mqtt").header("X-Request-Id", "forged"));
    assert_eq!(response.status, 101);
    assert_ne!(response.header("x-request-id").unwrap(), "forged");
}
