//! SUBSCRIBE: each filter is decided, the allowed ones go on, and the answers are merged in their order.

use std::collections::BTreeMap;

use smol_str::SmolStr;

use super::properties::Properties;
use super::session::ask;
use super::{End, Judge, Output, Session, Version, Violation, code, encode, topic};
use crate::routing::{Message, MqttAction, Subscription};

/// For one session.
const MAX_SUBSCRIPTIONS: usize = 4096;

/// The longest filter, with room for a prefix such as `$share/<group>/`.
const MAX_WRITTEN_BYTES: usize = 4096 + 256;

/// By packet id: each filter that went on, or the code that refused it.
pub type Awaited = BTreeMap<u16, Vec<Result<Subscription, u8>>>;

/// A SUBSCRIBE whose filters are being decided, which may take several turns.
pub struct Undecided {
    packet: Vec<u8>,
    id: u16,
    properties: Vec<u8>,
    /// Each as it was written, with its options.
    filters: Vec<(SmolStr, u8)>,
    /// For the filters that are decided.
    is_allowed: Vec<bool>,
}

impl Undecided {
    pub fn new(packet: &[u8], id: u16, properties: Properties<'_>, filters: &[(&str, u8)]) -> Self {
        let filters = filters.iter().map(|&(written, options)| (written.into(), options)).collect();
        Self { packet: packet.to_vec(), id, properties: properties.0.to_vec(), filters, is_allowed: Vec::new() }
    }
}

impl Session {
    /// Decides filters while the judge has time, and passes the packet on after the last.
    pub(super) fn subscribe(
        &mut self,
        mut request: Undecided,
        judge: &mut impl Judge,
        out: &mut impl Output,
    ) -> Result<(), End> {
        let unanswered: usize = self.awaited.values().map(Vec::len).sum();
        if unanswered + request.filters.len() > 2 * MAX_SUBSCRIPTIONS {
            return Err(Violation { code: code::QUOTA_EXCEEDED, what: "too many subscriptions are unanswered" }.into());
        }
        for (written, options) in request.filters.iter().skip(request.is_allowed.len()) {
            let (filter, shared) = filter_of(written, *options);
            match ask(judge, MqttAction::Subscribe, filter, &[])? {
                // Version 3.1 has no way to refuse a subscription.
                Err(reason) if self.version == Version::V31 => return Err(End::Cut(reason)),
                verdict => request.is_allowed.push(verdict.is_ok()),
            }
            if shared {
                judge.prepare_share(filter);
            }
            if judge.is_out_of_time() {
                break;
            }
        }
        if request.is_allowed.len() < request.filters.len() {
            self.undecided = Some(Box::new(request));
            return Ok(());
        }
        self.pass_on(&request, out)
    }

    fn pass_on(&mut self, request: &Undecided, out: &mut impl Output) -> Result<(), End> {
        let Undecided { packet, id, properties, filters, is_allowed } = request;
        let id = *id;
        let refused = |code| if self.version == Version::V5 { code } else { code::FAILURE };
        let mut room = MAX_SUBSCRIPTIONS.saturating_sub(self.memory.lock().subscriptions.all().len());
        let mut slots = Vec::new();
        let mut allowed = Vec::new();
        for ((written, options), is_allowed) in filters.iter().zip(is_allowed) {
            slots.push(if !is_allowed {
                Err(refused(code::NOT_AUTHORIZED))
            } else if written.len() > MAX_WRITTEN_BYTES
                || (room == 0 && !self.memory.lock().subscriptions.contains(written))
            {
                Err(refused(code::QUOTA_EXCEEDED))
            } else {
                room = room.saturating_sub(1);
                allowed.push((written.as_str(), *options));
                let (filter, shared) = filter_of(written, *options);
                Ok(Subscription { written: written.clone(), filter: filter.owned(), shared })
            });
        }
        if allowed.is_empty() {
            out.to_client(&encode::suback(
                self.version,
                id,
                &[],
                &slots.into_iter().filter_map(Result::err).collect::<Vec<_>>(),
            ));
            return Ok(());
        }
        // Only version 3.1 sends a SUBSCRIBE again.
        if self.awaited.contains_key(&id) && self.version != Version::V31 {
            return Err(Violation::protocol("a packet id is still in use").into());
        }
        // They count from now: a delivery may overtake the SUBACK, and an UNSUBSCRIBE may follow before it.
        slots.iter().flatten().for_each(|new| self.memory.lock().subscriptions.put(new.clone()));
        self.subscriptions_changed = true;
        self.awaited.insert(id, slots);
        if allowed.len() == filters.len() {
            out.to_broker(packet)
        } else {
            out.to_broker(&encode::subscribe(self.version, id, properties, &allowed))
        }
        Ok(())
    }

    pub(super) fn answer_subscribe(
        &mut self,
        bytes: &[u8],
        id: u16,
        properties: Properties<'_>,
        codes: &[u8],
        out: &mut impl Output,
    ) -> Result<(), Violation> {
        let Some(slots) = self.awaited.remove(&id) else {
            out.to_client(bytes);
            return Ok(());
        };
        if self.awaited.is_empty() {
            // An emptied tree keeps its root.
            self.awaited = Awaited::new();
        }
        if slots.iter().flatten().count() != codes.len() {
            return Err(Violation::protocol("a SUBACK has the wrong number of codes"));
        }
        for (turned_down, _) in slots.iter().flatten().zip(codes).filter(|(_, code)| **code >= code::FAILURE) {
            self.memory.lock().subscriptions.remove(&turned_down.written);
            self.subscriptions_changed = true;
        }
        let mut granted = codes.iter().copied();
        let merged: Vec<_> =
            slots.iter().filter_map(|slot| slot.as_ref().err().copied().or_else(|| granted.next())).collect();
        out.to_client(&encode::suback(self.version, id, properties.0, &merged));
        Ok(())
    }
}

/// The filter that is decided for `written`, and whether it is shared.
fn filter_of(written: &str, options: u8) -> (Message<&str>, bool) {
    let (topic, shared) = topic::subscribed(written);
    (Message { topic, qos: options & 3, retain: false }, shared)
}
