//! What is timed. Each result is checked, so that no shortcut can pass for speed.

use std::time::{Duration, Instant};

use crate::Samples;
use crate::city::{City, set_level, set_threat, subject};
use crate::decision::{Memo, Question, decide};
use crate::monitor::{Grant, SessionQuery, Terms};
use crate::reason::Verdict;

const CALLERS: usize = 1000;
const WAVES: usize = 9;

/// One grant for each of as many subjects.
pub struct Streams {
    grants: Vec<(Grant, Terms)>,
    city: City,
}

fn timed(work: impl FnOnce()) -> Duration {
    let start = Instant::now();
    work();
    start.elapsed()
}

/// Uncached, then memoized, over callers spread across the policies.
pub fn decisions(policies: usize) -> (Samples, Samples) {
    let city = City::new(policies, 100_000, false);
    let terms: Vec<_> = (0..CALLERS).map(|number| city.terms(number * 97)).collect();
    let targets: Vec<_> = terms.iter().map(|terms| terms.route.target(terms.request.http.as_ref()).unwrap()).collect();
    let questions = terms.iter().zip(&targets).map(|(terms, target)| Question {
        identity: &terms.caller.identity,
        target,
        request: Some(&terms.request),
        mqtt: None,
        overlay: None,
    });
    let (snapshot, now, memo) = (city.monitor.snapshot(), city.monitor.clock.now(), Memo::default());
    let sample = |ask: &dyn Fn(&Question<'_>) -> Verdict| -> Samples {
        (0..101)
            .map(|_| {
                timed(|| questions.clone().for_each(|question| assert_eq!(ask(&question), Ok(())))) / CALLERS as u32
            })
            .collect()
    };
    let (rules, facts) = (&snapshot.rules, &snapshot.facts);
    (
        sample(&|question| decide(question, rules, facts, now).verdict),
        sample(&|question| memo.decide(question, rules, facts, now).verdict),
    )
}

pub fn writes(entities: usize, on_disk: bool) -> Samples {
    let city = City::new(2, entities, on_disk);
    (0..501)
        .map(|round| {
            timed(|| assert_eq!(city.change(|edit| set_level(edit, &subject(round * 7919 % entities), 10 + round)), 0))
        })
        .collect()
}

impl Streams {
    pub fn open(count: usize) -> Self {
        let city = City::new(100, count, false);
        let grants = (0..count).map(|number| city.terms(number)).map(|terms| (city.admit(&terms), terms)).collect();
        city.monitor.tick();
        Self { grants, city }
    }

    /// Each sample is a change that one grant reads and survives.
    pub fn change_one(&self) -> Samples {
        let raise = |round: usize| {
            self.city.change(|edit| set_level(edit, &subject(round * 7919 % self.grants.len()), 10 + round))
        };
        (0..501).map(|round| timed(|| assert_eq!(raise(round), 0))).collect()
    }

    /// One page of the sessions listing, as the console asks for it.
    pub fn list(&self, search: &str, expected: usize) -> Samples {
        let query = SessionQuery {
            issuer: None,
            subject: None,
            search: search.to_owned(),
            only_with_streams: false,
            streams: 10,
            after: None,
            limit: 50,
        };
        let count = || self.city.monitor.sessions(&query).unwrap()["sessions"].as_array().unwrap().len();
        (0..51).map(|_| timed(|| assert_eq!(count(), expected))).collect()
    }

    pub fn change_all_sparing(&self) -> Samples {
        (0..WAVES).map(|round| timed(|| assert_eq!(self.city.change(|edit| set_threat(edit, round % 2)), 0))).collect()
    }

    pub fn change_all_cutting(mut self) -> Samples {
        let wave = |_| {
            let time = timed(|| assert_eq!(self.city.change(|edit| set_threat(edit, 9)), self.grants.len()));
            self.city.change(|edit| set_threat(edit, 0));
            for (grant, terms) in &mut self.grants {
                assert!(grant.check().is_err());
                *grant = self.city.admit(terms);
            }
            self.city.monitor.tick();
            time
        };
        (0..WAVES).map(wave).collect()
    }
}
