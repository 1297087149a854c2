//! Keeps every allowing decision as a grant, and decides it again when something it rested on changes.
//!
//! Every change takes one path: persist, publish a new snapshot, decide again the grants that read what
//! changed, close their gates, wait until the other nodes of a cluster have done the same, return. A relay looks
//! at its gate between reading and writing, so what is sent after the return never crosses.

mod absorb;
mod background;
mod change;
mod cluster;
mod consent;
mod credentials;
mod edit;
mod errand;
mod exchange;
mod fields;
mod grant;
mod index;
mod introspection;
mod keys;
mod line;
mod listing;
mod lookup;
mod merge;
mod messages;
mod nodes;
mod policies;
mod possession;
mod providers;
mod pruning;
mod pulse;
mod recent;
mod record;
mod reload;
mod reports;
mod sessions;
mod settle;
mod sign_ins;
mod sign_out;
mod site;
mod step_up;
mod telling;
mod terms;
#[cfg(test)]
mod tests;
mod unsaved;
mod usage;

use std::sync::{Arc, OnceLock};

use arc_swap::{ArcSwap, Guard};
pub use change::Mode;
pub use credentials::Credentials;
pub use edit::{Applied, ChangeError, Confirm, Edit};
pub use errand::Errand;
pub use exchange::Asserted;
pub use grant::Grant;
use index::{Inbox, Index};
pub use listing::SessionQuery;
pub use messages::Messages;
pub use nodes::Preview;
use parking_lot::Mutex;
pub use possession::Dpop;
pub use providers::{Call, Calls, Visitor};
pub use record::Refusal;
pub use reload::open_sink;
pub use settle::STACK_BYTES;
pub use site::{Listener, Site, Snapshot};
pub use step_up::{ONE_TIME_CODE, PASSWORD, Remedy, builtin_claims};
pub use terms::{MqttTerms, Terms};

pub use usage::Usage;

use crate::clock::Clock;
use crate::decision::Memo;
use crate::facts::{Facts, Observer};
use crate::identity::{Caller, Callers, EVENT_TOKEN, Issuers, Minter, ReplayGuard, Sealer, Signer, Verified};
use crate::store::{Cluster, Store, StoreError};
use crate::telemetry::{Activity, Audit, Shards};

const SIGN_IN_CACHE_BYTES: usize = 128 << 20;

/// Locks are taken in the order `store`, `unsaved`, `index`, a grant's state, an inbox. Requests take only the last two.
pub struct Monitor {
    pub clock: Clock,
    pub audit: Audit,
    pub activity: Activity,
    /// Signs `X-Watchgate-Assertion`.
    pub asserter: Signer,
    /// Signs the built-in issuer's tokens. It is another key, so that an assertion is no token.
    pub minter: Minter,
    /// Signs security events, unless the configuration names a key.
    pub event_signer: Signer,
    pub sealer: Sealer,
    /// Marked at each change that puts an event in an outbox, or alters a stream.
    pub outboxes: tokio::sync::watch::Sender<()>,
    providers: providers::Providers,
    /// The caller of every request to a public route.
    pub anyone: Arc<Caller>,
    snapshot: ArcSwap<Snapshot>,
    /// Held from the start of a change to its end, which puts all changes in one order.
    store: Mutex<Store>,
    cluster: Option<Arc<Cluster>>,
    hearer: OnceLock<Box<dyn Fn(serde_json::Value) + Send + Sync>>,
    unsaved: Mutex<unsaved::Unsaved>,
    /// Held while a snapshot is published and settled, but not during the disk write before that.
    index: Mutex<Index>,
    inboxes: Shards<Inbox>,
    memo: Memo,
    verified: Verified,
    introspections: introspection::Introspections,
    /// No other lock is taken while it is held.
    replays: Mutex<ReplayGuard>,
    /// The callers of the sign-ins used lately.
    sign_ins: Callers<smol_str::SmolStr>,
    observer: Observer,
    background: OnceLock<background::Background>,
}

impl Monitor {
    /// Nothing happens by itself until [`Self::start`].
    pub fn new(
        site: impl Into<Arc<Site>>,
        issuers: Issuers,
        mut store: Store,
        clock: Clock,
    ) -> Result<Arc<Self>, StoreError> {
        let site = site.into();
        let (asserter, event_signer) = (Signer::load(&mut store, "assertion")?, Signer::load(&mut store, "events")?);
        // The minter's key is the one that changes, so it comes last.
        let (sealer, minter) = (Sealer::load(&mut store)?, Minter::load(&mut store, clock.now())?);
        let facts = Facts::load(&store, site.schema.clone(), clock.now())?;
        let issuers = keys::with_builtin(issuers, &minter);
        let stored = policies::compile_all(&facts).map_err(|errors| {
            let way_out = "start with the earlier schema.cedarschema, or with none, and change or delete it first";
            StoreError::Unusable(format!("{}; {way_out}", edit::unfit(&errors)))
        })?;
        Ok(Arc::new(Self {
            snapshot: ArcSwap::from_pointee(Snapshot::new(site, issuers, facts, stored)),
            event_signer: event_signer.typed(EVENT_TOKEN),
            cluster: store.cluster().cloned(),
            hearer: OnceLock::new(),
            unsaved: Mutex::default(),
            outboxes: Default::default(),
            providers: Default::default(),
            store: Mutex::new(store),
            index: Mutex::default(),
            inboxes: Shards::default(),
            memo: Memo::default(),
            verified: Verified::default(),
            introspections: introspection::Introspections::default(),
            replays: Mutex::new(ReplayGuard::new(clock.now())),
            anyone: Caller::anyone(),
            sign_ins: Callers::new(SIGN_IN_CACHE_BYTES),
            observer: Observer::default(),
            background: OnceLock::new(),
            audit: Audit::default(),
            activity: Activity::default(),
            asserter,
            sealer,
            minter,
            clock,
        }))
    }

    /// For a short look. Holding it across a long wait would keep old facts in memory.
    pub fn snapshot(&self) -> Guard<Arc<Snapshot>> {
        self.snapshot.load()
    }
}
