//! What decisions and cuts leave behind: metrics, audit lines, observed behaviour, the shadow's opinion.

use std::borrow::Cow;
use std::net::IpAddr;
use std::sync::atomic::Ordering;
use std::sync::{Arc, LazyLock};
use std::time::Instant;

use serde::Serialize;

use super::grant::State;
use super::terms::Standing;
use super::{Monitor, Remedy, Snapshot, Terms};
use crate::clock::Unix;
use crate::decision::{Decision, Question};
use crate::facts::{EntityType, Identity};
use crate::identity::{Basis, Lack};
use crate::net::UpstreamError;
use crate::reason::{self, Reason, Verdict};
use crate::routing::{Request, Route, Target};
use crate::telemetry::{Attachment, DecisionCounters, METRICS, RequestId};

/// How stale a session's `last_seen` may be.
const ANNOUNCE_EVERY: i64 = 10;

/// Why a request was turned away.
#[derive(Debug)]
pub struct Refusal {
    pub reason: Reason,
    /// For the audit log. The client sees it only when its request was malformed.
    pub detail: Option<Cow<'static, str>>,
    /// For `step_up`, the sign-in that would do.
    pub remedy: Option<Remedy>,
    pub lacks: Option<Lack>,
    /// Seconds.
    pub retry_after: Option<u32>,
}

#[derive(Default, Serialize)]
#[serde(bound = "")]
struct Line<'a> {
    request_id: Option<RequestId>,
    outcome: Option<&'static str>,
    reason: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    route: Option<&'a str>,
    #[serde(flatten)]
    who: Option<Who<'a>>,
    #[serde(flatten)]
    what: Option<What<'a>>,
    #[serde(flatten)]
    from: Option<Origin<'a>>,
    #[serde(flatten)]
    why: Option<Why<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    detail: Option<&'a str>,
}

#[derive(Serialize)]
struct Who<'a> {
    issuer: &'a str,
    subject: &'a str,
    session: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    client_id: Option<&'a str>,
    /// Its fingerprint.
    #[serde(skip_serializing_if = "Option::is_none")]
    certificate: Option<&'a str>,
}

#[derive(Serialize)]
struct What<'a> {
    action: &'a str,
    resource: Resource<'a>,
    #[serde(skip_serializing_if = "Option::is_none")]
    topic: Option<&'a str>,
}

/// The query is left out, as it may hold secrets.
#[derive(Serialize)]
struct Origin<'a> {
    ip: IpAddr,
    #[serde(skip_serializing_if = "Option::is_none")]
    method: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    path: Option<&'a str>,
}

#[derive(Serialize)]
struct Why<'a> {
    policies: Policies<'a>,
    score: Option<u8>,
    threshold: Option<u8>,
}

struct Resource<'a>(&'a EntityType, &'a str);
struct Policies<'a>(&'a Decision);

impl Refusal {
    pub fn because(reason: Reason, detail: impl Into<Cow<'static, str>>) -> Self {
        Self { detail: Some(detail.into()), ..reason.into() }
    }
}

impl From<Reason> for Refusal {
    fn from(reason: Reason) -> Self {
        Self { reason, detail: None, remedy: None, lacks: None, retry_after: None }
    }
}

impl Monitor {
    pub fn record_refusal(&self, id: RequestId, request: &Request, route: Option<&Route>, refusal: &Refusal) {
        static UNROUTED: LazyLock<DecisionCounters> = LazyLock::new(|| DecisionCounters::new(""));
        route.map_or(&*UNROUTED, |route| &route.counters).count(Err(refusal.reason), 1);
        let route = route.map(|route| route.name.as_str());
        self.audit.record(
            "decision",
            &Line {
                route,
                from: Some(request.into()),
                detail: refusal.detail.as_deref(),
                ..Line::of(id, Err(refusal.reason))
            },
        );
    }

    /// The cause goes to the audit log, which no request waits for.
    pub fn record_upstream_error(&self, id: RequestId, route: &Route, error: &UpstreamError) {
        METRICS.upstream_errors.with_label_values(&[route.name.as_str(), error.reason().name()]).inc();
        let line = serde_json::json!({"request_id": id, "route": route.name, "reason": error.reason(), "detail": error.to_string()});
        self.audit.record("upstream_error", &line);
    }

    pub(super) fn record_request(
        &self,
        snapshot: &Snapshot,
        id: RequestId,
        terms: &Terms,
        target: &Target<'_>,
        standing: &Standing,
        now: Unix,
    ) {
        let question = terms.question(target, None);
        terms.route.counters.count(standing.verdict, 1);
        if let Some(trust) = &standing.main.trust {
            METRICS.trust_score.observe(trust.score.into());
        }
        self.log_decision(snapshot, id, terms, &question, standing.verdict, standing.deciding());
        if matches!(terms.caller.basis, Basis::Public) {
            return;
        }
        self.observe(snapshot, terms, standing.verdict, now);
        if !standing.verdict.is_err_and(Reason::is_credential) {
            self.note_visitor(
                snapshot,
                &terms.caller.identity,
                standing.verdict.is_ok().then_some(terms.request.address),
            );
        }
        self.consult_shadow(snapshot, id, terms, &question, standing.main.verdict, now);
        let announced = &terms.caller.announced;
        if announced.load(Ordering::Relaxed).abs_diff(now) >= ANNOUNCE_EVERY.unsigned_abs() {
            announced.store(now, Ordering::Relaxed);
            self.inboxes.lock_mine().seen.push(terms.caller.clone());
        }
    }

    pub(super) fn log_decision(
        &self,
        snapshot: &Snapshot,
        id: RequestId,
        terms: &Terms,
        question: &Question<'_>,
        verdict: Verdict,
        decision: &Arc<Decision>,
    ) {
        if verdict.is_err() || snapshot.site.config.settings.audit.allowed != Some(false) {
            let line = Line {
                what: Some(question.into()),
                why: Some((&**decision).into()),
                ..Line::about(id, terms, verdict)
            };
            self.audit.record_with("decision", &line, attach(decision, question.request, verdict));
        }
    }

    pub(super) fn log_errand(
        &self,
        id: RequestId,
        question: &Question<'_>,
        verdict: Verdict,
        decision: &Arc<Decision>,
    ) {
        let line = Line {
            who: Some(question.identity.into()),
            what: Some(question.into()),
            from: question.request.map(Origin::from),
            why: Some((&**decision).into()),
            ..Line::of(id, verdict)
        };
        self.audit.record_with("decision", &line, attach(decision, question.request, verdict));
    }

    /// Being asked to step up is no denial: it would keep down the very score that caused it.
    pub(super) fn observe(&self, snapshot: &Snapshot, terms: &Terms, verdict: Verdict, now: Unix) {
        if snapshot.observes_behaviour() && !verdict.is_err_and(Reason::is_credential) {
            self.observer.note(
                &terms.caller.identity,
                terms.request.address,
                verdict.is_err_and(Reason::is_policy),
                now,
            );
        }
    }

    pub(super) fn consult_shadow(
        &self,
        snapshot: &Snapshot,
        id: RequestId,
        terms: &Terms,
        question: &Question<'_>,
        enforced: Verdict,
        now: Unix,
    ) {
        #[derive(Serialize)]
        struct Difference<'a> {
            #[serde(flatten)]
            shadow: Line<'a>,
            enforced: &'static str,
        }
        let Some(rules) = &snapshot.shadow else { return };
        let decision = self.memo.decide(question, rules, &snapshot.facts, now);
        let [enforced, shadow] = [enforced, decision.verdict].map(reason::outcome);
        if shadow != enforced {
            METRICS.shadow_differences.with_label_values(&[terms.route.name.as_str(), enforced, shadow]).inc();
            let shadow = Line {
                what: Some(question.into()),
                why: Some((&*decision).into()),
                ..Line::about(id, terms, decision.verdict)
            };
            self.audit.record("shadow", &Difference { shadow, enforced });
        }
    }

    pub(super) fn record_cut(&self, id: RequestId, state: &State, reason: Reason, since: Instant) {
        #[derive(Serialize)]
        struct Ended<'a> {
            #[serde(flatten)]
            line: Line<'a>,
            protocol: &'static str,
        }
        METRICS.cuts.with_label_values(&[reason.name()]).inc();
        METRICS.cut_delay.observe(since.elapsed().as_secs_f64());
        let line = Line { why: state.ending.as_deref().map(Why::from), ..Line::about(id, &state.terms, Err(reason)) };
        let attachment =
            state.ending.as_ref().map(|decision| attach(decision, Some(&state.terms.request), Err(reason)));
        self.audit.record_with("cut", &Ended { line, protocol: state.kind.name() }, attachment.unwrap_or_default());
    }
}

fn attach(decision: &Arc<Decision>, request: Option<&Request>, verdict: Verdict) -> Attachment {
    // A condition may have seen the path, and then the decision holds a copy.
    let path = request.and_then(|request| request.http.as_ref()).map_or(0, |http| http.path.as_str().len());
    Attachment { is_routine: verdict.is_ok(), weight: decision.weight() + path, grounds: Some(decision.clone()) }
}

impl<'a> Line<'a> {
    fn of(id: RequestId, verdict: Verdict) -> Self {
        Self {
            request_id: Some(id),
            outcome: Some(reason::outcome(verdict)),
            reason: reason::name(verdict),
            ..Self::default()
        }
    }

    fn about(id: RequestId, terms: &'a Terms, verdict: Verdict) -> Self {
        let client_id = terms.mqtt.as_ref().map(|mqtt| mqtt.client_id.as_str());
        let who = Who { client_id, ..(&terms.caller.identity).into() };
        Self {
            route: Some(&terms.route.name),
            who: (!matches!(terms.caller.basis, Basis::Public)).then_some(who),
            from: Some((&terms.request).into()),
            ..Self::of(id, verdict)
        }
    }
}

impl<'a> From<&'a Identity> for Who<'a> {
    fn from(Identity { issuer, subject, session, certificate, .. }: &'a Identity) -> Self {
        let certificate = certificate.as_ref().map(|certificate| certificate.holder.session.as_str());
        Self { issuer, subject, session, client_id: None, certificate }
    }
}

impl<'a> From<&'a Request> for Origin<'a> {
    fn from(request: &'a Request) -> Self {
        let http = request.http.as_ref();
        Self {
            ip: request.address,
            method: http.map(|http| http.method.as_str()),
            path: http.map(|http| http.path.as_str()),
        }
    }
}

impl<'a> From<&'a Question<'a>> for What<'a> {
    fn from(Question { target, mqtt, .. }: &'a Question<'a>) -> Self {
        let topic = mqtt.and_then(|mqtt| mqtt.message).map(|message| message.topic);
        Self { action: &target.action, resource: Resource(&target.mapping.resource.kind, &target.id), topic }
    }
}

impl<'a> From<&'a Decision> for Why<'a> {
    fn from(decision: &'a Decision) -> Self {
        let trust = decision.trust.as_ref();
        Self {
            policies: Policies(decision),
            score: trust.map(|trust| trust.score),
            threshold: trust.map(|trust| trust.threshold),
        }
    }
}

impl Serialize for Resource<'_> {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&format_args!("{}::{}", self.0, self.1))
    }
}

impl Serialize for Policies<'_> {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.0.policies())
    }
}
