//! `watchgate sessions`

use std::path::Path;

use clap::Args;
use serde_json::Value;

use super::Outcome;
use super::client::Client;
use super::output::{self, cell, items};

#[derive(Args)]
pub struct Sessions {
    /// Only this issuer's
    #[arg(long)]
    issuer: Option<String>,
    /// Only this subject's (the bare `sub`)
    #[arg(long)]
    subject: Option<String>,
    /// Print the admin API's answer
    #[arg(long)]
    json: bool,
}

impl Sessions {
    pub fn run(self, config: &Path) -> Outcome {
        let all = Client::new(config)?
            .list("sessions", &[("issuer", self.issuer.as_deref()), ("subject", self.subject.as_deref())])?;
        if self.json {
            output::json(&all);
        } else {
            output::table(
                ["SUBJECT", "SESSION", "PROTOCOL", "RESOURCE", "SCORE", "STATE", "SINCE"],
                items(&all, "sessions").iter().flat_map(rows),
                "No sessions.",
            );
        }
        Ok(())
    }
}

/// One for each stream, or a single one for a session that has only made requests.
fn rows(session: &Value) -> Vec<[String; 7]> {
    let (subject, id) = (format!("{}/{}", cell(session, "issuer"), cell(session, "subject")), cell(session, "id"));
    let row = |stream: &Value, state, since| {
        let score = if stream.is_null() {
            "-".to_owned()
        } else {
            format!("{}/{}", cell(stream, "score"), cell(stream, "threshold"))
        };
        [subject.clone(), id.clone(), cell(stream, "protocol"), cell(stream, "resource"), score, state, since]
    };
    let open =
        items(session, "streams").iter().map(|stream| row(stream, cell(stream, "state"), cell(stream, "opened")));
    let ended = items(session, "ended")
        .iter()
        .map(|stream| row(stream, format!("ended: {}", cell(stream, "reason")), cell(stream, "ended")));
    let rows: Vec<_> = open.chain(ended).collect();
    if rows.is_empty() { vec![row(&Value::Null, "no streams".to_owned(), cell(session, "last_seen"))] } else { rows }
}
