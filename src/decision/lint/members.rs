//! The members of the records that the gateway supplies, and their types.

use cedar_policy_core::ast::{BinaryOp, Expr, ExprKind, Literal, UnaryOp, Var};

use super::rule::Rule;
use super::vocabulary::Origin;
use super::{is_alike, nearest};
use crate::config::{Field, SourceConfig, suggest};
use crate::decision::context::SECTIONS;
use crate::decision::syntax;
use crate::facts::{CERTIFICATE_FIELDS, EntityType, uid};

const BEHAVIOUR: [&str; 5] = ["denials", "rate", "baseline", "surge", "networks"];
/// The fields that events set, each with a time under `updated`.
const SIGNALS: [&str; 6] = ["compliance", "risk", "assurance", "credential", "account", "claims"];
/// Only the caller has these, as they come with its request.
const OF_THE_CALLER: [&str; 4] = ["claims", "signals", "cert", "behaviour"];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Type {
    Unknown,
    /// From a token, a signal or an AuthZEN context: anything but an entity.
    Data,
    Bool,
    /// With its least and greatest value.
    Long(i64, i64),
    Text(Form),
    Set,
    TextSet,
    Record,
    Entity,
    Extension(&'static str),
}

/// How the gateway spells a text.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Form {
    Any,
    Method,
    Host,
    Path,
    Issuer,
    Subject,
    Hexadecimal,
    Account,
}

pub const LONG: Type = Type::Long(i64::MIN, i64::MAX);
pub const TEXT: Type = Type::Text(Form::Any);
const COUNT: Type = Type::Long(0, i64::MAX);

/// `Err` holds the warning.
type Typed = Result<Type, String>;

impl Rule<'_> {
    pub fn type_of(&self, expr: &Expr) -> Type {
        match expr.expr_kind() {
            ExprKind::Lit(Literal::Bool(_)) => Type::Bool,
            ExprKind::Lit(Literal::Long(_)) | ExprKind::UnaryApp { op: UnaryOp::Neg, .. } => LONG,
            ExprKind::BinaryApp { op: BinaryOp::Add | BinaryOp::Sub | BinaryOp::Mul, .. } => LONG,
            ExprKind::Lit(Literal::String(_)) => TEXT,
            ExprKind::Lit(Literal::EntityUID(_)) => Type::Entity,
            ExprKind::Set(_) => Type::Set,
            ExprKind::Record(_) => Type::Record,
            ExprKind::Var(_) | ExprKind::GetAttr { .. } => {
                let (base, steps) = syntax::chain(expr);
                self.member(base, &steps).unwrap_or(Type::Unknown)
            }
            ExprKind::ExtensionFunctionApp { fn_name, .. } => match fn_name.basename_as_ref().as_ref() {
                "ip" => Type::Extension("ipaddr"),
                "decimal" => Type::Extension("decimal"),
                "datetime" | "offset" | "toDate" => Type::Extension("datetime"),
                "duration" | "durationSince" | "toTime" => Type::Extension("duration"),
                _ => Type::Unknown,
            },
            ExprKind::If { .. } | ExprKind::BinaryApp { op: BinaryOp::GetTag, .. } => Type::Unknown,
            _ => Type::Bool,
        }
    }

    /// The type of what `steps` lead to from `base`.
    pub fn member(&self, base: &Expr, steps: &[&str]) -> Typed {
        let is_subject = |kind: &EntityType| *kind == *uid::SUBJECT;
        match (base.expr_kind(), steps) {
            (ExprKind::Var(Var::Context), _) => self.context_member(steps),
            (ExprKind::Var(_), []) => Ok(Type::Entity),
            (ExprKind::Var(Var::Principal), _) => self.principal_member(steps),
            (ExprKind::Var(Var::Resource), ["params", rest @ ..]) => self.capture(rest),
            (ExprKind::Var(Var::Resource), [name, _, ..]) if is_alike(name, "params") => {
                Err(format!("the gateway gives no `resource.{name}`; did you mean `resource.params`?"))
            }
            (ExprKind::Var(Var::Resource), _) => {
                entity_member(base, self.requests.iter().any(|request| is_subject(request.resource)), steps)
            }
            (ExprKind::Var(Var::Action), _) => entity_member(base, false, steps),
            (ExprKind::Lit(Literal::EntityUID(named)), _) => {
                entity_member(base, is_subject(named.entity_type()), steps)
            }
            _ => Ok(Type::Unknown),
        }
    }

    fn context_member(&self, steps: &[&str]) -> Typed {
        let [section, rest @ ..] = steps else { return Ok(Type::Record) };
        let Some((_, fields)) = SECTIONS.iter().find(|(name, _)| name == section) else {
            let hint = match SECTIONS.iter().find(|(_, fields)| fields.contains(section)) {
                Some((home, _)) => format!("; did you mean `context.{home}.{section}`?"),
                None => match suggest(section, SECTIONS.map(|(name, _)| name)) {
                    hint if hint.is_empty() => "; the stored environment is `context.env`".to_owned(),
                    hint => hint,
                },
            };
            return Err(format!("`context` has no `{section}`{hint}"));
        };
        let record = format!("context.{section}");
        let has_messages = self.requests.iter().any(|request| matches!(request.origin, Origin::Topic(..)));
        match (*section, rest) {
            (_, []) => Ok(Type::Record),
            ("caller", _) => Ok(Type::Data),
            ("env" | "action", [name, rest @ ..]) => stored(name, rest),
            ("mqtt", _) if !self.requests.iter().any(|request| request.is_mqtt()) => {
                Err("no request in this scope comes over MQTT, so none has `context.mqtt`".to_owned())
            }
            ("mqtt", [field @ ("topic" | "qos" | "retain"), ..]) if !has_messages => Err(format!(
                "a `connect` has no `context.mqtt.{field}`; test it on `publish`, `subscribe` or `receive`"
            )),
            _ => fixed(&record, fields, rest, |field| match field {
                "now" => Type::Extension("datetime"),
                "unix" | "age" => LONG,
                "hour" => Type::Long(0, 23),
                "minute_of_day" => Type::Long(0, 1439),
                "weekday" => Type::Long(1, 7),
                "method" => Type::Text(Form::Method),
                "host" => Type::Text(Form::Host),
                "path" => Type::Text(Form::Path),
                "ip" => Type::Extension("ipaddr"),
                "topic" | "client_id" => TEXT,
                "qos" => Type::Long(0, 2),
                "retain" => Type::Bool,
                "score" | "threshold" => Type::Long(0, 100),
                "amr" | "scopes" => Type::TextSet,
                _ => Type::Data,
            }),
        }
    }

    fn principal_member(&self, steps: &[&str]) -> Typed {
        match steps {
            [] => Ok(Type::Entity),
            ["issuer" | "sub"] if self.is_for_authzen() => Ok(TEXT),
            ["issuer", rest @ ..] => last("principal.issuer", Type::Text(Form::Issuer), rest),
            ["sub", rest @ ..] => last("principal.sub", Type::Text(Form::Subject), rest),
            ["claims"] | ["signals"] => Ok(Type::Record),
            ["claims", ..] => Ok(Type::Data),
            ["behaviour", rest @ ..] => fixed("principal.behaviour", &BEHAVIOUR, rest, |_| COUNT),
            ["cert", rest @ ..] => {
                let found = fixed("principal.cert", &CERTIFICATE_FIELDS, rest, |field| match field {
                    "organizations" | "units" | "dns_names" | "uris" | "emails" => Type::TextSet,
                    "serial" | "fingerprint" => Type::Text(Form::Hexadecimal),
                    "issuer" => Type::Text(Form::Issuer),
                    "expires" => LONG,
                    _ => TEXT,
                })?;
                let found = self.site.config.client_issuers().next().map(|_| found);
                found.ok_or_else(|| "no listener has `client_ca`, so nobody has `principal.cert`".to_owned())
            }
            ["signals", name, rest @ ..] => {
                let sources = &self.site.config.settings.signal_sources;
                let source = sources.iter().find(|source| source.name() == name).ok_or_else(|| {
                    let names: Vec<_> = sources.iter().map(SourceConfig::name).collect();
                    format!("no [[signal_source]] is named `{name}`{}", nearest(name, &names))
                })?;
                signal(source, rest)
            }
            ["params", ..] => Err("the principal has no `params`; did you mean `resource.params`?".to_owned()),
            [name, rest @ ..] => match OF_THE_CALLER.iter().find(|known| !rest.is_empty() && is_alike(name, known)) {
                Some(meant) => {
                    Err(format!("the gateway gives no `principal.{name}`; did you mean `principal.{meant}`?"))
                }
                None => stored(name, rest),
            },
        }
    }

    fn capture(&self, steps: &[&str]) -> Typed {
        let [name, rest @ ..] = steps else { return Ok(Type::Record) };
        let names = || self.requests.iter().filter_map(|request| request.mapping()).flat_map(|it| it.pattern.names());
        if !names().any(|known| known == *name) {
            let hint = nearest(name, &names().collect::<Vec<_>>());
            return Err(format!("no path or topic in this scope has the capture `{name}`{hint}"));
        }
        last(&format!("resource.params.{name}"), TEXT, rest)
    }
}

/// A member of an entity other than the principal.
fn entity_member(entity: &Expr, may_be_subject: bool, steps: &[&str]) -> Typed {
    match steps {
        [] => Ok(Type::Entity),
        [name @ ("issuer" | "sub"), ..] if !may_be_subject => {
            Err(format!("only a `Subject` has `{name}`, and `{entity}` is none; did you mean `principal.{name}`?"))
        }
        ["params", ..] => Err(format!("`{entity}` has no `params`; did you mean `resource.params`?")),
        [name, ..] if OF_THE_CALLER.contains(name) => Err(only_of_the_caller(name)),
        [name, rest @ ..] => stored(name, rest),
    }
}

/// What lies behind the stored attribute `name`, which may be a record or another entity.
fn stored(name: &str, steps: &[&str]) -> Typed {
    match steps {
        [] => Ok(Type::Unknown),
        // A stored record may well have a `cert` of its own.
        ["cert", rest @ ..] if name != "owner" && rest.first().is_none_or(|it| !CERTIFICATE_FIELDS.contains(it)) => {
            Ok(Type::Unknown)
        }
        [next, ..] if OF_THE_CALLER.contains(next) => Err(only_of_the_caller(next)),
        [next, rest @ ..] => stored(next, rest),
    }
}

fn only_of_the_caller(name: &str) -> String {
    format!("only the caller has `{name}`, as `principal.{name}`; of another entity, test a stored attribute")
}

fn signal(source: &SourceConfig, steps: &[&str]) -> Typed {
    let record = format!("principal.signals.{}", source.name());
    let needed = match steps {
        ["used", part, ..] => Field::named(&format!("used:{part}")),
        ["used"] if !source.is_asked() => Some(Field::UsedIp),
        [field @ ("ip" | "device"), ..] => Field::named(field),
        [field @ ("risk" | "compliance"), ..] if !source.fields.is_empty() => Field::named(field),
        _ => None,
    };
    if let Some(field) = needed.filter(|field| !source.fields.contains(field)) {
        return Err(format!("`{record}` never has this, as the source's `fields` lack \"{}\"", field.name()));
    }
    match steps {
        ["silent", ..] if source.silent_after.is_none() => {
            Err(format!("`{record}` never has `silent`, as the source has no `silent_after`"))
        }
        ["claims", ..] => Ok(Type::Data),
        ["updated", rest @ ..] => fixed(&format!("{record}.updated"), &SIGNALS, rest, |_| LONG),
        ["used", rest @ ..] => fixed(&format!("{record}.used"), &["ip", "device"], rest, |_| Type::Bool),
        _ => {
            let fields = [&SIGNALS[..], &["updated", "silent", "ip", "device", "used"]].concat();
            fixed(&record, &fields, steps, |field| match field {
                "silent" => Type::Bool,
                "ip" | "device" => Type::TextSet,
                "account" => Type::Text(Form::Account),
                _ => TEXT,
            })
        }
    }
}

/// A member of a record that has only `fields`, none of which is a record.
fn fixed(record: &str, fields: &[&str], steps: &[&str], type_of: impl Fn(&str) -> Type) -> Typed {
    match steps {
        [] => Ok(Type::Record),
        [field, rest @ ..] if fields.contains(field) => last(&format!("{record}.{field}"), type_of(field), rest),
        [field, ..] => Err(format!("`{record}` has no `{field}`{}", nearest(field, fields))),
    }
}

fn last(path: &str, found: Type, rest: &[&str]) -> Typed {
    match rest.first() {
        Some(step) if found != Type::Data => Err(format!("`{path}` is {}, which has no `{step}`", found.name())),
        _ => Ok(found),
    }
}

impl Type {
    pub fn name(self) -> &'static str {
        match self {
            Self::Unknown => "a value",
            Self::Data => "data from outside",
            Self::Bool => "a Boolean",
            Self::Long(..) => "a number",
            Self::Text(_) => "a string",
            Self::Set | Self::TextSet => "a set",
            Self::Record => "a record",
            Self::Entity => "an entity",
            Self::Extension("ipaddr") => "an ipaddr",
            Self::Extension("decimal") => "a decimal",
            Self::Extension("datetime") => "a datetime",
            Self::Extension(_) => "a duration",
        }
    }

    /// Whether one value can have both types.
    pub fn meets(self, other: Self) -> bool {
        match (self, other) {
            (Self::Unknown, _) | (_, Self::Unknown) => true,
            (Self::Data, other) | (other, Self::Data) => other != Self::Entity,
            _ => self.name() == other.name(),
        }
    }
}
