//! The state machine for one request to an endpoint other than a guard, from the request headers to
//! the end of the response.
//!
//! The machine never changes the stream itself: it takes an [`Event`] and returns [`Commands`], so
//! tests can run it without a proxy. The request and the response each have a state, and each
//! handler takes the current states and returns the next.

mod body;
mod body_progress;
mod events;
mod forward;
mod holding;
mod local_reply;
mod record;
mod request;
mod response;
#[cfg(test)]
mod tests;

use std::{mem, rc::Rc, time::Duration};

pub use events::{Chunk, Command, Commands, Direction, Event, FilterStatus, StreamView};
pub use holding::HeaderHolding;
pub use record::{STORE_ERROR, counter_events};
use request::RequestState;
use response::ResponseState;

use crate::{
    Config, Error,
    audit::{Caller, Outcome},
    endpoint::{Endpoint, Mode},
    request::Headers,
    rewrite::{CacheableRequest, Expectation, Prediction, Rewrite},
};

/// The progress of one HTTP stream through an endpoint.
pub struct StateMachine {
    endpoint: Rc<Endpoint>,
    /// What the request says about its sender, for the audit record.
    caller: Caller,
    state: State,
    /// The request headers, if they were read before the first event. This saves reading them
    /// again.
    headers: Option<Headers>,
}

struct State(RequestState, ResponseState);

/// The state that a stream leaves for the new stream that Envoy starts on an internal redirect.
pub struct Redirect {
    endpoint: Rc<Endpoint>,
    caller: Caller,
    sent: ForwardedRequest,
}

/// What the filter remembers about a forwarded request in order to handle its response.
struct ForwardedRequest {
    /// What the upstream's token response is checked against.
    expectation: Expectation,
    /// The `scope` as the client sent it, if the filter has rewritten the parameters.
    requested: RequestedScope,
    non_token_success: NonTokenSuccess,
    /// Present if the response may be cached for `reuse`.
    cacheable: Option<CacheableRequest>,
    /// Present in a dry run, unless the request would have been refused.
    prediction: Option<Box<Prediction>>,
}

/// What to do with a 2xx response from the upstream that is not a token response.
#[derive(Clone, Copy, PartialEq, Eq)]
enum NonTokenSuccess {
    /// Send the client an error instead, because a policy applies to the request.
    Withhold,
    /// Forward the response, provided that it has a body.
    Pass,
    /// Forward the response even without a body, because the method is neither GET nor POST, or
    /// this is a dry run.
    PassEvenIfEmpty,
}

/// The `scope` that the client originally sent. After an internal redirect, the request may carry
/// the filter's rewritten `scope` instead.
#[derive(Clone, Default)]
enum RequestedScope {
    /// The request still has the client's own parameters.
    #[default]
    AsInRequest,
    /// The client sent no `scope`.
    Absent,
    Scope(String),
}

/// What the handlers need while they process one event, apart from the [`State`] itself.
struct Transition<'a> {
    config: &'a Config,
    holding: &'a HeaderHolding,
    endpoint: &'a Rc<Endpoint>,
    caller: &'a mut Caller,
    view: &'a dyn StreamView,
    headers: Option<Headers>,
    /// The commands that the event has produced so far.
    out: Commands,
}

impl StateMachine {
    pub fn new(endpoint: Rc<Endpoint>) -> Self {
        let state =
            State(RequestState::Expected(RequestedScope::AsInRequest), ResponseState::NotDue);
        Self { endpoint, caller: Caller::default(), state, headers: None }
    }

    /// Creates the machine for the stream that follows an internal redirect. `found` is the
    /// endpoint of the new path, if there is one.
    ///
    /// Envoy sends the request again as the filter rewrote it, so checking it again would run the
    /// scope policy on its own result. The request therefore passes unchanged, unless the new path
    /// belongs to another endpoint.
    pub fn after_redirect(redirect: Redirect, found: Option<&Rc<Endpoint>>) -> Self {
        let Redirect { endpoint, caller, sent } = redirect;
        match found.filter(|found| !Rc::ptr_eq(found, &endpoint)) {
            // The other endpoint checks the request as if the client had followed the redirect.
            Some(other) => Self {
                state: State(RequestState::Expected(sent.requested), ResponseState::NotDue),
                ..Self::new(Rc::clone(other))
            },
            None => {
                let state = State(RequestState::Passthrough, ResponseState::Awaited(sent));
                Self { endpoint, caller, state, headers: None }
            }
        }
    }

    pub fn with_headers(self, headers: Headers) -> Self {
        Self { headers: Some(headers), ..self }
    }

    /// Handles one event. Returns the commands to execute, and the status to give Envoy if the
    /// event came from a headers, body or trailers callback.
    pub fn step(
        &mut self,
        event: Event,
        config: &Config,
        holding: &HeaderHolding,
        view: &dyn StreamView,
    ) -> (Commands, FilterStatus) {
        let Self { endpoint, caller, state, headers } = self;
        let mut step = Transition {
            config,
            holding,
            endpoint,
            caller,
            view,
            headers: headers.take(),
            out: Commands::default(),
        };
        let present = mem::replace(state, State(RequestState::Closed, ResponseState::Ended));
        let (next, filter_status) = match event {
            Event::Headers { direction: Direction::Request, end_of_stream } => {
                step.on_request_headers(present, end_of_stream)
            }
            Event::Chunk(Direction::Request, chunk) => step.on_request_chunk(present, chunk),
            Event::Headers { direction: Direction::Response, end_of_stream } => {
                step.on_response_headers(present, end_of_stream)
            }
            Event::Chunk(Direction::Response, chunk) => step.on_response_chunk(present, chunk),
            Event::Tick(now) => {
                let next = step.on_request_tick(present, now);
                (step.on_response_tick(next, now), FilterStatus::Pause)
            }
            Event::Overloaded => (step.overloaded(present), FilterStatus::Pause),
            Event::Served(result) => (step.on_served(present, result), FilterStatus::Pause),
            Event::Audit(event) => {
                step.on_audit_event(event);
                (present, FilterStatus::Pause)
            }
            Event::Closed => (step.closed(present), FilterStatus::Pause),
        };
        *state = next;
        (step.out, filter_status)
    }

    /// The message whose body the machine is waiting for, if any.
    pub fn awaited_body(&self) -> Option<Direction> {
        match &self.state {
            State(RequestState::Reading(_), _) => Some(Direction::Request),
            State(_, ResponseState::Reading(_) | ResponseState::Withholding(..)) => {
                Some(Direction::Response)
            }
            _ => None,
        }
    }

    /// The time until the machine needs its next tick, or `None` if it is not waiting for a body.
    /// `waiting` is the number of requests that are waiting in this worker.
    pub fn next_tick(&self, waiting: usize) -> Option<Duration> {
        match (&self.state, &self.endpoint.mode) {
            (State(RequestState::Reading(reading), _), _) => {
                Some(reading.next_tick(self.endpoint.rules.body_timeout(), waiting))
            }
            (
                State(_, ResponseState::Reading(reading) | ResponseState::Withholding(reading, _)),
                Mode::Rewrite(rewrite),
            ) => Some(reading.wait.next_tick(rewrite.body_timeout(), waiting)),
            _ => None,
        }
    }

    /// Whether the result of [`Command::Serve`] is still wanted.
    pub fn is_serving(&self) -> bool {
        matches!(self.state.1, ResponseState::Serving | ResponseState::RouteAnswered(_))
    }
}

impl<'a> Transition<'a> {
    fn rewrite(&self) -> Option<&'a Rewrite> {
        match &self.endpoint.mode {
            Mode::Rewrite(rewrite) => Some(rewrite),
            _ => None,
        }
    }

    /// Removes the trailers, if `chunk` is the trailers. The filter has not checked them, and some
    /// recipients treat trailers as headers.
    fn clear_trailers(&mut self, direction: Direction, chunk: Chunk) {
        if chunk == Chunk::Trailers {
            self.out.push(Command::ClearTrailers(direction));
        }
    }

    /// Forwards a body from the trailers callback, while Envoy is still delivering the data that it
    /// had buffered behind paused headers. Returning `Continue` there would lose the body, so this
    /// pauses and resumes instead. The body and trailers may then pass through the filter again.
    fn resume_from_trailers(&mut self, direction: Direction) -> FilterStatus {
        self.out.push(Command::Resume(direction));
        FilterStatus::Pause
    }

    /// Gives up the wait for a body, because the worker has no room for the request.
    fn overloaded(&mut self, state: State) -> State {
        match state {
            State(RequestState::Reading(_), _) => self.record_and_reply(Err(Error::overloaded())),
            State(_, ResponseState::Reading(reading)) => {
                let reply = self.record_result(Err(Error::overloaded()));
                self.abandon(reply, &reading.wait)
            }
            State(_, ResponseState::Withholding(reading, reply)) => {
                self.abandon(reply, &reading.wait)
            }
            other => other,
        }
    }

    /// Handles the end of the stream. Saves the state if Envoy is following an internal redirect,
    /// and otherwise counts an unfinished upstream response as an upstream error.
    fn closed(&mut self, State(_, response_state): State) -> State {
        match response_state {
            ResponseState::Awaited(sent)
                if self.view.response_details() == b"internal_redirect" =>
            {
                let (endpoint, caller) = (Rc::clone(self.endpoint), mem::take(self.caller));
                let redirect = Redirect { endpoint, caller, sent };
                self.out.push(Command::SaveRedirect(Box::new(redirect)));
            }
            ResponseState::Awaited(..)
            | ResponseState::Reading(_)
            | ResponseState::RouteAnswered(_) => {
                self.count(Outcome::UpstreamError);
            }
            _ => {}
        }
        State(RequestState::Closed, ResponseState::Ended)
    }

    fn refuse(&mut self, error: Error) -> (State, FilterStatus) {
        (self.record_and_reply(Err(error)), FilterStatus::Pause)
    }
}
