//! `watchgate client`

use std::path::Path;

use clap::{Args, Subcommand};
use reqwest::Method;
use serde_json::{Value, json};

use super::Outcome;
use super::client::{ChangeFlags, ClaimFlags, Client, replacing};
use super::output::{self, cell, items};

#[derive(Args)]
pub struct Clients {
    #[command(subcommand)]
    action: Option<Action>,
    #[command(flatten)]
    flags: ChangeFlags,
}

#[derive(Subcommand)]
enum Action {
    /// List the clients (the default)
    List,
    /// Register a device, service or application, and print its secret, once
    Add {
        name: String,
        #[command(flatten)]
        lists: Lists,
        /// An application that cannot keep a secret; it must use PKCE
        #[arg(long, requires = "redirect_uris")]
        public: bool,
        #[command(flatten)]
        claims: ClaimFlags,
    },
    /// Change a client, and end the tokens that it got for itself. A list that is given replaces the stored one
    Set {
        name: String,
        #[command(flatten)]
        lists: Lists,
        /// Replace its secret, and print the new one, once
        #[arg(long)]
        new_secret: bool,
        #[command(flatten)]
        claims: ClaimFlags,
    },
    /// Delete a client, and end the tokens that it got for itself
    Delete { name: String },
}

#[derive(Args)]
struct Lists {
    /// Where people are sent back to after signing in; repeat it for several
    #[arg(long = "redirect-uri", value_name = "URL")]
    redirect_uris: Vec<String>,
    /// Whom its tokens may be for; repeat it for several
    #[arg(long = "audience", value_name = "NAME")]
    audiences: Vec<String>,
    /// A scope that it may ask for; repeat it for several
    #[arg(long = "scope", value_name = "NAME")]
    scopes: Vec<String>,
}

impl Clients {
    pub fn run(self, config: &Path) -> Outcome {
        let (admin, flags) = (Client::new(config)?, &self.flags);
        match self.action.unwrap_or(Action::List) {
            Action::List => match admin.list("clients", &[])? {
                all if flags.json => output::json(&all),
                all => {
                    let rows = items(&all, "clients").iter().map(|client| {
                        ["name", "public", "audiences", "scopes", "redirect_uris"].map(|name| cell(client, name))
                    });
                    output::table(["NAME", "PUBLIC", "AUDIENCES", "SCOPES", "REDIRECT URIS"], rows, "No clients.");
                }
            },
            Action::Add { name, lists: Lists { redirect_uris, audiences, scopes }, public, claims } => {
                let body = json!({"name": name, "public": public, "redirect_uris": redirect_uris, "audiences": audiences, "scopes": scopes, "claims": claims.into_map()?});
                let done = |made: &Value| {
                    format!(
                        "Added {name}{}",
                        if public {
                            String::new()
                        } else {
                            format!(", whose secret is {} from now on", cell(made, "secret"))
                        }
                    )
                };
                admin.change(admin.request(Method::POST, &["v1", "clients"], &[])?.json(&body), flags, done)?;
            }
            Action::Set { name, lists, new_secret, claims } => {
                let [redirect_uris, audiences, scopes] = [lists.redirect_uris, lists.audiences, lists.scopes]
                    .map(|list| Some(list).filter(|list| !list.is_empty()));
                let claims = claims.into_map()?;
                if !new_secret && claims.is_empty() && [&redirect_uris, &audiences, &scopes] == [&None; 3] {
                    return Err("say what to change; --help lists the flags".into());
                }
                let request = admin.request(Method::PATCH, &["v1", "clients", &name], &[replacing(&claims)])?;
                let body = json!({
                    "redirect_uris": redirect_uris,
                    "audiences": audiences,
                    "scopes": scopes,
                    "claims": claims,
                    "new_secret": new_secret,
                });
                let done = |made: &Value| match new_secret {
                    true => format!("Changed {name}, whose secret is {} from now on", cell(made, "secret")),
                    false => format!("Changed {name}"),
                };
                admin.change(request.json(&body), flags, done)?;
            }
            Action::Delete { name } => {
                admin.change(admin.request(Method::DELETE, &["v1", "clients", &name], &[])?, flags, |_| {
                    format!("Deleted {name}")
                })?
            }
        }
        Ok(())
    }
}
