//! Passes frames both ways until either side leaves or the gate closes.

use std::future::poll_fn;
use std::task::{Context, Poll};

use bytes::Bytes;

use super::frame::{self, CLOSE, Decoder, FINAL, Malformed, Sender};
use crate::monitor::Grant;
use crate::proxy::pipe::{LINGER, LINGER_AFTER_CUT, Pipe, with_scratch};
use crate::reason::Reason;

/// A larger frame reaches the client in fragments of about this size.
const MAX_HELD_BYTES: usize = 1 << 20;

struct Relay {
    grant: Grant,
    client: Pipe,
    upstream: Pipe,
    inbound: Inbound,
    outbound: Outbound,
}

enum End {
    Left,
    Malformed,
    Cut(Reason),
}

/// From the client: bytes pass unchanged, and are read only to know where frames end.
pub(super) struct Inbound(pub Decoder);

/// To the client: only whole frames go out, so that a Close can always follow.
pub(super) struct Outbound {
    decoder: Decoder,
    held: Vec<u8>,
    /// Part of the current frame has gone out as a fragment.
    continued: bool,
    pub closed: bool,
}

/// Each side comes with the bytes that followed its handshake.
pub fn relay(
    grant: Grant,
    (client, from_client): (Pipe, Bytes),
    (upstream, from_upstream): (Pipe, Bytes),
) -> impl Future<Output = ()> {
    let mut relay =
        Box::new(Relay { grant, client, upstream, inbound: Inbound::default(), outbound: Outbound::default() });
    let early = relay
        .pass(Sender::Client, &mut from_client.to_vec())
        .and_then(|()| relay.pass(Sender::Server, &mut from_upstream.to_vec()));
    async move {
        let end = match early {
            Ok(()) => {
                poll_fn(|context| {
                    with_scratch(|scratch| relay.pump(context, scratch)).err().map_or(Poll::Pending, Poll::Ready)
                })
                .await
            }
            Err(end) => end,
        };
        Box::pin(relay.finish(end)).await;
    }
}

impl Relay {
    /// `Ok` when all that can be done now is done. A side is read only when the other has taken
    /// everything, so a slow reader slows its sender down.
    fn pump(&mut self, context: &mut Context<'_>, scratch: &mut [u8]) -> Result<(), End> {
        let Poll::Ready(gate) = self.grant.poll_gate(context) else { return Ok(()) };
        gate.map_err(End::Cut)?;
        loop {
            let mut moved = false;
            for sender in [Sender::Client, Sender::Server] {
                let (from, to) = if sender == Sender::Client {
                    (&mut self.client, &mut self.upstream)
                } else {
                    (&mut self.upstream, &mut self.client)
                };
                match to.poll_flush(context) {
                    // The side that is gone may have left last words, which its own turn reads.
                    Poll::Ready(Err(_)) => to.discard(),
                    Poll::Ready(Ok(())) => {}
                    Poll::Pending => continue,
                }
                if let Poll::Ready(bytes) = from.poll_read(context, scratch) {
                    self.pass(sender, bytes.ok_or(End::Left)?)?;
                    moved = true;
                }
            }
            if !moved {
                return Ok(());
            }
        }
    }

    fn pass(&mut self, sender: Sender, bytes: &mut [u8]) -> Result<(), End> {
        self.grant.check().map_err(End::Cut)?;
        match sender {
            Sender::Client => self.inbound.pass(bytes, self.upstream.outbox()),
            Sender::Server => self.outbound.pass(bytes, self.client.outbox()),
        }
        .map_err(|Malformed| End::Malformed)
    }

    async fn finish(self: Box<Self>, end: End) {
        let Self { grant, mut client, mut upstream, inbound, outbound } = *self;
        let (farewell, patience) = match end {
            End::Left => (None, LINGER),
            End::Malformed => (Some((frame::PROTOCOL_ERROR, "")), LINGER_AFTER_CUT),
            End::Cut(reason) => (Some(frame::close_for(reason)), LINGER_AFTER_CUT),
        };
        if let Some(farewell) = farewell {
            if !outbound.closed {
                frame::write_close(client.outbox(), Sender::Server, farewell);
            }
            if upstream.waiting() == 0 && inbound.0.is_between_frames() {
                frame::write_close(upstream.outbox(), Sender::Client, farewell);
            } else {
                upstream.discard();
            }
        }
        tokio::join!(biased; client.close(patience), upstream.close(patience), async { drop(grant) });
    }
}

impl Default for Inbound {
    fn default() -> Self {
        Self(Decoder::new(Sender::Client))
    }
}

impl Inbound {
    pub fn pass(&mut self, bytes: &mut [u8], out: &mut Vec<u8>) -> Result<(), Malformed> {
        let mut unread = &mut *bytes;
        while self.0.next(&mut unread)?.is_some() {}
        out.extend_from_slice(bytes);
        Ok(())
    }
}

impl Default for Outbound {
    fn default() -> Self {
        Self { decoder: Decoder::new(Sender::Server), held: Vec::new(), continued: false, closed: false }
    }
}

impl Outbound {
    pub fn pass(&mut self, mut bytes: &mut [u8], out: &mut Vec<u8>) -> Result<(), Malformed> {
        out.reserve(bytes.len());
        while let Some(piece) = self.decoder.next(&mut bytes)? {
            let (header, is_last) = (piece.header, piece.is_last());
            if !(is_last && self.held.is_empty()) {
                self.held.extend_from_slice(piece.data);
                if !is_last && self.held.len() < MAX_HELD_BYTES {
                    continue;
                }
            }
            // Only a message's first fragment has its opcode and compression bit, and only its last is final.
            let kind = if self.continued { frame::CONTINUATION } else { header.first & !FINAL };
            let held = std::mem::take(&mut self.held);
            frame::write(
                out,
                Sender::Server,
                kind | if is_last { header.first & FINAL } else { 0 },
                if held.is_empty() { piece.data } else { &held },
            );
            self.continued = !is_last;
            self.closed |= header.opcode() == CLOSE;
        }
        Ok(())
    }
}
