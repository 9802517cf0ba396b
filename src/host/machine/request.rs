//! The state machine's request handlers. They read the body, and then either start the endpoint's
//! service or hand the request to `forward`.

use std::{rc::Rc, time::Duration};

use super::{
    Chunk, Command, Direction, FilterStatus, RequestedScope, ResponseState, State, Transition,
    body::Body,
    body_progress::BodyProgress,
    holding::{BodyWait, POLL_INTERVAL},
};
use crate::{
    audit::Caller,
    endpoint::Mode,
    error::Error,
    request::{self, Head, Headers, Request},
    rewrite::Rewrite,
    time::Timestamp,
};

/// Most clients that ask for `100 Continue` send their body anyway after a second.
const CONTINUE_TIMEOUT: Duration = Duration::from_millis(1100);

/// How far the request has got.
pub enum RequestState {
    /// The headers have not arrived yet.
    Expected(RequestedScope),
    Reading(Box<Reading>),
    /// The checked request has been forwarded. Only an empty end of stream may follow.
    Sent,
    /// The request passes unchanged: a CORS preflight, or a checked request that Envoy sends again.
    Passthrough,
    /// Nothing more of the request is forwarded.
    Closed,
}

/// What is known of a request when its headers arrive.
pub struct Arrival {
    pub head: Head,
    pub requested: RequestedScope,
    /// See [`Rewrite::cache_key_headers`].
    pub cache_key_headers: Option<Vec<u8>>,
    /// See [`Rewrite::enforced_head`].
    pub enforced_head: Option<Box<Result<Head, Error>>>,
}

/// A request whose body is being collected.
pub struct Reading {
    pub arrival: Arrival,
    pub wait: BodyWait,
    progress: BodyProgress,
    pub body: Body,
    /// Whether the client waits for `100 Continue`, which Envoy leaves the upstream to send.
    pub awaits_continue: bool,
    /// Whether to forward the headers at the first chunk, if that is not the whole body. This
    /// honours `hold_headers: false` on a host that holds headers regardless.
    forwards_headers_early: bool,
}

impl Reading {
    pub fn may_stay_in_buffer(&self) -> bool {
        self.wait.can_edit_headers() && self.body.is_small_and_in_buffer()
    }

    pub fn next_tick(&self, timeout: Duration, waiting: usize) -> Duration {
        let pause = self.wait.next_tick(timeout, waiting);
        if self.awaits_continue && self.wait.can_edit_headers() {
            pause.min(POLL_INTERVAL)
        } else {
            pause
        }
    }
}

impl Transition<'_> {
    pub(super) fn on_request_headers(
        &mut self,
        state: State,
        end_of_stream: bool,
    ) -> (State, FilterStatus) {
        let State(RequestState::Expected(requested), _) = state else {
            // Envoy is sending a checked request again.
            self.audit_in_advance();
            return (state, FilterStatus::Continue);
        };
        let headers = self.headers.take().unwrap_or_else(|| self.view.headers(Direction::Request));
        let has_body = !end_of_stream && headers.number("content-length") != Some(0);
        if request::is_preflight(&headers, has_body) {
            return self.pass_preflight(&headers);
        }
        if let Mode::Publish(document) = &self.endpoint.mode {
            if !matches!(headers.get(":method"), Some(b"GET" | b"HEAD")) {
                return self.refuse(Error::method_not_allowed("GET, HEAD"));
            }
            return (self.record_and_reply(Ok(document.clone())), FilterStatus::Pause);
        }
        let head = match Head::read(&headers, has_body, &self.endpoint.rules) {
            Ok(head) => head,
            Err(error) => return self.refuse(error),
        };
        let rewrite = self.rewrite();
        let arrival = Arrival {
            head,
            requested,
            cache_key_headers: rewrite.and_then(|it| it.cache_key_headers(&headers)),
            enforced_head: rewrite
                .and_then(|it| it.enforced_head(&headers, has_body))
                .map(Box::new),
        };
        if !has_body {
            let handled = match rewrite {
                Some(rewrite) => self.forward_without_body(rewrite, &arrival),
                None => self.serve(&arrival, &[]),
            };
            return handled.unwrap_or_else(|error| self.refuse(error));
        }
        let progress = BodyProgress::new(&headers);
        // If the body has begun to arrive, an earlier filter may have buffered trailers too, and
        // Envoy would send those trailers on with the headers.
        let forwards_headers_early = self.holding.is_disabled()
            && self.rewrite().is_some()
            && !progress.has_begun(self.view.request_bytes());
        let reading = Reading {
            wait: self.holding.wait_for_request(),
            progress,
            forwards_headers_early,
            body: Body::new(
                Direction::Request,
                arrival.head.length,
                headers.get("trailer").is_some(),
            ),
            awaits_continue: headers.get("expect").is_some(),
            arrival,
        };
        (
            State(RequestState::Reading(Box::new(reading)), ResponseState::NotDue),
            FilterStatus::Pause,
        )
    }

    pub(super) fn on_request_chunk(&mut self, state: State, chunk: Chunk) -> (State, FilterStatus) {
        let mut reading = match (state, chunk) {
            (State(RequestState::Reading(reading), _), _) => reading,
            (state @ State(RequestState::Passthrough, _), _) => {
                return (state, FilterStatus::Continue);
            }
            (
                State(RequestState::Sent, ResponseState::Awaited(..)),
                Chunk::Data { size: 1.., .. },
            ) => {
                self.out.drop_data(Direction::Request, chunk);
                return self
                    .refuse(Error::invalid_request("the body is longer than its content-length"));
            }
            (state, _) => {
                self.out.drop_data(Direction::Request, chunk);
                self.clear_trailers(Direction::Request, chunk);
                let filter_status = if matches!(state.0, RequestState::Sent) {
                    FilterStatus::Continue
                } else {
                    FilterStatus::Pause
                };
                return (state, filter_status);
            }
        };
        reading.wait.on_chunk(self.holding);
        reading.awaits_continue = false;
        self.clear_trailers(Direction::Request, chunk);
        reading.body.note_chunk(chunk);
        // Over HTTP/1, the end of a body has a callback of its own, and the body is read there.
        if !chunk.is_last() && reading.may_stay_in_buffer() {
            let state = State(RequestState::Reading(reading), ResponseState::NotDue);
            return (state, FilterStatus::Pause);
        }
        match self.read_request(&mut reading, chunk) {
            Ok(Some(next)) => next,
            Ok(None) => {
                // Envoy loses a body that is resumed after a pause on one of its chunks, so the
                // headers are forwarded before the first such pause.
                if reading.forwards_headers_early
                    && reading.wait.can_edit_headers()
                    && !reading.body.is_full()
                {
                    reading.body.clear(&mut self.out);
                    reading.wait.force_release();
                    self.forward_headers_early(&reading.arrival.head);
                }
                let filter_status =
                    reading.body.await_more(reading.wait.can_edit_headers(), true, &mut self.out);
                (State(RequestState::Reading(reading), ResponseState::NotDue), filter_status)
            }
            Err(error) => {
                reading.body.clear(&mut self.out);
                self.refuse(error)
            }
        }
    }

    pub(super) fn on_request_tick(&mut self, state: State, now: Timestamp) -> State {
        let State(RequestState::Reading(mut reading), response_state) = state else { return state };
        let Reading { arrival: Arrival { head, .. }, wait, progress, awaits_continue, .. } =
            &mut *reading;
        wait.on_tick(now, self.holding);
        let timeout = self.endpoint.rules.body_timeout();
        if wait.elapsed() >= timeout {
            let late = Error::invalid_request("the body did not arrive in time").status(408);
            return self.record_and_reply(Err(late));
        }
        let is_served = self.rewrite().is_none();
        let had_headers = wait.can_edit_headers();
        if wait.is_paused()
            && let Some(why) =
                progress.poll(self.view.request_bytes(), wait.elapsed(), head, is_served, timeout)
        {
            wait.release(why, self.holding);
        }
        // Only an upstream can send `100 Continue`, and it needs the headers for that. Forwarding
        // them is delayed if the route may have no upstream, or if the request would lose its
        // `content-length` as a result.
        let loses_length = |it: &Rewrite| self.holding.holds() && it.rewrites_parameters(head);
        let max_wait = if self.rewrite().is_none_or(loses_length) {
            CONTINUE_TIMEOUT.min(timeout / 2)
        } else {
            Duration::ZERO
        };
        if *awaits_continue && wait.can_edit_headers() && wait.elapsed() >= max_wait {
            wait.force_release();
        }
        if had_headers && !wait.can_edit_headers() {
            self.forward_headers_early(head);
        }
        State(RequestState::Reading(reading), response_state)
    }

    /// Forwards a CORS preflight without its query or `Authorization` header. A preflight has the
    /// URL of the real request, including any credentials in it.
    fn pass_preflight(&mut self, headers: &Headers) -> (State, FilterStatus) {
        let target = headers.get(":path").unwrap_or(b"/");
        let path = target.split(|byte| *byte == b'?').next().unwrap_or(target);
        self.out.edit(
            Direction::Request,
            [(":path", Some(path.to_vec().into())), ("authorization", None)],
        );
        (State(RequestState::Passthrough, ResponseState::Passthrough), FilterStatus::Continue)
    }

    /// Forwards the request headers before the body has been checked.
    fn forward_headers_early(&mut self, head: &Head) {
        let rewrite = self.rewrite();
        // Even if the filter answers the request itself, the headers reach the route, so they must
        // carry no credentials.
        let bare = || vec![("authorization", None), (":path", Some(head.path.clone().into()))];
        self.out
            .edit(Direction::Request, rewrite.map_or_else(bare, |it| it.header_edits(head, None)));
        if rewrite.is_some_and(|rewrite| rewrite.drops_authorization(head, None)) {
            self.out.edit(Direction::Request, [("authorization", None)]);
        }
        // The `content-length` may turn out to be wrong. An upstream that is promised a body which
        // never comes would read the next request as that body.
        if rewrite.is_none_or(|rewrite| rewrite.rewrites_parameters(head)) {
            self.out.set_length(Direction::Request, None);
        }
        self.out.push(Command::Resume(Direction::Request));
    }

    /// Adds a chunk to the body, and serves or forwards the request once the body is complete.
    /// Returns `None` while more chunks must come.
    fn read_request(
        &mut self,
        reading: &mut Reading,
        chunk: Chunk,
    ) -> Result<Option<(State, FilterStatus)>, Error> {
        let may_stay = reading.may_stay_in_buffer();
        let Reading { arrival, wait, body, .. } = reading;
        self.endpoint.rules.check_size(body.size_with(chunk))?;
        body.read(chunk, self.view);
        let Some(rewrite) = self.rewrite() else {
            // The filter waits for the end of the stream, since an earlier answer makes Envoy close
            // an HTTP/1 connection. The exception is a host that does not hold headers, where they
            // have just been forwarded to get the body. There the route might answer before
            // HTTP/2's end arrives, which can be a frame of its own, so a body of the full length
            // is enough.
            if !(chunk.is_last() || body.is_full() && wait.is_resuming()) {
                return Ok(None);
            }
            if !may_stay {
                body.clear(&mut self.out);
            }
            return self.serve(arrival, &body.bytes).map(Some);
        };
        if chunk == Chunk::Trailers && wait.is_resuming() {
            reading.arrival.cache_key_headers = None;
            let (State(_, awaited), _) = self.forward(rewrite, reading)?;
            return Ok(Some((
                State(RequestState::Passthrough, awaited),
                self.resume_from_trailers(Direction::Request),
            )));
        }
        if chunk.is_last() {
            return self.forward(rewrite, reading).map(Some);
        }
        // Trailers may follow a full body and leave no buffer to write into, so the body is
        // forwarded at once. Held headers rule that out, because Envoy would also send on any
        // trailers that an earlier filter has buffered.
        let goes_now = body.is_full() && !wait.can_edit_headers();
        Ok(goes_now.then(|| self.forward(rewrite, reading).ok()).flatten())
    }

    /// Restores the client's original `scope` after a redirect, and notes the caller for auditing.
    pub(super) fn note_request(&mut self, mut request: Request, scope: RequestedScope) -> Request {
        match scope {
            RequestedScope::AsInRequest => {}
            RequestedScope::Absent => request.parameters.set("scope", None),
            RequestedScope::Scope(scope) => request.parameters.set("scope", Some(&scope)),
        }
        *self.caller = Caller::of(&request, self.endpoint);
        request
    }

    fn serve(&mut self, arrival: &Arrival, body: &[u8]) -> Result<(State, FilterStatus), Error> {
        let request =
            self.note_request(Request::read(&arrival.head, body)?, arrival.requested.clone());
        let Mode::Serve(service) = self.endpoint.mode else {
            return Err(Error::internal("the endpoint serves nothing"));
        };
        self.out.push(Command::Serve(service, Rc::clone(self.endpoint), Box::new(request)));
        Ok((State(RequestState::Closed, ResponseState::Serving), FilterStatus::Pause))
    }
}
