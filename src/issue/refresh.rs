//! The refresh grant (RFC 6749 §6). The request is checked and the response is built before the
//! rotation, so that a refused request does not use up the refresh token.

use std::borrow::Cow;

use super::{
    bind,
    mint::{Mint, Subject},
    rotation::{Rotation, RotationResult},
    target,
};
use crate::{
    Platform,
    context::{Config, Context},
    endpoint::{Endpoint, RefreshSettings, TokenSettings},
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
    let (origin, token_settings, refresh) = terms(config, endpoint, client, &own_token)?;
    let Presented::Refresh(token) = own_token.token else { return Err(invalid(Reason::WrongType)) };
    let (user, settings) = (token.user.as_deref(), endpoint.settings(Some(client)));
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

    let subject = user.map_or(Subject::Client(&token.client), |name| Subject::User(name, from));
    let earlier = &own_token.confirmation;
    let confirmation =
        bind::confirmation(context, client, subject, token_settings.binding, earlier)?;
    // A client with credentials may change its key, since those bind its refresh token (RFC 9449 §5).
    if client.is_public() {
        bind::require_same(earlier, &confirmation).map_err(invalid)?;
    }
    let mint = Mint {
        confirmation,
        context,
        client,
        subject,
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

/// What can be said of a refresh by the token's own client without the store. `Ok` holds whether the
/// store has a say too.
pub fn check_without_store(
    config: &Config,
    endpoint: &Endpoint,
    token: &str,
    platform: &dyn Platform,
) -> Result<bool, Reason> {
    let needs_store = Presented::check_without_store(token, &endpoint.realm, config, platform)?;
    let own_token = config.verifier(platform).open_refresh(token)?;
    let client =
        endpoint.realm.clients.get(own_token.grant().client).ok_or(Reason::UnknownClient)?;
    Reason::NotAllowed
        .unless(endpoint.offers(grant::REFRESH_TOKEN) && client.may_use(grant::REFRESH_TOKEN))?;
    terms(config, endpoint, client, &own_token).map(|_| needs_store).map_err(|error| error.reason())
}

/// The family's origin and the settings for its next tokens. Fails if those allow no further refresh.
/// The current configuration decides, not the configuration at the time of the login.
fn terms(
    config: &Config,
    endpoint: &Endpoint,
    client: &Client,
    own_token: &OwnToken,
) -> Result<(Origin, TokenSettings, RefreshSettings), Error> {
    let Presented::Refresh(token) = &own_token.token else {
        return Err(invalid(Reason::WrongType));
    };
    let (has_user, here) = (token.user.is_some(), &endpoint.settings(Some(client)).token);
    let first_grant = if has_user { grant::PASSWORD } else { grant::CLIENT_CREDENTIALS };
    // A token of version 1 does not record its origin, so this endpoint becomes the origin.
    let origin = own_token
        .origin
        .clone()
        .unwrap_or_else(|| Origin::new(&config.routes, endpoint, here, own_token.grant().since));
    let settings = origin.settings(&config.routes, endpoint, client);
    let refresh = (here.refresh_for(has_user).and(settings.refresh_for(has_user)))
        .filter(|_| client.may_use(first_grant))
        .ok_or_else(|| invalid(Reason::NotAllowed))?;
    if refresh.max_count.is_some_and(|max_count| token.generation >= max_count) {
        return Err(Code::InvalidGrant
            .because("the token has been refreshed as often as it may be; log in again")
            .with_reason(Reason::Expired));
    }
    Ok((origin, settings, refresh))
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
