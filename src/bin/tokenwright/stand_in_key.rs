//! A key that protects nothing. Simulations sign with it where the real key is out of reach.

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use ed25519_dalek::{Signer, SigningKey};
use serde_json::{Value, json};

pub const ID: &str = "stand-in";

const SEED: [u8; 32] = [7; 32];

pub fn public_jwk() -> Value {
    let x = BASE64_URL_SAFE_NO_PAD.encode(SigningKey::from_bytes(&SEED).verifying_key());
    json!({"kty": "OKP", "crv": "Ed25519", "x": x})
}

pub fn private_jwk() -> Value {
    with(public_jwk(), [("d", &BASE64_URL_SAFE_NO_PAD.encode(SEED))])
}

/// Signs a JWT. The `alg` and `kid` of `header` are replaced.
pub fn sign(header: Value, claims: &Value) -> String {
    let header = with(header, [("alg", "EdDSA"), ("kid", ID)]);
    let text = [&header, claims].map(|it| BASE64_URL_SAFE_NO_PAD.encode(it.to_string())).join(".");
    let signature = SigningKey::from_bytes(&SEED).sign(text.as_bytes());
    format!("{text}.{}", BASE64_URL_SAFE_NO_PAD.encode(signature.to_bytes()))
}

fn with<const N: usize>(mut object: Value, members: [(&str, &str); N]) -> Value {
    if let Some(object) = object.as_object_mut() {
        object.extend(members.map(|(name, text)| (name.into(), text.into())));
    }
    object
}
