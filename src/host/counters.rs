//! One endpoint's counters in Envoy's stats. All are defined at load, so no name comes from a
//! request and each shows as zero before its first event.

use proxy_wasm::{hostcalls, types::MetricType};

use super::exchange::counter_events;
use crate::{endpoint::Endpoint, error::Code};

/// Each event with its counter's id.
pub struct Counters(Vec<(&'static str, u32)>);

impl Counters {
    pub fn define(endpoint: &Endpoint) -> Self {
        let events = counter_events(&endpoint.mode);
        let define = |(group, event)| {
            let name = format!("tokenwright.{}.{group}{event}", endpoint.name);
            Some((event, hostcalls::define_metric(MetricType::Counter, &name).ok()?))
        };
        let refusals = Code::ALL.into_iter().filter(|_| !events.is_empty());
        let refusals = refusals.map(|code| ("refused.", code.as_str()));
        Self(events.iter().map(|event| ("", *event)).chain(refusals).filter_map(define).collect())
    }

    pub fn add(&self, event: &str) {
        if let Some((_, id)) = self.0.iter().find(|(own, _)| *own == event) {
            let _ = hostcalls::increment_metric(*id, 1);
        }
    }
}
