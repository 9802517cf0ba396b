//! The grants that start from credentials.

use std::borrow::Cow;

use super::{
    mint::{Mint, Subject},
    target,
};
use crate::{
    context::Context,
    error::{Code, Error},
    principal::{Client, User, UserService, fold},
    request::grant,
    response::Reply,
    scope::Scope,
    token::FROM_USER_SERVICE,
};

/// RFC 6749 §4.4.
pub async fn client_credentials(context: Context<'_>, client: &Client) -> Result<Reply, Error> {
    start(context, client, Subject::Client(&client.principal.name), &client.principal.roles).await
}

/// RFC 6749 §4.3.
pub async fn password(context: Context<'_>, client: &Client) -> Result<Reply, Error> {
    let (name, password) =
        (context.request.require("username")?, context.request.require("password")?);
    let checking = Box::pin(check(context, client, name, password));
    let (subject, roles) = match context.guess("user", &fold(name))? {
        None => checking.await?,
        Some(mut guess) => {
            guess.take_turn().await?;
            let start = context.platform.now();
            // A refusal may be slower than the timeout.
            let timed_out = |service: &UserService| {
                context.platform.now().since(start) + 5 >= service.check.timeout
            };
            match checking.await {
                Err(error)
                    if error.code == Code::InvalidGrant
                        || context.config.users.service.as_ref().is_some_and(timed_out) =>
                {
                    return Err(guess.failed(error));
                }
                checked => {
                    guess.excuse();
                    checked?
                }
            }
        }
    };
    start(context, client, subject, &roles).await
}

async fn check<'a>(
    context: Context<'a>,
    client: &Client,
    name: &'a str,
    password: &str,
) -> Result<(Subject<'a>, Cow<'a, Scope>), Error> {
    let Context { config, endpoint, platform, .. } = context;
    // The other system might take `ADA` for `ada`, who may be disabled here.
    let Some(service) =
        config.users.service.as_ref().filter(|_| !config.users.directory.has_one_like(name))
    else {
        let user = config.users.authenticate(name, password, platform)?;
        return Ok((Subject::User(name, None), Cow::Borrowed(&user.principal.roles)));
    };
    // Anyone may be able to register there, and `sub` must not pass for someone else's (RFC 9700 §4.15).
    let is_foreign = |prefix: &str| !prefix.is_empty() && name.starts_with(prefix);
    if endpoint.realm.clients.has_one_like(name)
        || config.trusted.iter().any(|issuer| is_foreign(&issuer.subject_prefix))
        || name.trim() != name
        || name.contains(char::is_control)
    {
        return Err(User::refusal());
    }
    let roles = Box::pin(service.login(name, password, &client.principal.name, platform)).await?;
    Ok((Subject::User(name, Some(FROM_USER_SERVICE)), Cow::Owned(roles)))
}

async fn start(
    context: Context<'_>,
    client: &Client,
    subject: Subject<'_>,
    roles: &Scope,
) -> Result<Reply, Error> {
    let settings = context.endpoint.settings(Some(client));
    let scope = settings.scope.decide(context.request.scope()?.as_ref(), roles).granted?;
    let has_user = matches!(subject, Subject::User(..));
    let mut mint = Mint {
        context,
        client,
        subject,
        exchanged: Vec::new(),
        settings: &settings.token,
        origin: None,
        target: target::requested(context.request, &settings.token)?,
        refresh: settings
            .token
            .refresh_for(has_user)
            .filter(|_| client.may_use(grant::REFRESH_TOKEN)),
        family: None,
        now: context.platform.now(),
    };
    mint.start_family().await?;
    match settings
        .token
        .reuse
        .filter(|_| !has_user && mint.family.is_none() && mint.refresh.is_none())
    {
        Some(window) => mint.reply_again(scope, window),
        None => mint.reply(scope.clone(), scope, 0),
    }
}
