//! Parsing a JWT that another party made, and checking its signature.

use std::time::Duration;

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use serde_json::Value;

use crate::{
    error::Reason,
    keys::{PublicAlgorithm, PublicKey},
    time::Timestamp,
};

/// How far another party's clock may be ahead of the filter's.
pub(crate) const CLOCK_SKEW: Duration = Duration::from_mins(1);

/// The `typ` of a client's assertion, in the update of RFC 7523.
pub(crate) const ASSERTION_TYPE: &str = "client-authentication+jwt";

/// The most keys that are tried for one JWT. Without a `kid`, every key that suits the algorithm is
/// a candidate, and each try takes up the worker's time.
const MAX_TRIES: usize = 4;

/// A parsed JWT. Parsing verifies nothing, so its contents are untrusted until the signature has
/// been checked.
pub(crate) struct Jwt<'a> {
    pub text: &'a str,
    header: Value,
    pub claims: Claims,
}

/// The JSON object of a JWT's claims, or of an introspection answer.
pub(crate) struct Claims(pub Value);

impl<'a> Jwt<'a> {
    pub fn read(text: &'a str) -> Option<Self> {
        let [header, claims, _] = Vec::from_iter(text.splitn(4, '.')).try_into().ok()?;
        Some(Self { text, header: object(header)?, claims: Claims(object(claims)?) })
    }

    /// The signature algorithm. Returns `None` for `none`, for an HMAC, and for a JWT with critical
    /// extensions, which the filter does not understand (RFC 7515 §4.1.11).
    pub fn algorithm(&self) -> Option<PublicAlgorithm> {
        let named = PublicAlgorithm::named(self.header.get("alg")?.as_str()?);
        named.filter(|_| self.header.get("crit").is_none())
    }

    /// Whether the header's `typ` is absent, plain `JWT`, or one of `types` (RFC 8725 §3.11).
    pub fn is_typed_as(&self, types: &[&str]) -> bool {
        self.header.get("typ").is_none() || ["jwt"].iter().chain(types).any(|it| self.has_type(it))
    }

    pub fn has_type(&self, name: &str) -> bool {
        self.media_type().is_some_and(|own| own == name)
    }

    /// The header's `typ` in lower case, without the optional `application/` (RFC 7515 §4.1.9).
    pub fn media_type(&self) -> Option<String> {
        let typ = self.header.get("typ")?.as_str()?.to_ascii_lowercase();
        Some(typ.trim_start_matches("application/").into())
    }

    /// The `keys` that fit the JWT's `alg` and `kid`. A key never comes from the token itself: the
    /// headers `jwk`, `jku`, `x5c` and `x5u` are not read.
    pub fn candidates<'k>(&self, keys: &'k [PublicKey]) -> impl Iterator<Item = &'k PublicKey> {
        let (id, algorithm) = (self.header.get("kid").and_then(Value::as_str), self.algorithm());
        let fits = move |key: &&PublicKey| {
            algorithm.is_some_and(|it| key.suits(it))
                && id.zip(key.id.as_deref()).is_none_or(|(named, own)| named == own)
        };
        keys.iter().filter(fits).take(MAX_TRIES)
    }

    pub fn check_signature(&self, keys: &[PublicKey]) -> Result<(), Reason> {
        let algorithm = self.algorithm().ok_or(Reason::UnsupportedAlgorithm)?;
        self.candidates(keys).next().ok_or(Reason::UnknownKey)?;
        let (message, signature) = self.message_and_signature()?;
        let verifies = |key: &PublicKey| key.verify(algorithm, message, &signature);
        Reason::BadSignature.unless(self.candidates(keys).any(verifies))
    }

    /// The bytes that were signed, and the decoded signature.
    pub fn message_and_signature(&self) -> Result<(&[u8], Vec<u8>), Reason> {
        let (message, signature) = self.text.rsplit_once('.').unwrap_or_default();
        let signature =
            BASE64_URL_SAFE_NO_PAD.decode(signature).map_err(|_| Reason::BadSignature)?;
        Ok((message.as_bytes(), signature))
    }

    /// The `jwk` header. Only a DPoP proof may be verified with it.
    pub fn embedded_key(&self) -> Option<&Value> {
        self.header.get("jwk")
    }

    pub fn names_its_key(&self) -> bool {
        self.header.get("kid").is_some()
    }
}

impl Claims {
    /// Looks up a claim, and treats null as absent. `name` is a claim's name, or a JSON pointer if
    /// it starts with `/`. The methods below read `name` in the same way, except for `time`.
    pub fn get(&self, name: &str) -> Option<&Value> {
        let found = if name.starts_with('/') { self.0.pointer(name) } else { self.0.get(name) };
        found.filter(|value| !value.is_null())
    }

    pub fn text(&self, name: &str) -> Option<&str> {
        self.get(name)?.as_str().filter(|text| !text.is_empty())
    }

    /// A claim as text: a string unchanged, and any other value as JSON.
    pub fn to_text(&self, name: &str) -> Option<String> {
        match self.get(name)? {
            Value::String(text) => Some(text.clone()),
            other => Some(other.to_string()),
        }
    }

    /// A claim that is one string, or a list of them.
    pub fn list(&self, name: &str) -> impl Iterator<Item = &str> {
        let values =
            self.get(name).map(|it| it.as_array().map_or(std::slice::from_ref(it), Vec::as_slice));
        values.into_iter().flatten().filter_map(Value::as_str)
    }

    pub fn has(&self, name: &str) -> bool {
        self.get(name).is_some()
    }

    /// A NumericDate, which may have a fraction.
    pub fn time(&self, name: &str) -> Option<Timestamp> {
        Some(Timestamp::of_seconds(self.0.get(name)?.as_f64()? as u64))
    }

    /// Checks that `now` is between `nbf` and `exp`. A claim that is absent sets no bound.
    pub fn check_times(&self, now: Timestamp) -> Result<(), Reason> {
        let time =
            |name| self.has(name).then(|| self.time(name).ok_or(Reason::Malformed)).transpose();
        Reason::Expired.unless(time("exp")?.is_none_or(|end| now < end))?;
        Reason::NotYetValid.unless(time("nbf")?.is_none_or(|start| start <= now + CLOCK_SKEW))
    }
}

fn object(part: &str) -> Option<Value> {
    serde_json::from_slice(&BASE64_URL_SAFE_NO_PAD.decode(part).ok()?).ok().filter(Value::is_object)
}
