//! The signals that a running gateway answers to.

use std::io;

use tokio::signal::unix::{Signal, SignalKind, signal};

pub struct Signals {
    pub stop: Stop,
    pub reload: Signal,
    pub upgrade: Signal,
}

pub struct Stop([Signal; 2]);

impl Signals {
    pub fn install() -> io::Result<Self> {
        Ok(Self {
            reload: signal(SignalKind::hangup())?,
            upgrade: signal(SignalKind::user_defined2())?,
            stop: Stop([signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?]),
        })
    }
}

impl Stop {
    pub async fn recv(&mut self) {
        let [terminate, interrupt] = &mut self.0;
        tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
    }
}
