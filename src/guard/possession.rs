//! Checks that the caller has the key or the certificate that its token is bound to.

use super::checker::Checker;
use crate::{
    binding::{self, Proof},
    endpoint::{BoundToken, CachedToken},
    error::{Reason, TokenError},
    token::BearerToken,
};

impl Checker<'_> {
    /// What a guard keeps about a token that is bound to a DPoP key.
    pub(super) fn bound_token(self, bearer: &BearerToken, text: &str) -> Option<Box<BoundToken>> {
        bearer.confirmation().key.as_ref()?;
        let (client, subject) = match bearer {
            BearerToken::Own(own_token) => {
                let grant_info = own_token.grant();
                (Some(grant_info.client), grant_info.user.or(Some(grant_info.client)))
            }
            BearerToken::Foreign(it) => (it.token.client.as_deref(), it.token.subject.as_deref()),
        };
        let policy = self.endpoint.realm.policy.as_deref();
        let caller =
            binding::caller(policy, client.unwrap_or_default(), subject.unwrap_or_default());
        Some(Box::new(BoundToken {
            hash: binding::token_hash(text),
            caller,
            key: Default::default(),
        }))
    }

    /// Checks that the call offers just what the token is bound to. `proof` is present if its scheme
    /// is `DPoP`.
    pub(super) fn check_binding(
        self,
        cached: &CachedToken,
        proof: Option<&Proof>,
    ) -> Result<(), Reason> {
        let bound_to = cached.bearer.confirmation();
        Reason::WrongBinding.unless(bound_to.binds() || !self.guard.requires_binding)?;
        Reason::NoProof.unless(bound_to.key.is_none() || proof.is_some())?;
        Reason::WrongBinding.unless(bound_to.key.as_ref() == proof.map(|it| &it.thumbprint))?;
        let Some(wanted) = &bound_to.certificate else { return Ok(()) };
        let found = binding::certificate_thumbprint(self.platform).ok_or(Reason::NoProof)?;
        Reason::WrongBinding.unless(found == *wanted)
    }

    /// Checks that the proof was made for this token, by its key, and has not been used.
    pub(super) fn check_proof(self, cached: &CachedToken, proof: &Proof) -> Result<(), TokenError> {
        let BoundToken { hash, caller, key } =
            cached.bound.as_deref().ok_or(Reason::WrongBinding)?;
        Reason::WrongBinding.unless(proof.token_hash.as_ref() == Some(hash))?;
        proof.verify_once(key, caller, self.platform)
    }
}
