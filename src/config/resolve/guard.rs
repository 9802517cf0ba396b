//! Resolving the settings of `guard` endpoints.

use super::{Resolver, resource::metadata_url, trust::without_needless_pointer};
use crate::{
    config::{
        file::{self, ModeName},
        read::At,
        values::{OneOrMany, Word},
    },
    endpoint::{Endpoint, Guard, Mode, Pattern, Rule, TokenSettings, Unmatched, is_same_header},
    time::whole_millis,
};

/// IIS, Symfony and Laminas can take the request's path from these headers, which would let a
/// request to an open path reach any other path.
const PATH_OVERRIDES: [&str; 2] = ["x-original-url", "x-rewrite-url"];

/// Headers that cannot be identity headers, because they frame or route a request, or because the
/// guard reads them.
pub const NOT_FOR_CLAIMS: [&str; 10] = [
    "authorization",
    "connection",
    "content-length",
    "expect",
    "host",
    "keep-alive",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
];

impl Resolver<'_> {
    pub fn guard(&mut self, written: &file::Endpoint, token: &TokenSettings, at: &At) -> Guard {
        let audiences =
            written.audience.as_ref().map_or(token.audience.names(), OneOrMany::as_slice).to_vec();
        if audiences.iter().all(String::is_empty) {
            self.report.missing(
                at.key("audience"),
                "a guard needs this where there is no issuer; add the `aud` of its tokens",
            );
        }
        let names = written.issuers.iter().flat_map(OneOrMany::as_slice);
        let forward = written.forward.as_ref();
        let issues = self.endpoints().any(|it| it.mode == Some(ModeName::Issue));
        if written.issuers.is_none() && !issues && self.file.store.is_none() {
            let message = "opaque and refreshable tokens from another Envoy are refused without their store; share etcd with it";
            self.warn_once("guard's store", "store".into(), message);
        }
        if written.audience.is_some() {
            self.warn_of_wildcards(&audiences, &at.key("audience"), "list each audience");
        }
        let guard = Guard {
            is_open: false,
            requires_binding: written.require_binding == Some(true),
            is_dry_run: written.dry_run == Some(true),
            require: written.require.as_ref().map(|rules| self.rules(rules, &at.key("require"))),
            forward: forward.and_then(|it| it.token).unwrap_or_default(),
            headers: forward
                .map(|it| self.identity_headers(it, &at.key("forward")))
                .unwrap_or_default(),
            cache: written.cache.map_or(5000, |cache| whole_millis(cache.0)),
            issuers: self.token_sources(names, &at.key("issuers")),
            metadata: self.endpoints().find_map(|it| metadata_url(it, &audiences)),
            audiences,
        };
        let needs_no_scope = |rule: &Rule| rule.any_scope.is_empty() && rule.all_scopes.is_empty();
        if guard.require.as_ref().is_none_or(|rules| rules.iter().any(needs_no_scope)) {
            self.warn_of_untyped_jwts(&guard.issuers);
        }
        self.warn_of_untyped_answers(&guard.issuers);
        guard
    }

    /// Fills in what depends on all the guards together: the headers that each endpoint reserves,
    /// and the RFC 9728 documents.
    pub fn join_guards(&mut self, routes: &mut [(Pattern, Endpoint)]) {
        let guards = || {
            let closed = routes.iter().filter(|(_, it)| !it.is_open());
            closed.filter_map(|(pattern, it)| Some((pattern, it, it.guard.as_ref()?)))
        };
        let hosts_share_a_server = self.file.unmatched == Some(Unmatched::RefuseOtherHosts);
        let mut found = Vec::new();
        for (pattern, endpoint) in routes.iter() {
            let near = guards().filter(|(own, ..)| {
                endpoint.is_open()
                    || own.overlaps(pattern)
                    || hosts_share_a_server && own.paths_overlap(pattern)
            });
            let headers = near.flat_map(|(.., guard)| &guard.headers).map(|(name, _)| name.clone());
            let overrides = PATH_OVERRIDES.into_iter().filter(|_| endpoint.is_open());
            let headers = headers.chain(overrides.map(String::from));
            let written = self
                .endpoints()
                .nth(endpoint.index)
                .filter(|it| it.mode == Some(ModeName::ResourceMetadata));
            let list = At::Root.key("endpoints");
            let document = written.map(|written| {
                let all = Vec::from_iter(
                    guards()
                        .map(|(_, endpoint, guard)| (!endpoint.realm.clients.is_empty(), guard)),
                );
                self.resource_metadata(written, &all, &list.index(endpoint.index))
            });
            found.push((headers.collect(), document));
        }
        for ((_, endpoint), (headers, document)) in routes.iter_mut().zip(found) {
            endpoint.reserved_headers = headers;
            if let Some(document) = document {
                endpoint.mode = Mode::Publish(document);
            }
        }
    }

    fn rules(&mut self, written: &[file::Rule], at: &At) -> Vec<Rule> {
        fn words(list: &Option<OneOrMany<Word>>) -> impl Iterator<Item = &str> {
            list.iter().flat_map(OneOrMany::as_slice).map(|word| word.0.as_str())
        }
        if written.is_empty() {
            self.report.warn(
                at,
                "no rule can fit, so every call gets 403; remove this to let any live token pass",
            );
        }
        let mut rules: Vec<Rule> = Vec::new();
        for (index, rule) in written.iter().enumerate() {
            let at = at.index(index);
            if rules.iter().any(|earlier| earlier.methods.is_none()) {
                self.report
                    .warn(at, "this has no effect after a rule without methods; put it first");
            }
            // A malformed method is an error, because a rule that never matches would leave its
            // requests to a laxer rule.
            if words(&rule.methods).any(|it| {
                !it.bytes().all(|byte| byte.is_ascii_alphabetic() || b"-_".contains(&byte))
            }) {
                self.report.error(
                    at.key("methods"),
                    "this is not a method; list each like \"GET\", or remove methods for all",
                );
            }
            rules.push(Rule {
                methods: rule
                    .methods
                    .as_ref()
                    .map(|_| words(&rule.methods).map(str::to_ascii_uppercase).collect()),
                any_scope: words(&rule.any_scope).collect(),
                all_scopes: words(&rule.all_scopes).collect(),
            });
        }
        rules
    }

    fn identity_headers(&mut self, forward: &file::Forward, at: &At) -> Vec<(String, String)> {
        let (list, mut headers) = (at.key("headers"), Vec::<(String, String)>::new());
        for (name, claim) in forward.headers.iter().flatten() {
            let taken =
                NOT_FOR_CLAIMS.into_iter().chain(headers.iter().map(|(name, _)| name.as_str()));
            let is_taken = taken.into_iter().any(|other| is_same_header(other, name));
            if !is_header_name(name) {
                self.report
                    .error(list.key(name), "this is not a header's name; write it like x-user");
            } else if is_taken {
                self.report.error(list.key(name), "this header is taken; use another name");
            }
            self.warn_of_dotted_name(claim, &list.key(name));
            headers.push((name.to_ascii_lowercase(), without_needless_pointer(claim).into()));
        }
        headers
    }
}

pub fn is_header_name(name: &str) -> bool {
    name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
}
