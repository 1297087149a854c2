//! Tables of records, and those of sign-on: stored like the other facts, though no condition reads them.

use std::sync::Arc;
use std::sync::atomic::AtomicI64;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value as Json};
use smol_str::SmolStr;

use super::{Alias, Dossier, EventStream, FactKey, Heard, Observed, Person, PolicyVersion, Queued, Retention, Sharing};
use crate::clock::Unix;
use crate::store::{Kind, Store, StoreError, Write};

pub type Table<R> = imbl::OrdMap<SmolStr, Arc<R>>;

/// Each is also the form in the store.
pub trait Record: Clone + Serialize + DeserializeOwned + Send + Sync + 'static {
    const KIND: Kind;
    const LIMIT: usize;

    fn table(tables: &Tables) -> &Table<Self>;
    fn table_mut(tables: &mut Tables) -> &mut Table<Self>;
}

/// A person of the built-in issuer.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct User {
    /// An Argon2id hash. Without one the user cannot sign in.
    pub password: Option<String>,
    pub totp: Option<Totp>,
    /// Goes into the user's tokens: `groups`, `name`, `email` and the like.
    pub claims: Map<String, Json>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Totp {
    /// Base32.
    pub secret: String,
    /// A code counts once.
    pub last_step: u64,
    /// Digests of the unused recovery codes.
    pub recovery: Vec<String>,
    /// The code is asked for only when a route needs more than a password.
    pub step_up_only: bool,
}

/// A device, service or application of the built-in issuer.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Client {
    /// A digest: secrets are random and long, so no slow hash is needed. A public client has none.
    pub secret: Option<String>,
    pub redirect_uris: Vec<String>,
    pub audiences: Vec<String>,
    pub scopes: Vec<String>,
    pub claims: Map<String, Json>,
}

/// A browser's session, behind its cookies.
#[derive(Clone, Serialize, Deserialize)]
pub struct SignIn {
    /// The issuer's URL, as names can change hands.
    pub issuer: SmolStr,
    pub subject: SmolStr,
    pub session: SmolStr,
    /// Has `sid` and `auth_time`.
    pub claims: Json,
    pub started_ms: i64,
    /// The last use that was written down.
    pub used: Unix,
    pub refresh: Option<Refresh>,
    /// The stronger sign-in that was asked of the issuer, so that asking in vain is not repeated.
    pub asked_for: Option<String>,
    #[serde(skip)]
    pub live: Arc<Live>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Refresh {
    pub token: String,
    /// When to refresh, and when the claims stop counting unless that has succeeded.
    pub due: Unix,
    pub expires: Unix,
    /// The names of the claims that the access token, the user info and the ID token last had.
    pub sources: [Vec<String>; 3],
    /// Until then one node of a cluster is using the token, which may work only once.
    #[serde(default)]
    pub claimed_until: Unix,
}

/// A one-time code that was used. The key starts with the code's end, so the oldest come first.
#[derive(Clone, Serialize, Deserialize)]
pub struct Spent {}

/// The first half of a link between two identities: the browser with this mark was signed in so.
#[derive(Clone, Serialize, Deserialize)]
pub struct Linking {
    pub first_id: SmolStr,
    /// A copy, as that sign-in ends with the next one.
    pub first: Arc<SignIn>,
    pub mark: String,
    pub at_ms: i64,
    /// The sign-in that came back with it. It stays in the browser's history, and must not serve the next person.
    pub second: Option<SmolStr>,
}

/// What all versions of one sign-in share.
#[derive(Default)]
pub struct Live {
    pub last_request: AtomicI64,
    /// Held during a refresh, since a refresh token may work only once. Says when one last failed.
    pub refreshing: tokio::sync::Mutex<Unix>,
}

impl Client {
    /// The `sub` of the tokens that a client gets for itself. No user has such a name.
    pub fn subject(name: &str) -> String {
        format!("client:{name}")
    }
}

macro_rules! records {
    ($($record:ident in $table:ident, at most $limit:literal;)*) => {
        #[derive(Clone, Default)]
        pub struct Tables {
            $($table: Table<$record>,)*
        }

        impl Tables {
            pub fn load(store: &Store) -> Result<Self, StoreError> {
                Ok(Self { $($table: load(store)?,)* })
            }

            fn set(&mut self, write: &Write) -> Result<Option<FactKey>, String> {
                match write.kind {
                    $(Kind::$record => set(&mut self.$table, write).map(Some),)*
                    _ => Ok(None),
                }
            }
        }

        $(impl Record for $record {
            const KIND: Kind = Kind::$record;
            const LIMIT: usize = $limit;

            fn table(tables: &Tables) -> &Table<Self> {
                &tables.$table
            }

            fn table_mut(tables: &mut Tables) -> &mut Table<Self> {
                &mut tables.$table
            }
        })*
    };
}

records! {
    User in users, at most 1_000_000;
    Client in clients, at most 2_000_000;
    SignIn in sign_ins, at most 200_000;
    PolicyVersion in policy_versions, at most 10_000;
    Sharing in sharing, at most 1_000_000;
    Dossier in dossiers, at most 2_000_000;
    Heard in heard, at most 10_000;
    Retention in retentions, at most 10_000;
    Alias in aliases, at most 10_000_000;
    Person in people, at most 1_000_000;
    EventStream in event_streams, at most 10_000;
    Queued in outbox, at most 10_000_000;
    Spent in spent, at most 1_000_000;
    Linking in linkings, at most 10_000;
    Observed in observed, at most 1_000_000;
}

impl Tables {
    /// Takes over another node's write, and returns the fact that it touches.
    pub(super) fn absorb(&mut self, write: &Write) -> Result<Option<FactKey>, String> {
        let before = self.sign_ins.get(write.key.as_str()).filter(|_| write.kind == Kind::SignIn).cloned();
        let touched = self.set(write)?;
        if let Some((before, after)) = before.zip(self.sign_ins.get_mut(write.key.as_str())) {
            Arc::make_mut(after).live = before.live.clone();
        }
        Ok(touched)
    }
}

fn load<R: Record>(store: &Store) -> Result<Table<R>, StoreError> {
    let mut table = Table::new();
    store.each(R::KIND, |key, text| read(text).map(|record| drop(table.insert(key.into(), record))))?;
    Ok(table)
}

fn set<R: Record>(table: &mut Table<R>, Write { key, value, .. }: &Write) -> Result<FactKey, String> {
    match value {
        Some(text) => table.insert(key.into(), read(text)?),
        None => table.remove(key.as_str()),
    };
    Ok(FactKey::record::<R>(key))
}

/// The parser's own words could quote a secret.
fn read<R: Record>(text: &str) -> Result<Arc<R>, String> {
    serde_json::from_str(text).map(Arc::new).map_err(|_| "it is damaged".to_owned())
}
