//! A verified credential's holder, and what the gateway keeps about it between requests.

use std::sync::atomic::{AtomicI64, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use http::HeaderValue;
use parking_lot::Mutex;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use serde_json::{Value as Json, json};
use smol_str::SmolStr;

use super::binding::Binding;
use super::claims::{self, Times};
use super::groups::UserInfo;
use super::introspection::{Answer, Opaque};
use super::keys::Fingerprint;
use super::{Issuer, Rejection, Signer};
use crate::clock::{NEVER, Unix};
use crate::facts::{Certificate, Identity, SignIn, uid, weight};
use crate::net::Tally;
use crate::unique::Serial;

/// An assertion is reused for the first half of its life.
const ASSERTION_SECONDS: i64 = 120;
const ASSERTIONS_KEPT: usize = 16;
/// The longest assertion for a subject and a session of no length.
const ASSERTION_BYTES: usize = 512;
/// A subject's counts with their place in the table, and a token's binding.
const EXTRA_BYTES: usize = 384;
/// Header parsers trim spaces and disagree beyond ASCII, which could make two subjects one.
const ESCAPED_IN_HEADER: &AsciiSet = &CONTROLS.add(b' ').add(b'%');

pub struct Caller {
    pub identity: Identity,
    /// `X-Watchgate-Subject`
    pub subject_header: HeaderValue,
    /// When the registry of sessions last heard of it.
    pub announced: AtomicI64,
    pub basis: Basis,
    /// What must be shown with its token, each time.
    pub binding: Option<Box<Binding>>,
    /// Its subject's, from its first request on.
    pub tally: OnceLock<Arc<Tally>>,
    assertions: Mutex<Vec<Assertion>>,
    /// The most assertions that it has kept at once.
    most_assertions: AtomicUsize,
    /// What it holds without assertions, and what each of those adds.
    own_bytes: usize,
    assertion_bytes: usize,
}

/// What an identity rests on, so that each new snapshot can tell whether it still does.
#[derive(Clone)]
pub enum Basis {
    Token(Proof),
    SignIn {
        id: SmolStr,
        record: Arc<SignIn>,
        site: Serial,
    },
    Introspected {
        token: Arc<Opaque>,
        answer: Arc<Answer>,
        issuer: Serial,
    },
    /// The one in its identity, alone.
    Certificate,
    /// Nothing: it stands for everyone on a public route.
    Public,
}

impl Basis {
    pub fn is_token(&self) -> bool {
        matches!(self, Self::Token(_) | Self::Introspected { .. })
    }

    /// The bytes that it keeps alive. A sign-in's record counts, as the facts may have a newer one.
    fn weight(&self) -> usize {
        match self {
            Self::Token(proof) => weight::block(proof.payload.len()),
            Self::SignIn { record, .. } => weight::sign_in(record),
            Self::Introspected { token, answer, .. } => token.weight() + answer.bytes,
            Self::Certificate | Self::Public => 0,
        }
    }
}

/// What a signature check established.
#[derive(Clone)]
pub struct Proof {
    pub issuer: Serial,
    pub key: Fingerprint,
    pub algorithm: SmolStr,
    pub payload: Box<[u8]>,
    pub first_seen_ms: i64,
}

struct Assertion {
    route: SmolStr,
    issued: Unix,
    header: HeaderValue,
}

impl Caller {
    pub(super) fn of_token(issuer: &Issuer, claims: &Json, proof: Proof, now: Unix) -> Result<Arc<Self>, Rejection> {
        let identity = claims::of_access_token(&issuer.config, claims, &proof.payload, proof.first_seen_ms, now)?;
        issuer.lives.note(&identity);
        Self::bound(identity, Basis::Token(proof), Binding::of(claims)?)
    }

    /// `end` is that of its idle or absolute limit under the settings of `site`.
    pub fn of_sign_in(
        issuer: &Issuer,
        id: &SmolStr,
        record: &Arc<SignIn>,
        end: Unix,
        site: Serial,
    ) -> Result<Arc<Self>, Rejection> {
        let expires = Some(end.min(record.refresh.as_ref().map_or(NEVER, |refresh| refresh.expires)));
        let times = Times { expires, ..Times::of(&issuer.config, &record.claims, NEVER)? };
        let stale = record.claims_of_user_info();
        let user_info = if record.lacks_user_info { UserInfo::Unread { stale: &stale } } else { UserInfo::Complete };
        let identity =
            claims::identity(&issuer.config, &record.claims, user_info, &times, id.as_bytes(), record.started_ms)?;
        // Without an end it is only being tried, before it is stored.
        if end != NEVER {
            issuer.lives.note(&identity);
        }
        Self::new(
            Identity { sign_in: Some(id.clone()), ..identity },
            Basis::SignIn { id: id.clone(), record: record.clone(), site },
        )
    }

    pub fn anyone() -> Arc<Self> {
        Self::assemble(Identity::named(uid::new(&uid::SUBJECT, "")), HeaderValue::from_static(""), Basis::Public, None)
    }

    /// The bytes that it keeps alive, with room for one more assertion. It never falls.
    pub fn weight(&self) -> usize {
        self.own_bytes + (self.most_assertions.load(Ordering::Relaxed) + 1).min(ASSERTIONS_KEPT) * self.assertion_bytes
    }

    /// The same caller, for no longer than `certificate` lasts.
    pub fn with_certificate(&self, certificate: &Arc<Certificate>) -> Result<Arc<Self>, Rejection> {
        let identity = Identity {
            serial: Serial::next(),
            expires: self.identity.expires.min(certificate.holder.expires),
            certificate: Some(certificate.clone()),
            ..self.identity.clone()
        };
        Self::bound(identity, self.basis.clone(), self.binding.clone())
    }

    pub(super) fn new(identity: Identity, basis: Basis) -> Result<Arc<Self>, Rejection> {
        Self::bound(identity, basis, None)
    }

    pub(super) fn bound(
        identity: Identity,
        basis: Basis,
        binding: Option<Box<Binding>>,
    ) -> Result<Arc<Self>, Rejection> {
        let escaped = utf8_percent_encode(uid::id(&identity.uid), ESCAPED_IN_HEADER).to_string();
        let subject_header = HeaderValue::try_from(escaped).map_err(|_| "its subject cannot be passed on")?;
        Ok(Self::assemble(identity, subject_header, basis, binding))
    }

    fn assemble(
        identity: Identity,
        subject_header: HeaderValue,
        basis: Basis,
        binding: Option<Box<Binding>>,
    ) -> Arc<Self> {
        let header_bytes = weight::block(2 * subject_header.len());
        // In base64, as JSON, where a control character takes six bytes.
        let names = uid::id(&identity.uid).bytes().chain(identity.session.bytes());
        let name_bytes: usize = names.map(|byte| if byte < b' ' { 8 } else { 2 }).sum();
        Arc::new(Self {
            own_bytes: weight::shared(size_of::<Self>())
                + EXTRA_BYTES
                + header_bytes
                + weight::identity(&identity)
                + basis.weight(),
            assertion_bytes: size_of::<Assertion>() + weight::block(ASSERTION_BYTES + name_bytes),
            identity,
            subject_header,
            announced: 0.into(),
            basis,
            binding,
            tally: OnceLock::new(),
            assertions: Mutex::default(),
            most_assertions: 0.into(),
        })
    }

    /// `X-Watchgate-Assertion` for a route's upstream. `keep` is false for a request that is unlikely to be repeated.
    pub fn assertion(&self, route: &SmolStr, signer: &Signer, now: Unix, keep: bool) -> Option<HeaderValue> {
        let mut kept = self.assertions.lock();
        kept.retain(|assertion| (0..ASSERTION_SECONDS / 2).contains(&(now - assertion.issued)));
        if let Some(assertion) = kept.iter().find(|assertion| assertion.route == *route) {
            return Some(assertion.header.clone());
        }
        let Identity { uid, session, expires, .. } = &self.identity;
        let expires = (now + ASSERTION_SECONDS).min(*expires);
        let claims =
            json!({"iss": "watchgate", "sub": uid::id(uid), "aud": route, "sid": session, "iat": now, "exp": expires});
        let header = HeaderValue::from_maybe_shared(Bytes::from(signer.sign(&claims)?)).ok()?;
        if keep {
            kept.truncate(ASSERTIONS_KEPT - 1);
            kept.reserve_exact(1);
            kept.insert(0, Assertion { route: route.clone(), issued: now, header: header.clone() });
            self.most_assertions.fetch_max(kept.len(), Ordering::Relaxed);
        }
        Some(header)
    }
}
