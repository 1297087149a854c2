//! Carries an admitted request to its upstream and the response back, for as long as the gate is open.

use std::pin::pin;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::{Fuse, FusedFuture};
use http::{StatusCode, Version};
use pingora_core::protocols::http::{HttpTask, ServerSession};
use pingora_http::{RequestHeader, ResponseHeader};

use super::admission::Admitted;
use super::headers::{self, Framing};
use super::link::{self, Download, Purpose};
use super::pool::{self, Link};
use super::{Connection, Next, affinity, cors, grpc};
use crate::net::{Alpn, Endpoint, UpstreamError};
use crate::proxy::pipe::Pipe;
use crate::proxy::websocket;
use crate::reason::Reason;
use crate::telemetry::StreamKind;

/// Why a response did not reach its end.
enum Stop {
    Cut,
    ClientGone,
    Upstream(UpstreamError),
    /// The upstream agreed to a WebSocket.
    Upgraded(Box<ResponseHeader>, Download),
}

/// Whichever of the things that an exchange waits for came first.
enum Event {
    Response(HttpTask),
    Request(Option<Bytes>),
    Uploaded(bool),
    Flushed,
}

impl Connection {
    pub(super) async fn exchange(&self, session: &mut ServerSession, admitted: Admitted) -> Next {
        let result = tokio::select! {
            biased;
            _ = admitted.grant.closed() => Err(Stop::Cut),
            result = self.forward(session, &admitted) => result,
        };
        match result {
            Ok(()) => Next::Reuse,
            Err(stop) => Box::pin(self.stop(session, admitted, stop)).await,
        }
    }

    /// Answers 101 and takes the socket from pingora, with what the client has sent beyond its head.
    pub(super) async fn switch_protocols(
        &self,
        session: &mut ServerSession,
        response: Box<ResponseHeader>,
    ) -> Option<(Pipe, Bytes)> {
        session.write_response_header(response).await.ok()?;
        let pipe = self.wire.take()?;
        Some((pipe, session.read_request_body().now_or_never().and_then(Result::ok).flatten().unwrap_or_default()))
    }

    /// Tries the route's servers until one takes the request.
    async fn forward(&self, session: &mut ServerSession, admitted: &Admitted) -> Result<(), Stop> {
        let Admitted { route, forwarding, body, .. } = admitted;
        let framing = match body {
            Some(body) => Framing::Length(body.len() as u64),
            None if session.is_body_empty() => Framing::Empty,
            None => headers::content_length(&session.req_header().headers).map_or(Framing::Streamed, Framing::Length),
        };
        let repeatable = framing == Framing::Empty && session.req_header().method.is_safe();
        let (pinned_to, mut pinned) = self.take_pinned(session.req_header(), admitted).unzip();
        let purpose = if forwarding.upgrade {
            Purpose::WebSocket
        } else if pinned.is_some() || affinity::signs_in(session.req_header(), forwarding) {
            // IIS refuses these schemes over HTTP/2, so it is offered only where nothing else will do.
            Purpose::Private(if grpc::is_claimed(&session.req_header().headers) { Alpn::Http2 } else { Alpn::None })
        } else {
            Purpose::Shared
        };
        let mut failure = None;
        for endpoint in pinned_to.into_iter().chain(route.upstream.candidates()) {
            let mut idle =
                if purpose == Purpose::Shared { pool::take(endpoint.serial, repeatable) } else { pinned.take() };
            loop {
                let was_idle = idle.is_some();
                let link = match idle.take() {
                    Some(link) => link,
                    None => match Box::pin(link::connect(&route.upstream, endpoint, purpose)).await {
                        Ok(link) => link,
                        Err(error) => break failure = Some(error),
                    },
                };
                match self.attempt(session, admitted, endpoint, framing, link).await {
                    Ok(Some(link)) if purpose != Purpose::Shared => self.pin(session, forwarding, endpoint, link),
                    Ok(Some(link @ Link::Http1(_))) => pool::put(endpoint.serial, link),
                    Ok(_) => {}
                    // The connection may have been stale.
                    Err(Stop::Upstream(UpstreamError::Failed(_)))
                        if was_idle && repeatable && session.response_written().is_none() =>
                    {
                        continue;
                    }
                    Err(stop) => return Err(stop),
                }
                return Ok(());
            }
        }
        Err(failure.unwrap_or_else(|| UpstreamError::failed("no server is healthy")).into())
    }

    /// Sends the request over `link` and relays the response. Gives the link back if it can take another request.
    async fn attempt(
        &self,
        session: &mut ServerSession,
        admitted: &Admitted,
        endpoint: &Endpoint,
        framing: Framing,
        link: Link,
    ) -> Result<Option<Link>, Stop> {
        let Admitted { grant, route, forwarding, body, .. } = admitted;
        let mut reading = body.is_none() && framing != Framing::Empty;
        if reading {
            headers::invite_body(session).await.map_err(|_| Stop::ClientGone)?;
        }
        let is_grpc = grpc::is_claimed(&session.req_header().headers);
        let is_spared =
            is_grpc && grpc::is_spared(session.req_header(), route, endpoint, matches!(link, Link::Http2(_)));
        let head = forwarding.request(session.req_header(), route, &endpoint.url, framing).map_err(link::describe)?;
        grant.check()?;
        let (mut upload, mut download) = link::send(link, head, &endpoint.url, framing).await?;
        if let Some(body) = body {
            upload.queue(body.clone(), true);
        }
        let (mut uploading, mut upload_broke, mut responded, mut downloading) = (body.is_some(), false, false, true);
        // The timeout covers each wait for the upstream before the head of its response, never one for the client.
        let mut timeout = pin!(Fuse::terminated());

        while downloading || reading || uploading {
            if !(is_spared || responded) && (uploading || !reading) && timeout.is_terminated() {
                timeout.set(pingora_timeout::sleep(route.timeout).fuse());
            }
            let unflushed = responded && !session.is_http2() && !self.wire.is_flushed();
            let watching = !reading && !upload_broke;
            let event = tokio::select! {
                biased;
                taken = upload.flush(), if uploading => Event::Uploaded(taken),
                chunk = from_client(session, reading), if watching || (reading && !uploading) => Event::Request(chunk?),
                task = download.next(), if downloading => Event::Response(task?),
                flushed = self.wire.drained(), if unflushed => flushed.map(|()| Event::Flushed).map_err(|_| Stop::ClientGone)?,
                () = &mut timeout, if !responded => return Err(UpstreamError::Timeout.into()),
            };
            grant.check()?;
            if matches!(event, Event::Uploaded(_)) {
                timeout.set(Fuse::terminated());
            }
            match event {
                Event::Flushed => {}
                Event::Uploaded(true) => uploading = false,
                // The upstream's answer may still say why it stopped reading.
                Event::Uploaded(false) => (reading, uploading, upload_broke) = (false, false, true),
                Event::Request(chunk) => {
                    reading = chunk.is_some() && (session.is_http2() || !session.is_body_done());
                    upload.queue(chunk.unwrap_or_default(), !reading);
                    uploading = !upload.is_flushed();
                }
                Event::Response(HttpTask::Header(mut head, _)) if head.status == StatusCode::SWITCHING_PROTOCOLS => {
                    if !(forwarding.upgrade && websocket::completes(&session.req_header().headers, &head)) {
                        return Err(UpstreamError::failed("it switched to a protocol that was not asked for").into());
                    }
                    admitted.adapt_response(&mut head, session.req_header(), false)?;
                    return Err(Stop::Upgraded(head, download));
                }
                Event::Response(HttpTask::Header(head, _)) if head.status.is_informational() => {}
                Event::Response(mut task) => {
                    match &mut task {
                        HttpTask::Header(head, is_whole) => {
                            responded = true;
                            admitted.adapt_response(head, session.req_header(), !*is_whole)?;
                            if headers::has_type(&head.headers, "text/event-stream") {
                                grant.reclassify(StreamKind::Sse);
                            } else if is_grpc && grpc::is_claimed(&head.headers) {
                                endpoint.note_grpc_answer();
                            }
                        }
                        HttpTask::Trailer(Some(trailers)) => headers::adapt_trailers(trailers),
                        _ => {}
                    }
                    downloading = !task.is_end();
                    let ends_call = is_grpc && matches!(task, HttpTask::Header(..) | HttpTask::Trailer(Some(_)));
                    tokio::select! {
                        biased;
                        written = session.response_duplex_vec(vec![task]) => written.map_err(|_| Stop::ClientGone)?,
                        never = download.gather() => match never {},
                    };
                    // A failure, or a gRPC call's status, means that the rest of the request is not wanted.
                    if !downloading
                        && (ends_call || session.response_written().is_some_and(|head| !head.status.is_success()))
                        && (reading || uploading)
                    {
                        return Ok(None);
                    }
                }
            }
        }
        let is_spent = upload_broke || forwarding.upgrade || framing.may_be_ignored(&session.req_header().method);
        Ok(if is_spent { None } else { download.finish().await })
    }

    async fn stop(&self, session: &mut ServerSession, admitted: Admitted, stop: Stop) -> Next {
        let Admitted { grant, seat, route, .. } = admitted;
        let (id, has_begun) =
            (grant.id(), session.response_written().is_some_and(|head| !head.status.is_informational()));
        let stop = match stop {
            Stop::Upgraded(head, download) => match download.take_over() {
                Ok(upstream) => {
                    grant.reclassify(StreamKind::WebSocket);
                    if let Some(client) = self.switch_protocols(session, head).await {
                        tokio::spawn(websocket::relay(grant, client, upstream).map(|()| drop(seat)));
                    }
                    return Next::Leave;
                }
                Err(error) => error.into(),
            },
            other => other,
        };
        if let Stop::Upstream(error) = &stop {
            self.gateway.monitor.record_upstream_error(id, &route, error);
            if !has_begun {
                drop(grant);
                return self.refuse(session, id, &error.reason().into()).await;
            }
        }
        let is_cut = matches!(stop, Stop::Cut);
        if session.is_http2() {
            session.shutdown_with_reason(if is_cut { h2::Reason::CANCEL } else { h2::Reason::INTERNAL_ERROR });
        } else if session.req_header().version != Version::HTTP_11 {
            // HTTP/1.0 takes an orderly close for the end of the body.
            self.wire.take().inspect(|pipe| pipe.socket.reset_on_close());
        } else if is_cut {
            drop(self.wire.take());
        }
        Next::Leave
    }
}

/// The next piece of the body. Once there is no more, it returns only when the client goes away.
async fn from_client(session: &mut ServerSession, reading: bool) -> Result<Option<Bytes>, Stop> {
    if reading { session.read_request_body().await } else { session.read_body_or_idle(true).await }
        .map_err(|_| Stop::ClientGone)
}

impl Admitted {
    /// Applies every filter to a head that the client will get. `has_body` is false when the response ends with it.
    fn adapt_response(
        &self,
        head: &mut ResponseHeader,
        request: &RequestHeader,
        has_body: bool,
    ) -> Result<(), UpstreamError> {
        headers::adapt_response(head, request, has_body, self.forwarding.id).map_err(link::describe)?;
        self.route
            .cors
            .as_ref()
            .map_or(Ok(()), |rules| cors::adapt_response(head, request, rules).map_err(link::describe))
    }
}

impl From<Reason> for Stop {
    fn from(_: Reason) -> Self {
        Self::Cut
    }
}

impl From<UpstreamError> for Stop {
    fn from(error: UpstreamError) -> Self {
        Self::Upstream(error)
    }
}
