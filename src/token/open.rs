//! Opening one of the filter's own tokens: authenticating its text and reading its contents. Each
//! format can be recognized from the text, so no `token_type_hint` is needed.

use serde_json::Value;

use super::{
    BoundRefresh, Claims, FROM_CLAIM, FROM_ISSUER, FROM_USER_SERVICE, Origin, OwnAccessToken,
    RefreshToken, SINCE_CLAIM, StoredRefresh, TokenVerifier, USER_CLAIM, VIA_CLAIM,
};
use crate::{
    cache::size_of_texts,
    error::Reason,
    keys::{self, Confirmation, Sealed},
    principal::{Client, Realm},
    store::FamilyId,
    time::Timestamp,
    trust::Jwt,
};

/// The contents of an authentic token that the filter issued. It may have expired or been revoked.
pub enum Presented {
    Access(OwnAccessToken<'static>),
    Refresh(RefreshToken),
}

/// An opened token, with its family's origin if the token records that.
pub(crate) struct OwnToken {
    pub token: Presented,
    /// Only a refresh token of version 2 or later has an origin.
    pub origin: Option<Origin>,
    /// For a refresh token, this is what the access token that came with it is bound to.
    pub confirmation: Confirmation,
}

/// What access tokens and refresh tokens both say about their grant.
pub(crate) struct GrantInfo<'a> {
    pub policy: Option<&'a str>,
    pub client: &'a str,
    pub user: Option<&'a str>,
    pub family: Option<FamilyId>,
    /// Where a user who is not listed comes from. See [`FROM_CLAIM`].
    pub from: Option<&'a str>,
    /// See [`VIA_CLAIM`].
    via: &'a [Value],
    /// The time of the login or the exchange, as far as the token tells.
    pub since: Timestamp,
    pub expires_at: Timestamp,
}

impl TokenVerifier<'_> {
    /// Unseals or verifies a token of any kind. Fails unless the filter issued it.
    pub fn open(self, text: &str) -> Result<OwnToken, Reason> {
        // A damaged sealed token cannot be told from one that another key has sealed.
        let access = if text.starts_with(RefreshToken::PREFIX) {
            return self.unseal_refresh(text).ok_or(Reason::UnknownKey);
        } else if text.starts_with(OwnAccessToken::PREFIX) {
            keys::unseal(text, self.keys, self.issuer).ok_or(Reason::UnknownKey)?
        } else {
            self.open_jwt(text)?
        };
        Ok(OwnToken {
            confirmation: access.claims.confirmation(),
            token: Presented::Access(access),
            origin: None,
        })
    }

    fn unseal_refresh(self, text: &str) -> Option<OwnToken> {
        let (token, origin, confirmation) = match keys::unseal(text, self.keys, self.issuer) {
            Some(StoredRefresh { token, origin, .. }) => (token, origin, Confirmation::default()),
            None => {
                let BoundRefresh { token, origin, cnf, .. } =
                    keys::unseal(text, self.keys, self.issuer)?;
                (token, Some(origin), cnf)
            }
        };
        Some(OwnToken { token: Presented::Refresh(token), origin, confirmation })
    }

    pub fn open_refresh(self, text: &str) -> Result<OwnToken, Reason> {
        let own_token = self.open(text)?;
        Reason::WrongType.unless(own_token.access().is_none())?;
        Ok(own_token)
    }

    fn open_jwt(self, text: &str) -> Result<OwnAccessToken<'static>, Reason> {
        let is_another_issuers =
            || Jwt::read(text).is_some_and(|jwt| jwt.claims.text("iss") != Some(self.issuer));
        let claims = keys::check_jwt::<Claims>(text, self.keys, self.platform)
            .map_err(|reason| if is_another_issuers() { Reason::UnknownIssuer } else { reason })?;
        Reason::UnknownIssuer.unless(claims.iss == self.issuer)?;
        let expires_at = claims.exp.map_or(Timestamp::NEVER, Timestamp::of_seconds);
        // A JWT from an earlier release has no `USER_CLAIM`. If a listed user has the name in
        // `sub`, the JWT is taken to be that user's, so that disabling the user ends it too.
        let is_users = claims.extras.get(USER_CLAIM).and_then(Value::as_bool);
        let is_listed_user = || self.users.get(&claims.sub).is_some();
        let sub_is_not_client =
            claims.sub != claims.client_id && !claims.extras.contains_key(VIA_CLAIM);
        let has_user = sub_is_not_client || is_users.unwrap_or_else(is_listed_user);
        Ok(OwnAccessToken { has_user, expires_at, claims })
    }
}

impl OwnToken {
    pub fn access(&self) -> Option<&OwnAccessToken<'static>> {
        match &self.token {
            Presented::Access(token) => Some(token),
            Presented::Refresh(_) => None,
        }
    }

    /// Prepares an access token for the cache, by dropping the claims that have no bearing on
    /// whether it is active. Returns about how many bytes are left.
    pub fn shrink(&mut self) -> usize {
        let since = self.grant().since;
        let Presented::Access(OwnAccessToken { claims, .. }) = &mut self.token else { return 0 };
        (claims.iss, claims.jti, claims.iat) = ("".into(), String::new(), since.0 / 1000);
        let extras = claims.extras.to_mut();
        let kept = [FROM_CLAIM, VIA_CLAIM].into_iter().filter_map(|name| extras.remove_entry(name));
        *extras = crate::json::map_of(Vec::from_iter(kept));
        let extras = if extras.is_empty() { 0 } else { 512 };
        let names = [&claims.sub, &claims.client_id].into_iter().chain(&claims.scope);
        let audiences = claims.aud.names().iter().map(String::as_str);
        312 + extras
            + size_of_texts(names.chain(&claims.tw_policy).map(|it| &**it).chain(audiences))
    }

    pub fn grant(&self) -> GrantInfo<'_> {
        match &self.token {
            Presented::Access(OwnAccessToken { claims, has_user, expires_at }) => {
                let since = claims.extras.get(SINCE_CLAIM).and_then(Value::as_u64);
                GrantInfo {
                    policy: claims.tw_policy.as_deref(),
                    client: &claims.client_id,
                    user: has_user.then_some(&claims.sub),
                    family: claims.tw_family,
                    from: claims.extras.get(FROM_CLAIM).and_then(Value::as_str),
                    via: claims
                        .extras
                        .get(VIA_CLAIM)
                        .and_then(Value::as_array)
                        .map_or(&[], Vec::as_slice),
                    since: Timestamp::of_seconds(since.unwrap_or(claims.iat)),
                    expires_at: *expires_at,
                }
            }
            Presented::Refresh(token) => GrantInfo {
                policy: token.policy.as_deref(),
                client: &token.client,
                user: token.user.as_deref(),
                family: token.family,
                from: self
                    .origin
                    .as_ref()
                    .filter(|it| it.by_user_service)
                    .map(|_| FROM_USER_SERVICE),
                via: &[],
                since: self.origin.as_ref().map_or(token.issued_at, |origin| origin.since),
                expires_at: token.expires_at,
            },
        }
    }
}

impl<'a> GrantInfo<'a> {
    /// Each client that has held the grant, with the time at which it got the grant. The token's
    /// own client comes last. A trusted issuer's client is given as `None`.
    pub fn chain(&self) -> impl Iterator<Item = (Option<&'a str>, Timestamp)> {
        let read = |step: &'a Value| {
            let (client, since) =
                (step.get(0).and_then(Value::as_str), step.get(1).and_then(Value::as_u64));
            (client, Timestamp::of_seconds(since.unwrap_or(0)))
        };
        // A JWT that a guard forwarded for a trusted issuer's token names that issuer's client.
        let is_foreign =
            self.via.is_empty() && self.from.is_some_and(|it| it.starts_with(FROM_ISSUER));
        self.via.iter().map(read).chain([(Some(self.client).filter(|_| !is_foreign), self.since)])
    }

    /// The time of the login that the grant began with, before any exchange.
    pub fn login(&self) -> Timestamp {
        self.chain().next().map_or(self.since, |(_, since)| since)
    }

    /// Whether `caller` may introspect and revoke the token.
    pub fn is_visible_to(&self, caller: &Client, realm: &Realm) -> bool {
        self.policy == realm.policy.as_deref()
            && (caller.can_introspect || self.client == caller.principal.name)
    }
}
