//! The HTTP context that Envoy creates for every stream. It finds the request's endpoint and passes
//! the callbacks to the guard or the state machine. Most streams match no endpoint and are left
//! alone.

use std::rc::Rc;

use log::debug;
use proxy_wasm::{
    traits::{Context, HttpContext},
    types::{Action, MapType},
};

use super::{
    driver::Driver,
    guarded_call,
    machine::{Chunk, Direction, Event, FilterStatus, StateMachine, StreamView},
    properties,
    proxy::{self, Proxy},
    runtime::Task,
    worker::Worker,
};
use crate::{
    Error, audit,
    endpoint::{Endpoint, Part},
    error::Reason,
};

/// A header count that marks a second call of `on_http_request_headers` for the same headers.
///
/// This is for an API call that waits at a guard. During the SDK's usual pause, Envoy may go on
/// buffering the body, and answer 413 when its buffer is full. Envoy has a status that stops
/// reading the body instead, but the SDK has no `Action` for it. So after a pause on headers, the
/// code that `scripts/finish-module` adds calls again with this count. If the answer is another
/// pause, that code returns the other status.
const ASK_STOP_ALL_ITERATION: usize = u32::MAX as usize;

/// The proxy-wasm context of one HTTP stream.
pub struct Stream {
    id: u32,
    worker: Option<Rc<Worker>>,
    role: Role,
}

/// What the filter does with a stream, as decided from the request headers.
enum Role {
    /// The filter ignores the stream's remaining callbacks.
    Unrelated,
    /// A state machine handles the stream, which is for an endpoint other than a guard.
    Endpoint(Rc<Driver>),
    /// The stream is an API call at a guard. There is a task only if the check had to wait.
    Guard(Rc<Endpoint>, Option<Task>),
}

impl Stream {
    pub fn new(id: u32, worker: Option<Rc<Worker>>) -> Self {
        Self { id, worker, role: Role::Unrelated }
    }

    /// Handles the request headers: finds the endpoint and chooses the stream's [`Role`].
    fn begin(&mut self, end_of_stream: bool) -> Result<Action, Error> {
        let worker =
            self.worker.as_ref().ok_or_else(|| Error::internal("there is no configuration"))?;
        // A request to an endpoint needs all of the headers, and other traffic needs only the path.
        // This request is likely to be of the same kind as the previous request, and a right guess
        // saves a host call.
        let mut headers =
            worker.expects_an_endpoint.get().then(|| Proxy.headers(Direction::Request));
        let header = |name| match &headers {
            Some(all) => all.get(name).unwrap_or_default().to_vec(),
            None => Direction::Request.header(name),
        };
        let found = worker.config.routes.find(&header(":path"), || header(":authority"));
        let found = found.inspect_err(|error| {
            if error.reason() == Reason::Unmatched {
                worker.count_unmatched();
            }
            if worker.config.has_audit {
                properties::set_filter_state(
                    properties::AUDIT,
                    &audit::record_without_endpoint(error),
                );
            }
        })?;
        worker.expects_an_endpoint.set(found.is_some());
        let part = worker.config.part;
        match found.filter(|_| part != Part::Rest) {
            Some(endpoint) if endpoint.guard.is_some() => {
                let headers = headers.unwrap_or_else(|| Proxy.headers(Direction::Request));
                let (filter_status, check) =
                    guarded_call::enter(self.id, worker, endpoint, headers, end_of_stream);
                self.role = Role::Guard(Rc::clone(endpoint), check);
                return Ok(action(filter_status));
            }
            Some(endpoint) if !endpoint.reserved_headers.is_empty() => {
                proxy::remove_reserved(endpoint, MapType::HttpRequestHeaders);
                headers = None;
            }
            _ => {}
        }
        if part == Part::Guards {
            return Ok(Action::Continue);
        }
        // Envoy sets `x-envoy-original-url` on every internal redirect.
        let may_be_redirected =
            headers.as_ref().is_none_or(|all| all.get("x-envoy-original-url").is_some());
        let redirect = if may_be_redirected { worker.redirects.take()? } else { None };
        let machine = match (redirect, found.filter(|it| it.guard.is_none())) {
            (Some(redirect), found) => StateMachine::after_redirect(redirect, found),
            (None, Some(endpoint)) => StateMachine::new(Rc::clone(endpoint)),
            (None, None) => return Ok(Action::Continue),
        };
        let headers = headers.unwrap_or_else(|| Proxy.headers(Direction::Request));
        let (bytes, machine) = (headers.size(), machine.with_headers(headers));
        self.role = Role::Endpoint(Driver::new(self.id, Rc::clone(worker), machine, bytes));
        Ok(self.handle(Event::Headers { direction: Direction::Request, end_of_stream }))
    }

    fn handle(&mut self, event: Event) -> Action {
        match (&self.role, event) {
            (Role::Endpoint(driver), event) => action(driver.handle(event)),
            (Role::Guard(_, Some(check)), Event::Chunk(Direction::Request, _))
                if !check.is_finished() =>
            {
                Action::Pause
            }
            (Role::Guard(endpoint, _), Event::Chunk(Direction::Request, Chunk::Trailers)) => {
                proxy::remove_reserved(endpoint, MapType::HttpRequestTrailers);
                Action::Continue
            }
            (Role::Guard(_, Some(check)), Event::Headers { .. } | Event::Closed)
                if !check.is_finished() =>
            {
                // Envoy has itself answered or closed the stream, so the pending check must not
                // touch the request headers any more.
                self.cancel_check();
                Action::Continue
            }
            _ => Action::Continue,
        }
    }

    fn cancel_check(&mut self) {
        if let (Some(worker), Role::Guard(_, check)) = (&self.worker, &mut self.role) {
            check.take();
            worker.runtime.run_soon();
        }
    }
}

fn action(filter_status: FilterStatus) -> Action {
    if filter_status == FilterStatus::Pause { Action::Pause } else { Action::Continue }
}

impl Context for Stream {}

impl HttpContext for Stream {
    fn on_http_request_headers(&mut self, count: usize, end_of_stream: bool) -> Action {
        if count == ASK_STOP_ALL_ITERATION {
            let waits = matches!(self.role, Role::Guard(..));
            return if waits { Action::Pause } else { Action::Continue };
        }
        self.begin(end_of_stream).unwrap_or_else(|error| {
            debug!(
                "tokenwright: no endpoint: {} {} ({})",
                error.status,
                error.code.as_str(),
                error.reason().name()
            );
            if let (Some(worker), Some(detail)) = (&self.worker, &error.detail) {
                worker.error_log.log(detail.to_string());
            }
            proxy::send(&error.reply());
            Action::Pause
        })
    }

    fn on_http_request_body(&mut self, size: usize, end_of_stream: bool) -> Action {
        self.handle(Event::Chunk(Direction::Request, Chunk::Data { size, end_of_stream }))
    }

    fn on_http_request_trailers(&mut self, _count: usize) -> Action {
        self.handle(Event::Chunk(Direction::Request, Chunk::Trailers))
    }

    fn on_http_response_headers(&mut self, _count: usize, end_of_stream: bool) -> Action {
        self.handle(Event::Headers { direction: Direction::Response, end_of_stream })
    }

    fn on_http_response_body(&mut self, size: usize, end_of_stream: bool) -> Action {
        self.handle(Event::Chunk(Direction::Response, Chunk::Data { size, end_of_stream }))
    }

    fn on_http_response_trailers(&mut self, _count: usize) -> Action {
        self.handle(Event::Chunk(Direction::Response, Chunk::Trailers))
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.handle(Event::Closed);
    }
}
