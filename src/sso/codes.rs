//! One-time codes, good for a minute. Only someone who has signed in, or a party, can have one made.
//!
//! A code is its value, sealed, so any node can take it. That it was used is stored, so only one does.

use std::marker::PhantomData;
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::clock::Unix;
use crate::facts::Spent;
use crate::monitor::{Edit, Mode, Monitor};
use crate::unique;

const SECONDS: i64 = 60;
/// So that a code's length does not give away that of a name in it.
const PADDED_TO: usize = 256;

/// The codes for one purpose.
pub struct Codes<T>(&'static str, PhantomData<T>);

impl<T: Serialize + DeserializeOwned> Codes<T> {
    pub const fn new(purpose: &'static str) -> Self {
        Self(purpose, PhantomData)
    }

    pub fn issue(&self, monitor: &Monitor, value: &T) -> Option<String> {
        let length = serde_json::to_vec(value).ok()?.len();
        let padding = " ".repeat(length.next_multiple_of(PADDED_TO) - length);
        monitor.sealer.seal(self.0, &(unique::secret(20).ok()?, monitor.clock.now() + SECONDS, value, padding))
    }

    pub async fn redeem(&self, monitor: &Arc<Monitor>, code: &str) -> Option<T> {
        let opened = monitor.sealer.open::<(String, Unix, T, String)>(self.0, code);
        let (id, end, value, _) = opened.filter(|(_, end, ..)| monitor.clock.now() < *end)?;
        let key = Spent::key(end, &id);
        let spend = move |edit: &mut Edit| {
            if edit.facts.facts().record::<Spent>(&key).is_some() {
                return Ok(false);
            }
            Ok(edit.facts.put_record(&key, Spent {}).map(|()| true)?)
        };
        let spent = monitor.change_async(Mode::Own, spend).await;
        spent
            .inspect_err(|error| tracing::error!("a one-time code was not taken: {error}"))
            .ok()?
            .value
            .then_some(value)
    }
}
