//! Clients that never pause, around a restart.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use serde_json::json;

use crate::rig::*;

const MOST_CALLS: usize = 20_000;

struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

/// Runs `restart` thrice among fresh requests, kept connections and revocations. None may be refused or fail,
/// each request must reach the upstream exactly once, and every revocation must hold.
pub fn assert_unnoticed(site: &Site, upstream: &Upstream, mut restart: impl FnMut()) {
    let (address, admin, secret) = (site.port.address(), site.admin_port.address(), site.read("admin.token"));
    let request = Request::post("/").bearer(&site.token("alice")).body("once");
    let tokens: Vec<_> = (0..50).map(|number| site.token(&format!("user-{number}"))).collect();
    let (stopped, counts, before) = (AtomicBool::new(false), <[AtomicUsize; 4]>::default(), upstream.received().len());
    let repeat = |count: &AtomicUsize, call: &mut dyn FnMut(usize)| {
        for number in (0..MOST_CALLS).take_while(|_| !stopped.load(SeqCst)) {
            call(number);
            count.fetch_add(1, SeqCst);
            thread::sleep(Duration::from_millis(2));
        }
    };
    let fresh = |count, delay| {
        repeat(count, &mut |_| {
            let mut wire = Wire::connect(address);
            thread::sleep(delay);
            assert_eq!(wire.exchange(request.clone()).text(), "once");
        });
    };
    thread::scope(|scope| {
        let _stop = Stop(&stopped);
        let clients = [
            scope.spawn(|| fresh(&counts[0], Duration::ZERO)),
            // Nearly always accepted and not yet heard.
            scope.spawn(|| fresh(&counts[1], Duration::from_millis(150))),
            scope.spawn(|| {
                let mut kept = None;
                repeat(&counts[2], &mut |_| send_on_kept_connection(&mut kept, address, &request));
            }),
            scope.spawn(|| {
                repeat(&counts[3], &mut |number| {
                    let body = json!({"issuer": "city", "subject": format!("user-{number}")});
                    let call = Request::post("/v1/revocations").bearer(&secret).json(&body);
                    assert!((200..300).contains(&Wire::connect(admin).exchange(call).status));
                });
            }),
        ];
        let await_progress = || {
            for (count, client) in counts.iter().zip(&clients) {
                let start = count.load(SeqCst);
                eventually("each client is served", || count.load(SeqCst) > start + 1 || client.is_finished());
                assert!(!client.is_finished(), "a client has failed");
            }
        };
        for _ in 0..3 {
            await_progress();
            restart();
        }
        await_progress();
    });
    let [fresh, slow, kept, revoked] = counts.map(AtomicUsize::into_inner);
    assert_eq!(upstream.received().len() - before, fresh + slow + kept);

    let call = |target: &str| Wire::connect(admin).exchange(Request::get(target).bearer(&secret)).json();
    let (mut stored, mut after) = (0, String::new());
    loop {
        let page = call(&format!("/v1/revocations?limit=1000{after}"));
        stored += page["revocations"].as_array().unwrap().len();
        let Some(next) = page["next"].as_str() else { break };
        after = format!("&after={next}");
    }
    assert_eq!(stored, revoked);
    for token in tokens.iter().take(revoked) {
        assert_eq!(Wire::connect(address).exchange(Request::get("/").bearer(token)).verdict(), "401 revoked");
    }
}

/// As HTTP clients do, it tries a new connection when a used one closes without a byte of an answer.
fn send_on_kept_connection(kept: &mut Option<Wire>, address: SocketAddr, request: &Request) {
    let answered = kept.take().and_then(|mut wire| {
        wire.try_send(request.bytes());
        let head = wire.head()?;
        Some((Response { status: head.status(), body: wire.body(&head).unwrap(), head }, wire))
    });
    let (response, wire) = answered.unwrap_or_else(|| {
        let mut wire = Wire::connect(address);
        (wire.exchange(request.clone()), wire)
    });
    assert_eq!(response.text(), "once");
    *kept = (response.header("connection") != Some("close")).then_some(wire);
}

/// Waits until the log says for the `count`th time that the gateway is ready.
#[track_caller]
pub fn await_start(process: &Process, count: usize) {
    eventually("it is ready", || process.stderr().matches(" is ready").count() >= count);
}
