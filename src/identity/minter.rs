//! The built-in issuer's keys: one signs, and its predecessors still verify what they signed.

use std::sync::Arc;

use arc_swap::ArcSwap;
use serde::{Deserialize, Serialize};
use serde_json::{Value as Json, json};

use super::{KeySet, Signer};
use crate::clock::Unix;
use crate::store::{Kind, Store, StoreError, Write};

const NAME: &str = "issuer";
const ROTATE_AFTER: i64 = 30 * 86_400;
const MAX_RETIRED: usize = 32;

pub struct Minter(ArcSwap<Ring>);

pub struct Ring {
    signer: Signer,
    stored: Stored,
    jwks: String,
}

/// The form in the store.
#[derive(Serialize, Deserialize)]
struct Stored {
    pkcs8: String,
    #[serde(default)]
    created: Unix,
    /// Newest first: each public key, and when it stopped signing.
    #[serde(default)]
    retired: Vec<(Json, Unix)>,
}

impl Minter {
    /// The longest that one of its tokens may live, and so how long a retired key is kept.
    pub const LONGEST_LIFE: i64 = 90 * 86_400;

    pub fn load(store: &mut Store, now: Unix) -> Result<Self, StoreError> {
        let record = store.key(NAME, || {
            Some(json!(Stored { pkcs8: Signer::generate()?, created: now, retired: Vec::new() }).to_string())
        })?;
        Ring::parse(&record).map(|ring| Self(ArcSwap::from_pointee(ring)))
    }

    pub fn sign(&self, claims: &Json) -> Option<String> {
        self.0.load().signer.sign(claims)
    }

    pub fn jwks(&self) -> String {
        self.0.load().jwks.clone()
    }

    pub fn keys(&self) -> KeySet {
        self.0.load().keys()
    }

    pub fn is_due(&self, now: Unix) -> bool {
        now - self.0.load().stored.created >= ROTATE_AFTER
    }

    /// With a new key. Nothing changes until it is stored, published and passed to [`Self::adopt`].
    pub fn successor(&self, now: Unix, keep_earlier: bool) -> Option<Ring> {
        let current = self.0.load();
        let earlier = [(current.signer.jwk.clone(), now)].into_iter().chain(current.stored.retired.iter().cloned());
        let retired =
            earlier.filter(|(_, since)| keep_earlier && now - since < Self::LONGEST_LIFE).take(MAX_RETIRED).collect();
        Ring::new(Stored { pkcs8: Signer::generate()?, created: now, retired })
    }

    pub fn adopt(&self, ring: Ring) {
        self.0.store(Arc::new(ring));
    }
}

impl Ring {
    pub fn keys(&self) -> KeySet {
        KeySet::parse(self.jwks.as_bytes()).unwrap_or_default()
    }

    pub fn write(&self) -> Write {
        Write { kind: Kind::Key, key: NAME.to_owned(), value: Some(json!(self.stored).to_string()) }
    }

    /// The ring in another node's write. No other key ever changes under a running gateway.
    pub fn written(Write { key, value, .. }: &Write) -> Result<Self, StoreError> {
        let record = value.as_deref().filter(|_| key == NAME);
        Self::parse(record.ok_or_else(|| StoreError::key(key, "it was replaced; restart this node"))?)
    }

    fn parse(record: &str) -> Result<Self, StoreError> {
        let ring = serde_json::from_str(record).ok().and_then(Self::new);
        ring.ok_or_else(|| StoreError::key(NAME, "it is not a P-256 key"))
    }

    fn new(stored: Stored) -> Option<Self> {
        let signer = Signer::from_pkcs8(&stored.pkcs8)?;
        let keys: Vec<_> = [&signer.jwk].into_iter().chain(stored.retired.iter().map(|(key, _)| key)).collect();
        Some(Self { jwks: json!({"keys": keys}).to_string(), signer, stored })
    }
}
