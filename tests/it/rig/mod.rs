//! What the tests stand on. A typical one starts like this:
//!
//! ```text
//! let upstream = Upstream::start();
//! let gateway = Site::new().app(&upstream).policy("permit (principal, action, resource);").start();
//! assert_eq!(gateway.get("/", &gateway.token("alice")).status, 200);
//! ```

mod balancer;
mod certificates;
mod faketime;
mod gateway;
mod http;
mod http2;
mod issuer;
mod mosquitto;
mod nats;
mod port;
mod process;
mod relay;
mod scene;
mod site;
mod upstream;
mod wire;

use std::time::{Duration, Instant, SystemTime};

pub use balancer::Balancer;
pub use certificates::{Authority, Leaf};
pub use faketime::faketime_library;
pub use gateway::Gateway;
pub use http::{Request, Response};
pub use http2::{Call, Http2Client, Http2Upstream, Side};
pub use issuer::{Issuer, Key, Provider, base64url};
pub use mosquitto::Mosquitto;
pub use nats::{Nats, NatsServer};
pub use port::Port;
pub use process::{Process, Ran, watchgate};
pub use relay::{Flow, TcpRelay};
pub use scene::{Kind, Scene, Stream, frame, switching_protocols, upgrade};
pub use site::{ADMIN_TOKEN, MEMORY_CAP, PERMIT_ALL, Site};
pub use upstream::{Received, Upstream};
pub use wire::{Head, Wire};

/// How long anything may take before its test fails. Generous, because only a failure waits this long.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// Waits until `holds` does. `what` finishes the sentence "Gave up waiting until".
#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}

/// Waits until `probe` finds something.
#[track_caller]
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(start.elapsed() < PATIENCE, "Gave up waiting until {what}");
        std::thread::sleep((start.elapsed() / 10).clamp(Duration::from_millis(2), Duration::from_millis(100)));
    }
}

/// Unix time in seconds.
pub fn now() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() as i64
}

#[track_caller]
pub fn assert_contains(text: &str, part: &str) {
    assert!(text.contains(part), "`{part}` is missing from:\n{text}");
}
