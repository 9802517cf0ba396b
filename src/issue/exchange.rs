//! Token exchange (RFC 8693): a service trades its caller's token for a token with which to call
//! the next service.

use std::time::Duration;

use serde_json::{Value, json};

use super::{
    Format, TokenSettings, bind,
    mint::{ACCESS_TOKEN_TYPE, Mint, Subject},
    target,
};
use crate::{
    context::Context,
    error::{Code, Error, Reason, TokenError},
    principal::{Client, Exchange},
    request::Request,
    response::Reply,
    time::Lifetime,
    token::{BearerToken, FROM_ISSUER, VIA_CLAIM},
    trust::VerifiedToken,
};

const JWT_TYPE: &str = "urn:ietf:params:oauth:token-type:jwt";

/// The most clients that may have held a grant before. Each client makes the token longer.
const MAX_CHAIN: usize = 8;

pub async fn answer(context: Context<'_>, client: &Client) -> Result<Reply, Error> {
    let Context { endpoint, request, platform, .. } = context;
    let exchange = client
        .exchange
        .as_ref()
        .ok_or_else(|| Code::UnauthorizedClient.because("this client may not exchange tokens"))?;
    let (settings, id) = (endpoint.settings(Some(client)), &client.principal.name);
    check_types(request, settings.token.format)?;
    let bearer = active_subject(context, exchange).await.map_err(|it| it.into_error(invalid))?;

    let had = Some(bearer.scope()).filter(|scope| !scope.is_empty());
    let scope = settings
        .scope
        .decide_refresh(request.scope()?.as_ref(), had.as_ref(), &client.principal.roles)
        .granted?;
    let now = platform.now();
    let lifetime = match bearer.expires_at() {
        end if end <= now => return Err(invalid(Reason::Expired)),
        end if end < settings.token.lifetime.end(now) => Lifetime::of(end.duration_since(now)),
        _ => settings.token.lifetime,
    };

    let user_source;
    let (subject, family, via, earlier_actors) = match &bearer {
        BearerToken::Own(own_token) => {
            let (grant_info, claims) = (
                own_token.grant(),
                &own_token.access().ok_or_else(|| invalid(Reason::WrongType))?.claims,
            );
            if claims
                .extras
                .get("may_act")
                .is_some_and(|it| it.get("sub").is_none_or(|sub| sub != id))
            {
                return Err(invalid(Reason::WrongClient));
            }
            let subject = grant_info
                .user
                .map_or(Subject::Client(&claims.sub), |name| Subject::User(name, grant_info.from));
            let via = Vec::from_iter(
                grant_info.chain().map(|(client, since)| json!([client, since.seconds()])),
            );
            // `act` names earlier actors only in an exchanged token, or in a JWT forwarded for a
            // trusted issuer's token. In any other token it is a fixed claim from `token.claims`.
            let has_actors = claims.extras.contains_key(VIA_CLAIM)
                || grant_info.from.is_some_and(|it| it.starts_with(FROM_ISSUER));
            let actors = claims.extras.get("act").filter(|_| has_actors);
            (subject, grant_info.family, via, actors.cloned())
        }
        BearerToken::Foreign(VerifiedToken { issuer, token }) => {
            let name = token.subject.as_deref().ok_or_else(|| invalid(Reason::Malformed))?;
            user_source = [FROM_ISSUER, &issuer.name].concat();
            if token.may_act.as_ref().is_some_and(|sub| sub != id) {
                return Err(invalid(Reason::WrongClient));
            }
            (
                Subject::User(name, Some(&user_source)),
                None,
                vec![json!([null, token.issued_at.seconds()])],
                token.actor.as_ref().map(|name| json!({"sub": name})),
            )
        }
    };
    if via.len() > MAX_CHAIN {
        return Err(Error::invalid_request("the subject token has been exchanged too often")
            .with_reason(Reason::TooLarge));
    }
    // RFC 8693 §4.1.
    let act =
        [("sub", Value::from(id.as_str()))].into_iter().chain(earlier_actors.map(|it| ("act", it)));
    // A bound token is exchanged only by its holder, or else an exchange would free a stolen one.
    let confirmation =
        bind::confirmation(context, client, subject, settings.token.binding, bearer.confirmation())
            .map_err(|error| {
                if error.reason() == Reason::NoProof && bearer.confirmation().binds() {
                    invalid(Reason::NoProof)
                } else {
                    error
                }
            })?;
    bind::require_same(bearer.confirmation(), &confirmation).map_err(invalid)?;
    let mut mint = Mint {
        confirmation,
        context,
        client,
        subject,
        exchanged: vec![("act", crate::json::map_of(act).into()), (VIA_CLAIM, via.into())],
        settings: &TokenSettings { lifetime, ..settings.token.clone() },
        origin: None,
        target: target::requested(request, &settings.token)?,
        refresh: None,
        family,
        now,
    };
    mint.start_family(None).await?;
    mint.reply(scope, None, 0)
}

/// Refuses token types that the filter cannot accept or issue, and any `actor_token`.
fn check_types(request: &Request, format: Format) -> Result<(), Error> {
    let is_made = |kind| kind == ACCESS_TOKEN_TYPE || kind == JWT_TYPE && format == Format::Jwt;
    let complaint =
        if ![ACCESS_TOKEN_TYPE, JWT_TYPE].contains(&request.require("subject_token_type")?) {
            "subject_token_type must be that of an access token or a JWT"
        } else if !request.get("requested_token_type").is_none_or(is_made) {
            "only an access token can be requested"
        } else if request.get("actor_token").is_some() {
            "the client is the actor; send no actor_token"
        } else {
            return Ok(());
        };
    Err(Error::invalid_request(complaint))
}

/// Returns the subject token if it is authentic and this client may exchange it. Token exchange
/// does not use cached answers from etcd or from introspection.
async fn active_subject(
    context: Context<'_>,
    exchange: &Exchange,
) -> Result<BearerToken, TokenError> {
    let (verifier, token) = (context.verifier(), context.request.require("subject_token")?);
    let bearer =
        verifier.bearer(token, &exchange.issuers, context.platform.now(), Duration::ZERO).await?;
    Reason::WrongAudience.unless(bearer.is_for(&exchange.audiences))?;
    match &bearer {
        BearerToken::Own(own_token) => {
            Reason::UnknownIssuer.unless(exchange.takes_own)?;
            verifier.check_active(own_token, &context.endpoint.realm).await?;
        }
        BearerToken::Foreign(verified) => {
            // A guard accepts an introspection answer without an audience. Token exchange does not,
            // because only the audience says which client may exchange the token.
            Reason::WrongAudience.unless(verified.token.audiences.is_some())?;
            verifier.check_foreign(verified, &context.endpoint.realm)?;
            verifier.check_names(|| bearer.names(&context.endpoint.realm)).await?;
        }
    }
    Ok(bearer)
}

/// RFC 8693 §2.2.2.
fn invalid(reason: Reason) -> Error {
    Error::invalid_request(
        "the subject token is invalid, expired, revoked or not meant for this client",
    )
    .with_reason(reason)
}
