//! The public key in a DPoP proof's header.

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use serde_json::Value;

use super::{PublicAlgorithm, PublicKey, offload};
use crate::{Platform, digest::digest, json};

/// A key that verifies a proof on every call, and so is worth handing to the proxy.
pub(crate) struct ProofKey {
    key: PublicKey,
    /// The key as a SubjectPublicKeyInfo, if the proxy can verify with its kind.
    der: Option<Vec<u8>>,
}

/// The members that define a public key, as RFC 7638 §3.2 writes them for its thumbprint.
pub(crate) struct CanonicalJwk(Vec<u8>);

impl CanonicalJwk {
    /// `None` if the JWK lacks a member, or has a private one.
    pub fn read(jwk: &Value) -> Option<Self> {
        let names: &[&str] = match jwk.get("kty")?.as_str()? {
            "EC" => &["crv", "kty", "x", "y"],
            "OKP" => &["crv", "kty", "x"],
            "RSA" => &["e", "kty", "n"],
            _ => return None,
        };
        let is_private = |name: &String| {
            matches!(name.as_str(), "d" | "p" | "q" | "dp" | "dq" | "qi" | "oth" | "k")
        };
        if jwk.as_object()?.iter().any(|(name, value)| is_private(name) && !value.is_null()) {
            return None;
        }
        let mut object = json::Object::new();
        for name in names {
            object.string(name, jwk.get(name)?.as_str()?);
        }
        Some(Self(object.finish()))
    }

    pub fn thumbprint(&self) -> String {
        BASE64_URL_SAFE_NO_PAD.encode(digest(&self.0))
    }

    pub fn key(&self) -> Option<ProofKey> {
        let key = PublicKey::read(&serde_json::from_slice(&self.0).ok()?).ok()?;
        Some(ProofKey { der: key.to_der(), key })
    }
}

impl ProofKey {
    /// The module has the last word on a signature that the proxy does not accept, since an older
    /// proxy accepts none.
    pub fn verify(
        &self,
        algorithm: PublicAlgorithm,
        message: &[u8],
        signature: &[u8],
        platform: &dyn Platform,
    ) -> bool {
        let by_proxy = |der: &Vec<u8>| {
            offload::verify_with(der, algorithm, message, signature, platform) == Some(true)
        };
        self.key.suits(algorithm)
            && (self.der.as_ref().is_some_and(by_proxy)
                || self.key.verify(algorithm, message, signature))
    }
}
