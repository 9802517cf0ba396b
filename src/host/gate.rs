//! One API call at a guard. Once it has passed, the filter takes no further part in it.

use std::{cell::RefCell, rc::Rc, task::Poll};

use super::{
    exchange::{Flow, Side},
    proxy::{self, Proxy},
    task::{Answer, Task},
    worker::{Waiter, Worker},
};
use crate::{
    endpoint::Endpoint,
    error::Cause,
    guard::{self, Refusal, Verdict},
    request::Headers,
    time::Timestamp,
};

type Check = Task<Option<(Verdict, Headers)>>;

pub const EVENTS: [&str; 3] = ["allowed", "preflight", STORE_ERROR];
const STORE_ERROR: &str = "store_error";

/// A call that waits for etcd or another server.
pub struct Gate {
    worker: Rc<Worker>,
    endpoint: Rc<Endpoint>,
    check: RefCell<Option<Check>>,
}

impl Gate {
    /// There is a gate only if the call has to wait.
    pub fn enter(
        worker: &Rc<Worker>,
        endpoint: &Rc<Endpoint>,
        headers: Headers,
        ends: bool,
    ) -> (Flow, Option<Rc<Self>>) {
        let (config, own) = (Rc::clone(&worker.config), Rc::clone(endpoint));

        let mut check = Task::new(async move {
            let verdict =
                guard::check(&config, &own, own.guard.as_ref()?, &headers, ends, &Proxy).await;
            Some((verdict, headers))
        });
        let result = check.resume(None);
        worker.follow_up(&mut check);
        if let Poll::Ready(checked) = result {
            return (conclude(worker, endpoint, checked), None);
        }
        worker.tick_within(check.next_look());
        let (worker, endpoint) = (Rc::clone(worker), Rc::clone(endpoint));
        (Flow::Pause, Some(Rc::new(Self { worker, endpoint, check: RefCell::new(Some(check)) })))
    }

    pub fn is_waiting(&self) -> bool {
        self.check.borrow().is_some()
    }

    /// Envoy has answered the call itself, so its headers must not be touched any more.
    pub fn give_up(&self) {
        self.check.take();
    }

    fn run(&self, answer: Option<Answer>) {
        let Some(mut check) = self.check.take() else { return };
        let result = check.resume(answer);
        self.worker.follow_up(&mut check);
        match result {
            Poll::Ready(checked) => {
                if conclude(&self.worker, &self.endpoint, checked) == Flow::Continue {
                    Side::Request.resume();
                }
            }
            Poll::Pending => {
                self.worker.tick_within(check.next_look());
                self.check.replace(Some(check));
            }
        }
    }
}

impl Waiter for Gate {
    fn next_look(&self) -> Option<u64> {
        self.check.borrow().as_ref()?.next_look()
    }

    fn is_due(&self, now: Timestamp) -> bool {
        self.check.borrow().as_ref().is_some_and(|check| check.is_due(now))
    }

    fn on_tick(&self, _now: Timestamp) {
        self.run(None);
    }

    fn awaits(&self, token: u32) -> bool {
        self.check.borrow().as_ref().is_some_and(|check| check.awaits(token))
    }

    fn on_answer(&self, answer: Answer) {
        if self.awaits(answer.0) {
            self.run(Some(answer));
        }
    }
}

fn conclude(worker: &Worker, endpoint: &Endpoint, checked: Option<(Verdict, Headers)>) -> Flow {
    let Some((verdict, headers)) = checked else {
        proxy::reset();
        return Flow::Pause;
    };
    worker.count(endpoint.index, verdict.outcome());
    proxy::set_filter_state(proxy::AUDIT, &verdict.record(endpoint));
    let Some(refusal) = &verdict.refusal else {
        for (name, value) in verdict.edits(endpoint, &headers) {
            Side::Request.set_header(name, value.map(str::as_bytes));
        }
        return Flow::Continue;
    };
    if let Refusal::Failed(error) = refusal {
        if error.cause == Cause::Store {
            worker.count(endpoint.index, STORE_ERROR);
        }
        let detail = error.detail.as_deref().unwrap_or_default();
        worker.faults.log(format!("{}: {detail}", endpoint.path));
    }
    proxy::send_with(
        &refusal.reply(),
        verdict.challenge.as_deref().map(|it| ("www-authenticate", it)),
    );
    Flow::Pause
}
