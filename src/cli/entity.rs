//! `watchgate entity`

use std::path::Path;

use clap::{Args, Subcommand};
use reqwest::{Method, RequestBuilder};
use serde_json::{Map, Value, json};

use super::client::{ChangeFlags, Client, assignment, into_map, print_attributes, replacing};
use super::output::{self, cell, items};
use super::{Outcome, transfer};
use crate::facts::uid::{self, Reference};

#[derive(Args)]
pub struct Entity {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    flags: ChangeFlags,
}

#[derive(Subcommand)]
enum Action {
    /// List the stored entities
    List {
        /// Only those of this type
        #[arg(value_name = "TYPE")]
        kind: Option<String>,
    },
    /// Show an entity
    Get {
        /// Such as Device::lamp or Subject::city/alice
        #[arg(value_parser = reference)]
        entity: Reference,
    },
    /// Set attributes and parents, creating the entity if need be
    Set {
        /// Such as Device::lamp or Subject::city/alice
        #[arg(value_parser = reference)]
        entity: Reference,
        /// A value is JSON if it can be, else text; @Type::id names an entity; null removes
        #[arg(value_name = "NAME=VALUE", value_parser = assignment)]
        attributes: Vec<(String, Value)>,
        /// Replaces all its parents; repeat it for several
        #[arg(long = "parent", value_name = "ENTITY", value_parser = reference)]
        parents: Vec<Reference>,
        /// Removes all its parents
        #[arg(long, conflicts_with = "parents")]
        no_parents: bool,
        /// How long these attributes count, such as 5m; parents have no lifetime
        #[arg(long)]
        ttl: Option<String>,
    },
    /// Store the entities of a JSON or CSV file: all of them, or none
    Import(transfer::Import),
    /// Write the stored entities as JSON or CSV
    Export(transfer::Export),
    /// Delete an entity
    Delete {
        /// Such as Device::lamp or Subject::city/alice
        #[arg(value_parser = reference)]
        entity: Reference,
    },
}

impl Entity {
    pub fn run(self, config: &Path) -> Outcome {
        let (client, flags) = (Client::new(config)?, &self.flags);
        match self.action {
            Action::List { kind } => match client.list("entities", &[("type", kind.as_deref())])? {
                all if flags.json => output::json(&all),
                all => {
                    let rows = items(&all, "entities")
                        .iter()
                        .map(|entity| [name(entity), parents(entity), cell(entity, "attrs")]);
                    output::table(["ENTITY", "PARENTS", "ATTRIBUTES"], rows, "No entities.");
                }
            },
            Action::Get { entity } => match client.send(request(&client, Method::GET, &entity, &[])?)?.json()? {
                document if flags.json => output::json(&document),
                document => {
                    print_attributes(document.get("attrs").and_then(Value::as_object), document.get("expires"));
                    output::table(
                        ["PARENTS"],
                        items(&document, "parents").iter().map(|parent| [name(parent)]),
                        "No parents.",
                    );
                }
            },
            Action::Set { entity, attributes, parents, no_parents, ttl } => {
                let attributes = into_map(attributes)?;
                let options = [("ttl", ttl.as_deref()), replacing(&attributes)];
                let mut patch = Map::from_iter([("attrs".to_owned(), attributes.into())]);
                patch.extend((no_parents || !parents.is_empty()).then(|| ("parents".to_owned(), json!(parents))));
                client.change(request(&client, Method::PATCH, &entity, &options)?.json(&patch), flags, |_| {
                    format!("Stored {}", name(&json!(entity)))
                })?;
            }
            Action::Import(command) => command.run(&client, flags)?,
            Action::Export(command) => command.run(&client, flags)?,
            Action::Delete { entity } => {
                client.change(request(&client, Method::DELETE, &entity, &[])?, flags, |_| {
                    format!("Deleted {}", name(&json!(entity)))
                })?;
            }
        }
        Ok(())
    }
}

fn reference(text: &str) -> Result<Reference, String> {
    uid::parse(text).map(|uid| Reference::from(&uid))
}

fn request(
    client: &Client,
    method: Method,
    entity: &Reference,
    options: &[(&str, Option<&str>)],
) -> Outcome<RequestBuilder> {
    client.request(method, &["v1", "entities", &entity.kind, &entity.id], options)
}

/// An entity's name, with quotes where a command would not read it back without.
fn name(entity: &Value) -> String {
    let named = Reference { kind: cell(entity, "type"), id: cell(entity, "id") };
    let plain = format!("{}::{}", named.kind, named.id);
    match named.uid() {
        Ok(uid) if uid::parse(&plain).as_ref() != Ok(&uid) => uid.to_string(),
        _ => plain,
    }
}

fn parents(entity: &Value) -> String {
    Some(items(entity, "parents").iter().map(name).collect::<Vec<_>>().join(", "))
        .filter(|names| !names.is_empty())
        .unwrap_or_else(|| "-".to_owned())
}
