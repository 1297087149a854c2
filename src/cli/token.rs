//! `watchgate token`

use std::path::Path;

use clap::Args;
use reqwest::Method;
use serde_json::json;

use super::client::{ClaimFlags, Client};
use super::init::FIRST_USER;
use super::{Outcome, output};

#[derive(Args)]
pub struct Token {
    /// The token's `sub`
    #[arg(default_value = FIRST_USER)]
    subject: String,
    #[command(flatten)]
    claims: ClaimFlags,
    /// How long it is valid
    #[arg(long, default_value = "1h")]
    ttl: String,
    /// Print its ids and expiry too, as JSON
    #[arg(long)]
    json: bool,
}

impl Token {
    pub fn run(self, config: &Path) -> Outcome {
        let client = Client::new(config)?;
        let body = json!({"subject": self.subject, "claims": self.claims.into_map()?, "ttl": self.ttl});
        match client.send(client.request(Method::POST, &["v1", "tokens"], &[])?.json(&body))?.json()? {
            answer if self.json => output::json(&answer),
            answer => output::line(output::cell(&answer, "token")),
        }
        Ok(())
    }
}
