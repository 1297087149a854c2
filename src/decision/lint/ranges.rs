//! Tests of one value that contradict each other, as in `hour >= 22 && hour < 6`.

use cedar_policy_core::ast::{BinaryOp, Expr, ExprKind, Literal};

use super::members::Type;
use super::rule::Rule;
use crate::decision::{partial, syntax};

/// Each literal is tried out on the whole chain, so a longer one is passed over.
const MAX_LITERALS: usize = 64;

impl Rule<'_> {
    pub fn check_ranges(&mut self) {
        if let Some(condition) = self.condition {
            self.check_chain(condition, None);
        }
    }

    /// Checks each chain of `&&` or of `||` once. `outer` is the value that would settle the chain that `expr` is in.
    fn check_chain(&mut self, expr: &Expr, outer: Option<bool>) {
        let settled = match expr.expr_kind() {
            ExprKind::And { .. } => Some(false),
            ExprKind::Or { .. } => Some(true),
            _ => None,
        };
        // The innermost chain that is wrong says best how.
        syntax::children(expr).into_iter().for_each(|part| self.check_chain(part, settled));
        if let Some(result) = settled.filter(|_| settled != outer && !self.has_findings())
            && let Some(value) = self.settling_value(expr, result)
        {
            let (how, other) = if result { ("always", "&&") } else { ("never", "||") };
            let message = match self.type_of(value) {
                Type::Long(least, most) if most < i64::MAX => format!("`{value}`, which goes from {least} to {most},"),
                _ => format!("`{value}`"),
            };
            let message =
                format!("these tests of {message} {how} hold; check their bounds, or join them with `{other}`");
            self.report(value.source_loc(), message);
        }
    }

    /// A value that gives `chain` this `result`, whatever it is.
    fn settling_value<'e>(&self, chain: &'e Expr, result: bool) -> Option<&'e Expr> {
        let tests: Vec<_> = partial::reachable(chain, &|_| None).into_iter().filter_map(compared).collect();
        let is_short = tests.iter().map(|(_, literals)| literals.len()).sum::<usize>() <= MAX_LITERALS;
        if !is_short || partial::truth(chain, &|_| None).is_some() {
            return None;
        }
        let settles = |value: &&Expr| {
            let own = tests.iter().filter(|(other, _)| other.eq_shape(value)).flat_map(|(_, literals)| literals);
            let (least, most) = match self.type_of(value) {
                Type::Long(least, most) => (least, most),
                _ => (i64::MIN, i64::MAX),
            };
            // `None` is a value that equals no literal.
            let mut samples = own.flat_map(|literal| match literal {
                Literal::Long(number) => {
                    [-1, 0, 1].map(|step| Some(Literal::Long(number.saturating_add(step).clamp(least, most)))).to_vec()
                }
                other => vec![Some((*other).clone()), None],
            });
            samples.all(|sample| partial::truth(chain, &|test| answer(test, value, sample.as_ref())) == Some(result))
        };
        tests.iter().map(|(value, _)| *value).find(settles)
    }
}

/// The attribute or variable that `test` compares with literals, and those.
fn compared(test: &Expr) -> Option<(&Expr, Vec<&Literal>)> {
    let (value, others) = match test.expr_kind() {
        ExprKind::BinaryApp { op: BinaryOp::Less | BinaryOp::LessEq, arg1, arg2 } => match literal(arg1) {
            Some(_) => (&**arg2, vec![&**arg1]),
            None => (&**arg1, vec![&**arg2]),
        },
        _ => syntax::equality(test)?,
    };
    let literals: Vec<_> = others.into_iter().map(literal).collect::<Option<_>>()?;
    (matches!(value.expr_kind(), ExprKind::GetAttr { .. } | ExprKind::Var(_)) && !literals.is_empty())
        .then_some((value, literals))
}

/// The result of `test` when `value` is `sample`.
fn answer(test: &Expr, value: &Expr, sample: Option<&Literal>) -> Option<bool> {
    let (_, literals) = compared(test).filter(|(other, _)| other.eq_shape(value))?;
    let ExprKind::BinaryApp { op: op @ (BinaryOp::Less | BinaryOp::LessEq), arg1, arg2 } = test.expr_kind() else {
        return Some(sample.is_some_and(|sample| literals.contains(&sample)));
    };
    let [Some(Literal::Long(left)), Some(Literal::Long(right))] = [arg1, arg2].map(|side| literal(side).or(sample))
    else {
        return None;
    };
    Some(if *op == BinaryOp::Less { left < right } else { left <= right })
}

fn literal(expr: &Expr) -> Option<&Literal> {
    if let ExprKind::Lit(literal) = expr.expr_kind() { Some(literal) } else { None }
}
