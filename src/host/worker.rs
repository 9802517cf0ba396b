//! What the streams of one worker thread share, and the timer that keeps any of them from hanging.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    rc::{Rc, Weak},
    time::Duration,
};

use proxy_wasm::hostcalls;

use super::{
    counters::Counters, driver::Driver, exchange::Holding, proxy::Proxy, redirects::Redirects,
    task::Awaited,
};
use crate::{Config, Platform, platform::CallReply, time::Timestamp};

pub struct Worker {
    pub config: Config,
    pub holding: Holding,
    pub redirects: Redirects,
    /// By the index of their endpoint.
    counters: BTreeMap<usize, Counters>,
    /// By the id of their stream.
    drivers: RefCell<BTreeMap<u32, Weak<Driver>>>,
    /// The timer's period in milliseconds. It runs only while something waits.
    period: Cell<Option<u64>>,
    last_fault: RefCell<(String, Timestamp)>,
}

impl Worker {
    pub fn new(config: Config) -> Self {
        let counters = config
            .routes
            .endpoints()
            .map(|endpoint| (endpoint.index, Counters::define(endpoint)))
            .collect();
        Self {
            holding: Holding::new(config.hold_headers),
            redirects: Redirects::declare(&config),
            counters,
            config,
            drivers: RefCell::default(),
            period: Cell::new(None),
            last_fault: RefCell::default(),
        }
    }

    pub fn watch(&self, id: u32, driver: &Rc<Driver>) {
        self.drivers.borrow_mut().insert(id, Rc::downgrade(driver));
    }

    pub fn forget(&self, id: u32) {
        self.drivers.borrow_mut().remove(&id);
    }

    pub fn tick_within(&self, millis: Option<u64>) {
        self.set_period(millis.into_iter().chain(self.period.get()).min());
    }

    pub fn tick(&self) {
        let now = Proxy.now();
        for (id, driver) in self.find(|driver| driver.is_due(now)) {
            if hostcalls::set_effective_context(id).is_ok() {
                driver.on_tick(now);
            }
        }
        let drivers = self.drivers.borrow();
        self.set_period(drivers.values().filter_map(|driver| driver.upgrade()?.next_look()).min());
    }

    /// Hands a call's answer to the exchange that waits for it, if that is still there.
    pub fn deliver(&self, token: u32, reply: Option<CallReply>) {
        let call = Awaited::Call(token);
        if let Some((id, driver)) = self.find(|driver| driver.awaits(call)).pop()
            && hostcalls::set_effective_context(id).is_ok()
        {
            driver.resume_task(call, reply);
        }
    }

    pub fn count(&self, endpoint: usize, event: &str) {
        if let Some(counters) = self.counters.get(&endpoint) {
            counters.add(event);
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

    fn find(&self, is_wanted: impl Fn(&Driver) -> bool) -> Vec<(u32, Rc<Driver>)> {
        let drivers = self.drivers.borrow();
        let live = drivers.iter().filter_map(|(id, driver)| Some((*id, driver.upgrade()?)));
        live.filter(|(_, driver)| is_wanted(driver)).collect()
    }

    fn set_period(&self, period: Option<u64>) {
        if self.period.replace(period) != period {
            let _ = hostcalls::set_tick_period(Duration::from_millis(period.unwrap_or(0)));
        }
    }
}
