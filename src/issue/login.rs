//! The grants that start from credentials.

use super::{Format, mint::Mint, target};
use crate::{
    Error,
    context::Context,
    principal::{Client, User},
    request::grant,
    response::Reply,
    store::{Owner, Record},
};

/// RFC 6749 §4.4.
pub async fn client_credentials(context: Context<'_>, client: &Client) -> Result<Reply, Error> {
    start(context, client, None).await
}

/// RFC 6749 §4.3.
pub async fn password(context: Context<'_>, client: &Client) -> Result<Reply, Error> {
    let (name, password) =
        (context.request.require("username")?, context.request.require("password")?);
    let user = context.config.users.authenticate(name, password, context.platform)?;
    start(context, client, Some(user)).await
}

async fn start(context: Context<'_>, client: &Client, user: Option<&User>) -> Result<Reply, Error> {
    let settings = context.endpoint.settings(Some(client));
    let roles = &user.map_or(&client.principal, |user| &user.principal).roles;
    let scope = settings.scope.decide(context.request.scope()?.as_ref(), roles).granted?;
    let refresh =
        settings.token.refresh_for(user.is_some()).filter(|_| client.may_use(grant::REFRESH_TOKEN));
    let mut mint = Mint {
        context,
        client,
        user,
        settings: &settings.token,
        origin: None,
        target: target::requested(context.request, &settings.token)?,
        refresh,
        family: None,
        now: context.platform.now(),
    };

    // A JWT issued without refresh touches no store.
    let needs_family = refresh.is_some() || settings.token.format == Format::Opaque;
    if let Some(session) = context.session(mint.now).filter(|_| needs_family) {
        let owner = Owner {
            policy: context.endpoint.realm.policy.as_deref(),
            client: &client.principal.name,
        };
        let record = Record {
            generation: 0,
            rotated_at: mint.now,
            expires_at: mint.last_expiry(),
            confirmed: true,
        };
        mint.family = Some(session.create(owner, record).await?);
    }
    mint.reply(scope.clone(), scope, 0)
}
