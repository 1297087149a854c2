//! Context that devices report: fields of an authorized caller's JSON become stored attributes.

use serde_json::{Map, Value as Json};

use super::Target;
use super::pattern::Pattern;
use super::target::EntityTemplate;
use crate::clock::Unix;
use crate::config::json::fold;
use crate::config::{Period, Pointer, Problem, ReportConfig, Source};
use crate::facts::{Draft, Entity, Invalid, RESERVED, Uid, uid, value};

#[derive(Debug)]
pub struct Report {
    entity: Option<EntityTemplate>,
    follow: Option<String>,
    fields: Vec<(String, Pointer)>,
    ttl: Option<Period>,
}

/// What one report wants to store.
#[derive(Debug)]
pub struct Update {
    entity: Uid,
    follow: Option<String>,
    pub attributes: Map<String, Json>,
    ttl: Option<Period>,
}

impl Report {
    pub(super) fn new(config: &ReportConfig, pattern: &Pattern, source: &Source) -> Result<Self, Problem> {
        let fields = config.fields.get_ref();
        if let Some(name) = fields.keys().find(|name| RESERVED.contains(&name.as_str())) {
            return Err(source.at(&config.fields).error(format!("the gateway itself supplies the name {name:?}")));
        }
        Ok(Self {
            entity: config.entity.as_ref().map(|text| EntityTemplate::parse(text, pattern, source)).transpose()?,
            follow: config.follow.clone(),
            fields: fields.clone().into_iter().collect(),
            ttl: config.ttl,
        })
    }
}

impl Target<'_> {
    /// The updates that `body` makes. A field that it lacks leaves its attribute alone.
    pub fn updates(&self, body: &Json) -> Result<Vec<Update>, &'static str> {
        let mut updates = Vec::new();
        for report in self.mapping.reports.iter() {
            let found =
                report.fields.iter().filter_map(|(name, field)| Some((name.clone(), field.find(body)?.clone())));
            let attributes: Map<_, _> = found.collect();
            if report
                .fields
                .iter()
                .any(|(name, field)| !attributes.contains_key(name) && is_there_in_any_case(field, body))
            {
                return Err("A reported field is spelled in another letter case.");
            }
            if attributes.values().any(value::holds_escape) {
                return Err("A report cannot name an entity.");
            }
            if !attributes.is_empty() {
                let entity = report
                    .entity
                    .as_ref()
                    .map_or_else(|| self.resource(), |entity| uid::new(&entity.kind, entity.id.fill(&self.params)));
                updates.push(Update { entity, follow: report.follow.clone(), attributes, ttl: report.ttl });
            }
        }
        Ok(updates)
    }
}

/// The upstream might read what the gateway overlooks.
fn is_there_in_any_case(field: &Pointer, body: &Json) -> bool {
    let found = field.steps().try_fold(body, |value, step| match value {
        Json::Object(members) => members.iter().find(|(key, _)| fold(key) == fold(step)).map(|(_, inner)| inner),
        _ => value.get(step.parse::<usize>().ok()?),
    });
    found.is_some()
}

impl Update {
    /// Returns the entity that was written to.
    pub fn apply(&self, draft: &mut Draft, now: Unix) -> Result<Uid, Invalid> {
        let entity = match &self.follow {
            None => Some(&self.entity),
            Some(link) => (draft.facts().entity(&self.entity).and_then(|stored| stored.attribute(link)))
                .filter(|attribute| attribute.expires > now)
                .and_then(|attribute| value::as_entity(&attribute.value)),
        };
        let entity = entity.ok_or_else(|| {
            format!(
                "{} has no stored attribute {:?} that names an entity",
                self.entity,
                self.follow.as_deref().unwrap_or_default()
            )
        })?;
        // An id from a path or topic has not yet met the limits for stored ids.
        let entity = uid::Reference::from(entity).uid()?;
        if let Some(schema) = draft.facts().schema.as_deref() {
            // Where a schema declares an entity, a plain record with `type` and `id` becomes one.
            let names_entity = |(name, json): &(&String, &Json)| {
                let typed = Entity::attribute_value(Some(&entity), name, json, Some(schema));
                typed.ok().flatten().is_some_and(|typed| value::holds_entity(&typed))
            };
            if let Some((name, _)) = self.attributes.iter().find(names_entity) {
                return Err(format!("a report cannot name an entity, as it does in {name:?} of {entity}").into());
            }
        }
        draft
            .edit_entity(&entity, now, |document| {
                // Each value replaces the old one whole: a record is not merged into it.
                document.attrs.retain(|name, _| !self.attributes.contains_key(name));
                document.patch(self.attributes.clone(), self.ttl.map(|ttl| now + ttl.whole_seconds()));
                document.attrs.sort_keys();
            })
            // The cause would quote the value, which is private.
            .map_err(|_| {
                format!(
                    "{entity} cannot take these values of {:?}: see its schema and the limits",
                    self.attributes.keys().collect::<Vec<_>>()
                )
            })?;
        Ok(entity)
    }
}
