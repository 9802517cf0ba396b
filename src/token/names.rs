//! The clients and the user that a token depends on, any of whom `revoke_all` may have named.

use super::{BearerToken, OwnToken, TokenVerifier};
use crate::{
    error::{Reason, TokenError},
    principal::Realm,
    store::Name,
    time::Timestamp,
};

/// Each name, with the time at which it got the token's grant.
pub(crate) type Names = Vec<(Name, Timestamp)>;

impl OwnToken {
    pub fn names(&self) -> Names {
        let grant_info = self.grant();
        let clients = grant_info
            .chain()
            .filter_map(|(id, since)| Some((Name::client(grant_info.policy, id?), since)));
        clients.chain(grant_info.user.map(|name| (Name::user(name), grant_info.login()))).collect()
    }
}

impl BearerToken {
    /// `realm` is the one that the token is presented to.
    pub fn names(&self, realm: &Realm) -> Names {
        let token = match self {
            Self::Own(own_token) => return own_token.names(),
            Self::Foreign(verified) => &verified.token,
        };
        let client = token.client.as_deref().map(|id| Name::client(realm.policy.as_deref(), id));
        let names = client.into_iter().chain(token.subject.as_deref().map(Name::user));
        names.map(|name| (name, token.issued_at)).collect()
    }
}

impl TokenVerifier<'_> {
    /// Asks the store whether `revoke_all` has ended a token with these names. Nothing is asked
    /// where the configuration does not use `revoke_all`.
    pub async fn check_names(self, names: impl FnOnce() -> Names) -> Result<(), TokenError> {
        let Some(store) = self.store.filter(|_| self.has_revoke_all) else { return Ok(()) };
        let session = store.session(self.platform, self.platform.now());
        for (name, since) in names() {
            Reason::Revoked.unless(since >= session.revoked_before(name).await?)?;
        }
        Ok(())
    }
}
