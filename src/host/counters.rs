//! The filter's metrics in Envoy's stats. All counters are defined when the configuration loads, so
//! no name comes from a request and each counter shows as zero before its first event.
//!
//! Writing to a counter is a host call. So a busy counter is added up here and written at the next
//! tick, while a quiet one is written at once.

use std::{cell::Cell, time::Duration};

use proxy_wasm::{hostcalls, types::MetricType};

use super::machine::{STORE_ERROR, counter_events};
use crate::{
    Config,
    endpoint::Endpoint,
    error::Code,
    guard::Refusal,
    rewrite::{NARROWED, WITHHELD},
};

/// The longest time from an event to the [`Counters::flush`] that writes it.
pub const FLUSH_INTERVAL: Duration = Duration::from_millis(500);

/// How many of a counter's events after each flush are written at once.
const UNBUFFERED: u32 = 16;

/// The counters of one configuration in one worker.
pub struct Counters {
    /// Each endpoint's counters, at the position `Endpoint::index`. The indices have no gaps,
    /// because a configuration loads only if all of its endpoints do.
    endpoints: Vec<Vec<(String, Counter)>>,
    /// Counts the requests that the `unmatched` setting refuses.
    unmatched: Option<Counter>,
    /// Whether any counter has had an event since the last flush.
    needs_flush: Cell<bool>,
}

struct Counter {
    id: u32,
    since_flush: Cell<u32>,
}

impl Counters {
    pub fn define(config: &Config) -> Self {
        Self {
            endpoints: config.routes.endpoints().map(|it| counters_of(config, it)).collect(),
            unmatched: Counter::define("tokenwright.unmatched"),
            needs_flush: Cell::new(false),
        }
    }

    /// Counts `event` for the endpoint with this index. An event that has no counter is ignored.
    pub fn add(&self, endpoint: usize, event: &str) {
        let mut counters = self.endpoints.get(endpoint).into_iter().flatten();
        self.increment(counters.find(|(own, _)| own == event).map(|(_, counter)| counter));
    }

    pub fn add_unmatched(&self) {
        self.increment(self.unmatched.as_ref());
    }

    /// Writes the events that have only been added up so far.
    pub fn flush(&self) {
        if !self.needs_flush.take() {
            return;
        }
        for counter in self.endpoints.iter().flatten().map(|(_, it)| it).chain(&self.unmatched) {
            // Envoy refuses to add zero.
            if let buffered @ 1.. = counter.since_flush.take().saturating_sub(UNBUFFERED) {
                let _ = hostcalls::increment_metric(counter.id, buffered.into());
            }
        }
    }

    fn increment(&self, counter: Option<&Counter>) {
        let Some(Counter { id, since_flush }) = counter else { return };
        self.needs_flush.set(true);
        if since_flush.replace(since_flush.get().saturating_add(1)) < UNBUFFERED {
            let _ = hostcalls::increment_metric(*id, 1);
        }
    }
}

impl Drop for Counters {
    fn drop(&mut self) {
        self.flush();
    }
}

impl Counter {
    fn define(name: &str) -> Option<Self> {
        let id = hostcalls::define_metric(MetricType::Counter, name).ok()?;
        Some(Self { id, since_flush: Cell::new(0) })
    }
}

/// Defines an endpoint's counters, and returns each with the name of its event.
fn counters_of(config: &Config, endpoint: &Endpoint) -> Vec<(String, Counter)> {
    let (events, refusals) = match &endpoint.guard {
        Some(guard) if guard.is_open => (vec!["open"], &[][..]),
        Some(_) => (vec!["allowed", "preflight", STORE_ERROR], &Refusal::NAMES[..]),
        None => {
            (counter_events(endpoint, config.guessing.is_some()), &Code::ALL.map(Code::as_str)[..])
        }
    };
    let define = |(group, event): (&str, String)| {
        let counter = Counter::define(&format!("tokenwright.{}.{group}{event}", endpoint.name))?;
        Some((event, counter))
    };
    let refusals = refusals.iter().copied().filter(|_| !events.is_empty());
    let of_rewrite = [NARROWED, WITHHELD].into_iter().filter(|_| endpoint.guard.is_none());
    let spared = refusals.clone().chain(of_rewrite).filter(|_| endpoint.is_dry_run());
    (events.iter().map(|event| ("", (*event).into())))
        .chain(refusals.map(|code| ("refused.", code.into())))
        .chain(spared.map(|outcome| ("", would(outcome))))
        .filter_map(define)
        .collect()
}

/// The event for an outcome that a dry run has spared.
pub fn would(outcome: &str) -> String {
    format!("would.{outcome}")
}

/// Adds one to a gauge until dropped, so that the gauge shows how many workers are running a
/// configuration.
pub struct RunningGauge(Option<u32>);

impl RunningGauge {
    pub fn raise(name: &str) -> Self {
        let id = hostcalls::define_metric(MetricType::Gauge, name).ok();
        Self(id.filter(|id| hostcalls::increment_metric(*id, 1).is_ok()))
    }
}

impl Drop for RunningGauge {
    fn drop(&mut self) {
        if let Some(id) = self.0 {
            let _ = hostcalls::increment_metric(id, -1);
        }
    }
}
