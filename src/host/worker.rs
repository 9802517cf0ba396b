//! The state that all streams of one worker thread share.

use std::{cell::Cell, rc::Rc, time::Duration};

use super::{
    admission::Admission,
    counters::{Counters, FLUSH_INTERVAL, would},
    error_log::ErrorLog,
    machine::HeaderHolding,
    proxy::Proxy,
    redirects::Redirects,
    runtime::Runtime,
};
use crate::Config;

/// One loaded configuration in one worker, with the runtime, limits and counters that serve it.
pub struct Worker {
    pub config: Rc<Config>,
    pub runtime: Rc<Runtime>,
    pub admission: Rc<Admission>,
    pub error_log: ErrorLog,
    pub holding: HeaderHolding,
    pub redirects: Redirects,
    /// Whether the previous request matched an endpoint. The next stream uses this to guess whether
    /// it will need all of the request headers or only the path.
    pub expects_an_endpoint: Cell<bool>,
    counters: Counters,
}

impl Worker {
    /// Defines the counters, and starts the store's maintenance as a background task.
    pub fn start(config: Config) -> Rc<Self> {
        let config = Rc::new(config);
        let (runtime, own) = (Rc::<Runtime>::default(), Rc::clone(&config));
        runtime.spawn_background(Box::pin(async move {
            if let Some(store) = &own.store {
                store.run_maintenance(&Proxy).await;
            }
        }));
        runtime.tick_within(Duration::from_millis(1));
        Rc::new(Self {
            holding: HeaderHolding::new(config.hold_headers),
            redirects: Redirects::declare(&config),
            expects_an_endpoint: Cell::new(false),
            admission: Rc::default(),
            error_log: ErrorLog::default(),
            counters: Counters::define(&config),
            runtime,
            config,
        })
    }

    /// Increments the counter for `event` of the endpoint with this index.
    pub fn count(&self, endpoint: usize, event: &str) {
        self.counters.add(endpoint, event);
        self.runtime.tick_within(FLUSH_INTERVAL);
    }

    /// Counts the outcome that a dry run has spared a request.
    pub fn count_would(&self, endpoint: usize, outcome: &str) {
        self.count(endpoint, &would(outcome));
    }

    /// Counts a request that the `unmatched` setting refuses.
    pub fn count_unmatched(&self) {
        self.counters.add_unmatched();
        self.runtime.tick_within(FLUSH_INTERVAL);
    }

    /// Runs the waiting tasks, and then writes the counters.
    pub fn on_tick(&self) {
        self.runtime.on_tick();
        self.counters.flush();
    }

    /// Ends the background tasks and writes the counters, since no tick will follow.
    pub fn shut_down(&self) {
        self.runtime.shut_down();
        self.counters.flush();
    }
}
