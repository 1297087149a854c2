//! DPoP proofs (RFC 9449), and the guard against using one twice.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::hash::BuildHasher;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use ring::digest::{Context, SHA256, digest};
use serde_json::Value as Json;
use smol_str::SmolStr;
use url::Url;

use super::keys::Key;
use super::token::{Token, parse_claims};
use super::{Lack, Rejection};
use crate::clock::Unix;
use crate::reason::Reason;
use crate::routing::CanonicalPath;

const MAX_PROOF_BYTES: usize = 16 << 10;
/// A proof counts from this long before its `iat`, for a client whose clock is ahead...
const EARLY_SECONDS: i64 = 30;
/// ...until this long after.
const LIFE_SECONDS: i64 = 60;
const GUARDED: usize = 500_000;
/// A spender holds at most one place for this many that are free, so that room remains for the others.
const SHARE: usize = 8;
const PRIVATE_MEMBERS: [&str; 8] = ["d", "p", "q", "dp", "dq", "qi", "oth", "k"];

/// A proof that is right in itself. It counts only once [`ReplayGuard::spend`] has taken it.
#[derive(Debug, serde::Serialize, serde::Deserialize)]
pub struct KeyProof {
    /// Of its key (RFC 7638), as `cnf.jkt` names it.
    pub thumbprint: SmolStr,
    /// A digest of the key and the `jti`.
    id: Id,
    ends: Unix,
}

type Id = [u8; 16];

/// The proofs that were used and have not ended.
pub struct ReplayGuard {
    capacity: usize,
    seen: HashSet<Id>,
    by_end: BTreeMap<Unix, Vec<(Id, u64)>>,
    /// How many each spender holds, by a keyed hash of its name.
    held: HashMap<u64, usize>,
    /// Nothing is known of proofs that end by then, whatever the clock says later.
    forgotten: Unix,
}

impl KeyProof {
    /// `proof` is the value of the request's only `DPoP` header. `token` is absent at a token endpoint.
    pub fn check(proof: &[u8], method: &str, url: &str, token: Option<&[u8]>, now: Unix) -> Result<Self, &'static str> {
        if proof.len() > MAX_PROOF_BYTES {
            return Err("the DPoP proof is larger than 16 KiB");
        }
        let proof = Token::parse(proof).map_err(|_| "the DPoP proof is not a signed JWT")?;
        let claims = parse_claims(&proof.payload).map_err(|_| "the DPoP proof's claims are malformed")?;
        let text = |name| claims.get(name).and_then(Json::as_str);
        let jwk = proof.header.jwk.as_ref().ok_or("the DPoP proof has no `jwk`")?;
        let jti = text("jti").filter(|jti| !jti.is_empty()).ok_or("the DPoP proof has no `jti`")?;
        let issued = claims.get("iat").and_then(Json::as_f64).ok_or("the DPoP proof has no `iat`")? as Unix;
        let ends = issued.saturating_add(LIFE_SECONDS);
        let rules = [
            (proof.is_typed("dpop+jwt"), "the DPoP proof's `typ` is not dpop+jwt"),
            (PRIVATE_MEMBERS.iter().all(|name| jwk.get(name).is_none()), "the DPoP proof's `jwk` is a private key"),
            (text("htm") == Some(method), "the DPoP proof is for another method"),
            (
                text("htu").and_then(normalize).is_some_and(|named| Some(named) == normalize(url)),
                "the DPoP proof is for another URL",
            ),
            (issued <= now + EARLY_SECONDS && now < ends, "the DPoP proof's `iat` is too far from now"),
            (token.is_none_or(|token| text("ath") == Some(&hash(token))), "the DPoP proof is for another access token"),
        ];
        if let Some((_, cause)) = rules.into_iter().find(|(holds, _)| !holds) {
            return Err(cause);
        }
        let (key, thumbprint) = Key::of(jwk).zip(thumbprint(jwk)).ok_or("the DPoP proof's `jwk` is not usable")?;
        if !key.signed(&proof) {
            return Err("the DPoP proof's signature is wrong");
        }
        let mut id = Context::new(&SHA256);
        [thumbprint.as_str(), jti].iter().for_each(|part| id.update(part.as_bytes()));
        let id = *id.finish().as_ref().first_chunk().ok_or("the DPoP proof cannot be recorded")?;
        Ok(Self { thumbprint, id, ends })
    }
}

impl ReplayGuard {
    /// A proof made before `now` is refused: an earlier process may have taken it.
    pub fn new(now: Unix) -> Self {
        let (seen, by_end, held) = Default::default();
        Self { capacity: GUARDED, seen, by_end, held, forgotten: now + LIFE_SECONDS - 1 }
    }

    /// `spender` names someone who has already been authenticated, and is charged for the place.
    pub fn spend(&mut self, proof: &KeyProof, spender: &str, now: Unix) -> Result<(), Rejection> {
        self.forget(now);
        if proof.ends <= self.forgotten {
            return Err(Rejection::Lacks(Lack::Proof, "the DPoP proof is older than the gateway's memory of proofs"));
        }
        if self.seen.contains(&proof.id) {
            return Err(Rejection::Lacks(Lack::Proof, "the DPoP proof was used before"));
        }
        let spender = self.held.hasher().hash_one(spender);
        if self.held.get(&spender).unwrap_or(&0) * SHARE >= self.capacity - self.seen.len() {
            return Err(Rejection::Refused(Reason::Unavailable, "there is no room to remember another DPoP proof"));
        }
        *self.held.entry(spender).or_default() += 1;
        self.seen.insert(proof.id);
        self.by_end.entry(proof.ends).or_default().push((proof.id, spender));
        Ok(())
    }

    fn forget(&mut self, now: Unix) {
        while let Some(ended) = self.by_end.first_entry().filter(|first| *first.key() <= now) {
            self.forgotten = self.forgotten.max(*ended.key());
            for (id, spender) in ended.remove() {
                self.seen.remove(&id);
                match self.held.entry(spender) {
                    Entry::Occupied(held) if *held.get() == 1 => drop(held.remove()),
                    held => drop(held.and_modify(|count| *count -= 1)),
                }
            }
        }
    }
}

/// Without query and fragment, and with one spelling for the rest.
fn normalize(url: &str) -> Option<(url::Origin, CanonicalPath)> {
    let url = Url::parse(url).ok().filter(|url| url.username().is_empty() && url.password().is_none())?;
    Some((url.origin(), CanonicalPath::new(url.path().as_bytes()).ok()?))
}

fn thumbprint(jwk: &Json) -> Option<SmolStr> {
    let members: &[&str] = match jwk.get("kty")?.as_str()? {
        "RSA" => &["e", "kty", "n"],
        "EC" => &["crv", "kty", "x", "y"],
        "OKP" => &["crv", "kty", "x"],
        _ => return None,
    };
    let required: Json = members.iter().map(|name| Some((*name, jwk.get(name)?.as_str()?))).collect::<Option<_>>()?;
    Some(hash(required.to_string().as_bytes()).into())
}

fn hash(bytes: &[u8]) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(digest(&SHA256, bytes))
}

#[cfg(test)]
#[path = "dpop_tests.rs"]
mod tests;
