//! The filter's own tokens: their contents, how they are opened, and whether they are active.

mod bearer;
mod claims;
mod names;
mod open;
mod status;

use std::rc::Rc;

pub(crate) use bearer::BearerToken;
pub use claims::{Audience, Claims, OwnAccessToken, RESERVED_CLAIMS, RefreshToken};
pub(crate) use claims::{
    BoundRefresh, FROM_CLAIM, FROM_ISSUER, FROM_USER_SERVICE, OWN_CLAIMS, Origin, SINCE_CLAIM,
    StoredRefresh, USER_CLAIM, VIA_CLAIM, new_id,
};
pub(crate) use open::OwnToken;
pub use open::Presented;
pub(crate) use status::TokenStatus;

use crate::{
    Platform,
    cache::Cache,
    keys::Key,
    principal::{Directory, User},
    store::Store,
    trust::TrustedIssuer,
};

/// The parts of the configuration that are needed to check a token, the filter's own or a trusted
/// issuer's.
#[derive(Clone, Copy)]
pub(crate) struct TokenVerifier<'a> {
    /// The value of `iss` in the filter's tokens.
    pub issuer: &'a str,
    pub keys: &'a [Rc<Key>],
    pub users: &'a Directory<User>,
    pub has_user_service: bool,
    pub has_revoke_all: bool,
    pub trusted: &'a [Rc<TrustedIssuer>],
    pub store: Option<&'a Store>,
    pub cache: &'a Cache,
    pub platform: &'a dyn Platform,
}
