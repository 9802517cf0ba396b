//! Token introspection (RFC 7662).

use serde_json::{Value, json};

use super::Presented;
use crate::{
    context::Context,
    error::{Code, Error, Reason, TokenError},
    platform::AuditEvent,
    principal::Client,
    response::Reply,
    token::{OWN_CLAIMS, OwnToken},
};

pub async fn introspect(context: Context<'_>) -> Result<Reply, Error> {
    let caller = context.authenticate_client().await?;
    // RFC 7662 §2.1 demands authorization, and anyone can name a public client.
    if caller.is_public() {
        return Err(Code::InvalidClient
            .because("a public client cannot introspect")
            .with_reason(Reason::NotAllowed));
    }
    let body = match active_token(context, caller).await {
        Ok(own_token) => describe(&own_token, &context.config.issuer),
        // RFC 7662 §2.2: the caller is given no reason.
        Err(TokenError::Invalid(reason)) => {
            context.platform.report(AuditEvent::Inactive(reason));
            json!({"active": false})
        }
        Err(TokenError::Failed(error)) => return Err(error),
    };
    Ok(Reply::private(200, body.to_string().into()))
}

/// The request's token, if it is active and `caller` may see it.
async fn active_token(context: Context<'_>, caller: &Client) -> Result<OwnToken, TokenError> {
    let (verifier, realm) = (context.verifier(), &context.endpoint.realm);
    let own_token = verifier.open(context.request.require("token")?)?;
    Reason::WrongClient.unless(match &own_token.token {
        Presented::Access(_) => own_token.grant().is_visible_to(caller, realm),
        // An API that looks only at `active` must not take a refresh token for an access token.
        Presented::Refresh(token) => token.client == caller.principal.name,
    })?;
    verifier.check_active(&own_token, realm).await?;
    Ok(own_token)
}

fn describe(own_token: &OwnToken, issuer: &str) -> Value {
    let (members, token_type) = match &own_token.token {
        Presented::Access(token) => (json!(token.claims), own_token.confirmation.token_type()),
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
        ("username", json!(own_token.grant().user)),
    ];
    let members = members
        .as_object()
        .into_iter()
        .flatten()
        .map(|(name, value)| (name.as_str(), value.clone()));
    let shown = members.chain(own).filter(|(name, value)| {
        !value.is_null() && *name != "tw_family" && !OWN_CLAIMS.contains(name)
    });
    crate::json::map_of(shown).into()
}
