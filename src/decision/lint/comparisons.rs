//! Single tests in a condition that can never hold, or always fail.

use cedar_policy_core::ast::{BinaryOp, Expr, ExprKind, Literal, PatternElem, UnaryOp, Var};

use super::members::{Form, LONG, TEXT, Type};
use super::names::METHODS;
use super::rule::Rule;
use super::{is_alike, nearest};
use crate::decision::index::Scope;
use crate::decision::syntax;
use crate::facts::value::Extension;
use crate::facts::{serial_number, uid};
use crate::routing::{CanonicalPath, host_name};

/// `Err` holds the warning.
type Checked = Result<(), String>;

impl Rule<'_> {
    /// Checks `expr` and all its parts.
    pub fn check_expression(&mut self, expr: &Expr) {
        if self.is_full() {
            return;
        }
        if let Some((variable, scope)) = Scope::of_test(expr) {
            return self.check_scope(variable, &scope, expr.source_loc());
        }
        let (subject, tested) = syntax::presence_test(expr).unwrap_or((expr, Vec::new()));
        let (base, steps) = syntax::chain(subject);
        let steps = [steps, tested].concat();
        let checked = if steps.is_empty() { self.check_operation(expr) } else { self.member(base, &steps).map(drop) };
        if let Err(message) = checked {
            self.report(expr.source_loc(), message);
        }
        // In a set that holds other values too, the entities are still names for this variable.
        if let ExprKind::BinaryApp { op: BinaryOp::In, arg1, arg2 } = expr.expr_kind()
            && let ExprKind::Var(variable) = arg1.expr_kind()
        {
            for item in alternatives(arg2) {
                match syntax::entity(item) {
                    Some(named) => {
                        let scope = Scope { kind: None, among: Some(vec![named.clone()]), members: true };
                        self.check_scope(*variable, &scope, item.source_loc());
                    }
                    None => self.check_expression(item),
                }
            }
            return;
        }
        let parts = if steps.is_empty() { syntax::children(expr) } else { vec![base] };
        parts.into_iter().for_each(|part| self.check_expression(part));
    }

    fn check_operation(&self, expr: &Expr) -> Checked {
        match expr.expr_kind() {
            ExprKind::Lit(Literal::EntityUID(named)) => self.check_other(named),
            ExprKind::Is { expr, entity_type } => {
                self.expect(expr, Type::Entity, "`is`").and_then(|()| self.site.check_own_type(entity_type))
            }
            ExprKind::And { left, right } | ExprKind::Or { left, right } => {
                [left, right].into_iter().try_for_each(|side| self.expect(side, Type::Bool, "a condition"))
            }
            ExprKind::UnaryApp { op: UnaryOp::Not, arg: test } | ExprKind::If { test_expr: test, .. } => {
                self.expect(test, Type::Bool, "a condition")
            }
            ExprKind::UnaryApp { op: UnaryOp::IsEmpty, arg } => self.expect(arg, Type::Set, "`isEmpty`"),
            ExprKind::Like { expr: value, pattern } => {
                self.expect(value, TEXT, "`like`")?;
                let Type::Text(form) = self.type_of(value) else { return Ok(()) };
                if !pattern.iter().any(|part| *part == PatternElem::Wildcard) {
                    return self.check_text(value, form, &syntax::fill(pattern, "", ""));
                }
                let example = syntax::fill(pattern, if form == Form::Path { "/1" } else { "1" }, "1");
                let is_possible = match form {
                    Form::Issuer => self.site.issuers.iter().any(|issuer| pattern.wildcard_match(issuer)),
                    Form::Method => !example.contains(char::is_lowercase),
                    Form::Account | Form::Hexadecimal => !example.contains(|c: char| c.is_uppercase() || c == ':'),
                    _ => self.check_text(value, form, &example).is_ok(),
                };
                let never = || format!("`{value}` is never like \"{pattern}\": {}", form.spelling());
                is_possible.then_some(()).ok_or_else(never)
            }
            ExprKind::BinaryApp { op, arg1, arg2 } => self.check_binary(*op, arg1, arg2),
            ExprKind::ExtensionFunctionApp { fn_name, args } => {
                self.check_call(fn_name.basename_as_ref().as_ref(), args)
            }
            _ => Ok(()),
        }
    }

    fn check_binary(&self, op: BinaryOp, left: &Expr, right: &Expr) -> Checked {
        match op {
            BinaryOp::HasTag | BinaryOp::GetTag => {
                let name = syntax::text(right).unwrap_or("NAME");
                Err(format!("entities have no tags here; store an attribute, and test `{left} has {name}`"))
            }
            BinaryOp::Eq => self.check_equal(left, right).and_then(|()| self.check_equal(right, left)),
            BinaryOp::Less | BinaryOp::LessEq => {
                self.check_order(left, right).and_then(|()| self.check_order(right, left))
            }
            BinaryOp::Add | BinaryOp::Sub | BinaryOp::Mul => {
                [left, right].into_iter().try_for_each(|side| self.expect(side, LONG, "arithmetic"))
            }
            BinaryOp::In if is_reversed(left, right) => {
                Err(format!("a group is never in the principal; did you mean `principal in {left}`?"))
            }
            BinaryOp::In => {
                let mut sides = [left]
                    .into_iter()
                    .chain(alternatives(right).into_iter().filter(|it| self.type_of(it) != Type::Set));
                let checked = sides.try_for_each(|side| self.expect(side, Type::Entity, "`in`"));
                checked.map_err(|cause| format!("{cause}; for a set of values, use `contains`"))
            }
            BinaryOp::Contains | BinaryOp::ContainsAll | BinaryOp::ContainsAny => {
                let hint = if self.type_of(left).meets(TEXT) { "; for a part of a string, use `like`" } else { "" };
                self.expect(left, Type::Set, "`contains`").map_err(|cause| cause + hint)?;
                let wanted = match (op, right.expr_kind()) {
                    (BinaryOp::Contains, _) => vec![right],
                    (_, ExprKind::Set(items)) => items.iter().collect(),
                    _ => return self.expect(right, Type::Set, "`containsAll` or `containsAny`"),
                };
                wanted.into_iter().try_for_each(|value| match (left.expr_kind(), self.type_of(left)) {
                    (ExprKind::Set(items), _) => items.iter().try_for_each(|item| self.check_equal(value, item)),
                    _ if is_scope_list(left, value) => Err(format!(
                        "each of `{left}` is one word, so none is {value}; use `containsAny` or `containsAll`"
                    )),
                    (_, Type::TextSet) => self.expect(value, TEXT, &format!("`{left}`")),
                    (_, Type::Data) => self.expect(value, Type::Data, &format!("`{left}`")),
                    _ => Ok(()),
                })
            }
        }
    }

    /// Checks that `value` can be `other`.
    fn check_equal(&self, value: &Expr, other: &Expr) -> Checked {
        let [own, others] = [value, other].map(|side| self.type_of(side));
        if !own.meets(others) {
            return Err(format!(
                "`{value}` is {} and `{other}` is {}, so they are never equal",
                own.name(),
                others.name()
            ));
        }
        match (own, other.expr_kind()) {
            (Type::Long(least, most), ExprKind::Lit(Literal::Long(number))) if !(least..=most).contains(number) => {
                Err(out_of_range(value, least, most, *number))
            }
            (Type::Text(Form::Subject | Form::Path), ExprKind::Lit(Literal::String(text))) if text.contains('*') => {
                Err(format!("`==` takes the `*` in {text:?} for itself; did you mean `{value} like {text:?}`?"))
            }
            (Type::Text(form), ExprKind::Lit(Literal::String(text))) => self.check_text(value, form, text),
            (Type::Extension("ipaddr"), _) if syntax::context_path(value).is_some() && is_range(other) => {
                Err(format!("an address never equals a range; write `{value}.isInRange({other})`"))
            }
            _ => Ok(()),
        }
    }

    /// A bound just outside the range is a usual way to write its end, as in `hour < 24`.
    fn check_order(&self, value: &Expr, other: &Expr) -> Checked {
        let [own, others] = [value, other].map(|side| self.type_of(side));
        match (own, other.expr_kind()) {
            (Type::Long(least, most), ExprKind::Lit(Literal::Long(number)))
                if !(least.saturating_sub(1)..=most.saturating_add(1)).contains(number) =>
            {
                Err(out_of_range(value, least, most, *number))
            }
            (Type::Extension("decimal"), _) => {
                Err(format!("`{value}` is a decimal; compare it with `lessThan` or `greaterThan`"))
            }
            (Type::Unknown | Type::Data | Type::Long(..) | Type::Extension("datetime" | "duration"), _) => {
                let differ =
                    || format!("`{value}` is {} and `{other}` is {}, so comparing fails", own.name(), others.name());
                own.meets(others).then_some(()).ok_or_else(differ)
            }
            _ => Err(format!("`{value}` is {}, which has no order, so comparing fails", own.name())),
        }
    }

    fn check_call(&self, name: &str, arguments: &[Expr]) -> Checked {
        if let ("isInRange", [range, address]) = (name, arguments)
            && is_range(range)
            && syntax::context_path(address).is_some_and(|path| path == ["request", "ip"])
        {
            return Err(format!("a range is never within one address; write `{address}.isInRange({range})`"));
        }
        let (extension, kind) = match name {
            "ip" => (Some(Extension::Ip), TEXT),
            "decimal" => (Some(Extension::Decimal), TEXT),
            "datetime" => (Some(Extension::Datetime), TEXT),
            "duration" => (Some(Extension::Duration), TEXT),
            "isInRange" | "isLoopback" | "isMulticast" | "isIpv4" | "isIpv6" => (None, Type::Extension("ipaddr")),
            "lessThan" | "lessThanOrEqual" | "greaterThan" | "greaterThanOrEqual" => (None, Type::Extension("decimal")),
            _ => return Ok(()),
        };
        arguments.iter().try_for_each(|argument| match extension.zip(syntax::text(argument)) {
            Some((extension, text)) => extension.parse(text).map(drop),
            None => self.expect(argument, kind, &format!("`{name}`")),
        })
    }

    /// Checks that `text` is spelt as the gateway spells `value`.
    fn check_text(&self, value: &Expr, form: Form, text: &str) -> Checked {
        let site = self.site;
        let spelt = match form {
            Form::Any => Some(text.to_owned()),
            Form::Method => {
                let upper = text.to_uppercase();
                let is_word = !upper.contains([' ', ',', '|', '*']);
                METHODS.into_iter().find(|known| is_alike(text, known)).map(String::from).or(is_word.then_some(upper))
            }
            // A native MQTT connection has neither.
            Form::Host | Form::Path if text.is_empty() => return Ok(()),
            Form::Host => host_name(text.rsplit("://").next().unwrap_or(text).trim_end_matches('/')).map(String::from),
            Form::Path => {
                let path = format!("/{}", text.trim_start_matches('/').split('?').next().unwrap_or_default());
                CanonicalPath::new(path.as_bytes()).ok().map(|path| path.for_policies().into_owned())
            }
            Form::Issuer => {
                let by_url = site.config.settings.issuers.iter().find(|issuer| issuer.url.get_ref() == text);
                let named =
                    by_url.map(|issuer| &issuer.name.get_ref().0).or(site.issuers.iter().find(|it| *it == text));
                named.map(ToString::to_string)
            }
            Form::Subject => {
                let start = site.issuer_of(text).map_or(0, |issuer| issuer.len() + 1);
                text.get(start..).map(str::to_owned)
            }
            Form::Hexadecimal => {
                let digits = text.to_lowercase().replace([':', ' '], "");
                let digits = digits.trim_start_matches("0x");
                Some(if digits.len() == 64 { digits.to_owned() } else { serial_number(digits).into() })
            }
            Form::Account => {
                ["enabled", "disabled", "purged"].into_iter().find(|it| it.eq_ignore_ascii_case(text)).map(String::from)
            }
        };
        let hint = match spelt {
            Some(spelt) if spelt == text => return Ok(()),
            Some(spelt) => format!("; did you mean {spelt:?}?"),
            None if form == Form::Issuer => nearest(text, &site.issuers),
            None => String::new(),
        };
        Err(format!("`{value}` is never {text:?}: {}{hint}", form.spelling()))
    }

    fn expect(&self, value: &Expr, wanted: Type, user: &str) -> Checked {
        let found = self.type_of(value);
        let wrong = || format!("{user} needs {}, but `{value}` is {}", wanted.name(), found.name());
        found.meets(wanted).then_some(()).ok_or_else(wrong)
    }
}

impl Form {
    fn spelling(self) -> &'static str {
        match self {
            Self::Any => "it is a string",
            Self::Method => "a method is one word in upper case",
            Self::Host => "a host is in lower case, without scheme or port",
            Self::Path => {
                "a path starts with a slash, is percent-encoded, and has no query, dot segment or doubled slash"
            }
            Self::Issuer => "it is the `name` of an issuer",
            Self::Subject => "it does not start with the issuer",
            Self::Hexadecimal => {
                "it is in lower-case hexadecimal without colons, and a serial number without leading zeros"
            }
            Self::Account => "it is \"enabled\", \"disabled\" or \"purged\"",
        }
    }
}

/// The values that the right side of `in` offers.
fn alternatives(expr: &Expr) -> Vec<&Expr> {
    if let ExprKind::Set(items) = expr.expr_kind() { items.iter().collect() } else { vec![expr] }
}

/// Whether `left in right` asks if a group is in the principal.
fn is_reversed(left: &Expr, right: &Expr) -> bool {
    matches!(right.expr_kind(), ExprKind::Var(Var::Principal))
        && syntax::entity(left).is_some_and(|named| *named.entity_type() == *uid::GROUP)
}

/// Whether `value` names several scopes, where `set` has them one by one.
fn is_scope_list(set: &Expr, value: &Expr) -> bool {
    syntax::context_path(set).is_some_and(|path| path == ["auth", "scopes"])
        && syntax::text(value).is_some_and(|text| text.contains(' '))
}

/// Whether `expr` spells out a range of more than one IP address.
fn is_range(expr: &Expr) -> bool {
    let ExprKind::ExtensionFunctionApp { args, .. } = expr.expr_kind() else { return false };
    let range = args.first().and_then(syntax::text).and_then(|text| text.parse::<ipnet::IpNet>().ok());
    range.is_some_and(|range| range.prefix_len() < range.max_prefix_len())
}

fn out_of_range(value: &Expr, least: i64, most: i64, number: i64) -> String {
    let range = if most == i64::MAX { format!("is at least {least}") } else { format!("goes from {least} to {most}") };
    format!("`{value}` {range}, so testing it against {number} always has the same result")
}
