//! The configured issuers, with the keys that each has at one moment.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use serde_json::{Map, Value as Json, json};
use smol_str::SmolStr;

use super::caller::Proof;
use super::keys::ALGORITHMS;
use super::keys::Fingerprint;
use super::lives::Lives;
use super::provider::ClientSecret;
use super::token::{Token, is_token_shaped, parse_claims};
use super::{Caller, KeySet, KeySource, Rejection};
use crate::clock::Unix;
use crate::config::{Config, IssuerConfig, Loader, Place, Secret, Source, suggest};
use crate::facts::Identity;
use crate::unique::Serial;

const GOOGLE: &str = "https://accounts.google.com";

/// Immutable: new keys make a new value, published like any other change.
#[derive(Clone, Default)]
pub struct Issuers(Vec<(Arc<Issuer>, Arc<KeySet>)>);

pub struct Issuer {
    pub(super) serial: Serial,
    pub config: IssuerConfig,
    /// Present when the keys come from discovery.
    pub source: Option<Arc<KeySource>>,
    /// Present when browsers sign in there.
    pub client: Option<ClientSecret>,
    /// Present when it is asked about opaque tokens.
    pub introspection: Option<ClientSecret>,
    pub lives: Arc<Lives>,
    last_hint: AtomicI64,
}

impl Issuers {
    /// An issuer that a reload leaves alone keeps its fetched keys and its verified tokens.
    pub fn load(config: &Config, previous: &Self, loader: &mut Loader) -> Self {
        Self(
            config
                .settings
                .issuers
                .iter()
                .filter_map(|each| Self::load_one(each, &config.source, previous, loader))
                .collect(),
        )
    }

    pub fn all(&self) -> impl Iterator<Item = &Arc<Issuer>> {
        self.0.iter().map(|(issuer, _)| issuer)
    }

    pub fn named(&self, name: &str) -> Result<&Arc<Issuer>, String> {
        let names = || self.all().map(|issuer| issuer.name().as_str());
        self.all()
            .find(|issuer| issuer.name() == name)
            .ok_or_else(|| format!("there is no issuer named {name:?}{}", suggest(name, names())))
    }

    pub fn with_url(&self, url: &str) -> Option<&Arc<Issuer>> {
        self.all().find(|issuer| issuer.url() == url)
    }

    pub fn builtin(&self) -> Option<&Arc<Issuer>> {
        self.all().find(|issuer| issuer.config.builtin)
    }

    /// With `keys` for the issuers that `owns` picks; `None` when that changes nothing.
    pub fn with_keys(&self, owns: impl Fn(&Issuer) -> bool, keys: KeySet) -> Option<Self> {
        let mut next = self.clone();
        let keys = Arc::new(keys);
        let outdated = next.0.iter_mut().filter(|(issuer, old)| owns(issuer) && *old != keys);
        (outdated.map(|(_, slot)| *slot = keys.clone()).count() > 0).then_some(next)
    }

    /// Whether the issuer and the key that a token was verified under are still the same.
    pub fn vouch_for(&self, proof: &Proof) -> bool {
        self.0.iter().any(|(issuer, keys)| issuer.serial == proof.issuer && keys.contains(proof.key))
    }

    /// False only for a token that is certainly none of theirs. No signature is checked and nobody is asked.
    pub fn may_have_issued(&self, token: &[u8]) -> bool {
        match Token::parse(token).and_then(|token| parse_claims(&token.payload)) {
            Ok(claims) => self.of(&claims).is_ok(),
            Err(_) => is_token_shaped(token) || self.introspector(token).is_some(),
        }
    }

    /// Reads a token again under the present settings. Its signature needs no second check.
    pub fn reconsider(&self, proof: &Proof, now: Unix) -> Result<Arc<Caller>, Rejection> {
        let claims = parse_claims(&proof.payload)?;
        let (issuer, keys) = self.of(&claims)?;
        issuer.check_algorithm(&proof.algorithm)?;
        if !keys.contains(proof.key) {
            return Err(Rejection::UnknownKey(issuer.name().clone()));
        }
        Caller::of_token(issuer, &claims, Proof { issuer: issuer.serial, ..proof.clone() }, now)
    }

    pub(super) fn verify(&self, token: &[u8], now_ms: i64) -> Result<Arc<Caller>, Rejection> {
        let token = Token::parse(token).map_err(|cause| Rejection::Foreign(cause.into()))?;
        let (issuer, claims, key) = self.check_signature(&token)?;
        if token.is_typed_as_no_access_token() {
            return Err("its `typ` is not that of an access token".into());
        }
        let proof = Proof {
            issuer: issuer.serial,
            key,
            algorithm: token.header.alg.into(),
            payload: token.payload.into(),
            first_seen_ms: now_ms,
        };
        Caller::of_token(issuer, &claims, proof, now_ms / 1000)
    }

    /// Who signed a token of any kind, its claims, and the key.
    pub(super) fn check_signature(&self, token: &Token<'_>) -> Result<(&Issuer, Json, Fingerprint), Rejection> {
        let claims = parse_claims(&token.payload)?;
        let (issuer, keys) = self.of(&claims)?;
        issuer.check_algorithm(&token.header.alg)?;
        let mut candidates = keys.candidates(token, issuer.url()).peekable();
        let is_named = candidates.peek().is_some() && token.header.kid.is_some();
        match candidates.find(|key| key.signed(token)) {
            Some(key) => Ok((issuer, claims, key.fingerprint)),
            None if is_named => Err("its signature is wrong".into()),
            None => Err(Rejection::UnknownKey(issuer.name().clone())),
        }
    }

    fn of(&self, claims: &Json) -> Result<&(Arc<Issuer>, Arc<KeySet>), Rejection> {
        let claimed = claims.get("iss").and_then(Json::as_str).ok_or(Rejection::Foreign("it has no `iss`".into()))?;
        let with_url = |url| self.0.iter().find(|(issuer, _)| issuer.url() == url);
        // Google documents both spellings for the same tokens.
        let found =
            with_url(claimed).or_else(|| with_url(GOOGLE).filter(|_| GOOGLE.strip_prefix("https://") == Some(claimed)));
        found.ok_or_else(|| {
            let claimed: String = claimed.chars().take(256).collect();
            self.all().for_each(|issuer| issuer.hint_at_slash(&claimed));
            Rejection::Foreign(format!("its issuer {claimed:?} is not configured").into())
        })
    }

    fn load_one(
        config: &IssuerConfig,
        file: &Source,
        previous: &Self,
        loader: &mut Loader,
    ) -> Option<(Arc<Issuer>, Arc<KeySet>)> {
        file.parse_optional(&config.algorithms, loader, |names| {
            match names.iter().find(|name| !ALGORITHMS.iter().any(|known| known.eq_ignore_ascii_case(name))) {
                Some(name) => Err(format!("{name:?} is not among {}", ALGORITHMS.join(", "))),
                None => Ok(()),
            }
        })?;
        let before = previous
            .0
            .iter()
            .find(|(issuer, _)| issuer.url() == config.url.get_ref() && issuer.config.builtin == config.builtin);
        let (source, keys) = match &config.jwks_file {
            Some(name) => (None, Arc::new(read_keys(&loader.read_named(file, name)?, loader)?)),
            None if config.builtin => (None, before.map(|(_, keys)| keys.clone()).unwrap_or_default()),
            None => {
                let authorities = match &config.ca_file {
                    Some(name) => Some(loader.read_named(file, name)?),
                    None => None,
                };
                match before.and_then(|(issuer, keys)| Some((issuer.source.as_ref()?, keys))) {
                    Some((source, keys)) if source.trusts(authorities.as_ref()) => (Some(source.clone()), keys.clone()),
                    // The keys in hand serve until the new source has fetched its own.
                    fetched => {
                        let source = KeySource::new(config.url.get_ref(), authorities.as_ref())
                            .map_err(|cause| file.at(&config.url).error(cause));
                        (
                            Some(Arc::new(loader.keep(source)?)),
                            fetched.map(|(_, keys)| keys.clone()).unwrap_or_default(),
                        )
                    }
                }
            }
        };
        let unchanged = before.filter(|(issuer, _)| issuer.config == *config);
        let serial = unchanged.map_or_else(Serial::next, |(issuer, _)| issuer.serial);
        let lives = before.map(|(issuer, _)| issuer.lives.clone()).unwrap_or_default();
        let client = match &config.sign_in {
            Some(table) => {
                let secret = Secret::new("client_secret_file", &table.client_secret_file, &table.client_secret_env);
                Some(ClientSecret::new(&table.client_id, secret.optional(file, loader)?))
            }
            None => None,
        };
        let introspection = match &config.introspection {
            Some(table) => {
                let secret = Secret::new("client_secret_file", &table.client_secret_file, &table.client_secret_env);
                Some(ClientSecret::new(&table.client_id, Some(secret.required(file, &file.at(&config.name), loader)?)))
            }
            None => None,
        };
        Some((
            Arc::new(Issuer {
                serial,
                config: config.clone(),
                source,
                client,
                introspection,
                lives,
                last_hint: 0.into(),
            }),
            keys,
        ))
    }
}

impl Issuer {
    pub fn name(&self) -> &SmolStr {
        &self.config.name.get_ref().0
    }

    pub fn url(&self) -> &str {
        self.config.url.get_ref()
    }

    pub fn signs_in(&self) -> bool {
        self.config.builtin || self.client.is_some()
    }

    /// The claims of a token that this issuer could give `subject` now. Those in `extra` win.
    pub fn claims_for(&self, subject: &str, extra: Map<String, Json>, now: Unix, lifetime: i64) -> Json {
        let mut claims = json!({"iss": self.url(), "aud": self.config.audience.first(), "sub": subject, "iat": now, "exp": now + lifetime});
        if let Some(pointer) = &self.config.subject_claim {
            pointer.set(&mut claims, subject.into());
        }
        if let Json::Object(members) = &mut claims {
            members.extend(extra);
        }
        claims
    }

    /// Who the holder of a token with these claims would be. No request gets in on it: that takes a [`Caller`].
    pub fn imagine(&self, claims: &Json, now: Unix) -> Result<Identity, Rejection> {
        super::claims::of_access_token(&self.config, claims, claims.to_string().as_bytes(), now * 1000, now)
    }

    fn check_algorithm(&self, algorithm: &str) -> Result<(), Rejection> {
        let listed = self
            .config
            .algorithms
            .as_ref()
            .is_none_or(|names| names.get_ref().iter().any(|name| name.eq_ignore_ascii_case(algorithm)));
        if listed && ALGORITHMS.contains(&algorithm) { Ok(()) } else { Err("its algorithm is not allowed".into()) }
    }

    /// At most once a minute, as anyone can send such a token.
    fn hint_at_slash(&self, claimed: &str) {
        let minute = crate::clock::now() / 60;
        if claimed.trim_end_matches('/') == self.url().trim_end_matches('/')
            && self.last_hint.swap(minute, Ordering::Relaxed) != minute
        {
            tracing::warn!(
                "a token's issuer {claimed:?} differs from the configured {:?} only by a final slash",
                self.url()
            );
        }
    }
}

pub(super) fn read_keys(file: &Source, loader: &mut Loader) -> Option<KeySet> {
    let keys = KeySet::parse(file.text.as_bytes()).map_err(|error| {
        let line = if let super::keys::KeySetError::Malformed(cause) = &error { cause.line() } else { 1 };
        Place { file: file.path.clone(), line: Some(line) }.error(error)
    });
    let keys = loader.keep(keys)?;
    // No error: emptying the set is how an operator withdraws the last key.
    if keys.is_empty() {
        loader.report(file.at_offset(0).warning("no key here can verify a signature (RSA of 2048 bits or more, P-256, P-384, Ed25519), so every token is refused"));
    }
    Some(keys)
}
