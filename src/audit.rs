//! A request's outcome, and the JSON audit record that describes it in the access log.

use std::borrow::Cow;

pub use crate::response::Delivery;
use crate::{
    Error,
    context::Config,
    endpoint::{Endpoint, grant},
    error::Reason,
    guard::{Refusal, Verdict},
    json,
    platform::AuthMethod,
    request::{Request, asserted_client},
    response::Unit,
    rewrite::{Would, outcome_of},
    scope::MAX_REQUESTED,
    token::BearerToken,
};

/// The most bytes of a caller's text that one field of the record holds.
const MAX_FIELD: usize = 1024;

/// The audit record of a request that is refused before it has an endpoint.
pub fn record_without_endpoint(error: &Error) -> Vec<u8> {
    let reason = error.reason();
    let outcome = if reason == Reason::Unmatched { reason.name() } else { error.code.as_str() };
    let unknown = ["endpoint", "client", "user", "grant", "requested_scope", "granted_scope"];
    let mut record = object_of(&unknown.map(|name| (name, None)));
    record.string("outcome", outcome);
    record.string("reason", reason.name());
    record.finish()
}

/// How a request to an endpoint other than a guard ended.
#[derive(Clone, Copy)]
pub enum Outcome<'a> {
    Issued(&'a Delivery),
    Rewritten(&'a Delivery),
    Introspected,
    Revoked,
    /// The upstream or Envoy answered with an error, or the stream broke off.
    UpstreamError,
    /// A 2xx response that is not a token response was forwarded unchanged.
    Passed,
    Refused(&'a Error),
}

/// Who a request claims to be from and what it asks for, with what the filter learnt while handling
/// it. The fields are empty if the request could not be parsed.
#[derive(Default)]
pub struct Caller {
    client: Option<String>,
    user: Option<String>,
    grant: Option<String>,
    scope: Option<String>,
    is_replay: bool,
    /// How the client authenticated, if its realm has more than one method.
    auth_method: Option<AuthMethod>,
    is_cache_hit: bool,
    /// Why an introspected token is not active.
    inactive_because: Option<Reason>,
    would: Option<Would>,
    /// The field and the name that say whose tokens `revoke_all` has ended.
    revoked: Option<(&'static str, String)>,
}

impl Outcome<'_> {
    pub fn name(self) -> &'static str {
        match self {
            Self::Issued(_) => "issued",
            Self::Rewritten(_) => "rewritten",
            Self::Introspected => "introspected",
            Self::Revoked => "revoked",
            Self::Passed => "passed",
            Self::UpstreamError => "upstream_error",
            Self::Refused(error) => outcome_of(error),
        }
    }

    pub fn delivery(&self) -> Option<&Delivery> {
        match self {
            Self::Issued(delivery) | Self::Rewritten(delivery) => Some(delivery),
            _ => None,
        }
    }
}

impl Caller {
    pub fn of(request: &Request, endpoint: &Endpoint) -> Self {
        let listed = request.client_ids().find(|id| endpoint.realm.clients.get(id).is_some());
        // Some servers take an API key as the user name of Basic, with no password.
        let may_be_key = request.basic.is_some() && request.client_secrets().all(str::is_empty);
        let unlisted = || request.client_ids().next().map(|id| if may_be_key { "?" } else { id });
        let client = listed.or_else(unlisted).map(Into::into);
        let asserted = || {
            let assertion = request.get("client_assertion")?;
            let federated = endpoint.realm.by_federation(assertion, request);
            federated.map(|it| it.principal.name.clone()).or_else(|| asserted_client(assertion))
        };
        let grant = request.get("grant_type");
        let user = request.get("username").filter(|_| grant == Some(grant::PASSWORD));
        Self {
            client: client.or_else(asserted),
            user: user.map(Into::into),
            grant: grant.map(Into::into),
            scope: request.get("scope").map(Into::into),
            ..Self::default()
        }
    }

    /// Notes that the request replayed a used refresh token. `user` is that token's user.
    pub fn set_replay(&mut self, user: Option<String>) {
        (self.user, self.is_replay) = (user, true);
    }

    /// Notes the outcome that a dry run has spared the request.
    pub fn set_would(&mut self, would: Option<Would>) {
        self.would = would;
    }

    /// The spared outcome, unless the request was refused after all, as by a size limit.
    pub fn would(&self, outcome: Outcome) -> Option<Would> {
        self.would.filter(|_| !matches!(outcome, Outcome::Refused(_)))
    }

    pub fn set_revoked(&mut self, field: &'static str, name: String) {
        self.revoked = Some((field, name));
    }

    pub fn set_inactive(&mut self, reason: Reason) {
        self.inactive_because = Some(reason);
    }

    pub fn is_exchanging(&self) -> bool {
        self.grant.as_deref() == Some(grant::TOKEN_EXCHANGE)
    }

    pub fn set_cache_hit(&mut self, is_cache_hit: bool) {
        self.is_cache_hit = is_cache_hit;
    }

    /// Notes which client has authenticated, and by which method.
    pub fn set_authenticated(&mut self, client: String, method: AuthMethod) {
        (self.client, self.auth_method) = (Some(client), Some(method));
    }

    /// Whether the granted scope lacks a name that the client requested.
    pub fn was_narrowed(&self, delivery: &Delivery) -> bool {
        let (Some(requested), Some(granted)) = (&self.scope, &delivery.scope) else { return false };
        let is_granted = granted.lookup();
        let mut names =
            requested.split_whitespace().take(MAX_REQUESTED).take_while(|it| !it.contains('='));
        requested != granted.as_str() && names.any(|name| !is_granted(name))
    }

    /// The audit record, as one line of JSON. A name that is not in the configuration shows as `?`
    /// unless the request got a token, since people type passwords into the wrong field.
    pub fn record(&self, config: &Config, endpoint: &Endpoint, outcome: Outcome) -> Vec<u8> {
        let delivery = outcome.delivery();
        let shown = |is_listed: bool, name| match (is_listed, delivery) {
            (true, _) => Cow::Borrowed(name),
            (false, Some(_)) => before_next_parameter(name),
            (false, None) => "?".into(),
        };
        let user = delivery.and_then(|delivery| delivery.user.as_deref()).or(self.user.as_deref());
        // In a dry run, the upstream may have granted any text that the caller sent.
        let granted = delivery.and_then(|delivery| Some(delivery.scope.as_ref()?.as_str()));
        let fields = [
            ("endpoint", Some(endpoint.path.as_str().into())),
            (
                "client",
                self.client
                    .as_deref()
                    .map(|id| shown(endpoint.realm.clients.get(id).is_some(), id)),
            ),
            ("user", user.map(|name| shown(config.users.directory.get(name).is_some(), name))),
            ("grant", self.grant.as_deref().map(|grant| shown(endpoint.offers(grant), grant))),
            ("requested_scope", self.scope.as_deref().map(before_next_parameter)),
            (
                "granted_scope",
                granted.map(|it| {
                    if endpoint.is_dry_run() { before_next_parameter(it) } else { it.into() }
                }),
            ),
            ("outcome", Some(outcome.name().into())),
        ];
        let mut record = object_of(&fields);
        let refused_because =
            if let Outcome::Refused(error) = outcome { Some(error.reason()) } else { None };
        let would = self.would(outcome);
        if let Some(would) = would {
            record.string("would", would.outcome);
        }
        if let Some(reason) =
            refused_because.or(self.inactive_because).or(would.and_then(|it| it.reason))
        {
            record.string("reason", reason.name());
        }
        if delivery.is_some_and(|it| it.unit == Some(Unit::Milliseconds)) {
            record.string("unit", "milliseconds");
        }
        if let Some((field, name)) = &self.revoked {
            record.string(field, shortened(&before_next_parameter(name)));
        }
        if let Some(auth_method) = self.auth_method {
            record.string("client_auth", auth_method.name());
        }
        if self.is_cache_hit {
            record.raw_value("reused", "true");
        }
        if self.is_replay {
            record.raw_value("refresh_reuse", "true");
        }
        record.finish()
    }
}

impl Verdict {
    /// The name of a guarded call's outcome, in the counters and the audit record.
    pub fn outcome(&self) -> &'static str {
        let without_token = if self.is_open { "open" } else { "preflight" };
        let passed =
            if self.cached.is_some() || self.would.is_some() { "allowed" } else { without_token };
        self.refusal.as_ref().map_or(passed, Refusal::name)
    }

    /// The audit record of a guarded call, as one line of JSON. The client and user are taken from
    /// an authentic token, and are null without one.
    pub fn record(&self, endpoint: &Endpoint) -> Cow<'_, [u8]> {
        match self.cached.as_ref().filter(|_| self.refusal.is_none()) {
            Some(cached) => {
                cached.record.get_or_init(|| self.write(endpoint).as_slice().into()).into()
            }
            None => self.write(endpoint).into(),
        }
    }

    fn write(&self, endpoint: &Endpoint) -> Vec<u8> {
        let authentic = self.cached.as_ref().or(self.rejected.as_ref());
        let (client, user, issuer) = match authentic.map(|it| &it.bearer) {
            Some(BearerToken::Own(own_token)) => {
                let grant_info = own_token.grant();
                (Some(grant_info.client.into()), grant_info.user.map(Into::into), None)
            }
            Some(BearerToken::Foreign(it)) => (
                it.token.client.as_ref().map(Into::into),
                it.token.subject.as_ref().map(Into::into),
                Some(&it.issuer.name),
            ),
            None => (None, None, None),
        };
        let mut record = object_of(&[
            ("endpoint", Some(endpoint.path.as_str().into())),
            ("client", client),
            ("user", user),
            ("grant", None),
            ("requested_scope", None),
            ("granted_scope", authentic.map(|it| it.scope.as_str().into())),
            ("outcome", Some(self.outcome().into())),
        ]);
        if let Some(spared) = &self.would {
            record.string("would", spared.name());
        }
        if let Some(reason) = self.reason() {
            record.string("reason", reason.name());
        }
        if let Some(name) = issuer {
            record.string("issuer", name);
        }
        record.finish()
    }
}

fn object_of(fields: &[(&str, Option<Cow<str>>)]) -> json::Object {
    let mut record = json::Object::new();
    for (name, value) in fields {
        match value {
            Some(text) => record.string(name, shortened(text)),
            None => record.raw_value(name, "null"),
        }
    }
    record
}

fn shortened(text: &str) -> &str {
    text.get(..text.floor_char_boundary(MAX_FIELD)).unwrap_or(text)
}

/// Replaces everything after the first `=` with `?`. A form with a wrong separator leaves the next
/// parameter, perhaps a secret, inside the value of the previous parameter.
fn before_next_parameter(text: &str) -> Cow<'_, str> {
    text.split_once('=').map_or(text.into(), |(start, _)| format!("{start}=?").into())
}
