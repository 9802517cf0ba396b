//! Handles one API call at a guard: checks its token, then forwards or refuses the call.
//!
//! The decision needs only the request headers, so a guard does not use the state machine.

use std::{rc::Rc, task::Poll};

use log::debug;

use super::{
    admission::{Slot, WaitsFor},
    machine::{Direction, FilterStatus, STORE_ERROR, StreamView},
    properties,
    proxy::{self, Proxy},
    runtime::Task,
    worker::Worker,
};
use crate::{
    Error,
    endpoint::Endpoint,
    error::{Cause, Reason},
    guard::{self, Refusal, Verdict},
    platform::BoxFuture,
    request::Headers,
};

/// The guard's verdict, with the request headers that it judged. `None` if the endpoint has no
/// guard, in which case the stream is reset.
type Checked = Option<(Verdict, Headers)>;

/// Starts the check, and returns the status for the request headers. A task is returned too if the
/// check has to wait for etcd or another server. That task resumes or refuses the call.
pub fn enter(
    stream: u32,
    worker: &Rc<Worker>,
    endpoint: &Rc<Endpoint>,
    headers: Headers,
    end_of_stream: bool,
) -> (FilterStatus, Option<Task>) {
    let (config, guarded, bytes) = (Rc::clone(&worker.config), Rc::clone(endpoint), headers.size());
    let mut check: BoxFuture<Checked> = Box::pin(async move {
        let verdict = guard::check(
            &config,
            &guarded,
            guarded.guard.as_ref()?,
            &headers,
            end_of_stream,
            &Proxy,
        )
        .await;
        Some((verdict, headers))
    });
    if let Poll::Ready(checked) = worker.runtime.poll_once(&mut check) {
        return (finish(worker, endpoint, checked), None);
    }
    worker.runtime.run_soon();
    let Some(slot) = worker.admission.admit(WaitsFor::Server, bytes) else {
        let refused = endpoint.guard.as_ref().map(|guard| {
            (
                Verdict::failed(Error::overloaded()).enforced_by(guard),
                Proxy.headers(Direction::Request),
            )
        });
        return (finish(worker, endpoint, refused), None);
    };
    let rest = finish_when_checked(Rc::clone(worker), Rc::clone(endpoint), check, slot);
    (FilterStatus::Pause, Some(worker.runtime.spawn(stream, Box::pin(rest))))
}

/// Waits for a pending check and applies its verdict, holding the admission slot until then.
async fn finish_when_checked(
    worker: Rc<Worker>,
    endpoint: Rc<Endpoint>,
    check: BoxFuture<'_, Checked>,
    _: Slot,
) {
    if finish(&worker, &endpoint, check.await) == FilterStatus::Continue {
        Direction::Request.resume();
    }
}

/// Records the verdict, and then either edits the request headers for the API or sends the refusal.
fn finish(worker: &Worker, endpoint: &Endpoint, checked: Checked) -> FilterStatus {
    let Some((verdict, headers)) = checked else {
        proxy::reset();
        return FilterStatus::Pause;
    };
    worker.count(endpoint.index, verdict.outcome());
    if worker.config.has_audit {
        properties::set_filter_state(properties::AUDIT, &verdict.record(endpoint));
    }
    if let Some(spared) = &verdict.would {
        worker.count_would(endpoint.index, spared.name());
    }
    if let Some(Refusal::Failed(error)) = verdict.refusal.as_ref().or(verdict.would.as_ref()) {
        if error.cause == Cause::Store {
            worker.count(endpoint.index, STORE_ERROR);
        }
        let detail = error.detail.as_deref().unwrap_or_default();
        worker.error_log.log(format!("{}: {detail}", endpoint.path));
    }
    let Some(refusal) = &verdict.refusal else {
        if let Some(path) = &verdict.path {
            Direction::Request.set_header(":path", Some(path));
        }
        for (name, value) in verdict.edits(endpoint, &headers) {
            Direction::Request.set_header(name, value.map(str::as_bytes));
        }
        return FilterStatus::Continue;
    };
    debug!(
        "tokenwright: {}: {} ({})",
        endpoint.path,
        refusal.name(),
        verdict.reason().map_or("", Reason::name)
    );
    proxy::send_with(
        &refusal.reply(),
        verdict.challenge.as_deref().map(|it| ("www-authenticate", it)),
    );
    FilterStatus::Pause
}
