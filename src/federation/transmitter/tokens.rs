//! Parties' tokens: one for the stream by client credentials, and one for each person by the UMA grant.
//!
//! Both are sealed, not signed: nobody but this gateway has a use for them.

use std::sync::Arc;

use http::{HeaderValue, StatusCode, header};
use serde::{Deserialize, Serialize};
use serde_json::{Value as Json, json};
use smol_str::SmolStr;
use subtle::ConstantTimeEq;

use super::{Exchange, Transmitter, malformed, refuse, reply};
use crate::clock::Unix;
use crate::config::Fields;
use crate::facts::{Invalid, Membership, Person, Record};
use crate::federation::UMA_GRANT;
use crate::identity::Party;
use crate::monitor::{Edit, Snapshot};
use crate::sso::{Codes, Outcome, Response, Visit};

pub const READ: &str = "ssf.read";
pub const MANAGE: &str = "ssf.manage";
const SECONDS: i64 = 3600;
/// How often a party whose request waits may ask again.
const INTERVAL: i64 = 30;
/// Past it no party can add a stranger's request, so that there is always room for people's own consents.
const PEOPLE_ON_REQUEST: usize = Person::LIMIT / 10 * 9;
const TICKETS: Codes<Permission> = Codes::new("ticket");

/// What a ticket asks for, and what a requesting party token allows.
#[derive(Clone, Serialize, Deserialize)]
pub struct Permission {
    pub party: SmolStr,
    /// The subject's id.
    pub subject: SmolStr,
    pub fields: Fields,
}

#[derive(Serialize, Deserialize)]
pub struct Bearer {
    party: SmolStr,
    secret: String,
    expires: Unix,
    manages: bool,
    pub permission: Option<Permission>,
}

enum Granted {
    Waiting,
    Denied,
    /// With the pairwise id and the time that the party orders notices by.
    Fields(Fields, SmolStr, i64),
}

impl Transmitter {
    pub(super) fn authenticate<'a>(
        &self,
        snapshot: &'a Snapshot,
        visit: &Visit<'_>,
    ) -> Outcome<(&'a Arc<Party>, Bearer)> {
        let token = crate::sso::bearer_token(visit.headers);
        let opened = token.and_then(|token| self.monitor.sealer.open::<Bearer>("party", token)).and_then(|bearer| {
            let party = snapshot.site.peers.party(&bearer.party)?;
            (party.secret_digest == bearer.secret && self.monitor.clock.now() < bearer.expires)
                .then_some((party, bearer))
        });
        let error = if token.is_some() { r#", error="invalid_token""# } else { "" };
        opened.ok_or_else(|| {
            challenge(StatusCode::UNAUTHORIZED, "invalid_token", &format!(r#"Bearer realm="watchgate"{error}"#))
        })
    }

    pub(super) async fn token(&self, snapshot: &Snapshot, visit: &Visit<'_>) -> Outcome {
        if visit.repeats_a_field() {
            return Err(malformed("A parameter comes twice."));
        }
        let (name, secret) = visit.client_credentials();
        let (known, digest) = (snapshot.site.peers.party(&name), Party::digest(&secret.unwrap_or_default()));
        let Some(party) = known.filter(|party| party.secret_digest.as_bytes().ct_eq(digest.as_bytes()).into()) else {
            let line = json!({"request_id": visit.id, "ip": visit.address, "party": known.map(|_| &name)});
            self.monitor.audit.record("token_refused", &line);
            return Err(challenge(StatusCode::UNAUTHORIZED, "invalid_client", r#"Basic realm="watchgate""#));
        };
        match visit.field("grant_type").as_deref() {
            Some("client_credentials") => {
                let scope = visit.field("scope").unwrap_or(MANAGE.into());
                if !scope.split(' ').all(|scope| [READ, MANAGE].contains(&scope)) {
                    return Err(refuse(
                        StatusCode::BAD_REQUEST,
                        "invalid_scope",
                        "The scopes are ssf.read and ssf.manage.",
                    ));
                }
                self.issue(party, scope.contains(MANAGE), None, json!({"scope": scope}))
            }
            Some(UMA_GRANT) => self.redeem(party, visit).await,
            _ => Err(refuse(
                StatusCode::BAD_REQUEST,
                "unsupported_grant_type",
                "The grant types are client_credentials and the UMA ticket.",
            )),
        }
    }

    /// Someone who is not known here gets the same answer as someone who has not decided yet.
    async fn redeem(&self, party: &Arc<Party>, visit: &Visit<'_>) -> Outcome {
        let asked = TICKETS
            .redeem(&self.monitor, &visit.field("ticket").unwrap_or_default())
            .await
            .filter(|asked| asked.party == *party.config.name());
        let asked = asked.ok_or_else(|| {
            refuse(StatusCode::BAD_REQUEST, "invalid_grant", "The ticket is unknown, used or too old.")
        })?;
        let (own, request) = (party.clone(), asked.clone());
        match self.change(move |edit| Ok(consider(edit, &own, &request)?)).await? {
            Granted::Denied => {
                Err(refuse(StatusCode::FORBIDDEN, "request_denied", "The person grants none of these fields."))
            }
            Granted::Waiting => {
                let body = json!({"error": "request_submitted", "ticket": TICKETS.issue(&self.monitor, &asked), "interval": INTERVAL});
                Err(Box::new(reply(StatusCode::FORBIDDEN, &body)))
            }
            Granted::Fields(fields, pairwise, as_of_ms) => {
                let line = json!({"request_id": visit.id, "party": asked.party, "call": "grant", "detail": {"about": asked.subject, "fields": fields}});
                self.monitor.audit.record("party", &line);
                let beside =
                    json!({"sub_id": {"format": "opaque", "id": pairwise}, "fields": fields, "as_of_ms": as_of_ms});
                self.issue(party, false, Some(Permission { fields, ..asked }), beside)
            }
        }
    }

    fn issue(&self, party: &Party, manages: bool, permission: Option<Permission>, mut body: Json) -> Outcome {
        let (name, secret) = (party.config.name().clone(), party.secret_digest.clone());
        let bearer = Bearer { party: name, secret, expires: self.monitor.clock.now() + SECONDS, manages, permission };
        let token = self.monitor.sealer.seal("party", &bearer).ok_or_else(no_randomness)?;
        let usual = [("access_token", json!(token)), ("token_type", json!("Bearer")), ("expires_in", json!(SECONDS))];
        body.as_object_mut()
            .into_iter()
            .for_each(|members| members.extend(usual.clone().map(|(name, value)| (name.to_owned(), value))));
        Ok(reply(StatusCode::OK, &body))
    }
}

/// Notes the request, so that the person sees it, and says what she has granted of it.
fn consider(edit: &mut Edit, party: &Party, asked: &Permission) -> Result<Granted, Invalid> {
    let (facts, now_ms) = (edit.facts.facts(), edit.now_ms);
    if facts.person_of(&asked.subject).is_none() && facts.records::<Person>().len() >= PEOPLE_ON_REQUEST {
        return Ok(Granted::Waiting);
    }
    // The party's fields may have been narrowed since the call began.
    let party =
        edit.site.config.party(party.config.name()).cloned().ok_or_else(|| Invalid("The party is gone.".to_owned()))?;
    edit.edit_person(&asked.subject, |person| {
        let consent = person.parties.entry(asked.party.clone()).or_default();
        if consent.at == 0 {
            consent.at = now_ms / 1000;
        }
        consent.wanted.clone_from(&asked.fields);
        let (granted, is_decided) = (consent.granted(&party), consent.decided_by.is_some());
        let (fields, member) = (&granted & &asked.fields, consent.member_mut(&asked.subject, Membership::Asked)?);
        if fields.is_empty() {
            return Ok(if is_decided { Granted::Denied } else { Granted::Waiting });
        }
        if member.membership == Membership::Asked {
            member.membership = Membership::Outside;
            member.told.granted = granted;
            member.told.next_time(now_ms);
        }
        Ok(Granted::Fields(fields, member.pairwise.clone(), member.told.as_of_ms))
    })
}

impl Bearer {
    /// A person's token is good for calls about her, and for nothing else.
    pub fn check_scope(&self, only_reads: bool, is_about_a_person: bool) -> Outcome<()> {
        let suffices = if self.permission.is_some() { is_about_a_person } else { self.manages || only_reads };
        let needs = || format!(r#"Bearer realm="watchgate", error="insufficient_scope", scope="{MANAGE}""#);
        suffices.then_some(()).ok_or_else(|| challenge(StatusCode::FORBIDDEN, "insufficient_scope", &needs()))
    }
}

impl Exchange<'_> {
    /// Sends the party to the token endpoint with a ticket.
    pub(super) fn uma_challenge(&self, subject: SmolStr, fields: Fields) -> Box<Response> {
        let asked = Permission { party: self.name().clone(), subject, fields };
        let Some(ticket) = TICKETS.issue(&self.transmitter.monitor, &asked) else {
            return no_randomness();
        };
        challenge(
            StatusCode::UNAUTHORIZED,
            "insufficient_scope",
            &format!(r#"UMA realm="watchgate", as_uri="{}", ticket="{ticket}""#, self.issuer),
        )
    }
}

fn challenge(status: StatusCode, code: &str, challenge: &str) -> Box<Response> {
    let mut response = Box::new(reply(status, &json!({"error": code})));
    HeaderValue::try_from(challenge)
        .into_iter()
        .for_each(|value| drop(response.headers_mut().insert(header::WWW_AUTHENTICATE, value)));
    response
}

fn no_randomness() -> Box<Response> {
    refuse(StatusCode::SERVICE_UNAVAILABLE, "temporarily_unavailable", "The system has no random numbers.")
}
