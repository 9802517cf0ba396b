//! Logins: the `client_credentials` and `password` grants.

use std::borrow::Cow;

use super::{
    bind,
    mint::{Mint, Subject},
    target,
};
use crate::{
    context::Context,
    digest::{Digest, digest_of},
    error::{Error, Reason},
    keys::Confirmation,
    principal::{Client, Login, User, fold},
    request::grant,
    response::Reply,
    scope::Scope,
    store::{LoginLimit, Name},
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
    let (subject, roles) = Box::pin(check(context, client, name, password)).await?;
    start(context, client, subject, &roles).await
}

/// Checks a user's password against the configuration or the user service, within the limit on
/// guessing. Returns the user and the user's roles.
async fn check<'a>(
    context: Context<'a>,
    client: &Client,
    name: &'a str,
    password: &str,
) -> Result<(Subject<'a>, Cow<'a, Scope>), Error> {
    let (users, platform) = (&context.config.users, context.platform);
    let guess = context.guess("user", &fold(name))?;
    // A name that resembles a listed user's never goes to the user service. The service might
    // accept `ADA` for `ada`, who may be disabled in the configuration.
    let service = users.service.as_ref().filter(|_| !users.directory.has_similar(name));
    if let Some(service) = service.filter(|_| !could_impersonate(context, name)) {
        let client = client.principal.name.clone();
        let login = Login { name: name.into(), password: password.into(), client };
        let roles = match guess {
            Some(guess) => guess.check_with_service(service, login).await?,
            None => service.login(&login, platform).await?,
        };
        return Ok((Subject::User(name, Some(FROM_USER_SERVICE)), Cow::Owned(roles)));
    }
    let authenticate = || match service {
        Some(_) => Err(User::refused(Reason::UnknownUser)),
        None => users.authenticate(name, password, platform),
    };
    let user = match guess {
        Some(guess) => guess.check(authenticate).await?,
        None => authenticate()?,
    };
    Ok((Subject::User(name, None), Cow::Borrowed(&user.principal.roles)))
}

/// Whether `name`, as a token's `sub`, could be mistaken for a client, a trusted issuer's subject
/// or another user (RFC 9700 §4.15). Anyone may be able to register such a name with the user
/// service.
fn could_impersonate(context: Context, name: &str) -> bool {
    let is_foreign = |prefix: &str| !prefix.is_empty() && name.starts_with(prefix);
    context.endpoint.realm.clients.has_similar(name)
        || context.config.trusted.iter().any(|issuer| is_foreign(&issuer.rules.subject_prefix))
        || name.trim() != name
        || name.contains(char::is_control)
}

/// Issues the tokens of a login whose credentials have been checked.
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
        confirmation: bind::confirmation(
            context,
            client,
            subject,
            settings.token.binding,
            &Confirmation::default(),
        )?,
        now: context.platform.now(),
    };
    let limit = settings
        .token
        .max_logins
        .map(|max| LoginLimit { holder: holder(context, client, subject), max: max as usize });
    mint.start_family(limit).await?;
    match settings
        .token
        .reuse()
        .filter(|_| !has_user && mint.family.is_none() && mint.refresh.is_none())
    {
        Some(window) => mint.cached_or_new_reply(scope, window).await,
        None => mint.reply(scope.clone(), scope, 0),
    }
}

/// The digest under which a login counts towards `token.max_logins`.
fn holder(context: Context, client: &Client, subject: Subject) -> Digest {
    let Name(client) =
        Name::client(context.endpoint.realm.policy.as_deref(), &client.principal.name);
    match subject {
        Subject::Client(_) => digest_of(&[b"logins", &client]),
        Subject::User(name, None) => digest_of(&[b"logins", &client, name.as_bytes()]),
        // The user service may accept a name in any letter case, which must not multiply the limit.
        Subject::User(name, Some(_)) => digest_of(&[b"logins", &client, fold(name).as_bytes()]),
    }
}
