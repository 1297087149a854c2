use std::collections::HashSet;
use std::path::Path;

use cedar_policy::{Authorizer, Context, Entities, PolicySet};
use fastrand::Rng;
use jiff::tz::TimeZone;
use serde_json::{Value as Json, json};

use super::testing::{self, DEVICES, START, SUBJECTS, ZONE, pick};
use super::*;
use crate::config::{Loader, Place, Source};
use crate::facts::uid::{self, Reference};
use crate::facts::{Claim, Document, Uid};
use crate::routing::{HttpRequest, Mapping};

fn compile(policies: &str, trust: &str) -> Result<Rules, String> {
    let (source, mut loader) = (|name, text: &str| Source::new(Path::new(name), text.to_owned()), Loader::default());
    let rules = Rules::compile(
        vec![source("p.cedar", policies)],
        [Some(source("trust.toml", trust)), None],
        TimeZone::get(ZONE).unwrap(),
        None,
        &mut loader,
    );
    if loader.failed() { Err(loader.problems[0].to_string()) } else { Ok(rules) }
}

fn identity(name: &str, claims: &Json) -> Identity {
    let groups = claims["groups"]
        .as_array()
        .into_iter()
        .flatten()
        .map(|group| uid::new(&uid::GROUP, format!("city/{}", group.as_str().unwrap())));
    let named = Identity::named(uid::new(&uid::SUBJECT, format!("city/{name}")));
    Identity { claims: Claim::new(claims).unwrap(), groups: groups.collect(), authenticated: Some(START), ..named }
}

fn devices() -> Mapping {
    let mut mapping = Mapping::direct(&uid::parse("Device::lamp").unwrap(), Place::file(Path::new("test")));
    mapping.attributes.extend([("kind".into(), "lamp".into()), ("level".into(), 1.into())]);
    mapping
}

/// Alice reads the lamp.
fn ask(rules: &Rules, claims: &Json, facts: &Facts, now: Unix) -> Decision {
    let (identity, mapping) = (identity("alice", claims), devices());
    decide(
        &Question {
            identity: &identity,
            target: &mapping.target(Vec::new(), "read"),
            request: None,
            mqtt: None,
            overlay: None,
        },
        rules,
        facts,
        now,
    )
}

struct Case<'a> {
    identity: &'a Identity,
    target: Target<'a>,
    request: Request,
}

impl Case<'_> {
    fn question(&self) -> Question<'_> {
        Question {
            identity: self.identity,
            target: &self.target,
            request: Some(&self.request),
            mqtt: None,
            overlay: None,
        }
    }

    /// The contract, spelled out on plain Cedar with all entities and the whole context: each policy's
    /// result, `None` where it fails.
    fn by_plain_cedar(&self, policies: &PolicySet, facts: &Facts, now: Unix) -> Vec<Option<bool>> {
        let stored = |uid: &Uid| facts.entity(uid).map(|entity| entity.document(now)).unwrap_or_default();
        let (principal, action, resource) =
            (&self.identity.uid, uid::new(&uid::ACTION, &*self.target.action), self.target.resource());
        let mut documents: std::collections::HashMap<Uid, Document> =
            facts.entities().map(|(uid, _)| (uid.clone(), stored(uid))).collect();
        for name in SUBJECTS {
            let subject = documents.entry(uid::new(&uid::SUBJECT, format!("city/{name}"))).or_default();
            subject.attrs.extend([("issuer".into(), json!("city")), ("sub".into(), json!(name))]);
        }
        let subject = documents.entry(principal.clone()).or_default();
        subject.attrs.insert("claims".into(), self.identity.claims.to_json());
        subject.parents.extend(self.identity.groups.iter().map(Reference::from));
        let object = &mut documents.entry(resource.clone()).or_default().attrs;
        object.insert("params".into(), json!({"id": self.target.id}));
        object.entry("kind").or_insert(json!("lamp"));
        object.entry("level").or_insert(json!(1));
        let mut on_action = stored(&action).attrs;
        on_action.extend(
            object.get("actions").and_then(|all| all[&*self.target.action].as_object().cloned()).unwrap_or_default(),
        );

        let time = jiff::Timestamp::from_second(now).unwrap();
        let (local, http) = (time.in_tz(ZONE).unwrap(), self.request.http.as_ref().unwrap());
        let context = json!({
            "env": facts.environment.document(now).attrs,
            "action": on_action,
            "time": {
                "now": {"__extn": {"fn": "datetime", "arg": time.to_string()}},
                "unix": now,
                "hour": local.hour(),
                "minute_of_day": i64::from(local.hour()) * 60 + i64::from(local.minute()),
                "weekday": local.weekday().to_monday_one_offset(),
            },
            "request": {"method": http.method.as_str(), "path": http.path.as_str(), "ip": {"__extn": {"fn": "ip", "arg": self.request.address}}},
            "auth": {"age": now - START},
            "trust": {"score": 50},
        });
        let entities = documents.iter().map(|(uid, document)| json!({"uid": Reference::from(uid), "attrs": document.attrs, "parents": document.parents}));
        let entities = Entities::from_json_value(entities.collect(), None).unwrap();
        let [principal, action, resource] = [principal, &action, &resource].map(|uid| uid.clone().into());
        let request = cedar_policy::Request::new(
            principal,
            action,
            resource,
            Context::from_json_value(context, None).unwrap(),
            None,
        )
        .unwrap();

        let answer = Authorizer::new().is_authorized(&request, policies, &entities);
        let failed: HashSet<_> = answer
            .diagnostics()
            .errors()
            .map(|cedar_policy::AuthorizationError::PolicyEvaluationError(error)| error.policy_id().to_string())
            .collect();
        let matched: HashSet<_> = answer.diagnostics().reason().map(ToString::to_string).collect();
        (0..policies.num_of_policies())
            .map(|n| format!("policy{n}"))
            .map(|id| (!failed.contains(&id)).then(|| matched.contains(&id)))
            .collect()
    }
}

#[test]
fn index_slice_memo_and_timing_agree_with_plain_cedar() {
    let (mut verdicts, mut remembered) = (HashSet::new(), 0);
    for seed in 0..40 {
        let rng = &mut Rng::with_seed(seed);
        let policies = testing::policies(rng);
        let rules = compile(&testing::text(&policies), "").unwrap();
        // As permits, Cedar reports on every one of them.
        let plain: PolicySet = testing::text(&policies).replace("forbid", "permit").parse().unwrap();
        let identities = SUBJECTS.map(|name| {
            identity(name, &json!({"rank": rng.u8(..2), "groups": Vec::from_iter(rng.bool().then_some("g0"))}))
        });
        let (memo, mapping, mut facts, mut now) = (Memo::default(), devices(), Facts::default(), START);
        let case = |rng: &mut Rng| {
            let (device, (method, action)) =
                (pick(rng, &DEVICES), [("GET", "read"), ("HEAD", "read"), ("PUT", "write")][rng.usize(..3)]);
            let http =
                HttpRequest::new(method.parse().unwrap(), "city", format!("/{}", pick(rng, &DEVICES)).as_bytes())
                    .unwrap();
            let target = Target {
                mapping: &mapping,
                id: device.into(),
                params: vec![("id".into(), device.into())],
                action: action.into(),
            };
            Case {
                identity: &identities[rng.usize(..3)],
                target,
                request: Request { http: Some(http), address: pick(rng, &["127.0.0.1", "192.0.2.1"]).parse().unwrap() },
            }
        };
        let cases: Vec<_> = (0..6).map(|_| case(rng)).collect();

        for round in 0..30 {
            let mut draft = facts.draft();
            (0..if round == 0 { 25 } else { 1 }).for_each(|_| testing::change(rng, &mut draft, now));
            let change = draft.finish();
            memo.forget(&change.touched, change.facts.generation);
            facts = change.facts;
            now += if rng.u8(..3) == 0 { testing::step(rng) } else { 0 };

            for (number, case) in cases.iter().enumerate() {
                let context = format!("seed {seed}, round {round}, case {number}:\n{}", testing::text(&policies));
                let results = |decision: &Decision| {
                    let mut results = vec![Some(false); policies.len()];
                    decision.findings.iter().for_each(|finding| {
                        results[finding.policy.place.line.unwrap() - 1] = finding.result.as_ref().ok().copied()
                    });
                    results
                };
                let (fresh, memoized) =
                    (decide(&case.question(), &rules, &facts, now), memo.decide(&case.question(), &rules, &facts, now));
                assert_eq!(
                    (results(&memoized), memoized.verdict),
                    (results(&fresh), fresh.verdict),
                    "the memo differs; {context}"
                );
                remembered += usize::from(Arc::ptr_eq(&memoized, &memo.decide(&case.question(), &rules, &facts, now)));
                for later in [fresh.until.min(now + 200_000) - 1, rng.i64(now..fresh.until.min(now + 200_000))] {
                    assert_eq!(
                        results(&decide(&case.question(), &rules, &facts, later)),
                        results(&fresh),
                        "it turns at {later}, before `until`; {context}"
                    );
                }
                if number == round % cases.len() {
                    let expected = case.by_plain_cedar(&plain, &facts, now);
                    assert_eq!(results(&fresh), expected, "plain Cedar differs; {context}");
                    let any = |effect, result| {
                        policies.iter().zip(&expected).any(|(policy, got)| policy.0 == effect && *got == result)
                    };
                    let verdict = match () {
                        () if any("forbid", Some(true)) => Err(Reason::Forbidden),
                        () if any("forbid", None) => Err(Reason::PolicyError),
                        () if any("permit", Some(true)) => Ok(()),
                        () => Err(Reason::NoPermit),
                    };
                    assert_eq!(fresh.verdict, verdict, "{context}");
                    verdicts.insert(verdict);
                }
            }
        }
    }
    assert_eq!((verdicts.len(), remembered), (4, 40 * 30 * 6), "every verdict occurs, and the memo is used");
}

#[test]
fn a_decision_lasts_until_the_clock_can_turn_it_and_is_not_polled() {
    let until = |condition: &str, now: &str| {
        let rules = compile(&format!("permit(principal, action, resource) when {{ {condition} }};"), "").unwrap();
        crate::clock::format(
            ask(&rules, &json!({}), &Facts::default(), now.parse::<jiff::Timestamp>().unwrap().as_second()).until,
        )
    };
    let cases = [
        ("context.time.minute_of_day < 18 * 60", "2026-06-01T15:50:07Z", "2026-06-01T16:00:00Z"),
        ("context.auth.age < 300", "2026-10-25T00:31:00Z", "2026-10-25T00:35:00Z"),
        ("context.time.now < datetime(\"2026-06-02\")", "2026-06-01T15:50:07Z", "2026-06-02T00:00:00Z"),
        ("context.time.weekday < 6", "2026-06-01T15:50:07Z", "2026-06-01T22:00:00Z"),
        // The clocks go forward, then back, at 01:00 UTC.
        ("context.time.minute_of_day < 150", "2026-03-29T00:50:00Z", "2026-03-29T01:00:00Z"),
        ("context.time.minute_of_day >= 150", "2026-10-25T00:45:00Z", "2026-10-25T01:00:00Z"),
        ("context.time.unix > 5 && context has time.unix", "2026-06-01T15:50:07Z", "never"),
        ("resource has until && context.time.unix < resource.until", "2026-06-01T15:50:07Z", "never"),
    ];
    for (condition, now, expected) in cases {
        assert_eq!(until(condition, now), expected, "{condition}");
    }
}

#[test]
fn the_score_is_the_best_known_authentication_plus_signals() {
    let trust = r#"
        base = 40
        base_claim = "match"
        methods = { pwd = 60, HWK = 95 }
        [[signal]]
        name = "guest"
        when = 'principal.claims.guest'
        points = -30
        [[signal]]
        name = "staff"
        when = 'principal.claims.staff'
        points = 20
        [[threshold]]
        name = "night"
        when = 'principal.claims.night'
        tier = "Critical"
    "#;
    let rules = compile("permit(principal, action, resource);", trust).unwrap();
    let assess = |extra: Json| {
        let mut claims = json!({"guest": false, "staff": false, "night": false});
        crate::config::json::merge(claims.as_object_mut().unwrap(), extra.as_object().unwrap().clone());
        let decision = ask(&rules, &claims, &Facts::default(), START);
        let trust = decision.trust.unwrap();
        assert_eq!(decision.verdict, if trust.score >= trust.threshold { Ok(()) } else { Err(Reason::StepUp) });
        (trust.score, trust.threshold)
    };
    assert_eq!(assess(json!({})), (40, 50));
    assert_eq!(assess(json!({"amr": ["pwd", "hwk", "sms"]})), (95, 50));
    assert_eq!(assess(json!({"amr": ["hwk"], "staff": true})), (100, 50));
    assert_eq!(assess(json!({"amr": ["hwk"], "match": 79.9, "night": true})), (79, 80));
    assert_eq!(assess(json!({"match": 10, "guest": true})), (0, 50));
    for unusable in [json!(101), json!(-1), json!("95"), json!([95])] {
        assert_eq!(assess(json!({"amr": ["hwk"], "match": unusable})), (0, 50));
    }
    // Conditions that fail: the penalty and the threshold apply, the bonus does not.
    assert_eq!(assess(json!({"amr": ["pwd"], "guest": null, "staff": null, "night": null})), (30, 80));
}

#[test]
fn groups_may_form_a_cycle() {
    let mut draft = Facts::default().draft();
    for (member, group) in [("Subject::city/alice", "Group::a"), ("Group::a", "Group::b"), ("Group::b", "Group::a")] {
        let parents = vec![Reference::from(&uid::parse(group).unwrap())];
        draft.put_entity(&uid::parse(member).unwrap(), &Document { parents, ..Document::default() }).unwrap();
    }
    let rules = compile(r#"permit(principal in Group::"b", action, resource) unless { principal in Group::"c" };"#, "")
        .unwrap();
    assert_eq!(ask(&rules, &json!({}), draft.facts(), START).verdict, Ok(()));
}

#[test]
fn no_policy_is_deep_enough_to_overflow_the_stack() {
    let nestings = |n: usize| {
        [
            format!("{}true{}", "(".repeat(n), ")".repeat(n)),
            format!("{}false", "principal has a || ".repeat(n)),
            format!("principal{} == 1", ".a".repeat(n)),
            format!("principal has a{}", ".a".repeat(n)),
            format!("{}1 == 1", "context.time.unix + ".repeat(n)),
            format!("true{}", " } when { true".repeat(n)),
            format!("{}true", "if false then true else ".repeat(n)),
        ]
    };
    let check = move || {
        for (fits, conditions) in [(true, nestings(60)), (false, nestings(20_000))] {
            for condition in conditions {
                let rules = compile(&format!("\npermit(principal, action, resource) when {{ {condition} }};"), "");
                let verdict = rules.map(|rules| ask(&rules, &json!({}), &Facts::default(), START).verdict);
                assert_eq!(verdict.is_ok(), fits, "{}…: {verdict:?}", &condition[..30]);
            }
        }
    };
    std::thread::Builder::new().stack_size(16 << 20).spawn(check).unwrap().join().unwrap();
}
