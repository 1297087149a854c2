//! Who is asking, as far as a verified credential says.

use std::sync::Arc;

use smol_str::SmolStr;

use super::{Certificate, Claim, Revoked, Scope, Uid, uid};
use crate::clock::{NEVER, Unix};
use crate::unique::{self, Serial};

/// How the two kinds of alias start.
pub const EMAIL: &str = "email:";
pub const EVENT_ID: &str = "id:";

#[derive(Clone, Debug)]
pub struct Identity {
    pub serial: Serial,
    pub uid: Uid,
    /// The issuer's name in the configuration.
    pub issuer: SmolStr,
    pub subject: SmolStr,
    pub session: SmolStr,
    pub token_id: Option<SmolStr>,
    /// Further names under which security events can speak of it.
    pub aliases: Box<[SmolStr]>,
    /// The browser sign-in that it comes from.
    pub sign_in: Option<SmolStr>,
    /// Those of the gateway's audiences that its token is meant for; absent without a token.
    pub audiences: Option<Box<[SmolStr]>>,
    /// Those that it is certainly in.
    pub groups: Box<[Uid]>,
    pub unread: Option<Box<Unread>>,
    /// The client certificate that it comes from, or that was shown beside its credential.
    pub certificate: Option<Arc<Certificate>>,
    /// A record.
    pub claims: Claim,
    /// The earlier of `iat` and `auth_time`; the beginning of time when the token has neither.
    pub issued: Unix,
    /// When this gateway first met the token. Whatever `iat` says, it existed by then.
    pub first_seen_ms: i64,
    /// `auth_time`, else `iat`.
    pub authenticated: Option<Unix>,
    /// `exp` plus leeway.
    pub expires: Unix,
}

/// What an issuer knows of an identity, and the gateway could not read. It must not be taken for absent.
#[derive(Clone, Debug)]
pub struct Unread {
    pub cause: &'static str,
    /// The identity may be in further groups.
    pub groups: bool,
    /// The claims that are known to be missing.
    pub claims: Box<[SmolStr]>,
    /// Any other claim that is absent may be missing too.
    pub any_absent_claim: bool,
}

impl Identity {
    /// Whether it may be in more groups than `groups` lists.
    pub fn has_unread_groups(&self) -> bool {
        self.unread.as_ref().is_some_and(|unread| unread.groups)
    }

    /// Someone who is asked about and shows no credential: only a block can revoke it.
    pub fn named(uid: Uid) -> Self {
        let is_subject = *uid.entity_type() == *uid::SUBJECT;
        let (issuer, subject) = uid::id(&uid).split_once('/').filter(|_| is_subject).unwrap_or(("", uid::id(&uid)));
        Self {
            serial: Serial::next(),
            issuer: issuer.into(),
            subject: subject.into(),
            session: SmolStr::default(),
            token_id: None,
            aliases: Box::default(),
            sign_in: None,
            audiences: None,
            groups: Box::default(),
            unread: None,
            certificate: None,
            claims: Claim::default(),
            issued: NEVER,
            first_seen_ms: NEVER,
            authenticated: None,
            expires: NEVER,
            uid,
        }
    }

    /// The thumbprint of a key that the client proved to hold, which no issuer can make up: its certificate's, else its DPoP key's.
    pub fn device(&self) -> Option<SmolStr> {
        let bound = || self.claims.get("cnf")?.get("jkt")?.texts().next().map(SmolStr::new);
        self.certificate.as_ref().map(|certificate| certificate.thumbprint.clone()).or_else(bound)
    }

    /// Anyone can write another's address into an unverified `email` claim. And beyond ASCII, different
    /// addresses can have the same lower case.
    pub fn has_proven(&self, alias: &str) -> bool {
        alias.strip_prefix(EMAIL).is_none_or(|address| {
            let is_verified = matches!(self.claims.get("email_verified"), Some(Claim::Truth(true)));
            self.subject.eq_ignore_ascii_case(address)
                || (is_verified && self.texts("email").any(|own| own.eq_ignore_ascii_case(address)))
        })
    }

    /// The token's `amr`.
    pub fn methods(&self) -> impl Iterator<Item = &str> {
        self.texts("amr")
    }

    /// The token's `scope`, or `scp` as Entra ID and Okta call it.
    pub fn scopes(&self) -> impl Iterator<Item = &str> {
        self.texts("scope").chain(self.texts("scp")).flat_map(str::split_whitespace)
    }

    fn texts(&self, claim: &str) -> impl Iterator<Item = &str> {
        self.claims.get(claim).into_iter().flat_map(Claim::texts)
    }

    /// The id that the broker knows a client by. It depends on the subject, so nobody can take over
    /// another's session, and has the 23 letters and digits that every broker must accept.
    pub fn broker_client_id(&self, client_id: &str) -> String {
        if client_id.is_empty() {
            String::new()
        } else {
            unique::digest(&[uid::id(&self.uid).as_bytes(), client_id.as_bytes()], 23)
        }
    }

    /// Every name under which a revocation could reach this identity, its subject first.
    pub fn revocable_as(&self) -> impl Iterator<Item = Revoked> {
        self.own_names().chain(self.certificate.iter().flat_map(|certificate| certificate.revocable_as()))
    }

    pub(super) fn own_names(&self) -> impl Iterator<Item = Revoked> {
        let names = [
            (Scope::Subject, Some(&self.subject)),
            (Scope::Session, Some(&self.session)),
            (Scope::Token, self.token_id.as_ref()),
        ];
        names
            .into_iter()
            .chain(self.aliases.iter().map(|alias| (Scope::Alias, Some(alias))))
            .filter_map(|(scope, name)| Some(Revoked { issuer: self.issuer.clone(), scope, name: name?.clone() }))
    }
}
