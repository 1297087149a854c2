//! A reload applies only what somebody has finished writing, and no file holds up the others.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::symlink;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use serde_json::json;

use crate::rig::*;

fn ban(subject: &str) -> String {
    format!("forbid (principal == Subject::\"city/{subject}\", action, resource);\n")
}

/// Runs `test` while another thread repeats `step`, with `pause` in between.
fn beside(pause: Duration, step: impl Fn(usize) + Sync, test: impl FnOnce()) {
    let is_over = AtomicBool::new(false);
    let start = Instant::now();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for round in (0..).take_while(|_| !is_over.load(Ordering::Relaxed) && start.elapsed() < PATIENCE * 2) {
                step(round);
                std::thread::sleep(pause);
            }
        });
        test();
        is_over.store(true, Ordering::Relaxed);
    });
}

#[test]
fn forbids_hold_while_a_program_rewrites_their_file() {
    for start in [String::new(), ban("mallory")] {
        let scene = Scene::with(|site| site.file("policies/bans.cedar", ban("eve")));
        let eve = scene.token("eve");
        let mut file = File::create(scene.path("policies/bans.cedar")).unwrap();
        file.write_all(start.as_bytes()).unwrap();
        let stream = scene.watch(&scene.token("bob"));
        scene.write("policies/more.cedar", ban("bob"));
        stream.await_cut("forbidden");
        scene.logged("a program is still writing the file");
        assert_contains(&scene.reload().to_string(), "a program is still writing the file");
        assert_eq!(scene.verdict(&eve), "403 forbidden");

        let stream = scene.watch(&scene.token("carol"));
        file.write_all(ban("carol").as_bytes()).unwrap();
        drop(file);
        stream.await_cut("forbidden");
        assert_eq!(scene.verdict(&eve), "200");
    }
}

#[test]
fn a_file_that_a_failed_program_left_empty_opens_nothing_until_an_operator_says_so() {
    for (file, text, refusal) in [
        ("policies/bans.cedar", ban("eve"), "403 forbidden"),
        ("policies/trust.toml", "base = 10".into(), "401 step_up"),
    ] {
        let scene = Scene::with(|site| site.file(file, text));
        fs::write(scene.path(file), "").unwrap();
        scene.logged("the file was emptied in place");
        assert_eq!(scene.verdict(&scene.token("eve")), refusal);
        scene.reload();
        assert_eq!(scene.verdict(&scene.token("eve")), "200");
    }
}

#[test]
fn a_file_that_is_rewritten_all_the_time_holds_up_neither_itself_nor_another() {
    let scene = Scene::with(|site| site.file("policies/feed.cedar", ban("eve")));
    let [alice, bob] = ["alice", "bob"].map(|subject| scene.watch(&scene.token(subject)));
    let feed = scene.path("policies/feed.cedar");
    let rewrite = |round| fs::write(&feed, format!("// {round:06}\n{}{}", ban("eve"), ban("bob"))).unwrap();
    beside(Duration::from_millis(50), rewrite, || {
        scene.write("policies/more.cedar", ban("alice"));
        alice.await_cut("forbidden");
        bob.await_cut("forbidden");
        assert_eq!(scene.verdict(&scene.token("eve")), "403 forbidden");
    });
}

#[test]
fn a_link_that_is_swapped_during_reloads_never_allows_what_both_versions_forbid() {
    let point = |site: &Site, version: usize| {
        symlink(format!("v{version}"), site.path("next")).unwrap();
        fs::rename(site.path("next"), site.path("current")).unwrap();
    };
    let scene = Scene::with(|site| {
        // Parsing it gives the link time to move between the other two files.
        let filler: String = (0..50).map(|number| ban(&format!("nobody-{number}"))).collect();
        for (version, first, last) in [(0, ban("eve"), String::new()), (1, String::new(), ban("eve"))] {
            site.write(&format!("v{version}/a.cedar"), format!("{PERMIT_ALL}{first}"));
            site.write(&format!("v{version}/m.cedar"), &filler);
            site.write(&format!("v{version}/z.cedar"), format!("// bans\n{last}"));
        }
        point(&site, 0);
        site.settings("policy_dir = \"current\"")
    });
    let eve = scene.token("eve");
    let site: &Site = &scene;
    beside(
        Duration::from_micros(200),
        |round| point(site, round % 2),
        || {
            let reloads = (0..40).filter(|_| {
                let is_reloaded = scene.admin("POST", "/v1/reload", json!(null)).status == 200;
                assert_eq!(scene.verdict(&eve), "403 forbidden");
                is_reloaded
            });
            assert!(reloads.count() > 0);
        },
    );
}
