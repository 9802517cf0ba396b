//! What tokens say. These are stored formats: what one release wrote, every later one must read.

use std::borrow::Cow;

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::{Error, Platform, keys::Sealed, scope::Scope, store::FamilyId, time::Timestamp};

/// Names that `token.claims` may not take: ours, and those that verifiers or introspection own.
pub const RESERVED_CLAIMS: [&str; 14] = [
    "iss",
    "sub",
    "aud",
    "client_id",
    "iat",
    "exp",
    "nbf",
    "jti",
    "scope",
    "tw_policy",
    "tw_family",
    "active",
    "token_type",
    "username",
];

/// In an access token from a refresh: the time of its family's login, in seconds.
pub(crate) const SINCE_CLAIM: &str = "tw_since";

/// Whether `sub` is a user, where a JWT would leave that in doubt.
pub(crate) const USER_CLAIM: &str = "tw_user";

/// In a token whose user is not listed: [`FROM_USER_SERVICE`], or `issuer:` and a trusted issuer's name.
pub(crate) const FROM_CLAIM: &str = "tw_from";
pub(crate) const FROM_USER_SERVICE: &str = "user_service";
pub(crate) const FROM_ISSUER: &str = "issuer:";

/// In an exchanged token: each client that held the grant before, with the time in seconds at which
/// it got it, the first one first.
pub(crate) const VIA_CLAIM: &str = "tw_via";

/// Released configurations may have these in `token.claims`, so they cannot be refused as reserved.
pub(crate) const OWN_CLAIMS: [&str; 4] = [SINCE_CLAIM, USER_CLAIM, FROM_CLAIM, VIA_CLAIM];

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Audience {
    One(String),
    Many(Vec<String>),
}

impl Audience {
    pub fn names(&self) -> &[String] {
        match self {
            Self::One(one) => std::slice::from_ref(one),
            Self::Many(many) => many,
        }
    }

    /// `None` for no names.
    pub(crate) fn of(mut names: Vec<String>) -> Option<Self> {
        if names.len() > 1 { Some(Self::Many(names)) } else { names.pop().map(Self::One) }
    }
}

/// An access token (RFC 9068 §2.2).
#[derive(Clone, Serialize, Deserialize)]
pub struct Claims<'a> {
    pub iss: Cow<'a, str>,
    pub sub: Cow<'a, str>,
    pub aud: Cow<'a, Audience>,
    pub client_id: Cow<'a, str>,
    pub iat: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub exp: Option<u64>,
    pub jti: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub scope: Option<Cow<'a, str>>,
    /// The policy that issued it; absent for the ACL.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tw_policy: Option<Cow<'a, str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tw_family: Option<FamilyId>,
    #[serde(flatten)]
    pub extras: Cow<'a, Map<String, Value>>,
}

#[derive(Serialize, Deserialize)]
pub struct OpaqueToken<'a> {
    pub claims: Claims<'a>,
    pub has_user: bool,
    pub expires_at: Timestamp,
}

impl Sealed for OpaqueToken<'_> {
    const PREFIX: &'static str = "twa1_";
}

#[derive(Serialize, Deserialize)]
pub struct RefreshToken {
    pub policy: Option<String>,
    pub client: String,
    pub user: Option<String>,
    /// What the family was first granted.
    pub scope: Option<Scope>,
    /// `None` if it was issued without a store.
    pub family: Option<FamilyId>,
    /// How many refreshes came before it.
    pub generation: u32,
    pub issued_at: Timestamp,
    pub expires_at: Timestamp,
}

impl Sealed for RefreshToken {
    const PREFIX: &str = "twr1_";
}

/// A refresh token with all that its version holds. Each version only adds members, so that a
/// replica of an earlier release can read it during an update.
#[derive(Serialize, Deserialize)]
pub(crate) struct StoredRefresh {
    #[serde(flatten)]
    pub token: RefreshToken,
    /// Absent in version 1.
    #[serde(default)]
    pub version: u8,
    /// From version 2.
    pub origin: Option<Origin>,
}

/// Where and when a family began.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Origin {
    /// A digest of the endpoint's path and hosts.
    pub endpoint: String,
    /// The time of the login.
    pub since: Timestamp,
    /// What the login asked for with `resource` or `audience`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub target: Option<Audience>,
    /// `user_service` checked the password.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub by_user_service: bool,
    // The settings of that time, for when the endpoint is no longer in the configuration.
    pub audience: Audience,
    pub opaque: bool,
    /// Both in milliseconds, and `None` for never.
    pub lifetime: Option<u64>,
    pub refresh_lifetime: Option<u64>,
    pub max_count: Option<u32>,
}

impl StoredRefresh {
    pub fn new(token: RefreshToken, origin: Origin) -> Self {
        Self { token, version: 2, origin: Some(origin) }
    }
}

impl Sealed for StoredRefresh {
    const PREFIX: &str = RefreshToken::PREFIX;
}

pub fn new_id(platform: &dyn Platform) -> Result<String, Error> {
    Ok(BASE64_URL_SAFE_NO_PAD.encode(platform.random::<16>()?))
}
