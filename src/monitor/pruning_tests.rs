//! Pruning over years, and under a clock that steps.

use super::*;
use crate::facts::Retention;

const DAY: i64 = 86_400;
const YEAR: i64 = 365 * DAY;

impl World {
    fn token(&self, subject: &str, issued: i64, life: i64) -> Asking {
        self.asking(subject, json!({"iat": issued, "exp": issued + life, "jti": subject}), "GET", "d")
    }

    /// A day of real time, at whose end the issuer's clock says `true_time` and someone comes with a new token.
    fn live_a_day(&self, true_time: i64) {
        self.pass(DAY);
        let _ =
            self.monitor.verify(&self.monitor.snapshot(), self.token("passer-by", true_time, 3600).token.as_bytes());
        self.monitor.prune(DAY).unwrap();
    }

    fn live_days(&self, days: i64) {
        (0..days).for_each(|_| self.live_a_day(self.monitor.clock.now() + DAY));
    }

    fn revocations(&self) -> usize {
        self.monitor.snapshot().facts.revocations_after("").count()
    }

    fn retention(&self) -> Retention {
        **self.monitor.snapshot().facts.record("city").unwrap()
    }
}

#[test]
fn a_revocation_outlasts_the_longest_life_by_a_year_and_a_block_stays() {
    let world = World::new(PERMIT_ALL, "");
    assert_eq!(world.afresh(&world.token("device", START, 100 * DAY)), Ok(()));
    world.live_days(1);
    world.revoke("a");
    let block = Revoked { issuer: "city".into(), scope: Scope::Subject, name: "b".into() };
    let foreign = Revoked { issuer: "certificates".into(), ..block.clone() };
    for each in [Revocation::new(block, true, 0), Revocation::new(foreign, false, 0)] {
        world.monitor.change(Mode::Apply, |edit| Ok(edit.facts.revoke(each.clone())?)).unwrap();
    }
    world.live_days(465);
    assert_eq!(world.revocations(), 3);
    world.live_days(1);
    assert_eq!(world.revocations(), 2);
    let generation = world.monitor.snapshot().facts.generation;
    world.monitor.prune(DAY).unwrap();
    assert_eq!(world.monitor.snapshot().facts.generation, generation, "a second pass changed something");
}

#[test]
fn an_issuer_whose_tokens_have_no_date_is_never_pruned() {
    let world = World::new(PERMIT_ALL, "");
    let undated = world.asking("b", json!({"iat": null, "exp": START + 9 * YEAR}), "GET", "d");
    assert_eq!(world.afresh(&undated), Ok(()));
    world.revoke("a");
    world.live_days(800);
    assert_eq!((world.revocations(), world.afresh(&undated)), (1, Ok(())));
}

#[test]
fn whatever_the_clock_does_no_revoked_token_returns_and_new_ones_get_in() {
    for seed in 0..12 {
        let (mut rng, world) = (Rng::with_seed(seed), World::new(PERMIT_ALL, ""));
        let (mut true_time, mut revoked) = (START, Vec::new());
        for day in 0..1000 {
            true_time += DAY;
            let error = if day > 0 && rng.u8(..20) == 0 {
                [-20 * YEAR, -30 * DAY, 30 * DAY, 20 * YEAR][rng.usize(..4)]
            } else {
                0
            };
            world.monitor.clock.set_ms((true_time - DAY + error) * 1000);
            // On even seeds the issuer shares the wrong clock, as the built-in one does.
            world.live_a_day(true_time + if seed % 2 == 0 { error } else { 0 });
            if day < 500 && (error != 0 || rng.u8(..20) == 0) {
                // Never shown before its revocation goes, and good for far longer than any other.
                let name = format!("s{day}");
                revoked.push(world.token(&name, true_time - rng.i64(0..DAY), 50 * YEAR));
                let scope = if error == 0 { Scope::Subject } else { Scope::Token };
                world.monitor.change(Mode::Apply, |edit| revoke(edit, scope, &name)).unwrap();
            }
            assert!(world.retention().floor < Some(true_time - 90 * DAY), "seed {seed}: the floor is too recent");
        }
        assert!(world.revocations() < revoked.len() / 2, "seed {seed}: little was pruned");
        world.monitor.clock.set_ms(true_time * 1000);
        assert!(revoked.iter().all(|token| world.afresh(token) == Err(Reason::Revoked)), "seed {seed}");
        assert_eq!(world.afresh(&world.token("new", true_time, 3600)), Ok(()));
    }
}

#[test]
fn a_revocation_under_a_clock_that_is_behind_is_kept_its_full_time() {
    let world = World::new(PERMIT_ALL, "");
    world.live_days(400);
    let token = world.token("a", world.monitor.clock.now(), 50 * YEAR);
    world.pass(-20 * YEAR);
    world.monitor.change(Mode::Apply, |edit| revoke(edit, Scope::Token, "a")).unwrap();
    world.pass(20 * YEAR);
    world.live_days(2);
    assert_eq!((world.revocations(), world.afresh(&token)), (1, Err(Reason::Revoked)));
}
