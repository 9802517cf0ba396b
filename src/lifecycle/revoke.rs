//! Token revocation (RFC 7009). A 200 always means that the token no longer works.

use crate::{
    context::Context,
    error::{Code, Error},
    response::Reply,
    store::unavailable,
    token::Standing,
};

pub async fn revoke(context: Context<'_>) -> Result<Reply, Error> {
    let caller = context.prove().await?;
    let (issuer, realm) = (context.issuer(), &context.endpoint.realm);
    let done = Reply::private(200, b"{}".to_vec());
    // RFC 7009 §2.2: an invalid token is no error.
    let Some(opened) = issuer.open(context.request.require("token")?) else {
        return Ok(done);
    };
    let (holder, now) = (opened.holder(), context.platform.now());
    if !holder.is_open_to(caller, realm) {
        return Err(Code::UnauthorizedClient.because("the token was issued to another client"));
    }
    match context.session(now).zip(holder.family) {
        Some((session, family)) if !session.can_end(family) => Err(unavailable(
            "a token from an etcd store cannot be revoked while store.type is memory",
        )),
        // Even if this token has expired: logging out with a stale one ends the family all the same.
        Some((session, family)) => session.end(family).await.map(|()| done),
        None if matches!(issuer.standing(&opened, realm, now), Standing::Expired) => Ok(done),
        // Even one that is disowned here still passes a check of its signature.
        None => Err(Code::UnsupportedTokenType
            .because("this token has no record, so it is valid until it expires")),
    }
}
