//! The refresh grant (RFC 6749 §6). Whatever can refuse a request comes before the rotation, so a
//! refusal does not use the token up.

use super::{
    mint::Mint,
    rotation::{Rotation, Verdict},
    target,
};
use crate::{
    context::Context,
    error::{Code, Error},
    platform::Incident,
    principal::Client,
    request::grant,
    response::Reply,
    store::Debt,
    token::{Opened, Origin, Presented, Standing},
};

pub async fn answer(context: Context<'_>, client: &Client) -> Result<Reply, Error> {
    let Context { config, endpoint, request, platform } = context;
    let (issuer, now) = (context.issuer(), platform.now());
    let opened = (issuer.open_refresh(request.require("refresh_token")?))
        .filter(|opened| opened.holder().client == client.principal.name)
        .ok_or_else(invalid)?;
    let record = match issuer.standing(&opened, &endpoint.realm, now) {
        Standing::Expired | Standing::Disowned => return Err(invalid()),
        Standing::Live => None,
        Standing::IfOnRecord(session, family) => Some((session, family)),
    };
    let since = opened.holder().since;
    let Opened { token: Presented::Refresh(token), origin } = opened else { return Err(invalid()) };

    // Today's configuration decides, not that of the login.
    let current =
        |name: &String| issuer.users.get(name).filter(|user| user.principal.may_enter(platform));
    let user = token.user.as_ref().map(|name| current(name).ok_or_else(invalid)).transpose()?;
    let first_grant = if user.is_some() { grant::PASSWORD } else { grant::CLIENT_CREDENTIALS };
    let settings = endpoint.settings(Some(client));
    // A token of version 1 does not say where it began, so its family begins here.
    let origin =
        origin.unwrap_or_else(|| Origin::new(&config.routes, endpoint, &settings.token, since));
    let kept = origin.settings(&config.routes, endpoint, client);
    let refresh = (settings.token.refresh_for(user.is_some()))
        .and(kept.refresh_for(user.is_some()))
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

    let mint = Mint {
        context,
        client,
        user,
        settings: &kept,
        target: target::narrowed(request, &kept, origin.target.as_ref())?,
        origin: Some(origin),
        refresh: Some(refresh),
        family: token.family,
        now,
    };
    let reply =
        mint.reply(scope, token.scope, token.generation.checked_add(1).ok_or_else(invalid)?)?;
    let rotation = Rotation {
        generation: token.generation,
        grace: refresh.grace,
        expires_at: mint.last_expiry(),
    };
    let Some((session, family)) = record else { return Ok(reply) };
    match rotation.apply(session, family).await? {
        Verdict::Accepted => {}
        Verdict::AcceptedUnconfirmed => platform.report(Incident::UnconfirmedRotation),
        Verdict::Refused => return Err(invalid()),
        Verdict::Reused => {
            platform.report(Incident::RefreshReuse { client: token.client, user: token.user });
            session.end(family).await.inspect_err(|_| session.owe(family, Debt::End))?;
            return Err(invalid());
        }
    }
    Ok(reply)
}

fn invalid() -> Error {
    Code::InvalidGrant.because("the refresh token is invalid, expired or revoked")
}
