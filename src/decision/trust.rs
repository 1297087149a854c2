//! `trust.toml`: the score that a caller has and the threshold that it must reach.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use cedar_policy_core::ast::Expr;
use cedar_policy_core::entities::Entities;

use cedar_policy_core::validator::Validator;
use serde::Deserialize;
use smol_str::SmolStr;
use toml::Spanned;

use super::Evaluated;
use super::rules::Condition;
use super::slice::Slice;

use crate::config::{Loader, Name, Place, Pointer, Source, suggest};
use crate::facts::{Claim, Identity};

pub struct Trust {
    base: u8,
    base_claim: Option<Pointer>,
    methods: BTreeMap<String, u8>,
    tiers: BTreeMap<String, u8>,
    pub(super) terms: Vec<Arc<Term>>,
}

/// A `[[signal]]` or a `[[threshold]]`.
pub struct Term {
    pub name: SmolStr,
    pub effect: TermEffect,
    pub(super) condition: Condition,
    /// Where its condition is written.
    pub(super) place: Place,
}

#[derive(Clone, Copy)]
pub enum TermEffect {
    Points(i8),
    Threshold(u8),
}

/// Where an authentication score came from.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Basis {
    Base,
    Claim,
    Method,
}

pub struct Assessment {
    pub score: u8,
    pub threshold: u8,
    pub authentication: (u8, Basis),
    /// The route's or topic's tier, and its value.
    pub tier: (SmolStr, u8),
    pub terms: Box<[(Arc<Term>, Evaluated)]>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    base: Option<Score>,
    base_claim: Option<Pointer>,
    #[serde(default)]
    methods: BTreeMap<String, Score>,
    #[serde(default)]
    tiers: BTreeMap<Spanned<Name>, Score>,
    #[serde(default)]
    signal: Vec<SignalTable>,
    #[serde(default)]
    threshold: Vec<ThresholdTable>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct SignalTable {
    name: Spanned<String>,
    when: Spanned<String>,
    points: Spanned<i64>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ThresholdTable {
    name: Spanned<String>,
    when: Spanned<String>,
    tier: Spanned<String>,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "i64")]
struct Score(u8);

impl TryFrom<i64> for Score {
    type Error = String;

    fn try_from(number: i64) -> Result<Self, String> {
        u8::try_from(number)
            .ok()
            .filter(|score| *score <= 100)
            .map(Self)
            .ok_or_else(|| format!("{number} is not a score from 0 to 100"))
    }
}

impl Default for Trust {
    fn default() -> Self {
        let tiers = [("basic", 50), ("important", 60), ("critical", 80), ("full", 90)]
            .map(|(name, score)| (name.to_owned(), score));
        Self { base: 50, base_claim: None, methods: BTreeMap::new(), tiers: tiers.into(), terms: Vec::new() }
    }
}

impl Trust {
    pub fn load(source: &Source, validator: Option<&Validator>, loader: &mut Loader) -> Option<Self> {
        let file: File = loader.keep(source.toml())?;
        let mut trust = Self { base_claim: file.base_claim, ..Self::default() };
        trust.base = file.base.map_or(trust.base, |score| score.0);
        trust.methods = file.methods.into_iter().map(|(name, score)| (name.to_lowercase(), score.0)).collect();
        let mut names = HashSet::new();
        for (name, score) in &file.tiers {
            let lower = name.get_ref().0.to_lowercase();
            if !names.insert(lower.clone()) {
                loader.report(source.at(name).error("this tier is already set in another letter case"));
            }
            trust.tiers.insert(lower, score.0);
        }

        let signals = file.signal.iter().map(|SignalTable { name, when, points }| {
            let within = i8::try_from(*points.get_ref()).ok().filter(|points| (-100..=100).contains(points));
            (
                name,
                when,
                within.map(TermEffect::Points).ok_or_else(|| source.at(points).error("points go from -100 to 100")),
            )
        });
        let thresholds = file.threshold.iter().map(|ThresholdTable { name, when, tier }| {
            let score = trust.tier(&tier.get_ref().to_lowercase());
            (name, when, score.map(TermEffect::Threshold).map_err(|cause| source.at(tier).error(cause)))
        });
        let mut terms = Vec::new();
        for (name, when, effect) in signals.chain(thresholds) {
            let (effect, condition) = (loader.keep(effect), condition(when, source, validator, loader));
            terms.extend(effect.zip(condition).map(|(effect, condition)| {
                Arc::new(Term { name: name.get_ref().into(), effect, condition, place: source.at(when) })
            }));
        }
        Some(Self { terms, ..trust })
    }

    pub fn tier(&self, name: &str) -> Result<u8, String> {
        self.tiers.get(name).copied().ok_or_else(|| {
            let known = || self.tiers.keys().map(String::as_str);
            format!(
                "there is no tier `{name}` among {}{}",
                known().collect::<Vec<_>>().join(", "),
                suggest(name, known())
            )
        })
    }

    /// The highest score that a caller can have, with the `methods` that `is_offered` picks.
    pub fn best_score(&self, is_offered: impl Fn(&str) -> bool) -> u8 {
        let methods = self.methods.iter().filter(|(name, _)| is_offered(name)).map(|(_, score)| *score);
        let authentication = methods.chain(self.base_claim.as_ref().map(|_| 100)).fold(self.base, u8::max);
        let gains = self.terms.iter().map(|term| match term.effect {
            TermEffect::Points(points) => u8::try_from(points).unwrap_or(0),
            TermEffect::Threshold(_) => 0,
        });
        gains.fold(authentication, u8::saturating_add).min(100)
    }

    pub fn conditions(&self) -> impl Iterator<Item = &Condition> {
        self.terms.iter().map(|term| &term.condition)
    }

    /// A score claim that is there but is no number from 0 to 100 counts as 0.
    pub fn authentication(&self, identity: &Identity) -> (u8, Basis) {
        if let Some(claim) =
            self.base_claim.as_ref().and_then(|pointer| pointer.steps().try_fold(&identity.claims, Claim::get))
        {
            return (
                claim.number().filter(|number| (0.0..=100.0).contains(number)).map_or(0, |number| number as u8),
                Basis::Claim,
            );
        }
        let used =
            self.methods.iter().filter(|(name, _)| identity.methods().any(|method| method.eq_ignore_ascii_case(name)));
        used.map(|(_, score)| *score).max().map_or((self.base, Basis::Base), |best| (best, Basis::Method))
    }

    pub fn assess(&self, slice: &mut Slice<'_>, entities: &Entities) -> Assessment {
        let authentication = self.authentication(slice.question.identity);
        let tier_name = &slice.question.target.mapping.tier;
        // Loading refuses an unknown tier. Should one get here, nobody reaches it.
        let tier = (tier_name.clone(), self.tiers.get(tier_name.as_str()).copied().unwrap_or(u8::MAX));
        let terms: Box<[_]> =
            self.terms.iter().cloned().zip(slice.evaluate(entities, self.conditions().map(Some))).collect();
        let (mut score, mut threshold) = (i64::from(authentication.0), tier.1);
        for (term, _) in terms.iter().filter(|(term, result)| term.counts(result)) {
            match term.effect {
                TermEffect::Points(points) => score += i64::from(points),
                TermEffect::Threshold(raised) => threshold = threshold.max(raised),
            }
        }
        Assessment { score: score.clamp(0, 100) as u8, threshold, authentication, tier, terms }
    }
}

impl Term {
    /// A condition that fails to evaluate counts against the caller.
    pub fn counts(&self, result: &Evaluated) -> bool {
        *result.as_ref().unwrap_or(&!matches!(self.effect, TermEffect::Points(0..)))
    }
}

fn condition(
    text: &Spanned<String>,
    source: &Source,
    validator: Option<&Validator>,
    loader: &mut Loader,
) -> Option<Condition> {
    let condition = Condition::parse(text, Expr::val(true), source, validator, loader)?;
    if condition.reads.reaches_context(&["trust"]) {
        loader.report(source.at(text).warning(
            "`context.trust` does not exist yet when this is evaluated; reading it counts against the caller",
        ));
    }
    Some(condition)
}
