//! One question to another server, whose answer is believed for a while.

use std::cell::{Cell, RefCell};

use crate::{Error, Platform, platform::Later, time::Timestamp};

/// Milliseconds between two looks at another request's call.
const LOOK: u64 = 2;

/// Requests that ask at the same time share one call, and its failure too.
pub(crate) struct Belief<T> {
    /// With the time at which it was asked for, since it may have been true no later than that.
    last: RefCell<Option<(Timestamp, Result<T, Error>)>>,
    answers: Cell<u32>,
    is_asking: Cell<bool>,
}

/// A request that ends takes its call with it, and one that is waiting then makes its own.
struct Turn<'a>(&'a Cell<bool>);

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.0.set(false);
    }
}

impl<T> Default for Belief<T> {
    fn default() -> Self {
        Self { last: RefCell::new(None), answers: Cell::new(0), is_asking: Cell::new(false) }
    }
}

impl<T: Clone> Belief<T> {
    /// An answer that is less than `max_age` old, or else the next one. `ask` must have a timeout.
    pub async fn get<'a>(
        &self,
        now: Timestamp,
        max_age: u64,
        platform: &dyn Platform,
        ask: &dyn Fn() -> Later<'a, Result<T, Error>>,
    ) -> Result<T, Error> {
        if let Some((asked_at, Ok(answer))) = &*self.last.borrow()
            && now.0.abs_diff(asked_at.0) < max_age
        {
            return Ok(answer.clone());
        }
        let seen = self.answers.get();
        while self.is_asking.get() && self.answers.get() == seen {
            platform.sleep(LOOK).await;
        }
        if let Some((_, shared)) =
            self.last.borrow().as_ref().filter(|_| self.answers.get() != seen)
        {
            return shared.clone();
        }
        self.is_asking.set(true);
        let (_turn, asked_at) = (Turn(&self.is_asking), platform.now());
        let result = ask().await;
        self.last.replace(Some((asked_at, result.clone())));
        self.answers.set(seen.wrapping_add(1));
        result
    }
}
