//! `/v1/policies` and `/v1/policy-files`

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use serde::Deserialize;
use serde_json::{Value, json};

use super::Shared;
use super::change::Call;
use super::failure::{Body, Failure, NoOptions, Options, Path};
use super::version::{Expectation, with_tag};
use crate::clock;
use crate::config::{Name, Source, text};
use crate::facts::{Facts, Invalid, PolicyVersion};
use crate::monitor::ChangeError;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Written {
    text: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Rollback {
    version: u64,
}

pub async fn list(State(monitor): Shared, _: Options<NoOptions>) -> Json<Value> {
    let snapshot = monitor.snapshot();
    let file = |source: &Source| json!({"name": file_name(source), "bytes": source.text.len()});
    Json(json!({
        "policies": snapshot.facts.stored_policies().into_iter().map(|latest| summary(latest)).collect::<Value>(),
        "files": snapshot.rules.files.iter().map(file).collect::<Value>(),
        "schema": snapshot.site.schema.as_ref().map(|schema| &schema.text),
    }))
}

pub async fn file(
    State(monitor): Shared,
    Path(name): Path<String>,
    _: Options<NoOptions>,
) -> Result<Json<Value>, Failure> {
    let snapshot = monitor.snapshot();
    let source = snapshot.rules.files.iter().find(|source| file_name(source) == name);
    let source = source.ok_or_else(|| ChangeError::Missing(format!("there is no policy file named {name:?}")))?;
    Ok(Json(json!({"name": name, "text": source.text})))
}

pub async fn get(State(monitor): Shared, Path(name): Path<String>, _: Options<NoOptions>) -> Result<Response, Failure> {
    let (snapshot, name) = (monitor.snapshot(), name.to_lowercase());
    let latest = current(&snapshot.facts, &name).ok_or_else(|| missing(&name))?;
    Ok(with_tag(&latest.version.to_string(), describe(latest)))
}

pub async fn history(
    State(monitor): Shared,
    Path(name): Path<String>,
    _: Options<NoOptions>,
) -> Result<Json<Value>, Failure> {
    let (snapshot, name) = (monitor.snapshot(), name.to_lowercase());
    let versions: Vec<_> = snapshot.facts.policy_history(&name).rev().map(|version| describe(version)).collect();
    if versions.is_empty() { Err(missing(&name).into()) } else { Ok(Json(json!({"versions": versions}))) }
}

pub async fn put(call: Call, Path(name): Path<String>, Body(written): Body<Written>) -> Result<Response, Failure> {
    // Pasted from a file, it may still have that file's byte order mark and line ends.
    let text = text::decode(written.text.as_bytes()).map_err(Failure::invalid)?;
    if text.trim().is_empty() {
        return Err(Failure::invalid("the text is empty; to do away with the policy, delete it"));
    }
    store(call, name, StatusCode::OK, |_, _| Ok(Some(text))).await
}

pub async fn delete(call: Call, Path(name): Path<String>) -> Result<Response, Failure> {
    store(call, name, StatusCode::NO_CONTENT, |facts, name| {
        current(facts, name).map(|_| None).ok_or_else(|| missing(name))
    })
    .await
}

/// The earlier text becomes the next version, so a roll-back can be rolled back.
pub async fn roll_back(
    call: Call,
    Path(name): Path<String>,
    Body(Rollback { version }): Body<Rollback>,
) -> Result<Response, Failure> {
    store(call, name, StatusCode::OK, move |facts, name| {
        let earlier = facts.policy_history(name).find(|each| each.version == version);
        let earlier =
            earlier.ok_or_else(|| ChangeError::Missing(format!("version {version} of {name:?} is not kept")))?;
        Ok(Some(
            earlier.text.clone().ok_or_else(|| Invalid(format!("version {version} is a deletion, and has no text")))?,
        ))
    })
    .await
}

/// `next` gives the new text, or none to delete.
async fn store(
    mut call: Call,
    name: String,
    status: StatusCode,
    next: impl FnOnce(&Facts, &str) -> Result<Option<String>, ChangeError> + Clone + Send + 'static,
) -> Result<Response, Failure> {
    let Name(name) = name.to_lowercase().parse().map_err(Failure::invalid)?;
    if name.starts_with('.') {
        return Err(Failure::invalid("a policy's name cannot start with a dot"));
    }
    let (expectation, author) = (call.take_expectation(), call.admin.name.to_string());
    call.edit(status, Value::Null, move |edit| {
        let (text, latest) = (next(edit.facts.facts(), &name)?, current(edit.facts.facts(), &name));
        let stale = |cause: String| match latest {
            Some(PolicyVersion { version, author, at, .. }) => {
                format!("{cause}; {author} stored version {version} at {}", clock::format(*at))
            }
            None => cause,
        };
        if latest.is_some() && expectation == Expectation::None {
            return Err(ChangeError::Blind(stale("say in If-Match which version this replaces".to_owned())));
        }
        let tag = latest.map(|latest| latest.version.to_string());
        expectation.check_tag(tag.as_deref()).map_err(|error| ChangeError::Stale(stale(error.to_string())))?;
        let mut answer = describe(&edit.put_policy(&name, text, author)?);
        answer.as_object_mut().map(|members| members.insert("diagnostics".to_owned(), json!(edit.warnings)));
        Ok(answer)
    })
    .await
}

fn current<'a>(facts: &'a Facts, name: &str) -> Option<&'a PolicyVersion> {
    facts.policy_history(name).next_back().map(|latest| &**latest).filter(|latest| latest.text.is_some())
}

fn summary(PolicyVersion { name, version, text, author, at }: &PolicyVersion) -> Value {
    json!({"name": name, "version": version, "deleted": text.is_none(), "author": author, "at": clock::format(*at)})
}

fn describe(version: &PolicyVersion) -> Value {
    let mut described = summary(version);
    described.as_object_mut().map(|members| members.insert("text".to_owned(), json!(version.text)));
    described
}

fn file_name(source: &Source) -> std::borrow::Cow<'_, str> {
    source.path.file_name().unwrap_or_default().to_string_lossy()
}

fn missing(name: &str) -> ChangeError {
    ChangeError::Missing(format!("there is no stored policy named {name:?}"))
}
