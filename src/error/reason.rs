//! Why a request was refused. The operator sees this in the audit record, and the caller never does.

/// `docs/monitoring.md` says what each reason means.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reason {
    NoToken,
    Malformed,
    WrongMethod,
    TooLarge,
    TooSlow,
    Unmatched,
    UnknownIssuer,
    UnknownKey,
    UnsupportedAlgorithm,
    BadSignature,
    Expired,
    NotYetValid,
    WrongAudience,
    WrongType,
    WrongClient,
    WrongScope,
    NoProof,
    WrongUrl,
    WrongBinding,
    Revoked,
    Replayed,
    Inactive,
    UnknownClient,
    WrongSecret,
    UnknownUser,
    WrongPassword,
    WrongAddress,
    Disabled,
    NotAllowed,
    RateLimited,
    Unavailable,
    BadResponse,
    InternalError,
}

impl Reason {
    pub fn name(self) -> &'static str {
        match self {
            Self::NoToken => "no_token",
            Self::Malformed => "malformed",
            Self::WrongMethod => "wrong_method",
            Self::TooLarge => "too_large",
            Self::TooSlow => "too_slow",
            Self::Unmatched => "unmatched",
            Self::UnknownIssuer => "unknown_issuer",
            Self::UnknownKey => "unknown_key",
            Self::UnsupportedAlgorithm => "unsupported_algorithm",
            Self::BadSignature => "bad_signature",
            Self::Expired => "expired",
            Self::NotYetValid => "not_yet_valid",
            Self::WrongAudience => "wrong_audience",
            Self::WrongType => "wrong_type",
            Self::WrongClient => "wrong_client",
            Self::WrongScope => "wrong_scope",
            Self::NoProof => "no_proof",
            Self::WrongUrl => "wrong_url",
            Self::WrongBinding => "wrong_binding",
            Self::Revoked => "revoked",
            Self::Replayed => "replayed",
            Self::Inactive => "inactive",
            Self::UnknownClient => "unknown_client",
            Self::WrongSecret => "wrong_secret",
            Self::UnknownUser => "unknown_user",
            Self::WrongPassword => "wrong_password",
            Self::WrongAddress => "wrong_address",
            Self::Disabled => "disabled",
            Self::NotAllowed => "not_allowed",
            Self::RateLimited => "rate_limited",
            Self::Unavailable => "unavailable",
            Self::BadResponse => "bad_response",
            Self::InternalError => "internal_error",
        }
    }

    /// Fails with this reason unless `condition` holds.
    pub(crate) fn unless(self, condition: bool) -> Result<(), Self> {
        if condition { Ok(()) } else { Err(self) }
    }
}
