//! What the gateway tells its operators: metrics and the audit log.

mod activity;
mod audit;
mod latest;
mod members;
mod metrics;
mod origin;
mod shards;
mod sink;
mod throttle;

use std::fmt;

use serde::{Serialize, Serializer};

pub use activity::Activity;
pub use audit::Audit;
pub use latest::{Attachment, Kept};
pub use members::Members;
pub use metrics::{DecisionCounters, Direction, Limit, METRICS, StreamKind};
pub use origin::Origin;
pub use shards::Shards;
pub use sink::Sink;

use crate::unique;

/// Ties a response, its audit lines and the upstream's own log together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RequestId([u8; 20]);

impl RequestId {
    pub fn random() -> Self {
        let mut bytes = [0; 20];
        fastrand::fill(&mut bytes);
        Self(bytes.map(unique::digit))
    }

    pub fn parse(text: &str) -> Option<Self> {
        let bytes: [u8; 20] = text.trim().to_ascii_lowercase().as_bytes().try_into().ok()?;
        bytes.iter().all(u8::is_ascii_alphanumeric).then_some(Self(bytes))
    }

    /// As it stands in an audit line. No text in such a line can look like it, as its quotes would be escaped.
    pub fn as_member(&self) -> String {
        format!("\"request_id\":\"{self}\"")
    }

    pub fn as_str(&self) -> &str {
        str::from_utf8(&self.0).unwrap_or_default()
    }
}

impl fmt::Display for RequestId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(self.as_str())
    }
}

impl Serialize for RequestId {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.as_str())
    }
}
