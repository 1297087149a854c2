//! A response's body on an HTTP/2 connection that many callers share.
//!
//! The library keeps about 256 bytes for each unread frame, however small. So frames are moved into one buffer of
//! the stream's own, also while its client is not reading. The stream's window bounds that buffer.

use std::future::poll_fn;
use std::task::{Context, Poll};

use h2::RecvStream;
use pingora_core::protocols::http::HttpTask;

/// The receiving half of a stream whose head has come.
pub struct Inflow {
    stream: RecvStream,
    unread: Vec<u8>,
    /// Bytes that were handed out, and that the window does not have back yet.
    lent: usize,
}

impl Inflow {
    pub fn new(stream: RecvStream) -> Self {
        Self { stream, unread: Vec::new(), lent: 0 }
    }

    /// All the data that has come, else the trailers. Nothing is lost if this is dropped half-way.
    pub async fn next(&mut self) -> Result<HttpTask, h2::Error> {
        self.stream.flow_control().release_capacity(std::mem::take(&mut self.lent))?;
        let end = poll_fn(|context| match self.poll_gather(context) {
            // The stream tells its end or its error again at the next call.
            _ if !self.unread.is_empty() => Poll::Ready(None),
            end => end.map(Some),
        });
        if end.await.transpose()?.is_some() {
            return Ok(HttpTask::Trailer(self.stream.trailers().await?.map(Box::new)));
        }
        self.lent = self.unread.len();
        Ok(HttpTask::Body(Some(std::mem::take(&mut self.unread).into()), false))
    }

    /// Takes in what has come. It is ready when no more data will.
    pub fn poll_gather(&mut self, context: &mut Context<'_>) -> Poll<Result<(), h2::Error>> {
        while let Some(data) = std::task::ready!(self.stream.poll_data(context)) {
            self.unread.extend_from_slice(&data?);
        }
        Poll::Ready(Ok(()))
    }
}
