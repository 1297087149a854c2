//! Holds each address and each subject to the `[limits]`.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use crate::config::{Config, Limits};
use crate::facts::uid;
use crate::identity::{Basis, Caller};
use crate::monitor::{Credentials, Monitor, Refusal, Snapshot};
use crate::net::{ConnectionPlace, Descriptor, Holding, Moment, Room, StreamPlace, Tallies, Tally};
use crate::quota::client_network;
use crate::reason::Reason;
use crate::telemetry::{Limit, METRICS};

/// Nobody knows when a stream will end.
const RETRY_STREAM: Duration = Duration::from_secs(1);
const UNDECIDED_BYTES: u32 = 64 << 20;
/// One subject leaves the last eighth of the upstream connections to others...
const SUBJECT_PARTS: usize = 8;
/// ...and one address, which many subjects may share, the last sixteenth of those and of the clients' connections.
const ADDRESS_PARTS: usize = 16;

#[derive(Default)]
pub struct Limiter {
    addresses: Tallies,
    subjects: Tallies,
}

/// An address's tally. A trusted proxy has none, as it speaks for many.
#[derive(Clone)]
pub struct Client(Option<Arc<Tally>>);

/// Counts a stream for its address and its subject until it is dropped.
pub struct Seat {
    _address: Option<StreamPlace>,
    subject: Option<StreamPlace>,
}

impl Limiter {
    pub fn client(&self, address: IpAddr, config: &Config) -> Client {
        Client((!config.trusts_proxy(address)).then(|| self.addresses.of(client_network(address))))
    }

    /// The outer `None` when the address has all the connections that it may.
    pub fn connect(&self, address: IpAddr, room: Room, config: &Config) -> Option<Option<ConnectionPlace>> {
        let Some(tally) = self.client(address, config).0 else { return Some(None) };
        let has_share = room.has_share_for(ConnectionPlace::held(&tally), ADDRESS_PARTS);
        let place = ConnectionPlace::take(&tally, config.settings.limits.connections_per_address).filter(|_| has_share);
        if place.is_none() {
            METRICS.count_limited(if has_share { Limit::ConnectionsPerAddress } else { Limit::ConnectionShare });
            METRICS.connections_refused.inc();
        }
        place.map(Some)
    }

    /// Comes before the decision, which is work that a refusal should save. [`Seat::charge`] follows it.
    pub fn seat(&self, client: &Client, caller: &Caller, limits: &Limits, now: Moment) -> Result<Seat, Refusal> {
        self.check_rate(caller, limits, now)?;
        let (name, subject) = (uid::id(&caller.identity.uid), self.subject(caller));
        let room = Descriptor::room();
        let place = |tally: Option<&Arc<Tally>>, parts, most, limit, who| {
            let Some(tally) = tally else { return Ok(None) };
            let refuse = |limit| refusal(Reason::TooManyStreams, limit, who, RETRY_STREAM);
            if !room.has_share_for(StreamPlace::held(tally), parts) {
                return Err(refuse(Limit::UpstreamShare));
            }
            StreamPlace::take(tally, most).map(Some).ok_or_else(|| refuse(limit))
        };
        // On a public route the address is all that tells callers apart.
        let parts = if subject.is_some() { ADDRESS_PARTS } else { SUBJECT_PARTS };
        let address = client.0.as_ref();
        Ok(Seat {
            _address: place(address, parts, limits.streams_per_address, Limit::StreamsPerAddress, "the address")?,
            subject: place(subject, SUBJECT_PARTS, limits.streams_per_subject, Limit::StreamsPerSubject, name)?,
        })
    }

    /// It spends nothing.
    pub fn check_rate(&self, caller: &Caller, limits: &Limits, now: Moment) -> Result<(), Refusal> {
        let wait = self.subject(caller).and_then(|tally| tally.budget.wait(limits.requests_per_subject, now));
        let name = uid::id(&caller.identity.uid);
        wait.map_or(Ok(()), |wait| Err(refusal(Reason::RateLimited, Limit::RequestsPerSubject, name, wait)))
    }

    fn subject<'a>(&self, caller: &'a Caller) -> Option<&'a Arc<Tally>> {
        let file = || self.subjects.of(uid::id(&caller.identity.uid));
        (!matches!(caller.basis, Basis::Public)).then(|| caller.tally.get_or_init(file))
    }
}

impl Seat {
    /// A dead credential costs its subject nothing, or a stolen token could lock her out after its revocation.
    pub fn charge<T>(&self, decided: Result<T, Refusal>, limits: &Limits, now: Moment) -> Result<T, Refusal> {
        if let Some(place) = &self.subject
            && !decided.as_ref().is_err_and(|refusal| refusal.reason.is_credential())
        {
            place.budget().spend(limits.requests_per_subject, now);
        }
        decided
    }
}

impl Client {
    /// For a request that has no [`Seat`] to count it: it waits for its decision, or the gateway answers it itself.
    pub fn hold(&self, bytes: usize) -> Result<Option<Holding>, Refusal> {
        let refuse = || refusal(Reason::TooManyStreams, Limit::UndecidedPerAddress, "the address", RETRY_STREAM);
        let take = |tally| Holding::take(tally, u32::try_from(bytes).ok()?, UNDECIDED_BYTES);
        self.0.as_ref().map(|tally| take(tally).ok_or_else(refuse)).transpose()
    }

    /// After too many failures no issuer is asked anything for an address. Many may share that address, so
    /// whatever is valid without asking goes on working.
    pub fn may_try(&self, monitor: &Monitor, snapshot: &Snapshot, shown: &Credentials<'_>) -> Result<(), Refusal> {
        let Some(tally) = self.0.as_ref().filter(|tally| tally.budget.was_ever_spent()) else { return Ok(()) };
        match tally.budget.wait(snapshot.limits().failures_per_address, Moment::now()) {
            Some(wait) if monitor.is_untried(snapshot, shown) && !monitor.has_valid_jwt(snapshot, shown) => {
                Err(refusal(Reason::TooManyFailures, Limit::FailuresPerAddress, "the address", wait))
            }
            _ => Ok(()),
        }
    }

    /// Counts a credential that was not recognised. An expired or revoked one is no guess, and its holder's
    /// retries must not stand in the way of its successor.
    pub fn failed(&self, refusal: Refusal, limits: &Limits) -> Refusal {
        if let Some(tally) = self.0.as_ref().filter(|_| refusal.reason == Reason::InvalidToken) {
            tally.budget.spend(limits.failures_per_address, Moment::now());
        }
        refusal
    }
}

fn refusal(reason: Reason, limit: Limit, who: &str, wait: Duration) -> Refusal {
    METRICS.count_limited(limit);
    let seconds = u32::try_from(wait.as_nanos().div_ceil(1_000_000_000)).unwrap_or(u32::MAX);
    Refusal { retry_after: Some(seconds), ..Refusal::because(reason, format!("{who} is at `{}`", limit.name())) }
}
