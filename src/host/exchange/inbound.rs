//! The request's half of an exchange.

use std::{mem, rc::Rc};

use proxy_wasm::types::Action;

use super::{Exchange, Stage, rewrite_of};
use crate::{
    Error,
    endpoint::Mode,
    host::{
        holding::Wait,
        proxy::{Proxy, Side},
        task::Task,
    },
    request::{self, Head, Headers, Request},
    rewrite::{Edit, Rewrite},
    service::Context,
    time::Timestamp,
};

/// Where the request stands once it is complete.
enum Arrival<'a> {
    /// There is no body, and the headers are at hand.
    HeadersOnly,
    Body(&'a Wait),
}

impl Exchange {
    pub fn on_request_headers(&mut self, end_of_stream: bool) -> Action {
        let headers = Side::Request.headers();
        let has_body = !end_of_stream && headers.number("content-length") != Some(0);
        if request::is_preflight(&headers, has_body) {
            return self.pass_preflight(&headers);
        }
        if let Mode::Publish(document) = &self.endpoint.mode {
            let is_read = matches!(headers.get(":method"), Some(b"GET" | b"HEAD"));
            return self.answer(
                is_read
                    .then(|| document.clone())
                    .ok_or_else(|| Error::method_not_allowed("GET, HEAD")),
            );
        }
        let head = match Head::read(&headers, has_body, &self.endpoint.rules) {
            Ok(head) => head,
            Err(error) => return self.answer(Err(error)),
        };
        if !has_body {
            return self.complete(&head, &[], Arrival::HeadersOnly);
        }
        let wait = self.worker.holding.wait_for_request(&headers);
        let action =
            if wait.has_headers() { Action::Pause } else { self.release_request_headers(&head) };
        self.enter(Stage::ReadingRequest { head, wait });
        action
    }

    pub fn on_request_body(&mut self, size: Option<usize>, end_of_stream: bool) -> Action {
        let (head, mut wait) = match mem::take(&mut self.stage) {
            Stage::ReadingRequest { head, wait } => (head, wait),
            other => {
                // What follows a checked request is the empty end of its stream.
                let passes =
                    matches!(other, Stage::Passing | Stage::Forwarded(_)) && size.unwrap_or(0) == 0;
                self.stage = other;
                return if passes { Action::Continue } else { Action::Pause };
            }
        };
        wait.on_body(size, &self.worker.holding);
        if let Err(error) = self.endpoint.rules.check_size(wait.size) {
            return self.answer(Err(error));
        }
        if !end_of_stream {
            self.enter(Stage::ReadingRequest { head, wait });
            return Action::Pause;
        }
        self.complete(&head, &Side::Request.body(wait.size), Arrival::Body(&wait))
    }

    pub(super) fn watch_request(&mut self, head: Head, mut wait: Wait, now: Timestamp) {
        if wait.elapsed(now) >= self.endpoint.rules.body_timeout {
            self.answer(Err(Error::invalid_request("the body did not arrive in time").status(408)));
            return;
        }
        if wait.must_release(now, &self.worker.holding) {
            self.release_request_headers(&head);
            Side::Request.resume();
        }
        self.stage = Stage::ReadingRequest { head, wait };
    }

    /// The URL of a preflight is that of the request to come, credentials and all.
    fn pass_preflight(&mut self, headers: &Headers) -> Action {
        let path =
            headers.get(":path").and_then(|target| target.split(|byte| *byte == b'?').next());
        Side::Request.set_header(":path", Some(path.unwrap_or(b"/")));
        Side::Request.set_header("authorization", None);
        self.stage = Stage::Passing;
        Action::Continue
    }

    /// Readies the headers to go on ahead of a body that has not been checked yet.
    fn release_request_headers(&self, head: &Head) -> Action {
        match rewrite_of(&self.endpoint) {
            Some(rewrite) => {
                apply(rewrite.header_edits(head, None));
                if rewrite.rewrites_parameters(head) {
                    Side::Request.set_header("content-length", None);
                }
            }
            // These may reach an upstream before the filter answers, so they carry no credential.
            None => apply(vec![("authorization", None), (":path", Some(head.path.clone().into()))]),
        }
        Action::Continue
    }

    fn complete(&mut self, head: &Head, body: &[u8], arrival: Arrival) -> Action {
        let request = match Request::read(head, body) {
            Ok(request) => request,
            Err(error) => return self.answer(Err(error)),
        };
        let endpoint = Rc::clone(&self.endpoint);
        match &endpoint.mode {
            Mode::Rewrite(rewrite) => self.forward(rewrite, head, &request, arrival),
            &Mode::Serve(service) => {
                let worker = Rc::clone(&self.worker);
                let task = Task::new(async move {
                    let context = Context {
                        config: &worker.config,
                        endpoint: &endpoint,
                        request: &request,
                        platform: &Proxy,
                    };
                    service.answer(context).await
                });
                self.run(task, None);
                Action::Pause
            }
            Mode::Publish(document) => self.answer(Ok(document.clone())),
        }
    }

    fn forward(
        &mut self,
        rewrite: &Rewrite,
        head: &Head,
        request: &Request,
        arrival: Arrival,
    ) -> Action {
        let forward =
            match rewrite.check(&self.worker.config, &self.endpoint, head, request, &Proxy) {
                Ok(forward) => forward,
                Err(error) => return self.answer(Err(error)),
            };
        match arrival {
            Arrival::HeadersOnly => {
                apply(rewrite.header_edits(head, Some(&forward.parameters.unwrap_or_default())))
            }
            Arrival::Body(wait) => {
                let body =
                    forward.parameters.map(|parameters| rewrite.request_body(head, &parameters));
                if let Some(body) = &body {
                    // Trailers straight after the headers leave no buffer to write into.
                    if wait.size == 0 {
                        return self.answer(Err(Error::invalid_request(
                            "the body is empty; send content-length: 0",
                        )));
                    }
                    Side::Request.replace_body(wait.size, body);
                }
                if wait.has_headers() {
                    apply(rewrite.header_edits(head, None));
                    Side::Request.set_length(body.map_or(wait.size, |body| body.len()));
                }
            }
        }
        self.stage = Stage::Forwarded(forward.expectation);
        Action::Continue
    }
}

fn apply(edits: Vec<Edit>) {
    for (name, value) in edits {
        Side::Request.set_header(name, value.as_deref());
    }
}
