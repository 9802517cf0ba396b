//! `issue` mode: the filter is the authorization server.

mod bind;
mod exchange;
mod login;
mod mint;
mod origin;
mod refresh;
mod reuse;
mod rotation;
mod target;

pub use refresh::check_without_store as check_refresh_without_store;

#[doc(hidden)]
pub use crate::token::OwnAccessToken as OpaqueToken;
use crate::{Error, context::Context, request::grant, response::Reply};
pub use crate::{
    endpoint::{Format, RefreshSettings, TokenSettings},
    token::{Audience, Claims, OwnAccessToken, RESERVED_CLAIMS, RefreshToken},
};

/// Answers a token request. It authenticates the client, checks that the client may use the grant
/// type, and calls that grant's function.
pub async fn answer(context: Context<'_>) -> Result<Reply, Error> {
    let grant_type = context.request.require("grant_type")?;
    context.endpoint.require_grant(grant_type)?;
    let client = context.authenticate_client().await?;
    client.require_grant(grant_type)?;
    match grant_type {
        grant::REFRESH_TOKEN => refresh::answer(context, client).await,
        grant::PASSWORD => login::password(context, client).await,
        grant::CLIENT_CREDENTIALS => login::client_credentials(context, client).await,
        grant::TOKEN_EXCHANGE => Box::pin(exchange::answer(context, client)).await,
        _ => Err(Error::internal("the endpoint offers a grant that nothing serves")),
    }
}
