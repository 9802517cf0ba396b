//! What the API is told of a token: its claims as headers, or as a JWT.

use std::{borrow::Cow, rc::Rc, slice};

use serde_json::{Map, Value, json};

use super::{Refusal, pass::Checker};
use crate::{
    Error,
    endpoint::{Guard, Pass},
    token::{self, Audience, Bearer, Claims, SINCE_CLAIM, USER_CLAIM},
    trust::Jwt,
};

/// How long a JWT that stands in for an opaque token lasts, in milliseconds.
const STAND_IN_LIFETIME: u64 = 60_000;

/// A text claim goes as it is, and any other as JSON. A header cannot carry every text, and one that
/// was trimmed or left out might be taken for someone else's, so such a token is refused.
pub fn header_values(guard: &Guard, bearer: &Bearer) -> Result<Vec<Option<String>>, Refusal> {
    let own = match bearer {
        Bearer::Own(opened) if !guard.headers.is_empty() => {
            json!(opened.access().map(|it| &it.claims))
        }
        _ => Value::Null,
    };
    let text = |claims: &Value, name: &str| match claims.get(name)? {
        Value::Null => None,
        Value::String(text) => Some(text.clone()),
        other => Some(other.to_string()),
    };
    let value = |(_, claim): &(String, String)| {
        let value = match (bearer, claim.as_str()) {
            (Bearer::Own(_), _) => text(&own, claim),
            (Bearer::Foreign(vouched), "sub") => vouched.subject(),
            (Bearer::Foreign(vouched), "client_id") => vouched.client(),
            (Bearer::Foreign(vouched), "iss") => Some(vouched.by.issuer.clone()),
            (Bearer::Foreign(vouched), "scope") => Some(vouched.scope().as_str().into()),
            (Bearer::Foreign(vouched), _) => text(&vouched.claims.0, claim),
        };
        match value {
            Some(text) if text.contains(char::is_control) || text.trim() != text => {
                Err(Refusal::InvalidToken)
            }
            value => Ok(value.filter(|text| !text.is_empty())),
        }
    };
    guard.headers.iter().map(value).collect()
}

impl Checker<'_> {
    /// The `Authorization` that takes an opaque token's place. `None` for a JWT, which stays.
    pub fn stand_in(self, pass: &Pass, token: &str) -> Result<Option<Rc<str>>, Error> {
        if let Some((header, renew_at)) = &*pass.stand_in.borrow()
            && (1..=STAND_IN_LIFETIME).contains(&renew_at.since(self.now))
        {
            return Ok(Some(Rc::clone(header)).filter(|header| !header.is_empty()));
        }
        let header: Rc<str> = match Jwt::read(token) {
            Some(_) => "".into(),
            None => format!("Bearer {}", self.sign(pass)?).into(),
        };
        pass.stand_in.replace(Some((Rc::clone(&header), self.now.plus(STAND_IN_LIFETIME / 2))));
        Ok(Some(header).filter(|header| !header.is_empty()))
    }

    fn sign(self, pass: &Pass) -> Result<String, Error> {
        let settings = &self.endpoint.defaults.token;
        let missing = || Error::internal("there is no signing key");
        let mut claims = match &pass.bearer {
            Bearer::Own(opened) => {
                let token = opened.access().ok_or_else(missing)?;
                let mut claims = token.claims.clone();
                let extras = claims.extras.to_mut();
                extras.insert(SINCE_CLAIM.into(), opened.holder().since.seconds().into());
                if claims.sub == claims.client_id
                    && self.config.users.directory.get(&claims.sub).is_some()
                {
                    extras.insert(USER_CLAIM.into(), token.has_user.into());
                }
                claims
            }
            // Its other claims are not ours to sign.
            Bearer::Foreign(vouched) => Claims {
                iss: self.config.issuer.as_str().into(),
                sub: vouched.subject().unwrap_or_else(|| vouched.by.subject_prefix.clone()).into(),
                aud: Cow::Owned(
                    Audience::of(
                        self.guard
                            .audiences
                            .iter()
                            .filter(|it| vouched.is_for(slice::from_ref(it)))
                            .cloned()
                            .collect(),
                    )
                    .ok_or_else(missing)?,
                ),
                client_id: vouched
                    .client()
                    .unwrap_or_else(|| vouched.by.subject_prefix.clone())
                    .into(),
                iat: 0,
                exp: None,
                jti: token::new_id(self.platform)?,
                scope: Some(pass.scope.as_str().into()),
                tw_policy: None,
                tw_family: None,
                extras: Cow::Owned(Map::new()),
            },
        };
        claims.iat = self.now.0 / 1000;
        claims.exp = pass.bearer.expires_at().min(self.now.plus(STAND_IN_LIFETIME)).seconds();
        settings.key.as_ref().ok_or_else(missing)?.sign_jwt_as(settings.typ, claims, self.platform)
    }
}
