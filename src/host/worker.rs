//! What the streams of one worker thread share, and the timer that keeps any of them from hanging.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    rc::{Rc, Weak},
    time::Duration,
};

use proxy_wasm::hostcalls;

use super::{
    counters::Counters,
    driver::Driver,
    exchange::Holding,
    faults::Faults,
    proxy::Proxy,
    redirects::Redirects,
    task::{Answer, Task},
};
use crate::{Config, Platform};

pub struct Worker {
    pub config: Rc<Config>,
    pub faults: Faults,
    pub holding: Holding,
    pub redirects: Redirects,
    /// By the index of their endpoint.
    counters: BTreeMap<usize, Counters>,
    /// By the id of their stream.
    drivers: RefCell<BTreeMap<u32, Weak<Driver>>>,
    /// The timer's period in milliseconds. It runs only while something waits.
    period: Cell<Option<u64>>,
    /// The store's own work, which belongs to no request.
    upkeep: RefCell<Option<Task<()>>>,
}

impl Worker {
    pub fn start(config: Config) -> Rc<Self> {
        let config = Rc::new(config);
        let counters = config
            .routes
            .endpoints()
            .map(|endpoint| (endpoint.index, Counters::define(endpoint)))
            .collect();
        let own = Rc::clone(&config);
        let upkeep = Task::new(async move {
            if let Some(store) = &own.store {
                store.keep_up(&Proxy).await;
            }
        });
        let worker = Self {
            holding: Holding::new(config.hold_headers),
            redirects: Redirects::declare(&config),
            counters,
            config,
            drivers: RefCell::default(),
            period: Cell::new(None),
            faults: Faults::default(),
            upkeep: RefCell::new(Some(upkeep)),
        };
        worker.run_upkeep(None);
        Rc::new(worker)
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
        if self.upkeep.borrow().as_ref().is_some_and(|task| task.is_due(now)) {
            self.run_upkeep(None);
        }
        for (id, driver) in self.find(|driver| driver.is_due(now)) {
            if hostcalls::set_effective_context(id).is_ok() {
                driver.on_tick(now);
            }
        }
        let drivers = self.drivers.borrow();
        let looks = drivers.values().filter_map(|driver| driver.upgrade()?.next_look());
        self.set_period(looks.chain(self.upkeep.borrow().as_ref().and_then(Task::next_look)).min());
    }

    /// Hands a call's answer to the exchange that waits for it, if that is still there.
    pub fn deliver(&self, answer: Answer) {
        if self.upkeep.borrow().as_ref().is_some_and(|task| task.awaits(answer.0)) {
            self.run_upkeep(Some(answer));
        } else if let Some((id, driver)) = self.find(|driver| driver.awaits(answer.0)).pop()
            && hostcalls::set_effective_context(id).is_ok()
        {
            driver.on_answer(answer);
        }
    }

    pub fn count(&self, endpoint: usize, event: &str) {
        if let Some(counters) = self.counters.get(&endpoint) {
            counters.add(event);
        }
    }

    fn run_upkeep(&self, answer: Option<Answer>) {
        let mut upkeep = self.upkeep.borrow_mut();
        upkeep.take_if(|task| task.resume(answer).is_ready());
        self.tick_within(upkeep.as_ref().and_then(Task::next_look));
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
