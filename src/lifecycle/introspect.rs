//! Token introspection (RFC 7662).

use serde_json::{Map, Value, json};

use super::Presented;
use crate::{
    error::{Code, Error},
    issue::{SINCE_CLAIM, USER_CLAIM},
    principal::{Client, Principal},
    response::Reply,
    service::Context,
    time::Timestamp,
};

pub async fn introspect(context: Context<'_>) -> Result<Reply, Error> {
    let caller = context.authenticate()?;
    // RFC 7662 §2.1 demands authorization, and anyone can name a public client.
    if caller.is_public() {
        return Err(Code::InvalidClient.because("a public client cannot introspect"));
    }
    let body = match Presented::open_dated(
        context.request.require("token")?,
        context.config,
        context.platform,
    ) {
        Some((token, since)) if is_active(context, caller, &token, since).await? => {
            describe(&token, &context.config.issuer)
        }
        // RFC 7662 §2.2: no reason is given.
        _ => json!({"active": false}),
    };
    Ok(Reply::private(200, body.to_string().into()))
}

async fn is_active(
    context: Context<'_>,
    caller: &Client,
    token: &Presented,
    since: Timestamp,
) -> Result<bool, Error> {
    let Context { config, endpoint, platform, .. } = context;
    let (holder, now) = (token.holder(), platform.now());
    let stands = |principal: &Principal| principal.is_active(platform) && principal.honours(since);
    let client =
        endpoint.realm.clients.get(holder.client).filter(|client| stands(&client.principal));
    let is_current =
        |name| config.users.directory.get(name).is_some_and(|user| stands(&user.principal));
    if !holder.is_open_to(caller, &endpoint.realm)
        || now >= holder.expires_at
        || client.is_none()
        || !holder.user.is_none_or(is_current)
    {
        return Ok(false);
    }
    // An API that looks only at `active` must not take a refresh token for an access token.
    let is_own = holder.client == caller.principal.name;
    match (token, context.session(now), holder.family) {
        (Presented::Refresh(_), ..) if !is_own => Ok(false),
        (Presented::Refresh(token), Some(session), Some(family)) => {
            Ok(session.read(family).await?.is_some_and(|record| {
                let never_answered =
                    !record.confirmed && record.generation.checked_sub(token.generation) == Some(1);
                record.generation <= token.generation || never_answered
            }))
        }
        (Presented::Refresh(_), session, family) => Ok(session.is_none() && family.is_none()),
        (Presented::Access(_), Some(session), Some(family)) => {
            Ok(session.read(family).await?.is_some())
        }
        (Presented::Access(_), _, family) => Ok(family.is_none()),
    }
}

fn describe(token: &Presented, issuer: &str) -> Value {
    let (members, token_type) = match token {
        Presented::Access(token) => (json!(token.claims), "Bearer"),
        Presented::Refresh(token) => {
            let members = json!({
                "iss": issuer,
                "sub": token.user.as_ref().unwrap_or(&token.client),
                "client_id": token.client,
                "scope": token.scope,
                "iat": token.issued_at.seconds(),
                "exp": token.expires_at.seconds(),
            });
            (members, "refresh_token")
        }
    };
    let own = [
        ("active", json!(true)),
        ("token_type", json!(token_type)),
        ("username", json!(token.holder().user)),
    ];
    let members = members
        .as_object()
        .into_iter()
        .flatten()
        .map(|(name, value)| (name.as_str(), value.clone()));
    let shown = members.chain(own).filter(|(name, value)| {
        !value.is_null() && !["tw_family", SINCE_CLAIM, USER_CLAIM].contains(name)
    });
    shown.map(|(name, value)| (name.to_owned(), value)).collect::<Map<_, _>>().into()
}
