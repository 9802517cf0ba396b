//! What the streams of one worker thread share, and the timer that keeps any of them from hanging.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    rc::{Rc, Weak},
    time::Duration,
};

use proxy_wasm::hostcalls;

use super::{counters::Counters, exchange::Exchange, holding::Holding, proxy::Proxy};
use crate::{Config, Platform, platform::CallReply, time::Timestamp};

pub struct Worker {
    pub config: Config,
    pub holding: Holding,
    /// By the index of their endpoint.
    pub counters: BTreeMap<usize, Counters>,
    exchanges: RefCell<BTreeMap<u32, Weak<RefCell<Exchange>>>>,
    pace: Cell<Pace>,
    last_fault: RefCell<(String, Timestamp)>,
}

/// How often the timer fires. It runs only while something waits.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Pace {
    Stopped,
    /// For deadlines.
    Slow,
    /// While a request's latency hangs on the next tick.
    Quick,
}

impl Worker {
    pub fn new(config: Config) -> Self {
        let holding = Holding::new(config.hold_headers);
        let counters = config
            .routes
            .endpoints()
            .map(|endpoint| (endpoint.index, Counters::define(endpoint)))
            .collect();
        Self {
            counters,
            config,
            holding,
            exchanges: RefCell::default(),
            pace: Cell::new(Pace::Stopped),
            last_fault: RefCell::default(),
        }
    }

    pub fn watch(&self, id: u32, exchange: &Rc<RefCell<Exchange>>) {
        self.exchanges.borrow_mut().insert(id, Rc::downgrade(exchange));
    }

    pub fn forget(&self, id: u32) {
        self.exchanges.borrow_mut().remove(&id);
    }

    pub fn tick_at_least(&self, pace: Pace) {
        self.set_pace(pace.max(self.pace.get()));
    }

    pub fn tick(&self) {
        let now = Proxy.now();
        let mut pace = Pace::Stopped;
        // The proxy defers what an exchange starts here, so no stream ends during the loop.
        for (id, exchange) in self.exchanges.borrow().iter() {
            let Some(exchange) =
                exchange.upgrade().filter(|exchange| exchange.borrow().pace() != Pace::Stopped)
            else {
                continue;
            };
            if hostcalls::set_effective_context(*id).is_ok() {
                exchange.borrow_mut().on_tick(now);
                pace = pace.max(exchange.borrow().pace());
            }
        }
        self.set_pace(pace);
    }

    /// Hands a call's answer to the exchange that waits for it, if that is still there.
    pub fn deliver(&self, token: u32, reply: Option<CallReply>) {
        let exchanges = self.exchanges.borrow();
        let mut live =
            exchanges.iter().filter_map(|(id, exchange)| Some((*id, exchange.upgrade()?)));
        if let Some((id, exchange)) =
            live.find(|(_, exchange)| exchange.borrow().awaits_call(token))
            && hostcalls::set_effective_context(id).is_ok()
        {
            exchange.borrow_mut().on_call_reply(token, reply);
        }
    }

    /// An outage fails every request in the same way, and one line a second says enough.
    pub fn log_fault(&self, message: String) {
        let now = Proxy.now();
        let mut last = self.last_fault.borrow_mut();
        if last.0 != message || now.since(last.1) >= 1000 {
            log::error!("tokenwright: {message}");
            *last = (message, now);
        }
    }

    fn set_pace(&self, pace: Pace) {
        if self.pace.replace(pace) != pace {
            let millis = match pace {
                Pace::Stopped => 0,
                Pace::Slow => 100,
                Pace::Quick => 5,
            };
            let _ = hostcalls::set_tick_period(Duration::from_millis(millis));
        }
    }
}
