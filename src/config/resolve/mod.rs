//! Resolving the configuration as written into what requests use, with every check that involves
//! several values.
//!
//! The resolver continues after an error, so that one run reports all errors.

mod binding;
mod coverage;
mod documents;
mod endpoints;
mod guard;
mod layers;
mod logins;
mod principals;
mod resource;
mod secretless;
mod secrets;
mod shape;
mod store;
mod trust;
mod upstream;
mod warnings;

use std::rc::Rc;

use super::{
    Config, Environment, Report,
    file::{File, KeyEncoding},
    read::At,
};
use crate::{
    cache::Cache,
    endpoint::{Mode, Service},
    keys::{Key, any_base64},
    response::ResponseCache,
    trust::TrustedIssuer,
};

struct Resolver<'a> {
    file: &'a File,
    environment: Environment<'a>,
    report: &'a mut Report,
    keys: Vec<Rc<Key>>,
    trusted: Vec<Rc<TrustedIssuer>>,
    /// The topics of the warnings that are given only once.
    warned: Vec<&'static str>,
}

pub fn resolve<'a>(file: &'a File, environment: Environment<'a>, report: &'a mut Report) -> Config {
    let mut resolver = Resolver {
        file,
        environment,
        report,
        keys: Vec::new(),
        trusted: Vec::new(),
        warned: Vec::new(),
    };
    resolver.read_keys();
    resolver.read_trusted_issuers();
    let realms = resolver.realms();
    let users = resolver.users(&realms);
    let routes = resolver.routes(&realms);
    // The clients count too, for a configuration of guards that shares a store with the endpoint.
    let has_revoke_all =
        routes.endpoints().any(|it| matches!(it.mode, Mode::Serve(Service::RevokeAll)))
            || realms.iter().any(|it| it.realm.clients.all().any(|client| client.can_revoke_all));
    Config {
        store: resolver.store(&routes),
        guessing: resolver.guessing(),
        has_revoke_all,
        trusted: resolver.trusted,
        routes,
        issuer: file.issuer.clone().unwrap_or_default(),
        keys: resolver.keys,
        users,
        hold_headers: file.hold_headers,
        listener_validates: file.listener_validates,
        part: file.part.unwrap_or_default(),
        has_audit: file.audit.unwrap_or(true),
        token_cache: Cache::new((file.cache_megabytes.map_or(32, |it| it.0) as usize) << 20),
        response_cache: ResponseCache::new(),
    }
}

impl Resolver<'_> {
    fn read_keys(&mut self) {
        let written = self.file.keys.as_deref().unwrap_or_default();
        let list = At::Root.key("keys");
        for (index, key) in written.iter().enumerate() {
            let at = list.index(index);
            let (Some(id), Some(algorithm), Some(secret)) = (&key.id, key.algorithm, &key.key)
            else {
                continue;
            };
            if written.iter().take(index).any(|earlier| earlier.id == key.id) {
                self.report
                    .error(at.key("id"), format!("duplicate id {id:?}; give each key its own"));
            }
            let Some(secret) = self.secret(&secret.0, &at.key("key")) else { continue };
            let decoded = match key.encoding {
                Some(KeyEncoding::Base64) => any_base64(&secret)
                    .ok_or_else(|| "this is not base64; mend it, or remove \"encoding\"".into()),
                None => Ok(secret),
            };
            match decoded.and_then(|secret| Key::new(id, algorithm, &secret)) {
                Ok(key) => self.keys.push(Rc::new(key)),
                Err(message) => self.report.error(at.key("key"), message),
            }
        }
    }

    /// Warns of keys that are set but have no effect on an object of this `kind`. Each item of
    /// `keys` has a key's name, whether it is set, and the kinds that it applies to.
    fn warn_of_unused<K: PartialEq>(
        &mut self,
        keys: &[(&str, bool, &[K])],
        kind: K,
        at: &At,
        message: &str,
    ) {
        for (key, ..) in keys.iter().filter(|(_, is_set, kinds)| *is_set && !kinds.contains(&kind))
        {
            self.report.warn(at.key(key), message);
        }
    }

    fn warn_once(&mut self, topic: &'static str, path: String, message: &str) {
        if !self.warned.contains(&topic) {
            self.warned.push(topic);
            self.report.warn(path, message);
        }
    }
}
