//! The `store`, and the settings that depend on what it can do.

use std::collections::HashSet;

use super::Resolver;
use crate::{
    config::{
        file::{self, StoreType},
        read::At,
    },
    endpoint::Format,
    endpoint::{Routes, grant},
    store::{Credentials, Etcd, Memory, Store},
    time::whole_millis,
};

impl Resolver<'_> {
    pub fn store(&mut self, routes: &Routes) -> Option<Store> {
        let unset = file::Store::default();
        let store = self.file.store.as_ref().unwrap_or(&unset);
        let at = At::Root.key("store");
        if store.kind.is_none() && store.cluster.is_some() {
            // Without this error, each replica would silently keep its own families in memory.
            self.report.missing(at.key("type"), "a cluster is for etcd; add \"type\": \"etcd\"");
        }
        self.warn_of_unused_store_keys(store, &at);
        let prefix = store.prefix.clone().unwrap_or_else(|| "tokenwright/".into());
        match self.store_type() {
            StoreType::None => None,
            StoreType::Memory => {
                let capacity = store.capacity.map_or(100_000, |capacity| capacity.0);
                Some(Store::Memory(Memory::new(
                    prefix,
                    capacity,
                    family_holders(routes, self.has_users()) > 1,
                )))
            }
            StoreType::Etcd => Some(Store::Etcd(self.etcd(store, prefix, &at))),
        }
    }

    /// Refuses a setting that needs a record of each family, if the store type is `none`.
    pub fn require_store(&mut self, at: &At, what: &str) {
        if self.store_type() == StoreType::None {
            let message = format!(
                "the none store cannot honour {what}; remove this, or use the memory or etcd store"
            );
            self.report.error(at, message);
        }
    }

    pub fn store_type(&self) -> StoreType {
        self.file.store.as_ref().and_then(|store| store.kind).unwrap_or(StoreType::Memory)
    }

    fn etcd(&mut self, store: &file::Store, prefix: String, at: &At) -> Etcd {
        if store.cluster.is_none() {
            self.report.missing(
                at.key("cluster"),
                "etcd needs this; name the Envoy cluster that reaches it",
            );
        }
        if store.username.is_some() != store.password.is_some() {
            let absent = if store.username.is_some() { "password" } else { "username" };
            self.report
                .missing(at.key(absent), "etcd's username and password go together; add this");
        }
        let authority = store.authority.clone().unwrap_or_else(|| "etcd".into());
        if !authority.bytes().all(|byte| byte.is_ascii_graphic()) {
            self.report.error(
                at.key("authority"),
                "this is not a host; write it like etcd.example.com:2379",
            );
        }
        let password =
            store.password.as_ref().and_then(|password| self.secret(password, &at.key("password")));
        let credentials = (store.username.clone().zip(password)).map(|(username, password)| {
            Credentials { username, password: String::from_utf8_lossy(&password).into() }
        });
        let timeout = store.timeout.map_or(2000, |timeout| whole_millis(timeout.0));
        Etcd::new(
            store.cluster.clone().unwrap_or_default(),
            authority,
            credentials,
            prefix,
            timeout,
        )
    }

    fn warn_of_unused_store_keys(&mut self, store: &file::Store, at: &At) {
        use StoreType::{Etcd, Memory};
        let keys: [(&str, bool, &[StoreType]); 7] = [
            ("capacity", store.capacity.is_some(), &[Memory]),
            ("prefix", store.prefix.is_some(), &[Memory, Etcd]),
            ("cluster", store.cluster.is_some(), &[Etcd]),
            ("authority", store.authority.is_some(), &[Etcd]),
            ("timeout", store.timeout.is_some(), &[Etcd]),
            ("username", store.username.is_some(), &[Etcd]),
            ("password", store.password.is_some(), &[Etcd]),
        ];
        self.warn_of_unused(
            &keys,
            self.store_type(),
            at,
            "this has no effect with this type of store",
        );
    }
}

/// How many clients can start a family.
fn family_holders(routes: &Routes, has_users: bool) -> usize {
    let mut holders = HashSet::new();
    for endpoint in routes.endpoints().filter(|endpoint| endpoint.issues()) {
        for client in endpoint.realm.clients.all() {
            let token = &endpoint.settings(Some(client)).token;
            let starts_one = |grant, has_user| {
                let refreshes =
                    token.refresh_for(has_user).is_some() && client.may_use(grant::REFRESH_TOKEN);
                endpoint.offers(grant)
                    && client.may_use(grant)
                    && (refreshes || token.max_logins.is_some() || token.format == Format::Opaque)
            };
            if starts_one(grant::CLIENT_CREDENTIALS, false)
                || client.exchange.is_some() && starts_one(grant::TOKEN_EXCHANGE, false)
                || has_users && starts_one(grant::PASSWORD, true)
            {
                holders.insert((&endpoint.realm.policy, &client.principal.name));
            }
        }
    }
    holders.len()
}
