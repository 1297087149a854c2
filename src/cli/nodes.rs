//! `watchgate nodes`

use std::path::Path;

use clap::Args;
use serde_json::Value;

use super::Outcome;
use super::client::Client;
use super::output::{self, cell, items};

#[derive(Args)]
pub struct Nodes {
    /// Print the admin API's answer
    #[arg(long)]
    json: bool,
}

impl Nodes {
    pub fn run(self, config: &Path) -> Outcome {
        let client = Client::new(config)?;
        let cluster = client.get(&["v1", "cluster"])?;
        if self.json {
            output::json(&cluster);
        } else {
            let row =
                |node| ["name", "id", "version", "lease_seconds", "current", "elder"].map(|name| cell(node, name));
            let none = if cluster.get("node").is_none_or(Value::is_null) {
                "This gateway is in no cluster."
            } else {
                "No node is known to hold a lease."
            };
            output::table(
                ["NODE", "ID", "VERSION", "LEASE", "CURRENT", "ELDER"],
                items(&cluster, "nodes").iter().map(row),
                none,
            );
        }
        match cluster.get("trouble").and_then(Value::as_str) {
            Some(trouble) => Err(format!("the node that was asked has no lease: {trouble}").into()),
            None => Ok(()),
        }
    }
}
