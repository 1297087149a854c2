//! The sockets around an MQTT session, over TCP, TLS or WebSocket on either side.

mod leg;
mod opening;
mod relay;

use std::sync::Arc;

use crate::monitor::Monitor;
use crate::mqtt::{Herald, Memories};
pub use opening::{serve_native, serve_websocket};

/// In a cluster, they tell and are told of the QoS 2 messages that the broker holds.
pub fn shared_memories(monitor: &Monitor) -> Arc<Memories> {
    let herald = monitor.herald().map(|spread| {
        Arc::new(move |notice| {
            let notice = serde_json::json!(notice);
            spread(notice.get("key").cloned().unwrap_or_default(), notice);
        }) as Herald
    });
    let memories = Arc::new(Memories::new(herald));
    let hearer = memories.clone();
    monitor.on_notice(move |notice| serde_json::from_value(notice).into_iter().for_each(|notice| hearer.hear(notice)));
    memories
}
