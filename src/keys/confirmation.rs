//! The `cnf` claim, which says what a token is bound to (RFC 7800).

use serde::{Deserialize, Serialize};
use serde_json::Value;

/// A token with both members needs both proofs.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Confirmation {
    /// The thumbprint of a DPoP key (RFC 9449 §6.1).
    #[serde(rename = "jkt", default, skip_serializing_if = "Option::is_none")]
    pub key: Option<String>,
    /// The digest of a client certificate (RFC 8705 §3.1).
    #[serde(rename = "x5t#S256", default, skip_serializing_if = "Option::is_none")]
    pub certificate: Option<String>,
}

impl Confirmation {
    /// `None` if the claim binds the token in a way that the filter cannot check.
    pub fn read(claim: &Value) -> Option<Self> {
        let member = |name| {
            claim.get(name).map(|it| it.as_str().map(String::from).ok_or(())).transpose().ok()
        };
        Some(Self { key: member("jkt")?, certificate: member("x5t#S256")? }).filter(Self::binds)
    }

    pub fn binds(&self) -> bool {
        self.key.is_some() || self.certificate.is_some()
    }

    pub fn token_type(&self) -> &'static str {
        if self.key.is_some() { "DPoP" } else { "Bearer" }
    }
}
