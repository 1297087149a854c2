//! An OpenID provider that signs anyone in at once. It insists on PKCE, and its refresh tokens work once.

use std::collections::HashMap;
use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use parking_lot::{Mutex, MutexGuard};
use ring::digest::{SHA256, digest};
use serde_json::{Value, json};
use url::{Url, form_urlencoded};

use crate::rig::{Issuer, Key, Received, Upstream, Wire, base64url, now};

type Fields = HashMap<String, String>;

pub struct MockProvider {
    pub issuer: Issuer,
    script: Arc<Mutex<Script>>,
    _server: Upstream,
}

#[derive(Default)]
pub struct Script {
    /// They overlay the ID token's; `null` removes one.
    pub claims: Value,
    /// Further claims for a request with these `acr_values`.
    pub levels: HashMap<String, Value>,
    /// Its status and body. A string is sent as it is, as a JWT.
    pub user_info: Option<(u16, Value)>,
    /// The claims of an access token that is a JWT.
    pub access: Option<Value>,
    /// Signs instead of the published key.
    pub forger: Option<Key>,
    /// With it come refresh tokens.
    pub expires_in: Option<i64>,
    /// What the token endpoint answers instead of tokens.
    pub failure: Option<(u16, &'static str)>,
    pub authorizations: Vec<Fields>,
    /// Those that were granted.
    pub refreshes: usize,
    grants: HashMap<String, Fields>,
}

impl MockProvider {
    pub fn start() -> Self {
        let script = Arc::new(Mutex::new(Script { claims: json!({}), ..Script::default() }));
        let key = Key::generate("ES256");
        let (shared, signer) = (script.clone(), key.clone());
        let server = Upstream::scripted(move |request, wire| {
            let issuer = Issuer { url: format!("http://{}", wire.tcp.local_addr().unwrap()), key: signer.clone() };
            shared.lock().answer(&issuer, request, wire);
        });
        Self { issuer: Issuer { url: server.url(), key }, script, _server: server }
    }

    /// The provider answers nothing while this is held.
    pub fn script(&self) -> MutexGuard<'_, Script> {
        self.script.lock()
    }

    /// Its `[[issuer]]` table.
    pub fn table(&self, name: &str) -> String {
        format!(
            "[[issuer]]\nname = \"{name}\"\nurl = \"{}\"\naudience = \"gateway\"\n\
             sign_in = {{ client_id = \"watchgate\", client_secret_file = \"client.secret\" }}",
            self.issuer.url
        )
    }

    pub fn logout_token(&self, claims: Value) -> String {
        let mut usual = json!({"aud": "watchgate", "iat": now(), "events": {"http://schemas.openid.net/event/backchannel-logout": {}}});
        merge(&mut usual, &claims);
        self.issuer.token("alice", usual)
    }
}

impl Script {
    fn answer(&mut self, issuer: &Issuer, request: &Received, wire: &mut Wire) {
        let (path, query) = request.target().split_once('?').unwrap_or((request.target(), ""));
        let url = &issuer.url;
        let (status, body) = match path {
            "/.well-known/openid-configuration" => (
                200,
                json!({
                    "issuer": url,
                    "jwks_uri": format!("{url}/keys"),
                    "authorization_endpoint": format!("{url}/authorize"),
                    "token_endpoint": format!("{url}/token"),
                    "userinfo_endpoint": format!("{url}/userinfo"),
                    "end_session_endpoint": format!("{url}/logout"),
                    "authorization_response_iss_parameter_supported": true,
                }),
            ),
            "/keys" => (200, json!({"keys": [issuer.key.jwk]})),
            "/authorize" => {
                let asked = fields(query.as_bytes());
                let code = self.grant(&asked);
                let answer = [("code", &code), ("state", &asked["state"]), ("iss", url)];
                let back = Url::parse_with_params(&asked["redirect_uri"], answer).unwrap();
                self.authorizations.push(asked);
                return wire.send(format!("HTTP/1.1 303 -\r\nLocation: {back}\r\nContent-Length: 0\r\n\r\n"));
            }
            "/token" => match self.failure {
                Some((status, error)) => (status, json!({"error": error})),
                None => {
                    self.tokens(issuer, request).map_or((400, json!({"error": "invalid_grant"})), |body| (200, body))
                }
            },
            "/userinfo" => self.user_info.clone().unwrap_or((401, json!({}))),
            _ => (404, json!({})),
        };
        match body {
            Value::String(token) => wire.respond(status, "application/jwt", token),
            body => wire.respond(status, "application/json", body.to_string()),
        }
    }

    fn tokens(&mut self, issuer: &Issuer, request: &Received) -> Option<Value> {
        let basic = format!("Basic {}", BASE64_STANDARD.encode("watchgate:synthetic"));
        request.header("authorization").filter(|given| *given == basic)?;
        let sent = fields(&request.body);
        let asked = self.grants.remove(sent.get("code").or(sent.get("refresh_token"))?)?;
        let mut claims = json!({"aud": "watchgate", "iat": now(), "auth_time": now(), "amr": ["pwd"]});
        if sent["grant_type"] == "refresh_token" {
            self.refreshes += 1;
        } else {
            let challenge = base64url(digest(&SHA256, sent.get("code_verifier")?.as_bytes()));
            (challenge == asked["code_challenge"] && sent["redirect_uri"] == asked["redirect_uri"]).then_some(())?;
            claims["nonce"] = json!(asked["nonce"]);
        }
        merge(&mut claims, &self.claims);
        if let Some(level) = asked.get("acr_values").and_then(|acr| self.levels.get(acr)) {
            merge(&mut claims, level);
        }
        let id_token = self.forger.as_ref().unwrap_or(&issuer.key).sign(json!({}), &issuer.claims("alice", claims));
        let access_token = self.access.clone().map_or("opaque".to_owned(), |claims| issuer.token("alice", claims));
        let refresh_token = self.expires_in.map(|_| self.grant(&asked));
        Some(
            json!({"access_token": access_token, "id_token": id_token, "expires_in": self.expires_in, "refresh_token": refresh_token}),
        )
    }

    fn grant(&mut self, asked: &Fields) -> String {
        let secret = format!("grant-{:x}", fastrand::u64(..));
        self.grants.insert(secret.clone(), asked.clone());
        secret
    }
}

fn fields(encoded: &[u8]) -> Fields {
    form_urlencoded::parse(encoded).into_owned().collect()
}

fn merge(base: &mut Value, extra: &Value) {
    base.as_object_mut().unwrap().extend(extra.as_object().unwrap().clone());
}
