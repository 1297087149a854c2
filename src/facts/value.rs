//! Between JSON and Cedar's values.

use std::collections::BTreeMap;
use std::sync::Arc;

use cedar_policy_core::ast::{ExprKind, Literal, Name, PartialValue, RestrictedExpr, ValueKind};
use cedar_policy_core::extensions::Extensions;
use serde::Deserialize;
use serde_json::{Map, Number, Value as Json, json};
use smol_str::SmolStr;

use super::uid::Reference;
use super::{Uid, Value};

pub type Record = BTreeMap<SmolStr, Value>;

/// Cedar's extension types, by the function that makes one from text.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Extension {
    Decimal,
    #[serde(alias = "ipaddr")]
    Ip,
    Datetime,
    Duration,
}

/// For what an administrator stores: `__entity` and `__extn` are interpreted. `None` is `null`.
pub fn from_trusted(json: &Json) -> Result<Option<Value>, String> {
    Ok(Some(match json {
        Json::Number(number) => from_number(number).ok_or_else(|| format!("the number {number} is too large"))?,
        Json::Array(items) => Value::set(
            items.iter().filter_map(|item| from_trusted(item).transpose()).collect::<Result<Vec<_>, _>>()?,
            None,
        ),
        Json::Object(members) if members.keys().any(|key| is_escape(key)) => from_escape(json)?,
        Json::Object(members) => {
            let fields = members
                .iter()
                .filter_map(|(name, json)| Some(from_trusted(json).transpose()?.map(|value| (name.into(), value))));
            record(fields.collect::<Result<_, _>>()?)
        }
        _ => return Ok(from_untrusted(json)),
    }))
}

/// For what another party says: it cannot name an entity. A number that Cedar cannot hold becomes its
/// text, so that a comparison fails rather than finding the value absent.
pub fn from_untrusted(json: &Json) -> Option<Value> {
    Some(match json {
        Json::Null => return None,
        Json::Bool(truth) => (*truth).into(),
        Json::String(text) => text.as_str().into(),
        Json::Number(number) => from_untrusted_number(number),
        Json::Array(items) => Value::set(items.iter().filter_map(from_untrusted), None),
        Json::Object(members) => record(untrusted_fields(members)),
    })
}

pub(super) fn from_untrusted_number(number: &Number) -> Value {
    from_number(number).unwrap_or_else(|| number.to_string().into())
}

pub fn untrusted_fields(members: &Map<String, Json>) -> Record {
    members.iter().filter_map(|(name, json)| Some((name.into(), from_untrusted(json)?))).collect()
}

/// Whether [`from_trusted`] would interpret something in `json`.
pub fn holds_escape(json: &Json) -> bool {
    match json {
        Json::Array(items) => items.iter().any(holds_escape),
        Json::Object(members) => members.iter().any(|(key, inner)| is_escape(key) || holds_escape(inner)),
        _ => false,
    }
}

/// Whether `value` is an entity, or has one at any depth.
pub fn holds_entity(value: &Value) -> bool {
    match &value.value {
        ValueKind::Set(items) => items.iter().any(holds_entity),
        ValueKind::Record(fields) => fields.values().any(holds_entity),
        _ => as_entity(value).is_some(),
    }
}

/// For people to read; extension values are written as Cedar writes them.
pub fn to_json(value: &Value) -> Json {
    match &value.value {
        ValueKind::Lit(Literal::Bool(truth)) => (*truth).into(),
        ValueKind::Lit(Literal::Long(number)) => (*number).into(),
        ValueKind::Lit(Literal::String(text)) => text.as_str().into(),
        ValueKind::Lit(Literal::EntityUID(uid)) => json!({"__entity": Reference::from(&**uid)}),
        ValueKind::Set(items) => items.iter().map(to_json).collect(),
        ValueKind::Record(fields) => fields.iter().map(|(name, value)| (name.as_str(), to_json(value))).collect(),
        ValueKind::ExtensionValue(_) => as_decimal(value).map_or_else(|| value.to_string().into(), Json::from),
    }
}

pub fn record(fields: Record) -> Value {
    Value::record_arc(Arc::new(fields), None)
}

pub fn as_record(value: &Value) -> Option<&Record> {
    if let ValueKind::Record(fields) = &value.value { Some(fields) } else { None }
}

pub fn field<'a>(value: &'a Value, name: &str) -> Option<&'a Value> {
    as_record(value)?.get(name)
}

pub fn as_entity(value: &Value) -> Option<&Uid> {
    if let ValueKind::Lit(Literal::EntityUID(uid)) = &value.value { Some(uid) } else { None }
}

pub fn as_long(value: &Value) -> Option<i64> {
    if let ValueKind::Lit(Literal::Long(number)) = value.value { Some(number) } else { None }
}

pub fn as_decimal(value: &Value) -> Option<f64> {
    let ValueKind::ExtensionValue(inner) = &value.value else { return None };
    let call = RestrictedExpr::from((**inner).clone());
    match call.expr_kind() {
        ExprKind::ExtensionFunctionApp { fn_name, args } if fn_name.to_string() == "decimal" => {
            match args.first()?.expr_kind() {
                ExprKind::Lit(Literal::String(text)) => text.parse().ok(),
                _ => None,
            }
        }
        _ => None,
    }
}

impl Extension {
    pub fn parse(self, text: &str) -> Result<Value, String> {
        use std::sync::LazyLock;
        static NAMES: LazyLock<[Option<Name>; 4]> = LazyLock::new(|| {
            ["decimal", "ip", "datetime", "duration"].map(|name| Name::parse_unqualified_name(name).ok())
        });
        let name = NAMES.get(self as usize).and_then(Option::as_ref);
        let function = name.and_then(|name| Extensions::all_available().func(name).ok());
        match function.and_then(|function| function.call(&[text.into()]).ok()) {
            Some(PartialValue::Value(value)) => Ok(value),
            _ => Err(format!("{text:?} is not a valid {}", format!("{self:?}").to_lowercase())),
        }
    }
}

fn is_escape(key: &str) -> bool {
    matches!(key, "__entity" | "__extn")
}

fn from_escape(json: &Json) -> Result<Value, String> {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    enum Escape {
        #[serde(rename = "__entity")]
        Entity(Reference),
        #[serde(rename = "__extn")]
        Extension { r#fn: Extension, arg: String },
    }
    match Escape::deserialize(json) {
        Ok(Escape::Entity(reference)) => reference.uid().map(Value::from),
        Ok(Escape::Extension { r#fn, arg }) => r#fn.parse(&arg),
        Err(_) => Err(
            r#"write {"__entity": {"type": …, "id": …}} or {"__extn": {"fn": …, "arg": …}}, with nothing beside it"#
                .to_owned(),
        ),
    }
}

fn from_number(number: &Number) -> Option<Value> {
    /// Beyond it a float no longer tells whole numbers apart.
    const EXACT: f64 = (1u64 << 53) as f64;
    match (number.as_i64(), number.as_f64()?) {
        (Some(whole), _) => Some(whole.into()),
        (None, float) if float.fract() == 0.0 && float.abs() <= EXACT => Some((float as i64).into()),
        (None, float) => Extension::Decimal.parse(&format!("{float:.4}")).ok(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_become_longs_or_decimals() {
        let read = |json: Json| from_trusted(&json).unwrap().unwrap();
        assert_eq!(as_long(&read(json!(21.0))), Some(21));
        assert_eq!(as_decimal(&read(json!(-0.123_46))), Some(-0.1235));
        assert!(from_trusted(&json!(u64::MAX)).is_err());
        assert_eq!(from_untrusted(&json!(u64::MAX)), Some("18446744073709551615".into()));
    }

    #[test]
    fn only_stored_values_can_name_an_entity() {
        let escape = json!({"__entity": {"type": "Subject", "id": "city/bob"}});
        assert!(as_entity(&from_trusted(&escape).unwrap().unwrap()).is_some());
        assert!(as_record(&from_untrusted(&escape).unwrap()).is_some());
        assert!(from_trusted(&json!({"__entity": {"type": "Subject", "id": "b"}, "more": 1})).is_err());
    }

    #[test]
    fn null_is_absent_at_every_depth() {
        let value = from_trusted(&json!({"a": null, "b": [null, 1]})).unwrap().unwrap();
        assert_eq!(to_json(&value), json!({"b": [1]}));
    }
}
