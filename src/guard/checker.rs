//! Verifying a token at a guard, and caching the result as a [`CachedToken`]. Only authentic tokens
//! are cached, so invented tokens cannot evict anything.

use std::rc::Rc;

use super::identity;
use crate::{
    Error, Platform,
    cache::size_of_texts,
    context::Config,
    digest::{Digest, digest_of},
    endpoint::{CachedToken, Endpoint, ForwardToken, Guard, NameLookup},
    error::{Reason, TokenError},
    time::Timestamp,
    token::{BearerToken, TokenStatus},
    trust::{Jwt, KEYS_MAX_AGE, VerifiedToken},
};

/// About how many bytes a [`CachedToken`] and the fixed part of its audit record take.
const ENTRY_SIZE: usize = 352;

/// About how many bytes a forwarded JWT takes, apart from what it repeats of the original token.
const JWT_SIZE: usize = 768;

/// About how many bytes a binding takes, with its key.
const BINDING_SIZE: usize = 1536;

/// What is needed to check one call at one guard.
#[derive(Clone, Copy)]
pub struct Checker<'a> {
    pub config: &'a Config,
    pub endpoint: &'a Endpoint,
    pub guard: &'a Guard,
    pub platform: &'a dyn Platform,
    pub now: Timestamp,
}

impl<'a> Checker<'a> {
    /// Returns the token's cache entry if the token is authentic.
    pub async fn authenticate(self, token: &str) -> Result<Rc<CachedToken>, TokenError> {
        let key = digest_of(&[&self.endpoint.index.to_be_bytes(), token.as_bytes()]);
        match self.config.token_cache.get(&key, self.now) {
            Some(cached) if self.is_up_to_date(&cached, token).await? => Ok(cached),
            // The future is boxed, so that its size is not added to calls with a cached token.
            _ => Box::pin(self.verify_and_cache(key, token)).await,
        }
    }

    /// Makes the checks of an authentic token that need no store. The scope is not checked here.
    pub fn status(self, cached: &CachedToken) -> Result<TokenStatus<'a>, Reason> {
        cached.usable?;
        let (verifier, realm) = (self.config.verifier(self.platform), &self.endpoint.realm);
        match &cached.bearer {
            BearerToken::Own(own_token) => verifier.status(own_token, realm, self.now),
            BearerToken::Foreign(it) => {
                verifier.check_foreign(it, realm).map(|()| TokenStatus::Active)
            }
        }
    }

    /// Checks that an authentic token is active and meant for this guard.
    pub async fn check_active(self, cached: &CachedToken) -> Result<(), TokenError> {
        let status = self.status(cached)?;
        for NameLookup { name, since, revoked_before } in &cached.names {
            Reason::Revoked.unless(*since >= self.revoked_before(*name, revoked_before).await?)?;
        }
        if let TokenStatus::ActiveIfStored(session, family) = status {
            Reason::Revoked
                .unless(self.has_record(session, family, cached.family_lookup.as_ref()).await?)?;
        }
        Ok(())
    }

    /// Whether a cache entry may still be used. Returns false if the token was introspected, and
    /// its issuer's answer has changed since.
    async fn is_up_to_date(self, cached: &CachedToken, token: &str) -> Result<bool, Error> {
        let BearerToken::Foreign(VerifiedToken { issuer, token: known }) = &cached.bearer else {
            return Ok(true);
        };
        let Some(server) = issuer.introspection.as_ref().filter(|_| known.is_introspected) else {
            return Ok(true);
        };
        let Self { config, guard, now, platform, .. } = self;
        let answer = Box::pin(server.lookup(
            token,
            now,
            guard.max_answer_age(),
            &config.token_cache,
            platform,
        ));
        Ok(answer.await?.as_ref() == Ok(known))
    }

    async fn verify_and_cache(
        self,
        key: Digest,
        token: &str,
    ) -> Result<Rc<CachedToken>, TokenError> {
        let Self { config, guard, now, .. } = self;
        let verifier = config.verifier(self.platform);
        let mut bearer =
            verifier.bearer(token, &guard.issuers, now, guard.max_answer_age()).await?;
        let (scope, values) = (bearer.scope(), identity::header_values(guard, &bearer));
        let usable = (Reason::WrongAudience.unless(bearer.is_for(&guard.audiences)))
            .and(Reason::Expired.unless(now < bearer.expires_at()))
            .and(Reason::Malformed.unless(values.is_some()));
        let values = values.unwrap_or_default();
        let mut until = bearer.expires_at();
        let mut size = match &mut bearer {
            BearerToken::Own(own_token) => own_token.shrink(),
            // The introspection's own cache entry already counts the token's size.
            BearerToken::Foreign(it) if it.token.is_introspected => 0,
            BearerToken::Foreign(it) => {
                // The issuer may withdraw the signing key, so the token is verified again after
                // that long.
                until = until.min(now + KEYS_MAX_AGE);
                it.token.size()
            }
        };
        // The audit record repeats the scope.
        let texts = values.iter().flatten().map(String::as_str).chain([scope.as_str(); 2]);
        size += ENTRY_SIZE + size_of_texts(texts);
        let (is_bound, bound) = (bearer.confirmation().binds(), self.bound_token(&bearer, token));
        if is_bound {
            size += BINDING_SIZE;
        }
        let needs_jwt =
            guard.forward == ForwardToken::Jwt && (is_bound || Jwt::read(token).is_none());
        if needs_jwt {
            size += JWT_SIZE + token.len();
        }
        let names = if usable.is_ok() { self.name_lookups(&bearer) } else { Vec::new() };
        size += size_of_val(names.as_slice());
        let cached = Rc::new(CachedToken {
            names,
            bound,
            scope,
            values,
            family_lookup: usable.ok().and_then(|()| self.family_lookup(&bearer)),
            usable,
            bearer,
            forwarded_jwt: needs_jwt.then(Default::default),
            record: Default::default(),
        });
        if usable.is_ok() {
            config.token_cache.insert(key, cached.clone(), size, now, until);
        }
        Ok(cached)
    }
}
