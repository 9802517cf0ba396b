//! Deciding whether a token is active. Every flow that is presented with a token uses these checks.

use super::{FROM_ISSUER, FROM_USER_SERVICE, OwnToken, Presented, TokenVerifier};
use crate::{
    error::{Reason, TokenError},
    principal::{Principal, Realm, User},
    store::{FamilyId, Session},
    time::Timestamp,
    trust::VerifiedToken,
};

/// A token that has not expired, and that the current configuration accepts.
pub(crate) enum TokenStatus<'a> {
    /// The token has no family, so no record decides about it.
    Active,
    /// The token is active if its family's record in the store says so.
    ActiveIfStored(Session<'a>, FamilyId),
}

impl<'a> TokenVerifier<'a> {
    /// Checks a token's expiry, and checks the token against the current configuration.
    pub fn status(
        self,
        own_token: &OwnToken,
        realm: &Realm,
        now: Timestamp,
    ) -> Result<TokenStatus<'a>, Reason> {
        let grant_info = own_token.grant();
        Reason::Expired.unless(now < grant_info.expires_at)?;
        Reason::WrongClient.unless(grant_info.policy == realm.policy.as_deref())?;
        for (id, since) in grant_info.chain().filter_map(|(id, since)| Some((id?, since))) {
            let client = realm.clients.get(id).ok_or(Reason::UnknownClient)?;
            self.check_principal(&client.principal, since)?;
        }
        if let Some(name) = grant_info.user {
            self.check_user(name, grant_info.from, grant_info.login())?;
        }
        match (self.store, grant_info.family, &own_token.token) {
            (Some(store), Some(family), _) => {
                Ok(TokenStatus::ActiveIfStored(store.session(self.platform, now), family))
            }
            (None, None, _) | (_, None, Presented::Access(_)) => Ok(TokenStatus::Active),
            // A store has been added or removed since the token was issued. That change must not
            // make a revoked token active again.
            _ => Err(Reason::Revoked),
        }
    }

    fn check_principal(self, principal: &Principal, since: Timestamp) -> Result<(), Reason> {
        Reason::Disabled.unless(principal.is_active(self.platform))?;
        Reason::Revoked.unless(principal.accepts_login_at(since))
    }

    /// Checks that the configuration still accepts a user who logged in at `login`. `from` is the
    /// user's [`FROM_CLAIM`](super::FROM_CLAIM), whose source must still be configured. If a user
    /// from such a source is also listed, the listed entry applies to that user's tokens too.
    fn check_user(self, name: &str, from: Option<&str>, login: Timestamp) -> Result<(), Reason> {
        let has_known_source = |from: &str| match from.strip_prefix(FROM_ISSUER) {
            Some(issuer) => self.trusted.iter().any(|it| it.name == issuer),
            None => from == FROM_USER_SERVICE && self.has_user_service,
        };
        let listed = if from.is_some() { self.listed_as(name) } else { self.users.get(name) };
        Reason::UnknownUser.unless(from.map_or(listed.is_some(), has_known_source))?;
        listed.map_or(Ok(()), |user| self.check_principal(&user.principal, login))
    }

    /// Checks a trusted issuer's token against the configuration. The token is refused only if its
    /// subject or client has an entry that is disabled or expired, or whose `revoked_before` covers
    /// the token.
    pub fn check_foreign(
        self,
        VerifiedToken { token, .. }: &VerifiedToken,
        realm: &Realm,
    ) -> Result<(), Reason> {
        let subject = token.subject.as_deref().filter(|_| !self.users.is_empty());
        let user = subject.and_then(|name| self.listed_as(name)).map(|it| &it.principal);
        let client = token.client.as_deref().and_then(|id| realm.clients.get(id));
        (user.into_iter().chain(client.map(|it| &it.principal)))
            .try_for_each(|it| self.check_principal(it, token.issued_at))
    }

    /// Finds a listed user regardless of letter case, since another system may have accepted `ADA`
    /// for `ada`.
    fn listed_as(self, name: &str) -> Option<&'a User> {
        self.users.get(name).or_else(|| self.users.get(self.users.listed_as(name)?))
    }

    /// Checks a token against both [`Self::status`] and the store. A refresh does not use this,
    /// because its rotation reads the store.
    pub async fn check_active(self, own_token: &OwnToken, realm: &Realm) -> Result<(), TokenError> {
        self.status(own_token, realm, self.platform.now())?.check_store(own_token).await?;
        self.check_names(|| own_token.names()).await
    }
}

impl TokenStatus<'_> {
    /// Asks the store whether the token is active, if the status depends on it.
    pub async fn check_store(self, own_token: &OwnToken) -> Result<(), TokenError> {
        let Self::ActiveIfStored(session, family) = self else { return Ok(()) };
        let record = session.read(family).await?.ok_or(Reason::Revoked)?;
        let Presented::Refresh(token) = &own_token.token else { return Ok(()) };
        // After an unconfirmed rotation the client may have no new token, so the previous refresh
        // token is still active.
        let never_answered =
            !record.confirmed && record.generation.checked_sub(token.generation) == Some(1);
        Ok(Reason::Replayed.unless(record.generation <= token.generation || never_answered)?)
    }
}
