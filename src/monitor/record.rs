//! What decisions and cuts leave behind: metrics, audit lines, observed behaviour, the shadow's opinion.

use std::borrow::Cow;
use std::sync::atomic::Ordering;
use std::sync::{Arc, LazyLock};
use std::time::Instant;

use super::grant::State;
use super::line::Line;
use super::terms::Standing;
use super::{Monitor, Remedy, Snapshot, Terms};
use crate::clock::Unix;
use crate::decision::{Decision, Question};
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
        let line =
            Line { route, from: Some(request), detail: refusal.detail.as_deref(), ..Line::of(id, Err(refusal.reason)) };
        self.log(&line, Attachment::default());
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
            let line = Line { what: Some(question), why: Some(decision), ..Line::about(id, terms, verdict) };
            self.log(&line, attach(decision, question.request, verdict));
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
            who: Some(question.identity),
            what: Some(question),
            from: question.request,
            why: Some(decision),
            ..Line::of(id, verdict)
        };
        self.log(&line, attach(decision, question.request, verdict));
    }

    fn log(&self, line: &Line<'_>, attachment: Attachment) {
        let attachment = Attachment { is_refusal: line.verdict.is_err(), ..attachment };
        self.audit.record_with("decision", line.origin(), attachment, |out| line.write(out));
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
        let Some(rules) = &snapshot.shadow else { return };
        let decision = self.memo.decide(question, rules, &snapshot.facts, now);
        let [enforced, shadow] = [enforced, decision.verdict].map(reason::outcome);
        if shadow != enforced {
            METRICS.shadow_differences.with_label_values(&[terms.route.name.as_str(), enforced, shadow]).inc();
            let line = Line { what: Some(question), why: Some(&decision), ..Line::about(id, terms, decision.verdict) };
            // Each MQTT message can bring one, so they count like refusals.
            let attachment = Attachment { is_refusal: true, ..Attachment::default() };
            self.audit.record_with("shadow", line.origin(), attachment, |out| {
                line.write(out);
                out.text("enforced", enforced);
            });
        }
    }

    pub(super) fn record_cut(&self, id: RequestId, state: &State, reason: Reason, since: Instant) {
        METRICS.cuts.with_label_values(&[reason.name()]).inc();
        METRICS.cut_delay.observe(since.elapsed().as_secs_f64());
        let line = Line { why: state.ending.as_deref(), ..Line::about(id, &state.terms, Err(reason)) };
        let attachment =
            state.ending.as_ref().map(|decision| attach(decision, Some(&state.terms.request), Err(reason)));
        self.audit.record_with("cut", line.origin(), attachment.unwrap_or_default(), |out| {
            line.write(out);
            out.text("protocol", state.kind.name());
        });
    }
}

fn attach(decision: &Arc<Decision>, request: Option<&Request>, verdict: Verdict) -> Attachment {
    // A condition may have seen the path, and then the decision holds a copy.
    let path = request.and_then(|request| request.http.as_ref()).map_or(0, |http| http.path.as_str().len());
    let weight = decision.weight() + path;
    Attachment { is_routine: verdict.is_ok(), is_refusal: false, weight, grounds: Some(decision.clone()) }
}
