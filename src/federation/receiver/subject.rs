//! Whom an event is about: RFC 9493's formats, complex subjects, and the older shapes that transmitters send.

use serde_json::{Map, Value as Json};
use smol_str::{SmolStr, format_smolstr};

use super::Fault;
use crate::config::SourceConfig;
use crate::facts::{Alias, EMAIL, EVENT_ID, Revoked, Scope};
use crate::identity::Issuer;
use crate::identity::MAX_NAME_BYTES;
use crate::monitor::Snapshot;
use crate::unique;

const MAX_IDENTIFIERS: usize = 16;
/// The members of a complex subject that narrow what an event does.
const UNDERSTOOD: [&str; 3] = ["user", "session", "device"];
/// Keycloak's session id when an administrator signs a user out everywhere.
const EVERY_SESSION: &str = "ALL";

/// Every name in it is one of an issuer that the source is trusted for.
#[derive(Clone, Default)]
pub struct About {
    pub people: Vec<Revoked>,
    /// With any of these, a revocation ends only them.
    pub narrower: Vec<Revoked>,
    /// Its id, or that of a single token.
    pub session: Option<SmolStr>,
    /// A digest of whatever names the device.
    pub device: Option<SmolStr>,
    /// An opaque id that stands alone may as well be a session's.
    pub sessions_alike: Vec<Revoked>,
}

pub struct Reader<'a> {
    pub snapshot: &'a Snapshot,
    pub source: &'a SourceConfig,
    pub critical: &'a [String],
}

impl Reader<'_> {
    pub fn read(&self, subject: Option<&Json>) -> Result<About, Fault> {
        let members = object(subject.ok_or_else(|| Fault::malformed("it names no subject"))?)?;
        match format_of(members).as_deref() {
            None | Some("complex") => self.complex(members),
            Some("jwt_id") => Ok(About { narrower: self.tokens(members)?, ..About::default() }),
            Some("opaque") if self.source.fields.is_empty() => {
                let id = text(members, "id")?;
                let sessions_alike = self.trusted().map(|issuer| named(issuer, Scope::Session, id)).collect();
                Ok(About { people: self.people(members).unwrap_or_default(), sessions_alike, ..About::default() })
            }
            Some(_) => Ok(About { people: self.people(members)?, ..About::default() }),
        }
    }

    /// Other members, such as `tenant`, are passed over. That widens nothing, as one of these three is needed.
    fn complex(&self, members: &Map<String, Json>) -> Result<About, Fault> {
        if let Some(name) =
            self.critical.iter().find(|name| members.contains_key(*name) && !UNDERSTOOD.contains(&name.as_str()))
        {
            return Err(Fault::malformed(format!("its critical subject member {name:?} cannot be processed")));
        }
        let [user, session, device] =
            UNDERSTOOD.map(|name| members.get(name).filter(|member| !member.is_null()).map(object).transpose());
        let (user, session, device) = (user?, session?, device?);
        let mut about = match (user, device) {
            (Some(user), _) => About { people: self.people(user)?, device: device.map(digest), ..About::default() },
            // A device that has tokens of its own is a subject.
            (None, Some(device)) if session.is_none() => About { people: self.people(device)?, ..About::default() },
            _ if session.is_some() => About::default(),
            _ => return Err(Fault::malformed("its subject names no user, session or device")),
        };
        let Some(session) = session else { return Ok(about) };
        let (narrower, id) = match format_of(session).as_deref() {
            Some("jwt_id") => (self.tokens(session)?, text(session, "jti")?),
            Some("iss_sub") => {
                let id = text(session, "sub")?;
                (self.issuers(session)?.into_iter().map(|issuer| named(issuer, Scope::Session, id)).collect(), id)
            }
            _ => match text(session, "id")? {
                EVERY_SESSION if user.is_some() => return Ok(about),
                id => (self.trusted().map(|issuer| named(issuer, Scope::Session, id)).collect(), id),
            },
        };
        let is_meant =
            |each: &Revoked| user.is_none() || about.people.iter().any(|person| person.issuer == each.issuer);
        about.narrower = narrower.into_iter().filter(is_meant).collect();
        if about.narrower.is_empty() && !about.people.is_empty() {
            return Err(Fault::malformed("its user and its session are of different issuers"));
        }
        Ok(About { session: Some(id.into()), ..about })
    }

    fn people(&self, members: &Map<String, Json>) -> Result<Vec<Revoked>, Fault> {
        if format_of(members).as_deref() != Some("aliases") {
            return self.person(members);
        }
        let identifiers = members
            .get("identifiers")
            .and_then(Json::as_array)
            .filter(|all| (1..=MAX_IDENTIFIERS).contains(&all.len()));
        let identifiers = identifiers
            .ok_or_else(|| Fault::malformed(format!("`identifiers` must hold 1 to {MAX_IDENTIFIERS} subjects")))?;
        let (known, unknown): (Vec<_>, Vec<_>) =
            identifiers.iter().map(|each| self.person(object(each)?)).partition(Result::is_ok);
        // One name that the source may use is enough, and the others are left alone.
        let lists: Result<Vec<_>, _> = if known.is_empty() { unknown } else { known }.into_iter().collect();
        Ok(lists?.concat())
    }

    fn person(&self, members: &Map<String, Json>) -> Result<Vec<Revoked>, Fault> {
        let by_address = |address: &str| {
            let alias = format!("{EMAIL}{}", address.to_lowercase());
            self.trusted().map(|issuer| named(issuer, Scope::Alias, &alias)).collect()
        };
        match format_of(members).as_deref() {
            Some("iss_sub" | "id_token_claims") => {
                let (issuers, url, sub) = (self.issuers(members)?, text(members, "iss")?, text(members, "sub")?);
                let by_name = |issuer: &Issuer| match &issuer.config.events.iss {
                    // Under the issuer's own URL, a subject has the name that its tokens give it.
                    Some(other) if other != url => named(issuer, Scope::Subject, sub),
                    _ => subject(issuer, sub),
                };
                Ok(issuers.into_iter().map(by_name).collect())
            }
            Some("email") => Ok(by_address(text(members, "email")?)),
            Some("account") => text(members, "uri")?
                .strip_prefix("acct:")
                .map(by_address)
                .ok_or_else(|| Fault::malformed("`uri` must start with acct:")),
            Some("opaque") if !self.source.fields.is_empty() => {
                Ok(self.by_pairwise(text(members, "id")?).into_iter().collect())
            }
            Some("opaque") => match self.trusted().collect::<Vec<_>>()[..] {
                [only] => Ok(vec![subject(only, text(members, "id")?)]),
                _ => Err(Fault::malformed("an opaque id does not say which issuer's subject it is")),
            },
            format => {
                Err(Fault::malformed(format!("no subject is known by the format {:.40?}", format.unwrap_or_default())))
            }
        }
    }

    /// An id that is not known is one whose subject was forgotten here, which is no fault of the source's.
    fn by_pairwise(&self, id: &str) -> Option<Revoked> {
        let (issuer, name) = self.snapshot.facts.alias(&Alias::at_source(self.source.url(), id))?.split_once('/')?;
        self.source.speaks_of(issuer).then(|| Revoked {
            issuer: issuer.into(),
            scope: Scope::Subject,
            name: name.into(),
        })
    }

    fn tokens(&self, members: &Map<String, Json>) -> Result<Vec<Revoked>, Fault> {
        let (issuers, id) = (self.issuers(members)?, text(members, "jti")?);
        Ok(issuers.into_iter().map(|issuer| named(issuer, Scope::Token, id)).collect())
    }

    /// Several can go by one name in events, as the authorization servers of an Okta organization do.
    fn issuers(&self, members: &Map<String, Json>) -> Result<Vec<&Issuer>, Fault> {
        let url = text(members, "iss")?;
        let is_it = |issuer: &&Issuer| issuer.url() == url || issuer.config.events.iss.as_deref() == Some(url);
        Some(self.trusted().filter(is_it).collect::<Vec<_>>())
            .filter(|found| !found.is_empty())
            .ok_or_else(|| Fault::new("access_denied", "this source may not speak of that issuer's subjects"))
    }

    fn trusted(&self) -> impl Iterator<Item = &Issuer> {
        self.snapshot.issuers.all().map(|issuer| &**issuer).filter(|issuer| self.source.speaks_of(issuer.name()))
    }
}

fn subject(issuer: &Issuer, sub: &str) -> Revoked {
    match issuer.config.events.claim {
        Some(_) => named(issuer, Scope::Alias, &format_smolstr!("{EVENT_ID}{sub}")),
        None => named(issuer, Scope::Subject, sub),
    }
}

fn named(issuer: &Issuer, scope: Scope, name: &str) -> Revoked {
    Revoked { issuer: issuer.name().clone(), scope, name: name.into() }
}

/// Google calls it `subject_type`, and writes `iss-sub`.
fn format_of(members: &Map<String, Json>) -> Option<String> {
    Some(members.get("format").or(members.get("subject_type"))?.as_str()?.replace('-', "_"))
}

fn object(json: &Json) -> Result<&Map<String, Json>, Fault> {
    json.as_object().ok_or_else(|| Fault::malformed("a subject must be an object"))
}

fn text<'a>(members: &'a Map<String, Json>, name: &str) -> Result<&'a str, Fault> {
    let text = members.get(name).and_then(Json::as_str).filter(|text| (1..=MAX_NAME_BYTES).contains(&text.len()));
    text.ok_or_else(|| Fault::malformed(format!("its subject needs `{name}`, of 1 to {MAX_NAME_BYTES} bytes")))
}

/// The same in whatever order the members come.
fn digest(members: &Map<String, Json>) -> SmolStr {
    let mut sorted = members.clone();
    sorted.sort_keys();
    unique::digest(&[Json::from(sorted).to_string().as_bytes()], 16).into()
}
