//! The compact form of a signed JWT. Nothing here is trusted yet.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde::Deserialize;
use serde_json::Value as Json;

use crate::config::json::{self, Keys};

/// Room for a token with several hundred groups.
const MAX_TOKEN_BYTES: usize = 48 << 10;

pub struct Token<'a> {
    pub header: Header,
    pub payload: Vec<u8>,
    /// The bytes that the signature covers.
    pub signed: &'a [u8],
    pub signature: Vec<u8>,
}

#[derive(Deserialize)]
pub struct Header {
    pub alg: String,
    pub kid: Option<String>,
    /// Only a DPoP proof is checked against it.
    pub jwk: Option<Json>,
    typ: Option<String>,
    crit: Option<serde::de::IgnoredAny>,
}

/// Whether `bytes` has a token's three parts, whatever is in them.
pub fn is_token_shaped(bytes: &[u8]) -> bool {
    bytes.starts_with(b"ey") && bytes.split(|&byte| byte == b'.').count() == 3
}

pub fn parse_claims(payload: &[u8]) -> Result<Json, &'static str> {
    json::parse(payload, Keys::Exact)
        .ok()
        .filter(Json::is_object)
        .ok_or("its claims are not a JSON object with distinct keys")
}

impl<'a> Token<'a> {
    pub fn parse(bytes: &'a [u8]) -> Result<Self, &'static str> {
        const MALFORMED: &str = "it is not a signed JWT";
        if bytes.len() > MAX_TOKEN_BYTES {
            return Err("it is larger than 48 KiB");
        }
        let mut parts = bytes.split(|&byte| byte == b'.');
        let (Some(header), Some(payload), Some(signature), None) =
            (parts.next(), parts.next(), parts.next(), parts.next())
        else {
            return Err(MALFORMED);
        };
        let decode = |part| BASE64_URL_SAFE_NO_PAD.decode(part).map_err(|_| MALFORMED);
        let signed = bytes.split_at(header.len() + 1 + payload.len()).0;
        let header: Header = serde_json::from_slice(&decode(header)?).map_err(|_| MALFORMED)?;
        if header.crit.is_some() {
            return Err("its header has critical extensions");
        }
        Ok(Self { header, payload: decode(payload)?, signed, signature: decode(signature)? })
    }

    pub fn is_typed(&self, kind: &str) -> bool {
        self.header.typ.as_ref().is_some_and(|typ| typ.to_ascii_lowercase().trim_start_matches("application/") == kind)
    }

    /// Whether its header calls it anything else than an access token or just a JWT.
    pub fn is_typed_as_no_access_token(&self) -> bool {
        self.is_typed_as_something_else() || self.header.typ.as_deref().is_some_and(super::purpose::names_another)
    }

    /// Logout tokens, security events and proofs say what they are as `<kind>+jwt`.
    pub fn is_typed_as_something_else(&self) -> bool {
        let kind = self.header.typ.as_deref().unwrap_or_default().to_ascii_lowercase();
        kind.ends_with("+jwt") && kind.trim_start_matches("application/") != "at+jwt"
    }
}
