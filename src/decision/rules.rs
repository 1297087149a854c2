//! A policy folder, loaded: Cedar policies, `trust.toml`, `sharing.toml` and the schema.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use cedar_policy_core::ast::{self, Effect, Expr, PolicyID, PolicySet, Template};
use cedar_policy_core::parser::{parse_expr_with_depth_limit, parse_policyset_and_also_return_policy_text};
use cedar_policy_core::validator::{ValidationMode, Validator};
use jiff::tz::TimeZone;
use smol_str::{SmolStr, format_smolstr};
use toml::Spanned;

use super::index::{Index, Scope};
use super::memo::Uses;
use super::reads::Reads;
use super::sharing::Offers;
use super::signals::Asked;
use super::time::Timing;
use super::trust::Trust;
use super::weight::Citation;
use crate::config::nesting::{self, MAX_DEPTH};
use crate::config::{Loader, Place, Problem, Severity, Source, SourceConfig};
use crate::facts::{Schema, uid};
use crate::unique::Serial;

const SCHEMA_FILE: &str = "schema.cedarschema";
const TRUST_FILE: &str = "trust.toml";
const SHARING_FILE: &str = "sharing.toml";

pub struct Rules {
    pub serial: Serial,
    pub(super) index: Index,
    pub(super) trust: Arc<Trust>,
    pub sharing: Arc<Offers>,
    /// The `*.cedar` files, as they were read.
    pub files: Arc<[Source]>,
    pub(super) uses: Uses,
    pub zone: TimeZone,
    /// Whose signals conditions see.
    pub sources: Arc<[SourceConfig]>,
}

pub struct Policy {
    /// Its `@id`, else its file and line.
    pub name: SmolStr,
    pub place: Place,
    pub effect: Effect,
    /// Principal, action, resource.
    pub(super) scopes: [Scope; 3],
    pub(super) condition: Option<Condition>,
    /// It has the annotation `@unchecked`, so its names are not held against the site.
    pub(super) is_unchecked: bool,
    /// Made by the first decision that has it in scope.
    pub(super) citation: OnceLock<Arc<Citation>>,
}

pub struct Condition {
    /// Evaluates to a Boolean or fails.
    pub expr: Expr,
    pub reads: Reads,
    pub timing: Timing,
    /// It reads what a context provider answers.
    pub asks_provider: bool,
}

/// Whether a file that is no `*.cedar` has a name that was probably meant to count.
fn is_near_miss(name: &str) -> bool {
    let is_slip = |written: &str, known: &str| strsim::osa_distance(written, known) == 1;
    let is_near = |known: &str| is_slip(name, known) || name.starts_with(&format!("{known}."));
    let extension = name.rsplit('.').next().unwrap_or_default();
    name != SCHEMA_FILE
        && (name.contains(".cedar") || is_slip(extension, "cedar") || is_near(TRUST_FILE) || is_near(SHARING_FILE))
}

/// The schema in `folder`, if there is one and it is sound.
pub fn load_schema(folder: &Path, loader: &mut Loader) -> Option<Arc<Schema>> {
    let files = loader.list(folder)?;
    let source = read_only_one(&files, SCHEMA_FILE, loader)?;
    loader.keep(Schema::parse(&source)).map(Arc::new)
}

impl Rules {
    pub fn load(folder: &Path, zone: TimeZone, schema: Option<&Schema>, loader: &mut Loader) -> Self {
        let files = loader.list(folder).unwrap_or_default();
        let mut policies = Vec::new();
        for path in &files {
            let name = file_name(path);
            if name.ends_with(".cedar") {
                policies.extend(loader.read(path));
            } else if is_near_miss(&name) {
                let known = format!(
                    "this file is not read: the names that count are *.cedar, {TRUST_FILE}, {SHARING_FILE} and {SCHEMA_FILE}"
                );
                loader.report(Place::file(path).warning(known));
            }
        }
        let [trust, sharing] = [TRUST_FILE, SHARING_FILE].map(|name| read_only_one(&files, name, loader));
        Self::compile(policies, [trust, sharing], zone, schema, loader)
    }

    pub fn compile(
        files: Vec<Source>,
        [trust, sharing]: [Option<Source>; 2],
        zone: TimeZone,
        schema: Option<&Schema>,
        loader: &mut Loader,
    ) -> Self {
        let validator = validator(schema);
        let policies = compile_policies(&files, "", validator.as_ref(), loader);
        let trust = trust.and_then(|source| Trust::load(&source, validator.as_ref(), loader)).unwrap_or_default();
        let sharing = sharing.and_then(|source| Offers::load(&source, &trust, schema, loader)).unwrap_or_default();
        let (index, uses, sources) = Default::default();
        let bare = Self {
            serial: Serial::next(),
            index,
            trust: trust.into(),
            sharing: sharing.into(),
            files: files.into(),
            uses,
            zone,
            sources,
        };
        bare.with(policies)
    }

    /// These rules and more policies, as one set.
    pub fn with(&self, more: impl IntoIterator<Item = Arc<Policy>>) -> Self {
        let mut index = Index::default();
        self.index.policies.iter().cloned().chain(more).for_each(|policy| index.add(policy));
        let conditions = index.policies.iter().filter_map(|policy| policy.condition.as_ref());
        let conditions = conditions.chain(self.trust.conditions()).chain(self.sharing.conditions());
        Self {
            serial: Serial::next(),
            uses: Uses::of(conditions.map(|condition| &condition.reads)),
            index,
            trust: self.trust.clone(),
            sharing: self.sharing.clone(),
            files: self.files.clone(),
            zone: self.zone.clone(),
            sources: self.sources.clone(),
        }
    }

    pub fn hearing(self, sources: &[SourceConfig]) -> Self {
        Self { sources: sources.into(), ..self }
    }

    pub fn policy_count(&self) -> usize {
        self.index.policies.len()
    }

    /// Behaviour is observed only while some rule reads it.
    pub fn read_behaviour(&self) -> bool {
        self.uses.behaviour
    }
}

impl Policy {
    /// The policies in a stored text. Their names start with `stored/NAME`, so none can clash with a file's.
    pub fn compile_stored(name: &str, text: &str, schema: Option<&Schema>, loader: &mut Loader) -> Vec<Arc<Self>> {
        let path = format!("stored/{name}");
        let source = Source::new(Path::new(&path), text.to_owned());
        compile_policies(&[source], &path, validator(schema).as_ref(), loader)
    }

    /// A permit that was written with other resources in mind must not make anyone an administrator.
    pub(super) fn reaches_administration(&self) -> bool {
        let [_, _, resource] = &self.scopes;
        self.effect == Effect::Forbid || resource.names(&uid::WATCHGATE)
    }

    /// Also says whether the name is an `@id`.
    fn new(template: &Template, source: &Source, prefix: &str) -> Result<(Self, bool), Problem> {
        let place = source.at_offset(template.loc().map_or(0, |loc| loc.start()));
        let scope = |constraint| {
            Scope::of_entity(constraint)
                .ok_or_else(|| place.error("nothing would fill this template's slot: name an entity"))
        };
        let scopes = [
            scope(template.principal_constraint().as_inner())?,
            Scope::of_action(template.action_constraint()),
            scope(template.resource_constraint().as_inner())?,
        ];
        let id = template
            .annotations()
            .find(|(key, _)| key.as_ref() == "id")
            .map(|(_, id)| id.val.clone())
            .filter(|id| !id.is_empty());
        let line = place.line.unwrap_or(1);
        let name = match (&id, prefix) {
            (Some(id), "") => id.clone(),
            (Some(id), _) => format_smolstr!("{prefix}/{id}"),
            (None, "") => format_smolstr!("{}:{line}", source.path.file_name().unwrap_or_default().display()),
            (None, _) => format_smolstr!("{prefix}:{line}"),
        };
        let condition = template.non_scope_constraints().map(Condition::new);
        let is_unchecked = template.annotations().any(|(key, _)| key.as_ref() == "unchecked");
        let effect = template.effect();
        Ok((Self { name, place, effect, scopes, condition, is_unchecked, citation: OnceLock::new() }, id.is_some()))
    }
}

impl Condition {
    pub fn new(expr: &Expr) -> Self {
        let reads = Reads::of(expr);
        let asks_provider = !Asked::under(reads.behind("signals")).is_empty();
        // `true && …` makes Cedar itself refuse a result that is not a Boolean.
        Self { expr: Expr::and(Expr::val(true), expr.clone()), reads, timing: Timing::of(expr), asks_provider }
    }

    /// One that is written in a TOML file. The schema is asked about it only where `scope` holds.
    pub(super) fn parse(
        text: &Spanned<String>,
        scope: Expr,
        source: &Source,
        validator: Option<&Validator>,
        loader: &mut Loader,
    ) -> Option<Self> {
        let locate = |error: &dyn miette::Diagnostic| Problem { place: source.at(text), ..source.cedar_problem(error) };
        loader.keep(nesting::check_policy(text.get_ref()).map_err(|error| source.at(text).error(error)))?;
        let expr = loader
            .keep(parse_expr_with_depth_limit(text.get_ref(), Some(MAX_DEPTH)).map_err(|errors| locate(&errors)))?;
        let (condition, mut set) = (Self::new(&expr), PolicySet::new());
        let policy =
            ast::Policy::from_when_clause(Effect::Permit, Expr::and(scope, expr), PolicyID::from_string("when"), None);
        if let (Some(validator), Ok(())) = (validator, set.add(policy)) {
            loader.problems.extend(validate(&set, validator, locate));
        }
        Some(condition)
    }
}

fn compile_policies(
    sources: &[Source],
    prefix: &str,
    validator: Option<&Validator>,
    loader: &mut Loader,
) -> Vec<Arc<Policy>> {
    let (mut policies, mut names) = (Vec::new(), HashMap::new());
    for source in sources {
        let Some(set) = parse(source, validator, loader) else { continue };
        let mut templates: Vec<_> = set.all_templates().collect();
        templates.sort_by_key(|template| template.loc().map(|loc| loc.start()));
        for template in templates {
            let Some((policy, named)) = loader.keep(Policy::new(template, source, prefix)) else { continue };
            if let Some(first) = named.then(|| names.insert(policy.name.clone(), policy.place.clone())).flatten() {
                loader.report(policy.place.error(format!("the id {:?} is already used at {first}", policy.name)));
            }
            policies.push(Arc::new(policy));
        }
    }
    policies
}

pub(super) fn validator(schema: Option<&Schema>) -> Option<Validator> {
    schema.map(|schema| Validator::new(schema.cedar.as_ref().clone()))
}

/// What the schema has against `set`; `locate` says where.
fn validate(
    set: &PolicySet,
    validator: &Validator,
    locate: impl Fn(&dyn miette::Diagnostic) -> Problem,
) -> Vec<Problem> {
    let result = validator.validate(set, ValidationMode::Strict);
    let warnings =
        result.validation_warnings().map(|warning| Problem { severity: Severity::Warning, ..locate(warning) });
    let mut problems: Vec<_> = result.validation_errors().map(|error| locate(error)).chain(warnings).collect();
    // Cedar names a policy by its position in the file; the line says more.
    for problem in &mut problems {
        if let Some((_, cause)) = problem.message.strip_prefix("for policy `").and_then(|rest| rest.split_once("`, ")) {
            problem.message = cause.to_owned();
        }
    }
    problems.sort_by(|a, b| (a.place.line, &a.message).cmp(&(b.place.line, &b.message)));
    problems.dedup_by(|a, b| a.place == b.place && a.message == b.message);
    problems
}

fn parse(source: &Source, validator: Option<&Validator>, loader: &mut Loader) -> Option<PolicySet> {
    const MOST_ERRORS: usize = 10;
    loader.keep(nesting::check_policy(&source.text).map_err(|error| source.at_offset(error.offset).error(error)))?;
    match parse_policyset_and_also_return_policy_text(&source.text, Some(MAX_DEPTH)) {
        Ok((_, set)) => {
            loader.problems.extend(
                validator
                    .into_iter()
                    .flat_map(|validator| validate(&set, validator, |error| source.cedar_problem(error))),
            );
            Some(set)
        }
        Err(errors) => {
            loader.problems.extend(errors.iter().take(MOST_ERRORS).map(|error| source.cedar_problem(error)));
            None
        }
    }
}

/// The file called `name` in any letter case.
fn read_only_one(files: &[PathBuf], name: &str, loader: &mut Loader) -> Option<Source> {
    let mut found = files.iter().filter(|path| file_name(path) == name);
    let first = found.next()?;
    if let Some(second) = found.next() {
        loader.report(
            Place::file(second).error(format!("it differs from {} only in letter case; keep one", first.display())),
        );
    }
    loader.read(first)
}

fn file_name(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().to_lowercase()
}
