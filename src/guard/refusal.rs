//! A guard's refusals (RFC 6750 §3).

use crate::{
    Error,
    endpoint::{Guard, Rule},
    error::Reason,
    keys::PublicAlgorithm,
    response::Reply,
};

#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Refusal {
    NoToken,
    /// The request is malformed, for the given reason.
    Malformed(&'static str),
    /// The same refusal for every cause, so that the caller learns nothing about the token.
    InvalidToken,
    /// The DPoP proof is missing, invalid or used (RFC 9449 §7.1).
    InvalidProof,
    InsufficientScope,
    /// The guard could not check the token, for example because etcd is unavailable.
    Failed(Error),
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl Refusal {
    /// Every value of [`Self::name`].
    pub const NAMES: [&str; 7] = [
        "no_token",
        "invalid_request",
        "invalid_token",
        "insufficient_scope",
        "temporarily_unavailable",
        "server_error",
        "invalid_dpop_proof",
    ];

    pub fn name(&self) -> &'static str {
        match self {
            Self::NoToken => "no_token",
            Self::Malformed(_) => "invalid_request",
            Self::InvalidToken => "invalid_token",
            Self::InvalidProof => "invalid_dpop_proof",
            Self::InsufficientScope => "insufficient_scope",
            Self::Failed(error) => error.code.as_str(),
        }
    }

    /// The reason for this refusal, unless something more exact is known about the token.
    pub(super) fn reason(&self) -> Reason {
        match self {
            Self::NoToken => Reason::NoToken,
            Self::Malformed(_) | Self::InvalidToken | Self::InvalidProof => Reason::Malformed,
            Self::InsufficientScope => Reason::WrongScope,
            Self::Failed(error) => error.reason(),
        }
    }

    /// The error response, without its `WWW-Authenticate` header.
    pub fn reply(&self) -> Reply {
        let (status, description) = match self {
            Self::NoToken => {
                return Reply::private(
                    401,
                    br#"{"error_description":"send a token in Authorization: Bearer"}"#.into(),
                );
            }
            Self::Malformed(cause) => (400, *cause),
            Self::InvalidToken => {
                (401, "the token is invalid, expired, revoked or for another audience")
            }
            Self::InvalidProof => (401, "the DPoP proof is missing, invalid or used"),
            Self::InsufficientScope => (403, "the token's scope does not allow this request"),
            Self::Failed(error) => return error.reply(),
        };
        Reply::error(status, self.name(), description)
    }

    /// The `WWW-Authenticate` header, or `None` if the guard itself failed. `rule` is the scope
    /// rule that the request has to meet. The error goes with the scheme that the request used
    /// (RFC 9449 §7.2).
    pub(super) fn challenge(
        &self,
        guard: &Guard,
        rule: Option<&Rule>,
        is_dpop: bool,
    ) -> Option<String> {
        // A client that discovers the issuer from the resource metadata needs to know which scope
        // to ask the issuer for.
        let (error, tells_scope) = match self {
            Self::Failed(_) => return None,
            Self::NoToken => (None, guard.metadata.is_some()),
            Self::InsufficientScope => (Some(self.name()), true),
            _ => (Some(self.name()), guard.metadata.is_some()),
        };
        let scope = rule.filter(|_| tells_scope).map(Rule::sufficient);
        let is_quotable = |text: &&str| {
            !text.is_empty()
                && text.bytes().all(|it| matches!(it, b' '..=b'~') && !b"\"\\".contains(&it))
        };
        let mut challenge = format!(r#"{} realm="api""#, if is_dpop { "DPoP" } else { "Bearer" });
        for (name, value) in [
            ("error", error),
            ("scope", scope.as_ref().map(|scope| scope.as_str())),
            ("resource_metadata", guard.metadata.as_deref()),
        ] {
            challenge
                .extend(value.filter(is_quotable).map(|value| format!(r#", {name}="{value}""#)));
        }
        if is_dpop || guard.requires_binding {
            let scheme = if is_dpop { "" } else { "DPoP " };
            challenge += &format!(r#", {scheme}algs="{}""#, PublicAlgorithm::names().join(" "));
        }
        Some(challenge)
    }
}
