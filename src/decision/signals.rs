//! `principal.signals`: what other parties have said of the subject, and what they answer about this request.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use smol_str::{SmolStr, ToSmolStr};

use super::Rules;
use super::reads::Node;
use super::slice::Slice;
use crate::clock::NEVER;
use crate::config::{Field, SourceConfig};
use crate::facts::value::{self, Record};
use crate::facts::{Dossier, FactKey, Heard, Hearsay, Identity, Inquiry, Signal, Trace, Value, network_of, uid};

/// The sources whose `used` some conditions can read.
#[derive(Default)]
pub struct Asked {
    all: bool,
    named: BTreeSet<SmolStr>,
}

impl Asked {
    /// `nodes` are reached by a step called `signals`.
    pub fn under<'a>(nodes: impl IntoIterator<Item = &'a Node>) -> Self {
        let mut asked = Self::default();
        for node in nodes {
            let reads_used = |source: &Node| source.whole || source.children.iter().any(|(field, _)| field == "used");
            asked.all |= node.whole;
            asked
                .named
                .extend(node.children.iter().filter(|(_, source)| reads_used(source)).map(|(name, _)| name.clone()));
        }
        asked
    }

    pub fn is_empty(&self) -> bool {
        !self.all && self.named.is_empty()
    }

    fn inquiries(&self, rules: &Rules, identity: &Identity, address: IpAddr) -> Vec<Inquiry> {
        let sources = rules.sources.iter().filter(|source| self.all || self.named.contains(source.name()));
        sources.filter_map(|source| inquiry(source, identity, address)).collect()
    }
}

impl Rules {
    /// Whether a decision can have to wait for a context provider.
    pub fn ask_providers(&self) -> bool {
        !self.uses.asked.is_empty() && self.sources.iter().any(SourceConfig::is_asked)
    }
}

impl<'a> Slice<'a> {
    /// A question without a request has no network to ask about.
    pub(super) fn need_answers(&mut self, asked: &Asked) {
        let Some(request) = self.question.request.filter(|_| !asked.is_empty()) else { return };
        for inquiry in asked.inquiries(self.rules, self.question.identity, request.address) {
            if !self.inquiries.contains(&inquiry) {
                let expires = self.facts.answers.get(&inquiry).map(|answer| answer.expires);
                self.until = self.until.min(expires.filter(|end| *end > self.now).unwrap_or(NEVER));
                self.reads.push(FactKey::answer(&inquiry));
                self.inquiries.push(inquiry);
            }
        }
    }

    /// Notes as read all answers that any rule could need, without needing them. An open stream's are asked for again.
    pub(super) fn keep_answers_fresh(&mut self) {
        let asked = &self.rules.uses.asked;
        let Some(request) = self.question.request.filter(|_| !asked.is_empty()) else { return };
        self.reads
            .extend(asked.inquiries(self.rules, self.question.identity, request.address).iter().map(FactKey::answer));
    }

    pub(super) fn lacks_an_answer(&mut self) -> bool {
        let is_open =
            |inquiry: &&Inquiry| self.facts.answers.get(*inquiry).is_none_or(|answer| answer.expires <= self.now);
        let Some(open) = self.inquiries.iter().find(is_open) else { return false };
        self.seen.insert(0, ("error".into(), Some(format!("there is no current answer from {}", open.source).into())));
        true
    }

    /// A source that has nothing to say is left out.
    pub(super) fn signals(&mut self) -> Value {
        let (identity, rules) = (self.question.identity, self.rules);
        let sources = rules.sources.iter().filter(|source| source.speaks_of(&identity.issuer));
        let said = sources.map(|source| (source.name().clone(), self.said_by(source)));
        value::record(
            said.filter(|(_, fields)| !fields.is_empty()).map(|(name, fields)| (name, value::record(fields))).collect(),
        )
    }

    fn said_by(&mut self, source: &SourceConfig) -> Record {
        let (mut fields, mut updated) = (Record::new(), Record::new());
        for (field, signal) in self.counting(source) {
            fields.extend(value::from_untrusted(&signal.value).map(|value| (field.clone(), value)));
            updated.insert(field.clone(), signal.at_ms.div_euclid(1000).into());
        }
        fields.extend((!updated.is_empty()).then(|| ("updated".into(), value::record(updated))));
        if let Some(hearsay) = self.facts.hearsay(uid::id(&self.question.identity.uid), source.url()) {
            for trace in Trace::ALL {
                let seen: Vec<_> =
                    hearsay.sightings(trace).iter().filter(|each| each.is_remembered(self.now)).collect();
                self.until = seen.iter().map(|each| each.forgotten()).fold(self.until, i64::min);
                let values = || Value::set(seen.iter().map(|each| each.value.clone().into()), None);
                fields.extend((!seen.is_empty()).then(|| (trace.fields().0.name().into(), values())));
            }
            fields.extend(self.used(source, hearsay).map(|used| ("used".into(), used)));
        }
        fields.extend(self.is_silent(source).map(|silent| ("silent".into(), silent.into())));
        fields
    }

    /// For each field the most severe of those on the subject, its devices and this session; of equals, the newest.
    fn counting(&mut self, source: &SourceConfig) -> BTreeMap<&'a SmolStr, &'a Signal> {
        let (identity, facts, mut counting) = (self.question.identity, self.facts, BTreeMap::<_, &Signal>::new());
        let aliases =
            identity.aliases.iter().map(|alias| (format!("{}#{alias}", identity.issuer), identity.has_proven(alias)));
        for (key, is_proven) in aliases.chain([(uid::id(&identity.uid).to_owned(), true)]) {
            self.reads.push(FactKey::record::<Dossier>(&key));
            for signal in facts.hearsay(&key, source.url()).iter().flat_map(|hearsay| &hearsay.signals) {
                let end = source
                    .max_age
                    .map_or(NEVER, |age| signal.at_ms.div_euclid(1000).saturating_add(age.whole_seconds()));
                let is_own = |id: &SmolStr| *id == identity.session || Some(id) == identity.token_id.as_ref();
                let applies = signal.session.as_ref().is_none_or(is_own);
                if applies && end > self.now && (is_proven || signal.severity() > 0) {
                    self.until = self.until.min(end);
                    let kept = counting.entry(&signal.field).or_insert(signal);
                    *kept = std::cmp::max_by_key(*kept, signal, |each| (each.severity(), each.at_ms));
                }
            }
        }
        counting
    }

    /// A withdrawal counts at once, whatever was answered before.
    fn used(&self, source: &SourceConfig, hearsay: &Hearsay) -> Option<Value> {
        let inquiry = inquiry(source, self.question.identity, self.question.request?.address)?;
        let answer = self.facts.answers.get(&inquiry).filter(|answer| answer.expires > self.now)?;
        let parts = [("ip", Field::UsedIp, answer.ip), ("device", Field::UsedDevice, answer.device)];
        let granted = parts.into_iter().filter(|(_, field, _)| hearsay.link.granted.contains(field));
        let used: Record = granted.filter_map(|(name, _, is_usual)| Some((name.into(), is_usual?.into()))).collect();
        (!used.is_empty()).then(|| value::record(used))
    }

    /// A sign of life only puts the silence off, so it need not have anything decided again: the clock will.
    fn is_silent(&mut self, source: &SourceConfig) -> Option<bool> {
        let patience = source.silent_after?.whole_seconds();
        self.reads.push(FactKey::silence(source.url()));
        let from =
            self.facts.record::<Heard>(source.url()).map(|heard| heard.at + patience).filter(|from| *from > self.now);
        self.until = self.until.min(from.unwrap_or(NEVER));
        Some(from.is_none())
    }
}

fn inquiry(source: &SourceConfig, identity: &Identity, address: IpAddr) -> Option<Inquiry> {
    (source.is_asked() && source.speaks_of(&identity.issuer)).then(|| Inquiry {
        subject: uid::id(&identity.uid).into(),
        source: source.url().into(),
        network: network_of(address).to_smolstr(),
        device: identity.device(),
    })
}
