//! `/v1/entities` and `/v1/environment`

use std::collections::{BTreeMap, BTreeSet};

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::Shared;
use super::change::Call;
use super::failure::{Body, Failure, Options, Path};
use super::listing::{Search, page_size};
use super::names;
use super::version::tagged;
use super::warnings::Warnings;
use crate::clock::Unix;
use crate::config::json;
use crate::facts::uid::{self, Reference};
use crate::facts::{Document, Facts, Invalid, Uid};
use crate::monitor::ChangeError;

const PARENTS_STAY: &str = "`ttl` gives a lifetime to attributes only, and this change of parents would stay for good; \
                            make it without `ttl`";

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Listing {
    #[serde(rename = "type")]
    kind: Option<String>,
    #[serde(default)]
    search: Search,
    after: Option<String>,
    limit: Option<usize>,
}

/// Entities are not kept in order, so each page looks at all of them and keeps only its own.
pub async fn list(State(monitor): Shared, Options(listing): Options<Listing>) -> Result<Json<Value>, Failure> {
    let (size, kind) =
        (page_size(listing.limit)?, listing.kind.as_deref().map(uid::kind).transpose().map_err(Failure::malformed)?);
    let after = listing.after.as_deref().map(uid::parse).transpose().map_err(Failure::malformed)?;
    let page = monitor.blocking(move |monitor| {
        let (snapshot, now, mut page) = (monitor.snapshot(), monitor.clock.now(), BTreeMap::new());
        let is_wanted = |uid: &Uid| {
            kind.as_ref().is_none_or(|kind| uid.entity_type() == kind)
                && after.as_ref().is_none_or(|after| uid > after)
                && (listing.search.0.is_empty()
                    || listing.search.finds(&format!("{}::{}", uid.entity_type(), uid::id(uid))))
        };
        let mut has_more = false;
        for (uid, entity) in snapshot.facts.entities().filter(|(uid, _)| is_wanted(uid)) {
            page.insert(uid, entity);
            has_more |= page.len() > size && page.pop_last().is_some();
        }
        let entities = page.iter().map(|(&uid, entity)| {
            let (Reference { kind, id }, Document { attrs, parents, expires }) = (uid.into(), entity.document(now));
            json!({"type": kind, "id": id, "attrs": attrs, "parents": parents, "expires": expires})
        });
        let next = page.keys().last().filter(|_| has_more).map(ToString::to_string);
        json!({"entities": entities.collect::<Value>(), "next": next})
    });
    Ok(Json(page.await))
}

pub async fn get(State(monitor): Shared, Path(name): Path<Reference>) -> Result<Response, Failure> {
    let uid = name.uid().map_err(Failure::invalid)?;
    Ok(tagged(stored(&monitor.snapshot().facts, &uid, monitor.clock.now()).ok_or_else(|| missing(&uid))?))
}

pub async fn put(
    mut call: Call,
    Path(name): Path<Reference>,
    Body(mut document): Body<Document>,
) -> Result<Response, Failure> {
    let uid = name.uid().map_err(Failure::invalid)?;
    check(&mut call, &[std::slice::from_ref(&name), &document.parents].concat(), &document.attrs);
    let lifetime = call.take_lifetime();
    let expectation = call.take_expectation();
    call.edit(StatusCode::OK, summary(&document.attrs, Some(&json!(document.parents))), move |edit| {
        expectation.check(|| stored(edit.facts.facts(), &uid, edit.now()))?;
        document.attrs.retain(|_, value| !value.is_null());
        if let Some(end) = lifetime(edit.now()) {
            // A PUT must repeat the parents that are to stay.
            let before = edit.facts.facts().entity(&uid).map(|entity| entity.document(edit.now()).parents);
            if BTreeSet::from_iter(before.iter().flatten()) != BTreeSet::from_iter(&document.parents) {
                return Err(Invalid(PARENTS_STAY.to_owned()).into());
            }
            document.expires = document.attrs.keys().map(|name| (name.clone(), end)).collect();
        }
        edit.facts.put_entity(&uid, &document)?;
        Ok(Warnings::from_iter(already_over(&document, edit.now())).with(json!(document)))
    })
    .await
}

pub async fn patch(
    mut call: Call,
    Path(name): Path<Reference>,
    Body(mut patch): Body<Map<String, Value>>,
) -> Result<Response, Failure> {
    let uid = name.uid().map_err(Failure::invalid)?;
    if call.has_lifetime() && patch.contains_key("parents") {
        return Err(Failure::invalid(PARENTS_STAY));
    }
    let (attributes, clears) = match patch.shift_remove("attrs") {
        None => (Map::new(), false),
        Some(Value::Null) => (Map::new(), true),
        Some(Value::Object(attributes)) => (attributes, false),
        Some(_) => return Err(Failure::invalid("`attrs` must be an object")),
    };
    let parents = patch.get("parents").and_then(|parents| Vec::<Reference>::deserialize(parents).ok());
    check(&mut call, &[vec![name], parents.unwrap_or_default()].concat(), &attributes);
    let lifetime = call.take_lifetime();
    let records = call.take_records();
    let expectation = call.take_expectation();
    call.edit(StatusCode::OK, summary(&attributes, patch.get("parents")), move |edit| {
        let now = edit.now();
        expectation.check(|| stored(edit.facts.facts(), &uid, now))?;
        let mut document = edit.facts.facts().entity(&uid).map(|entity| entity.document(now)).unwrap_or_default();
        let mut warnings = Warnings::default();
        warnings.check_patch(&document.attrs, &attributes);
        if clears {
            document = Document { parents: document.parents, ..Document::default() };
        }
        records.prepare(&mut document.attrs, &attributes);
        warnings
            .add(shared_lifetimes(&document, &attributes, lifetime(now)).filter(|_| !patch.contains_key("expires")));
        document.patch(attributes, lifetime(now));
        let mut members = json!(document).as_object().cloned().unwrap_or_default();
        json::merge(&mut members, patch);
        let document = serde_json::from_value(members.into()).map_err(|error| Invalid(error.to_string()))?;
        edit.facts.put_entity(&uid, &document)?;
        warnings.add(already_over(&document, now));
        Ok(warnings.with(json!(document)))
    })
    .await
}

pub async fn delete(mut call: Call, State(monitor): Shared, Path(name): Path<Reference>) -> Result<Response, Failure> {
    let uid = name.uid().map_err(Failure::invalid)?;
    let expectation = call.take_expectation();
    if *uid.entity_type() == *uid::GROUP {
        let (snapshot, group) = (call.snapshot(), uid.clone());
        let has_members = move |_: &_| snapshot.facts.entities().any(|(_, entity)| entity.parents.contains(&group));
        if monitor.blocking(has_members).await {
            call.warnings.add([format!("the members of {uid} stay in it, until it is taken out of their parents")]);
        }
    }
    call.edit(StatusCode::NO_CONTENT, Value::Null, move |edit| {
        expectation.check(|| stored(edit.facts.facts(), &uid, edit.now()))?;
        if edit.facts.delete_entity(&uid) { Ok(Value::Null) } else { Err(missing(&uid)) }
    })
    .await
}

pub async fn environment(State(monitor): Shared) -> Response {
    tagged(monitor.snapshot().facts.environment.document(monitor.clock.now()).attrs.into())
}

pub async fn patch_environment(mut call: Call, Body(patch): Body<Map<String, Value>>) -> Result<Response, Failure> {
    check(&mut call, &[], &patch);
    let lifetime = call.take_lifetime();
    let records = call.take_records();
    let expectation = call.take_expectation();
    call.edit(StatusCode::OK, summary(&patch, None), move |edit| {
        let now = edit.now();
        expectation.check(|| Some(edit.facts.facts().environment.document(now).attrs.into()))?;
        let mut warnings = Warnings::default();
        let document = edit.facts.edit_environment(now, |document| {
            warnings.check_patch(&document.attrs, &patch);
            records.prepare(&mut document.attrs, &patch);
            warnings.add(shared_lifetimes(document, &patch, lifetime(now)));
            document.patch(patch, lifetime(now));
        })?;
        warnings.add(already_over(&document, now));
        Ok(warnings.with(document.attrs.into()))
    })
    .await
}

/// Warns of names that no request will have, and of a `ttl` that nothing gets.
fn check(call: &mut Call, entities: &[Reference], attributes: &Map<String, Value>) {
    let snapshot = call.snapshot();
    call.warnings.add(names::entities(&snapshot, entities));
    call.warnings.add(names::references(&snapshot, attributes));
    if call.has_lifetime() && attributes.values().all(Value::is_null) {
        call.warnings.add(["`ttl` has no effect, as no attribute is set: this change stays for good".to_owned()]);
    }
}

/// A warning for each record whose other members get a lifetime, or lose theirs, by a merge that ends at `end`.
fn shared_lifetimes(stored: &Document, patch: &Map<String, Value>, end: Option<Unix>) -> impl Iterator<Item = String> {
    patch.iter().filter_map(move |(name, change)| {
        let named = change.as_object()?;
        let kept = stored.attrs.get(name)?.as_object()?.keys().find(|member| !named.contains_key(*member))?;
        let fate = if end.is_some() { "ends with it" } else { "stays for good" };
        let has_turned = stored.expires.contains_key(name) != end.is_some();
        has_turned.then(|| format!("the record {name:?} has one lifetime for all its members, so {kept:?} {fate}"))
    })
}

/// A warning for each attribute that is stored with a lifetime that has ended.
fn already_over(document: &Document, now: Unix) -> impl Iterator<Item = String> {
    let over = document.expires.iter().filter(move |(_, end)| **end <= now);
    over.map(|(name, end)| format!("{name:?} is absent at once: its lifetime ends at {}", crate::clock::format(*end)))
}

fn stored(facts: &Facts, uid: &Uid, now: Unix) -> Option<Value> {
    facts.entity(uid).map(|entity| json!(entity.document(now)))
}

fn missing(uid: &Uid) -> ChangeError {
    ChangeError::Missing(format!("{uid} is not stored"))
}

fn summary(attributes: &Map<String, Value>, parents: Option<&Value>) -> Value {
    json!({"attributes": attributes.keys().collect::<Vec<_>>(), "parents": parents})
}
