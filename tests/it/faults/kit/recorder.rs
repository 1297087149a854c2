//! Numbers each message before it is sent, and ticks it off wherever its number turns up.

use std::io::{ErrorKind, Read, Write};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::*;
use crate::mqtt::kit as mqtt;

/// Between two messages of one sender.
pub const PACE: Duration = Duration::from_millis(30);

#[derive(Default)]
pub struct Recorder {
    pub history: Mutex<History>,
    pub is_stopped: AtomicBool,
}

/// A node, and the subject who goes through it.
pub type Passage = (usize, usize);

impl Recorder {
    /// The text of a message that is about to be sent.
    pub fn number(&self, (node, subject): Passage, channel: Channel) -> String {
        let messages = &mut self.history.lock().messages;
        messages.push(Message { node, subject, channel, sent: Instant::now(), crossed: false });
        format!("~m{}~", messages.len() - 1)
    }

    /// Needs no decoder for any protocol, so a message counts even where the framing around it is broken.
    pub fn arrived(&self, bytes: &[u8]) {
        let text = String::from_utf8_lossy(bytes);
        for number in text.split("~m").skip(1).filter_map(|rest| rest.split_once('~')?.0.parse::<usize>().ok()) {
            self.history.lock().messages[number].crossed = true;
        }
    }

    /// Plays one end of a stream until it is closed or `is_over`. It goes on sending whatever has been revoked.
    pub fn converse(&self, wire: &mut Wire, passage: Passage, sends: Option<Channel>, is_over: impl Fn() -> bool) {
        let (mut buffer, mut unfinished, mut due) = ([0; 4096], Vec::new(), Instant::now());
        wire.tcp.set_read_timeout(Some(PACE)).unwrap();
        while !self.is_stopped.load(SeqCst) && !is_over() {
            if let Some(channel) = sends.filter(|_| Instant::now() >= due) {
                // What the peer sent before it closed is still to be read.
                let _closed = wire.write_all(&framed(channel, passage, &self.number(passage, channel)));
                due = Instant::now() + PACE;
            }
            match wire.read(&mut buffer).map_err(|error| error.kind()) {
                Err(ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
                Ok(0) | Err(_) => return,
                Ok(count) => {
                    unfinished.extend(&buffer[..count]);
                    self.arrived(&unfinished);
                    unfinished.drain(..unfinished.len().saturating_sub(16));
                }
            }
        }
    }
}

pub fn topic(channel: Channel, (node, subject): Passage) -> String {
    format!("{channel:?}/{node}/{subject}")
}

fn framed(channel: Channel, passage: Passage, text: &str) -> Vec<u8> {
    match channel {
        Channel::Events => format!("{:x}\r\ndata: {text}\n\n\r\n", text.len() + 8).into(),
        Channel::WebSocketUp | Channel::WebSocketDown => frame(0x81, channel == Channel::WebSocketUp, text.as_bytes()),
        Channel::MqttUp | Channel::MqttDown => mqtt::Message::new(&topic(channel, passage), text, 0).bytes(mqtt::V5),
        Channel::Request => unreachable!("a request is on no stream"),
    }
}
