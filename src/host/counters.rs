//! One endpoint's counters in Envoy's stats. All are defined at load, so no name comes from a
//! request and each shows as zero before its first event.

use proxy_wasm::{hostcalls, types::MetricType};

use crate::{
    audit::{Caller, Outcome},
    endpoint::{Endpoint, Mode},
    error::{Cause, Code},
    response::Unit,
    service::Service,
};

const NARROWED: &str = "scope_narrowed";
const STORE_ERROR: &str = "store_error";
const MILLISECONDS: &str = "unit_milliseconds";
const SECONDS: &str = "unit_seconds";

/// Each event with its counter's id.
pub struct Counters(Vec<(&'static str, u32)>);

impl Counters {
    pub fn define(endpoint: &Endpoint) -> Self {
        let events: &[&str] = match endpoint.mode {
            Mode::Serve(Service::Issue) => {
                &["issued", NARROWED, MILLISECONDS, SECONDS, STORE_ERROR]
            }
            Mode::Serve(Service::Introspect) => &["introspected", STORE_ERROR],
            Mode::Serve(Service::Revoke) => &["revoked", STORE_ERROR],
            Mode::Rewrite(_) => {
                &["rewritten", NARROWED, MILLISECONDS, SECONDS, "withheld", "upstream_error"]
            }
            Mode::Publish(_) => return Self(Vec::new()),
        };
        let define = |(group, event)| {
            let name = format!("tokenwright.{}.{group}{event}", endpoint.name);
            Some((event, hostcalls::define_metric(MetricType::Counter, &name).ok()?))
        };
        let refusals = Code::ALL.into_iter().map(|code| ("refused.", code.as_str()));
        Self(events.iter().map(|event| ("", *event)).chain(refusals).filter_map(define).collect())
    }

    pub fn count(&self, caller: &Caller, outcome: Outcome) {
        self.add(outcome.name());
        if matches!(outcome, Outcome::Refused(error) if error.cause == Cause::Store) {
            self.add(STORE_ERROR);
        }
        let Some(delivery) = outcome.delivery() else { return };
        if caller.was_narrowed(delivery) {
            self.add(NARROWED);
        }
        match delivery.unit {
            Some(Unit::Milliseconds) => self.add(MILLISECONDS),
            Some(Unit::Seconds) => self.add(SECONDS),
            None => {}
        }
    }

    fn add(&self, event: &str) {
        if let Some((_, id)) = self.0.iter().find(|(own, _)| *own == event) {
            let _ = hostcalls::increment_metric(*id, 1);
        }
    }
}
