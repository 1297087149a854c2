//! The trials. Each starts its own proxy, checks every answer, and returns its figures.

mod admin;
mod client;
pub mod http;
mod mqtt;
mod revoke;
pub mod soak;
mod streams;
mod upstream;
mod wire;

use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt};

use crate::Outcome;
use crate::plan::{Job, Row};
use crate::setup::Lab;

pub const PER_REQUEST: &str = "CPU µs a request";
pub const PER_MESSAGE: &str = "CPU µs a message";
pub const PER_STREAM: &str = "KiB a stream";
pub const P99: &str = "p99 ms";
pub const ALL_CLOSED: &str = "ms until all are closed";
pub const CHANGES: &str = "changes a second";
const P50: &str = "p50 ms";
const RATE: &str = "requests a second";
const BUSY: &str = "% of its core";
/// In the order of a table's columns. A workload's first one is its headline.
pub const UNITS: [&str; 9] = [PER_REQUEST, PER_MESSAGE, PER_STREAM, P99, P50, ALL_CLOSED, RATE, CHANGES, BUSY];

const WARM_UP: Duration = Duration::from_millis(500);

type Figures = Vec<(&'static str, f64)>;

/// The figures of each of `rows`, which are as many as [`Job::at_once`] allows. `rate` is for the latency trial.
pub async fn trial(lab: &Lab, job: Job, rows: &[&Row], rate: f64) -> Outcome<Vec<Figures>> {
    let row = rows[0];
    Ok(vec![match job {
        Job::Requests | Job::Growth | Job::FirstSeen | Job::Http2 => return http::costs(lab, rows, job).await,
        Job::Latency => http::latency(lab, row, rate).await,
        Job::Messages(transport, fan) => mqtt::cost(lab, row, transport, fan).await,
        Job::Idle(kind) => streams::memory(lab, row, kind).await,
        Job::IdleMqtt(transport) => mqtt::memory(lab, row, transport).await,
        Job::RevokeOne => revoke::one(lab, row).await,
        Job::RevokeAll | Job::Lockdown => revoke::all(lab, row, job).await,
    }?])
}

/// Runs a few at a time, so that no listen queue overflows.
async fn gather<T>(steps: impl Iterator<Item = impl Future<Output = Outcome<T>>>) -> Outcome<Vec<T>> {
    futures_util::stream::iter(steps).buffered(32).try_collect().await
}

fn percentiles(mut times: Vec<Duration>) -> Figures {
    times.sort_unstable();
    let at = |percent: usize| times[(times.len() * percent).div_ceil(100) - 1].as_secs_f64() * 1e3;
    vec![(P99, at(99)), (P50, at(50))]
}
