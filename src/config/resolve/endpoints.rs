//! Endpoints: their paths, their modes, and the settings of each of their clients.

use std::rc::Rc;

use super::{Resolver, layers::Layer, principals::RealmLayers};
use crate::{
    config::{
        file::{self, ModeName},
        read::At,
        report::suggest,
        values::Word,
    },
    endpoint::{Endpoint, Mode, Pattern, Routes, Service, Settings, grant},
    keys,
    request::Rules,
    response::Reply,
};

pub const BODY_TIMEOUT: u64 = 10_000;

impl<'a> Resolver<'a> {
    pub fn endpoints(&self) -> impl Iterator<Item = &'a file::Endpoint> + use<'a> {
        self.file.endpoints.iter().flatten()
    }

    pub fn routes(&mut self, realms: &[RealmLayers<'a>]) -> Routes {
        let file = self.file;
        let list = At::Root.key("endpoints");
        if self.endpoints().next().is_none() {
            self.report.missing(list, "there is no endpoint; add one with a path and a mode");
        }
        let top = self.layer(
            &At::Root,
            file.response.as_deref(),
            file.scope.as_ref(),
            file.token.as_deref(),
        );
        if file.token.is_some()
            && self.endpoints().all(|endpoint| endpoint.mode != Some(ModeName::Issue))
        {
            self.report.warn("token", "this has no effect without an issue endpoint");
        }
        let mut routes: Vec<(Pattern, Rc<Endpoint>)> = Vec::new();
        for (index, written) in self.endpoints().enumerate() {
            let at = list.index(index);
            let pattern = self.pattern(written, &at);
            let endpoint = self
                .realm_of(written, realms, &at)
                .and_then(|realm| self.endpoint(written, realm, &top, &at));
            let (Some(pattern), Some(endpoint)) = (pattern, endpoint) else { continue };
            if let Some((_, earlier)) =
                routes.iter().find(|(earlier, _)| earlier.collides_with(&pattern))
            {
                let message = format!(
                    "duplicate of the endpoint {}; change the path or the hosts",
                    earlier.path
                );
                self.report.error(at.key("path"), message);
            }
            routes.push((pattern, Rc::new(endpoint)));
        }
        Routes::new(routes)
    }

    fn pattern(&mut self, written: &file::Endpoint, at: &At) -> Option<Pattern> {
        let hosts = written.hosts.as_ref().map(|hosts| hosts.as_slice()).unwrap_or_default();
        for (index, host) in hosts.iter().enumerate() {
            let name = host.strip_prefix("*.").unwrap_or(host);
            if !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.:[]".contains(&byte)) {
                let message = "this is not a host; write it like auth.example.com or *.example.com, with a port if need be";
                self.report.error(at.key("hosts").index(index), message);
            }
        }
        Pattern::new(written.path.as_ref()?, hosts)
            .map_err(|message| self.report.error(at.key("path"), message))
            .ok()
    }

    fn realm_of<'r>(
        &mut self,
        written: &file::Endpoint,
        realms: &'r [RealmLayers<'a>],
        at: &At,
    ) -> Option<&'r RealmLayers<'a>> {
        let found = realms.iter().find(|layers| layers.realm.policy == written.policy);
        if let (None, Some(name)) = (found, &written.policy) {
            let names: Vec<&str> =
                realms.iter().filter_map(|layers| layers.realm.policy.as_deref()).collect();
            self.report.error(
                at.key("policy"),
                format!("no policy has this name; {}", suggest(name, &names)),
            );
        }
        found
    }

    fn endpoint(
        &mut self,
        written: &'a file::Endpoint,
        realm: &RealmLayers<'a>,
        top: &Layer<'a>,
        at: &At,
    ) -> Option<Endpoint> {
        let mode_name = written.mode?;
        self.warn_of_idle_keys(written, mode_name, at);
        let mode = match mode_name {
            ModeName::Issue => {
                self.require_issuing(realm);
                Mode::Serve(Service::Issue)
            }
            ModeName::Rewrite => Mode::Rewrite(Box::new(self.rewrite(written, &realm.realm, at))),
            ModeName::Jwks => {
                if self
                    .file
                    .keys
                    .iter()
                    .flatten()
                    .filter_map(|key| key.algorithm)
                    .all(|it| it.is_hmac())
                {
                    self.report
                        .warn(at, "there is no public key to show; HMAC keys are never published");
                }
                Mode::Publish(Reply::public(keys::jwks(&self.keys)))
            }
        };

        let own = self.layer(
            at,
            written.response.as_deref(),
            written.scope.as_ref(),
            written.token.as_deref(),
        );
        let shapes_tokens = matches!(mode_name, ModeName::Issue | ModeName::Rewrite);
        // An upstream serves unlisted clients too.
        let uses_defaults = mode_name == ModeName::Rewrite
            || realm.realm.clients.all().any(|client| client.layer.is_none());
        let mut settings = |client: Option<&Layer<'a>>| -> Settings {
            let stack: Vec<&Layer> = client.into_iter().chain([&realm.policy, &own, top]).collect();
            let settings = self.settings(&stack);
            if shapes_tokens && (client.is_some() || uses_defaults) {
                self.warn_of_departures(&stack, &settings.response);
            }
            settings
        };
        let defaults = settings(None);
        let by_layer = realm
            .clients
            .iter()
            .filter(|_| shapes_tokens)
            .map(|layer| settings(Some(layer)))
            .collect();

        let request = written.request.as_ref();
        Some(Endpoint {
            path: written.path.clone()?,
            mode,
            rules: Rules {
                allow_query: request.and_then(|request| request.allow_query).unwrap_or(false),
                max_body: request
                    .and_then(|request| request.max_body)
                    .map_or(64 * 1024, |size| size.0 as usize),
                body_timeout: request
                    .and_then(|request| request.body_timeout)
                    .map_or(BODY_TIMEOUT, |wait| wait.0),
            },
            realm: Rc::clone(&realm.realm),
            grants: self.grants(written, mode_name, &at.key("grants")),
            defaults,
            by_layer,
        })
    }

    fn grants(&mut self, written: &file::Endpoint, mode: ModeName, at: &At) -> Vec<String> {
        let usual: &[&str] = match mode {
            ModeName::Issue => &[grant::CLIENT_CREDENTIALS, grant::PASSWORD],
            ModeName::Rewrite => &[
                grant::CLIENT_CREDENTIALS,
                grant::PASSWORD,
                grant::REFRESH_TOKEN,
                grant::AUTHORIZATION_CODE,
            ],
            _ => return Vec::new(),
        };
        let Some(listed) = &written.grants else {
            return usual.iter().map(|name| (*name).to_owned()).collect();
        };
        for (index, Word(name)) in listed.as_slice().iter().enumerate() {
            if mode == ModeName::Rewrite {
                self.check_grant_name(name, &at.index(index));
            } else if !usual.contains(&name.as_str()) {
                self.report.error(
                    at.index(index),
                    format!("an issue endpoint cannot serve this grant; {}", suggest(name, usual)),
                );
            }
        }
        listed.as_slice().iter().map(|name| name.0.clone()).collect()
    }

    fn require_issuing(&mut self, realm: &RealmLayers) {
        if self.file.issuer.is_none() {
            self.report.missing(
                "issuer",
                "issuing tokens needs an issuer; add one such as \"https://auth.example.com\"",
            );
        }
        if self.file.keys.iter().flatten().next().is_none() {
            self.report.missing(
                "keys",
                "issuing tokens needs a key; add one with an id, an algorithm and a key",
            );
        }
        if realm.realm.clients.is_empty() {
            let path = format!("{}clients", realm.policy.prefix);
            self.report
                .missing(path, "issuing tokens needs a client; add one with an id and a secret");
        }
    }

    fn warn_of_idle_keys(&mut self, written: &file::Endpoint, mode: ModeName, at: &At) {
        use ModeName::{Issue, Rewrite};
        let keys: [(&str, bool, &[ModeName]); 8] = [
            ("policy", written.policy.is_some(), &[Issue, Rewrite]),
            ("request", written.request.is_some(), &[Issue, Rewrite]),
            ("grants", written.grants.is_some(), &[Issue, Rewrite]),
            ("response", written.response.is_some(), &[Issue, Rewrite]),
            ("scope", written.scope.is_some(), &[Issue, Rewrite]),
            ("token", written.token.is_some(), &[Issue]),
            ("enforce_scope", written.enforce_scope.is_some(), &[Rewrite]),
            ("upstream", written.upstream.is_some(), &[Rewrite]),
        ];
        for (key, ..) in
            keys.into_iter().filter(|(_, is_set, modes)| *is_set && !modes.contains(&mode))
        {
            self.report.warn(at.key(key), "this has no effect in the endpoint's mode");
        }
    }
}
