//! The sessions listing: each session's streams on every node, and on what grounds they are open.

use std::collections::BTreeMap;
use std::ops::Bound;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use parking_lot::MutexGuard;
use serde::{Deserialize, Serialize};
use serde_json::{Value as Json, json};
use smol_str::SmolStr;

use super::grant::{Held, State};
use super::nodes::Question;
use super::sessions::{Session, SessionKey};
use super::{Monitor, Snapshot};
use crate::clock::{self, Unix};
use crate::routing::{MqttAction, Subscription};

/// A search lets go of the index after this many, so that no change waits for its end.
const SEARCHED_AT_ONCE: usize = 2048;

#[derive(Clone, Serialize, Deserialize)]
pub struct SessionQuery {
    pub issuer: Option<String>,
    pub subject: Option<String>,
    /// Part of `issuer/subject` or of the session's id, in lower case.
    pub search: String,
    /// Leaves out those that have only made plain requests.
    pub only_with_streams: bool,
    /// How many of each one's open streams are described.
    pub streams: usize,
    /// The `next` of the page before.
    pub after: Option<String>,
    pub limit: usize,
}

/// One node's first sessions that match: one more than the limit, if there are so many.
#[derive(Serialize, Deserialize)]
pub(super) struct Page {
    sessions: Vec<(SessionKey, Listed)>,
    total: usize,
}

#[derive(Default, Serialize, Deserialize)]
struct Listed {
    last_seen: Unix,
    count: usize,
    streams: Vec<Json>,
    ended: Vec<Json>,
}

impl SessionQuery {
    /// `name` is room to work in.
    fn wants(&self, SessionKey(issuer, subject, id): &SessionKey, session: &Session, name: &mut String) -> bool {
        let mut is_found = || {
            name.clear();
            name.extend([issuer, "/", subject, "\n", id]);
            if name.is_ascii() {
                name.make_ascii_lowercase()
            } else {
                *name = name.to_lowercase()
            }
            name.contains(&self.search)
        };
        self.issuer.as_ref().is_none_or(|wanted| issuer == wanted)
            && self.subject.as_ref().is_none_or(|wanted| subject == wanted)
            && !(self.only_with_streams && session.open.is_empty() && session.ended.is_empty())
            && (self.search.is_empty() || is_found())
    }
}

impl Listed {
    /// Adds another node's part of the same session.
    fn add(&mut self, other: Self, streams_shown: usize) {
        (self.last_seen, self.count) = (self.last_seen.max(other.last_seen), self.count + other.count);
        self.streams.extend(other.streams);
        self.streams.truncate(streams_shown);
        self.ended.extend(other.ended);
        self.ended.sort_by_cached_key(|stream| std::cmp::Reverse(stream.get("ended").map(Json::to_string)));
    }
}

impl Monitor {
    /// One page of `GET /v1/sessions`, over all nodes; `None` when `after` is no cursor. Blocks.
    pub fn sessions(&self, query: &SessionQuery) -> Option<Json> {
        let own = self.sessions_here(query)?;
        let (others, unreached) = self.ask::<Page>(&Question::Sessions(query.clone()));
        let (mut all, mut total) = (BTreeMap::<SessionKey, Listed>::new(), 0);
        for page in others.into_iter().chain([own]) {
            total += page.total;
            for (key, listed) in page.sessions {
                all.entry(key).or_default().add(listed, query.streams);
            }
        }
        let last = all.keys().nth(query.limit).and(all.keys().nth(query.limit.saturating_sub(1)));
        let next = last.map(|key| BASE64_URL_SAFE_NO_PAD.encode(json!(key).to_string()));
        let sessions = all.into_iter().take(query.limit).map(|(SessionKey(issuer, subject, id), listed)| {
            json!({
                "id": id,
                "issuer": issuer,
                "subject": subject,
                "last_seen": clock::format(listed.last_seen),
                "stream_count": listed.count,
                "streams": listed.streams,
                "ended": listed.ended,
            })
        });
        let members = [("sessions", sessions.collect()), ("next", json!(next)), ("total", json!(total))];
        Some(members.into_iter().chain((!unreached.is_empty()).then(|| ("unreached", json!(unreached)))).collect())
    }

    pub(super) fn sessions_here(&self, query: &SessionQuery) -> Option<Page> {
        let mut start = match &query.after {
            Some(cursor) => Bound::Excluded(serde_json::from_slice(&BASE64_URL_SAFE_NO_PAD.decode(cursor).ok()?).ok()?),
            None => Bound::Included(SessionKey(
                query.issuer.as_deref().unwrap_or_default().into(),
                query.issuer.as_ref().and(query.subject.as_deref()).unwrap_or_default().into(),
                SmolStr::default(),
            )),
        };
        let (mut index, now) = (self.index.lock(), self.clock.now());
        index.collect(&self.inboxes, now);
        let (total, mut page, mut name) = (index.sessions.all.len(), Vec::new(), String::new());
        while page.len() <= query.limit {
            let part: Vec<_> = index.sessions.all.range((start, Bound::Unbounded)).take(SEARCHED_AT_ONCE).collect();
            let Some((last, _)) = part.last() else { break };
            start = Bound::Excluded((*last).clone());
            let found = part.iter().filter(|(key, session)| query.wants(key, session, &mut name));
            page.extend(found.take(query.limit + 1 - page.len()).map(|(key, session)| {
                let open = index.grants(session.open.iter().copied().take(query.streams));
                ((*key).clone(), session.last_seen, session.open.len(), open, session.ended.clone())
            }));
            MutexGuard::bump(&mut index);
        }
        drop(index);

        let snapshot = self.snapshot.load_full();
        let sessions = page.into_iter().map(|(key, last_seen, count, open, ended)| {
            let listed = Listed {
                last_seen,
                count: if count > query.streams { count } else { open.len() },
                streams: open.iter().map(|held| self.describe(held, None, &snapshot, now)).collect(),
                ended: ended.iter().map(|(held, at)| self.describe(held, Some(*at), &snapshot, now)).collect(),
            };
            (key, listed)
        });
        Some(Page { sessions: sessions.collect(), total })
    }

    pub(super) fn describe(&self, held: &Held, ended: Option<Unix>, snapshot: &Snapshot, now: Unix) -> Json {
        let state = held.state.lock();
        let State { terms, standing, kind, .. } = &*state;
        let (http, trust) = (terms.request.http.as_ref(), standing.main.trust.as_ref());
        let target = terms.route.target(http);
        let subscriptions: Vec<_> = state
            .subscriptions
            .iter()
            .filter(|_| ended.is_none())
            .map(|each| self.describe_subscription(&state, each, snapshot, now))
            .collect();
        let is_suspended = !subscriptions.is_empty() && subscriptions.iter().all(|(suspended, _)| *suspended);
        let mut stream = json!({
            "request_id": held.id,
            "state": if ended.is_some() { "ended" } else if is_suspended { "suspended" } else { "active" },
            "protocol": kind.name(),
            "route": terms.route.name,
            "action": target.as_ref().map(|target| &target.action),
            "resource": target.as_ref().map(|target| format!("{}::{}", target.mapping.resource.kind, target.id)),
            "path": http.map(|http| http.path.as_str()),
            "ip": terms.request.address,
            "opened": clock::format(held.opened),
            "expires": clock::format(terms.caller.identity.expires),
            "score": trust.map(|trust| trust.score),
            "threshold": trust.map(|trust| trust.threshold),
            "policies": standing.main.policies().collect::<Json>(),
            "facts": standing.main.facts_seen(),
        });
        let mut add =
            |name: &str, value: Json| stream.as_object_mut().map(|members| members.insert(name.to_owned(), value));
        if let Some(cluster) = &self.cluster {
            add("node", cluster.name.as_str().into());
        }
        if let Some(mqtt) = &terms.mqtt {
            add("client_id", mqtt.client_id.as_str().into());
            add("broker_client_id", terms.caller.identity.broker_client_id(&mqtt.client_id).into());
            add("subscriptions", subscriptions.into_iter().map(|(_, described)| described).collect());
        }
        if let Some(at) = ended {
            add("ended", clock::format(at).into());
            add("reason", held.closed.get().map_or("closed", |(reason, _)| reason.name()).into());
            add("ended_by", json!(state.ending.as_ref().map(|decision| decision.explain())));
        }
        stream
    }

    /// A filter that spans resources counts as suspended while a topic that it delivered stays denied.
    fn describe_subscription(
        &self,
        state: &State,
        subscription: &Subscription,
        snapshot: &Snapshot,
        now: Unix,
    ) -> (bool, Json) {
        let denial =
            |message| state.terms.would_pass(MqttAction::Receive, message, self.remembering(snapshot, now))?.err();
        let withheld: Vec<_> = state
            .withheld
            .iter()
            .filter(|message| subscription.covers(&message.topic))
            .filter_map(|message| Some((&message.topic, denial(message)?)))
            .collect();
        let reason = denial(&subscription.filter).or(withheld.first().map(|(_, reason)| *reason));
        let (suspended, withheld) = (reason.is_some(), Vec::from_iter(withheld.iter().map(|(topic, _)| topic)));
        let state = if suspended { "suspended" } else { "active" };
        (
            suspended,
            json!({"filter": subscription.written, "qos": subscription.filter.qos, "state": state, "reason": reason, "withheld": withheld}),
        )
    }
}
