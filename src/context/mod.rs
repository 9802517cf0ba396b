//! What the code that answers a request works with: the loaded configuration and the request.

mod assertion;
mod client_auth;

use std::rc::Rc;

use crate::{
    Error, Platform,
    cache::Cache,
    endpoint::{Endpoint, Part, Routes},
    error::Reason,
    keys::Key,
    principal::{Client, GuessLimit, Realm, Users},
    request::Request,
    response::ResponseCache,
    store::{Session, Store},
    time::Timestamp,
    token::{Presented, TokenStatus, TokenVerifier},
    trust::TrustedIssuer,
};

/// A configuration, once it is loaded.
pub struct Config {
    pub routes: Routes,
    pub issuer: String,
    pub keys: Vec<Rc<Key>>,
    pub users: Users,
    /// `None` for the `none` store.
    pub store: Option<Store>,
    /// The operator's statement of whether Envoy holds headers, if there is one.
    pub hold_headers: Option<bool>,
    /// The operator's statement of whether the listener refuses every untrusted certificate.
    pub(crate) listener_validates: Option<bool>,
    pub part: Part,
    /// Whether each request gets an audit record.
    pub has_audit: bool,
    /// Whether the store may hold revoked names, so that each check of a token must ask it.
    pub has_revoke_all: bool,
    pub(crate) trusted: Vec<Rc<TrustedIssuer>>,
    /// The limit on wrong secrets and passwords, if one is configured.
    pub(crate) guessing: Option<GuessLimit>,
    /// The cache for authentic tokens: guards' results, and answers from etcd and trusted issuers.
    pub(crate) token_cache: Cache,
    /// For `token.reuse` and `upstream.reuse`.
    pub(crate) response_cache: ResponseCache,
}

/// One request, with everything that is needed to answer it.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub config: &'a Config,
    pub endpoint: &'a Endpoint,
    pub request: &'a Request,
    pub platform: &'a dyn Platform,
}

impl Config {
    pub(crate) fn verifier<'a>(&'a self, platform: &'a dyn Platform) -> TokenVerifier<'a> {
        let Self { issuer, keys, users, store, trusted, token_cache, .. } = self;
        TokenVerifier {
            issuer,
            keys,
            users: &users.directory,
            has_user_service: users.has_service(),
            has_revoke_all: self.has_revoke_all,
            trusted,
            store: store.as_ref(),
            cache: token_cache,
            platform,
        }
    }
}

impl<'a> Context<'a> {
    /// Authenticates the client by its secret alone, and without the limit on guessing. Request
    /// handlers use `authenticate_client`, which has the limit and the other methods.
    pub fn authenticate(self) -> Result<&'a Client, Error> {
        self.endpoint.realm.authenticate(self.request, self.platform)
    }

    /// Starts a session with the store. Returns `None` with the `none` store.
    pub fn session(self, now: Timestamp) -> Option<Session<'a>> {
        self.config.store.as_ref().map(|store| store.session(self.platform, now))
    }

    pub(crate) fn verifier(self) -> TokenVerifier<'a> {
        self.config.verifier(self.platform)
    }
}

impl Presented {
    pub fn open(token: &str, config: &Config, platform: &dyn Platform) -> Option<Self> {
        Some(config.verifier(platform).open(token).ok()?.token)
    }

    /// What can be said of one of the filter's own tokens in `realm` without the store. `Ok` holds
    /// whether the store has a say too.
    pub fn check_without_store(
        token: &str,
        realm: &Realm,
        config: &Config,
        platform: &dyn Platform,
    ) -> Result<bool, Reason> {
        let verifier = config.verifier(platform);
        let status = verifier.status(&verifier.open(token)?, realm, platform.now())?;
        Ok(matches!(status, TokenStatus::ActiveIfStored(..)) || config.has_revoke_all)
    }
}
