//! One request to an endpoint, from its headers to the end of its response.

mod inbound;
mod outbound;

use std::{mem, rc::Rc};

use log::{debug, error};
use proxy_wasm::types::Action;

use super::{
    holding::Wait,
    proxy,
    worker::{Pace, Worker},
};
use crate::{
    Error,
    endpoint::{Endpoint, Mode},
    request::Head,
    response::Reply,
    rewrite::{Expectation, Rewrite},
    time::Timestamp,
};

pub struct Exchange {
    worker: Rc<Worker>,
    endpoint: Rc<Endpoint>,
    stage: Stage,
}

/// Each callback takes the stage and puts back the next. Until then it is `Answered`, so a path
/// that forgets lets no request through.
#[derive(Default)]
enum Stage {
    /// The filter has replied itself. Its reply passes, and no more of the request does.
    #[default]
    Answered,
    /// Both directions pass as they are: a preflight, or an upstream's error.
    Passing,
    ReadingRequest {
        head: Head,
        wait: Wait,
    },
    Forwarded(Expectation),
    ReadingResponse(outbound::Pending),
    /// An error has taken the place of the response's body, and the rest of that is dropped.
    Discarding,
}

impl Exchange {
    pub fn new(worker: Rc<Worker>, endpoint: Rc<Endpoint>) -> Self {
        Self { worker, endpoint, stage: Stage::Answered }
    }

    /// How often it needs the timer.
    pub fn pace(&self) -> Pace {
        match &self.stage {
            Stage::ReadingRequest { wait, .. }
            | Stage::ReadingResponse(outbound::Pending { wait, .. }) => wait.pace(),
            _ => Pace::Stopped,
        }
    }

    pub fn on_tick(&mut self, now: Timestamp) {
        match mem::take(&mut self.stage) {
            Stage::ReadingRequest { head, wait } => self.watch_request(head, wait, now),
            Stage::ReadingResponse(pending) => self.watch_response(pending, now),
            other => self.stage = other,
        }
    }

    fn enter(&mut self, stage: Stage) {
        self.stage = stage;
        self.worker.tick_at_least(self.pace());
    }

    fn answer(&mut self, result: Result<Reply, Error>) -> Action {
        self.stage = Stage::Answered;
        proxy::send(&result.unwrap_or_else(|error| self.error_reply(&error)));
        Action::Pause
    }

    fn error_reply(&self, error: &Error) -> Reply {
        log(&self.endpoint.path, error);
        error.reply()
    }
}

/// Refuses a request that belongs to no one endpoint.
pub fn refuse(error: &Error) -> Action {
    log("no endpoint", error);
    proxy::send(&error.reply());
    Action::Pause
}

/// The description stays out of the log, since it may quote the request.
fn log(place: &str, error: &Error) {
    match &error.detail {
        Some(detail) => error!("tokenwright: {place}: {detail}"),
        None => debug!("tokenwright: {place}: {} {}", error.status, error.code.as_str()),
    }
}

fn rewrite_of(endpoint: &Endpoint) -> Option<&Rewrite> {
    match &endpoint.mode {
        Mode::Rewrite(rewrite) => Some(rewrite),
        _ => None,
    }
}
