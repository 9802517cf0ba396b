//! `issue` mode: the filter is the authorization server.

mod claims;

use std::rc::Rc;

pub use claims::{Audience, RESERVED_CLAIMS};
use serde_json::{Map, Value};

use crate::{
    Config, Error, Platform,
    endpoint::{Endpoint, grant},
    keys::Key,
    request::Request,
    response::{Reply, Token},
    time::Lifetime,
};

/// The `token` settings in force.
pub struct TokenSettings {
    pub lifetime: Lifetime,
    pub audience: Audience,
    /// Always there on an `issue` endpoint.
    pub key: Option<Rc<Key>>,
    pub claims: Map<String, Value>,
}

pub fn answer(
    config: &Config,
    endpoint: &Endpoint,
    request: &Request,
    platform: &dyn Platform,
) -> Result<Reply, Error> {
    let grant_type = request.require("grant_type")?;
    endpoint.require_grant(grant_type)?;
    let client = endpoint.realm.authenticate(request, platform)?;
    client.require_grant(grant_type)?;
    let principal = match grant_type {
        grant::PASSWORD => {
            let (name, password) = (request.require("username")?, request.require("password")?);
            &config.users.authenticate(name, password, platform)?.principal
        }
        _ => &client.principal,
    };
    let settings = endpoint.settings(Some(client));
    let scope = settings.scope.decide(request.scope()?.as_ref(), &principal.roles).granted?;
    let now = platform.now();
    let claims = claims::Claims {
        iss: config.issuer.as_str().into(),
        sub: principal.name.as_str().into(),
        aud: std::borrow::Cow::Borrowed(&settings.token.audience),
        client_id: client.principal.name.as_str().into(),
        iat: now.0 / 1000,
        exp: settings.token.lifetime.end(now).seconds(),
        jti: claims::new_id(platform)?,
        scope: scope.as_ref().map(|scope| scope.as_str().into()),
        tw_policy: endpoint.realm.policy.as_deref().map(Into::into),
        extras: std::borrow::Cow::Borrowed(&settings.token.claims),
    };
    let key =
        settings.token.key.as_ref().ok_or_else(|| Error::internal("there is no signing key"))?;
    let token = Token::bearer(key.sign_jwt(claims)?, settings.token.lifetime, scope, now);
    Ok(Reply::private(200, settings.response.write(&token)))
}
