//! What the streams of one worker thread share, and the timer that keeps any of them from hanging.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    rc::{Rc, Weak},
    time::Duration,
};

use proxy_wasm::hostcalls;

use super::{
    bell::Bell,
    counters::Counters,
    exchange::Holding,
    faults::Faults,
    proxy::Proxy,
    redirects::Redirects,
    task::{self, Answer, Task},
};
use crate::{Config, Platform, time::Timestamp};

/// A stream that may wait for the timer or for a call.
pub trait Waiter {
    /// Milliseconds between the ticks that it needs now.
    fn next_look(&self) -> Option<u64>;

    fn is_due(&self, now: Timestamp) -> bool;

    fn on_tick(&self, now: Timestamp);

    fn awaits(&self, token: u32) -> bool;

    /// Does nothing for a call that it has given up.
    fn on_answer(&self, answer: Answer);
}

pub struct Worker {
    pub config: Rc<Config>,
    pub faults: Faults,
    pub holding: Holding,
    pub redirects: Redirects,
    pub bell: Bell,
    stirs: Cell<u32>,
    /// The last request was for one.
    pub expects_an_endpoint: Cell<bool>,
    /// By the index of their endpoint. A configuration that loads has lost none.
    counters: Vec<Counters>,
    /// By the id of their stream.
    waiters: RefCell<BTreeMap<u32, Weak<dyn Waiter>>>,
    /// The timer's period in milliseconds. It runs only while something waits.
    period: Cell<Option<u64>>,
    /// Work that belongs to no request: the store's upkeep, and fetching keys.
    chores: RefCell<Vec<Task<()>>>,
}

impl Worker {
    pub fn start(config: Config) -> Rc<Self> {
        let config = Rc::new(config);
        let counters =
            config.routes.endpoints().map(|endpoint| Counters::define(&config, endpoint)).collect();
        let own = Rc::clone(&config);
        let upkeep = Task::new(async move {
            if let Some(store) = &own.store {
                store.keep_up(&Proxy).await;
            }
        });
        let worker = Self {
            holding: Holding::new(config.hold_headers),
            redirects: Redirects::declare(&config),
            bell: Bell::default(),
            stirs: Cell::new(task::stirs()),
            expects_an_endpoint: Cell::new(false),
            counters,
            config,
            waiters: RefCell::default(),
            period: Cell::new(None),
            faults: Faults::default(),
            chores: RefCell::default(),
        };
        worker.run_chore(upkeep, None);
        Rc::new(worker)
    }

    pub fn watch(&self, id: u32, waiter: Rc<dyn Waiter>) {
        self.waiters.borrow_mut().insert(id, Rc::downgrade(&waiter));
    }

    pub fn forget(&self, id: u32) {
        self.waiters.borrow_mut().remove(&id);
    }

    pub fn tick_within(&self, millis: Option<u64>) {
        self.set_period(millis.into_iter().chain(self.period.get()).min());
    }

    pub fn tick(&self) {
        let now = Proxy.now();
        self.chores
            .borrow_mut()
            .retain_mut(|chore| !chore.is_due(now) || chore.resume(None).is_pending());
        for (id, waiter) in self.find(|waiter| waiter.is_due(now)) {
            if hostcalls::set_effective_context(id).is_ok() {
                waiter.on_tick(now);
            }
        }
        let waiters = self.waiters.borrow();
        let looks = waiters.values().filter_map(|waiter| waiter.upgrade()?.next_look());
        self.set_period(looks.chain(self.next_chore()).min());
    }

    /// Hands a call's answer to the exchange that waits for it, if that is still there.
    pub fn deliver(&self, answer: Answer) {
        let chore = self.chores.borrow_mut().extract_if(.., |chore| chore.awaits(answer.0)).next();
        if let Some(chore) = chore {
            self.run_chore(chore, Some(answer));
        } else if let Some((id, waiter)) = self.find(|waiter| waiter.awaits(answer.0)).pop()
            && hostcalls::set_effective_context(id).is_ok()
        {
            waiter.on_answer(answer);
        }
    }

    /// Sees to what a task's last turn has left: work for the worker, and others to wake.
    pub fn follow_up<T>(&self, task: &mut Task<T>) {
        task.take_chores().into_iter().for_each(|chore| self.run_chore(chore, None));
        if self.stirs.replace(task::stirs()) != task::stirs() {
            self.bell.ring();
        }
    }

    pub fn count(&self, endpoint: usize, event: &str) {
        if let Some(counters) = self.counters.get(endpoint) {
            counters.add(event);
        }
    }

    fn run_chore(&self, mut chore: Task<()>, answer: Option<Answer>) {
        if chore.resume(answer).is_pending() {
            self.tick_within(chore.next_look());
            self.chores.borrow_mut().push(chore);
        }
    }

    fn next_chore(&self) -> Option<u64> {
        self.chores.borrow().iter().filter_map(Task::next_look).min()
    }

    fn find(&self, is_wanted: impl Fn(&dyn Waiter) -> bool) -> Vec<(u32, Rc<dyn Waiter>)> {
        let waiters = self.waiters.borrow();
        let live = waiters.iter().filter_map(|(id, waiter)| Some((*id, waiter.upgrade()?)));
        live.filter(|(_, waiter)| is_wanted(&**waiter)).collect()
    }

    fn set_period(&self, period: Option<u64>) {
        if self.period.replace(period) != period {
            let _ = hostcalls::set_tick_period(Duration::from_millis(period.unwrap_or(0)));
        }
    }
}
