//! Signing and verifying the filter's own JWTs.
//!
//! jwt-compact verifies, with [`Key`] as its algorithm. It does not sign, because it would encode
//! the same header again for every token.

use std::{borrow::Cow, rc::Rc};

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use jwt_compact::{AlgorithmExt, AlgorithmSignature, UntrustedToken, ValidationError};
use serde::{Serialize, de::DeserializeOwned};

use super::{Algorithm, Key};
use crate::{Error, Platform, error::Reason, json};

/// The `typ` of an access token.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum JwtType {
    /// RFC 9068 §2.1.
    #[default]
    AtJwt,
    /// Plain `JWT`, for verifiers that accept no other type.
    Jwt,
}

impl JwtType {
    pub(super) const ALL: [Self; 2] = [Self::AtJwt, Self::Jwt];

    pub fn name(self) -> &'static str {
        match self {
            Self::AtJwt => "at+jwt",
            Self::Jwt => "JWT",
        }
    }

    /// The start of a JWT of this type, up to and with the first dot.
    pub(super) fn encoded_header(self, key_id: &str, algorithm: Algorithm) -> String {
        let mut header = json::Object::new();
        header.string("alg", algorithm.name());
        header.string("kid", key_id);
        header.string("typ", self.name());
        BASE64_URL_SAFE_NO_PAD.encode(header.finish()) + "."
    }
}

impl Key {
    pub fn sign_jwt(
        &self,
        claims: impl Serialize,
        platform: &dyn Platform,
    ) -> Result<String, Error> {
        self.sign_jwt_as(JwtType::AtJwt, claims, platform)
    }

    pub(crate) fn sign_jwt_as(
        &self,
        typ: JwtType,
        claims: impl Serialize,
        platform: &dyn Platform,
    ) -> Result<String, Error> {
        let [at_jwt, plain] = &self.headers;
        let header = if typ == JwtType::AtJwt { at_jwt } else { plain };
        let failed = || Error::internal(format!("signing with key '{}' failed", self.id));
        let mut payload = Vec::with_capacity(512);
        serde_json::to_writer(&mut payload, &claims).map_err(|_| failed())?;
        let mut jwt = String::with_capacity(1024);
        jwt.push_str(header);
        BASE64_URL_SAFE_NO_PAD.encode_string(payload, &mut jwt);
        let signature = self.sign(jwt.as_bytes(), platform).ok_or_else(failed)?;
        jwt.push('.');
        BASE64_URL_SAFE_NO_PAD.encode_string(signature, &mut jwt);
        Ok(jwt)
    }
}

/// The claims of an access token that one of `keys` signed. Its times are not checked. The key that
/// `kid` names decides the algorithm; the token's own `alg` must merely agree.
pub fn verify_jwt<T: DeserializeOwned>(
    token: &str,
    keys: &[Rc<Key>],
    platform: &dyn Platform,
) -> Option<T> {
    check_jwt(token, keys, platform).ok()
}

/// Like [`verify_jwt`], but says why a token is not accepted.
pub(crate) fn check_jwt<T: DeserializeOwned>(
    token: &str,
    keys: &[Rc<Key>],
    platform: &dyn Platform,
) -> Result<T, Reason> {
    let token = UntrustedToken::new(token).map_err(|_| Reason::Malformed)?;
    let header = token.header();
    let key = keys
        .iter()
        .find(|key| header.key_id.as_ref() == Some(&key.id))
        .ok_or(Reason::UnknownKey)?;
    Reason::UnsupportedAlgorithm.unless(token.algorithm() == key.algorithm.name())?;
    Reason::WrongType
        .unless(JwtType::ALL.iter().any(|typ| header.token_type.as_deref() == Some(typ.name())))?;
    let validated = Jws(key, platform).validator::<serde_json::Value>(&()).validate(&token);
    let (_, claims) = validated
        .map_err(|error| match error {
            ValidationError::MalformedClaims(_) => Reason::Malformed,
            _ => Reason::BadSignature,
        })?
        .into_parts();
    // jwt-compact holds the time claims apart from the others. Serialising joins them again.
    serde_json::to_vec(&claims)
        .and_then(|json| serde_json::from_slice(&json))
        .map_err(|_| Reason::Malformed)
}

struct Jws<'a>(&'a Key, &'a dyn Platform);

struct Signature(Vec<u8>);

impl jwt_compact::Algorithm for Jws<'_> {
    type SigningKey = ();
    type VerifyingKey = ();
    type Signature = Signature;

    fn name(&self) -> Cow<'static, str> {
        self.0.algorithm.name().into()
    }

    fn sign(&self, (): &(), message: &[u8]) -> Signature {
        Signature(self.0.sign(message, self.1).unwrap_or_default())
    }

    fn verify_signature(&self, signature: &Signature, (): &(), message: &[u8]) -> bool {
        self.0.verify(message, &signature.0, self.1)
    }
}

impl AlgorithmSignature for Signature {
    fn try_from_slice(bytes: &[u8]) -> anyhow::Result<Self> {
        Ok(Self(bytes.to_vec()))
    }

    fn as_bytes(&self) -> Cow<'_, [u8]> {
        Cow::Borrowed(&self.0)
    }
}
