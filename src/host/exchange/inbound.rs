//! The request's half of an exchange.

use std::{mem, rc::Rc};

use proxy_wasm::types::Action;

use super::{Exchange, Stage, rewrite_of};
use crate::{
    Error,
    audit::Caller,
    endpoint::Mode,
    host::{
        holding::Wait,
        proxy::{Proxy, Side},
        task::Task,
    },
    request::{self, Head, Headers, Request},
    rewrite::Edit,
    service::Context,
    time::Timestamp,
};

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
            return self.complete(&head, None);
        }
        let wait = self.worker.holding.wait_for_request(&headers, &head);
        let action =
            if wait.has_headers() { Action::Pause } else { self.release_request_headers(&head) };
        self.enter(Stage::ReadingRequest { head, wait });
        action
    }

    pub fn on_request_body(&mut self, size: Option<usize>, end_of_stream: bool) -> Action {
        let (head, mut wait) = match mem::take(&mut self.stage) {
            Stage::ReadingRequest { head, wait } => (head, wait),
            // Nothing but the empty end of its stream may follow a request that has gone on.
            Stage::Passing | Stage::Forwarded(_) if size.is_some_and(|size| size > 0) => {
                return self.answer(Err(Error::invalid_request(
                    "the body is longer than its content-length",
                )));
            }
            other => {
                let is_ours = matches!(other, Stage::Answered | Stage::Working(_));
                self.stage = other;
                return if is_ours { Action::Pause } else { Action::Continue };
            }
        };
        wait.on_body(size, &self.worker.holding);
        if let Err(error) = self.endpoint.rules.check_size(wait.size) {
            return self.answer(Err(error));
        }
        if end_of_stream {
            return self.complete(&head, Some(&wait));
        }
        // HTTP/1 ends a body with an empty piece, and forwarding before that spares Envoy a buffer.
        // An answer must wait for it, or Envoy closes the connection.
        let can_forward = head.length == Some(wait.size) && rewrite_of(&self.endpoint).is_some();
        if can_forward && self.forward(&head, Some(&wait)).is_ok() {
            return Action::Continue;
        }
        self.enter(Stage::ReadingRequest { head, wait });
        Action::Pause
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

    /// `wait` is `None` for a request without a body, whose headers are at hand.
    fn complete(&mut self, head: &Head, wait: Option<&Wait>) -> Action {
        let Mode::Serve(service) = self.endpoint.mode else {
            return match self.forward(head, wait) {
                Ok(()) => Action::Continue,
                Err(error) => self.answer(Err(error)),
            };
        };
        let request = Request::read(head, &body(wait));
        self.caller =
            request.as_ref().map(|request| Caller::of(request, &self.endpoint)).unwrap_or_default();
        let (worker, endpoint) = (Rc::clone(&self.worker), Rc::clone(&self.endpoint));
        let task = Task::new(async move {
            let context = Context {
                config: &worker.config,
                endpoint: &endpoint,
                request: &request?,
                platform: &Proxy,
            };
            service.answer(context).await
        });
        self.run(task, None);
        Action::Pause
    }

    /// Checks a complete request and readies it for the upstream. A refusal changes nothing.
    fn forward(&mut self, head: &Head, wait: Option<&Wait>) -> Result<(), Error> {
        let rewrite =
            rewrite_of(&self.endpoint).ok_or_else(|| Error::internal("there is no upstream"))?;
        let sent = body(wait);
        let request = Request::read(head, &sent)?;
        self.caller = Caller::of(&request, &self.endpoint);
        let forward = rewrite.check(&self.worker.config, &self.endpoint, head, &request, &Proxy)?;
        if let Some(wait) = wait {
            let checked =
                forward.parameters.map(|parameters| rewrite.request_body(head, &parameters));
            let length = checked.as_ref().map_or(sent.len(), Vec::len);
            match checked.filter(|checked| *checked != sent) {
                // Trailers straight after the headers leave no buffer to write into.
                Some(_) if sent.is_empty() => {
                    return Err(Error::invalid_request(
                        "the body is empty; send content-length: 0",
                    ));
                }
                Some(checked) => Side::Request.replace_body(sent.len(), &checked),
                None => {}
            }
            if wait.has_headers() {
                apply(rewrite.header_edits(head, None));
                if head.length != Some(length) {
                    Side::Request.set_length(length);
                }
            }
        } else {
            apply(rewrite.header_edits(head, Some(&forward.parameters.unwrap_or_default())));
        }
        self.stage = Stage::Forwarded(forward.expectation);
        Ok(())
    }
}

fn body(wait: Option<&Wait>) -> Vec<u8> {
    Side::Request.body(wait.map_or(0, |wait| wait.size))
}

fn apply(edits: Vec<Edit>) {
    for (name, value) in edits {
        Side::Request.set_header(name, value.as_deref());
    }
}
