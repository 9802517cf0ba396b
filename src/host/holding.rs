//! Finding out whether the proxy holds headers while the filter reads a body.
//!
//! With Envoy's `allow_on_headers_stop_iteration`, a pause on headers lets the body through to the
//! filter. Without it the same pause stops the body too, for ever. Nothing tells a plugin which it
//! has, so the first exchanges pause and see: a body callback proves the one, and a body that the
//! proxy has received but not delivered points to the other.

use std::cell::Cell;

use log::{error, info};

use super::{proxy, worker::Pace};
use crate::{
    request::{Head, Headers},
    time::Timestamp,
};

/// How long `hold_headers: true` is believed against the evidence.
const PATIENCE: u64 = 1000;

/// How long a body is given to show up where no count of received bytes can tell: that of a
/// response, and one that may be empty.
const BLIND_PATIENCE: u64 = 50;

/// A slow upstream looks just like a proxy that does not hold, so that finding does not last.
const RESPONSE_DOUBT: u64 = 10_000;

/// What this worker knows.
pub struct Holding {
    holds: Cell<Option<bool>>,
    promised: bool,
    no_response_probe_until: Cell<Timestamp>,
}

/// The wait for one body, and where its headers are meanwhile.
pub struct Wait {
    headers: Place,
    /// The size of the body so far.
    pub size: usize,
    /// Set at the first tick, which spares prompt requests a look at the clock.
    since: Option<Timestamp>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Place {
    Held,
    /// Paused, to see whether a body callback comes.
    ProbingRequest {
        header_bytes: u64,
        undelivered_since: Option<Timestamp>,
        /// It has parameters in its URL and no length, so it may be whole with no byte of body.
        may_be_empty: bool,
    },
    ProbingResponse,
    /// Let go at the last tick. If the proxy was sitting on the body, it follows at once. If not,
    /// an earlier filter has it, and nothing has been learnt.
    JustReleased,
    Gone,
}

impl Holding {
    pub fn new(configured: Option<bool>) -> Self {
        Self {
            holds: Cell::new(configured.filter(|holds| !holds)),
            promised: configured == Some(true),
            no_response_probe_until: Cell::default(),
        }
    }

    pub fn wait_for_request(&self, headers: &Headers, head: &Head) -> Wait {
        Wait::new(self.known().unwrap_or_else(|| {
            let header_bytes =
                headers.0.iter().map(|(name, value)| (name.len() + value.len()) as u64).sum();
            let may_be_empty = head.length.is_none() && head.query.first_name().is_some();
            Place::ProbingRequest { header_bytes, undelivered_since: None, may_be_empty }
        }))
    }

    /// A worker that has seen only requests without a body has yet to find out.
    pub fn wait_for_response(&self, now: impl FnOnce() -> Timestamp) -> Wait {
        let probe = || {
            if now() < self.no_response_probe_until.get() {
                Place::Gone
            } else {
                Place::ProbingResponse
            }
        };
        Wait::new(self.known().unwrap_or_else(probe))
    }

    pub fn holds(&self) -> bool {
        self.holds.get() == Some(true)
    }

    fn known(&self) -> Option<Place> {
        self.holds.get().map(|holds| if holds { Place::Held } else { Place::Gone })
    }

    fn learn(&self, holds: bool) {
        // A body callback during a pause is proof, and outranks any inference.
        if self.holds() || self.holds.replace(Some(holds)) == Some(holds) {
            return;
        }
        match (holds, self.promised) {
            (true, _) => info!("tokenwright: this proxy holds headers"),
            (false, false) => info!("tokenwright: this proxy does not hold headers"),
            (false, true) => error!(
                "tokenwright: hold_headers is true, but this proxy does not hold headers; \
                 set allow_on_headers_stop_iteration in the plugin's config, or remove hold_headers"
            ),
        }
    }
}

impl Wait {
    fn new(headers: Place) -> Self {
        Self { headers, size: 0, since: None }
    }

    /// Whether the headers are still here, and can be changed.
    pub fn has_headers(&self) -> bool {
        !matches!(self.headers, Place::JustReleased | Place::Gone)
    }

    /// A body callback came; with `None`, the trailers' callback.
    pub fn on_body(&mut self, size: Option<usize>, holding: &Holding) {
        self.size = size.unwrap_or(self.size);
        match self.headers {
            Place::ProbingRequest { .. } | Place::ProbingResponse => {
                holding.learn(true);
                self.headers = Place::Held;
            }
            Place::JustReleased => {
                holding.learn(false);
                self.headers = Place::Gone;
            }
            Place::Held | Place::Gone => {}
        }
    }

    pub fn elapsed(&mut self, now: Timestamp) -> u64 {
        now.since(*self.since.get_or_insert(now))
    }

    /// On a tick: whether the probe is over, and the headers must now be let go.
    pub fn must_release(&mut self, now: Timestamp, holding: &Holding) -> bool {
        let patience = |usual| if holding.promised { PATIENCE } else { usual };
        let elapsed = self.elapsed(now);
        let next = match (&mut self.headers, holding.known()) {
            (Place::JustReleased, _) => Place::Gone,
            (Place::Held | Place::Gone, _) => return false,
            (_, Some(known)) => known,
            (Place::ProbingRequest { header_bytes, undelivered_since, .. }, None)
                if request_bytes() > *header_bytes =>
            {
                if now.since(*undelivered_since.get_or_insert(now)) < patience(0) {
                    return false;
                }
                Place::JustReleased
            }
            (Place::ProbingRequest { may_be_empty: false, .. }, None) => return false,
            (_, None) if elapsed < patience(BLIND_PATIENCE) => return false,
            // A slow client looks just like an empty body, so nothing is learnt from this.
            (Place::ProbingRequest { .. }, None) => Place::Gone,
            (Place::ProbingResponse, None) => {
                holding.no_response_probe_until.set(now.plus(RESPONSE_DOUBT));
                Place::Gone
            }
        };
        let had_headers = self.has_headers();
        self.headers = next;
        had_headers && !self.has_headers()
    }

    pub fn pace(&self) -> Pace {
        if matches!(self.headers, Place::Held | Place::Gone) { Pace::Slow } else { Pace::Quick }
    }
}

/// The bytes of the request that the proxy has received, its headers' names and values included.
fn request_bytes() -> u64 {
    let size = proxy::property(&["request", "total_size"]).and_then(|bytes| bytes.try_into().ok());
    // On a proxy that does not say, letting go is the choice that cannot hang.
    size.map_or(u64::MAX, u64::from_le_bytes)
}
