//! Reading a JWT that someone else verifies.

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};

use crate::{json, text::fold_case};

/// The client that a JWT assertion names, if it names just one. Its signature is not checked.
/// Some servers go by `iss` rather than `sub`, and Go's read `SUB` as `sub`.
pub fn asserted_client(jwt: &str) -> Option<String> {
    let payload = jwt_payload(jwt)?;
    let claims = json::members(&payload)?;
    let subject = json::string(claims.iter().find(|claim| claim.name == "sub")?.raw_value)?;
    let mut naming =
        claims.iter().filter(|claim| matches!(fold_case(&claim.name).as_str(), "sub" | "iss"));
    naming
        .all(|claim| json::string(claim.raw_value).as_ref() == Some(&subject))
        .then(|| subject.into_owned())
}

pub fn jwt_payload(jwt: &str) -> Option<String> {
    let mut parts = jwt.split('.');
    let (Some(_), Some(payload), Some(_), None) =
        (parts.next(), parts.next(), parts.next(), parts.next())
    else {
        return None;
    };
    let payload = BASE64_URL_SAFE_NO_PAD.decode(payload.trim_end_matches('=')).ok()?;
    Some(String::from_utf8_lossy(&payload).into_owned())
}
