//! `token.reuse`: a repeated request gets a cached token response.

use std::time::Duration;

use super::{Format, mint::Mint};
use crate::{
    Error,
    context::Context,
    platform::AuditEvent,
    response::{Reply, Validity},
    scope::Scope,
    store::Name,
    time::Timestamp,
};

impl Mint<'_> {
    /// Returns the cached response, or makes a new response and caches it for `window`. This is
    /// only for a token without a user or a family, after the request has passed every check.
    pub async fn cached_or_new_reply(
        &self,
        scope: Option<Scope>,
        window: Duration,
    ) -> Result<Reply, Error> {
        let Context { config, endpoint, request, platform } = self.context;
        let principal = &self.client.principal;
        // A token that `revoke_all` has ended must not be handed out again, so the time of that
        // revocation is part of the key. A new token needs no store, if the store cannot say.
        let Ok(revoked_before) = self.revoked_before().await else {
            return self.reply(scope, None, 0);
        };
        let (index, epoch) = (endpoint.index.to_be_bytes(), revoked_before.0.to_be_bytes());
        let secret = request.client_secrets().next().unwrap_or_default();
        // `\0` represents an absent scope, which must differ from an empty scope. No real scope has
        // a control character.
        let scope_text = scope.as_ref().map_or("\0", Scope::as_str);
        let [key, certificate] = [&self.confirmation.key, &self.confirmation.certificate]
            .map(|it| it.as_deref().unwrap_or_default());
        let names = [principal.name.as_str(), secret, scope_text, key, certificate];
        let targets = self.target.iter().flat_map(|it| it.names()).map(String::as_str);
        let texts = names.into_iter().chain(targets).map(str::as_bytes);
        let key = config.response_cache.key(
            &Vec::from_iter(
                [&index[..], &epoch, &request.authority_and_path].into_iter().chain(texts),
            ),
            platform,
        )?;
        let cached = config.response_cache.get(&key, self.now);
        platform.report(AuditEvent::Reuse { is_hit: cached.is_some() });
        if let Some(reply) = cached {
            return Ok(reply);
        }
        let reply = self.reply(scope, None, 0)?;
        let end = self.settings.lifetime.end(self.now);
        // A JWT's `exp` is in whole seconds.
        let end = end
            .seconds()
            .filter(|_| self.settings.format == Format::Jwt)
            .map_or(end, Timestamp::of_seconds);
        // A token issued before `revoked_before` is inactive from the start, so it is not cached.
        if principal.accepts_login_at(Timestamp::of_seconds(self.now.0 / 1000))
            && self.now >= revoked_before
        {
            let validity = Validity { start: self.now, end, reuse_until: self.now + window };
            config.response_cache.insert(
                key,
                &reply,
                &endpoint.settings(Some(self.client)).response,
                validity,
            );
        }
        Ok(reply)
    }

    async fn revoked_before(&self) -> Result<Timestamp, Error> {
        let Context { config, endpoint, .. } = self.context;
        let Some(session) = self.context.session(self.now).filter(|_| config.has_revoke_all) else {
            return Ok(Timestamp::default());
        };
        session
            .revoked_before(Name::client(
                endpoint.realm.policy.as_deref(),
                &self.client.principal.name,
            ))
            .await
    }
}
