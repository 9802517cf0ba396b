//! The response's half of an exchange. Envoy's own replies pass through here too.

use std::{mem, rc::Rc};

use proxy_wasm::{hostcalls, types::Action};

use super::{Exchange, Stage, rewrite_of};
use crate::{
    Error, Platform,
    audit::Outcome,
    host::{
        holding::Wait,
        proxy::{Proxy, Side},
    },
    request::Headers,
    response::{PRIVATE_JSON, Reply},
    rewrite::{Encoding, Expectation, Rewrite},
    time::Timestamp,
};

/// Headers that describe the upstream's body, and would be false of ours.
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

const CURE: &str = "the route answered before the filter could, because this proxy does not hold headers; \
                    set allow_on_headers_stop_iteration in the plugin's config, or put Envoy's buffer filter after this one";

/// A success whose body is being collected.
pub struct Pending {
    pub wait: Wait,
    expectation: Expectation,
    encoding: Encoding,
    /// The `content-length`. Once that much is here, there is no need to buffer it until the end.
    length: Option<usize>,
}

impl Exchange {
    pub fn on_response_headers(&mut self, end_of_stream: bool) -> Action {
        match mem::replace(&mut self.stage, Stage::Passing) {
            Stage::Forwarded(expectation) => self.on_upstream_headers(expectation, end_of_stream),
            Stage::ReadingRequest { wait, .. } => self.on_early_response(wait.has_headers()),
            Stage::Working(_) => self.on_early_response(self.worker.holding.holds()),
            other => {
                self.stage = other;
                Action::Continue
            }
        }
    }

    pub fn on_response_body(&mut self, size: Option<usize>, end_of_stream: bool) -> Action {
        let mut pending = match mem::take(&mut self.stage) {
            Stage::ReadingResponse(pending) => pending,
            other => {
                if let (Stage::Discarding, Some(size @ 1..)) = (&other, size) {
                    Side::Response.replace_body(size, b"");
                }
                self.stage = other;
                return Action::Continue;
            }
        };
        let endpoint = Rc::clone(&self.endpoint);
        let Some(rewrite) = rewrite_of(&endpoint) else { return reset() };
        pending.wait.on_body(size, &self.worker.holding);
        let result = match rewrite.check_size(pending.wait.size) {
            Err(error) => Err(error),
            Ok(()) if end_of_stream || pending.length == Some(pending.wait.size) => {
                let body = Side::Response.body(pending.wait.size);
                rewrite.reshape(&endpoint, &pending.expectation, pending.encoding, &body, &Proxy)
            }
            Ok(()) => {
                self.enter(Stage::ReadingResponse(pending));
                return Action::Pause;
            }
        };
        // Trailers straight after the headers leave no buffer to write into.
        if size.is_none() && pending.wait.size == 0 {
            return self.abandon(result, &pending.wait);
        }
        self.replace_response(&self.conclude(result), &pending.wait)
    }

    pub(super) fn watch_response(&mut self, mut pending: Pending, now: Timestamp) {
        let timeout = rewrite_of(&self.endpoint).map_or(0, |rewrite| rewrite.body_timeout);
        if pending.wait.elapsed(now) >= timeout {
            let error = Error::withheld("its body did not arrive in time (upstream.body_timeout)");
            self.abandon(Err(error), &pending.wait);
            return;
        }
        if pending.wait.must_release(now, &self.worker.holding) {
            Side::Response.set_header("content-length", None);
            Side::Response.resume();
        }
        self.stage = Stage::ReadingResponse(pending);
    }

    /// A response while the request is still unchecked or unanswered.
    fn on_early_response(&mut self, held_request: bool) -> Action {
        let status = Side::Response.headers().number(":status").unwrap_or(200);
        let passes = match rewrite_of(&self.endpoint) {
            Some(_) => !(200..300).contains(&status),
            // These are limits that the operator set, not an answer from the route.
            None => matches!(status, 408 | 413 | 429) || (held_request && status >= 400),
        };
        if passes {
            self.record(Outcome::UpstreamError);
            self.stage = Stage::Answered;
            return Action::Continue;
        }
        self.answer(Err(Error::internal(CURE)))
    }

    fn on_upstream_headers(&mut self, expectation: Expectation, end_of_stream: bool) -> Action {
        let headers = Side::Response.headers();
        let status = headers.number(":status").unwrap_or(200);
        let Some(rewrite) = rewrite_of(&self.endpoint).filter(|_| (200..300).contains(&status))
        else {
            self.record(Outcome::UpstreamError);
            return Action::Continue;
        };
        let encoding = match readable(rewrite, &headers, end_of_stream) {
            Ok(encoding) => encoding,
            Err(error) => return self.answer(Err(error)),
        };
        // Strict clients take nothing but 200 for a success.
        for (name, value) in PRIVATE_JSON.into_iter().chain([(":status", "200")]) {
            if !headers.all(name).eq([value.as_bytes()]) {
                Side::Response.set_header(name, Some(value.as_bytes()));
            }
        }
        for name in STALE.into_iter().filter(|name| headers.get(name).is_some()) {
            Side::Response.set_header(name, None);
        }
        let wait = self.worker.holding.wait_for_response(|| Proxy.now());
        let action = if wait.has_headers() {
            Action::Pause
        } else {
            Side::Response.set_header("content-length", None);
            Action::Continue
        };
        self.enter(Stage::ReadingResponse(Pending {
            wait,
            expectation,
            encoding,
            length: headers.number("content-length"),
        }));
        action
    }

    /// Ends a response whose body cannot be replaced.
    fn abandon(&mut self, result: Result<Reply, Error>, wait: &Wait) -> Action {
        if wait.has_headers() {
            return self.answer(result);
        }
        self.conclude(result);
        self.stage = Stage::Answered;
        reset()
    }

    fn replace_response(&mut self, reply: &Reply, wait: &Wait) -> Action {
        Side::Response.replace_body(wait.size, &reply.body);
        if wait.has_headers() {
            if reply.status != 200 {
                become_error(reply);
            }
            Side::Response.set_length(reply.body.len());
        }
        self.stage = Stage::Discarding;
        Action::Continue
    }
}

/// What the headers alone say against a success. This much gets its status on any proxy.
fn readable(rewrite: &Rewrite, headers: &Headers, end_of_stream: bool) -> Result<Encoding, Error> {
    let length = headers.number("content-length");
    if end_of_stream || length == Some(0) {
        return Err(Error::withheld("it has no body"));
    }
    rewrite.check_size(length.unwrap_or(0))?;
    Encoding::read(headers)
}

/// The upstream's headers go with its body, since a cookie may hold the token too. A browser still
/// needs the CORS ones to read the error.
fn become_error(reply: &Reply) {
    let (theirs, status) = (Side::Response.headers(), reply.status.to_string());
    let cors = theirs.0.iter().filter(|(name, _)| name.starts_with("access-control-"));
    let ours = [(":status", status.as_str())].into_iter().chain(reply.headers.iter().copied());
    let ours = ours.map(|(name, value)| (name, value.as_bytes()));
    Side::Response.replace_headers(
        ours.chain(cors.map(|(name, value)| (name.as_str(), value.as_slice()))).collect(),
    );
}

/// The last resort, when the headers have left and no body can be put after them.
fn reset() -> Action {
    let _ = hostcalls::reset_http_response();
    Action::Pause
}
