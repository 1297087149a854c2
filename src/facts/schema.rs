//! The optional `schema.cedarschema`: it validates policies and gives values their declared types.

use std::collections::HashMap;

use cedar_policy::SchemaFragment;
use cedar_policy_core::ast::{Literal, ValueKind};
use cedar_policy_core::validator::ValidatorSchema;
use cedar_policy_core::validator::types::{Attributes, EntityKind, Type};
use serde::Deserialize;
use serde_json::{Value as Json, json};

use super::value::{self, Extension};
use super::{Uid, Value, uid};
use crate::config::{Problem, Source, nesting, suggest};

pub struct Schema {
    pub cedar: cedar_policy::Schema,
    pub text: String,
    action_groups: HashMap<Uid, Vec<Uid>>,
}

/// Who supplied a value.
#[derive(Clone, Copy, PartialEq)]
enum Origin {
    /// An administrator: undeclared fields are refused, and `{type, id}` may name an entity.
    Stored,
    /// Anyone else: undeclared fields pass, and nothing becomes an entity.
    Foreign,
}

impl Schema {
    /// What the gateway itself supplies is declared for the user, wherever the file leaves it out.
    pub fn parse(source: &Source) -> Result<Self, Problem> {
        let whole_file = |error: &dyn std::fmt::Display| source.at_offset(0).error(error);
        nesting::check_schema(&source.text).map_err(|error| source.at_offset(error.offset).error(error))?;
        let (fragment, _warnings) =
            SchemaFragment::from_cedarschema_str(&source.text).map_err(|error| source.cedar_problem(&error))?;
        let mut json = fragment.clone().to_json_value().map_err(|error| whole_file(&error))?;
        declare_built_ins(&mut json);
        let cedar = cedar_policy::Schema::from_json_value(json).map_err(|error| {
            // The completed schema has no lines; the file's own form of the same mistake does.
            match cedar_policy::Schema::from_schema_fragments([fragment]) {
                Err(own) => Problem { message: error.to_string(), ..source.cedar_problem(&own) },
                Ok(_) => whole_file(&error),
            }
        })?;
        let actions = cedar.as_ref().action_entities().map_err(|error| whole_file(&error))?;
        let action_groups =
            actions.iter().map(|action| (action.uid().clone(), action.ancestors().cloned().collect())).collect();
        Ok(Self { cedar, text: source.text.clone(), action_groups })
    }

    pub fn declares_action(&self, action: &Uid) -> bool {
        self.action_groups.contains_key(action)
    }

    pub fn declares_attribute(&self, entity: &Uid, name: &str) -> bool {
        self.attributes(entity).is_ok_and(|fields| fields.get_attr(name).is_some())
    }

    pub fn action_groups(&self, action: &Uid) -> &[Uid] {
        self.action_groups.get(action).map_or(&[], Vec::as_slice)
    }

    pub fn check_entity(&self, entity: &Uid, parents: &[Uid]) -> Result<(), String> {
        let kind = entity.entity_type();
        if entity.is_action() {
            return Ok(());
        }
        self.attributes(entity)?;
        let holds = |parent: &Uid| {
            self.inner()
                .get_entity_type(parent.entity_type())
                .is_some_and(|outer| outer.has_descendant_entity_type(kind))
        };
        match parents.iter().find(|parent| !holds(parent)) {
            Some(parent) => Err(format!("the schema does not let a {kind} be in a {}", parent.entity_type())),
            None => Ok(()),
        }
    }

    /// A stored attribute of `entity`, or of the environment, in its declared type.
    pub fn stored(&self, entity: Option<&Uid>, name: &str, value: Value) -> Result<Value, String> {
        let declarations = match entity {
            None => self.context_section("env"),
            Some(action) if action.is_action() => self.context_section("action"),
            Some(entity) => vec![self.attributes(entity)?],
        };
        let mut declared = declarations.iter().filter_map(|fields| fields.get_attr(name)).peekable();
        if declared.peek().is_none() {
            let known = declarations.iter().flat_map(|fields| fields.keys()).map(|name| name.as_str());
            return Err(format!("the schema does not declare it{}", suggest(name, known)));
        }
        declared.try_fold(value, |value, field| conform(value, &field.attr_type, Origin::Stored))
    }

    /// An attribute that came with a request, in its declared type if it has one.
    pub fn foreign(&self, entity: &Uid, name: &str, value: Value) -> Result<Value, String> {
        match self.attributes(entity).ok().and_then(|fields| fields.get_attr(name)) {
            Some(field) => conform(value, &field.attr_type, Origin::Foreign),
            None => Ok(value),
        }
    }

    fn inner(&self) -> &ValidatorSchema {
        self.cedar.as_ref()
    }

    fn attributes(&self, entity: &Uid) -> Result<&Attributes, String> {
        let kind = entity.entity_type();
        Ok(self
            .inner()
            .get_entity_type(kind)
            .ok_or_else(|| format!("the schema does not declare the type {kind}"))?
            .attributes())
    }

    /// How each action declares `context.<section>`.
    fn context_section(&self, section: &str) -> Vec<&Attributes> {
        fn fields(kind: &Type) -> Option<&Attributes> {
            if let Type::Record { attrs, .. } = kind { Some(attrs) } else { None }
        }
        self.inner()
            .action_ids()
            .filter_map(|action| fields(&fields(action.context_type()?)?.get_attr(section)?.attr_type))
            .collect()
    }
}

fn conform(value: Value, kind: &Type, origin: Origin) -> Result<Value, String> {
    let mismatch = || format!("{} is not of the declared type {kind}", value::to_json(&value));
    match (kind, &value.value) {
        (Type::Bool(_), ValueKind::Lit(Literal::Bool(_)))
        | (Type::Long, ValueKind::Lit(Literal::Long(_)))
        | (Type::String, ValueKind::Lit(Literal::String(_))) => Ok(value),
        (Type::Entity(EntityKind::Entity(declared)), _) => {
            let spelled_out = || {
                (origin == Origin::Stored)
                    .then(|| uid::Reference::deserialize(value::to_json(&value)).ok()?.uid().ok())?
            };
            let entity = value::as_entity(&value).cloned().or_else(spelled_out);
            entity
                .filter(|entity| declared.get_single_entity() == Some(entity.entity_type()))
                .map(Value::from)
                .ok_or_else(mismatch)
        }
        (Type::Set { element_type: Some(element) }, ValueKind::Set(items)) => Ok(Value::set(
            items.iter().map(|item| conform(item.clone(), element, origin)).collect::<Result<Vec<_>, _>>()?,
            None,
        )),
        (Type::Record { attrs, .. }, ValueKind::Record(fields)) => {
            let typed = fields.iter().map(|(name, field)| match attrs.get_attr(name) {
                Some(declared) => Ok((
                    name.clone(),
                    conform(field.clone(), &declared.attr_type, origin).map_err(|cause| format!("{name}: {cause}"))?,
                )),
                None if origin == Origin::Foreign => Ok((name.clone(), field.clone())),
                None => Err(format!("the schema does not declare its field {name:?}")),
            });
            Ok(value::record(typed.collect::<Result<_, _>>()?))
        }
        (Type::ExtensionType { name }, written) => {
            match (Extension::deserialize(Json::from(name.to_string())), written) {
                (_, ValueKind::ExtensionValue(inner)) if inner.typename() == *name => Ok(value),
                (Ok(Extension::Decimal), ValueKind::Lit(Literal::Long(whole))) => {
                    Extension::Decimal.parse(&format!("{whole}.0"))
                }
                (Ok(extension), ValueKind::Lit(Literal::String(text))) => extension.parse(text),
                _ => Err(mismatch()),
            }
        }
        _ => Err(mismatch()),
    }
}

const BUILT_INS: &str = "
    entity Group; entity Route; entity Topic; entity Watchgate;
    entity Subject in [Group] {
        issuer: String, sub: String, claims: {}, signals: {},
        behaviour: { denials: Long, rate: Long, baseline: Long, surge: Long, networks: Long },
        cert?: {
            issuer: String, name: String, subject_dn: String, issuer_dn: String, serial: String, fingerprint: String,
            organizations: Set<String>, units: Set<String>, dns_names: Set<String>, uris: Set<String>,
            emails: Set<String>, expires: Long,
        },
    };
    type Context = {
        env: {}, action: {},
        time: { now: datetime, unix: Long, hour: Long, minute_of_day: Long, weekday: Long },
        request: { method: String, host: String, path: String, ip: ipaddr },
        mqtt?: { topic?: String, qos?: Long, retain?: Bool, client_id: String },
        auth: { score: Long, acr?: String, amr: Set<String>, age?: Long, scopes: Set<String> },
        trust: { score: Long, threshold: Long },
    };";

/// Works on the schema's JSON form, in the unnamed namespace.
fn declare_built_ins(schema: &mut Json) -> Option<()> {
    let ours = SchemaFragment::from_cedarschema_str(BUILT_INS).ok()?.0.to_json_value().ok()?.get("")?.clone();
    let theirs = schema.as_object_mut()?.entry("").or_insert(json!({"entityTypes": {}, "actions": {}}));
    let common = theirs.get("commonTypes").cloned().unwrap_or_default();
    let complete = |holder: &mut Json, key: &str, built_in: &Json| {
        let record = holder.as_object_mut()?.entry(key).or_insert(json!({"type": "Record", "attributes": {}}));
        if let Some(named) = ["name", "type"].iter().find_map(|key| common.get(record.get(key)?.as_str()?)) {
            *record = named.clone();
        }
        let fields = record.get_mut("attributes")?.as_object_mut()?;
        for (name, kind) in built_in.get("attributes")?.as_object()? {
            fields.entry(name).or_insert_with(|| kind.clone());
        }
        Some(())
    };
    let types = theirs.get_mut("entityTypes")?.as_object_mut()?;
    for (name, built_in) in ours.get("entityTypes")?.as_object()? {
        let declared = types.entry(name).or_insert_with(|| built_in.clone());
        built_in.get("shape").and_then(|shape| complete(declared, "shape", shape));
    }
    for action in theirs.get_mut("actions")?.as_object_mut()?.values_mut() {
        action
            .get_mut("appliesTo")
            .and_then(|applies| complete(applies, "context", ours.pointer("/commonTypes/Context")?));
    }
    Some(())
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;

    fn schema(text: &str) -> Result<Schema, Problem> {
        Schema::parse(&Source::new(Path::new("schema.cedarschema"), text.to_owned()))
    }

    #[test]
    fn stored_values_take_the_declared_type_or_are_refused() {
        let schema = schema(
            "entity Device { heat: decimal, owner: Subject, seen: Set<ipaddr>, box: { size: Long } };
             type Shared = { env: { wind: decimal } };
             action read appliesTo { principal: Subject, resource: Device, context: Shared };",
        )
        .unwrap();
        let lamp = uid::parse("Device::lamp").unwrap();
        let typed =
            |entity, name, json: Json| schema.stored(entity, name, value::from_trusted(&json).unwrap().unwrap());
        assert_eq!(value::as_decimal(&typed(Some(&lamp), "heat", json!(21)).unwrap()), Some(21.0));
        assert_eq!(value::as_decimal(&typed(None, "wind", json!(3)).unwrap()), Some(3.0));
        assert!(
            value::as_entity(&typed(Some(&lamp), "owner", json!({"type": "Subject", "id": "a"})).unwrap()).is_some()
        );
        assert!(typed(Some(&lamp), "seen", json!(["192.0.2.1"])).is_ok());
        for (name, json) in [
            ("heat", json!("warm")),
            ("owner", json!({"type": "Device", "id": "a"})),
            ("seen", json!([1])),
            ("box", json!({"size": 1.5})),
            ("box", json!({"colour": 1})),
            ("colour", json!(1)),
        ] {
            assert!(typed(Some(&lamp), name, json).is_err(), "{name}");
        }
    }

    #[test]
    fn mistakes_are_reported_on_their_line() {
        assert_eq!(schema("entity A;\nentity B {;").err().unwrap().place.line, Some(2));
        assert_eq!(schema("entity A;\n\nentity B { a: Missing };").err().unwrap().place.line, Some(3));
    }
}
