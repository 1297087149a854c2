//! Calls to Watchgate's admin API and metrics.

use serde_json::Value;

use super::wire::Wire;
use crate::plan::{Program, Row};
use crate::setup::{ADMIN_TOKEN, Lab, Proxy};
use crate::{Outcome, ensure};

/// `call` is a method and a path. Returns the body of a 2xx answer.
pub async fn call(wire: &mut Wire, call: &str, body: Option<&Value>) -> Outcome<String> {
    let body = body.map(Value::to_string).unwrap_or_default();
    let request = format!(
        "{call} HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {ADMIN_TOKEN}\r\n\
         Content-Type: application/json\r\nContent-Length: {}\r\n\r\n{body}",
        body.len()
    );
    let (status, answer) = wire.exchange(request.as_bytes()).await?;
    ensure((200..300).contains(&status), || format!("{call} got {status} {answer:?}"))?;
    Ok(String::from_utf8(answer.into())?)
}

/// Watchgate must have held the state and written the log that its figures are said to include.
pub async fn check_work(lab: &Lab, row: &Row, proxy: &Proxy) -> Outcome {
    if row.program != Program::Watchgate {
        return Ok(());
    }
    let listed = call(&mut Wire::plain(proxy.wiring.admin).await?, "GET /v1/revocations?limit=1", None).await?;
    ensure(listed.contains("gone-0") == (row.revocations > 0), || "the seeded revocations were not loaded".into())?;
    let metrics = call(&mut Wire::plain(proxy.wiring.metrics).await?, "GET /metrics", None).await?;
    let dropped = metrics.lines().find_map(|line| line.strip_prefix("watchgate_audit_dropped_total "));
    ensure(dropped == Some("0"), || format!("audit lines were dropped: {dropped:?}"))?;
    ensure(lab.folder_of(row.name).join("audit.log").metadata()?.len() > 0, || "the audit log is empty".into())
}
