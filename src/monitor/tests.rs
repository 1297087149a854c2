#[path = "pruning_tests.rs"]
mod pruning;

use std::collections::{BTreeSet, HashSet};
use std::fs;

use fastrand::Rng;
use serde_json::{Value as Json, json};
use tempfile::TempDir;

use super::*;
use crate::config::Loader;
use crate::decision::decide;
use crate::decision::testing::{self, DEVICES, START, SUBJECTS, ZONE, pick};
use crate::facts::{Revocation, Revoked, Scope};
use crate::reason::{Reason, Verdict};
use crate::routing::{HttpRequest, Request};
use crate::telemetry::{RequestId, StreamKind};

const PERMIT_ALL: &str = "permit(principal, action, resource);";

struct World {
    folder: TempDir,
    monitor: Arc<Monitor>,
}

/// A request, with the token that it is made with.
struct Asking {
    token: String,
    request: Request,
}

impl World {
    fn new(policies: &str, trust: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let config = format!(
            r#"policy_dir = "."
               timezone = "{ZONE}"
               issuer = [{{ name = "city", url = "city", audience = "gateway", builtin = true }}]
               route = [{{ name = "devices", path = "/{{id}}", resource = "Device::{{id}}", upstream = "http://127.0.0.1:9", attributes = {{ level = 1 }} }}]"#
        );
        fs::write(folder.path().join("watchgate.toml"), config).unwrap();
        let (site, issuers) = Self::load(&folder, policies, trust);
        let monitor =
            Monitor::new(site, issuers, Store::in_memory().unwrap(), Clock::Manual((START * 1000).into())).unwrap();
        Self { folder, monitor }
    }

    fn load(folder: &TempDir, policies: &str, trust: &str) -> (Site, Issuers) {
        fs::write(folder.path().join("main.cedar"), policies).unwrap();
        fs::write(folder.path().join("trust.toml"), trust).unwrap();
        let mut loader = Loader::default();
        Site::load_with_issuers(&folder.path().join("watchgate.toml"), &mut loader)
            .unwrap_or_else(|| panic!("{:?}", loader.problems))
    }

    fn asking(&self, subject: &str, claims: Json, method: &str, device: &str) -> Asking {
        let extra = claims.as_object().unwrap().clone();
        let claims = self.monitor.snapshot().issuers.builtin().unwrap().claims_for(
            subject,
            extra,
            self.monitor.clock.now(),
            100_000,
        );
        let http = HttpRequest::new(method.parse().unwrap(), "city", format!("/{device}").as_bytes()).unwrap();
        Asking {
            token: self.monitor.minter.sign(&claims).unwrap(),
            request: Request { http: Some(http), address: [127, 0, 0, 1].into() },
        }
    }

    fn admit_under(&self, snapshot: &Snapshot, asking: &Asking) -> Result<Grant, Reason> {
        let (route, target) = snapshot.site.router.locate(&asking.request, "")?;
        let caller = self.monitor.verify(snapshot, asking.token.as_bytes()).unwrap();
        let terms = Terms { caller, route: route.clone(), request: asking.request.clone(), mqtt: None };
        self.monitor
            .admit(snapshot, RequestId::random(), terms, &target, StreamKind::Sse)
            .map_err(|refusal| refusal.reason)
    }

    fn admit(&self, asking: &Asking) -> Result<Grant, Reason> {
        self.admit_under(&self.monitor.snapshot(), asking)
    }

    /// With no index, memo or timer.
    fn afresh(&self, asking: &Asking) -> Verdict {
        let snapshot = self.monitor.snapshot();
        let (caller, target) = (
            self.monitor.verify(&snapshot, asking.token.as_bytes()).unwrap(),
            snapshot.site.router.locate(&asking.request, "")?.1,
        );
        let question = crate::decision::Question {
            identity: &caller.identity,
            target: &target,
            request: Some(&asking.request),
            mqtt: None,
            overlay: None,
        };
        decide(&question, &snapshot.rules, &snapshot.facts, self.monitor.clock.now()).verdict
    }

    fn revoke(&self, subject: &str) {
        self.monitor.change(Mode::Apply, |edit| revoke(edit, Scope::Subject, subject)).unwrap();
    }

    fn pass(&self, seconds: i64) {
        self.monitor.clock.set_ms(self.monitor.clock.now_ms() + seconds * 1000);
    }
}

fn revoke(edit: &mut Edit, scope: Scope, name: &str) -> Result<(), ChangeError> {
    Ok(edit.facts.revoke(Revocation::new(
        Revoked { issuer: "city".into(), scope, name: name.into() },
        false,
        edit.now_ms,
    ))?)
}

/// The gate as the monitor left it. `Grant::check` would make up for a missed timer.
fn gate(grant: &Grant) -> Verdict {
    grant.held.closed.get().map_or(Ok(()), |(reason, _)| Err(*reason))
}

fn random_rules(rng: &mut Rng) -> (String, String) {
    let mut term =
        |table, effect| format!("[[{table}]]\nname = \"{table}\"\nwhen = '{}'\n{effect}\n", testing::condition(rng));
    let trust = format!("base = 70\n{}{}", term("signal", "points = -15"), term("threshold", "tier = \"important\""));
    (testing::text(&testing::policies(rng)), trust)
}

#[test]
fn the_index_cuts_exactly_what_deciding_every_grant_afresh_would() {
    let (mut reasons, mut survivals) = (HashSet::new(), 0);
    for seed in 0..25 {
        let rng = &mut Rng::with_seed(seed);
        let (policies, trust) = random_rules(rng);
        let (world, mut open) = (World::new(&policies, &trust), Vec::new());
        for round in 0..80 {
            let context = format!("seed {seed}, round {round}");
            for _ in 0..3 {
                let expires = world.monitor.clock.now() + rng.i64(1..20_000);
                let claims = json!({"rank": rng.u8(..2), "groups": [format!("g{}", rng.u8(..4))], "sid": format!("s{}", rng.u8(..30)), "exp": expires});
                let asking =
                    world.asking(pick(rng, &SUBJECTS), claims, pick(rng, &["GET", "PUT"]), pick(rng, &DEVICES));
                let admitted = world.admit(&asking);
                assert_eq!(admitted.as_ref().map(drop).map_err(|reason| *reason), world.afresh(&asking), "{context}");
                open.extend(admitted.map(|grant| (grant, asking)));
            }
            open.retain(|_| rng.u8(..30) > 0);

            let (kind, (policies, trust)) = (rng.u8(..20), random_rules(rng));
            let change = |mode, mut rng: Rng| {
                let edit = |edit: &mut Edit| match kind {
                    0 => revoke(edit, Scope::Subject, pick(&mut rng, &SUBJECTS)),
                    1 => revoke(edit, Scope::Session, &format!("s{}", rng.u8(..30))),
                    2 => Ok(edit.set_site(World::load(&world.folder, &policies, &trust).0.into())?),
                    _ => {
                        let now = edit.now();
                        testing::change(&mut rng, &mut edit.facts, now);
                        Ok(())
                    }
                };
                world
                    .monitor
                    .change(mode, edit)
                    .unwrap()
                    .cuts
                    .iter()
                    .map(|cut| (cut.request_id.to_string(), cut.reason.name()))
                    .collect::<BTreeSet<_>>()
            };
            if kind < 15 {
                let choices = rng.fork();
                let foreseen = change(Mode::DryRun, choices.clone());
                assert!(open.iter().all(|(grant, _)| gate(grant).is_ok()), "a dry run cut; {context}");
                assert_eq!(change(Mode::Apply, choices), foreseen, "{context}");
            } else {
                world.pass(testing::step(rng));
                world.monitor.tick();
            }

            for (grant, asking) in &open {
                assert_eq!(gate(grant), world.afresh(asking), "{context}");
                reasons.extend(gate(grant).err());
            }
            open.retain(|(grant, _)| gate(grant).is_ok());
            survivals += open.len();
        }
        drop(open);
        world.monitor.tick();
        assert!(world.monitor.index.lock().is_empty(), "seed {seed} left something in the index");
    }
    assert_eq!(reasons.len(), 6, "every way to lose a grant occurs: {reasons:?}");
    assert!(survivals > 5000, "{survivals}");
}

#[test]
fn a_change_between_deciding_and_registering_is_not_missed() {
    let world = World::new(PERMIT_ALL, "");
    let (asking, before) = (world.asking("a", json!({}), "GET", "d0"), world.monitor.snapshot.load_full());
    world.revoke("b");
    assert!(world.admit_under(&before, &asking).is_ok());
    world.revoke("a");
    assert_eq!(world.admit_under(&before, &asking).err(), Some(Reason::Revoked));
}

#[test]
fn no_grant_stays_open_beside_a_revocation_on_another_thread() {
    let world = World::new(PERMIT_ALL, "");
    for round in 0..50 {
        let subject = format!("s{round}");
        let asking = world.asking(&subject, json!({}), "GET", "d0");
        let (started, admitting) = std::sync::mpsc::channel();
        let grants = std::thread::scope(|scope| {
            let admitter = scope.spawn(|| {
                std::iter::from_fn(|| world.admit(&asking).ok())
                    .inspect(|_| started.send(()).unwrap())
                    .take(20_000)
                    .collect::<Vec<_>>()
            });
            admitting.recv().unwrap();
            world.revoke(&subject);
            admitter.join().unwrap()
        });
        assert!(grants.iter().all(|grant| gate(grant) == Err(Reason::Revoked)), "round {round}");
    }
}

#[test]
fn a_busy_stream_does_not_outrun_its_timer() {
    // The leeway is 30 seconds.
    let world = World::new(PERMIT_ALL, "");
    let grant = world.admit(&world.asking("a", json!({"exp": START + 5 - 30}), "GET", "d0")).unwrap();
    world.pass(4);
    assert_eq!(grant.check(), Ok(()));
    world.pass(1);
    assert_eq!(grant.check(), Err(Reason::Expired));
}

#[test]
fn a_clock_that_steps_back_has_everything_decided_again() {
    let world =
        World::new(&format!("permit(principal, action, resource) when {{ context.time.unix >= {START} }};"), "");
    let asking = world.asking("a", json!({}), "GET", "d0");
    let grant = world.admit(&asking).unwrap();
    world.monitor.tick();
    world.pass(-60);
    world.monitor.tick();
    assert_eq!((gate(&grant), world.admit(&asking).err()), (Err(Reason::NoPermit), Some(Reason::NoPermit)));
}

#[test]
fn a_token_from_a_fast_clock_does_not_survive_its_subjects_revocation() {
    let world = World::new(PERMIT_ALL, "");
    let grant = world.admit(&world.asking("a", json!({"iat": START + 20}), "GET", "d0")).unwrap();
    world.revoke("a");
    assert_eq!(gate(&grant), Err(Reason::Revoked));
}

#[test]
fn a_wave_large_enough_to_be_spread_over_cores_reaches_every_grant() {
    let world = World::new(
        r#"permit(principal, action, resource) unless { context.env has alert && resource != Device::"d0" };"#,
        "",
    );
    let askings = DEVICES.map(|device| world.asking("a", json!({}), "GET", device));
    let grants: Vec<_> = askings.iter().cycle().take(3000).map(|asking| world.admit(asking).unwrap()).collect();
    let alert = |edit: &mut Edit| {
        Ok(edit.facts.edit_environment(START, |document| drop(document.attrs.insert("alert".into(), json!(true))))?)
    };
    assert_eq!(world.monitor.change(Mode::Apply, alert).unwrap().cuts.len(), 2000);
    assert!(grants.iter().enumerate().all(|(number, grant)| gate(grant).is_ok() == (number % 3 == 0)));
}

#[test]
fn another_nodes_write_can_widen_an_unsaved_revocation_but_neither_narrow_nor_remove_it() {
    let revoked = Revoked { issuer: "city".into(), scope: Scope::Subject, name: "alice".into() };
    let own = Revocation::new(revoked, false, (START - 10) * 1000);
    // How much later the other node's is dated, what tokens from 15 s and 5 s ago get, and whether ours is still owed.
    let cases = [(None, [true, false], 1), (Some(-10), [true, false], 1), (Some(10), [true, true], 0)];
    for (later, ended, owed) in cases {
        let world = World::new(PERMIT_ALL, "");
        let monitor = &world.monitor;
        monitor.keep_unsaved(&mut monitor.store.lock(), vec![own.clone()], StoreError::Unusable("full".into()));
        let value = later.map(|later| json!(Revocation { at_ms: own.at_ms + later * 1000, ..own.clone() }).to_string());
        let write = crate::store::Write { kind: crate::store::Kind::Revocation, key: own.id.to_string(), value };

        let current = monitor.snapshot.load_full();
        let mut edit = Edit::of(&current, monitor.clock.now_ms());
        edit.absorb(&monitor.spare_unsaved(&[write])).unwrap();
        monitor.publish(&mut monitor.store.lock(), edit.finish(&current), std::time::Instant::now());

        world.pass(1);
        let is_ended = |age| world.afresh(&world.asking("alice", json!({"iat": START - age}), "GET", "d")).is_err();
        assert_eq!(([15, 5].map(is_ended), monitor.unsaved.lock().len()), (ended, owed), "{later:?}");
    }
}
