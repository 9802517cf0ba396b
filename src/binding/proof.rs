//! Checking a DPoP proof (RFC 9449 §4.3). The filter gives out no nonces, so it checks none.

use std::{cell::OnceCell, time::Duration};

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};

use super::{
    url::{self, PublicUrl},
    used,
};
use crate::{
    Error, Platform,
    digest::{Digest, digest, digest_of},
    error::{Code, Reason, TokenError},
    keys::{CanonicalJwk, ProofKey, PublicAlgorithm},
    request::Headers,
    time::Timestamp,
    trust::Jwt,
};

/// How long a proof is good for, from its `iat`.
const LIFETIME: Duration = Duration::from_mins(1);

/// How far the client's clock may be ahead.
const MAX_AHEAD: Duration = Duration::from_secs(15);

/// Room for a 4096-bit RSA key and a long URL.
const MAX_SIZE: usize = 8 * 1024;

/// A proof that fits its request. [`Self::verify_once`] has yet to check its signature.
pub(crate) struct Proof<'a> {
    /// The thumbprint of the proof's key.
    pub thumbprint: String,
    /// The `ath` claim.
    pub token_hash: Option<String>,
    jwt: Jwt<'a>,
    jwk: CanonicalJwk,
    algorithm: PublicAlgorithm,
    /// A digest of the key and the `jti`.
    id: Digest,
    expires_at: Timestamp,
}

impl<'a> Proof<'a> {
    /// Reads the request's one `DPoP` header, and makes the checks that cost little.
    pub fn read(
        headers: &'a Headers,
        public_urls: &[PublicUrl],
        now: Timestamp,
    ) -> Result<Self, Reason> {
        let mut all = headers.all("dpop");
        let text = all.next().ok_or(Reason::NoProof)?;
        Reason::Malformed.unless(all.next().is_none())?;
        Reason::TooLarge.unless(text.len() <= MAX_SIZE)?;
        let jwt = str::from_utf8(text).ok().and_then(Jwt::read).ok_or(Reason::Malformed)?;
        let claims = &jwt.claims;
        let (Some(jti), Some(method), Some(target), Some(issued_at)) =
            (claims.text("jti"), claims.text("htm"), claims.text("htu"), claims.time("iat"))
        else {
            return Err(Reason::Malformed);
        };
        Reason::WrongType.unless(jwt.has_type("dpop+jwt"))?;
        let algorithm = jwt.algorithm().ok_or(Reason::UnsupportedAlgorithm)?;
        let jwk = jwt.embedded_key().and_then(CanonicalJwk::read).ok_or(Reason::Malformed)?;
        Reason::WrongMethod.unless(headers.get(":method") == Some(method.as_bytes()))?;
        Reason::WrongUrl.unless(url::is_of_request(target, headers, public_urls))?;
        let expires_at = issued_at + LIFETIME;
        Reason::NotYetValid.unless(issued_at <= now + MAX_AHEAD)?;
        Reason::Expired.unless(now < expires_at)?;
        claims.check_times(now)?;
        let thumbprint = jwk.thumbprint();
        Ok(Self {
            id: digest_of(&[thumbprint.as_bytes(), jti.as_bytes()]),
            token_hash: claims.text("ath").map(Into::into),
            jwt,
            thumbprint,
            jwk,
            algorithm,
            expires_at,
        })
    }

    /// Checks the signature, and marks the proof as used. It counts against the share of `caller`,
    /// who must have been authenticated. `key` may keep the parsed key for this thumbprint.
    pub fn verify_once(
        &self,
        key: &OnceCell<Option<ProofKey>>,
        caller: &Digest,
        platform: &dyn Platform,
    ) -> Result<(), TokenError> {
        let key = key.get_or_init(|| self.jwk.key()).as_ref().ok_or(Reason::UnknownKey)?;
        let (message, signature) = self.jwt.message_and_signature()?;
        Reason::BadSignature.unless(key.verify(self.algorithm, message, &signature, platform))?;
        used::mark(&self.id, caller, self.expires_at, platform)
    }
}

/// What a proof's `ath` must be for this access token.
pub(crate) fn token_hash(token: &str) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(digest(token.as_bytes()))
}

/// The token endpoint's error for a bad proof (RFC 9449 §5).
pub(crate) fn invalid_proof(reason: Reason) -> Error {
    Code::InvalidDpopProof.because("the DPoP proof is missing, invalid or used").with_reason(reason)
}
