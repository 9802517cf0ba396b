//! The error type for every request that is refused or fails (RFC 6749 §5.2).

mod reason;

use std::borrow::Cow;

pub use reason::Reason;

type Text = Cow<'static, str>;

/// The `WWW-Authenticate` value for `invalid_client`. It repeats the error code, because
/// openid-client reads the challenge and not the body.
const CLIENT_CHALLENGE: &str = r#"Basic realm="oauth2", charset="UTF-8", error="invalid_client""#;

/// An OAuth2 error response, together with details that only the operator sees.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    pub code: Code,
    pub status: u16,
    /// The `error_description` that the client gets.
    pub description: Text,
    /// Text for the operator's log only. It never holds text from a request or a response.
    pub detail: Option<Text>,
    pub cause: Cause,
    /// An extra response header, such as `www-authenticate` or `retry-after`.
    pub(crate) header: Option<(&'static str, &'static str)>,
    /// Set where the code and the status do not imply the reason.
    pub(crate) reason: Option<Reason>,
}

/// Why a token or an assertion is not accepted.
#[derive(Clone, Debug)]
pub(crate) enum TokenError {
    Invalid(Reason),
    /// It could not be checked, for example because etcd is unavailable.
    Failed(Error),
}

/// The origin of an error, where the counters distinguish more than the [`Code`] does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Other,
    /// The store failed.
    Store,
    /// The upstream's token was withheld.
    Withheld,
}

/// The value of `error` in an OAuth2 error response.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Code {
    InvalidRequest,
    InvalidClient,
    InvalidGrant,
    UnauthorizedClient,
    UnsupportedGrantType,
    InvalidScope,
    InvalidTarget,
    UnsupportedTokenType,
    TemporarilyUnavailable,
    ServerError,
    InvalidDpopProof,
}

impl Code {
    pub const ALL: [Self; 11] = [
        Self::InvalidRequest,
        Self::InvalidClient,
        Self::InvalidGrant,
        Self::UnauthorizedClient,
        Self::UnsupportedGrantType,
        Self::InvalidScope,
        Self::InvalidTarget,
        Self::UnsupportedTokenType,
        Self::TemporarilyUnavailable,
        Self::ServerError,
        Self::InvalidDpopProof,
    ];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::InvalidRequest => "invalid_request",
            Self::InvalidClient => "invalid_client",
            Self::InvalidGrant => "invalid_grant",
            Self::UnauthorizedClient => "unauthorized_client",
            Self::UnsupportedGrantType => "unsupported_grant_type",
            Self::InvalidTarget => "invalid_target",
            Self::InvalidScope => "invalid_scope",
            Self::UnsupportedTokenType => "unsupported_token_type",
            Self::TemporarilyUnavailable => "temporarily_unavailable",
            Self::ServerError => "server_error",
            Self::InvalidDpopProof => "invalid_dpop_proof",
        }
    }

    /// Builds an error with this code, and with the status and header that go with the code.
    pub fn because(self, description: impl Into<Text>) -> Error {
        let (status, header) = match self {
            Self::InvalidClient => (401, Some(("www-authenticate", CLIENT_CHALLENGE))),
            Self::TemporarilyUnavailable => (503, Some(("retry-after", "1"))),
            Self::ServerError => (500, None),
            _ => (400, None),
        };
        Error {
            code: self,
            status,
            description: description.into(),
            detail: None,
            cause: Cause::Other,
            header,
            reason: None,
        }
    }
}

impl Error {
    pub fn invalid_request(description: impl Into<Text>) -> Self {
        Code::InvalidRequest.because(description)
    }

    /// A fault of the filter's own. `detail` goes to the log, and the client gets a generic
    /// message.
    pub fn internal(detail: impl Into<Text>) -> Self {
        Code::ServerError.because("the token service failed; see the proxy's log").detail(detail)
    }

    /// The upstream answered with a success that must not reach the client.
    pub fn withheld(reason: impl Into<Text>) -> Self {
        let reason = format!("the upstream's token was withheld: {}", reason.into());
        Code::ServerError.because(reason.clone()).status(502).detail(reason).cause(Cause::Withheld)
    }

    /// The worker has no room for another request that waits.
    pub fn overloaded() -> Self {
        Code::TemporarilyUnavailable
            .because("too many requests are waiting; try again")
            .detail("this worker has reached its limit of waiting requests")
    }

    /// The request matches no endpoint, and the `unmatched` setting refuses such requests.
    pub fn unmatched() -> Self {
        Self::invalid_request("nothing is served at this path on this host")
            .status(403)
            .with_reason(Reason::Unmatched)
    }

    pub fn method_not_allowed(allow: &'static str) -> Self {
        let error = Self::invalid_request(format!("this endpoint takes {allow}")).status(405);
        Self { header: Some(("allow", allow)), ..error }
    }

    pub fn reason(&self) -> Reason {
        self.reason.unwrap_or(match (self.code, self.status) {
            (_, 405) => Reason::WrongMethod,
            (_, 408) => Reason::TooSlow,
            (_, 413 | 414) => Reason::TooLarge,
            (_, 429) => Reason::RateLimited,
            (_, 502) => Reason::BadResponse,
            (
                Code::InvalidRequest
                | Code::InvalidClient
                | Code::InvalidGrant
                | Code::InvalidDpopProof,
                _,
            ) => Reason::Malformed,
            (Code::UnauthorizedClient | Code::UnsupportedGrantType, _) => Reason::NotAllowed,
            (Code::InvalidScope, _) => Reason::WrongScope,
            (Code::InvalidTarget, _) => Reason::WrongAudience,
            (Code::UnsupportedTokenType, _) => Reason::WrongType,
            (Code::TemporarilyUnavailable, _) => Reason::Unavailable,
            (Code::ServerError, _) => Reason::InternalError,
        })
    }

    pub(crate) fn with_reason(self, reason: Reason) -> Self {
        Self { reason: Some(reason), ..self }
    }

    pub fn status(self, status: u16) -> Self {
        Self { status, ..self }
    }

    pub fn cause(self, cause: Cause) -> Self {
        Self { cause, ..self }
    }

    pub fn detail(self, detail: impl Into<Text>) -> Self {
        Self { detail: Some(detail.into()), ..self }
    }
}

impl TokenError {
    /// The error to send. `refusal` makes it for an invalid token.
    pub fn into_error(self, refusal: fn(Reason) -> Error) -> Error {
        match self {
            Self::Invalid(reason) => refusal(reason),
            Self::Failed(error) => error,
        }
    }
}

impl From<Reason> for TokenError {
    fn from(reason: Reason) -> Self {
        Self::Invalid(reason)
    }
}

impl From<Error> for TokenError {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

/// The start of a caller's own text, short enough to quote back in a description.
pub(crate) fn excerpt(text: &str) -> String {
    text.chars().take(64).collect()
}
