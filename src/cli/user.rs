//! `watchgate user`

use std::io::{IsTerminal, Read};
use std::path::Path;

use clap::{Args, Subcommand};
use qrcode::QrCode;
use qrcode::render::unicode::Dense1x2;
use reqwest::Method;
use serde_json::{Value, json};

use super::Outcome;
use super::client::{ChangeFlags, ClaimFlags, Client, replacing};
use super::output::{self, cell, items};
use crate::config::text;
use crate::sso::secrets;

#[derive(Args)]
pub struct User {
    #[command(subcommand)]
    action: Option<Action>,
    #[command(flatten)]
    flags: ChangeFlags,
}

#[derive(Subcommand)]
enum Action {
    /// List the users (the default)
    List,
    /// Add a user; asks for the password, or reads it from standard input
    Add {
        name: String,
        #[command(flatten)]
        claims: ClaimFlags,
        #[command(flatten)]
        password: PasswordFlags,
    },
    /// Change a user's claims or groups; null removes a claim
    Set {
        name: String,
        #[command(flatten)]
        claims: ClaimFlags,
    },
    /// Set a new password, which signs the user out everywhere
    Password {
        name: String,
        #[command(flatten)]
        password: PasswordFlags,
    },
    /// Enrol an authenticator app: shows a QR code and recovery codes, once
    Totp {
        name: String,
        /// Ask for the code only when a route needs more than a password
        #[arg(long)]
        step_up_only: bool,
        /// Remove the authenticator instead
        #[arg(long, conflicts_with = "step_up_only")]
        remove: bool,
    },
    /// Delete a user, and end its sign-ins and tokens
    Delete { name: String },
}

#[derive(Args)]
struct PasswordFlags {
    /// Make up a password and print it
    #[arg(long, conflicts_with = "json")]
    generate: bool,
}

impl User {
    pub fn run(self, config: &Path) -> Outcome {
        let (client, flags) = (Client::new(config)?, &self.flags);
        let call = |method, path: &[&str]| client.request(method, &[&["v1", "users"], path].concat(), &[]);
        match self.action.unwrap_or(Action::List) {
            Action::List => print_all(&client.list("users", &[])?, flags.json),
            Action::Add { name, claims, password } => {
                let claims = claims.into_map()?;
                let (password, shown) = password.obtain()?;
                let body = json!({"name": name, "password": password, "claims": claims});
                client.change(call(Method::POST, &[])?.json(&body), flags, |_| format!("Added {name}{shown}"))?;
            }
            Action::Set { name, claims } => {
                let claims = claims.into_map()?;
                if claims.is_empty() {
                    return Err("say what to change, with --claim or --group".into());
                }
                let request = client.request(Method::PATCH, &["v1", "users", &name], &[replacing(&claims)])?;
                client.change(request.json(&json!({"claims": claims})), flags, |_| format!("Changed {name}"))?;
            }
            Action::Password { name, password } => {
                let (password, shown) = password.obtain()?;
                client.change(call(Method::PATCH, &[&name])?.json(&json!({"password": password})), flags, |_| {
                    format!("Signed out {name}{shown}")
                })?;
            }
            Action::Totp { name, remove: true, .. } => {
                client.change(call(Method::DELETE, &[&name, "totp"])?, flags, |_| {
                    format!("Removed the authenticator of {name}")
                })?;
            }
            Action::Totp { name, step_up_only, .. } => {
                let request = call(Method::POST, &[&name, "totp"])?.json(&json!({"step_up_only": step_up_only}));
                client.change(request, flags, |made| format!("{}\nEnrolled {name}", enrolment(made)))?;
            }
            Action::Delete { name } => {
                client.change(call(Method::DELETE, &[&name])?, flags, |_| format!("Deleted {name}"))?
            }
        }
        Ok(())
    }
}

impl PasswordFlags {
    /// The password, and what to say about it. It is never an argument, which other users could see.
    fn obtain(&self) -> Outcome<(String, String)> {
        if self.generate {
            let password = secrets::readable_secret().ok_or("the system has no random numbers")?;
            return Ok((password.clone(), format!(", whose password is {password} from now on")));
        }
        let password = if std::io::stdin().is_terminal() {
            let first = rpassword::prompt_password("Password: ")?;
            Some(rpassword::prompt_password("Again: ")?)
                .filter(|second| *second == first)
                .ok_or("the two passwords differ")?
        } else {
            let mut bytes = Vec::new();
            std::io::stdin().take(4096).read_to_end(&mut bytes)?;
            text::decode(&bytes)?.trim_end_matches('\n').to_owned()
        };
        Ok((password, String::new()))
    }
}

fn print_all(all: &Value, as_json: bool) {
    let factor = |user: &Value| match user.pointer("/totp/step_up_only").and_then(Value::as_bool) {
        Some(true) => "for step-up",
        Some(false) => "always",
        None => "-",
    };
    let rows =
        items(all, "users").iter().map(|user| [cell(user, "name"), factor(user).to_owned(), cell(user, "claims")]);
    if as_json { output::json(all) } else { output::table(["NAME", "ONE-TIME CODE", "CLAIMS"], rows, "No users.") }
}

/// Black on white, whatever the terminal's colours: not every app reads an inverted code.
fn enrolment(made: &Value) -> String {
    let picture = QrCode::new(cell(made, "uri")).map(|code| code.render::<Dense1x2>().build()).unwrap_or_default();
    let (on, off) = if std::io::stdout().is_terminal() { ("\x1b[30;107m", "\x1b[0m") } else { ("", "") };
    let picture: String = picture.lines().flat_map(|row| [on, row, off, "\n"]).collect();
    let codes: String =
        items(made, "recovery_codes").iter().filter_map(Value::as_str).flat_map(|code| ["    ", code, "\n"]).collect();
    format!(
        "Scan this with an authenticator app, or enter the key {}:\n\n{picture}\nEach of these recovery codes works once:\n\n{codes}",
        cell(made, "secret")
    )
}
