//! Watchgate's configuration, policies and synthetic state.

use std::fs;
use std::path::Path;

use serde_json::json;

use super::tokens::{AUDIENCE, ISSUER};
use super::{Front, Lab, Wiring};
use crate::Outcome;
use crate::plan::{CALLERS, Row, Transport};

pub const ADMIN_TOKEN: &str = "only-for-this-benchmark";
const POLICIES: &str = include_str!("policies.cedar");

/// Returns the program's arguments.
pub fn configure(
    lab: &Lab,
    row: &Row,
    wiring: &Wiring,
    folder: &Path,
    adapt: impl FnOnce(String) -> String,
) -> Outcome<String> {
    fs::write(folder.join("watchgate.toml"), adapt(config(wiring)))?;
    fs::write(folder.join("admin.token"), ADMIN_TOKEN)?;
    fs::write(folder.join("jwks.json"), &lab.tokens.key_set)?;
    fs::create_dir(folder.join("policies"))?;
    let scoped = (0..lab.scaled(row.policies).saturating_sub(POLICIES.matches("@id").count())).map(scoped_policy);
    fs::write(folder.join("policies/all.cedar"), POLICIES.to_owned() + &scoped.collect::<String>())?;
    seed(&folder.join("state"), lab.scaled(row.entities).max(2 * CALLERS), lab.scaled(row.revocations))?;
    Ok("run".into())
}

fn config(&Wiring { front, listen, upstream, admin, metrics }: &Wiring) -> String {
    let listener = match front {
        Front::Https => r#"tls = { cert = "../tls.pem", key = "../tls.pem.key" }"#,
        Front::Mqtt { client: Transport::Tcp, .. } => "protocol = \"mqtt\"\nroute = \"app\"",
        _ => "",
    };
    let (route, scheme, topics) = match front {
        Front::Http | Front::Https => (r#"path = "/sensors/{id}/{*rest}""#, "http", ""),
        Front::Mqtt { broker, .. } => (
            "path = \"/mqtt\"\nprotocol = \"mqtt\"",
            if broker == Transport::Tcp { "mqtt" } else { "ws" },
            "[[route.topic]]\npattern = \"city/{id}/{*rest}\"",
        ),
    };
    format!(
        r#"threads = 1
admin = {{ address = "{admin}", token_file = "admin.token" }}
metrics = {{ address = "{metrics}" }}
audit = {{ file = "audit.log" }}

[[listener]]
address = "{listen}"
{listener}

[[issuer]]
name = "city"
url = "{ISSUER}"
audience = "{AUDIENCE}"
jwks_file = "jwks.json"

[[route]]
name = "app"
upstream = "{scheme}://{upstream}"
{route}
{topics}
resource = "Device::{{id}}"
"#
    )
}

/// One for a team and its device, so that each request of the load meets one.
fn scoped_policy(number: usize) -> String {
    format!(
        r#"
@id("team-{number}")
permit (principal in Group::"city/team-{number}", action == Action::"read", resource == Device::"d{number}")
when {{ resource.active && resource.level <= 5 }};
"#
    )
}

/// Writes format 1 of the state database. Through the admin API each record would wait for the disk.
fn seed(folder: &Path, entities: usize, revocations: usize) -> Outcome {
    fs::create_dir(folder)?;
    let mut database = rusqlite::Connection::open(folder.join("watchgate.db"))?;
    let transaction = database.transaction()?;
    transaction.execute_batch(
        "CREATE TABLE records (kind TEXT, key TEXT, value TEXT NOT NULL, PRIMARY KEY (kind, key)) WITHOUT ROWID;
         PRAGMA user_version = 1;",
    )?;
    let mut insert = transaction.prepare("INSERT INTO records VALUES (?1, ?2, ?3)")?;
    for number in 0..entities / 2 {
        let district = format!("district-{}", number % 20);
        let device = json!({"active": true, "level": number % 4, "district": district});
        let subject = json!({"clearance": 3, "suspended": false, "district": district});
        for (kind, id, attrs) in
            [("Device", format!("d{number}"), device), ("Subject", format!("city/user-{number}"), subject)]
        {
            insert.execute((
                "entity",
                json!({"type": kind, "id": id}).to_string(),
                json!({"attrs": attrs}).to_string(),
            ))?;
        }
    }
    let at_ms = jiff::Timestamp::now().as_millisecond();
    for number in 0..revocations {
        let (id, scope) = (format!("{number:020x}"), ["subject", "session", "token"][number % 3]);
        let revoked = json!({"issuer": "city", "scope": scope, "name": format!("gone-{number}")});
        let record = json!({"id": id, "revoked": revoked, "block": false, "at_ms": at_ms});
        insert.execute(("revocation", id, record.to_string()))?;
    }
    drop(insert);
    Ok(transaction.commit()?)
}
