//! Tokens that work only for the holder of a key: DPoP (RFC 9449), and client certificates
//! (RFC 8705 §3).
//!
//! `proof` checks a DPoP proof, with `url` for the URL that it names. `used` makes each work once.

mod proof;
mod url;
mod used;

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
pub(crate) use proof::{Proof, invalid_proof, token_hash};
use serde_json::Value;
pub(crate) use url::PublicUrl;
pub(crate) use used::caller;

use crate::{Platform, keys::PublicAlgorithm};

/// The setting `token.binding`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Binding {
    #[default]
    None,
    Dpop,
    Certificate,
    /// DPoP if the request has a proof.
    Offered,
}

/// The kinds of bound token that a metadata document announces.
#[derive(Clone, Copy, Default)]
pub(crate) struct Bindings {
    pub dpop: bool,
    pub certificate: bool,
}

impl Bindings {
    pub fn of(settings: impl IntoIterator<Item = Binding>) -> Self {
        settings.into_iter().fold(Self::default(), |all, it| Self {
            dpop: all.dpop || matches!(it, Binding::Dpop | Binding::Offered),
            certificate: all.certificate || it == Binding::Certificate,
        })
    }

    /// These members are the same for an authorization server and for a resource (RFC 9728 §2).
    pub fn metadata(self) -> impl Iterator<Item = (String, Value)> {
        let dpop = self
            .dpop
            .then(|| ("dpop_signing_alg_values_supported".into(), PublicAlgorithm::names().into()));
        let certificate = self
            .certificate
            .then(|| ("tls_client_certificate_bound_access_tokens".into(), true.into()));
        dpop.into_iter().chain(certificate)
    }
}

/// The `x5t#S256` of the connection's client certificate. The certificate need not be trusted, since
/// the handshake proves that the caller has its key (RFC 8705 §6.2).
pub(crate) fn certificate_thumbprint(platform: &dyn Platform) -> Option<String> {
    let digest = base16ct::mixed::decode_vec(platform.peer_certificate_digest()?).ok()?;
    Some(BASE64_URL_SAFE_NO_PAD.encode(digest))
}
