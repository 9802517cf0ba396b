//! Signing keys, parsed once at load.

mod confirmation;
mod jwk;
mod jwt;
mod material;
mod offload;
mod pem;
mod proof_key;
mod public;
mod seal;
mod verifying;

use std::{cell::RefCell, rc::Rc};

pub(crate) use confirmation::Confirmation;
use jwk::Jwk;
pub(crate) use jwk::any_base64;
pub(crate) use jwt::check_jwt;
pub use jwt::{JwtType, verify_jwt};
use material::Material;
pub use offload::Placement;
pub(crate) use proof_key::{CanonicalJwk, ProofKey};
pub(crate) use public::{PublicKey, Unusable};
pub use seal::{Sealed, unseal};
use serde_json::json;
pub(crate) use verifying::PublicAlgorithm;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Algorithm {
    Hs256,
    Hs384,
    Hs512,
    Rs256,
    Rs384,
    Rs512,
    Es256,
    Es384,
    Es512,
    EdDsa,
}

impl Algorithm {
    pub const ALL: [Self; 10] = [
        Self::Hs256,
        Self::Hs384,
        Self::Hs512,
        Self::Rs256,
        Self::Rs384,
        Self::Rs512,
        Self::Es256,
        Self::Es384,
        Self::Es512,
        Self::EdDsa,
    ];

    pub fn is_hmac(self) -> bool {
        matches!(self, Self::Hs256 | Self::Hs384 | Self::Hs512)
    }

    pub fn is_rsa(self) -> bool {
        matches!(self, Self::Rs256 | Self::Rs384 | Self::Rs512)
    }

    pub const fn name(self) -> &'static str {
        match self {
            Self::Hs256 => "HS256",
            Self::Hs384 => "HS384",
            Self::Hs512 => "HS512",
            Self::Rs256 => "RS256",
            Self::Rs384 => "RS384",
            Self::Rs512 => "RS512",
            Self::Es256 => "ES256",
            Self::Es384 => "ES384",
            Self::Es512 => "ES512",
            Self::EdDsa => "EdDSA",
        }
    }
}

/// A key that signs JWTs and seals tokens. It holds a secret, so it has no `Debug`.
pub struct Key {
    pub id: String,
    pub algorithm: Algorithm,
    material: Material,
    offload: RefCell<offload::Offload>,
    /// The encoded JWT header for each `typ`, in the order of [`JwtType::ALL`].
    headers: [String; 2],
    cipher: chacha20poly1305::XChaCha20Poly1305,
    /// Unseals tokens from the first release, which derived the sealing key of an HMAC JWK from the
    /// JWK's whole text instead of from the secret in it.
    legacy_cipher: Option<chacha20poly1305::XChaCha20Poly1305>,
}

impl Key {
    /// `secret` is PEM, a JWK, or an HMAC key's own bytes. An error says what is wrong and how to
    /// fix it.
    pub fn new(id: &str, algorithm: Algorithm, secret: &[u8]) -> Result<Self, String> {
        let (material, bytes) = match Jwk::read(secret).transpose()? {
            Some(jwk) => jwk.material(algorithm)?,
            None => (Material::parse(algorithm, secret)?, secret.to_vec()),
        };
        let legacy_cipher = seal::cipher(secret).filter(|_| algorithm.is_hmac() && bytes != secret);
        let cipher = seal::cipher(&material.private_value().unwrap_or(bytes));
        Ok(Self {
            id: id.to_owned(),
            algorithm,
            material,
            offload: RefCell::default(),
            cipher: cipher.ok_or("no sealing key can be derived from this; use another key")?,
            legacy_cipher,
            headers: JwtType::ALL.map(|typ| typ.encoded_header(id, algorithm)),
        })
    }
}

/// The JWK Set (RFC 7517 §5). An HMAC key has no public half, and is left out.
pub fn jwks(keys: &[Rc<Key>]) -> Vec<u8> {
    let jwk = |key: &Rc<Key>| {
        let mut members = key.material.public_jwk()?;
        members.extend([
            ("kid", key.id.clone()),
            ("alg", key.algorithm.name().into()),
            ("use", "sig".into()),
        ]);
        Some(crate::json::map_of(members))
    };
    json!({"keys": keys.iter().filter_map(jwk).collect::<Vec<_>>()}).to_string().into_bytes()
}
