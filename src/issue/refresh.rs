//! The refresh grant (RFC 6749 §6). The request is checked and the response is built before the
//! rotation, so that a refused request does not use up the refresh token.

use std::borrow::Cow;

use super::{
    mint::{Mint, Subject},
    rotation::{Rotation, RotationResult},
    target,
};
use crate::{
    context::Context,
    error::{Code, Error, Reason},
    platform::AuditEvent,
    principal::Client,
    request::grant,
    response::Reply,
    scope::Scope,
    store::PendingWrite,
    token::{FROM_USER_SERVICE, Origin, OwnToken, Presented, RefreshToken, TokenStatus},
};

pub async fn answer(context: Context<'_>, client: &Client) -> Result<Reply, Error> {
    let Context { config, endpoint, request, platform } = context;
    let (verifier, now) = (context.verifier(), platform.now());
    let own_token = verifier.open_refresh(request.require("refresh_token")?).map_err(invalid)?;
    Reason::WrongClient
        .unless(own_token.grant().client == client.principal.name)
        .map_err(invalid)?;
    let record = match verifier.status(&own_token, &endpoint.realm, now).map_err(invalid)? {
        TokenStatus::Active => None,
        TokenStatus::ActiveIfStored(session, family) => Some((session, family)),
    };
    verifier.check_names(|| own_token.names()).await.map_err(|it| it.into_error(invalid))?;
    let since = own_token.grant().since;
    let OwnToken { token: Presented::Refresh(token), origin } = own_token else {
        return Err(invalid(Reason::WrongType));
    };

    // The current configuration decides, not the configuration at the time of the login.
    let user = token.user.as_deref();
    let first_grant = if user.is_some() { grant::PASSWORD } else { grant::CLIENT_CREDENTIALS };
    let settings = endpoint.settings(Some(client));
    // A token of version 1 does not record its origin, so this endpoint becomes the origin.
    let origin =
        origin.unwrap_or_else(|| Origin::new(&config.routes, endpoint, &settings.token, since));
    let token_settings = origin.settings(&config.routes, endpoint, client);
    let refresh = (settings.token.refresh_for(user.is_some()))
        .and(token_settings.refresh_for(user.is_some()))
        .filter(|_| client.may_use(first_grant))
        .ok_or_else(|| invalid(Reason::NotAllowed))?;
    if refresh.max_count.is_some_and(|max_count| token.generation >= max_count) {
        return Err(Code::InvalidGrant
            .because("the token has been refreshed as often as it may be; log in again")
            .with_reason(Reason::Expired));
    }
    let from = origin.by_user_service.then_some(FROM_USER_SERVICE);
    let roles = current_roles(context, client, &token).await?;
    // The time spent on the user service or on the names must not count against `store.timeout`.
    let has_waited = from.is_some() || config.has_revoke_all;
    let record = record.map(|(session, family)| {
        (if has_waited { session.with_new_deadline() } else { session }, family)
    });
    let scope = settings
        .scope
        .decide_refresh(request.scope()?.as_ref(), token.scope.as_ref(), &roles)
        .granted?;

    let mint = Mint {
        context,
        client,
        subject: user.map_or(Subject::Client(&token.client), |name| Subject::User(name, from)),
        exchanged: Vec::new(),
        settings: &token_settings,
        target: target::narrowed(request, &token_settings, origin.target.as_ref())?,
        origin: Some(origin),
        refresh: Some(refresh),
        family: token.family,
        now,
    };
    let reply = mint.reply(
        scope,
        token.scope.clone(),
        token.generation.checked_add(1).ok_or_else(|| invalid(Reason::Expired))?,
    )?;
    let rotation = Rotation {
        generation: token.generation,
        grace: refresh.grace(),
        expires_at: mint.last_expiry(),
    };
    let Some((session, family)) = record else { return Ok(reply) };
    match rotation.apply(session, family).await? {
        RotationResult::Accepted => {}
        RotationResult::AcceptedUnconfirmed => platform.report(AuditEvent::UnconfirmedRotation),
        RotationResult::Refused => return Err(invalid(Reason::Revoked)),
        RotationResult::Replayed => {
            platform.report(AuditEvent::RefreshReuse { client: token.client, user: token.user });
            session
                .delete(family)
                .await
                .inspect_err(|_| session.retry_later(family, PendingWrite::Delete))?;
            return Err(invalid(Reason::Replayed));
        }
    }
    Ok(reply)
}

/// The current roles of the token's user, or of the client if there is no user. The token's status
/// has been checked, so a user who is not listed must come from `user_service`.
async fn current_roles<'a>(
    context: Context<'a>,
    client: &'a Client,
    token: &RefreshToken,
) -> Result<Cow<'a, Scope>, Error> {
    let (users, platform) = (&context.config.users, context.platform);
    let Some(name) = &token.user else { return Ok(Cow::Borrowed(&client.principal.roles)) };
    match (users.directory.get(users.directory.listed_as(name).unwrap_or(name)), &users.service) {
        (Some(user), _) => {
            user.principal.check_allowed(platform).map_err(invalid)?;
            Ok(Cow::Borrowed(&user.principal.roles))
        }
        (None, Some(service)) => {
            match Box::pin(service.current_roles(name, &token.client, platform)).await {
                Err(error) if error.code == Code::InvalidGrant => Err(invalid(Reason::Disabled)),
                roles => Ok(Cow::Owned(roles?.or_else(|| token.scope.clone()).unwrap_or_default())),
            }
        }
        (None, None) => Err(invalid(Reason::UnknownUser)),
    }
}

fn invalid(reason: Reason) -> Error {
    Code::InvalidGrant
        .because("the refresh token is invalid, expired or revoked")
        .with_reason(reason)
}
