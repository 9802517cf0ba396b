//! Merging the `response`, `scope` and `token` of several layers, field by field.

use std::time::Duration;

use super::Resolver;
use crate::{
    config::{
        file::{self, StoreType},
        read::At,
        report::suggest,
        values::OneOrMany,
    },
    endpoint::Settings,
    issue::{Audience, Format, RESERVED_CLAIMS, RefreshSettings, TokenSettings},
    json,
    scope::Policy,
    time::{Lifetime, whole_millis},
    token::OWN_CLAIMS,
};

pub struct Layer<'a> {
    level: Level,
    /// The JSON path of the object that holds the layer, ready to have a key appended.
    pub prefix: String,
    pub response: Option<&'a file::Response>,
    pub scope: Option<&'a file::Scope>,
    pub token: Option<&'a file::Token>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Level {
    Client,
    Policy,
    Endpoint,
    Top,
}

impl<'a> Layer<'a> {
    /// Whether this layer turns refresh on or off.
    pub fn mentions_refresh(&self) -> bool {
        self.token.is_some_and(|token| token.refresh.is_some())
    }

    /// This layer's refresh settings, if it turns refresh on.
    pub fn refresh(&self) -> Option<&'a file::Refresh> {
        self.token?.refresh_on()
    }
}

/// The layers that apply to a request, the most specific ("nearest") first.
pub type Stack<'s, 'a> = &'s [&'s Layer<'a>];

impl<'a> Resolver<'a> {
    /// Builds a layer, and makes the checks that need no other layer.
    pub fn layer(
        &mut self,
        level: Level,
        at: &At,
        response: Option<&'a file::Response>,
        scope: Option<&'a file::Scope>,
        token: Option<&'a file::Token>,
    ) -> Layer<'a> {
        if let Some(response) = response {
            self.check_response(response, &at.key("response"));
        }
        if let Some(token) = token {
            self.check_token(token, &at.key("token"));
        }
        if scope.is_some_and(|scope| {
            scope.on_mismatch == Some(crate::scope::OnMismatch::IgnoreRequest)
                && scope.reject_without_roles == Some(true)
        }) {
            self.report.warn(
                at.key("scope").key("reject_without_roles"),
                "this has no effect with ignore_request",
            );
        }
        let prefix = if matches!(at, At::Root) { String::new() } else { format!("{at}.") };
        Layer { level, prefix, response, scope, token }
    }

    pub fn settings(&mut self, stack: Stack) -> Settings {
        let scopes = || stack.iter().filter_map(|layer| layer.scope);
        let scope = Policy {
            on_mismatch: scopes().find_map(|scope| scope.on_mismatch).unwrap_or_default(),
            when_not_requested: scopes()
                .find_map(|scope| scope.when_not_requested)
                .unwrap_or_default(),
            reject_without_roles: scopes()
                .find_map(|scope| scope.reject_without_roles)
                .unwrap_or_default(),
        };
        Settings { response: self.shape(stack), scope, token: self.token(stack) }
    }

    pub fn warn_of_unused_reuse(&mut self, stack: Stack, token: &TokenSettings) {
        let source = stack.iter().find(|layer| layer.token.is_some_and(|it| it.reuse.is_some()));
        let has_family = token.refresh_for(false).is_some()
            || token.max_logins.is_some()
            || token.format == Format::Opaque && self.store_type() != StoreType::None;
        if let Some(layer) = source.filter(|_| token.reuse.is_some() && has_family) {
            self.warn_once(
                "reuse",
                format!("{}token.reuse", layer.prefix),
                "this has no effect on opaque tokens, with max_logins, or where clients get refresh tokens",
            );
        }
    }

    pub fn warn_of_endless_jwts(&mut self, stack: Stack, token: &TokenSettings) {
        let source = stack.iter().find(|layer| layer.token.is_some_and(|it| it.lifetime.is_some()));
        if let (Some(layer), Format::Jwt, Lifetime::Never) = (source, token.format, token.lifetime)
        {
            let message = "these JWTs have no exp, though RFC 9068 requires it, and a verifier that checks only \
                           the signature takes them for ever; give them a lifetime, or make them opaque";
            self.warn_once("never", format!("{}token.lifetime", layer.prefix), message);
        }
    }

    fn token(&self, stack: Stack) -> TokenSettings {
        let tokens = || stack.iter().filter_map(|layer| layer.token);
        let key_id = tokens().find_map(|token| token.key.as_ref());
        let claims = tokens()
            .rev()
            .filter_map(|token| token.claims.as_ref())
            .flatten()
            .filter(|(name, _)| !is_own_claim(name));
        TokenSettings {
            format: tokens().find_map(|token| token.format).unwrap_or_default(),
            refresh: refresh(stack),
            lifetime: tokens()
                .find_map(|token| token.lifetime)
                .unwrap_or(Lifetime::of(Duration::from_hours(1))),
            audience: match tokens().find_map(|token| token.audience.as_ref()) {
                Some(OneOrMany::One(one)) => Audience::One(one.clone()),
                Some(OneOrMany::Many(many)) => Audience::Many(many.clone()),
                None => Audience::One(self.file.issuer.clone().unwrap_or_default()),
            },
            reuse: tokens()
                .find_map(|token| token.reuse)
                .map(|it| whole_millis(it.0))
                .filter(|millis| *millis > 0),
            max_logins: tokens().find_map(|token| token.max_logins).and_then(|it| it.0),
            binding: tokens().find_map(|token| token.binding).unwrap_or_default(),
            typ: tokens().find_map(|token| token.typ).unwrap_or_default(),
            resources: tokens()
                .find_map(|token| token.resources.as_ref())
                .map(|it| it.as_slice().to_vec()),
            key: self.keys.iter().find(|key| key_id.is_none_or(|id| key.id == *id)).cloned(),
            claims: json::map_of(claims.map(|(name, value)| (name, value.clone()))),
        }
    }

    fn check_token(&mut self, token: &file::Token, at: &At) {
        let ids: Vec<&str> =
            self.file.keys.iter().flatten().filter_map(|key| key.id.as_deref()).collect();
        if let Some(id) = token.key.as_deref().filter(|id| !ids.contains(id)) {
            self.report.error(at.key("key"), format!("no key has this id; {}", suggest(id, &ids)));
        }
        if token.max_logins.is_some_and(|it| it.0.is_some()) {
            self.require_store(&at.key("max_logins"), "a limit on logins");
        }
        if let Some(refresh) = token.refresh_on() {
            if refresh.max_count.is_some() {
                self.require_store(&at.key("refresh").key("max_count"), "a count of refreshes");
            }
            if refresh.grace.is_some() {
                self.require_store(&at.key("refresh").key("grace"), "single use");
            }
        }
        for name in token.claims.iter().flat_map(|claims| claims.keys()) {
            if is_own_claim(name) {
                self.report.warn(
                    at.key("claims").key(name),
                    "this has no effect, since the filter sets this claim",
                );
            }
            if name == "cnf" {
                self.report.warn(
                    at.key("claims").key(name),
                    "guards do not check a fixed cnf; to bind tokens, set binding",
                );
            }
            if RESERVED_CLAIMS.contains(&name.as_str()) {
                self.report
                    .error(at.key("claims").key(name), "this claim is reserved; use another name");
            }
        }
    }
}

fn is_own_claim(name: &str) -> bool {
    OWN_CLAIMS.contains(&name)
}

fn refresh(stack: Stack) -> Option<RefreshSettings> {
    let nearest = stack.iter().find(|layer| layer.mentions_refresh())?;
    let all = || stack.iter().filter_map(|layer| layer.refresh());
    nearest.refresh().map(|_| RefreshSettings {
        lifetime: all()
            .find_map(|refresh| refresh.lifetime)
            .unwrap_or(Lifetime::of(Duration::from_hours(30 * 24))),
        max_count: all().find_map(|refresh| refresh.max_count).map(|count| count.0),
        grace: all().find_map(|refresh| refresh.grace).map_or(5000, |grace| whole_millis(grace.0)),
        covers_clients: matches!(nearest.level, Level::Client | Level::Policy),
    })
}
