//! Other parties' public keys, from a JWK Set (RFC 7517 §5).

use p256::pkcs8::EncodePublicKey;
use rsa::BoxedUint;
use serde_json::Value;

use super::{
    jwk::any_base64,
    verifying::{PublicAlgorithm, VerifyingKey, check_rsa_size},
};

pub(crate) struct PublicKey {
    pub id: Option<String>,
    /// The JWK's `alg`. If it is present, the key may be used with no other algorithm.
    algorithm: Option<PublicAlgorithm>,
    key: VerifyingKey,
}

/// Why a JWK cannot be used to verify signatures.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Unusable {
    /// The JWK holds a private or symmetric key, so whoever can read it can sign.
    Secret,
    NotForSigning,
    Unsupported,
    Damaged,
}

impl PublicKey {
    pub fn read(jwk: &Value) -> Result<Self, Unusable> {
        // Some servers write every member, and leave the unused ones empty or null.
        let text = |name| jwk.get(name).and_then(Value::as_str).filter(|it| !it.is_empty());
        if text("d").or(text("k")).is_some() {
            return Err(Unusable::Secret);
        }
        let operations = jwk.get("key_ops").and_then(Value::as_array);
        if text("use").is_some_and(|it| it != "sig")
            || operations.is_some_and(|all| !all.is_empty() && all.iter().all(|it| it != "verify"))
        {
            return Err(Unusable::NotForSigning);
        }
        let algorithm =
            text("alg").map(|name| PublicAlgorithm::named(name).ok_or(Unusable::Unsupported));
        let bytes = |name| {
            let bytes = text(name).and_then(|text| any_base64(text.as_bytes()));
            bytes.filter(|bytes| (1..=1024).contains(&bytes.len())).ok_or(Unusable::Damaged)
        };
        // Some libraries drop a coordinate's leading zeros.
        let point = |width: usize| {
            let mut point = vec![4];
            for coordinate in [bytes("x")?, bytes("y")?] {
                point.resize(point.len() + width.saturating_sub(coordinate.len()), 0);
                point.extend(coordinate);
            }
            Ok(point)
        };
        let key = match (text("kty"), text("crv")) {
            (Some("RSA"), _) => {
                let number = |name| bytes(name).map(|it| BoxedUint::from_be_slice_vartime(&it));
                let modulus = number("n")?;
                check_rsa_size(modulus.bit_width_vartime()).map_err(|_| Unusable::Unsupported)?;
                rsa::PublicKey::new(modulus, number("e")?).ok().map(VerifyingKey::Rsa)
            }
            (Some("EC"), Some("P-256")) => {
                p256::ecdsa::VerifyingKey::from_sec1_bytes(&point(32)?).ok().map(VerifyingKey::P256)
            }
            (Some("EC"), Some("P-384")) => {
                p384::ecdsa::VerifyingKey::from_sec1_bytes(&point(48)?).ok().map(VerifyingKey::P384)
            }
            (Some("EC"), Some("P-521")) => {
                p521::ecdsa::VerifyingKey::from_sec1_bytes(&point(66)?).ok().map(VerifyingKey::P521)
            }
            (Some("OKP"), Some("Ed25519")) => {
                bytes("x")?.as_slice().try_into().ok().map(VerifyingKey::Ed25519)
            }
            (Some(_), _) => return Err(Unusable::Unsupported),
            (None, _) => None,
        };
        Ok(Self {
            id: text("kid").map(Into::into),
            algorithm: algorithm.transpose()?,
            key: key.ok_or(Unusable::Damaged)?,
        })
    }

    /// The key as a SubjectPublicKeyInfo. `None` for a kind that the proxy cannot verify with.
    pub(super) fn to_der(&self) -> Option<Vec<u8>> {
        let document = match &self.key {
            VerifyingKey::Rsa(key) => key.to_public_key_der(),
            VerifyingKey::P256(key) => key.to_public_key_der(),
            VerifyingKey::P384(key) => key.to_public_key_der(),
            VerifyingKey::P521(key) => key.to_public_key_der(),
            VerifyingKey::Ed25519(_) => return None,
        };
        Some(document.ok()?.into_vec())
    }

    pub fn suits(&self, algorithm: PublicAlgorithm) -> bool {
        self.algorithm.is_none_or(|own| own == algorithm) && self.key.suits(algorithm)
    }

    pub fn verify(&self, algorithm: PublicAlgorithm, message: &[u8], signature: &[u8]) -> bool {
        self.suits(algorithm) && self.key.verify(algorithm, message, signature)
    }
}
