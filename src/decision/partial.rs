//! Evaluating a condition when only some of its tests can be answered. `None` stands for "it depends".

use cedar_policy_core::ast::{Expr, ExprKind, Literal, UnaryOp};

/// The value of `expr`, if the tests that `answer` knows settle it.
pub fn truth(expr: &Expr, answer: &impl Fn(&Expr) -> Option<bool>) -> Option<bool> {
    let not = |value: Option<bool>| value.map(|value| !value);
    match expr.expr_kind() {
        ExprKind::Lit(Literal::Bool(value)) => Some(*value),
        ExprKind::UnaryApp { op: UnaryOp::Not, arg } => not(truth(arg, answer)),
        ExprKind::Or { left, right } => any([left, right].into_iter().map(|side| truth(side, answer))),
        ExprKind::And { left, right } => not(any([left, right].into_iter().map(|side| not(truth(side, answer))))),
        ExprKind::If { test_expr, then_expr, else_expr } => match truth(test_expr, answer) {
            Some(true) => truth(then_expr, answer),
            Some(false) => truth(else_expr, answer),
            None => truth(then_expr, answer).filter(|value| truth(else_expr, answer) == Some(*value)),
        },
        _ => answer(expr),
    }
}

/// Whether one of `values` is true.
pub fn any(values: impl Iterator<Item = Option<bool>>) -> Option<bool> {
    let mut result = Some(false);
    for value in values {
        match value {
            Some(true) => return value,
            Some(false) => {}
            None => result = None,
        }
    }
    result
}

/// The tests in `expr` that Cedar, which evaluates from the left and stops early, can come to.
pub fn reachable<'a>(expr: &'a Expr, answer: &impl Fn(&Expr) -> Option<bool>) -> Vec<&'a Expr> {
    let unless = |guard: &Expr, value: bool, branch: &'a Expr| match truth(guard, answer) == Some(value) {
        true => Vec::new(),
        false => reachable(branch, answer),
    };
    match expr.expr_kind() {
        ExprKind::UnaryApp { op: UnaryOp::Not, arg } => reachable(arg, answer),
        ExprKind::And { left, right } => [reachable(left, answer), unless(left, false, right)].concat(),
        ExprKind::Or { left, right } => [reachable(left, answer), unless(left, true, right)].concat(),
        ExprKind::If { test_expr, then_expr, else_expr } => {
            [reachable(test_expr, answer), unless(test_expr, false, then_expr), unless(test_expr, true, else_expr)]
                .concat()
        }
        _ => vec![expr],
    }
}
