//! The state machine's response handlers. They collect the upstream's token response, and then
//! deliver it in rewritten form or withhold it. Envoy's local replies pass through here too.

use std::{rc::Rc, time::Duration};

use super::{
    Chunk, Command, Direction, FilterStatus, ForwardedRequest, NonTokenSuccess, RequestState,
    State, Transition,
    body::Body,
    holding::{BodyWait, ReleaseReason},
    local_reply::{RouteAnswered, cors},
};
use crate::{
    Error,
    audit::Outcome,
    request::Headers,
    response::{PRIVATE_JSON, Reply},
    rewrite::{self, Encoding, Rewrite, Verdict},
    time::Timestamp,
};

/// Headers that describe the upstream's body, and would be wrong for the rewritten body.
const STALE: [&str; 8] = [
    "content-encoding",
    "content-range",
    "content-md5",
    "content-digest",
    "repr-digest",
    "digest",
    "etag",
    "expires",
];

/// How far the response has got.
pub enum ResponseState {
    /// The request is not yet checked, so no response is due.
    NotDue,
    /// The endpoint's service is working out the filter's own reply.
    Serving,
    /// The service is still working, and a response from the route has arrived in the meantime.
    RouteAnswered(RouteAnswered),
    /// The filter's local reply is on its way through the chain.
    Replied(Rc<Reply>),
    /// The checked request has gone to the upstream.
    Awaited(ForwardedRequest),
    /// The body of a 2xx response is being collected.
    Reading(Box<Reading>),
    /// The token is withheld, and the error reply waits for the end of the upstream's body. If the
    /// reply went sooner, Envoy could send on trailers that another filter has buffered, and those
    /// trailers may repeat the token.
    Withholding(Box<Reading>, Reply),
    /// The headers have been forwarded, and these bytes will replace the body.
    Substituting(Vec<u8>),
    /// Nothing more of the upstream's response reaches the client.
    Ended,
    /// The response passes unchanged. This applies to the response to a preflight, an error, the
    /// filter's own reply, and whatever follows a complete token response.
    Passthrough,
}

/// An upstream response whose body is being collected.
pub struct Reading {
    pub wait: BodyWait,
    body: Body,
    sent: ForwardedRequest,
    encoding: Encoding,
    /// The response headers as the upstream sent them.
    headers: Headers,
}

impl Transition<'_> {
    pub(super) fn on_response_headers(
        &mut self,
        state: State,
        end_of_stream: bool,
    ) -> (State, FilterStatus) {
        match state {
            State(request_state, ResponseState::Awaited(sent)) => {
                match self.upstream_headers(sent, end_of_stream) {
                    Ok((next, filter_status)) => (State(request_state, next), filter_status),
                    Err(error) => self.refuse(error),
                }
            }
            State(request_state, ResponseState::Replied(reply)) => {
                (State(request_state, self.restore(&reply, end_of_stream)), FilterStatus::Continue)
            }
            State(
                _,
                ResponseState::NotDue | ResponseState::Serving | ResponseState::RouteAnswered(_),
            ) => self.early_response(state, end_of_stream),
            _ => (state, FilterStatus::Continue),
        }
    }

    pub(super) fn on_response_chunk(
        &mut self,
        state: State,
        chunk: Chunk,
    ) -> (State, FilterStatus) {
        let State(request_state, response_state) = state;
        let (next, filter_status) = match (response_state, chunk) {
            (ResponseState::Reading(reading), _) => {
                return self.read_response(request_state, reading, chunk);
            }
            (ResponseState::Withholding(mut reading, reply), _) => {
                reading.body.note_chunk(chunk);
                self.withhold(reading, reply, chunk)
            }
            (ResponseState::Passthrough, _) => (ResponseState::Passthrough, FilterStatus::Continue),
            (ResponseState::Substituting(data), Chunk::Data { size, .. }) => {
                self.out.push(Command::Write {
                    direction: Direction::Response,
                    replaced_len: size,
                    data,
                });
                (ResponseState::Ended, FilterStatus::Continue)
            }
            (ResponseState::Substituting(_), Chunk::Trailers) => {
                self.out.push(Command::Reset);
                (ResponseState::Ended, FilterStatus::Pause)
            }
            (mut other, _) => {
                self.out.drop_data(Direction::Response, chunk);
                self.clear_trailers(Direction::Response, chunk);
                if let ResponseState::RouteAnswered(route_answer) = &mut other {
                    route_answer.has_body = false;
                }
                let filter_status = if matches!(other, ResponseState::Ended) {
                    FilterStatus::Continue
                } else {
                    FilterStatus::Pause
                };
                (other, filter_status)
            }
        };
        (State(request_state, next), filter_status)
    }

    pub(super) fn on_response_tick(&mut self, state: State, now: Timestamp) -> State {
        let timeout = self.rewrite().map_or(Duration::ZERO, Rewrite::body_timeout);
        let (request_state, mut reading) = match state {
            State(request_state, ResponseState::Reading(reading)) => (request_state, reading),
            State(request_state, ResponseState::Withholding(mut reading, reply)) => {
                reading.wait.on_tick(now, self.holding);
                if reading.wait.elapsed() >= timeout {
                    return self.abandon(reply, &reading.wait);
                }
                return State(request_state, ResponseState::Withholding(reading, reply));
            }
            other => return other,
        };
        let Reading { wait, headers, .. } = &mut *reading;
        wait.on_tick(now, self.holding);
        if wait.elapsed() >= timeout {
            let late = Error::withheld("its body did not arrive in time (upstream.body_timeout)");
            let reply = self.record_result(Err(late));
            return self.abandon(reply, wait);
        }
        if wait.is_paused() {
            self.release_headers_if_blocking(wait, headers, timeout);
        }
        State(request_state, ResponseState::Reading(reading))
    }

    /// Forwards paused response headers if the pause seems to be blocking the body. This is needed
    /// because a worker that has seen only requests without a body does not yet know whether its
    /// host holds headers.
    fn release_headers_if_blocking(
        &mut self,
        wait: &mut BodyWait,
        headers: &Headers,
        timeout: Duration,
    ) {
        let why = match self.view.has_whole_response() {
            true => ReleaseReason::BodyIsWaiting,
            // Either the upstream is slow, or the body is larger than Envoy's buffer.
            false if wait.elapsed() >= timeout / 2 => ReleaseReason::Unknown,
            false => return,
        };
        if !wait.release(why, self.holding) {
            return;
        }
        self.describe_token(headers, None);
        if why == ReleaseReason::Unknown {
            // The host may hold headers after all, and on such a host the upstream's headers must
            // never reach the client if the token is withheld. So only the CORS headers are kept.
            let kept = cors(self.view.headers(Direction::Response));
            self.take_over_headers(&Reply::private(200, Vec::new()), kept);
            self.out.set_length(Direction::Response, None);
        }
        self.out.push(Command::Resume(Direction::Response));
    }

    /// Decides from the upstream's response headers whether to pass the response unchanged,
    /// withhold it, or collect its body.
    fn upstream_headers(
        &mut self,
        sent: ForwardedRequest,
        end_of_stream: bool,
    ) -> Result<(ResponseState, FilterStatus), Error> {
        let headers = self.view.headers(Direction::Response);
        let status = headers.number(":status").unwrap_or(200);
        let Some(rewrite) = self.rewrite().filter(|_| (200..300).contains(&status)) else {
            self.record(Outcome::UpstreamError);
            return Ok((ResponseState::Passthrough, FilterStatus::Continue));
        };
        let is_empty = end_of_stream || headers.number("content-length") == Some(0);
        let passes = match sent.non_token_success {
            NonTokenSuccess::Withhold => false,
            non_token_success if is_empty => non_token_success == NonTokenSuccess::PassEvenIfEmpty,
            _ => rewrite::is_foreign(&headers),
        };
        if passes {
            if let Some(prediction) = &sent.prediction {
                self.caller.set_would(prediction.of_other_response(is_empty));
            }
            self.record(Outcome::Passed);
            return Ok((ResponseState::Passthrough, FilterStatus::Continue));
        }
        let encoding = readable(rewrite, &headers, is_empty)?;
        let wait = self.holding.wait_for_response();
        let filter_status =
            if wait.can_edit_headers() { FilterStatus::Pause } else { FilterStatus::Continue };
        if filter_status == FilterStatus::Continue {
            self.describe_token(&headers, None);
        }
        let length = headers.number("content-length");
        let body = Body::new(Direction::Response, length, headers.get("trailer").is_some());
        Ok((
            ResponseState::Reading(Box::new(Reading { wait, body, sent, encoding, headers })),
            filter_status,
        ))
    }

    /// Edits the upstream's headers so that they describe the rewritten token response.
    fn describe_token(&mut self, headers: &Headers, length: Option<usize>) {
        // Strict clients accept only status 200 as a success.
        let own = PRIVATE_JSON.into_iter().chain([(":status", "200")]);
        let own = own.filter(|(name, value)| !headers.all(name).eq([value.as_bytes()]));
        let stale = STALE.into_iter().filter(|name| headers.get(name).is_some());
        self.out.edit(
            Direction::Response,
            own.map(|(name, value)| (name, Some(value.as_bytes().into()))),
        );
        self.out.edit(Direction::Response, stale.map(|name| (name, None)));
        self.out.set_length(Direction::Response, length);
    }

    /// Adds a chunk to the upstream's body. Once the body is complete or too large, the response is
    /// rewritten, passed unchanged or withheld.
    fn read_response(
        &mut self,
        request_state: RequestState,
        mut reading: Box<Reading>,
        chunk: Chunk,
    ) -> (State, FilterStatus) {
        let Reading { wait, body, sent, encoding, headers } = &mut *reading;
        wait.on_chunk(self.holding);
        body.note_chunk(chunk);
        let rewrite = self.rewrite().ok_or_else(|| Error::internal("there is no upstream"));
        let within_limit = rewrite.and_then(|it| it.check_size(body.size_with(chunk)).map(|()| it));
        let ends_at_once = within_limit.is_err() && wait.can_edit_headers();
        if within_limit.is_ok() {
            body.read(chunk, self.view);
            if !chunk.is_last() && !body.is_full() {
                let may_be_whole = !is_unfinished_json(&body.bytes);
                let filter_status =
                    body.await_more(wait.can_edit_headers(), may_be_whole, &mut self.out);
                return (State(request_state, ResponseState::Reading(reading)), filter_status);
            }
        }
        let result = within_limit.and_then(|rewrite| {
            let (endpoint, expected) = (&**self.endpoint, &sent.expectation);
            if let Some(prediction) = &sent.prediction {
                let would =
                    prediction.of_response(rewrite, endpoint, headers, &body.bytes, self.view);
                // A cached response is not judged again, so its outcome would go unrecorded.
                sent.cacheable.take_if(|_| would != prediction.of_cached_response());
                self.caller.set_would(would);
            }
            if sent.non_token_success == NonTokenSuccess::Withhold {
                return rewrite
                    .reshape(endpoint, expected, *encoding, &body.bytes, self.view)
                    .map(Verdict::Reply);
            }
            rewrite.reshape_or_pass(endpoint, expected, headers, &body.bytes, self.view)
        });
        if ends_at_once || !body.is_writable() {
            body.clear(&mut self.out);
            self.clear_trailers(Direction::Response, chunk);
            let large =
                || Error::withheld("it is large, and ends in trailers that it did not announce");
            let reply = self.record_result(Err(result.err().unwrap_or_else(large)));
            return (self.abandon(reply, wait), FilterStatus::Pause);
        }
        let result = match result {
            Ok(Verdict::Pass(plain)) => {
                self.record(Outcome::Passed);
                let data = if wait.can_edit_headers() { body.bytes.clone() } else { plain };
                body.write_if_changed(data, &mut self.out);
                let (next, filter_status) =
                    self.forward_body(ResponseState::Passthrough, wait, chunk);
                return (State(request_state, next), filter_status);
            }
            Ok(Verdict::Reply(reply)) => {
                if let Some((rewrite, request)) = self.rewrite().zip(sent.cacheable) {
                    let (asked, answered) =
                        ((request, &sent.expectation), (&*headers, &*body.bytes));
                    rewrite.cache_response(
                        self.config,
                        self.endpoint,
                        asked,
                        answered,
                        &reply,
                        self.view,
                    );
                }
                Ok(reply)
            }
            Err(error) => Err(error),
        };
        let (next, filter_status) = match self.record_result(result) {
            reply if reply.status == 200 => self.deliver(*reading, reply.body, chunk),
            reply => self.withhold(reading, reply, chunk),
        };
        (State(request_state, next), filter_status)
    }

    /// Forwards the rewritten token response `data` in place of the upstream's body.
    fn deliver(
        &mut self,
        reading: Reading,
        data: Vec<u8>,
        chunk: Chunk,
    ) -> (ResponseState, FilterStatus) {
        let Reading { wait, mut body, headers, .. } = reading;
        if wait.can_edit_headers() {
            self.describe_token(&headers, Some(data.len()));
        }
        body.write(data, &mut self.out);
        self.forward_body(ResponseState::Passthrough, &wait, chunk)
    }

    /// Discards the upstream's body, and sends the error `reply` in its place at the last chunk.
    fn withhold(
        &mut self,
        mut reading: Box<Reading>,
        reply: Reply,
        chunk: Chunk,
    ) -> (ResponseState, FilterStatus) {
        if !chunk.is_last() {
            let filter_status = reading.body.pause(&mut self.out);
            return (ResponseState::Withholding(reading, reply), filter_status);
        }
        // The upstream's headers and trailers are dropped too, since they may repeat the token.
        if reading.wait.can_edit_headers() {
            self.take_over_headers(&reply, cors(self.view.headers(Direction::Response)));
        }
        self.clear_trailers(Direction::Response, chunk);
        reading.body.write(reply.body, &mut self.out);
        self.forward_body(ResponseState::Ended, &reading.wait, chunk)
    }

    /// Forwards the body that has just been written to Envoy's buffer.
    fn forward_body(
        &mut self,
        next: ResponseState,
        wait: &BodyWait,
        chunk: Chunk,
    ) -> (ResponseState, FilterStatus) {
        if chunk == Chunk::Trailers && wait.is_resuming() {
            return (ResponseState::Passthrough, self.resume_from_trailers(Direction::Response));
        }
        (next, FilterStatus::Continue)
    }

    /// Ends a response whose body cannot be replaced. Sends `error` as a local reply if the headers
    /// are still at the filter, and otherwise resets the stream.
    pub(super) fn abandon(&mut self, error: Reply, wait: &BodyWait) -> State {
        if wait.can_edit_headers() {
            return self.send(error);
        }
        self.out.push(Command::Reset);
        State(RequestState::Closed, ResponseState::Ended)
    }
}

/// Checks from the headers alone that the body of a 2xx response can be read, and returns its
/// encoding. The headers have not been forwarded yet, so an error found here reaches the client
/// with its own status on every host.
fn readable(rewrite: &Rewrite, headers: &Headers, is_empty: bool) -> Result<Encoding, Error> {
    if is_empty {
        return Err(Error::withheld("it has no body"));
    }
    rewrite.check_size(headers.number("content-length").unwrap_or(0))?;
    Encoding::read(headers)
}

fn is_unfinished_json(bytes: &[u8]) -> bool {
    bytes.starts_with(b"{") && !bytes.trim_ascii_end().ends_with(b"}")
}
