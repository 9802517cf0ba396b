//! Signing and verifying through Envoy's foreign functions. Its BoringSSL is faster than Wasm at
//! ECDSA, and far faster at RSA; `docs/performance.md` has the figures.

use p256::pkcs8::{EncodePrivateKey, EncodePublicKey};

use super::{Key, PublicAlgorithm, material::Material};
use crate::Platform;

/// The operations that the proxy performed correctly with one key in the self-test. Each field
/// holds what [`Material::arguments`] gives for that operation.
#[derive(Default)]
pub struct Offload {
    sign: Option<Vec<u8>>,
    verify: Option<Vec<u8>>,
}

/// Whether a key's signing and verifying run in the proxy or in the module.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Placement {
    pub proxy_signs: bool,
    pub proxy_verifies: bool,
}

impl Key {
    /// Tests the proxy's functions against the module's own, and from then on uses those that
    /// pass. `None` for HMAC and EdDSA, which the proxy does not offer.
    pub fn offload(&self, platform: &dyn Platform) -> Option<Placement> {
        const TEXT: &[u8] = b"tokenwright self-test";
        let material = &self.material;
        let (sign, verify) = material.arguments()?;
        let by_proxy = material
            .sign_by_proxy(&sign, TEXT, platform)
            .filter(|signature| material.verify(TEXT, signature));
        let proxy_signs = by_proxy.is_some();
        let proxy_verifies = by_proxy.or_else(|| material.sign(TEXT)).is_some_and(|signature| {
            let accepts = |text| self.verify_by_proxy(&verify, text, &signature, platform);
            (accepts(TEXT), accepts(b"another text")) == (Some(true), Some(false))
        });
        self.offload.replace(Offload {
            sign: proxy_signs.then_some(sign),
            verify: proxy_verifies.then_some(verify),
        });
        Some(Placement { proxy_signs, proxy_verifies })
    }

    pub(super) fn sign(&self, message: &[u8], platform: &dyn Platform) -> Option<Vec<u8>> {
        match &self.offload.borrow().sign {
            Some(arguments) => self.material.sign_by_proxy(arguments, message, platform),
            None => self.material.sign(message),
        }
    }

    pub(super) fn verify(&self, message: &[u8], signature: &[u8], platform: &dyn Platform) -> bool {
        match &self.offload.borrow().verify {
            Some(key) => self.verify_by_proxy(key, message, signature, platform) == Some(true),
            None => self.material.verify(message, signature),
        }
    }

    fn verify_by_proxy(
        &self,
        key: &[u8],
        message: &[u8],
        signature: &[u8],
        platform: &dyn Platform,
    ) -> Option<bool> {
        verify_with(
            key,
            PublicAlgorithm::named(self.algorithm.name())?,
            message,
            signature,
            platform,
        )
    }
}

impl Material {
    /// For signing, fields 1 and 2 of Envoy's SignArguments: the hash's name, and the key as PKCS#8.
    /// For verifying, the key as a SubjectPublicKeyInfo.
    fn arguments(&self) -> Option<(Vec<u8>, Vec<u8>)> {
        let (hash, private, public) = match self {
            Self::Rs256(key) => {
                ("sha256", key.to_pkcs8_der(), key.as_public_key().to_public_key_der())
            }
            Self::Rs384(key) => {
                ("sha384", key.to_pkcs8_der(), key.as_public_key().to_public_key_der())
            }
            Self::Rs512(key) => {
                ("sha512", key.to_pkcs8_der(), key.as_public_key().to_public_key_der())
            }
            Self::Es256(key) => {
                ("sha256", key.to_pkcs8_der(), key.verifying_key().to_public_key_der())
            }
            Self::Es384(key) => {
                ("sha384", key.to_pkcs8_der(), key.verifying_key().to_public_key_der())
            }
            Self::Es512(key) => {
                ("sha512", key.to_pkcs8_der(), key.verifying_key().to_public_key_der())
            }
            Self::Hs256(_) | Self::Hs384(_) | Self::Hs512(_) | Self::EdDsa(_) => return None,
        };
        let sign = append(&[], &[(1, hash.as_bytes()), (2, private.ok()?.as_bytes())]);
        Some((sign, public.ok()?.into_vec()))
    }

    /// Signs in the proxy. An ECDSA signature is converted from DER, which drops the leading zeros
    /// of its two numbers, to the JWS form, which has them at full width.
    fn sign_by_proxy(
        &self,
        arguments: &[u8],
        message: &[u8],
        platform: &dyn Platform,
    ) -> Option<Vec<u8>> {
        let result = platform.foreign("sign", &append(arguments, &[(3, message)]))?;
        let signature = second_field(result.strip_prefix(SUCCESS)?)?;
        Some(match self {
            Self::Es256(_) => p256::ecdsa::Signature::from_der(signature).ok()?.to_vec(),
            Self::Es384(_) => p384::ecdsa::Signature::from_der(signature).ok()?.to_vec(),
            Self::Es512(_) => p521::ecdsa::Signature::from_der(signature).ok()?.to_vec(),
            _ => signature.to_vec(),
        })
    }
}

/// Has the proxy verify with `key`, a SubjectPublicKeyInfo that suits `algorithm`.
pub(super) fn verify_with(
    key: &[u8],
    algorithm: PublicAlgorithm,
    message: &[u8],
    signature: &[u8],
    platform: &dyn Platform,
) -> Option<bool> {
    let (hash, signature) = match algorithm {
        PublicAlgorithm::Es256 => {
            ("sha256", p256::ecdsa::Signature::from_slice(signature).ok()?.to_der().to_bytes())
        }
        PublicAlgorithm::Es384 => {
            ("sha384", p384::ecdsa::Signature::from_slice(signature).ok()?.to_der().to_bytes())
        }
        PublicAlgorithm::Es512 => {
            ("sha512", p521::ecdsa::Signature::from_slice(signature).ok()?.to_der().to_bytes())
        }
        PublicAlgorithm::Rs256 => ("sha256", signature.into()),
        PublicAlgorithm::Rs384 => ("sha384", signature.into()),
        PublicAlgorithm::Rs512 => ("sha512", signature.into()),
        _ => return None,
    };
    let arguments = append(&[], &[(1, hash.as_bytes()), (2, key), (3, &signature), (4, message)]);
    Some(platform.foreign("verify_signature", &arguments)?.starts_with(SUCCESS))
}

// Envoy's protobuf messages here have only a few fields, too few to justify a protobuf crate.

/// The encoding of field 1 set to true, which starts the result of a successful call.
const SUCCESS: &[u8] = &[1 << 3, 1];
const BYTES: u8 = 2;

fn append(message: &[u8], fields: &[(u8, &[u8])]) -> Vec<u8> {
    let mut all = Vec::with_capacity(
        message.len() + fields.iter().map(|(_, value)| value.len() + 6).sum::<usize>(),
    );
    all.extend_from_slice(message);
    for (number, value) in fields {
        all.push(number << 3 | BYTES);
        let mut length = value.len();
        while length >= 0x80 {
            all.push(length as u8 | 0x80);
            length >>= 7;
        }
        all.push(length as u8);
        all.extend_from_slice(value);
    }
    all
}

/// Reads protobuf field 2, the signature. No signature needs more than two bytes for its length.
fn second_field(fields: &[u8]) -> Option<&[u8]> {
    match fields.strip_prefix(&[2 << 3 | BYTES])? {
        [length @ ..0x80, rest @ ..] => rest.get(..usize::from(*length)),
        [low, high @ ..0x80, rest @ ..] => {
            rest.get(..usize::from(low & 0x7f) | usize::from(*high) << 7)
        }
        _ => None,
    }
}
