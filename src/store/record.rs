//! Records, as every kind of store holds them.

use std::sync::Arc;

use imbl::ordmap::DiffItem;
use serde::{Deserialize, Serialize};

macro_rules! kinds {
    ($($kind:ident = $name:literal,)*) => {
        /// The names are part of the format.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
        pub enum Kind {
            $(#[serde(rename = $name)] $kind,)*
        }

        impl Kind {
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$kind => $name,)*
                }
            }

            pub fn named(name: &str) -> Option<Self> {
                match name {
                    $($name => Some(Self::$kind),)*
                    _ => None,
                }
            }
        }
    };
}

kinds! {
    Entity = "entity",
    Environment = "environment",
    Revocation = "revocation",
    Key = "key",
    User = "user",
    Client = "client",
    SignIn = "sign_in",
    PolicyVersion = "policy_version",
    Sharing = "sharing",
    Dossier = "dossier",
    Heard = "heard",
    Retention = "retention",
    Alias = "alias",
    Person = "person",
    EventStream = "event_stream",
    Queued = "queued_event",
    Spent = "spent_code",
    Linking = "linking",
    Observed = "observed_risk",
}

/// Sets a record, or deletes it when there is no value.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Write {
    pub kind: Kind,
    pub key: String,
    pub value: Option<String>,
}

/// All records at one moment. It is cheap to clone.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Records(imbl::OrdMap<(Kind, Arc<str>), Arc<str>>);

impl Records {
    pub fn write(&mut self, Write { kind, key, value }: &Write) {
        let key = (*kind, key.as_str().into());
        match value {
            Some(value) => self.0.insert(key, value.as_str().into()),
            None => self.0.remove(&key),
        };
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// How many there are but for the keys, which a first start leaves behind.
    pub fn beside_keys(&self) -> usize {
        self.len() - self.of(Kind::Key).count()
    }

    pub fn iter(&self) -> impl Iterator<Item = (Kind, &str, &str)> {
        self.0.iter().map(|((kind, key), value)| (*kind, &**key, &**value))
    }

    pub fn of(&self, kind: Kind) -> impl Iterator<Item = (&str, &str)> {
        let own = self.0.range((kind, Arc::from(""))..).take_while(move |((found, _), _)| *found == kind);
        own.map(|((_, key), value)| (&**key, &**value))
    }

    /// The writes that turn these records into `wanted`.
    pub fn path_to(&self, wanted: &Self) -> Vec<Write> {
        let write = |(kind, key): &(Kind, Arc<str>), value: Option<&Arc<str>>| Write {
            kind: *kind,
            key: key.to_string(),
            value: value.map(ToString::to_string),
        };
        let step = |difference| match difference {
            DiffItem::Add(key, value) | DiffItem::Update { new: (key, value), .. } => write(key, Some(value)),
            DiffItem::Remove(key, _) => write(key, None),
        };
        self.0.diff(&wanted.0).map(step).collect()
    }
}

/// A record's share of a checksum. Shares are added up, so a write adjusts the sum without reading the rest.
pub(super) fn sum_of(kind: &str, key: &str, value: &str) -> i64 {
    let mut hash = ring::digest::Context::new(&ring::digest::SHA256);
    for part in [kind, key, value] {
        hash.update(part.as_bytes());
        // No UTF-8 text holds this byte.
        hash.update(&[0xff]);
    }
    hash.finish().as_ref().first_chunk().copied().map_or(0, i64::from_be_bytes)
}
