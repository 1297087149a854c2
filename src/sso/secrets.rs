//! Passwords, one-time codes and client secrets of the built-in issuer.

use std::net::IpAddr;
use std::sync::Arc;

use argon2::{Argon2, PasswordHasher, PasswordVerifier};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use subtle::ConstantTimeEq;
use tokio::sync::Semaphore;

use crate::clock::Unix;
use crate::facts::Totp;
use crate::quota::{Quota, client_network};
use crate::unique;

pub const MAX_NAME_LETTERS: usize = 64;
const PASSWORD_LETTERS: std::ops::RangeInclusive<usize> = 8..=256;
/// Hashes that may wait for their turn, half of them for one address. One more is refused.
const MAX_WAITING: usize = 128;
const RECOVERY_CODES: usize = 10;

/// Argon2id with 19 MiB and two passes, off the workers' threads and on at most half the cores.
pub struct Hasher {
    waiting: Quota,
    running: Arc<Semaphore>,
}

/// A new authenticator. Only `stored` is kept; the rest is shown once.
#[derive(Clone)]
pub struct Enrolment {
    pub stored: Totp,
    /// What the QR code holds.
    pub uri: String,
    pub recovery_codes: Vec<String>,
}

impl Default for Hasher {
    fn default() -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        Self { waiting: Quota::new(MAX_WAITING), running: Arc::new(Semaphore::new((cores / 2).max(1))) }
    }
}

impl Hasher {
    /// `None` when too many are waiting.
    pub async fn hash(&self, password: String) -> Option<String> {
        self.run(None, move || hash_password(&password)).await?
    }

    /// Without a hash it does the same work, and says no.
    pub async fn verify(&self, password: String, hash: Option<String>, from: IpAddr) -> Option<bool> {
        self.run(Some(client_network(from)), move || match hash {
            Some(hash) => Argon2::default().verify_password(password.as_bytes(), hash.as_str()).is_ok(),
            None => std::hint::black_box(hash_password(&password)).is_some_and(|_| false),
        })
        .await
    }

    /// Runs `work` in its turn. New passwords come from people who are signed in, and have no `client`.
    async fn run<T: Send + 'static>(
        &self,
        client: Option<IpAddr>,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Option<T> {
        let _slot = self.waiting.take(client)?;
        let turn = self.running.clone().acquire_owned().await.ok()?;
        tokio::task::spawn_blocking(move || (work(), drop(turn)).0).await.ok()
    }
}

/// Blocks.
pub fn hash_password(password: &str) -> Option<String> {
    Argon2::default()
        .hash_password_with_salt(password.as_bytes(), unique::secret(26).ok()?.as_bytes())
        .ok()
        .map(|hash| hash.to_string())
}

pub fn check_password(password: &str) -> Result<(), &'static str> {
    if PASSWORD_LETTERS.contains(&password.chars().count()) {
        Ok(())
    } else {
        Err("A password has 8 to 256 characters.")
    }
}

/// For a user or a client. There is no `:` in it, which sets clients' subjects apart.
pub fn check_name(name: &str) -> Result<(), String> {
    let is_plain =
        name.bytes().all(|byte| byte.is_ascii_lowercase() || byte.is_ascii_digit() || b"._@-".contains(&byte));
    if is_plain && name.len() <= MAX_NAME_LETTERS && name.starts_with(|first: char| first.is_ascii_alphanumeric()) {
        return Ok(());
    }
    Err(format!(
        "{name:?} is not a name: use up to {MAX_NAME_LETTERS} of a-z, 0-9, `.`, `_`, `@` and `-`, starting with a letter or digit"
    ))
}

/// Four groups of four: easy to read out, and 80 bits.
pub fn readable_secret() -> Option<String> {
    Some((0..4).map(|_| unique::secret(4).ok()).collect::<Option<Vec<_>>>()?.join("-"))
}

/// For secrets that the gateway chose, which are too long to guess.
pub fn digest(secret: &str) -> String {
    unique::digest(&[secret.as_bytes()], 32)
}

pub fn matches_digest(secret: &str, stored: &str) -> bool {
    digest(secret).as_bytes().ct_eq(stored.as_bytes()).into()
}

pub fn pkce_challenge(verifier: &str) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(ring::digest::digest(&ring::digest::SHA256, verifier.as_bytes()))
}

pub fn enrol(site: &str, name: &str, step_up_only: bool) -> Option<Enrolment> {
    let secret =
        totp_rs::Secret::new_stack(ring::rand::generate(&ring::rand::SystemRandom::new()).ok()?.expose()).to_base32();
    let recovery_codes: Vec<_> = (0..RECOVERY_CODES).map(|_| readable_secret()).collect::<Option<_>>()?;
    let [site, name] = [site, name].map(|text| utf8_percent_encode(text, NON_ALPHANUMERIC));
    let uri = format!("otpauth://totp/{site}:{name}?secret={secret}&issuer={site}");
    let recovery = recovery_codes.iter().map(|code| digest(&as_typed(code))).collect();
    Some(Enrolment { stored: Totp { secret, last_step: 0, recovery, step_up_only }, uri, recovery_codes })
}

/// The authenticator after `code` is used up; `None` if the code is wrong. The step before and the step after count too.
pub fn spend_code(totp: &Totp, code: &str, now: Unix) -> Option<Totp> {
    let (code, mut spent) = (as_typed(code), totp.clone());
    let generator = totp_rs::Builder::new()
        .with_secret(totp_rs::Secret::try_from_base32(&totp.secret).ok()?)
        .with_skew(1)
        .build()
        .ok()?;
    match generator.check(&code, now.unsigned_abs()) {
        Some(step) if step > totp.last_step => spent.last_step = step,
        _ => drop(spent.recovery.remove(totp.recovery.iter().position(|stored| matches_digest(&code, stored))?)),
    }
    Some(spent)
}

/// People add spaces, drop hyphens and use capitals.
fn as_typed(code: &str) -> String {
    code.chars().filter(char::is_ascii_alphanumeric).map(|letter| letter.to_ascii_lowercase()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_code_counts_once_and_only_around_its_time() {
        // The SHA-1 example of RFC 6238, cut to six digits.
        let totp = Totp {
            secret: "GEZDGNBVGY3TQOJQGEZDGNBVGY3TQOJQ".to_owned(),
            last_step: 0,
            recovery: Vec::new(),
            step_up_only: false,
        };
        let spent = spend_code(&totp, "081 804", 1_111_111_109 + 30).unwrap();
        assert!(spend_code(&spent, "081804", 1_111_111_109).is_none());
        assert!(spend_code(&totp, "081804", 1_111_111_109 + 90).is_none());
        assert!(spend_code(&totp, "", 1_111_111_109).is_none());
    }

    #[tokio::test]
    async fn one_address_leaves_room_for_others_to_wait() {
        let hasher = Hasher { running: Arc::new(Semaphore::new(0)), ..Hasher::default() };
        let mut waiting = Vec::new();
        let mut is_refused = |address: String| {
            let mut attempt = Box::pin(hasher.verify(String::new(), None, address.parse().unwrap()));
            let is_refused = futures_util::FutureExt::now_or_never(&mut attempt).is_some();
            waiting.push(attempt);
            is_refused
        };
        assert_eq!((0..200).filter(|host| !is_refused(format!("2001:db8::{host}"))).count(), 64);
        assert!(!is_refused("192.0.2.1".to_owned()));
    }

    #[test]
    fn a_recovery_code_counts_once_however_it_is_typed() {
        let Enrolment { stored, recovery_codes, .. } = enrol("City", "alice", false).unwrap();
        let spent = spend_code(&stored, &recovery_codes[3].to_uppercase().replace('-', " "), 0).unwrap();
        assert!(spend_code(&spent, &recovery_codes[3], 0).is_none());
        assert!(spend_code(&spent, &recovery_codes[4], 0).is_some());
    }
}
