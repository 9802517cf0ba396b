//! One request to an endpoint, from its headers to the end of its response.

mod inbound;
mod outbound;

use std::{mem, rc::Rc, task::Poll};

use log::debug;
use proxy_wasm::types::Action;

use super::{
    holding::Wait,
    proxy,
    task::{Awaited, Task},
    worker::{Pace, Worker},
};
use crate::{
    Error,
    audit::{Caller, Outcome},
    endpoint::{Endpoint, Mode},
    platform::CallReply,
    request::Head,
    response::Reply,
    rewrite::{Expectation, Rewrite},
    service::Service,
    time::Timestamp,
};

pub struct Exchange {
    worker: Rc<Worker>,
    endpoint: Rc<Endpoint>,
    caller: Caller,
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
    /// The answer waits for the store.
    Working(Task),
    Forwarded(Expectation),
    ReadingResponse(outbound::Pending),
    /// An error has taken the place of the response's body, and the rest of that is dropped.
    Discarding,
}

impl Exchange {
    pub fn new(worker: Rc<Worker>, endpoint: Rc<Endpoint>) -> Self {
        Self { worker, endpoint, caller: Caller::default(), stage: Stage::Answered }
    }

    /// How often it needs the timer.
    pub fn pace(&self) -> Pace {
        match &self.stage {
            Stage::ReadingRequest { wait, .. }
            | Stage::ReadingResponse(outbound::Pending { wait, .. }) => wait.pace(),
            Stage::Working(Task { awaited: Awaited::Tick, .. }) => Pace::Quick,
            _ => Pace::Stopped,
        }
    }

    pub fn on_tick(&mut self, now: Timestamp) {
        match mem::take(&mut self.stage) {
            Stage::ReadingRequest { head, wait } => self.watch_request(head, wait, now),
            Stage::ReadingResponse(pending) => self.watch_response(pending, now),
            Stage::Working(task) if task.awaited == Awaited::Tick => self.run(task, None),
            other => self.stage = other,
        }
    }

    pub fn awaits_call(&self, token: u32) -> bool {
        matches!(&self.stage, Stage::Working(task) if task.awaited == Awaited::Call(token))
    }

    pub fn on_call_reply(&mut self, token: u32, reply: Option<CallReply>) {
        if self.awaits_call(token)
            && let Stage::Working(task) = mem::take(&mut self.stage)
        {
            self.run(task, reply);
        }
    }

    fn run(&mut self, mut task: Task, reply: Option<CallReply>) {
        match task.resume(reply) {
            Poll::Ready(result) => _ = self.answer(result),
            Poll::Pending => self.enter(Stage::Working(task)),
        }
    }

    fn enter(&mut self, stage: Stage) {
        self.stage = stage;
        self.worker.tick_at_least(self.pace());
    }

    fn answer(&mut self, result: Result<Reply, Error>) -> Action {
        self.stage = Stage::Answered;
        proxy::send(&self.conclude(result));
        Action::Pause
    }

    /// The reply to send, once its outcome has been recorded.
    fn conclude(&self, result: Result<Reply, Error>) -> Reply {
        let reply = match result {
            Ok(reply) => reply,
            Err(error) => {
                // The description stays out of the log, since it may quote the request.
                let path = &self.endpoint.path;
                match &error.detail {
                    Some(detail) => self.worker.log_fault(format!("{path}: {detail}")),
                    None => debug!("tokenwright: {path}: {} {}", error.status, error.code.as_str()),
                }
                self.record(Outcome::Refused(&error));
                return error.reply();
            }
        };
        match (&self.endpoint.mode, &reply.delivery) {
            (Mode::Publish(_), _) => {}
            (Mode::Rewrite(_), Some(delivery)) => self.record(Outcome::Rewritten(delivery)),
            (Mode::Rewrite(_), None) => self.record(Outcome::UpstreamError),
            (Mode::Serve(_), Some(delivery)) => self.record(Outcome::Issued(delivery)),
            (Mode::Serve(Service::Revoke), None) => self.record(Outcome::Revoked),
            (Mode::Serve(_), None) => self.record(Outcome::Introspected),
        }
        reply
    }

    fn record(&self, outcome: Outcome) {
        if let Some(counters) = self.worker.counters.get(&self.endpoint.index) {
            counters.count(&self.caller, outcome);
        }
        proxy::set_filter_state(
            "tokenwright.audit",
            &self.caller.record(&self.worker.config, &self.endpoint, outcome),
        );
    }
}

/// Refuses a request that belongs to no one endpoint.
pub fn refuse(error: &Error) -> Action {
    debug!("tokenwright: no endpoint: {} {}", error.status, error.code.as_str());
    proxy::send(&error.reply());
    Action::Pause
}

fn rewrite_of(endpoint: &Endpoint) -> Option<&Rewrite> {
    match &endpoint.mode {
        Mode::Rewrite(rewrite) => Some(rewrite),
        _ => None,
    }
}
