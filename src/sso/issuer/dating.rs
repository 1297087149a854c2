//! Dates a token so that no earlier change has revoked it, and no change that is under way misses it.

use std::time::Duration;

use crate::clock::Unix;
use crate::facts::{Facts, Identity, Uid};
use crate::monitor::{Edit, Mode};
use crate::sso::Sso;

/// A revocation reaches to the end of its second, or of a later one if another node's clock is ahead.
const SECONDS_TRIED: usize = 3;

/// Why a subject gets no token.
#[derive(Debug, thiserror::Error)]
pub enum NoToken {
    #[error("the subject is blocked")]
    Blocked,
    #[error("the subject has a revocation that is dated ahead of this gateway's clock; try again later")]
    TooEarly,
    #[error("the store does not answer")]
    Unavailable,
}

impl Sso {
    /// Gives the second to issue a token for `subject` in, and the facts of that moment. It takes its turn among the
    /// changes: a deletion is dated from its start, so a token that was issued while it went to disk would outlive it.
    pub async fn time_of_issue(&self, subject: Uid) -> Result<(Unix, Facts), NoToken> {
        for _ in 0..SECONDS_TRIED {
            let look = |edit: &mut Edit| Ok((edit.now(), edit.facts.facts().clone()));
            let (now, facts) =
                self.monitor.change_async(Mode::DryRun, look).await.map_err(|_| NoToken::Unavailable)?.value;
            let holder = Identity::named(subject.clone());
            facts.check_credential(&holder, now).map_err(|_| NoToken::Blocked)?;
            if facts.check_credential(&Identity { issued: now, ..holder }, now).is_ok() {
                return Ok((now, facts));
            }
            let rest_ms = ((now + 1) * 1000 - self.monitor.clock.now_ms()).clamp(0, 1000);
            tokio::time::sleep(Duration::from_millis(rest_ms.unsigned_abs())).await;
        }
        Err(NoToken::TooEarly)
    }
}
