//! A table for each kind of record, with its limit.

#[cfg(test)]
mod released_tests;

use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;
use smol_str::SmolStr;

use super::{
    Alias, Client, Dossier, EventStream, FactKey, Heard, Linking, Observed, Person, PolicyVersion, Queued, Retention,
    Sharing, SignIn, Spent, User,
};
use crate::store::{Kind, Store, StoreError, Write};

pub type Table<R> = imbl::OrdMap<SmolStr, Arc<R>>;

/// Each is also the form in the store.
pub trait Record: Clone + Serialize + DeserializeOwned + Send + Sync + 'static {
    const KIND: Kind;
    const LIMIT: usize;

    fn table(tables: &Tables) -> &Table<Self>;
    fn table_mut(tables: &mut Tables) -> &mut Table<Self>;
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
