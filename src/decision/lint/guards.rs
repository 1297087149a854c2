//! Permits that test too little, and forbids that read an attribute without `has`.

use cedar_policy_core::ast::{Effect, Expr, ExprKind, Literal, UnaryOp, Var};

use crate::config::Problem;
use crate::decision::context::SECTIONS;
use crate::decision::{Policy, syntax};
use crate::facts::CERTIFICATE_FIELDS;

/// A base expression and the steps from it.
type Path<'a> = (&'a Expr, Vec<&'a str>);

pub fn warnings(policy: &Policy) -> Vec<Problem> {
    let Policy { name, place, effect, condition, .. } = policy;
    let mut warnings = Vec::new();
    if *effect == Effect::Permit && tests_only_the_subject(policy) {
        warnings.push(place.warning(format!(
            "the permit {name:?} tests neither action nor resource, so it opens every action on every resource to its subjects"
        )));
    }
    let forbidding = condition.as_ref().filter(|_| *effect == Effect::Forbid);
    if let Some((base, steps)) = forbidding.and_then(|condition| unguarded(&condition.expr, &[])) {
        warnings.push(place.warning(format!(
            "the forbid {name:?} fails, and so denies, whenever `{base}.{}` is absent; test it with `has` first",
            steps.join(".")
        )));
    }
    warnings
}

fn tests_only_the_subject(policy: &Policy) -> bool {
    let [_, action, resource] = &policy.scopes;
    let narrows = policy.condition.as_ref().is_some_and(|condition| {
        condition
            .expr
            .subexpressions()
            .any(|part| matches!(part.expr_kind(), ExprKind::Var(Var::Action | Var::Resource)))
            || [&["action"][..], &["mqtt"], &["request", "path"], &["request", "method"], &["request", "host"]]
                .iter()
                .any(|path| condition.reads.reaches_context(path))
    });
    action.is_any() && resource.is_any() && !narrows
}

/// The first attribute that `expr` reads without knowing that it is there.
fn unguarded<'a>(expr: &'a Expr, known: &[Path<'a>]) -> Option<Path<'a>> {
    let knowing = |guard, truth| [known, &implied(guard, truth)].concat();
    match expr.expr_kind() {
        ExprKind::And { left, right } => unguarded(left, known).or_else(|| unguarded(right, &knowing(left, true))),
        ExprKind::Or { left, right } => unguarded(left, known).or_else(|| unguarded(right, &knowing(left, false))),
        ExprKind::If { test_expr, then_expr, else_expr } => unguarded(test_expr, known)
            .or_else(|| unguarded(then_expr, &knowing(test_expr, true)))
            .or_else(|| unguarded(else_expr, &knowing(test_expr, false))),
        ExprKind::GetAttr { expr: inner, .. } => unguarded(inner, known).or_else(|| {
            let (base, steps) = syntax::chain(expr);
            let tested = known.iter().any(|(other, longer)| other.eq_shape(base) && longer.starts_with(&steps));
            (!tested && !always_present(base, &steps)).then_some((base, steps))
        }),
        _ => syntax::children(expr).into_iter().find_map(|child| unguarded(child, known)),
    }
}

/// The paths that must exist when `guard` has the value `truth`.
fn implied(guard: &Expr, truth: bool) -> Vec<Path<'_>> {
    match (guard.expr_kind(), truth) {
        (ExprKind::And { left, right }, true) | (ExprKind::Or { left, right }, false) => {
            [implied(left, truth), implied(right, truth)].concat()
        }
        (ExprKind::UnaryApp { op: UnaryOp::Not, arg }, _) => implied(arg, !truth),
        (_, true) => Vec::from_iter(syntax::presence_test(guard).map(|(subject, more)| {
            let (base, steps) = syntax::chain(subject);
            (base, [steps, more].concat())
        })),
        _ => Vec::new(),
    }
}

fn always_present(base: &Expr, steps: &[&str]) -> bool {
    match (base.expr_kind(), steps) {
        (ExprKind::Var(Var::Principal), ["issuer" | "sub" | "claims" | "signals" | "behaviour"])
        | (ExprKind::Var(Var::Principal), ["behaviour", "denials" | "rate" | "baseline" | "surge" | "networks"])
        | (ExprKind::Var(Var::Resource), ["params"])
        | (ExprKind::Var(Var::Context), ["env" | "action" | "time" | "request" | "auth" | "trust"])
        | (ExprKind::Var(Var::Context), ["auth", "score" | "amr" | "scopes"] | ["mqtt", "client_id"]) => true,
        (ExprKind::Var(Var::Resource), ["owner", "issuer" | "sub"]) => true,
        (ExprKind::Var(Var::Principal), ["cert", field]) => CERTIFICATE_FIELDS.contains(field),
        (ExprKind::Var(Var::Context), [section @ ("time" | "request" | "trust"), field]) => {
            SECTIONS.iter().any(|(name, fields)| name == section && fields.contains(field))
        }
        (ExprKind::Var(_) | ExprKind::Lit(Literal::EntityUID(_)), _) => false,
        // A record written in the policy, or a choice between values: too rare to be worth a false alarm.
        _ => true,
    }
}
