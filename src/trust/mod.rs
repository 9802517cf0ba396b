//! Trusted issuers: verifying the tokens of other authorization servers.
//!
//! A token is verified with the issuer's keys (`key_set`) or by asking the issuer
//! (`introspection`); [`TrustedIssuer::verify`] chooses. Client assertions and the user service
//! also use this module's code for JWTs and for calling other servers.

mod access_token;
mod introspection;
mod jwt;
mod key_set;
mod kind;
mod queue;
mod rate_limit;
mod server;

use std::{rc::Rc, time::Duration};

pub(crate) use access_token::{AccessToken, ClaimLocations, ClaimRules};
pub(crate) use introspection::{Introspection, Untyped};
pub(crate) use jwt::{ASSERTION_TYPE, CLOCK_SKEW, Claims, Jwt};
pub(crate) use key_set::{KEYS_MAX_AGE, KeySet};
pub(crate) use kind::AcceptedJwts;
pub(crate) use server::{ExtendedTimeout, Reservation, Server};

use crate::{
    Platform,
    cache::Cache,
    digest::digest_of,
    error::{Reason, TokenError},
    keys::Confirmation,
    time::Timestamp,
};

/// Another authorization server whose tokens the filter accepts.
pub(crate) struct TrustedIssuer {
    /// The issuer's key in `trusted_issuers`.
    pub name: String,
    pub rules: Rc<ClaimRules>,
    pub keys: Option<KeySet>,
    pub introspection: Option<Introspection>,
}

/// A trusted issuer's access token, verified by its signature or by introspection.
pub(crate) struct VerifiedToken {
    pub issuer: Rc<TrustedIssuer>,
    pub token: Rc<AccessToken>,
}

impl TrustedIssuer {
    /// Picks the issuer that should verify a token that the filter did not issue. For a JWT, that
    /// is the issuer named by `iss`. For any other token, it is the first that has introspection.
    pub fn of<'a>(issuers: &'a [Rc<Self>], token: &str) -> Option<&'a Rc<Self>> {
        match Jwt::read(token) {
            Some(jwt) => issuers.iter().find(|it| jwt.claims.text("iss") == Some(&it.rules.issuer)),
            None => issuers.iter().find(|it| it.introspection.is_some()),
        }
    }

    /// Verifies a JWT with the issuer's keys if keys are configured, and any other token by
    /// introspection. Fails unless the token is an active access token. `max_age` is how
    /// old a cached introspection answer may be.
    pub async fn verify(
        self: &Rc<Self>,
        token: &str,
        now: Timestamp,
        max_age: Duration,
        cache: &Cache,
        platform: &dyn Platform,
    ) -> Result<VerifiedToken, TokenError> {
        let introspect = async || -> Result<_, TokenError> {
            let server = self.introspection.as_ref().ok_or(Reason::WrongAudience)?;
            Ok(server.lookup(token, now, max_age, cache, platform).await??)
        };
        let jwt = Jwt::read(token);
        let stated = jwt.as_ref().and_then(|it| Confirmation::read(it.claims.get("cnf")?));
        let token = match jwt {
            Some(jwt) if jwt.has_type(ASSERTION_TYPE) || self.rules.accepted.rules_out(&jwt) => {
                return Err(Reason::WrongType.into());
            }
            Some(jwt) if self.keys.is_some() => {
                self.verify_jwt(&jwt, now, cache, platform).await?;
                match self.rules.read(&jwt.claims, now, false)? {
                    // Keycloak's lightweight tokens leave their audience to introspection.
                    read if read.audiences.is_none() && kind::declares_access(&jwt) => {
                        let answer = introspect().await?;
                        Reason::WrongAudience.unless(answer.audiences.is_some())?;
                        answer
                    }
                    read => Rc::new(read),
                }
            }
            _ => introspect().await?,
        };
        // An introspection's answer takes a JWT's place, and must not lose its binding.
        Reason::WrongBinding.unless(stated.is_none_or(|it| it == token.confirmation))?;
        Reason::Expired.unless(now < token.expires_at)?;
        Ok(VerifiedToken { issuer: Rc::clone(self), token })
    }

    /// Checks that this issuer signed the JWT, and that the JWT is of an accepted kind, names a
    /// subject, a client or a scope, has an `exp`, and is within its validity period.
    pub async fn verify_jwt(
        &self,
        jwt: &Jwt<'_>,
        now: Timestamp,
        cache: &Cache,
        platform: &dyn Platform,
    ) -> Result<(), TokenError> {
        let (claims, keys) = (&jwt.claims, self.keys.as_ref().ok_or(Reason::UnknownKey)?);
        Reason::UnknownIssuer.unless(claims.text("iss") == Some(&self.rules.issuer))?;
        Reason::WrongType.unless(
            self.rules.accepted.includes(jwt) && self.rules.has_identity_or_scope(claims),
        )?;
        Reason::Malformed.unless(claims.has("exp"))?;
        claims.check_times(now)?;
        // A valid signature is cached with the version of the keys that verified it.
        let key = digest_of(&[b"signature", jwt.text.as_bytes()]);
        if cache.get(&key, now).is_some_and(|then| keys.version(now) == Some(*then)) {
            return Ok(());
        }
        keys.check_signature(jwt, platform).await?;
        if let Some(version) = keys.version(now) {
            let until = claims.time("exp").unwrap_or(now).min(now + KEYS_MAX_AGE);
            cache.insert(key, Rc::new(version), 24, now, until);
        }
        Ok(())
    }
}
