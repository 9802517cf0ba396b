//! Token introspection (RFC 7662).

use serde_json::{Map, Value, json};

use super::Presented;
use crate::{
    error::{Code, Error},
    principal::Client,
    response::Reply,
    service::Context,
};

pub async fn introspect(context: Context<'_>) -> Result<Reply, Error> {
    let caller = context.authenticate()?;
    // RFC 7662 §2.1 demands authorization, and anyone can name a public client.
    if caller.is_public() {
        return Err(Code::InvalidClient.because("a public client cannot introspect"));
    }
    let body = match Presented::open(
        context.request.require("token")?,
        context.config,
        context.platform,
    ) {
        Some(token) if is_active(context, caller, &token).await? => {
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
) -> Result<bool, Error> {
    let Context { config, endpoint, request, platform } = context;
    let (holder, now) = (token.holder(), platform.now());
    let client = endpoint
        .realm
        .clients
        .get(holder.client)
        .filter(|client| client.principal.is_active(platform));
    let is_current = |name| {
        config.users.directory.get(name).is_some_and(|user| user.principal.is_active(platform))
    };
    if !holder.is_open_to(caller, &endpoint.realm)
        || now >= holder.expires_at
        || client.is_none()
        || !holder.user.is_none_or(is_current)
    {
        return Ok(false);
    }
    // An API that looks only at `active` must not take a refresh token for an access token.
    let asked_for_refresh = holder.client == caller.principal.name
        || request.get("token_type_hint") == Some("refresh_token");
    match (token, context.session(now), holder.family) {
        (Presented::Refresh(_), ..) if !asked_for_refresh => Ok(false),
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
    let shown = members.chain(own).filter(|(name, value)| !value.is_null() && *name != "tw_family");
    shown.map(|(name, value)| (name.to_owned(), value)).collect::<Map<_, _>>().into()
}
