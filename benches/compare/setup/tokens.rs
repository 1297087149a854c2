//! Synthetic tokens. Signing with RS256 is slow, so that key and its tokens are kept between runs.

use std::fs;
use std::path::Path;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use ring::rsa::{KeyPair, PublicKeyComponents};
use ring::signature::{Ed25519KeyPair, KeyPair as _};
use serde_json::{Value, json};

use super::process::output;
use crate::Outcome;
use crate::plan::CALLERS;

pub const ISSUER: &str = "https://sso.example/realms/city";
pub const AUDIENCE: &str = "gateway";
const LIFETIME: Duration = Duration::from_hours(30 * 24);

pub struct Tokens {
    /// The one at index `n` is for the subject `user-n`.
    pub good: Vec<String>,
    /// Each with its fault and the status that it must get.
    pub bad: [(&'static str, String, u16); 5],
    pub key_set: String,
}

/// Signs quickly, for a load that needs ever new tokens.
pub struct Mint(Ed25519KeyPair);

impl Mint {
    pub fn new() -> Outcome<Self> {
        Ok(Self(
            Ed25519KeyPair::from_pkcs8_maybe_unchecked(
                rcgen::KeyPair::generate_for(&rcgen::PKCS_ED25519)?.serialized_der(),
            )
            .map_err(|error| error.to_string())?,
        ))
    }

    pub fn key_set(&self) -> String {
        json!({"keys": [{"kty": "OKP", "crv": "Ed25519", "kid": "k2", "x": BASE64.encode(self.0.public_key())}]})
            .to_string()
    }

    /// For the subject `user-<number>`.
    pub fn token(&self, number: usize, life: Duration) -> String {
        let now = jiff::Timestamp::now().as_second();
        let text = unsigned("EdDSA", "k2", number, json!({"iat": now, "exp": now + life.as_secs() as i64}));
        format!("{text}.{}", BASE64.encode(self.0.sign(text.as_bytes())))
    }
}

impl Tokens {
    pub fn prepare(folder: &Path, count: usize) -> Outcome<Self> {
        let (key_file, kept) = (folder.join("issuer.key").display().to_string(), folder.join("tokens.txt"));
        let age = fs::metadata(&key_file).and_then(|file| file.modified()).ok().and_then(|time| time.elapsed().ok());
        if age.is_none_or(|age| age > LIFETIME / 2) {
            fs::write(&kept, "")?;
            output("openssl", &["genrsa", "-out", &key_file, "2048"])?;
        }
        fs::write(folder.join("issuer.pem"), output("openssl", &["pkey", "-in", &key_file, "-pubout"])?)?;
        let der = output("openssl", &["pkcs8", "-topk8", "-nocrypt", "-in", &key_file, "-outform", "DER"])?;
        let key = KeyPair::from_pkcs8(&der).map_err(|error| format!("{key_file}: {error}"))?;

        let mut good: Vec<String> = fs::read_to_string(&kept).unwrap_or_default().lines().map(Into::into).collect();
        if good.len() < count {
            eprintln!("signing {} tokens", count - good.len());
            for number in good.len()..count {
                good.push(sign(&key, number, json!({}))?);
            }
            fs::write(kept.with_extension("new"), good.join("\n"))?;
            fs::rename(kept.with_extension("new"), &kept)?;
        }
        let now = jiff::Timestamp::now().as_second();
        let (first, second) = (sign(&key, 0, json!({}))?, sign(&key, 1, json!({}))?);
        let forged = first.rsplit_once('.').zip(second.rsplit_once('.')).map(|(a, b)| format!("{}.{}", a.0, b.1));
        let bad = [
            ("a bad signature", forged.ok_or("a token has no signature")?, 401),
            ("an expired token", sign(&key, 0, json!({"iat": now - 7200, "exp": now - 3600}))?, 401),
            ("a wrong issuer", sign(&key, 0, json!({"iss": "https://other.example"}))?, 401),
            ("a wrong audience", sign(&key, 0, json!({"aud": "other"}))?, 401),
            ("a wrong role", sign(&key, 0, json!({"sub": "guest", "role": "guest", "groups": ["guests"]}))?, 403),
        ];
        let PublicKeyComponents::<Vec<u8>> { n, e } = key.public().into();
        let public = json!({"kty": "RSA", "kid": "k1", "alg": "RS256", "use": "sig", "n": BASE64.encode(n), "e": BASE64.encode(e)});
        Ok(Self { good, bad, key_set: json!({"keys": [public]}).to_string() })
    }
}

fn unsigned(algorithm: &str, key: &str, number: usize, changes: Value) -> String {
    let now = jiff::Timestamp::now().as_second();
    let mut claims = json!({
        "iss": ISSUER, "aud": AUDIENCE, "sub": format!("user-{number}"), "iat": now - 60,
        "exp": now + LIFETIME.as_secs() as i64, "jti": format!("{:032x}", fastrand::u128(..)),
        "sid": format!("{:032x}", fastrand::u128(..)), "amr": ["pwd"], "scope": "openid profile sensors",
        "email": format!("user-{number}@city.example"), "role": "operator",
        "groups": ["operators", format!("team-{}", number % CALLERS)],
    });
    for (name, value) in changes.as_object().into_iter().flatten() {
        claims[name] = value.clone();
    }
    let header = BASE64.encode(json!({"alg": algorithm, "typ": "JWT", "kid": key}).to_string());
    format!("{header}.{}", BASE64.encode(claims.to_string()))
}

fn sign(key: &KeyPair, number: usize, changes: Value) -> Outcome<String> {
    let text = unsigned("RS256", "k1", number, changes);
    let mut signature = vec![0; key.public().modulus_len()];
    key.sign(&ring::signature::RSA_PKCS1_SHA256, &ring::rand::SystemRandom::new(), text.as_bytes(), &mut signature)
        .map_err(|_| "signing failed")?;
    Ok(format!("{text}.{}", BASE64.encode(signature)))
}
