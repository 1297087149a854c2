//! Reading `sharing.toml`.

use std::collections::HashSet;

use cedar_policy_core::ast::{Expr, Var};
use serde::Deserialize;
use toml::Spanned;

use super::{Choice, Offers, Use, any};
use crate::config::{Loader, Name, OneOrMany, Source};
use crate::decision::rules::{self, Condition};
use crate::decision::trust::Trust;
use crate::facts::{EntityType, Schema, uid};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    tier: Option<Spanned<Name>>,
    #[serde(default, rename = "use")]
    uses: Vec<UseTable>,
    #[serde(default)]
    audience: Vec<ChoiceTable>,
    #[serde(default)]
    situation: Vec<ChoiceTable>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct UseTable {
    name: Spanned<Name>,
    label: Spanned<String>,
    types: Spanned<OneOrMany<String>>,
    actions: Spanned<OneOrMany<String>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ChoiceTable {
    name: Spanned<Name>,
    label: Spanned<String>,
    /// Those of all uses, unless given.
    types: Option<Spanned<OneOrMany<String>>>,
    when: Spanned<String>,
}

impl Offers {
    pub(in super::super) fn load(
        source: &Source,
        trust: &Trust,
        schema: Option<&Schema>,
        loader: &mut Loader,
    ) -> Option<Self> {
        let file: File = loader.keep(source.toml())?;
        let tier = file.tier.as_ref().map_or("basic".into(), |tier| tier.get_ref().0.to_lowercase());
        if let Some(written) = &file.tier {
            loader.keep(trust.tier(&tier).map_err(|cause| source.at(written).error(cause)));
        }
        let (choices, mut seen) = (file.audience.iter().chain(&file.situation), HashSet::new());
        for name in file.uses.iter().map(|table| &table.name).chain(choices.map(|table| &table.name)) {
            if let Some(first) = seen.replace(name) {
                loader.report(source.at(name).error(format!("this name is already used at {}", source.at(first))));
            }
        }
        let types = |written: &Spanned<OneOrMany<String>>, loader: &mut Loader| {
            let types: Result<Vec<_>, _> = written.get_ref().iter().map(|name| shareable(name, schema)).collect();
            loader.keep(types.map_err(|cause| source.at(written).error(cause)))
        };
        let worded = |label: Spanned<String>, loader: &mut Loader| {
            if label.get_ref().trim().is_empty() {
                loader.report(source.at(&label).error("the label is all that an owner sees, so it cannot be empty"));
            }
            label.into_inner()
        };
        let mut uses = Vec::new();
        for UseTable { name, label, types: written, actions } in file.uses {
            let (types, place) = (types(&written, loader)?, source.at(&name));
            for action in actions.get_ref().iter() {
                loader.keep(check_action(action, schema).map_err(|cause| source.at(&actions).error(cause)));
            }
            let (label, actions) = (worded(label, loader), actions.into_inner().0);
            uses.push(Use { name: name.into_inner().0, label, types, actions, place });
        }
        let validator = rules::validator(schema);
        let mut choice = |ChoiceTable { name, label, types: written, when }| {
            let types = match written {
                Some(written) => types(&written, loader)?,
                None => uses.iter().flat_map(|each| each.types.clone()).collect(),
            };
            let scope = any(types.iter().map(|kind| Expr::is_entity_type(Expr::var(Var::Resource), kind.clone())));
            let condition = Condition::parse(&when, scope, source, validator.as_ref(), loader)?;
            // Without the provider's answer nobody would get in, not even those whom the operator permits.
            if condition.asks_provider {
                loader.report(
                    source
                        .at(&when)
                        .error("an owner's rule cannot wait for a provider's `used`; test that in a forbid"),
                );
            }
            Some(Choice {
                name: name.into_inner().0,
                label: worded(label, loader),
                types,
                condition,
                place: source.at(&when),
            })
        };
        let audiences = file.audience.into_iter().filter_map(&mut choice).collect();
        let situations = file.situation.into_iter().filter_map(&mut choice).collect();
        let tier_place = file.tier.as_ref().map(|written| source.at(written));
        Some(Self { tier: tier.into(), tier_place, uses, audiences, situations })
    }
}

fn shareable(name: &str, schema: Option<&Schema>) -> Result<EntityType, String> {
    let kind = uid::kind(name)?;
    if kind == *uid::WATCHGATE {
        return Err("administration cannot be shared".to_owned());
    }
    schema.map_or(Ok(()), |schema| schema.check_entity(&uid::new(&kind, ""), &[])).map(|()| kind)
}

/// A misspelt one would have owners allow nothing, and believe otherwise.
fn check_action(name: &str, schema: Option<&Schema>) -> Result<(), String> {
    if name.contains("::") || name.contains(char::is_whitespace) || name.is_empty() {
        return Err(format!("{name:?} is no action: write bare names, such as [\"read\", \"subscribe\"]"));
    }
    match schema.is_none_or(|schema| schema.declares_action(&uid::new(&uid::ACTION, name))) {
        true => Ok(()),
        false => Err(format!("the schema does not declare the action {name:?}")),
    }
}
