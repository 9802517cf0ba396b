//! The settings of a `guard` endpoint, and what a guard caches about each token.

use std::{
    cell::{OnceCell, RefCell},
    rc::Rc,
    time::Duration,
};

use crate::{
    digest::Digest, error::Reason, keys::ProofKey, scope::Scope, store::Name, sync::SingleFlight,
    time::Timestamp, token::BearerToken, trust::TrustedIssuer,
};

#[derive(Default)]
#[non_exhaustive]
pub struct Guard {
    /// True for an `open` endpoint, which needs no token and only removes the endpoint's reserved
    /// headers.
    pub is_open: bool,
    /// Whether every call passes, and a refusal is only recorded.
    pub is_dry_run: bool,
    /// A token must have at least one of these audiences.
    pub audiences: Vec<String>,
    /// Whether only bound tokens pass.
    pub requires_binding: bool,
    /// The scope rules. `None` lets any active token pass.
    pub require: Option<Vec<Rule>>,
    pub forward: ForwardToken,
    /// The identity headers: each header's name in lower case, with the claim that fills it.
    pub headers: Vec<(String, String)>,
    /// How long an answer from etcd or another server is cached, in milliseconds.
    pub cache: u64,
    pub(crate) issuers: Vec<Rc<TrustedIssuer>>,
    /// The URL of the guard's protected resource metadata (RFC 9728).
    pub(crate) metadata: Option<String>,
}

#[non_exhaustive]
pub struct Rule {
    /// The HTTP methods that the rule applies to, in upper case. `None` means every method.
    pub methods: Option<Vec<String>>,
    pub any_scope: Scope,
    pub all_scopes: Scope,
}

/// What the API gets in `Authorization`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ForwardToken {
    #[default]
    Keep,
    Remove,
    Jwt,
}

/// Which endpoints one copy of the filter serves, where a chain has two.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Part {
    #[default]
    All,
    Guards,
    Rest,
}

/// An authentic token, with the values that one guard has derived from it.
pub(crate) struct CachedToken {
    pub bearer: BearerToken,
    pub scope: Scope,
    /// An error if this guard can never pass the token, which is then not cached.
    pub usable: Result<(), Reason>,
    /// The value of each header in [`Guard::headers`], in the same order.
    pub values: Vec<Option<String>>,
    /// The lookup of whether etcd still has the token's family. All tokens of the family share this
    /// lookup. `None` without etcd.
    pub family_lookup: Option<Rc<SingleFlight<bool>>>,
    /// Present if the token is bound to a DPoP key.
    pub bound: Option<Box<BoundToken>>,
    /// Empty unless the configuration uses `revoke_all`.
    pub names: Vec<NameLookup>,
    /// `None` unless the guard forwards a JWT in this token's place.
    pub forwarded_jwt: Option<LatestJwt>,
    /// The audit record for a request that passes with this token.
    pub record: OnceCell<Vec<u8>>,
}

/// What each proof for one token is checked with.
pub(crate) struct BoundToken {
    /// The `ath` that a proof must have.
    pub hash: String,
    /// A digest of the token's client and subject, who share a part of the memory of used proofs.
    pub caller: Digest,
    /// The key, once a proof has shown it.
    pub key: OnceCell<Option<ProofKey>>,
}

/// A client or user of a token, with the cached time before which that name's logins are revoked.
pub(crate) struct NameLookup {
    pub name: Name,
    /// When the name got the token's grant.
    pub since: Timestamp,
    /// All tokens of the name share this lookup.
    pub revoked_before: Rc<SingleFlight<Timestamp>>,
}

/// The `Authorization` header with the latest JWT that was signed for a token, and when to sign
/// another.
pub(crate) type LatestJwt = RefCell<Option<(Rc<str>, Timestamp)>>;

impl Guard {
    pub(crate) fn max_answer_age(&self) -> Duration {
        Duration::from_millis(self.cache)
    }

    /// Returns the first rule that applies to `method`. Case is ignored, because servers such as
    /// Django treat `delete` as `DELETE`.
    pub fn rule_for(&self, method: &[u8]) -> Option<&Rule> {
        let is_it = |own: &String| own.as_bytes().eq_ignore_ascii_case(method);
        let fits = |rule: &&Rule| rule.methods.as_ref().is_none_or(|all| all.iter().any(is_it));
        self.require.iter().flatten().find(fits)
    }

    pub fn allows(&self, method: &[u8], scope: &Scope) -> bool {
        self.require.is_none() || self.rule_for(method).is_some_and(|rule| rule.is_met_by(scope))
    }
}

impl Rule {
    fn is_met_by(&self, scope: &Scope) -> bool {
        self.all_scopes.names().all(|name| scope.contains(name))
            && (self.any_scope.is_empty()
                || self.any_scope.names().any(|name| scope.contains(name)))
    }

    /// The smallest scope that satisfies this rule, which is what a client should ask for.
    pub(crate) fn sufficient(&self) -> Scope {
        self.all_scopes.names().chain(self.any_scope.names().take(1)).collect()
    }
}

/// Whether a server could confuse the two header names. CGI, and the interfaces modelled on it,
/// turn `x-user`, `X_User` and `x.user` alike into `HTTP_X_USER`.
pub(crate) fn is_same_header(one: &str, other: &str) -> bool {
    let fold =
        |byte: u8| if byte.is_ascii_alphanumeric() { byte.to_ascii_lowercase() } else { b'-' };
    one.len() == other.len() && one.bytes().map(fold).eq(other.bytes().map(fold))
}
