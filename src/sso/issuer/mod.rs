//! The built-in issuer as an OpenID provider, for applications and devices.

mod authorize;
mod dating;
mod token;

pub use authorize::{Authorization, Authorized};
pub use dating::NoToken;
use http::{Method, StatusCode, header};
use serde_json::{Map, Value as Json, json};

use super::visit::{Response, Visit, answer, document, respond};
use super::{Codes, Sso};
use crate::facts::User;
use crate::identity::Issuer;
use crate::monitor::{ONE_TIME_CODE, PASSWORD, Snapshot};

const CODES: Codes<Authorized> = Codes::new("authorization code");
/// Every client may ask for these.
const OPEN_SCOPES: [&str; 4] = ["openid", "profile", "email", "groups"];

impl Sso {
    pub(super) async fn serve_issuer(&self, path: &str, visit: &Visit<'_>) -> Option<Response> {
        let snapshot = std::sync::Arc::clone(&self.monitor.snapshot());
        let issuer = snapshot.issuers.builtin()?;
        Some(match (path, visit.method) {
            ("/.well-known/openid-configuration", &Method::GET) => document(discovery(issuer).to_string()),
            ("/keys", &Method::GET) => document(self.monitor.minter.jwks()),
            ("/token", &Method::POST) => self.token(issuer, &snapshot, visit).await.unwrap_or_else(|refusal| *refusal),
            ("/userinfo", &Method::GET | &Method::POST) => match self.user_info(issuer, &snapshot, visit) {
                Some(claims) => answer(StatusCode::OK, &claims),
                None => respond(
                    StatusCode::UNAUTHORIZED,
                    &[(header::WWW_AUTHENTICATE, r#"Bearer error="invalid_token""#)],
                    String::new(),
                ),
            },
            ("/token" | "/userinfo", &Method::OPTIONS) => {
                let allowed = [
                    (header::ACCESS_CONTROL_ALLOW_ORIGIN, "*"),
                    (header::ACCESS_CONTROL_ALLOW_HEADERS, "authorization, dpop"),
                ];
                respond(StatusCode::OK, &allowed, String::new())
            }
            _ => return None,
        })
    }

    /// Takes an access token for any audience, if it has the scope `openid` and still counts.
    fn user_info(&self, issuer: &Issuer, snapshot: &Snapshot, visit: &Visit<'_>) -> Option<Json> {
        let token = super::bearer_token(visit.headers)?;
        let mut claims =
            snapshot.issuers.signed_claims(token.as_bytes(), issuer).filter(|claims| claims.get("cnf").is_none())?;
        *claims.get_mut("aud")? = json!(issuer.config.audience.first());
        let (now, scope) = (self.monitor.clock.now(), claims.get("scope")?.as_str()?);
        let identity =
            issuer.imagine(&claims, now).ok().filter(|identity| identity.scopes().any(|scope| scope == "openid"))?;
        snapshot.facts.check_credential(&identity, now).ok()?;
        let mut profile = profile(snapshot.facts.record::<User>(&identity.subject)?, scope);
        profile.insert("sub".to_owned(), json!(identity.subject));
        Some(profile.into())
    }
}

/// The user's claims that `scope` lets an application see.
fn profile(user: &User, scope: &str) -> Map<String, Json> {
    let needs = |claim: &str| match claim {
        "email" | "email_verified" => "email",
        "groups" => "groups",
        _ => "profile",
    };
    user.claims
        .clone()
        .into_iter()
        .filter(|(claim, _)| scope.split(' ').any(|granted| granted == needs(claim)))
        .collect()
}

fn discovery(issuer: &Issuer) -> Json {
    let url = issuer.url();
    json!({
        "issuer": url,
        "authorization_endpoint": format!("{url}/authorize"),
        "token_endpoint": format!("{url}/token"),
        "userinfo_endpoint": format!("{url}/userinfo"),
        "end_session_endpoint": format!("{url}/sign-out"),
        "jwks_uri": format!("{url}/keys"),
        "response_types_supported": ["code"],
        "response_modes_supported": ["query"],
        "grant_types_supported": ["authorization_code", "refresh_token", "client_credentials"],
        "subject_types_supported": ["public"],
        "id_token_signing_alg_values_supported": ["ES256"],
        "token_endpoint_auth_methods_supported": ["client_secret_basic", "client_secret_post", "none"],
        "code_challenge_methods_supported": ["S256"],
        "scopes_supported": OPEN_SCOPES,
        "acr_values_supported": [PASSWORD, ONE_TIME_CODE],
        "authorization_response_iss_parameter_supported": true,
        "request_uri_parameter_supported": false,
        "dpop_signing_alg_values_supported": ["ES256", "ES384", "EdDSA", "PS256", "RS256"],
        "tls_client_certificate_bound_access_tokens": true,
    })
}
