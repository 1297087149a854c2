//! What happened under load, and whether it kept the promise. All times are the test's own monotonic clock.

use std::collections::{HashMap, HashSet};
use std::time::Instant;

/// Nodes and subjects are numbers.
#[derive(Clone, Debug, Default)]
pub struct History {
    pub nodes: usize,
    pub messages: Vec<Message>,
    pub changes: Vec<Change>,
    /// What each node says that it holds at the end: node, subject and cut.
    pub held: HashSet<(usize, usize, Cut)>,
}

/// A request, or one message on a stream.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Message {
    pub node: usize,
    pub subject: usize,
    pub channel: Channel,
    /// Read before its first byte was written.
    pub sent: Instant,
    pub crossed: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Channel {
    Request,
    Events,
    WebSocketUp,
    WebSocketDown,
    MqttUp,
    MqttDown,
}

/// One call that was to end a subject's access for good.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Change {
    pub node: usize,
    pub subject: usize,
    pub cut: Cut,
    pub outcome: Outcome,
    /// Read after the answer was.
    pub answered: Instant,
}

/// Three kinds of revocation, and an attribute that a policy reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Cut {
    Subject,
    Session,
    Token,
    Fact,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Outcome {
    Acknowledged,
    /// It binds the node that answered, which is to store it later.
    NotDurable,
    /// An error or no answer. It may have been made or not.
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Breach {
    Lost { change: Change, at_node: usize },
    Crossed { message: Message, after: Change },
}

impl Channel {
    pub const ALL: [Self; 6] =
        [Self::Request, Self::Events, Self::WebSocketUp, Self::WebSocketDown, Self::MqttUp, Self::MqttDown];
}

impl Cut {
    pub const ALL: [Self; 4] = [Self::Subject, Self::Fact, Self::Session, Self::Token];

    /// What a revocation of this kind names.
    pub fn field(self) -> Option<&'static str> {
        match self {
            Self::Subject => Some("subject"),
            Self::Session => Some("session"),
            Self::Token => Some("token"),
            Self::Fact => None,
        }
    }
}

impl Change {
    fn forbids(&self, message: &Message) -> bool {
        let binds = match self.outcome {
            Outcome::Acknowledged => true,
            Outcome::NotDurable => self.node == message.node,
            Outcome::Unknown => false,
        };
        binds && self.answered < message.sent
    }
}

impl History {
    pub fn breaches(&self) -> Vec<Breach> {
        let crossed = self.late().filter(|(message, _)| message.crossed);
        self.losses().chain(crossed.map(|(message, after)| Breach::Crossed { message, after })).collect()
    }

    pub fn losses(&self) -> impl Iterator<Item = Breach> {
        self.changes.iter().filter(|change| change.outcome != Outcome::Unknown).flat_map(move |&change| {
            let lacking = (0..self.nodes).filter(move |&node| !self.held.contains(&(node, change.subject, change.cut)));
            lacking.map(move |at_node| Breach::Lost { change, at_node })
        })
    }

    /// The messages that were sent after a change forbade them, each with that change.
    pub fn late(&self) -> impl Iterator<Item = (Message, Change)> {
        let mut by_subject = HashMap::<_, Vec<_>>::new();
        self.changes.iter().for_each(|change| by_subject.entry(change.subject).or_default().push(*change));
        self.messages.iter().filter_map(move |message| {
            Some((*message, *by_subject.get(&message.subject)?.iter().find(|change| change.forbids(message))?))
        })
    }

    /// What is missing for an absence of breaches to mean something.
    pub fn gaps(&self) -> Vec<String> {
        let mut gaps = Vec::new();
        for cut in Cut::ALL {
            if !self.changes.iter().any(|change| change.cut == cut && change.outcome == Outcome::Acknowledged) {
                gaps.push(format!("no {cut:?} change was acknowledged"));
            }
        }
        for node in 0..self.nodes {
            for channel in Channel::ALL {
                if !self.messages.iter().any(|each| each.crossed && (each.node, each.channel) == (node, channel)) {
                    gaps.push(format!("no {channel:?} message crossed node {node}"));
                }
            }
            if !self.late().any(|(message, _)| message.node == node) {
                gaps.push(format!("nothing was sent to node {node} after a change"));
            }
        }
        gaps
    }

    #[track_caller]
    pub fn assert_promise_kept(&self) {
        let breaches = self.breaches();
        assert!(breaches.is_empty(), "{} breaches, such as {:#?}", breaches.len(), &breaches[..breaches.len().min(4)]);
        assert_eq!(self.gaps(), [""; 0], "the history proves nothing");
        let crossed = self.messages.iter().filter(|message| message.crossed).count();
        println!("{} changes; {crossed} messages crossed; {} were sent late", self.changes.len(), self.late().count());
    }

    pub fn count(&self, outcome: Outcome) -> usize {
        self.changes.iter().filter(|change| change.outcome == outcome).count()
    }
}
