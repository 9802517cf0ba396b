//! A bound on how often something may happen.

use std::cell::Cell;

use crate::time::Timestamp;

/// `burst` at once, and then one every `pause` milliseconds.
pub(crate) struct Allowance {
    burst: u64,
    pause: u64,
    /// When all of it will be back.
    whole_at: Cell<Timestamp>,
}

impl Allowance {
    pub fn new(burst: u64, pause: u64) -> Self {
        Self { burst, pause, whole_at: Cell::default() }
    }

    pub fn left(&self, now: Timestamp) -> u64 {
        // A clock that was set back must not make the wait longer.
        self.whole_at.set(self.whole_at.get().min(now.plus(self.burst * self.pause)));
        self.burst - self.whole_at.get().since(now).div_ceil(self.pause)
    }

    pub fn spend(&self, now: Timestamp) {
        self.whole_at.set(self.whole_at.get().max(now).plus(self.pause));
    }
}
