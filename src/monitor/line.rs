//! The audit line of a decision or a cut.

use serde::{Serialize, Serializer};

use super::Terms;
use crate::decision::{Decision, Question};
use crate::facts::Identity;
use crate::identity::Basis;
use crate::reason::{self, Reason, Verdict};
use crate::routing::Request;
use crate::telemetry::{Members, Origin, RequestId};

pub struct Line<'a> {
    pub id: RequestId,
    pub verdict: Verdict,
    pub route: Option<&'a str>,
    pub who: Option<&'a Identity>,
    pub client_id: Option<&'a str>,
    pub what: Option<&'a Question<'a>>,
    pub from: Option<&'a Request>,
    pub why: Option<&'a Decision>,
    pub detail: Option<&'a str>,
}

struct Policies<'a>(&'a Decision);

impl<'a> Line<'a> {
    pub fn of(id: RequestId, verdict: Verdict) -> Self {
        Self { id, verdict, route: None, who: None, client_id: None, what: None, from: None, why: None, detail: None }
    }

    pub fn about(id: RequestId, terms: &'a Terms, verdict: Verdict) -> Self {
        Self {
            route: Some(&terms.route.name),
            who: (!matches!(terms.caller.basis, Basis::Public)).then_some(&terms.caller.identity),
            client_id: terms.mqtt.as_ref().map(|mqtt| mqtt.client_id.as_str()),
            from: Some(&terms.request),
            ..Self::of(id, verdict)
        }
    }

    /// The caller that it is counted against.
    pub fn origin(&self) -> Origin<'a> {
        match (self.who, self.from) {
            (Some(Identity { issuer, subject, .. }), _) if !self.verdict.is_err_and(Reason::is_credential) => {
                Origin::Subject { issuer, subject }
            }
            // A dead credential costs its subject nothing, or a stolen token could use up her share.
            (_, Some(request)) => Origin::address(request.address),
            (_, None) => Origin::Gateway("decision"),
        }
    }

    pub fn write(&self, out: &mut Members<'_>) {
        out.text("request_id", self.id.as_str());
        out.text("outcome", reason::outcome(self.verdict));
        out.text("reason", reason::name(self.verdict));
        out.text("route", self.route);
        if let Some(Identity { issuer, subject, session, certificate, .. }) = self.who {
            out.text("issuer", issuer.as_str());
            out.text("subject", subject.as_str());
            out.text("session", session.as_str());
            out.text("client_id", self.client_id);
            // Its fingerprint.
            out.text("certificate", certificate.as_ref().map(|certificate| certificate.holder.session.as_str()));
        }
        if let Some(Question { target, mqtt, .. }) = self.what {
            out.text("action", target.action.as_str());
            out.shown("resource", format_args!("{}::{}", target.mapping.resource.kind, target.id));
            out.text("topic", mqtt.and_then(|mqtt| mqtt.message).map(|message| message.topic));
        }
        // The query is left out, as it may hold secrets.
        if let Some(Request { address, http }) = self.from {
            out.value("ip", address);
            out.text("method", http.as_ref().map(|http| http.method.as_str()));
            out.text("path", http.as_ref().map(|http| http.path.as_str()));
        }
        if let Some(decision) = self.why {
            out.value("policies", &Policies(decision));
            out.value("score", &decision.trust.as_ref().map(|trust| trust.score));
            out.value("threshold", &decision.trust.as_ref().map(|trust| trust.threshold));
        }
        out.text("detail", self.detail.or_else(|| self.why?.unread()));
    }
}

impl Serialize for Policies<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.0.policies())
    }
}
