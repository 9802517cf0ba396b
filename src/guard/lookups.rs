//! What a guard asks the store about a token, and how it caches the answers.

use std::rc::Rc;

use super::checker::Checker;
use crate::{
    Error,
    digest::{Digest, digest_of},
    endpoint::NameLookup,
    platform::BackgroundTask,
    store::{FamilyId, Name, REVOCATION_MARGIN, Session, Store},
    sync::{Promise, SingleFlight},
    time::Timestamp,
    token::BearerToken,
};

impl Checker<'_> {
    /// The lookup of the token's family in etcd, which all tokens of the family share. `None` without
    /// etcd or without a family. The memory store is asked about a family on every call.
    pub(super) fn family_lookup(self, bearer: &BearerToken) -> Option<Rc<SingleFlight<bool>>> {
        let (BearerToken::Own(own_token), Some(Store::Etcd(_))) = (bearer, &self.config.store)
        else {
            return None;
        };
        let family = String::from(own_token.grant().family?);
        Some(self.shared_lookup(digest_of(&[b"family", family.as_bytes()]), bearer))
    }

    pub(super) fn name_lookups(self, bearer: &BearerToken) -> Vec<NameLookup> {
        let names = self.config.has_revoke_all.then(|| bearer.names(&self.endpoint.realm));
        let lookup = |(name, since): (Name, _)| NameLookup {
            name,
            since,
            revoked_before: self.shared_lookup(name.0, bearer),
        };
        names.into_iter().flatten().map(lookup).collect()
    }

    pub(super) async fn has_record(
        self,
        session: Session<'_>,
        family: FamilyId,
        lookup: Option<&Rc<SingleFlight<bool>>>,
    ) -> Result<bool, Error> {
        let (Some(lookup), Some(Store::Etcd(etcd))) = (lookup, &self.config.store) else {
            return Ok(session.read(family).await?.is_some());
        };
        let ask = |promise: Promise<bool>| -> BackgroundTask {
            let store = Store::Etcd(etcd.clone());
            Box::new(move |platform| {
                Box::pin(async move {
                    let record = store.session(platform, platform.now()).read(family).await;
                    promise.resolve(record.map(|record| record.is_some()));
                })
            })
        };
        lookup.get(self.now, self.guard.max_answer_age(), self.platform, ask).await
    }

    pub(super) async fn revoked_before(
        self,
        name: Name,
        lookup: &Rc<SingleFlight<Timestamp>>,
    ) -> Result<Timestamp, Error> {
        let etcd = match &self.config.store {
            Some(Store::Etcd(etcd)) => etcd,
            Some(memory) => {
                if let Some(time) = lookup.recent(self.now, REVOCATION_MARGIN) {
                    return Ok(time);
                }
                let time = memory.session(self.platform, self.now).revoked_before(name).await;
                if let Some(promise) = lookup.start(self.now) {
                    promise.resolve(time.clone());
                }
                return time;
            }
            None => return Ok(Timestamp::default()),
        };
        let ask = |promise: Promise<Timestamp>| -> BackgroundTask {
            let store = Store::Etcd(etcd.clone());
            Box::new(move |platform| {
                Box::pin(async move {
                    promise.resolve(
                        store.session(platform, platform.now()).revoked_before(name).await,
                    );
                })
            })
        };
        lookup.get(self.now, self.guard.max_answer_age(), self.platform, ask).await
    }

    /// The lookup that is cached under `key`, or a new one. It stays cached while `bearer` lasts.
    fn shared_lookup<T: Clone + 'static>(
        self,
        key: Digest,
        bearer: &BearerToken,
    ) -> Rc<SingleFlight<T>> {
        let cache = &self.config.token_cache;
        let lookup: Rc<SingleFlight<T>> = cache.get(&key, self.now).unwrap_or_default();
        cache.insert(key, lookup.clone(), SingleFlight::<T>::SIZE, self.now, bearer.expires_at());
        lookup
    }
}
