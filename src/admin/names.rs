//! Finds names in a change that no request will ever have. Each function gives the text of a warning.
//!
//! None of them is an error: a token can be minted for any subject, and facts can be stored before they are needed.

use serde_json::{Map, Value};
use smol_str::SmolStr;

use crate::config::{Pointer, suggest};
use crate::facts::uid::{self, Reference, is_wrapped};
use crate::facts::{Client, Revoked, Scope, Uid};
use crate::monitor::Snapshot;

/// Checks an entity's name.
pub fn entity(snapshot: &Snapshot, entity: &Uid) -> Option<String> {
    let id = uid::id(entity);
    match entity.entity_type() {
        _ if is_wrapped(id) => Some(format!("the spaces or quotes in {id:?} are part of the id")),
        kind if id.contains(&format!(",{kind}::")) => {
            Some(format!("this is one entity with the id {id:?}, not a list"))
        }
        kind if *kind == *uid::SUBJECT => subject(snapshot, id),
        kind if *kind == *uid::GROUP => group(snapshot, entity),
        kind if *kind == *uid::ROUTE => route(snapshot, id),
        _ => resource_type(snapshot, entity),
    }
}

/// Checks the entities that the values of `attributes` name.
pub fn references(snapshot: &Snapshot, attributes: &Map<String, Value>) -> Vec<String> {
    let mut pending: Vec<_> = attributes.values().collect();
    let mut found = Vec::new();
    while let Some(value) = pending.pop() {
        match (value.get("__entity"), value) {
            (Some(name), _) => found.extend(serde_json::from_value::<Reference>(name.clone())),
            (None, Value::Array(items)) => pending.extend(items),
            (None, Value::Object(members)) => pending.extend(members.values()),
            _ => {}
        }
    }
    entities(snapshot, &found)
}

/// Checks the first of several entities' names.
pub fn entities(snapshot: &Snapshot, names: &[Reference]) -> Vec<String> {
    const CHECKED: usize = 64;
    names.iter().take(CHECKED).filter_map(|name| entity(snapshot, &name.uid().ok()?)).collect()
}

/// Checks a subject's id, which is `ISSUER/SUB`.
pub fn subject(snapshot: &Snapshot, id: &str) -> Option<String> {
    let Some((issuer, sub)) = id.split_once('/') else {
        return Some(format!("a token's subject is named ISSUER/SUB, so no token is Subject::{id:?}"));
    };
    let known = issuers(snapshot);
    if let Some(meant) = sub.strip_prefix(&format!("{issuer}/")) {
        return Some(format!("Subject::{id:?} has its issuer twice; did you mean the `sub` `{meant}`?"));
    }
    if known.iter().any(|name| name == issuer) {
        return misspelt_account(snapshot, issuer, sub);
    }
    let hint = suggest(issuer, known.iter().map(SmolStr::as_str));
    Some(format!("there is no issuer named {issuer:?}, so no token is Subject::{id:?}{hint}"))
}

/// Checks what a revocation names.
pub fn revoked(snapshot: &Snapshot, Revoked { issuer, scope, name }: &Revoked) -> Option<String> {
    if is_wrapped(name) {
        return Some(format!("the spaces or quotes in {name:?} are part of the name"));
    }
    if *scope != Scope::Subject {
        return None;
    }
    if let Some((_, sub)) = name.split_once('/').filter(|(first, _)| issuers(snapshot).iter().any(|own| own == first)) {
        return Some(format!("this reaches a token whose `sub` is {name:?}; did you mean `{sub}`?"));
    }
    let is_unknown = is_builtin(snapshot, issuer)
        && !snapshot.facts.has_account(name)
        && snapshot.facts.behaviour(&uid::new(&uid::SUBJECT, format!("{issuer}/{name}"))).is_none();
    let unknown =
        || format!("{issuer} has no user or client {name:?}, so this reaches only tokens minted for that name");
    misspelt_account(snapshot, issuer, name).or_else(|| is_unknown.then(unknown))
}

/// Checks the claims of a built-in user, client or minted token.
pub fn claims(snapshot: &Snapshot, claims: &Map<String, Value>) -> Option<String> {
    let issuer = snapshot.issuers.builtin()?;
    let groups = claims.get("groups")?;
    if issuer.config.groups_claim.as_ref().is_some_and(|pointer| *pointer != Pointer::member("groups")) {
        return Some(format!("{} has another `groups_claim`, so the claim `groups` names no groups", issuer.name()));
    }
    let prefix = format!("{}/", issuer.name());
    let doubled = groups.as_array()?.iter().find_map(|group| group.as_str()?.strip_prefix(&prefix))?;
    Some(format!(
        "this is Group::\"{prefix}{prefix}{doubled}\", as the issuer's name is added; did you mean `{doubled}`?"
    ))
}

/// Finds the account that `sub` stands for but for its letter case or `client:`.
fn misspelt_account(snapshot: &Snapshot, issuer: &str, sub: &str) -> Option<String> {
    if !is_builtin(snapshot, issuer) || snapshot.facts.has_account(sub) {
        return None;
    }
    let lower = sub.to_lowercase();
    let bare = lower.strip_prefix(&Client::subject("")).unwrap_or(&lower);
    let meant = [bare.to_owned(), Client::subject(bare)].into_iter().find(|name| snapshot.facts.has_account(name))?;
    Some(format!("{issuer}/{sub} is no account, and this does not reach {issuer}/{meant}; did you mean `{meant}`?"))
}

fn route(snapshot: &Snapshot, name: &str) -> Option<String> {
    let router = &snapshot.site.router;
    let Some(route) = router.named(name) else {
        let hint = suggest(name, router.routes().iter().map(|route| route.name.as_str()));
        return Some(format!("there is no route named {name:?}{hint}"));
    };
    let resource = &route.mapping.resource;
    (resource.kind != *uid::ROUTE)
        .then(|| format!("that route's resource is `{}::{}`, not Route::{name:?}", resource.kind, resource.id))
}

/// A stored group may have any name. But one that policies name only with an issuer in front, in another letter case
/// or with another plural is a slip.
fn group(snapshot: &Snapshot, group: &Uid) -> Option<String> {
    let stored = snapshot.facts.stored_policies();
    let texts = || {
        let files = snapshot.rules.files.iter().map(|file| file.text.as_str());
        files.chain(stored.iter().filter_map(|version| version.text.as_deref()))
    };
    let is_named = |group: &Uid| {
        let written = group.to_string();
        texts().any(|text| text.contains(&written))
    };
    if snapshot.facts.entity(group).is_some_and(|stored| !stored.parents.is_empty()) || is_named(group) {
        return None;
    }
    let id = uid::id(group);
    let stem = |id: &str| id.to_lowercase().trim_end_matches('s').to_owned();
    let mut written =
        texts().flat_map(|text| text.split("Group::\"").skip(1)).filter_map(|rest| rest.split('"').next());
    if let Some(meant) = written.find(|other| stem(other) == stem(id)) {
        return Some(format!("no policy names {group}; did you mean `{}`?", uid::new(&uid::GROUP, meant)));
    }
    let known = issuers(snapshot);
    let bare = match id.split_once('/') {
        Some((first, _)) if known.iter().any(|name| name == first) => return None,
        Some((first, rest)) if !suggest(first, known.iter().map(SmolStr::as_str)).is_empty() => rest,
        _ => id,
    };
    let meant = known.iter().map(|issuer| uid::new(&uid::GROUP, format!("{issuer}/{bare}"))).find(is_named)?;
    Some(format!("no policy names {group}; did you mean `{meant}`?"))
}

/// Finds the type of a route's resources that this entity's has but for its letter case, plural or namespace.
fn resource_type(snapshot: &Snapshot, entity: &Uid) -> Option<String> {
    let mappings = snapshot.site.router.routes().iter().flat_map(|route| route.mappings());
    let built_in = [&*uid::SUBJECT, &*uid::GROUP, &*uid::ROUTE, &*uid::ACTION];
    let known: Vec<_> = mappings.map(|mapping| &mapping.resource.kind).chain(built_in).collect();
    if known.contains(&entity.entity_type()) {
        return None;
    }
    let written = entity.entity_type().to_string().to_lowercase();
    let whole = format!("{written}::{}", uid::id(entity).to_lowercase());
    let stem = |kind: &str| kind.rsplit("::").next().unwrap_or_default().trim_end_matches('s').to_owned();
    let has_issuer = issuers(snapshot).iter().any(|issuer| uid::id(entity).starts_with(&format!("{issuer}/")));
    let meant = known.iter().map(ToString::to_string).find(|kind| {
        let kind = kind.to_lowercase();
        stem(&kind) == stem(&written)
            || whole.starts_with(&format!("{kind}::"))
            || (has_issuer && kind == "subject" && stem(&written) == "user")
    })?;
    Some(format!("no request has an entity of the type {}; did you mean `{meant}`?", entity.entity_type()))
}

fn issuers(snapshot: &Snapshot) -> Vec<SmolStr> {
    let of_tokens = snapshot.issuers.all().map(|issuer| issuer.name().clone());
    of_tokens.chain(snapshot.site.config.client_issuers()).collect()
}

fn is_builtin(snapshot: &Snapshot, issuer: &str) -> bool {
    snapshot.issuers.builtin().is_some_and(|builtin| builtin.name() == issuer)
}
