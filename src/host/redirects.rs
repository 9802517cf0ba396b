//! Carrying an exchange over an internal redirect, for which Envoy starts a new stream.
//!
//! The old stream leaves a number in filter state that lasts for the client's request, which no
//! client can forge. Other traffic pays for looking at it only once a redirect has been seen.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
};

use super::{
    exchange::Redirect,
    proxy::{self, Proxy},
};
use crate::{Error, Platform};

/// One is left over only if another filter ends the new stream before it gets here.
const MAX_WAITING: usize = 4096;

pub struct Redirects {
    /// This plugin's own, since a chain may have several.
    property: String,
    last: Cell<u64>,
    waiting: RefCell<BTreeMap<u64, Redirect>>,
}

impl Redirects {
    /// Only in the root context.
    pub fn declare() -> Self {
        let own = (&Proxy as &dyn Platform).random().map_or(0, u64::from_be_bytes);
        let property = format!("tokenwright.redirect.{own:016x}");
        // Envoy's DeclarePropertyArguments: field 1 is the name, and 5 the span, DownstreamRequest.
        let arguments = [&[0x0a, property.len() as u8], property.as_bytes(), &[0x28, 1]].concat();
        Proxy.foreign("declare_property", &arguments);
        Self { property, last: Cell::new(0), waiting: RefCell::default() }
    }

    pub fn bequeath(&self, redirect: Redirect) {
        self.last.set(self.last.get() + 1);
        let mut waiting = self.waiting.borrow_mut();
        if waiting.len() >= MAX_WAITING {
            waiting.pop_first();
        }
        waiting.insert(self.last.get(), redirect);
        proxy::set_filter_state(&self.property, &self.last.get().to_be_bytes());
    }

    /// What an earlier stream of this request left, if there was one.
    pub fn inherit(&self) -> Result<Option<Redirect>, Error> {
        if self.last.get() == 0 {
            return Ok(None);
        }
        let number = proxy::property(&[&self.property]).and_then(|bytes| bytes.try_into().ok());
        let lost = || Error::internal("an internal redirect took too long to come back");
        number
            .map(|number| {
                self.waiting.borrow_mut().remove(&u64::from_be_bytes(number)).ok_or_else(lost)
            })
            .transpose()
    }
}
