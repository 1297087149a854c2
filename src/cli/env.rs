//! `watchgate env`

use std::path::Path;

use clap::{Args, Subcommand};
use reqwest::Method;
use serde_json::Value;

use super::client::{ChangeFlags, Client, assignment, into_map, print_attributes, replacing};
use super::{Outcome, output};

const PATH: &[&str] = &["v1", "environment"];

#[derive(Args)]
pub struct Env {
    #[command(subcommand)]
    action: Option<Action>,
    #[command(flatten)]
    flags: ChangeFlags,
}

#[derive(Subcommand)]
enum Action {
    /// Show the environment (the default)
    Get,
    /// Set attributes
    Set {
        /// A value is JSON if it can be, else text; @Type::id names an entity; null removes
        #[arg(required = true, value_name = "NAME=VALUE", value_parser = assignment)]
        attributes: Vec<(String, Value)>,
        /// How long these attributes count, such as 5m
        #[arg(long)]
        ttl: Option<String>,
    },
}

impl Env {
    pub fn run(self, config: &Path) -> Outcome {
        let client = Client::new(config)?;
        if let Some(Action::Set { attributes, ttl }) = self.action {
            let attributes = into_map(attributes)?;
            let options = [("ttl", ttl.as_deref()), replacing(&attributes)];
            let request = client.request(Method::PATCH, PATH, &options)?.json(&attributes);
            return client.change(request, &self.flags, |_| "Stored the environment".to_owned());
        }
        match client.get(PATH)? {
            attributes if self.flags.json => output::json(&attributes),
            attributes => print_attributes(attributes.as_object(), None),
        }
        Ok(())
    }
}
