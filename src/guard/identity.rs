//! The identity headers, in which a guard tells the API a token's claims.

use serde_json::{Value, json};

use crate::{
    endpoint::Guard,
    token::BearerToken,
    trust::{self, VerifiedToken},
};

/// The value of each of the guard's identity headers, or `None` where the claim is absent or empty.
/// A string claim is sent unchanged, and any other claim as JSON.
///
/// A header cannot carry control characters or surrounding whitespace. For a token with such a value
/// the result is `None`, and the token is refused. Trimming or omitting the value could make the API
/// take it for someone else's.
pub fn header_values(guard: &Guard, bearer: &BearerToken) -> Option<Vec<Option<String>>> {
    let own = trust::Claims(match bearer {
        BearerToken::Own(own_token) if !guard.headers.is_empty() => {
            json!(own_token.access().map(|it| &it.claims))
        }
        _ => Value::Null,
    });
    let value = |(_, claim): &(String, String)| {
        let value = match bearer {
            BearerToken::Own(_) => own.to_text(claim),
            BearerToken::Foreign(VerifiedToken { issuer, token }) => match claim.as_str() {
                "sub" => token.subject.clone(),
                "client_id" => token.client.clone(),
                "iss" => Some(issuer.rules.issuer.clone()),
                "scope" => Some(token.scope.as_str().into()),
                _ => issuer.rules.forwarded(token, claim).map(Into::into),
            },
        };
        match value {
            Some(text) if text.contains(char::is_control) || text.trim() != text => None,
            value => Some(value.filter(|text| !text.is_empty())),
        }
    };
    guard.headers.iter().map(value).collect()
}
