//! `watchgate revoke`

use std::path::Path;

use clap::{ArgGroup, Args};
use reqwest::Method;
use serde_json::{Value, json};

use super::Outcome;
use super::client::{ChangeFlags, Client};
use super::output::{self, cell, items};

#[derive(Args)]
#[command(group(ArgGroup::new("what").required(true)))]
pub struct Revoke {
    /// The subject as policies name it, such as city/alice
    #[arg(group = "what", value_name = "ISSUER/SUBJECT", conflicts_with = "issuer")]
    principal: Option<String>,
    /// A subject's bare `sub`
    #[arg(long, group = "what")]
    subject: Option<String>,
    /// A session's id, as `watchgate sessions` shows it, or a certificate's SHA-256 fingerprint
    #[arg(long, group = "what", value_name = "SID")]
    session: Option<String>,
    /// A token's id, or a certificate's serial number in hexadecimal
    #[arg(long, group = "what", value_name = "JTI")]
    token: Option<String>,
    /// Whose subject, session or token it is; needed when there are several issuers. With --list, only its revocations
    #[arg(long)]
    issuer: Option<String>,
    /// Also refuse the subject's later tokens, until this is lifted
    #[arg(long, conflicts_with_all = ["session", "token", "list", "lift"])]
    block: bool,
    /// List the revocations instead
    #[arg(long, group = "what")]
    list: bool,
    /// Lift a revocation instead
    #[arg(long, group = "what", value_name = "ID")]
    lift: Option<String>,
    #[command(flatten)]
    flags: ChangeFlags,
}

impl Revoke {
    pub fn run(self, config: &Path) -> Outcome {
        let client = Client::new(config)?;
        if self.list {
            return self.print_all(&client);
        }
        if let Some(id) = &self.lift {
            return client.change(
                client.request(Method::DELETE, &["v1", "revocations", id], &[])?,
                &self.flags,
                |_| format!("Lifted {id}"),
            );
        }
        let (issuer, subject) = match self.principal.as_deref().map(|name| name.split_once('/').ok_or(name)) {
            Some(Ok((issuer, subject))) => (Some(issuer), Some(subject)),
            Some(Err(bare)) => (None, Some(bare)),
            None => (self.issuer.as_deref(), self.subject.as_deref()),
        };
        let issuer = match (issuer, client.issuers.as_slice()) {
            (Some(named), _) => named,
            (None, [only]) => only,
            (None, _) => return Err("say whose it is, as ISSUER/SUBJECT or with --issuer".into()),
        };
        let body = json!({"issuer": issuer, "subject": subject, "session": self.session, "token": self.token, "block": self.block});
        let done = |made: &Value| {
            format!(
                "{} {} (revocation {})",
                if self.block { "Blocked" } else { "Revoked" },
                target(made),
                cell(made, "id")
            )
        };
        client.change(client.request(Method::POST, &["v1", "revocations"], &[])?.json(&body), &self.flags, done)
    }

    fn print_all(&self, client: &Client) -> Outcome {
        let mut all = client.list("revocations", &[])?;
        if let Some((issuer, Value::Array(listed))) = self.issuer.as_ref().zip(all.get_mut("revocations")) {
            listed.retain(|each| cell(each, "issuer") == *issuer);
        }
        if self.flags.json {
            output::json(&all);
        } else {
            let rows = items(&all, "revocations")
                .iter()
                .map(|each| [cell(each, "id"), target(each), cell(each, "block"), cell(each, "at")]);
            output::table(["ID", "REVOKED", "BLOCK", "AT"], rows, "No revocations.");
        }
        Ok(())
    }
}

fn target(revocation: &Value) -> String {
    let scope =
        ["session", "token", "alias"].into_iter().find(|scope| revocation.get(scope).is_some()).unwrap_or("subject");
    format!("{scope} {}/{}", cell(revocation, "issuer"), cell(revocation, scope))
}
