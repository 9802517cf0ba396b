//! The tokens that an `issue` endpoint makes.

use std::{rc::Rc, time::Duration};

use serde_json::{Map, Value};

use crate::{
    binding::Binding,
    keys::{JwtType, Key},
    time::Lifetime,
    token::Audience,
};

/// The `token` settings in force.
#[derive(Clone)]
#[non_exhaustive]
pub struct TokenSettings {
    pub format: Format,
    pub lifetime: Lifetime,
    pub audience: Audience,
    /// The signing key. Always present on an `issue` endpoint.
    pub key: Option<Rc<Key>>,
    pub claims: Map<String, Value>,
    pub refresh: Option<RefreshSettings>,
    pub typ: JwtType,
    /// The audiences that a request may ask for.
    pub resources: Option<Vec<String>>,
    /// How long a token response may be reused, in milliseconds.
    pub reuse: Option<u64>,
    /// How many families one user may have at one client.
    pub max_logins: Option<u32>,
    pub binding: Binding,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Format {
    #[default]
    Jwt,
    Opaque,
}

#[derive(Clone, Copy, Debug)]
pub struct RefreshSettings {
    /// The lifetime of each refresh token, counted from when that token was issued.
    pub lifetime: Lifetime,
    pub max_count: Option<u32>,
    /// How long a used refresh token still works, in milliseconds.
    pub grace: u64,
    /// `refresh` was set on a client or a policy, so it applies to `client_credentials` too.
    pub covers_clients: bool,
}

impl RefreshSettings {
    pub(crate) fn grace(&self) -> Duration {
        Duration::from_millis(self.grace)
    }
}

impl TokenSettings {
    pub(crate) fn reuse(&self) -> Option<Duration> {
        self.reuse.map(Duration::from_millis)
    }

    pub fn refresh_for(&self, has_user: bool) -> Option<RefreshSettings> {
        self.refresh.filter(|refresh| has_user || refresh.covers_clients)
    }
}
