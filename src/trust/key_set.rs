//! The public keys of a trusted issuer or a client: written in the configuration, or fetched as a
//! JWK Set from a configured URL.

use std::{
    cell::{Cell, RefCell},
    rc::Rc,
    time::Duration,
};

use serde_json::Value;

use super::{Jwt, Server};
use crate::{
    Error, Platform,
    cache::TokenBucket,
    error::{Reason, TokenError, excerpt},
    keys::{PublicKey, Unusable},
    platform::BackgroundTask,
    sync::{SingleFlight, spawn},
    time::Timestamp,
};

/// Fetched keys that are this old are fetched again at their next use.
pub(crate) const KEYS_MAX_AGE: Duration = Duration::from_mins(5);

const MAX_KEYS: usize = 100;

pub(crate) enum KeySet {
    Fixed(Vec<PublicKey>),
    Fetched(Rc<Fetched>),
}

/// A JWK Set that is fetched on demand and cached.
pub(crate) struct Fetched {
    server: Server,
    /// The keys from the last successful fetch. They stay in use if later fetches fail.
    keys: RefCell<Rc<[PublicKey]>>,
    fetched_at: Cell<Timestamp>,
    fetch: Rc<SingleFlight<()>>,
    /// Limits how often the keys are fetched, since any invalid signature can cause a fetch.
    bucket: TokenBucket,
    /// The last warning about skipped keys, so that the same warning is not logged again.
    skipped: RefCell<String>,
}

impl KeySet {
    pub fn at(server: Server) -> Self {
        Self::Fetched(Rc::new(Fetched {
            server,
            keys: RefCell::default(),
            fetched_at: Cell::default(),
            fetch: Rc::default(),
            bucket: TokenBucket::new(3, Duration::from_secs(5)),
            skipped: RefCell::default(),
        }))
    }

    /// A value that changes whenever the keys may have changed. Returns `None` while the keys are
    /// due to be fetched.
    pub fn version(&self, now: Timestamp) -> Option<Timestamp> {
        let Self::Fetched(fetched) = self else { return Some(Timestamp::default()) };
        Some(fetched.fetched_at.get()).filter(|at| now.abs_diff(*at) < KEYS_MAX_AGE)
    }

    /// Checks that one of these keys signed the JWT. The check fails if a fetch did, and the JWT's
    /// key may be among those that could not be fetched.
    pub async fn check_signature(
        &self,
        jwt: &Jwt<'_>,
        platform: &dyn Platform,
    ) -> Result<(), TokenError> {
        match self {
            _ if jwt.algorithm().is_none() => Err(Reason::UnsupportedAlgorithm.into()),
            Self::Fixed(keys) => Ok(jwt.check_signature(keys)?),
            Self::Fetched(fetched) => fetched.check_signature(jwt, platform).await,
        }
    }
}

impl Fetched {
    async fn check_signature(
        self: &Rc<Self>,
        jwt: &Jwt<'_>,
        platform: &dyn Platform,
    ) -> Result<(), TokenError> {
        let now = platform.now();
        // While one request fetches new keys, the other requests go on using the cached keys.
        let is_due = now.abs_diff(self.fetched_at.get()) >= KEYS_MAX_AGE;
        let before = Rc::clone(&self.keys.borrow());
        let trusts_current = !is_due || self.fetch.is_in_flight();
        let first = trusts_current.then(|| jwt.check_signature(&before));
        if first == Some(Ok(())) {
            return Ok(());
        }
        // The keys are fetched even for a known `kid`, because its key may have been replaced.
        let fetched = self.renew(now, platform).await;
        let keys = Rc::clone(&self.keys.borrow());
        let result = first
            .filter(|_| Rc::ptr_eq(&before, &keys))
            .unwrap_or_else(|| jwt.check_signature(&keys));
        let is_known = jwt.names_its_key() && jwt.candidates(&keys).any(|key| key.id.is_some());
        if result.is_err() && !is_known {
            fetched?;
        }
        Ok(result?)
    }

    /// Fetches the keys and returns the result. If the rate limit allows no fetch, returns the
    /// result of the last fetch. The fetch runs as a background task, because otherwise callers who
    /// hang up could cancel every fetch and keep new keys out for ever.
    async fn renew(self: &Rc<Self>, now: Timestamp, platform: &dyn Platform) -> Result<(), Error> {
        if self.bucket.available(now) > 0
            && let Some(promise) = self.fetch.start(now)
        {
            self.bucket.spend(now);
            let own = Rc::clone(self);
            let task: BackgroundTask = Box::new(move |platform| {
                Box::pin(async move { promise.resolve(own.fetch_keys(now, platform).await) })
            });
            spawn(platform, task).await;
        }
        self.fetch.wait().await
    }

    async fn fetch_keys(&self, now: Timestamp, platform: &dyn Platform) -> Result<(), Error> {
        let document =
            self.server.get_keys(platform).await.and_then(|reply| self.server.document(reply));
        let keys = document.and_then(|document| self.read(&document)).inspect_err(|failure| {
            log::warn!("tokenwright: {}", failure.detail.as_deref().unwrap_or_default());
        })?;
        self.keys.replace(keys.into());
        self.fetched_at.set(now);
        Ok(())
    }

    fn read(&self, document: &Value) -> Result<Vec<PublicKey>, Error> {
        let listed = document.get("keys").and_then(Value::as_array);
        let listed = listed.ok_or_else(|| self.server.failure("its answer is no JWK Set"))?;
        // RFC 7517 §5: a key that is not understood is ignored.
        let (mut keys, mut skipped) = (Vec::new(), String::new());
        for jwk in listed.iter().take(MAX_KEYS) {
            let cause = match PublicKey::read(jwk).map(|key| keys.push(key)) {
                Ok(()) | Err(Unusable::NotForSigning) => continue,
                Err(Unusable::Secret) => "is private",
                Err(Unusable::Unsupported) => "has an unsupported type, size or algorithm",
                Err(Unusable::Damaged) => "is damaged",
            };
            let id = excerpt(jwk.get("kid").and_then(Value::as_str).unwrap_or_default());
            skipped += &format!("; the key {id:?} {cause}");
        }
        if listed.len() > MAX_KEYS {
            skipped += &format!("; only the first {MAX_KEYS} are read");
        }
        if self.skipped.replace(skipped.clone()) != skipped && !skipped.is_empty() {
            log::warn!("tokenwright: {}: some keys are skipped{skipped}", self.server.label);
        }
        Ok(keys)
    }
}
