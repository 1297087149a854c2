//! Small questions about Cedar expressions.

use cedar_policy_core::ast::{BinaryOp, Expr, ExprKind, Literal, Pattern, PatternElem, Var};

use crate::facts::Uid;

pub fn children(expr: &Expr) -> Vec<&Expr> {
    match expr.expr_kind() {
        ExprKind::Lit(_) | ExprKind::Var(_) | ExprKind::Slot(_) | ExprKind::Unknown(_) => Vec::new(),
        ExprKind::If { test_expr, then_expr, else_expr } => vec![test_expr, then_expr, else_expr],
        ExprKind::And { left, right }
        | ExprKind::Or { left, right }
        | ExprKind::BinaryApp { arg1: left, arg2: right, .. } => {
            vec![left, right]
        }
        ExprKind::UnaryApp { arg: expr, .. }
        | ExprKind::GetAttr { expr, .. }
        | ExprKind::HasAttr { expr, .. }
        | ExprKind::ExtHasAttr { expr, .. }
        | ExprKind::Like { expr, .. }
        | ExprKind::Is { expr, .. } => vec![expr],
        ExprKind::ExtensionFunctionApp { args: items, .. } | ExprKind::Set(items) => items.iter().collect(),
        ExprKind::Record(fields) => fields.values().collect(),
    }
}

/// Splits `base.a.b` into `base` and `[a, b]`.
pub fn chain(mut expr: &Expr) -> (&Expr, Vec<&str>) {
    let mut steps = Vec::new();
    while let ExprKind::GetAttr { expr: inner, attr } = expr.expr_kind() {
        steps.push(attr.as_str());
        expr = inner;
    }
    steps.reverse();
    (expr, steps)
}

/// `[a, b]` for `context.a.b`.
pub fn context_path(expr: &Expr) -> Option<Vec<&str>> {
    let (base, steps) = chain(expr);
    matches!(base.expr_kind(), ExprKind::Var(Var::Context)).then_some(steps)
}

/// Splits `subject has a.b` into `subject` and `[a, b]`.
pub fn presence_test(expr: &Expr) -> Option<(&Expr, Vec<&str>)> {
    match expr.expr_kind() {
        ExprKind::HasAttr { expr, attr } => Some((expr, vec![attr])),
        ExprKind::ExtHasAttr { expr, attrs } => Some((expr, attrs.iter().map(|attr| attr.as_str()).collect())),
        _ => None,
    }
}

/// Whether `expr` is `context has mqtt`.
pub fn tests_for_mqtt(expr: &Expr) -> bool {
    presence_test(expr)
        .is_some_and(|(subject, steps)| matches!(subject.expr_kind(), ExprKind::Var(Var::Context)) && steps == ["mqtt"])
}

/// Splits `value == a`, `a == value` and `[a, b].contains(value)` into `value` and what it is compared with.
pub fn equality(expr: &Expr) -> Option<(&Expr, Vec<&Expr>)> {
    let ExprKind::BinaryApp { op, arg1, arg2 } = expr.expr_kind() else { return None };
    match (op, arg1.expr_kind()) {
        (BinaryOp::Eq, ExprKind::Lit(_)) => Some((arg2, vec![arg1])),
        (BinaryOp::Eq, _) => Some((arg1, vec![arg2])),
        (BinaryOp::Contains, ExprKind::Set(items)) => Some((arg2, items.iter().collect())),
        _ => None,
    }
}

/// The string that `expr` is, if it is a literal.
pub fn text(expr: &Expr) -> Option<&str> {
    if let ExprKind::Lit(Literal::String(text)) = expr.expr_kind() { Some(text) } else { None }
}

/// The entity that `expr` is, if it is a literal.
pub fn entity(expr: &Expr) -> Option<&Uid> {
    if let ExprKind::Lit(Literal::EntityUID(entity)) = expr.expr_kind() { Some(entity) } else { None }
}

/// A text that `pattern` matches, with `lead` for a wildcard at its start and `hole` for the others.
pub fn fill(pattern: &Pattern, lead: &str, hole: &str) -> String {
    let mut filled = String::new();
    for (index, part) in pattern.iter().enumerate() {
        match letter(*part) {
            Some(letter) => filled.push(letter),
            None => filled.push_str(if index == 0 { lead } else { hole }),
        }
    }
    filled
}

/// `None` for a wildcard.
pub fn letter(part: PatternElem) -> Option<char> {
    if let PatternElem::Char(letter) = part { Some(letter) } else { None }
}
