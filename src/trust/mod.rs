//! Other issuers: their keys, their answers, and what their tokens say.

mod introspection;
mod jwt;
mod key_set;
mod server;

use std::rc::Rc;

use serde_json::Value;

pub(crate) use introspection::Introspection;
pub(crate) use jwt::{Claims, Jwt, SKEW};
pub(crate) use key_set::{KEYS_MAX_AGE, KeySet};
pub(crate) use server::Server;

use crate::{Error, Platform, cache::Cache, digest::digest, scope::Scope, time::Timestamp};

pub(crate) struct TrustedIssuer {
    /// Its key in `trusted_issuers`.
    pub name: String,
    pub issuer: String,
    pub subject_prefix: String,
    pub keys: Option<KeySet>,
    pub introspection: Option<Introspection>,
    /// JWTs whose signature was good, with the version of the keys then.
    pub verified: Cache<Timestamp>,
}

/// An access token that a trusted issuer stands behind.
pub(crate) struct Vouched {
    pub by: Rc<TrustedIssuer>,
    /// As the issuer gave them.
    pub claims: Rc<Claims>,
    pub is_introspected: bool,
}

impl TrustedIssuer {
    /// The one of `issuers` that may be asked about a token which is not ours.
    pub fn of<'a>(issuers: &'a [Rc<Self>], token: &str) -> Option<&'a Rc<Self>> {
        match Jwt::read(token) {
            Some(jwt) => issuers.iter().find(|it| jwt.claims.text("iss") == Some(&it.issuer)),
            None => issuers.iter().find(|it| it.introspection.is_some()),
        }
    }

    /// A JWT is checked by the issuer's keys if there are any, and anything else by introspection.
    pub async fn vouch(
        self: &Rc<Self>,
        token: &str,
        now: Timestamp,
        max_age: u64,
        platform: &dyn Platform,
    ) -> Result<Option<Vouched>, Error> {
        let (claims, is_introspected) = match (Jwt::read(token), &self.keys, &self.introspection) {
            (Some(jwt), Some(_), _) => {
                let is_good =
                    jwt.is_typed_as(&["at+jwt"]) && self.has_signed(&jwt, now, platform).await?;
                (is_good.then(|| Rc::new(jwt.claims)), false)
            }
            (_, _, Some(server)) => (server.answer(token, now, max_age, platform).await?, true),
            _ => return Ok(None),
        };
        let is_its_own =
            |claims: &Claims| !claims.has("iss") || claims.text("iss") == Some(&self.issuer);
        let claims =
            claims.filter(|it| it.is_current(now) && is_its_own(it) && is_bearer_access_token(it));
        Ok(claims.map(|claims| Vouched { by: Rc::clone(self), claims, is_introspected }))
    }

    /// Whether this is a current JWT of this issuer's, with an `exp`.
    pub async fn has_signed(
        &self,
        jwt: &Jwt<'_>,
        now: Timestamp,
        platform: &dyn Platform,
    ) -> Result<bool, Error> {
        let claims = &jwt.claims;
        match &self.keys {
            Some(keys)
                if claims.text("iss") == Some(&self.issuer)
                    && claims.has("exp")
                    && claims.is_current(now) =>
            {
                let key = digest(jwt.text.as_bytes());
                if self.verified.get(&key, now).is_some_and(|then| keys.version(now) == Some(then))
                {
                    return Ok(true);
                }
                let is_signed = keys.has_signed(jwt, platform).await?;
                if let Some(version) = keys.version(now).filter(|_| is_signed) {
                    self.verified.insert(key, version, 0, claims.time("exp").unwrap_or(now));
                }
                Ok(is_signed)
            }
            _ => Ok(false),
        }
    }
}

impl Vouched {
    /// With the issuer's prefix. Some servers' introspection has no `sub`.
    pub fn subject(&self) -> Option<String> {
        self.prefixed(&["sub", "username", "client_id"])
    }

    /// With the issuer's prefix, since a local client may have the same id.
    pub fn client(&self) -> Option<String> {
        self.prefixed(&["client_id", "azp"])
    }

    pub fn scope(&self) -> Scope {
        let name = if self.claims.has("scope") { "scope" } else { "scp" };
        self.claims.list(name).flat_map(|names| names.split(' ')).collect()
    }

    /// An introspection that names no audience is the server's word that we may take the token
    /// (RFC 7662 §4).
    pub fn is_for(&self, audiences: &[String]) -> bool {
        self.is_introspected && !self.claims.has("aud")
            || self.claims.list("aud").any(|named| audiences.iter().any(|it| it == named))
    }

    pub fn expires_at(&self) -> Timestamp {
        self.claims.time("exp").unwrap_or(Timestamp::NEVER)
    }

    fn prefixed(&self, names: &[&str]) -> Option<String> {
        // Some servers' ids are numbers.
        let own = match names
            .iter()
            .filter_map(|name| self.claims.0.get(name))
            .find(|it| !it.is_null() && *it != "")?
        {
            Value::String(text) => text.clone(),
            other => other.to_string(),
        };
        Some(format!("{}{own}", self.by.subject_prefix))
    }
}

/// Keycloak, Cognito and Hydra each mark refresh tokens and ID tokens in a claim of their own. One
/// that is bound to a key (`cnf`) is no bearer token, and we check no proof of that key.
fn is_bearer_access_token(claims: &Claims) -> bool {
    let is_other = |kind: &str| {
        let kind = kind.to_ascii_lowercase();
        matches!(&*kind, "id" | "id_token" | "offline" | "logout" | "dpop")
            || kind.contains("refresh")
    };
    !claims.has("cnf")
        && !["typ", "token_use", "token_type"]
            .iter()
            .filter_map(|name| claims.text(name))
            .any(is_other)
}
