//! Another party's keys: written in the configuration, or fetched from its one URL.

use std::{
    cell::{Cell, RefCell},
    rc::Rc,
};

use serde_json::Value;

use super::{Jwt, Server};
use crate::{Error, Platform, cache::Allowance, keys::PublicKey, platform::Chore, time::Timestamp};

/// Fetched keys are fetched again at their first use after this many milliseconds.
pub(crate) const KEYS_MAX_AGE: u64 = 5 * 60_000;

const MAX_KEYS: usize = 100;

pub(crate) enum KeySet {
    Fixed(Vec<PublicKey>),
    Fetched(Rc<Fetched>),
}

pub(crate) struct Fetched {
    server: Server,
    /// They outlast any failure to fetch newer ones.
    keys: RefCell<Rc<[PublicKey]>>,
    fetched_at: Cell<Timestamp>,
    /// Why the last fetch failed, if it did.
    failure: RefCell<Option<Error>>,
    is_fetching: Cell<bool>,
    allowance: Allowance,
}

impl KeySet {
    pub fn at(server: Server) -> Self {
        Self::Fetched(Rc::new(Fetched {
            failure: RefCell::new(Some(server.failure("no keys have been fetched yet"))),
            server,
            keys: RefCell::default(),
            fetched_at: Cell::default(),
            is_fetching: Cell::new(false),
            allowance: Allowance::new(3, 5000),
        }))
    }

    /// It changes whenever the keys may have. `None` while they are due to be fetched.
    pub fn version(&self, now: Timestamp) -> Option<Timestamp> {
        let Self::Fetched(fetched) = self else { return Some(Timestamp::default()) };
        Some(fetched.fetched_at.get()).filter(|at| now.0.abs_diff(at.0) < KEYS_MAX_AGE)
    }

    /// An error means that the token's key may be one that could not be fetched.
    pub async fn has_signed(&self, jwt: &Jwt<'_>, platform: &dyn Platform) -> Result<bool, Error> {
        match self {
            _ if jwt.algorithm().is_none() => Ok(false),
            Self::Fixed(keys) => Ok(jwt.is_signed_by(keys)),
            Self::Fetched(fetched) => fetched.has_signed(jwt, platform).await,
        }
    }
}

impl Fetched {
    async fn has_signed(
        self: &Rc<Self>,
        jwt: &Jwt<'_>,
        platform: &dyn Platform,
    ) -> Result<bool, Error> {
        let now = platform.now();
        // While one request renews them, the others go on with the keys that are here.
        let renews =
            now.0.abs_diff(self.fetched_at.get().0) >= KEYS_MAX_AGE && !self.is_fetching.get();
        if renews {
            self.renew(now, platform).await;
        }
        if let Some(verdict) = self.verdict(jwt) {
            return Ok(verdict);
        }
        if !renews {
            self.renew(now, platform).await;
        }
        match (self.verdict(jwt), self.failure.borrow().clone()) {
            (None, Some(failure)) => Err(failure),
            (verdict, _) => Ok(verdict == Some(true)),
        }
    }

    /// `None` if its key may be a new one.
    fn verdict(&self, jwt: &Jwt) -> Option<bool> {
        let keys = Rc::clone(&self.keys.borrow());
        let is_known = jwt.names_its_key() && jwt.candidates(&keys).any(|key| key.id.is_some());
        Some(jwt.is_signed_by(&keys)).filter(|is_signed| *is_signed || is_known)
    }

    /// The fetch is not the request's own, or callers who hang up could keep new keys out for ever.
    async fn renew(self: &Rc<Self>, now: Timestamp, platform: &dyn Platform) {
        if self.allowance.left(now) > 0 && !self.is_fetching.replace(true) {
            self.allowance.spend(now);
            let own = Rc::clone(self);
            let chore: Chore =
                Box::new(|platform| Box::pin(async move { own.fetch(platform).await }));
            if let Some(chore) = platform.adopt(chore) {
                chore(platform).await;
            }
        }
        while self.is_fetching.get() {
            platform.nap().await;
        }
    }

    async fn fetch(&self, platform: &dyn Platform) {
        let now = platform.now();
        let document =
            self.server.get(platform).await.and_then(|reply| self.server.document(reply));
        match document.and_then(|document| self.read(&document)) {
            Ok(keys) => {
                self.keys.replace(keys.into());
                self.fetched_at.set(now);
                self.failure.take();
            }
            Err(failure) => {
                log::warn!("tokenwright: {}", failure.detail.as_deref().unwrap_or_default());
                self.failure.replace(Some(failure));
            }
        }
        self.is_fetching.set(false);
    }

    fn read(&self, document: &Value) -> Result<Vec<PublicKey>, Error> {
        let listed = document.get("keys").and_then(Value::as_array);
        let listed = listed.ok_or_else(|| self.server.failure("its answer is no JWK Set"))?;
        // RFC 7517 §5: a key that is not understood is ignored.
        Ok(listed.iter().take(MAX_KEYS).filter_map(|jwk| PublicKey::read(jwk).ok()).collect())
    }
}
