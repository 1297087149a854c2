//! What is known about subjects, objects and the environment, as an immutable value.
//!
//! [`Facts`] is cheap to clone and never changes. A [`Draft`] makes its successor.

mod answers;
mod behaviour;
mod certificate;
mod claims;
mod dossier;
mod draft;
mod entity;
mod expiry;
mod identity;
mod observed;
mod outbox;
mod people;
mod policies;
mod records;
mod retention;
mod revocation;
mod schema;
mod sharing;
mod sightings;
mod sign_on;
pub mod uid;
pub mod value;
pub mod weight;

use std::hash::{BuildHasher, Hash};
use std::sync::{Arc, LazyLock};

pub use answers::{Answer, Inquiry};
pub use behaviour::{Behaviour, Observer};
pub use cedar_policy_core::ast::{EntityType, EntityUID as Uid, Value};
pub use certificate::{CERTIFICATE_FIELDS, Certificate, serial_number};
pub use claims::Claim;
pub use dossier::{Dossier, Heard, Hearsay, Link, Signal};
pub use draft::{Change, Draft, Invalid, News};
pub use entity::{Document, Entity, RESERVED};
pub use expiry::without_expired;
use foldhash::fast::RandomState;
pub use identity::{EMAIL, EVENT_ID, Identity, Unread};
pub use observed::Observed;
pub use outbox::{Delivery, Event, EventStream, Queued, Status, event};
pub use people::{Alias, Consent, Member, Membership, Person, Told};
pub use policies::PolicyVersion;
pub use records::Record;
pub use retention::Retention;
pub use revocation::{Revocation, Revoked, Scope};
pub use schema::Schema;
pub use sharing::{Hours, OWNER, Sharing, SharingRule, Whom};
pub use sightings::{Sighting, Sightings, Trace, network_of};
pub use sign_on::{Client, Linking, Refresh, SignIn, Spent, Totp, User};
use smol_str::SmolStr;

use crate::clock::Unix;
use crate::reason::{Reason, Verdict};

type Map<K, V> = imbl::GenericHashMap<K, V, RandomState, imbl::shared_ptr::DefaultSharedPtr>;

#[derive(Clone, Default)]
pub struct Facts {
    /// Counts changes. A reload is one too.
    pub generation: u64,
    pub schema: Option<Arc<Schema>>,
    pub environment: Arc<Entity>,
    entities: Map<Arc<Uid>, Arc<Entity>>,
    /// Entities by the id of their owner. `None` is only ever the start of a range.
    owned: imbl::OrdSet<(SmolStr, Option<Arc<Uid>>)>,
    /// The entities that have an attribute with a lifetime, by the first end of one.
    expiring: imbl::OrdSet<(Unix, Arc<Uid>)>,
    behaviour: Map<Arc<Uid>, Arc<Behaviour>>,
    pub answers: imbl::OrdMap<Inquiry, Answer>,
    tables: records::Tables,
    revocations: imbl::OrdMap<SmolStr, Arc<Revocation>>,
    revoked: Map<Revoked, Arc<[Arc<Revocation>]>>,
}

/// Stands for one fact, present or absent, in a decision's list of what it read. It is a hash: when
/// two facts share one, something is decided again needlessly, and nothing worse.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FactKey(pub u64);

impl Facts {
    pub fn entity(&self, uid: &Uid) -> Option<&Entity> {
        self.entities.get(uid).map(Arc::as_ref)
    }

    /// In no particular order.
    pub fn entities(&self) -> impl Iterator<Item = (&Uid, &Entity)> {
        self.entities.iter().map(|(uid, entity)| (&**uid, &**entity))
    }

    pub fn record<R: Record>(&self, key: &str) -> Option<&Arc<R>> {
        self.records().get(key)
    }

    pub fn records<R: Record>(&self) -> &records::Table<R> {
        R::table(&self.tables)
    }

    pub fn behaviour(&self, subject: &Uid) -> Option<&Behaviour> {
        self.behaviour.get(subject).map(Arc::as_ref)
    }

    pub fn revocation(&self, id: &str) -> Option<&Revocation> {
        self.revocations.get(id).map(Arc::as_ref)
    }

    pub fn revocations_of(&self, revoked: &Revoked) -> impl Iterator<Item = &Revocation> + use<'_> {
        self.revoked.get(revoked).into_iter().flat_map(|found| found.iter().map(Arc::as_ref))
    }

    /// In the order of their ids.
    pub fn revocations_after(&self, id: &str) -> impl Iterator<Item = &Revocation> {
        use std::ops::Bound::{Excluded, Unbounded};
        self.revocations.range::<_, str>((Excluded(id), Unbounded)).map(|(_, revocation)| &**revocation)
    }

    /// Whether a verified credential still counts.
    pub fn check_credential(&self, identity: &Identity, now: Unix) -> Verdict {
        match now >= identity.expires {
            true => Err(Reason::Expired),
            false if self.is_revoked(identity) => Err(Reason::Revoked),
            false => Ok(()),
        }
    }

    /// As [`Self::check_credential`], for a certificate alone.
    pub fn check_certificate(&self, certificate: &Certificate, now: Unix) -> Verdict {
        match now >= certificate.holder.expires {
            true => Err(Reason::Expired),
            false if self.ends(certificate.revocable_as(), &certificate.holder) => Err(Reason::Revoked),
            false => Ok(()),
        }
    }

    fn is_revoked(&self, identity: &Identity) -> bool {
        self.ends(identity.own_names(), identity)
            || self.is_below_floor(identity)
            || identity.certificate.as_ref().is_some_and(|shown| self.ends(shown.revocable_as(), &shown.holder))
    }

    fn ends(&self, mut names: impl Iterator<Item = Revoked>, identity: &Identity) -> bool {
        !self.revoked.is_empty()
            && names.any(|key| {
                self.revoked.get(&key).is_some_and(|found| found.iter().any(|revocation| revocation.ends(identity)))
            })
    }
}

impl FactKey {
    pub fn entity(uid: &Uid) -> Self {
        Self::of((0u8, uid))
    }

    pub fn behaviour(subject: &Uid) -> Self {
        Self::of((1u8, subject))
    }

    pub fn revocation(revoked: &Revoked) -> Self {
        Self::of((2u8, revoked))
    }

    pub fn environment(attribute: &str) -> Self {
        Self::of((3u8, attribute))
    }

    pub fn whole_environment() -> Self {
        Self::of(4u8)
    }

    pub fn record<R: Record>(key: &str) -> Self {
        Self::of((5u8, R::KIND as u8, key))
    }

    pub fn answer(inquiry: &Inquiry) -> Self {
        Self::of((6u8, inquiry))
    }

    /// Whether the source with this issuer is silent.
    pub fn silence(source: &str) -> Self {
        Self::of((7u8, source))
    }

    fn of(name: impl Hash) -> Self {
        static HASHER: LazyLock<foldhash::quality::RandomState> = LazyLock::new(Default::default);
        Self(HASHER.hash_one(name))
    }
}
