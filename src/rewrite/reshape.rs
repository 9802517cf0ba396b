//! The response side of `rewrite` mode: turning the upstream's successful response into the
//! response that the client gets.

use std::cell::LazyCell;

use super::{
    Encoding, Expectation, OnExcessScope, Rewrite, body, fields::Container, forward::Allowed,
    values,
};
use crate::{
    Error, Platform,
    endpoint::Endpoint,
    error::Reason,
    json,
    response::{Field, Reply, Shape, Slot, Stamp, Token},
    scope::Scope,
};

impl Rewrite {
    /// Builds the client's response. If the result has no token, the upstream sent an OAuth2 error
    /// with a success status.
    pub fn reshape(
        &self,
        endpoint: &Endpoint,
        expectation: &Expectation,
        encoding: Encoding,
        body: &[u8],
        platform: &dyn Platform,
    ) -> Result<Reply, Error> {
        let shape = &endpoint.layer(expectation.layer).response;
        let text = self.json_text(body, encoding)?;
        let mut object = Container::open(&text).ok_or_else(body::unreadable)?;
        // `"error": 0`, `false` or `""` is how some servers say that all is well.
        let is_error =
            object.get("error").is_some_and(|raw| raw.starts_with(['"', '{']) && raw.len() > 2);
        let mut take = |field| self.take(&mut object, field, shape);

        let Some(access_token) = values::text(Field::AccessToken, take(Field::AccessToken)?)?
        else {
            if is_error {
                return Ok(Reply::private(400, error_alone(object)));
            }
            return Err(Error::withheld("it has no access token (see upstream.fields)"));
        };
        let now = LazyCell::new(|| platform.now());
        let lifetime = self.lifetime(take(Field::ExpiresIn)?, &|| *now)?;
        let demanded = |field| shape.field(field).is_some_and(|shape| shape.demanded);
        let token = Token {
            scope: self.granted(take(Field::Scope)?, &access_token, expectation)?,
            access_token,
            token_type: values::token_type(values::text(
                Field::TokenType,
                take(Field::TokenType)?,
            )?),
            lifetime,
            refresh_token: values::text(Field::RefreshToken, take(Field::RefreshToken)?)?,
            issued_at: (take(Field::IssuedAt)?.map(Stamp::Raw))
                .or_else(|| demanded(Field::IssuedAt).then(|| Stamp::At(*now))),
            expires_at: (take(Field::ExpiresAt)?.map(Stamp::Raw)).or_else(|| {
                lifetime.filter(|_| demanded(Field::ExpiresAt)).map(|it| Stamp::At(it.end(*now)))
            }),
            layout: object.into_layout(),
        };
        Ok(Reply::token(shape, token, None))
    }

    /// Takes a field from its configured place, or else from its standard name. The field is
    /// removed from both places.
    pub(super) fn take<'a>(
        &self,
        object: &mut Container<'a>,
        field: Field,
        shape: &Shape,
    ) -> Result<Option<&'a str>, Error> {
        let configured = self.fields.iter().find(|(own, _)| *own == field);
        let mut found =
            configured.map(|(_, source)| object.take(field, &source.0)).transpose()?.flatten();
        // An upstream's timestamp passes even if it already has the name that the client wants.
        let renamed =
            shape.field(field).filter(|_| matches!(field, Field::IssuedAt | Field::ExpiresAt));
        for name in
            [field.default_name()].into_iter().chain(renamed.map(|shape| shape.name.as_str()))
        {
            let means_another = self
                .fields
                .iter()
                .any(|(_, source)| source.0.first().is_some_and(|first| first == name));
            if !means_another {
                found = found.or(object.take(field, &[name])?);
            }
        }
        Ok(found)
    }

    /// The scope to report to the client. The filter cannot narrow a token that it did not sign, so
    /// a token with a wider scope than the policy allowed is withheld, unless `on_excess_scope` is
    /// `report`.
    fn granted(
        &self,
        field: Option<&str>,
        token: &str,
        expectation: &Expectation,
    ) -> Result<Option<Scope>, Error> {
        let stated = field.map(|raw| self.scope(raw)).transpose()?;
        let asked = match expectation.allowed() {
            Allowed::Anything => return Ok(stated),
            Allowed::NoScope => None,
            Allowed::Within(scope) => Some(scope),
        };
        // Some servers leave the field empty whatever they granted.
        let claimed = if stated.as_ref().is_none_or(Scope::is_empty) {
            self.claimed_scope(token)?
        } else {
            None
        };
        // RFC 6749 §5.1: a server that says nothing granted what was asked.
        let Some(granted) = claimed.or(stated) else {
            return match self.on_excess_scope {
                _ if self.accepts_scope => Ok(asked.cloned()),
                OnExcessScope::Report => Ok(None),
                OnExcessScope::Withhold => Err(Error::withheld(
                    "it was asked for no scope, and does not say what it granted",
                )),
            };
        };
        let is_allowed = asked.unwrap_or(Scope::EMPTY).lookup();
        let is_tolerated = self.always_granted.lookup();
        let is_excess = |name| !is_allowed(name) && !is_tolerated(name);
        if self.on_excess_scope == OnExcessScope::Withhold && granted.names().any(is_excess) {
            return Err(Error::withheld(
                "its scope is wider than the policy allows (see upstream.always_granted)",
            )
            .with_reason(Reason::WrongScope));
        }
        Ok(Some(granted).filter(|granted| asked.is_some() || !granted.is_empty()))
    }
}

/// The body for an upstream's error: only members named `error...`, numbers, booleans and nulls. If
/// `upstream.fields` is wrong, any other member could hold a token that was never checked.
fn error_alone(object: Container) -> Vec<u8> {
    let mut body = json::Object::new();
    for slot in object.into_layout() {
        if let Slot::Foreign { name, raw_name, raw_value } = slot
            && (name.starts_with("error") || !raw_value.starts_with(['"', '{', '[']))
        {
            body.raw_member(raw_name, &raw_value);
        }
    }
    body.finish()
}
