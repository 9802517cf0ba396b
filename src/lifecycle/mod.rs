//! What can be done with a token after its issue, and the document that says where.

mod introspect;
pub mod metadata;
mod revoke;

pub use introspect::introspect;
pub use revoke::revoke;
use serde_json::Value;

use crate::{
    Config, Platform,
    issue::{Claims, OpaqueToken, RefreshToken, SINCE_CLAIM, StoredRefresh, USER_CLAIM},
    keys,
    principal::{Client, Realm},
    store::FamilyId,
    time::Timestamp,
};

/// A token that this issuer made. It may have expired or been revoked.
pub enum Presented {
    Access(OpaqueToken<'static>),
    Refresh(RefreshToken),
}

/// Whose a token is.
struct Holder<'a> {
    policy: Option<&'a str>,
    client: &'a str,
    user: Option<&'a str>,
    family: Option<FamilyId>,
    expires_at: Timestamp,
}

impl Presented {
    /// Every format names itself, so `token_type_hint` is not needed to find a token.
    pub fn open(token: &str, config: &Config, platform: &dyn Platform) -> Option<Self> {
        Some(Self::open_dated(token, config, platform)?.0)
    }

    /// With the time of the login that it comes from.
    fn open_dated(
        token: &str,
        config: &Config,
        platform: &dyn Platform,
    ) -> Option<(Self, Timestamp)> {
        let Config { keys, issuer, .. } = config;
        let jwt = || {
            let claims = keys::verify_jwt::<Claims>(token, keys, platform)
                .filter(|claims| claims.iss == *issuer)?;
            let expires_at =
                claims.exp.map_or(Timestamp::NEVER, |exp| Timestamp(exp.saturating_mul(1000)));
            // An earlier release's does not say, and is then held to the user's standing too.
            let is_users = claims.extras.get(USER_CLAIM).and_then(Value::as_bool);
            let has_namesake = || config.users.directory.get(&claims.sub).is_some();
            let has_user = claims.sub != claims.client_id || is_users.unwrap_or_else(has_namesake);
            Some(OpaqueToken { has_user, expires_at, claims })
        };
        if let Some(stored) = keys::unseal::<StoredRefresh>(token, keys, issuer) {
            let since = stored.since();
            return Some((Self::Refresh(stored.token), since));
        }
        let token: OpaqueToken = keys::unseal(token, keys, issuer).or_else(jwt)?;
        let since = token.claims.extras.get(SINCE_CLAIM).and_then(Value::as_u64);
        let since = Timestamp(since.unwrap_or(token.claims.iat).saturating_mul(1000));
        Some((Self::Access(token), since))
    }

    fn holder(&self) -> Holder<'_> {
        match self {
            Self::Access(OpaqueToken { claims, has_user, expires_at }) => Holder {
                policy: claims.tw_policy.as_deref(),
                client: &claims.client_id,
                user: has_user.then_some(&claims.sub),
                family: claims.tw_family,
                expires_at: *expires_at,
            },
            Self::Refresh(token) => Holder {
                policy: token.policy.as_deref(),
                client: &token.client,
                user: token.user.as_deref(),
                family: token.family,
                expires_at: token.expires_at,
            },
        }
    }
}

impl Holder<'_> {
    fn is_open_to(&self, caller: &Client, realm: &Realm) -> bool {
        self.policy == realm.policy.as_deref()
            && (caller.can_introspect || self.client == caller.principal.name)
    }
}
