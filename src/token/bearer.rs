//! An access token that a caller presents: the filter's own, or a trusted issuer's.

use std::{rc::Rc, time::Duration};

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use serde_json::Value;

use super::{OwnAccessToken, OwnToken, Presented, RefreshToken, TokenVerifier};
use crate::{
    error::{Reason, TokenError},
    keys::{Confirmation, Sealed},
    scope::Scope,
    time::Timestamp,
    trust::{TrustedIssuer, VerifiedToken},
};

pub(crate) enum BearerToken {
    /// An authentic access token that the filter issued. It may have expired or been revoked.
    Own(Box<OwnToken>),
    /// A trusted issuer's access token.
    Foreign(VerifiedToken),
}

impl TokenVerifier<'_> {
    /// Authenticates an access token of the filter's own or of one of `others`. `max_age`
    /// is how old a cached introspection answer may be.
    pub async fn bearer(
        self,
        text: &str,
        others: &[Rc<TrustedIssuer>],
        now: Timestamp,
        max_age: Duration,
    ) -> Result<BearerToken, TokenError> {
        let reason = match self.open(text) {
            Ok(OwnToken { token: Presented::Refresh(_), .. }) => {
                return Err(Reason::WrongType.into());
            }
            Ok(own_token) => return Ok(BearerToken::Own(Box::new(own_token))),
            Err(reason) => reason,
        };
        let other =
            TrustedIssuer::of(others, text).filter(|_| !self.may_have_made(text)).ok_or(reason)?;
        other.verify(text, now, max_age, self.cache, self.platform).await.map(BearerToken::Foreign)
    }

    /// Whether the text looks like one of the filter's own tokens. Such a token must not be sent to
    /// another server for introspection, even if it is damaged or its key has been removed.
    fn may_have_made(self, text: &str) -> bool {
        // The payload of every JWT that the filter signs starts with `iss` and `sub`. That start is
        // cut to a multiple of three bytes, so that its base64 does not depend on what follows.
        let mut claims = format!(r#"{{"iss":{},"sub""#, Value::from(self.issuer)).into_bytes();
        claims.truncate(claims.len() / 3 * 3);
        let payload_start = BASE64_URL_SAFE_NO_PAD.encode(claims);
        let start = text.get(..16).unwrap_or(text).to_ascii_lowercase();
        [OwnAccessToken::PREFIX, RefreshToken::PREFIX].iter().any(|prefix| start.contains(prefix))
            || text.contains(&payload_start)
    }
}

impl BearerToken {
    pub fn scope(&self) -> Scope {
        match self {
            Self::Own(own_token) => {
                let text = own_token.access().and_then(|token| token.claims.scope.as_deref());
                text.unwrap_or_default().split(' ').collect()
            }
            Self::Foreign(verified) => verified.token.scope.clone(),
        }
    }

    pub fn is_for(&self, audiences: &[String]) -> bool {
        match self {
            Self::Own(own_token) => own_token.access().is_some_and(|token| {
                token.claims.aud.names().iter().any(|name| audiences.contains(name))
            }),
            Self::Foreign(verified) => verified.token.is_for(audiences),
        }
    }

    pub fn confirmation(&self) -> &Confirmation {
        match self {
            Self::Own(own_token) => &own_token.confirmation,
            Self::Foreign(verified) => &verified.token.confirmation,
        }
    }

    pub fn expires_at(&self) -> Timestamp {
        match self {
            Self::Own(own_token) => own_token.grant().expires_at,
            Self::Foreign(verified) => verified.token.expires_at,
        }
    }
}
