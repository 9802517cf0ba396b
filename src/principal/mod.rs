//! Principals: the clients and users in the configuration, and how they are authenticated.

mod client;
mod guessing;
mod password;
mod secretless;
mod throttle;
mod user;
mod user_service;

use std::collections::HashMap;

pub use client::{Client, Credential, Realm};
pub(crate) use guessing::{Guess, GuessLimit};
use ipnet::IpNet;
pub use password::{Password, PasswordHash};
pub use secretless::Exchange;
pub(crate) use secretless::{Federation, Identities, Identity, SecretlessAuth};
pub use throttle::Throttle;
pub use user::{User, Users};
pub(crate) use user_service::{Login, UserService};

pub use crate::digest::{Digest, digest};
use crate::{Platform, error::Reason, scope::Scope, text::fold_case, time::Timestamp};

/// What clients and users have in common.
pub struct Principal {
    pub name: String,
    pub roles: Scope,
    pub enabled: bool,
    pub expires_at: Timestamp,
    /// Tokens from logins before this time are revoked.
    pub(crate) revoked_before: Timestamp,
    /// The addresses that the principal may call from. An empty list allows any address.
    pub allowed_ips: Vec<IpNet>,
}

impl Principal {
    /// Whether the principal is enabled and has not expired.
    pub fn is_active(&self, platform: &dyn Platform) -> bool {
        self.enabled && (self.expires_at == Timestamp::NEVER || platform.now() < self.expires_at)
    }

    /// Whether tokens from a login at this time are unaffected by `revoked_before`.
    pub(crate) fn accepts_login_at(&self, since: Timestamp) -> bool {
        since >= self.revoked_before
    }

    /// Whether the principal is active, and the request comes from an allowed address.
    pub fn is_allowed(&self, platform: &dyn Platform) -> bool {
        self.check_allowed(platform).is_ok()
    }

    pub(crate) fn check_allowed(&self, platform: &dyn Platform) -> Result<(), Reason> {
        let allowed = |peer: std::net::IpAddr| {
            self.allowed_ips.iter().any(|net| net.contains(&peer.to_canonical()))
        };
        Reason::Disabled.unless(self.is_active(platform))?;
        Reason::WrongAddress
            .unless(self.allowed_ips.is_empty() || platform.peer().is_some_and(allowed))
    }
}

/// Principals by name.
pub struct Directory<T> {
    by_name: HashMap<String, T>,
    /// Maps each [`fold`]ed name to the listed name, or to `None` if several names fold alike.
    folded_names: HashMap<String, Option<String>>,
}

impl<T> Default for Directory<T> {
    fn default() -> Self {
        Self { by_name: HashMap::new(), folded_names: HashMap::new() }
    }
}

impl<T> Directory<T> {
    /// Returns false if the name was already taken.
    pub fn insert(&mut self, name: &str, principal: T) -> bool {
        self.folded_names
            .entry(fold(name))
            .and_modify(|only| *only = None)
            .or_insert_with(|| Some(name.into()));
        self.by_name.insert(name.to_owned(), principal).is_none()
    }

    pub fn get(&self, name: &str) -> Option<&T> {
        self.by_name.get(name)
    }

    pub fn all(&self) -> impl ExactSizeIterator<Item = &T> {
        self.by_name.values()
    }

    pub fn is_empty(&self) -> bool {
        self.by_name.is_empty()
    }

    /// Whether a listed name equals `name` apart from letter case and surrounding whitespace or
    /// control characters. Many servers accept `ADA ` for `ada`, who may be disabled here.
    pub fn has_similar(&self, name: &str) -> bool {
        self.folded_names.contains_key(&fold(name))
    }

    /// The listed name that differs from `name` in letter case at most. Returns `None` if there is
    /// no such name, or if several listed names fold alike.
    pub fn listed_as(&self, name: &str) -> Option<&str> {
        let only = self.folded_names.get(&fold(name))?.as_deref();
        only.filter(|listed| fold_case(listed) == fold_case(name))
    }
}

/// Normalizes a name for loose comparison: trims whitespace and control characters, and folds
/// letter case.
pub(crate) fn fold(name: &str) -> String {
    fold_case(name.trim_matches(|c: char| c.is_whitespace() || c.is_control()))
}
