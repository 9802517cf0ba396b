//! `issue` mode: the filter is the authorization server.

mod claims;
mod login;
mod mint;
mod origin;
mod refresh;
mod rotation;
mod target;

use std::rc::Rc;

pub use claims::{Audience, Claims, OpaqueToken, RESERVED_CLAIMS, RefreshToken};
pub(crate) use claims::{SINCE_CLAIM, StoredRefresh, USER_CLAIM};
use serde_json::{Map, Value};

use crate::{
    Error,
    endpoint::grant,
    keys::{JwtType, Key},
    response::Reply,
    service::Context,
    time::Lifetime,
};

/// The `token` settings in force.
#[derive(Clone)]
#[non_exhaustive]
pub struct TokenSettings {
    pub format: Format,
    pub lifetime: Lifetime,
    pub audience: Audience,
    /// Always there on an `issue` endpoint.
    pub key: Option<Rc<Key>>,
    pub claims: Map<String, Value>,
    pub refresh: Option<RefreshSettings>,
    pub typ: JwtType,
    /// The audiences that a request may ask for.
    pub resources: Option<Vec<String>>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Format {
    #[default]
    Jwt,
    Opaque,
}

#[derive(Clone, Copy, Debug)]
pub struct RefreshSettings {
    /// Of each refresh token, from its own issue.
    pub lifetime: Lifetime,
    pub max_count: Option<u32>,
    pub grace: u64,
    /// It was set on a client or a policy, and so covers `client_credentials` too.
    pub covers_clients: bool,
}

impl TokenSettings {
    pub fn refresh_for(&self, has_user: bool) -> Option<RefreshSettings> {
        self.refresh.filter(|refresh| has_user || refresh.covers_clients)
    }
}

pub async fn answer(context: Context<'_>) -> Result<Reply, Error> {
    let grant_type = context.request.require("grant_type")?;
    context.endpoint.require_grant(grant_type)?;
    let client = context.authenticate()?;
    client.require_grant(grant_type)?;
    match grant_type {
        grant::REFRESH_TOKEN => refresh::answer(context, client).await,
        grant::PASSWORD => login::password(context, client).await,
        _ => login::client_credentials(context, client).await,
    }
}
