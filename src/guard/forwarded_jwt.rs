//! `forward.token: jwt`: the API gets a short-lived JWT in the place of an opaque or bound token.

use std::{borrow::Cow, rc::Rc, slice, time::Duration};

use serde_json::{Map, Value, json};

use super::checker::Checker;
use crate::{
    Error,
    endpoint::{CachedToken, LatestJwt},
    token::{
        self, Audience, BearerToken, Claims, FROM_CLAIM, FROM_ISSUER, SINCE_CLAIM, USER_CLAIM,
    },
    trust::{AccessToken, VerifiedToken},
};

const JWT_LIFETIME: Duration = Duration::from_mins(1);

impl Checker<'_> {
    /// The `Authorization` header value with the forwarded JWT. A JWT is cached in `last` for the
    /// first half of its lifetime, and then a new JWT is signed.
    pub fn forwarded_jwt(
        self,
        last: &LatestJwt,
        cached: &CachedToken,
        token: &str,
    ) -> Result<Rc<str>, Error> {
        if let Some((header, renew_at)) = &*last.borrow()
            && self.now < *renew_at
            && renew_at.duration_since(self.now) <= JWT_LIFETIME
        {
            return Ok(Rc::clone(header));
        }
        let header: Rc<str> = format!("Bearer {}", self.sign(cached, token)?).into();
        last.replace(Some((Rc::clone(&header), self.now + JWT_LIFETIME / 2)));
        Ok(header)
    }

    fn sign(self, cached: &CachedToken, text: &str) -> Result<String, Error> {
        let settings = &self.endpoint.defaults.token;
        let missing = || Error::internal("there is no signing key");
        let mut claims = match &cached.bearer {
            BearerToken::Own(_) => {
                // The cache entry holds only some of the claims, so the token is opened again.
                let own_token =
                    self.config.verifier(self.platform).open(text).map_err(|_| missing())?;
                let token = own_token.access().ok_or_else(missing)?;
                let mut claims = token.claims.clone();
                claims.unbind();
                let extras = claims.extras.to_mut();
                extras.insert(SINCE_CLAIM.into(), own_token.grant().since.seconds().into());
                if claims.sub == claims.client_id
                    && self.config.users.directory.get(&claims.sub).is_some()
                {
                    extras.insert(USER_CLAIM.into(), token.has_user.into());
                }
                claims
            }
            // Only the standard claims are copied. The filter must not put its signature on another
            // issuer's other claims.
            BearerToken::Foreign(VerifiedToken { issuer, token }) => Claims {
                iss: self.config.issuer.as_str().into(),
                sub: token.subject.as_ref().unwrap_or(&issuer.rules.subject_prefix).into(),
                aud: Cow::Owned(
                    Audience::of(
                        self.guard
                            .audiences
                            .iter()
                            .filter(|it| token.is_for(slice::from_ref(it)))
                            .cloned()
                            .collect(),
                    )
                    .ok_or_else(missing)?,
                ),
                client_id: token.client.as_ref().unwrap_or(&issuer.rules.subject_prefix).into(),
                iat: 0,
                exp: None,
                jti: token::new_id(self.platform)?,
                scope: Some(cached.scope.as_str().into()),
                tw_policy: self.endpoint.realm.policy.as_deref().map(Into::into),
                tw_family: None,
                extras: Cow::Owned(own_claims(&issuer.name, token)),
            },
        };
        claims.iat = self.now.0 / 1000;
        claims.exp = cached.bearer.expires_at().min(self.now + JWT_LIFETIME).seconds();
        settings.key.as_ref().ok_or_else(missing)?.sign_jwt_as(settings.typ, claims, self.platform)
    }
}

/// The extra claims of a JWT that is forwarded for a trusted issuer's token. They let the filter's
/// guards, introspection and token exchange judge the JWT as they would the original.
fn own_claims(issuer: &str, token: &AccessToken) -> Map<String, Value> {
    let always = [
        (FROM_CLAIM, [FROM_ISSUER, issuer].concat().into()),
        (SINCE_CLAIM, token.issued_at.seconds().into()),
        (USER_CLAIM, true.into()),
    ];
    // A token without an audience or a subject cannot be exchanged. Its replacement must not be
    // exchangeable either, so it gets a `may_act` that names nobody.
    let can_be_exchanged = token.audiences.is_some() && token.subject.is_some();
    let may_act = if can_be_exchanged { token.may_act.clone() } else { Some(Value::Null) };
    let actors = [("may_act", may_act), ("act", token.actor.as_deref().map(Value::from))];
    let actors = actors.into_iter().filter_map(|(name, it)| Some((name, json!({"sub": it?}))));
    crate::json::map_of(always.into_iter().chain(actors))
}
