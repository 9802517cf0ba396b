//! The contents of the filter's tokens. These formats are persistent: every later release must be
//! able to read what an earlier release wrote.

use std::borrow::Cow;

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use serde::{Deserialize, Deserializer, Serialize, de};
use serde_json::{Map, Value, json};

use crate::{
    Error, Platform,
    keys::{Confirmation, Sealed},
    scope::Scope,
    store::FamilyId,
    time::Timestamp,
};

/// Names that `token.claims` may not use: the filter's own claims, and names that have a meaning to
/// verifiers or in an introspection response.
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

/// Whether `sub` is a user rather than a client, in a JWT that would otherwise be ambiguous.
pub(crate) const USER_CLAIM: &str = "tw_user";

/// Where a user who is not listed comes from: [`FROM_USER_SERVICE`], or [`FROM_ISSUER`] followed by
/// a trusted issuer's name.
pub(crate) const FROM_CLAIM: &str = "tw_from";
pub(crate) const FROM_USER_SERVICE: &str = "user_service";
pub(crate) const FROM_ISSUER: &str = "issuer:";

/// In an exchanged token: the clients that held the grant before, oldest first. Each comes with the
/// time, in seconds, at which it got the grant.
pub(crate) const VIA_CLAIM: &str = "tw_via";

/// In a bound token: that the filter has set its `cnf`, which `token.claims` could also do.
pub(crate) const BOUND_CLAIM: &str = "tw_bound";

/// More claims that the filter sets. They are not in [`RESERVED_CLAIMS`], because configurations
/// that earlier releases accepted may have them in `token.claims`.
pub(crate) const OWN_CLAIMS: [&str; 5] =
    [SINCE_CLAIM, USER_CLAIM, FROM_CLAIM, VIA_CLAIM, BOUND_CLAIM];

/// The `aud` claim, which is a string or a list of strings.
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

    /// Returns `None` if `names` is empty.
    pub(crate) fn of(mut names: Vec<String>) -> Option<Self> {
        if names.len() > 1 { Some(Self::Many(names)) } else { names.pop().map(Self::One) }
    }
}

/// The claims of an access token (RFC 9068 §2.2).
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
    /// The policy that the token was issued under; absent for the ACL.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tw_policy: Option<Cow<'a, str>>,
    #[serde(default, deserialize_with = "one_or_listed", skip_serializing_if = "Option::is_none")]
    pub tw_family: Option<FamilyId>,
    #[serde(flatten)]
    pub extras: Cow<'a, Map<String, Value>>,
}

impl Claims<'_> {
    /// Binds the token. Its family is then written as a list of one or none. Earlier releases cannot
    /// read that, and so refuse the token instead of taking it for a bearer token.
    pub(crate) fn bind(&mut self, confirmation: &Confirmation) {
        let family = Vec::from_iter(self.tw_family.take().map(String::from));
        let claims = [
            ("cnf", json!(confirmation)),
            (BOUND_CLAIM, true.into()),
            ("tw_family", family.into()),
        ];
        self.extras.to_mut().extend(claims.map(|(name, value)| (name.into(), value)));
    }

    pub(crate) fn unbind(&mut self) {
        if self.extras.to_mut().remove(BOUND_CLAIM).is_some() {
            self.extras.to_mut().remove("cnf");
        }
    }

    pub(crate) fn confirmation(&self) -> Confirmation {
        let claim = self.extras.get("cnf").filter(|_| self.extras.contains_key(BOUND_CLAIM));
        claim.and_then(Confirmation::read).unwrap_or_default()
    }
}

fn one_or_listed<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<FamilyId>, D::Error> {
    let value = match Value::deserialize(deserializer)? {
        Value::Array(mut list) => list.pop().unwrap_or_default(),
        one => one,
    };
    match value {
        Value::Null => Ok(None),
        Value::String(id) => id.try_into().map(Some).map_err(de::Error::custom),
        _ => Err(de::Error::custom("not a family's id")),
    }
}

/// One of the filter's own access tokens. An opaque token is this, sealed. A verified JWT is
/// converted to it.
#[derive(Serialize, Deserialize)]
pub struct OwnAccessToken<'a> {
    pub claims: Claims<'a>,
    /// Whether `sub` is a user rather than a client.
    pub has_user: bool,
    pub expires_at: Timestamp,
}

impl Sealed for OwnAccessToken<'_> {
    const PREFIX: &'static str = "twa1_";
}

/// The sealed contents of a refresh token, as of version 1 of the format.
#[derive(Serialize, Deserialize)]
pub struct RefreshToken {
    pub policy: Option<String>,
    pub client: String,
    pub user: Option<String>,
    /// The scope that was granted at the family's login.
    pub scope: Option<Scope>,
    /// `None` if the token was issued without a store.
    pub family: Option<FamilyId>,
    /// How many refreshes came before this token.
    pub generation: u32,
    pub issued_at: Timestamp,
    pub expires_at: Timestamp,
}

impl Sealed for RefreshToken {
    const PREFIX: &str = "twr1_";
}

/// A refresh token with the fields that later format versions have added. A version only adds
/// fields, so that a replica of an earlier release can read the token during an update.
#[derive(Serialize, Deserialize)]
pub(crate) struct StoredRefresh {
    #[serde(flatten)]
    pub token: RefreshToken,
    /// Absent in version 1.
    #[serde(default)]
    pub version: u8,
    /// Present from version 2 on.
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
    /// Whether `user_service` checked the password.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub by_user_service: bool,
    // The remaining fields are the settings at the time of the login. They are used if the endpoint
    // is no longer in the configuration.
    pub audience: Audience,
    pub opaque: bool,
    /// This and `refresh_lifetime` are in milliseconds. `None` means that the token never expires.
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

/// The refresh token of a bound access token, which is version 3. Earlier releases cannot read it,
/// since its contents are nested. They would refresh it into a bearer token.
#[derive(Serialize, Deserialize)]
pub(crate) struct BoundRefresh {
    pub version: u8,
    pub cnf: Confirmation,
    pub token: RefreshToken,
    pub origin: Origin,
}

impl Sealed for BoundRefresh {
    const PREFIX: &str = RefreshToken::PREFIX;
}

/// A random value for the `jti` claim.
pub fn new_id(platform: &dyn Platform) -> Result<String, Error> {
    Ok(BASE64_URL_SAFE_NO_PAD.encode(platform.random::<16>()?))
}
