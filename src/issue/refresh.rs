//! The refresh grant (RFC 6749 §6). Whatever can refuse a request comes before the rotation, so a
//! refusal does not use the token up.

use super::{RefreshToken, mint::Mint, rotation::Rotation};
use crate::{
    endpoint::grant,
    error::{Code, Error},
    keys,
    principal::Client,
    response::Reply,
    service::Context,
};

pub async fn answer(context: Context<'_>, client: &Client) -> Result<Reply, Error> {
    let Context { config, endpoint, request, platform } = context;
    let now = platform.now();
    let is_own = |token: &RefreshToken| {
        token.policy == endpoint.realm.policy && token.client == client.principal.name
    };
    let token = keys::unseal(request.require("refresh_token")?, &config.keys, &config.issuer)
        .filter(|token| is_own(token) && now < token.expires_at)
        .ok_or_else(invalid)?;

    // Today's configuration decides, not that of the login.
    let current = |name: &String| {
        config.users.directory.get(name).filter(|user| user.principal.may_enter(platform))
    };
    let user = token.user.as_ref().map(|name| current(name).ok_or_else(invalid)).transpose()?;
    let first_grant = if user.is_some() { grant::PASSWORD } else { grant::CLIENT_CREDENTIALS };
    let settings = endpoint.settings(Some(client));
    let refresh = settings
        .token
        .refresh_for(user.is_some())
        .filter(|_| client.may_use(first_grant))
        .ok_or_else(invalid)?;
    if refresh.max_count.is_some_and(|max_count| token.generation >= max_count) {
        return Err(Code::InvalidGrant
            .because("the token has been refreshed as often as it may be; log in again"));
    }
    let roles = &user.map_or(&client.principal, |user| &user.principal).roles;
    let scope = settings
        .scope
        .decide_refresh(request.scope()?.as_ref(), token.scope.as_ref(), roles)
        .granted?;

    let mint =
        Mint { context, client, user, settings, refresh: Some(refresh), family: token.family, now };
    let reply =
        mint.reply(scope, token.scope, token.generation.checked_add(1).ok_or_else(invalid)?)?;
    let rotation = Rotation {
        generation: token.generation,
        grace: refresh.grace,
        expires_at: mint.last_expiry(),
    };
    let accepted = match (context.session(now), token.family) {
        (Some(session), Some(family)) => rotation.apply(session, family).await?,
        (None, None) => true,
        // The store has changed since, and a revoked token must not come back to life by that.
        _ => false,
    };
    accepted.then_some(reply).ok_or_else(invalid)
}

fn invalid() -> Error {
    Code::InvalidGrant.because("the refresh token is invalid, expired or revoked")
}
