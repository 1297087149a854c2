//! What context providers answered when they were asked about a request.

use smol_str::SmolStr;

use super::{Draft, Facts};
use crate::clock::Unix;

/// Whether this network and this device are usual for the subject.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Inquiry {
    /// The subject's id.
    pub subject: SmolStr,
    /// The provider's issuer.
    pub source: SmolStr,
    pub network: SmolStr,
    pub device: Option<SmolStr>,
}

/// A field that the person has not granted is absent.
#[derive(Clone, Copy, Debug)]
pub struct Answer {
    pub ip: Option<bool>,
    pub device: Option<bool>,
    /// From then on it is asked for again...
    pub due: Unix,
    /// ...and from then on it no longer counts.
    pub expires: Unix,
}

impl Facts {
    pub fn answers_about<'a>(&'a self, subject: &'a str) -> impl Iterator<Item = (&'a Inquiry, &'a Answer)> {
        let first = Inquiry { subject: subject.into(), ..Inquiry::default() };
        self.answers.range(first..).take_while(move |(inquiry, _)| inquiry.subject == subject)
    }
}

impl Draft {
    /// Has what `source` answered about `subject` asked for again by the next request.
    pub fn outdate_answers(&mut self, subject: &str, source: &str) {
        let given = self.facts().answers_about(subject).filter(|(inquiry, _)| inquiry.source == source);
        for (inquiry, answer) in given.map(|(inquiry, answer)| (inquiry.clone(), *answer)).collect::<Vec<_>>() {
            self.set_answer(inquiry, Some(Answer { due: 0, ..answer }));
        }
    }
}
