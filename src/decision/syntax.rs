//! Small questions about Cedar expressions.

use cedar_policy_core::ast::{Expr, ExprKind, Var};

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
