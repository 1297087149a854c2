//! Runs one policy test on a monitor of its own, with signed tokens and real grants.

mod request;

use std::collections::BTreeMap;
use std::sync::Arc;

use serde_json::{Map, Value as Json};

use super::explain::{LIFETIME, make_up};
use super::file::{self, Persona, Suite, Test};
use super::probe::Probe;
use super::step::{Deed, Step};
use super::{Account, Sandbox, moment, sandbox, sharing, signal};
use crate::clock::Unix;
use crate::config::{Period, Place, Problem, suggest};
use crate::facts::{Draft, Invalid, Revocation, Revoked, Scope, uid};
use crate::identity::Caller;
use crate::monitor::{Grant, Monitor};
use crate::reason::Reason;
use crate::routing::Subscription;
use crate::unique;

const NOON: i64 = 12 * 3600;
/// Observed behaviour fades second by second for this long after a request.
const FADING_SECONDS: i64 = 610;
/// For one move of the clock.
const MAX_TICKS: usize = 1_000_000;

/// A step that did not go as expected, or that could not be taken.
pub struct Failure {
    pub problem: Problem,
    pub account: Option<Box<Account>>,
}

/// A failure that does not know its line yet.
struct Mismatch(String, Option<Box<Account>>);

struct Run<'a> {
    suite: &'a Suite,
    monitor: Arc<Monitor>,
    tokens: BTreeMap<&'a str, Arc<Caller>>,
    streams: BTreeMap<&'a str, Stream>,
    /// Those that the current step has ended, with the grounds at that moment.
    cuts: BTreeMap<&'a str, (Reason, Box<Account>)>,
    last_request: Unix,
}

struct Stream {
    grant: Grant,
    caller: Arc<Caller>,
    /// The request or CONNECT that opened it.
    probe: Probe,
    subscriptions: Vec<Subscription>,
}

/// Stops at the first step that fails: the later ones build on it.
pub fn run(sandbox: &Sandbox, suite: &Suite, test: &Test) -> Result<(), Failure> {
    let (source, zone) = (&suite.source, &sandbox.site.rules.zone);
    if !test.steps.iter().any(|step| step.get_ref().expect.is_some() || step.get_ref().cuts.is_some()) {
        return Err(source.at(&test.name).error("this test expects nothing: give a step `expect` or `cuts`").into());
    }
    let start = match (suite.start(zone)?, &test.at) {
        (start, None) => start.unwrap_or(file::midnight(zone) + NOON),
        (None, Some(at)) => suite.time(at, zone, file::midnight(zone))?,
        (Some(start), Some(at)) => suite.time(at, zone, moment::start_of_day(start, zone))?,
    };
    let monitor = sandbox.monitor(start)?;
    sandbox::change(&monitor, |draft| suite.store_facts(draft, &sandbox.site.rules, start))?;
    let (tokens, streams, cuts) = Default::default();
    let mut run = Run { suite, monitor, tokens, streams, cuts, last_request: start };
    for (name, persona) in &suite.file.callers {
        run.caller(name).map_err(|cause| source.at(persona).error(cause))?;
    }
    test.steps.iter().try_for_each(|step| {
        let place = source.at(step);
        run.take(step.get_ref(), &place)
            .map_err(|Mismatch(cause, account)| Failure { problem: place.error(cause), account })
    })
}

impl<'a> Run<'a> {
    fn take(&mut self, step: &'a Step, place: &Place) -> Result<(), Mismatch> {
        let now = self.monitor.clock.now();
        let expires = step.ttl.map(|ttl| now + ttl.whole_seconds());
        let patch = |table: Option<&toml::Table>| {
            let mut patch = table.map(file::attributes).transpose()?.unwrap_or_default();
            patch.extend(step.unset.iter().flatten().map(|name| (name.clone(), Json::Null)));
            Ok::<_, String>(patch)
        };
        if let Some(name) = step
            .cuts
            .iter()
            .flatten()
            .map(|(name, _)| name)
            .find(|name| Some(*name) != step.open.as_ref() && !self.streams.contains_key(name.as_str()))
        {
            return Err(self.no_stream(name).into());
        }
        match step.deed()? {
            Deed::Request(line) => self.request(line, step, place)?,
            Deed::Set(name) => {
                let (uid, patch) = (uid::parse(name)?, patch(step.attrs.as_ref())?);
                let parents = step.parents.as_deref().map(file::references).transpose()?;
                self.change(place, |draft| {
                    draft.edit_entity(&uid, now, |document| {
                        document.patch(patch, expires);
                        parents.into_iter().for_each(|parents| document.parents = parents);
                    })
                })?;
            }
            Deed::Env(table) => {
                let patch = patch(Some(table))?;
                self.change(place, |draft| draft.edit_environment(now, |document| document.patch(patch, expires)))?;
            }
            Deed::Delete(name) => {
                let uid = uid::parse(name)?;
                self.change(place, |draft| {
                    draft.delete_entity(&uid).then_some(()).ok_or_else(|| format!("{uid} is not stored").into())
                })?;
            }
            Deed::Share(name, written) => {
                let rules = self.monitor.snapshot().rules.clone();
                self.change(place, |draft| sharing::store(draft, name, written, &rules, now))?;
            }
            Deed::Signal(name) => {
                let caller = step.about.as_deref().map(|about| self.caller(about)).transpose()?;
                let said = caller.as_ref().map(|caller| &caller.identity).zip(step.says.as_ref());
                let rules = self.monitor.snapshot().rules.clone();
                self.change(place, |draft| signal::store(draft, &rules.sources, name, said, now))?;
            }
            Deed::Revoke(name) => {
                let (caller, scope) = (self.caller(name)?, step.scope.unwrap_or(Scope::Subject));
                let revoked = caller.identity.revocable_as().find(|revoked| revoked.scope == scope);
                let revoked = revoked.ok_or("this caller's token has no id".to_owned())?;
                self.change(place, |draft| {
                    draft.revoke(Revocation::new(revoked, step.block == Some(true), now * 1000))
                })?;
            }
            Deed::Lift(name) => {
                let names: Vec<Revoked> = self.caller(name)?.identity.revocable_as().collect();
                self.change(place, |draft| {
                    let found = draft.facts().revocations_after("").filter(|each| names.contains(&each.revoked));
                    let ids: Vec<_> = found.map(|each| each.id.clone()).collect();
                    let lifted = ids.iter().filter_map(|id| draft.lift(id)).count();
                    if lifted > 0 { Ok(()) } else { Err(format!("{name:?} is not revoked").into()) }
                })?;
            }
            Deed::SignIn(name) => {
                self.tokens.remove(name);
                self.caller(name)?;
            }
            Deed::At(at) => self.advance(file::time(at, &self.monitor.snapshot().site.rules.zone, now)?)?,
            Deed::Wait(period) => self.advance(now + period.whole_seconds())?,
            Deed::Close(name) => drop(self.streams.remove(name).ok_or_else(|| self.no_stream(name))?),
        }
        self.tick();
        self.compare_cuts(step)
    }

    /// Signs `name` in, unless it is already.
    fn caller(&mut self, name: &'a str) -> Result<Arc<Caller>, String> {
        if let Some(caller) = self.tokens.get(name) {
            return Ok(caller.clone());
        }
        let (callers, bare) = (&self.suite.file.callers, Persona::named(name));
        let persona = callers.get(name).map(|persona| persona.get_ref()).or(name.contains('/').then_some(&bare));
        let persona = persona.ok_or_else(|| {
            format!(
                "{name:?} is neither in [callers] nor ISSUER/SUB{}",
                suggest(name, callers.keys().map(String::as_str))
            )
        })?;
        let (snapshot, now) = (self.monitor.snapshot(), self.monitor.clock.now());
        let ids = ["sid", "jti"].map(|claim| (claim.to_owned(), unique::label(20).into()));
        let claims: Map<_, _> = ids.into_iter().chain(persona.claims()).collect();
        let lifetime = persona.ttl.map_or(LIFETIME, Period::whole_seconds);
        let (_, claims) = make_up(&snapshot.issuers, &persona.subject, claims, &persona.groups, now, lifetime)?;
        let token = self.monitor.minter.sign(&claims).ok_or("signing failed")?;
        let caller = self.monitor.verify(&snapshot, token.as_bytes());
        let caller = caller.map_err(|rejection| format!("this token would be refused: {}", rejection.into_cause()))?;
        self.tokens.insert(name, caller.clone());
        Ok(caller)
    }

    fn change<T>(
        &self,
        place: &Place,
        edit: impl FnOnce(&mut Draft) -> Result<T, Invalid> + Clone,
    ) -> Result<(), String> {
        sandbox::change(&self.monitor, |draft| edit(draft).map(drop).map_err(|cause| place.error(cause)))
            .map_err(|problem| problem.message)
    }

    /// Stops wherever a decision could turn: a stream that is denied on the way ends, even if it would be
    /// allowed again on arrival.
    fn advance(&mut self, goal: Unix) -> Result<(), String> {
        let snapshot = self.monitor.snapshot().clone();
        if goal < self.monitor.clock.now() {
            let now = moment::show(self.monitor.clock.now(), &snapshot.site.rules.zone);
            return Err(format!("the clock only moves forward, and it is {now} already"));
        }
        let fading = if snapshot.rules.read_behaviour() { self.last_request + FADING_SECONDS } else { 0 };
        for _ in 0..MAX_TICKS {
            let now = self.monitor.clock.now();
            if now == goal {
                return Ok(());
            }
            let due = self.streams.values().map(|stream| if now < fading { now } else { stream.grant.until() });
            self.monitor.clock.set_ms(due.fold(goal, Unix::min).max(now + 1) * 1000);
            self.tick();
        }
        Err(format!("the open streams were decided again {MAX_TICKS} times on the way: move the clock less far"))
    }

    /// Does what the gateway does each second, and notes the gates that have closed.
    fn tick(&mut self) {
        self.monitor.tick();
        let closed: Vec<_> =
            self.streams.iter().filter_map(|(name, stream)| Some((*name, stream.grant.check().err()?))).collect();
        for (name, reason) in closed {
            if let Some(stream) = self.streams.remove(name) {
                self.cuts.insert(name, (reason, self.account(&stream.probe, &stream.caller)));
            }
        }
    }

    fn compare_cuts(&mut self, step: &Step) -> Result<(), Mismatch> {
        let mut cuts = std::mem::take(&mut self.cuts);
        for (name, expected) in step.cuts.iter().flatten() {
            let (got, account) = match cuts.remove(name.as_str()) {
                Some((reason, _)) if expected.accepts(Err(reason)) => continue,
                Some((reason, account)) => (format!("a cut with {reason}"), Some(account)),
                None => {
                    let stream = self.streams.get(name.as_str());
                    ("no cut".to_owned(), stream.map(|stream| self.account(&stream.probe, &stream.caller)))
                }
            };
            return Err(Mismatch(format!("expected {name:?} to be cut with {expected}, got {got}"), account));
        }
        cuts.pop_first().map_or(Ok(()), |(name, (reason, account))| {
            Err(Mismatch(format!("expected {name:?} to stay open, got a cut with {reason}"), Some(account)))
        })
    }

    fn account(&self, probe: &Probe, caller: &Caller) -> Box<Account> {
        Box::new(Account::of(probe, Ok(&caller.identity), &self.monitor.snapshot(), self.monitor.clock.now()))
    }

    fn no_stream(&self, name: &str) -> String {
        format!("no stream named {name:?} is open{}", suggest(name, self.streams.keys().copied()))
    }
}

impl From<Problem> for Failure {
    fn from(problem: Problem) -> Self {
        Self { problem, account: None }
    }
}

impl From<String> for Mismatch {
    fn from(cause: String) -> Self {
        Self(cause, None)
    }
}
