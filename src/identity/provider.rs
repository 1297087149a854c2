//! Calls to an issuer's other endpoints, with the gateway as its client.

use reqwest::{StatusCode, header};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use url::form_urlencoded::Serializer;

use super::{KeySource, basic_authorization};
use crate::config::Source;
use crate::config::json::{self, Keys};

/// An issuer's discovery document.
#[derive(Deserialize)]
pub struct Provider {
    pub(super) issuer: String,
    pub(super) jwks_uri: String,
    pub authorization_endpoint: Option<String>,
    pub token_endpoint: Option<String>,
    pub(super) introspection_endpoint: Option<String>,
    pub userinfo_endpoint: Option<String>,
    pub end_session_endpoint: Option<String>,
    #[serde(default)]
    pub authorization_response_iss_parameter_supported: bool,
    token_endpoint_auth_methods_supported: Option<Vec<String>>,
}

#[derive(Clone)]
pub struct ClientSecret {
    pub id: String,
    pub secret: Option<String>,
}

/// Why a call to an issuer gave nothing. The text is for the audit log.
#[derive(Debug)]
pub enum Exchange {
    /// It said no, and would again.
    Refused(String),
    Unavailable(String),
}

impl ClientSecret {
    pub(super) fn new(id: &str, secret: Option<Source>) -> Self {
        Self { id: id.to_owned(), secret: secret.map(|secret| secret.text.trim().to_owned()) }
    }
}

impl KeySource {
    /// Posts a form as `client`.
    pub async fn post<T: DeserializeOwned>(
        &self,
        endpoint: &str,
        client: &ClientSecret,
        fields: &[(&str, &str)],
    ) -> Result<T, Exchange> {
        let methods =
            self.provider().await.ok().and_then(|provider| provider.token_endpoint_auth_methods_supported.clone());
        let takes_basic = methods.is_none_or(|methods| methods.iter().any(|method| method == "client_secret_basic"));
        let mut request = self
            .web
            .request(reqwest::Method::POST, endpoint)
            .map_err(Exchange::Unavailable)?
            .header(header::CONTENT_TYPE, "application/x-www-form-urlencoded");
        let mut fields = fields.to_vec();
        match &client.secret {
            Some(secret) if takes_basic => {
                request = request.header(header::AUTHORIZATION, basic_authorization(&client.id, secret));
            }
            secret => fields.extend(
                [("client_id", client.id.as_str())]
                    .into_iter()
                    .chain(secret.as_deref().map(|secret| ("client_secret", secret))),
            ),
        }
        let form = Serializer::new(String::new()).extend_pairs(fields).finish();
        let response = self.web.send(request.body(form)).await.map_err(Exchange::Unavailable)?;
        let (status, body) = (response.status(), response.into_body());
        let answer = json::parse(&body, Keys::Exact).ok();
        // Parser errors are left out: they can quote a token.
        match (status, answer.as_ref().and_then(|answer| answer.get("error")?.as_str())) {
            (StatusCode::OK, None) => answer
                .and_then(|answer| T::deserialize(answer).ok())
                .ok_or_else(|| Exchange::Unavailable("its answer is not understood".to_owned())),
            (StatusCode::BAD_REQUEST | StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN, Some(error)) => {
                Err(Exchange::Refused(format!("it answered {:?}", error.chars().take(64).collect::<String>())))
            }
            _ => Err(Exchange::Unavailable(format!("it answered {status}"))),
        }
    }

    /// The user info as it was sent: JSON or a JWT. `Refused` when the issuer does not give it for this token.
    pub async fn user_info(&self, endpoint: &str, access_token: &str) -> Result<Vec<u8>, Exchange> {
        let request = self.web.request(reqwest::Method::GET, endpoint).map_err(Exchange::Unavailable)?;
        let response = self.web.send(request.bearer_auth(access_token)).await.map_err(Exchange::Unavailable)?;
        let failure = |status| format!("its user info endpoint answered {status}");
        match response.status() {
            StatusCode::OK => Ok(response.into_body()),
            status @ (StatusCode::BAD_REQUEST | StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN) => {
                Err(Exchange::Refused(failure(status)))
            }
            status => Err(Exchange::Unavailable(failure(status))),
        }
    }
}
