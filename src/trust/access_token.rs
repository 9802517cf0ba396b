//! Reading the claims that the filter needs from a trusted issuer's access token.

use serde_json::Value;

use super::{AcceptedJwts, Claims};
use crate::{
    cache::size_of_texts, error::Reason, keys::Confirmation, scope::Scope, time::Timestamp,
};

/// How one issuer's claims are read.
pub(crate) struct ClaimRules {
    pub issuer: String,
    /// Put before the issuer's subjects and client ids, to keep them apart from local names.
    pub subject_prefix: String,
    pub accepted: AcceptedJwts,
    pub locations: ClaimLocations,
    /// The claims that guards put into headers.
    pub forwarded: Vec<String>,
}

/// The claims in which an issuer puts these values, where it does not use the usual claims.
#[derive(Default)]
pub(crate) struct ClaimLocations {
    pub audience: Option<String>,
    pub scope: Vec<String>,
    pub client: Option<String>,
    pub subject: Option<String>,
}

/// The claims that the filter needs from a trusted issuer's access token. The other claims are
/// dropped, so that a large token takes no more of the cache than a small token.
#[derive(PartialEq, Eq)]
pub(crate) struct AccessToken {
    /// With the issuer's prefix.
    pub subject: Option<String>,
    /// With the issuer's prefix, since a local client may have the same id.
    pub client: Option<String>,
    pub scope: Scope,
    /// `None` if `aud` is absent or an empty list. Never `None` where `claims.audience` is
    /// configured.
    pub audiences: Option<Vec<String>>,
    pub issued_at: Timestamp,
    pub expires_at: Timestamp,
    /// The `sub` of the `act` claim, with the issuer's prefix.
    pub actor: Option<String>,
    /// The `sub` of the `may_act` claim, if the token has that claim (RFC 8693 §4.4).
    pub may_act: Option<Value>,
    pub confirmation: Confirmation,
    /// The text of each of [`ClaimRules::forwarded`].
    forwarded: Vec<Option<String>>,
    /// Whether the claims came from an introspection answer rather than from a JWT.
    pub is_introspected: bool,
}

impl ClaimRules {
    /// Extracts the token's claims. Fails if they name another issuer, have expired, or
    /// are not yet valid.
    pub fn read(
        &self,
        claims: &Claims,
        now: Timestamp,
        is_introspected: bool,
    ) -> Result<AccessToken, Reason> {
        let is_its_own = !claims.has("iss") || claims.text("iss") == Some(&self.issuer);
        Reason::UnknownIssuer.unless(is_its_own)?;
        claims.check_times(now)?;
        let ClaimLocations { audience, client, subject, .. } = &self.locations;
        // Only the standard `aud` may be absent. If another claim is configured for the audience
        // and the token lacks it, the token gets an empty list, which matches no audience.
        let has_audience = audience.is_some()
            || claims.get("aud").is_some_and(|it| it.as_array().is_none_or(|all| !all.is_empty()));
        let audience = audience.as_deref().unwrap_or("aud");
        let actor = claims.0.pointer("/act/sub").and_then(Value::as_str);
        Ok(AccessToken {
            // Some servers' introspection has no `sub`.
            subject: self.first_of(claims, subject, &["sub", "username", "client_id"]),
            client: self.first_of(claims, client, &["client_id", "azp"]),
            scope: self.scope_in(claims),
            audiences: has_audience.then(|| claims.list(audience).map(Into::into).collect()),
            issued_at: claims.time("iat").unwrap_or_default(),
            expires_at: claims.time("exp").unwrap_or(Timestamp::NEVER),
            actor: actor.map(|name| self.prefixed(name)),
            may_act: claims.0.get("may_act").map(|it| it.get("sub").cloned().unwrap_or_default()),
            forwarded: self.forwarded.iter().map(|name| claims.to_text(name)).collect(),
            confirmation: claims.get("cnf").and_then(Confirmation::read).unwrap_or_default(),
            is_introspected,
        })
    }

    /// The text of a claim that a guard forwards.
    pub fn forwarded<'a>(&self, token: &'a AccessToken, claim: &str) -> Option<&'a str> {
        token.forwarded.get(self.forwarded.iter().position(|name| name == claim)?)?.as_deref()
    }

    /// Whether the claims name a subject, a client or a scope.
    pub(super) fn has_identity_or_scope(&self, claims: &Claims) -> bool {
        let ClaimLocations { scope, client, subject, .. } = &self.locations;
        let usual = ["sub", "username", "client_id", "azp", "appid", "cid", "scope", "scp"];
        let configured = scope.iter().chain(client).chain(subject).map(String::as_str);
        usual.into_iter().chain(configured).any(|name| claims.has(name))
    }

    fn scope_in<'a>(&'a self, claims: &'a Claims) -> Scope {
        if self.locations.scope.is_empty() {
            let name = if claims.has("scope") { "scope" } else { "scp" };
            return claims.list(name).flat_map(|names| names.split(' ')).collect();
        }
        let in_claim = |name: &'a str| {
            // The role `not admin` must not become the scope `admin`.
            let is_scope = matches!(name.rsplit('/').next(), Some("scope" | "scopes" | "scp"));
            claims.list(name).filter(move |it| is_scope || !it.contains(' '))
        };
        let values = self.locations.scope.iter().map(String::as_str).flat_map(in_claim);
        values.flat_map(|names| names.split(' ')).collect()
    }

    /// The claim at `location`, or without a location the first of the `usual` claims, with the
    /// issuer's prefix. Any JSON value is taken as text, because some servers' ids are numbers.
    fn first_of(
        &self,
        claims: &Claims,
        location: &Option<String>,
        usual: &[&str],
    ) -> Option<String> {
        let names = location
            .as_deref()
            .into_iter()
            .chain(usual.iter().copied().filter(|_| location.is_none()));
        let mut texts = names.filter_map(|name| claims.to_text(name));
        texts.find(|text| !text.is_empty()).map(|name| self.prefixed(&name))
    }

    fn prefixed(&self, name: &str) -> String {
        [&self.subject_prefix, name].concat()
    }
}

impl AccessToken {
    /// Whether the token is meant for one of `audiences`. An active introspection answer without an
    /// audience matches, because by giving it the server says that the filter may accept the token
    /// (RFC 7662 §4).
    pub fn is_for(&self, audiences: &[String]) -> bool {
        match &self.audiences {
            Some(stated) => stated.iter().any(|name| audiences.contains(name)),
            None => self.is_introspected,
        }
    }

    /// About how many bytes the token takes in the cache.
    pub fn size(&self) -> usize {
        let names = [
            &self.subject,
            &self.client,
            &self.actor,
            &self.confirmation.key,
            &self.confirmation.certificate,
        ]
        .into_iter()
        .chain(&self.forwarded);
        let texts = names.flatten().chain(self.audiences.iter().flatten()).map(String::as_str);
        216 + size_of_texts(texts.chain([self.scope.as_str()]))
    }
}
