//! The cost of deciding and of settling changes, without sockets: `make bench-core`.
//!
//! It rewrites its section of `docs/performance.md`. The library keeps these layers private, so they
//! are compiled in here from their source.

#[expect(dead_code, unused_imports, reason = "only part of each layer is measured")]
#[path = "../../src"]
mod layers {
    pub mod bulk;
    pub mod clock;
    pub mod config;
    pub mod decision;
    pub mod facts;
    pub mod fuzz;
    pub mod identity;
    pub mod monitor;
    pub mod net;
    pub mod quota;
    pub mod reason;
    pub mod routing;
    pub mod store;
    pub mod telemetry;
    pub mod unique;
}
mod city;
mod work;

use std::time::Duration;

use layers::*;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const PAGE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/performance.md");
const MARKS: [&str; 2] = ["<!-- core: begin -->\n", "<!-- core: end -->"];
/// "About the same" is read as at most this many times as much.
const ABOUT_THE_SAME: u32 = 2;

/// Sorted.
struct Samples(Vec<Duration>);

impl FromIterator<Duration> for Samples {
    fn from_iter<T: IntoIterator<Item = Duration>>(samples: T) -> Self {
        let mut samples = Vec::from_iter(samples);
        samples.sort();
        Self(samples)
    }
}

impl Samples {
    fn median(&self) -> Duration {
        self.0[self.0.len() / 2]
    }

    fn row(&self, work: &str, target: Option<Duration>) -> String {
        let (median, low, high) = (self.median(), self.0[self.0.len() / 4], self.0[self.0.len() * 3 / 4]);
        let verdict = target.map_or(String::new(), |target| {
            format!("{target:.1?}: {}", if median <= target { "met" } else { "**missed**" })
        });
        let row = format!("| {work} | {median:.2?} | {low:.2?} to {high:.2?} | {verdict} |\n");
        print!("{row}");
        row
    }
}

fn main() {
    let mut table = "| Work | Median | Middle half | Target |\n|---|---|---|---|\n".to_owned();
    for (policies, name) in [(10, "10"), (10_000, "10,000"), (100_000, "100,000")] {
        let ((uncached, memoized), has_target) = (work::decisions(policies), policies == 10_000);
        table += &uncached
            .row(&format!("Uncached decision, {name} policies"), has_target.then_some(Duration::from_micros(25)));
        table += &memoized
            .row(&format!("Memoized decision, {name} policies"), has_target.then_some(Duration::from_micros(1)));
    }
    let (few, many) = (work::Streams::open(1000).change_one(), work::Streams::open(100_000));
    table += &few.row("Change to one subject among 1,000 grants", None);
    table += &many.change_one().row("Change to one subject among 100,000 grants", Some(few.median() * ABOUT_THE_SAME));
    table += &many.list("", 50).row("A page of 50 among 100,000 sessions", None);
    table += &many.list("city/s99999", 1).row("A search through 100,000 sessions", None);
    let limit = Some(Duration::from_millis(250));
    table += &many.change_all_sparing().row("Change that all 100,000 grants read and survive", limit);
    table += &many.change_all_cutting().row("Change that cuts all 100,000 grants", limit);
    for (on_disk, place) in [(true, "with the disk"), (false, "without the disk")] {
        let few = work::writes(1000, on_disk);
        table += &few.row(&format!("Writing one entity among 1,000, {place}"), None);
        let target = on_disk.then(|| few.median() * ABOUT_THE_SAME);
        table += &work::writes(1_000_000, on_disk).row(&format!("Writing one entity among 1,000,000, {place}"), target);
    }

    let page = std::fs::read_to_string(PAGE).expect(PAGE);
    let (before, after) = page
        .split_once(MARKS[0])
        .and_then(|(before, rest)| Some((before, rest.split_once(MARKS[1])?.1)))
        .expect("the section's marks");
    std::fs::write(PAGE, [before, MARKS[0], &table, MARKS[1], after].concat()).expect(PAGE);
}
