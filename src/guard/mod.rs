//! `guard` mode: an API call passes only with an active access token whose scope allows the call.

mod call;
mod checker;
mod forwarded_jwt;
mod identity;
mod lookups;
mod possession;
mod refusal;

use std::rc::Rc;

pub use refusal::Refusal;

use self::{call::ApiCall, checker::Checker};
use crate::{
    Error, Platform,
    binding::Proof,
    context::Config,
    endpoint::{CachedToken, Endpoint, ForwardToken, Guard},
    error::{Reason, TokenError},
    request::Headers,
    token::TokenStatus,
};

/// A guard's decision on one call, with the changes to make to the call if it passes.
#[derive(Default)]
#[non_exhaustive]
pub struct Verdict {
    /// `None` if the call passes.
    pub refusal: Option<Refusal>,
    /// The refusal that a dry run has spared the call.
    pub would: Option<Refusal>,
    /// The `WWW-Authenticate` of a refusal.
    pub challenge: Option<String>,
    /// The `:path` to send to the API instead, if a token was taken out of the call's query.
    pub path: Option<Vec<u8>>,
    /// Whether the endpoint is `open`, and so needs no token.
    pub(crate) is_open: bool,
    /// The call's token, if it is active.
    pub(crate) cached: Option<Rc<CachedToken>>,
    /// The call's token, if it is authentic but was not accepted. The audit record names its holder.
    pub(crate) rejected: Option<Rc<CachedToken>>,
    /// Why the token or its proof is invalid.
    invalid_because: Option<Reason>,
    authorization: Authorization,
}

/// What the API gets in the `Authorization` header.
#[derive(Default)]
enum Authorization {
    #[default]
    Unchanged,
    Removed,
    Replaced(Rc<str>),
}

/// Decides whether a call may pass. This waits only for etcd and for trusted issuers.
/// `end_of_stream` says that nothing follows the headers.
pub async fn check(
    config: &Config,
    endpoint: &Endpoint,
    guard: &Guard,
    headers: &Headers,
    end_of_stream: bool,
    platform: &dyn Platform,
) -> Verdict {
    if guard.is_open {
        return Verdict { is_open: true, ..Verdict::default() };
    }
    let mut call = ApiCall::read(headers, end_of_stream, endpoint.rules.allow_query);
    let mut verdict = Verdict { path: call.path_without_token.take(), ..Verdict::default() };
    if call.is_preflight {
        // Browsers send no `Authorization` in a preflight, and any that is here is unchecked.
        verdict.authorization = Authorization::Removed;
        return verdict;
    }
    let checker = Checker { config, endpoint, guard, platform, now: platform.now() };
    if let Err(refusal) = verdict.admit(checker, &call, headers).await {
        let lacks = |method: &&Vec<u8>| {
            verdict.cached.as_ref().is_none_or(|cached| !guard.allows(method, &cached.scope))
        };
        let rule = call.methods.iter().find(lacks).and_then(|method| guard.rule_for(method));
        verdict.challenge = refusal.challenge(guard, rule, call.is_dpop);
        verdict.refusal = Some(refusal);
    }
    verdict.enforced_by(guard)
}

/// What a guard can say of a token without the store or a proof. `Ok` holds whether the store has a say too.
pub async fn check_without_store(
    config: &Config,
    endpoint: &Endpoint,
    guard: &Guard,
    method: &str,
    token: &str,
    platform: &dyn Platform,
) -> Result<bool, Reason> {
    let checker = Checker { config, endpoint, guard, platform, now: platform.now() };
    let cached = checker.authenticate(token).await.map_err(|error| match error {
        TokenError::Invalid(reason) => reason,
        TokenError::Failed(_) => Reason::Unavailable,
    })?;
    let has_family = matches!(checker.status(&cached)?, TokenStatus::ActiveIfStored(..));
    Reason::WrongBinding.unless(cached.bearer.confirmation().binds() || !guard.requires_binding)?;
    Reason::WrongScope.unless(guard.allows(method.as_bytes(), &cached.scope))?;
    Ok(has_family || config.has_revoke_all)
}

impl Verdict {
    /// For a call that could not be checked at all.
    pub fn failed(error: Error) -> Self {
        Self { refusal: Some(error.into()), ..Self::default() }
    }

    /// Applies `dry_run`. A call that would be refused passes as it came, but with no identity.
    pub(crate) fn enforced_by(self, guard: &Guard) -> Self {
        if !guard.is_dry_run || self.refusal.is_none() {
            return self;
        }
        Self {
            would: self.refusal,
            rejected: self.rejected.or(self.cached),
            invalid_because: self.invalid_because,
            ..Self::default()
        }
    }

    /// Why the call is refused, or would be.
    pub fn reason(&self) -> Option<Reason> {
        self.invalid_because.or(self.refusal.as_ref().or(self.would.as_ref()).map(Refusal::reason))
    }

    /// The changes to the headers of a call that passes, in order. `None` removes a header.
    pub fn edits<'a>(
        &'a self,
        endpoint: &'a Endpoint,
        headers: &'a Headers,
    ) -> impl Iterator<Item = (&'a str, Option<&'a str>)> {
        let forged = headers.0.iter().filter(|(name, _)| endpoint.reserves(name));
        let names = endpoint.guard.iter().flat_map(|guard| &guard.headers);
        let values = self.cached.iter().flat_map(|cached| &cached.values);
        let identity = names
            .zip(values)
            .filter_map(|((name, _), value)| Some((name.as_str(), Some(value.as_deref()?))));
        let authorization = match &self.authorization {
            Authorization::Unchanged => None,
            Authorization::Removed => Some(("authorization", None)),
            Authorization::Replaced(value) => Some(("authorization", Some(&**value))),
        };
        // A proof is for the token that it came with.
        let has_proof = self.cached.as_ref().is_some_and(|cached| cached.bound.is_some());
        let proof = authorization.filter(|_| has_proof).map(|_| ("dpop", None));
        forged
            .map(|(name, _)| (name.as_str(), None))
            .chain(identity)
            .chain(authorization)
            .chain(proof)
    }

    /// Notes the reason for `error`. `invalid` is the refusal unless the check itself failed.
    fn refusal_for(&mut self, error: TokenError, invalid: Refusal) -> Refusal {
        match error {
            TokenError::Invalid(reason) => {
                self.invalid_because = Some(reason);
                invalid
            }
            TokenError::Failed(error) => error.into(),
        }
    }

    /// Checks the call's token and scope, and decides which `Authorization` header the API gets.
    async fn admit(
        &mut self,
        checker: Checker<'_>,
        call: &ApiCall<'_>,
        headers: &Headers,
    ) -> Result<(), Refusal> {
        let token = &**call.token.as_ref().map_err(Clone::clone)?;
        // The proof is read first, so that its faults do not show whether the token is active.
        let proof =
            call.is_dpop.then(|| Proof::read(headers, &checker.endpoint.public_urls, checker.now));
        let proof = proof
            .transpose()
            .map_err(|reason| self.refusal_for(reason.into(), Refusal::InvalidProof))?;
        let cached = checker
            .authenticate(token)
            .await
            .map_err(|error| self.refusal_for(error, Refusal::InvalidToken))?;
        let checked = async {
            let of_token = |error| (error, Refusal::InvalidToken);
            checker.check_active(&cached).await.map_err(of_token)?;
            checker.check_binding(&cached, proof.as_ref()).map_err(|it| of_token(it.into()))?;
            proof
                .iter()
                .try_for_each(|it| checker.check_proof(&cached, it))
                .map_err(|error| (error, Refusal::InvalidProof))
        };
        if let Err((error, invalid)) = checked.await {
            self.rejected = Some(cached);
            return Err(self.refusal_for(error, invalid));
        }
        let cached = self.cached.insert(cached);
        if !call.methods.iter().all(|method| checker.guard.allows(method, &cached.scope)) {
            return Err(Refusal::InsufficientScope);
        }
        self.authorization = match (checker.guard.forward, &cached.forwarded_jwt) {
            (ForwardToken::Remove, _) => Authorization::Removed,
            (_, Some(last)) => Authorization::Replaced(checker.forwarded_jwt(last, cached, token)?),
            // A token from the URL moves into the header.
            _ if self.path.is_some() => Authorization::Replaced(format!("Bearer {token}").into()),
            _ => Authorization::Unchanged,
        };
        Ok(())
    }
}
