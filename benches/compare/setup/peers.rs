//! The peers' configurations. Each function writes one and returns the program's arguments.

use std::fs;
use std::net::SocketAddr;
use std::path::Path;

use serde_json::{Value, json};

use super::tokens::{AUDIENCE, ISSUER};
use super::{Front, Lab, Wiring};
use crate::Outcome;
use crate::plan::{ALL_TOKENS, Transport};

pub fn envoy(lab: &Lab, wiring: &Wiring, folder: &Path) -> Outcome<String> {
    let address = |at: SocketAddr| json!({"socket_address": {"address": at.ip(), "port_value": at.port()}});
    let extension = |name: &str, kind: &str, mut settings: Value| {
        settings["@type"] = format!("type.googleapis.com/envoy.extensions.{kind}").into();
        json!({"name": format!("envoy.{name}"), "typed_config": settings})
    };
    let authentication = json!({
        "providers": {"city": {
            "issuer": ISSUER, "audiences": [AUDIENCE], "local_jwks": {"inline_string": lab.tokens.key_set},
            "from_headers": [{"name": "Authorization", "value_prefix": "Bearer "}],
            "payload_in_metadata": "claims", "jwt_cache_config": {"jwt_cache_size": 2 * ALL_TOKENS},
        }},
        "rules": [{"match": {"prefix": "/"}, "requires": {"provider_name": "city"}}],
    });
    let role = json!({
        "filter": "envoy.filters.http.jwt_authn", "path": [{"key": "claims"}, {"key": "role"}],
        "value": {"string_match": {"exact": "operator"}},
    });
    let access = json!({"rules": {"action": "ALLOW", "policies": {"operators": {
        "permissions": [{"any": true}], "principals": [{"sourced_metadata": {"metadata_matcher": role}}],
    }}}});
    let manager = json!({
        "stat_prefix": "front", "generate_request_id": false, "upgrade_configs": [{"upgrade_type": "websocket"}],
        "route_config": {"virtual_hosts": [{"name": "all", "domains": ["*"], "routes": [
            {"match": {"prefix": "/sensors/"}, "route": {"cluster": "upstream", "timeout": "0s"}},
        ]}]},
        "http_filters": [
            extension("filters.http.jwt_authn", "filters.http.jwt_authn.v3.JwtAuthentication", authentication),
            extension("filters.http.rbac", "filters.http.rbac.v3.RBAC", access),
            extension("filters.http.router", "filters.http.router.v3.Router", json!({"dynamic_stats": false})),
        ],
    });
    let name = "filters.network.http_connection_manager";
    let mut chain = json!({"filters": [extension(name, &format!("{name}.v3.HttpConnectionManager"), manager)]});
    if wiring.front == Front::Https {
        let files =
            json!({"certificate_chain": {"filename": "../tls.pem"}, "private_key": {"filename": "../tls.pem.key"}});
        let tls = json!({"common_tls_context": {"alpn_protocols": ["h2", "http/1.1"], "tls_certificates": [files]}});
        chain["transport_socket"] =
            extension("transport_sockets.tls", "transport_sockets.tls.v3.DownstreamTlsContext", tls);
    }
    let never = 1_000_000_000;
    let config = json!({"static_resources": {
        "listeners": [{"address": address(wiring.listen), "filter_chains": [chain]}],
        "clusters": [{
            "name": "upstream", "connect_timeout": "5s",
            "circuit_breakers": {"thresholds": [
                {"max_connections": never, "max_pending_requests": never, "max_requests": never},
            ]},
            "load_assignment": {"cluster_name": "upstream", "endpoints": [
                {"lb_endpoints": [{"endpoint": {"address": address(wiring.upstream)}}]},
            ]},
        }],
    }});
    fs::write(folder.join("envoy.json"), format!("{config:#}"))?;
    Ok("-c envoy.json --concurrency 1 --disable-hot-restart --log-level error".into())
}

pub fn haproxy(&Wiring { front, listen, upstream, .. }: &Wiring, folder: &Path) -> Outcome<String> {
    let tls = if front == Front::Https { "ssl crt ../tls.pem alpn h2,http/1.1" } else { "" };
    let work = match front {
        Front::Mqtt { .. } => "mode tcp".into(),
        Front::Http | Front::Https => format!(
            r#"mode http
    http-reuse always
    http-request set-var(txn.token) http_auth_bearer
    http-request set-var(txn.now) date
    http-request deny deny_status 401 unless {{ var(txn.token),jwt_header_query('$.alg') -m str RS256 }}
    http-request deny deny_status 401 unless {{ var(txn.token),jwt_payload_query('$.iss') -m str {ISSUER} }}
    http-request deny deny_status 401 unless {{ var(txn.token),jwt_payload_query('$.aud') -m str {AUDIENCE} }}
    http-request deny deny_status 401 unless {{ var(txn.token),jwt_payload_query('$.exp','int'),sub(txn.now) -m int gt 0 }}
    http-request deny deny_status 401 unless {{ var(txn.token),jwt_verify(RS256,"../issuer.pem") -m int 1 }}
    http-request deny deny_status 403 unless {{ var(txn.token),jwt_payload_query('$.role') -m str operator }}
    http-request del-header authorization"#
        ),
    };
    let config = format!(
        "global
    nbthread 1
    maxconn 1000
listen front
    bind {listen} {tls}
    timeout connect 5s
    timeout client 1h
    timeout server 1h
    {work}
    server upstream {upstream}
"
    );
    fs::write(folder.join("haproxy.cfg"), config)?;
    Ok("-db -f haproxy.cfg".into())
}

pub fn nginx(&Wiring { listen, upstream, .. }: &Wiring, folder: &Path) -> Outcome<String> {
    let folders = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|name| format!("{name}_temp_path temp;"));
    let config = format!(
        r#"daemon off;
master_process off;
pid nginx.pid;
events {{ worker_connections 1024; }}
http {{
    access_log off;
    keepalive_requests 1000000000;
    {}
    upstream app {{ server {upstream}; keepalive 128; keepalive_requests 1000000000; }}
    server {{
        listen {listen};
        location /sensors/ {{ proxy_pass http://app; proxy_http_version 1.1; proxy_set_header Connection ""; }}
    }}
}}
"#,
        folders.join(" ")
    );
    fs::write(folder.join("nginx.conf"), config)?;
    Ok("-p . -e stderr -c nginx.conf".into())
}

pub fn mosquitto(folder: &Path, address: SocketAddr, spare: SocketAddr, transport: Transport) -> Outcome<String> {
    let listener = |at: SocketAddr| format!("listener {} {}\nsocket_domain ipv4\n", at.port(), at.ip());
    let listeners = match transport {
        Transport::Tcp => listener(address),
        // It does not start with a WebSocket listener alone.
        Transport::WebSocket => format!("{}{}protocol websockets\n", listener(spare), listener(address)),
    };
    // Started as root it would change its user, and that would let it outlive the harness.
    let general = "user root\nallow_anonymous true\nset_tcp_nodelay true\nmax_queued_messages 100000\nlog_type error\n";
    fs::write(folder.join("mosquitto.conf"), format!("{general}{listeners}"))?;
    Ok("-c mosquitto.conf".into())
}
