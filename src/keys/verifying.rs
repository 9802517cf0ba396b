//! Checking a signature with a public key, whether it is the filter's own or another party's.

use p256::ecdsa::signature::Verifier;
use sha2::{Sha256, Sha384, Sha512};

/// The algorithms that another party may sign with. HMAC is excluded, because its key would not be
/// public.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum PublicAlgorithm {
    Rs256,
    Rs384,
    Rs512,
    Ps256,
    Ps384,
    Ps512,
    Es256,
    Es384,
    Es512,
    EdDsa,
}

pub(super) enum VerifyingKey {
    Rsa(rsa::PublicKey),
    P256(p256::ecdsa::VerifyingKey),
    P384(p384::ecdsa::VerifyingKey),
    P521(p521::ecdsa::VerifyingKey),
    Ed25519(ed25519_dalek::VerifyingKey),
}

impl PublicAlgorithm {
    pub const NAMES: [(&str, Self); 11] = [
        ("RS256", Self::Rs256),
        ("RS384", Self::Rs384),
        ("RS512", Self::Rs512),
        ("PS256", Self::Ps256),
        ("PS384", Self::Ps384),
        ("PS512", Self::Ps512),
        ("ES256", Self::Es256),
        ("ES384", Self::Es384),
        ("ES512", Self::Es512),
        ("EdDSA", Self::EdDsa),
        // RFC 9864 names this algorithm after its curve.
        ("Ed25519", Self::EdDsa),
    ];

    pub fn names() -> [&'static str; 11] {
        Self::NAMES.map(|(name, _)| name)
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::NAMES.into_iter().find_map(|(own, algorithm)| (own == name).then_some(algorithm))
    }

    fn is_rsa(self) -> bool {
        !matches!(self, Self::Es256 | Self::Es384 | Self::Es512 | Self::EdDsa)
    }
}

impl VerifyingKey {
    pub fn suits(&self, algorithm: PublicAlgorithm) -> bool {
        match self {
            Self::Rsa(_) => algorithm.is_rsa(),
            Self::P256(_) => algorithm == PublicAlgorithm::Es256,
            Self::P384(_) => algorithm == PublicAlgorithm::Es384,
            Self::P521(_) => algorithm == PublicAlgorithm::Es512,
            Self::Ed25519(_) => algorithm == PublicAlgorithm::EdDsa,
        }
    }

    pub fn verify(&self, algorithm: PublicAlgorithm, message: &[u8], signature: &[u8]) -> bool {
        match (self, algorithm) {
            _ if !self.suits(algorithm) => false,
            (Self::Rsa(key), PublicAlgorithm::Rs256) => {
                key.pkcs1v15_verify::<Sha256>(message, signature).is_ok()
            }
            (Self::Rsa(key), PublicAlgorithm::Rs384) => {
                key.pkcs1v15_verify::<Sha384>(message, signature).is_ok()
            }
            (Self::Rsa(key), PublicAlgorithm::Ps256) => {
                key.pss_verify::<Sha256>(message, signature).is_ok()
            }
            (Self::Rsa(key), PublicAlgorithm::Ps384) => {
                key.pss_verify::<Sha384>(message, signature).is_ok()
            }
            (Self::Rsa(key), PublicAlgorithm::Ps512) => {
                key.pss_verify::<Sha512>(message, signature).is_ok()
            }
            (Self::Rsa(key), _) => key.pkcs1v15_verify::<Sha512>(message, signature).is_ok(),
            (Self::P256(key), _) => p256::ecdsa::Signature::from_slice(signature)
                .is_ok_and(|it| key.verify(message, &it).is_ok()),
            (Self::P384(key), _) => p384::ecdsa::Signature::from_slice(signature)
                .is_ok_and(|it| key.verify(message, &it).is_ok()),
            (Self::P521(key), _) => p521::ecdsa::Signature::from_slice(signature)
                .is_ok_and(|it| key.verify(message, &it).is_ok()),
            (Self::Ed25519(key), _) => ed25519_dalek::Signature::from_slice(signature)
                .is_ok_and(|it| key.verify_strict(message, &it).is_ok()),
        }
    }
}

pub fn check_rsa_size(bits: u32) -> Result<(), String> {
    match bits {
        // RFC 7518 §3.3.
        ..2048 => Err(format!("a key of {bits} bits is too weak; use 2048 to 4096 bits")),
        4097.. => Err(format!("a key of {bits} bits would stall the proxy; use 2048 to 4096 bits")),
        _ => Ok(()),
    }
}
