//! Endpoints: their paths, their modes, and the settings of each of their clients.

use std::{rc::Rc, time::Duration};

use super::{
    Resolver,
    layers::{Layer, Level},
    principals::RealmLayers,
};
use crate::{
    config::{
        file::{self, ModeName},
        read::At,
        report::suggest,
        values::Word,
    },
    endpoint::Service,
    endpoint::{Endpoint, ForwardToken, Guard, Mode, Pattern, Routes, Settings, grant},
    request::Rules,
    response::Reply,
    time::whole_millis,
};

pub const BODY_TIMEOUT: Duration = Duration::from_secs(10);

const ISSUE_GRANTS: [&str; 3] = [grant::CLIENT_CREDENTIALS, grant::PASSWORD, grant::REFRESH_TOKEN];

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
            Level::Top,
            &At::Root,
            file.response.as_deref(),
            file.scope.as_ref(),
            file.token.as_deref(),
        );
        if file.token.is_some()
            && self
                .endpoints()
                .all(|endpoint| !matches!(endpoint.mode, Some(ModeName::Issue | ModeName::Guard)))
        {
            self.report.warn("token", "this has no effect without an issue endpoint");
        }
        if top.refresh().is_some()
            && file.users.is_none()
            && file.user_service.is_none()
            && realms
                .iter()
                .flat_map(|realm| realm.clients.iter().chain([&realm.policy]))
                .all(|layer| !layer.mentions_refresh())
        {
            let message = "this has no effect without users; for client_credentials, set it on a client or a policy";
            self.report.warn("token.refresh", message);
        }
        let mut routes: Vec<(Pattern, Endpoint)> = Vec::new();
        for (index, written) in self.endpoints().enumerate() {
            let at = list.index(index);
            let pattern = self.pattern(written, &at);
            let endpoint = self
                .realm_of(written, realms, &at)
                .and_then(|realm| self.endpoint(index, written, realm, &top, &at));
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
            routes.push((pattern, endpoint));
        }
        self.join_guards(&mut routes);
        self.warn_of_gaps(&routes);
        Routes::new(routes.into_iter().map(|(pattern, it)| (pattern, Rc::new(it))).collect())
            .with_unmatched(file.unmatched.unwrap_or_default())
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
        let path = written.path.as_ref()?;
        if written.mode == Some(ModeName::Open) && path.trim_end_matches("/**").contains('*') {
            self.report.error(
                at.key("path"),
                "an open path can have '*' only in a final '/**'; list each path",
            );
        }
        if path.ends_with("/**") && !matches!(written.mode?, ModeName::Guard | ModeName::Open) {
            self.report.error(
                at.key("path"),
                "only a guard's path can end in '**'; write '*' for one segment",
            );
        }
        Pattern::new(path, hosts).map_err(|message| self.report.error(at.key("path"), message)).ok()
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
        index: usize,
        written: &'a file::Endpoint,
        realm: &RealmLayers<'a>,
        top: &Layer<'a>,
        at: &At,
    ) -> Option<Endpoint> {
        let mode_name = written.mode?;
        self.warn_of_unused_keys(written, mode_name, at);
        self.check_grants(written, &at.key("grants"));
        let mut mode = match mode_name {
            ModeName::Issue => {
                self.require_issuing(realm);
                Mode::Serve(Service::Issue)
            }
            ModeName::Rewrite => Mode::Rewrite(Box::new(self.rewrite(written, &realm.realm, at))),
            ModeName::Introspect => {
                self.require_issuing(realm);
                Mode::Serve(Service::Introspect)
            }
            ModeName::Revoke => {
                self.require_issuing(realm);
                self.require_store(&at.key("mode"), "revocation");
                Mode::Serve(Service::Revoke)
            }
            ModeName::RevokeAll => {
                self.require_store(&at.key("mode"), "revocation");
                if !realm.realm.clients.all().any(|client| client.can_revoke_all) {
                    self.report.warn(at, "no client may call this; give one can_revoke_all");
                }
                Mode::Serve(Service::RevokeAll)
            }
            ModeName::Jwks => Mode::Publish(self.jwks(at)),
            ModeName::Metadata => Mode::Publish(self.metadata(realm, at)),
            ModeName::Guard | ModeName::Open => Mode::Serve(Service::Guard),
            // A placeholder. `join_guards` writes the document once all guards are known.
            ModeName::ResourceMetadata => Mode::Publish(Reply::public(Vec::new())),
        };

        let own = self.layer(
            Level::Endpoint,
            at,
            written.response.as_deref(),
            written.scope.as_ref(),
            written.token.as_deref(),
        );
        let shapes_tokens = matches!(mode_name, ModeName::Issue | ModeName::Rewrite);
        // A `rewrite` endpoint's upstream serves unlisted clients too, and those get the defaults.
        let uses_defaults = mode_name == ModeName::Rewrite
            || realm.realm.clients.all().any(|client| client.layer.is_none());
        let mut settings = |client: Option<&Layer<'a>>| -> Settings {
            let stack: Vec<&Layer> = client.into_iter().chain([&realm.policy, &own, top]).collect();
            let settings = self.settings(&stack);
            if shapes_tokens && (client.is_some() || uses_defaults) {
                self.warn_of_departures(&stack, &settings.response);
                if mode_name == ModeName::Issue {
                    self.warn_of_endless_jwts(&stack, &settings.token);
                    self.warn_of_unused_reuse(&stack, &settings.token);
                }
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

        let guard = match mode_name {
            ModeName::Guard => Some(self.guard(written, &defaults.token, at)),
            ModeName::Open => Some(Guard { is_open: true, ..Guard::default() }),
            _ => None,
        };
        match guard.as_ref().filter(|it| !it.is_open) {
            Some(_) if written.issuers.is_none() => self.require_issuing(realm),
            Some(guard) if guard.forward == ForwardToken::Jwt => self.require_signing(),
            _ => {}
        }

        let mut rules = rules(written.request.as_ref(), &mode);
        if written.dry_run == Some(true) && matches!(mode_name, ModeName::Guard | ModeName::Rewrite)
        {
            self.warn_of_dry_run(at);
            if let Mode::Rewrite(rewrite) = &mut mode {
                rewrite.start_dry_run(&mut rules);
            }
        }
        Some(Endpoint {
            index,
            name: self.counter_name(written, at)?,
            path: written.path.clone()?,
            mode,
            rules,
            realm: Rc::clone(&realm.realm),
            grants: self.offered_grants(written, realm).into_iter().map(Into::into).collect(),
            defaults,
            by_layer,
            guard,
            reserved_headers: Vec::new(),
            public_urls: self.public_urls(written, realm, at),
        })
    }

    fn counter_name(&mut self, written: &file::Endpoint, at: &At) -> Option<String> {
        let Some(name) = &written.name else {
            let path =
                written.path.as_ref()?.replace("**", "").replace('*', "any").to_ascii_lowercase();
            let words: Vec<&str> = path
                .split(|c: char| !c.is_ascii_alphanumeric())
                .filter(|word| !word.is_empty())
                .collect();
            return Some(if words.is_empty() { "root".into() } else { words.join("_") });
        };
        if !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_') {
            self.report.error(
                at.key("name"),
                "this cannot be part of a metric's name; use letters, digits and underscores",
            );
        }
        Some(name.clone())
    }

    pub fn offered_grants(&self, written: &'a file::Endpoint, realm: &RealmLayers) -> Vec<&'a str> {
        let listed = written
            .grants
            .as_ref()
            .map(|listed| listed.as_slice().iter().map(|name| name.0.as_str()).collect());
        if written.mode == Some(ModeName::Rewrite) {
            return listed
                .unwrap_or_else(|| [&ISSUE_GRANTS[..], &[grant::AUTHORIZATION_CODE]].concat());
        }
        let nearer = realm.clients.iter().chain([&realm.policy]).map(|layer| layer.token);
        let mut tokens =
            nearer.chain([written.token.as_deref(), self.file.token.as_deref()]).flatten();
        let refreshes = tokens.any(|token| token.refresh_on().is_some());
        let mut grants: Vec<&str> = listed.unwrap_or_else(|| ISSUE_GRANTS.to_vec());
        grants.retain(|name| refreshes || *name != grant::REFRESH_TOKEN);
        grants
    }

    fn check_grants(&mut self, written: &file::Endpoint, at: &At) {
        let servable = [&ISSUE_GRANTS[..], &[grant::TOKEN_EXCHANGE]].concat();
        for (index, Word(name)) in
            written.grants.iter().flat_map(|listed| listed.as_slice()).enumerate()
        {
            if written.mode != Some(ModeName::Issue) {
                self.check_grant_name(name, &at.index(index));
            } else if !servable.contains(&name.as_str()) {
                let is_near = name.contains("exchange");
                let fix =
                    suggest(name, if is_near { &[grant::TOKEN_EXCHANGE] } else { &ISSUE_GRANTS });
                self.report.error(
                    at.index(index),
                    format!("an issue endpoint cannot serve this grant; {fix}"),
                );
            }
        }
    }

    fn require_signing(&mut self) {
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
    }

    fn require_issuing(&mut self, realm: &RealmLayers) {
        self.require_signing();
        if realm.realm.clients.is_empty() {
            let path = format!("{}clients", realm.policy.prefix);
            self.report
                .missing(path, "issuing tokens needs a client; add one with an id and a secret");
        }
    }

    fn warn_of_unused_keys(&mut self, written: &file::Endpoint, mode: ModeName, at: &At) {
        use ModeName::{
            Guard, Introspect, Issue, Metadata, ResourceMetadata, Revoke, RevokeAll, Rewrite,
        };
        let request = written.request.as_ref();
        let keys: [(&str, bool, &[ModeName]); 20] = [
            (
                "policy",
                written.policy.is_some(),
                &[Issue, Rewrite, Introspect, Revoke, RevokeAll, Metadata, Guard],
            ),
            (
                "request",
                written.request.is_some(),
                &[Issue, Rewrite, Introspect, Revoke, RevokeAll, Guard],
            ),
            (
                "request.max_body",
                mode == Guard && request.is_some_and(|it| it.max_body.is_some()),
                &[],
            ),
            (
                "request.body_timeout",
                mode == Guard && request.is_some_and(|it| it.body_timeout.is_some()),
                &[],
            ),
            ("grants", written.grants.is_some(), &[Issue, Rewrite]),
            ("response", written.response.is_some(), &[Issue, Rewrite]),
            ("scope", written.scope.is_some(), &[Issue, Rewrite]),
            ("token", written.token.is_some(), &[Issue, Guard]),
            ("enforce_scope", written.enforce_scope.is_some(), &[Rewrite]),
            ("upstream", written.upstream.is_some(), &[Rewrite]),
            ("audience", written.audience.is_some(), &[Guard]),
            ("require", written.require.is_some(), &[Guard]),
            ("forward", written.forward.is_some(), &[Guard]),
            ("cache", written.cache.is_some(), &[Guard]),
            ("issuers", written.issuers.is_some(), &[Guard]),
            ("dry_run", written.dry_run == Some(true), &[Guard, Rewrite]),
            ("require_binding", written.require_binding.is_some(), &[Guard]),
            (
                "request.public_url",
                request.is_some_and(|it| it.public_url.is_some()),
                &[Issue, Guard],
            ),
            ("resource", written.resource.is_some(), &[ResourceMetadata]),
            ("authorization_servers", written.authorization_servers.is_some(), &[ResourceMetadata]),
        ];
        self.warn_of_unused(&keys, mode, at, "this has no effect in the endpoint's mode");
    }
}

fn rules(request: Option<&file::Request>, mode: &Mode) -> Rules {
    let body_timeout = request.and_then(|it| it.body_timeout).map_or(BODY_TIMEOUT, |wait| wait.0);
    Rules {
        is_exact: !matches!(mode, Mode::Rewrite(rewrite) if !rewrite.enforce_scope),
        allow_query: request.and_then(|it| it.allow_query).unwrap_or(false),
        max_body: request.and_then(|it| it.max_body).map_or(64 * 1024, |size| size.0 as usize),
        body_timeout: whole_millis(body_timeout),
    }
}
