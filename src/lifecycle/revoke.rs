//! Token revocation (RFC 7009). A 200 always means that the token no longer works.

use crate::{
    context::Context,
    error::{Code, Error, Reason},
    response::Reply,
    store::unavailable,
};

pub async fn revoke(context: Context<'_>) -> Result<Reply, Error> {
    let caller = context.authenticate_client().await?;
    let (verifier, realm) = (context.verifier(), &context.endpoint.realm);
    let done = Reply::private(200, b"{}".to_vec());
    // RFC 7009 §2.2: an invalid token is no error.
    let Ok(own_token) = verifier.open(context.request.require("token")?) else {
        return Ok(done);
    };
    let (grant_info, now) = (own_token.grant(), context.platform.now());
    if !grant_info.is_visible_to(caller, realm) {
        return Err(Code::UnauthorizedClient
            .because("the token was issued to another client")
            .with_reason(Reason::WrongClient));
    }
    match context.session(now).zip(grant_info.family) {
        Some((session, family)) if !session.can_delete(family) => Err(unavailable(
            "a token from an etcd store cannot be revoked while store.type is memory",
        )),
        // The family is deleted even if this token has expired, so that logging out with a stale
        // token still ends the family.
        Some((session, family)) => session.delete(family).await.map(|()| done),
        None if now >= grant_info.expires_at => Ok(done),
        // A token without a record cannot be revoked. Even if this filter no longer accepts the
        // token, it still passes a signature check elsewhere.
        None => Err(Code::UnsupportedTokenType
            .because("this token has no record, so it is valid until it expires")),
    }
}
