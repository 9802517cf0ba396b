//! What goes back to the client. The `issue` and `rewrite` modes both fill a [`Token`], and
//! [`Shape::write`] serialises it.

mod cache;
mod error;
mod refresh_fields;
mod shape;

use std::borrow::Cow;

pub(crate) use cache::{ResponseCache, Validity};
pub use refresh_fields::{RefreshField, RefreshFieldShape};
pub use shape::{Field, FieldShape, Shape, Unit};

use crate::{
    scope::Scope,
    time::{Lifetime, Timestamp},
};

/// RFC 6749 §5.1 requires these headers on any response that may hold a token.
pub const PRIVATE_JSON: [(&str, &str); 3] =
    [("content-type", "application/json"), ("cache-control", "no-store"), ("pragma", "no-cache")];

/// A complete HTTP response.
#[derive(Clone)]
pub struct Reply {
    pub status: u16,
    pub headers: Vec<(&'static str, &'static str)>,
    pub body: Vec<u8>,
    /// Present if the response has a token.
    pub delivery: Option<Delivery>,
}

/// What the audit record needs to know about a response with a token.
#[derive(Clone)]
pub struct Delivery {
    /// The token's user. On a refresh, the request does not name the user, but the token does.
    pub user: Option<String>,
    pub scope: Option<Scope>,
    /// `None` if the response has no `expires_in`.
    pub unit: Option<Unit>,
}

impl Reply {
    pub fn private(status: u16, body: Vec<u8>) -> Self {
        Self { status, headers: PRIVATE_JSON.to_vec(), body, delivery: None }
    }

    pub fn token(shape: &Shape, token: Token, user: Option<&str>) -> Self {
        let reply = Self::private(200, shape.write(&token));
        let unit = shape.field(Field::ExpiresIn).and(token.lifetime).map(|_| shape.unit);
        Self {
            delivery: Some(Delivery { user: user.map(Into::into), scope: token.scope, unit }),
            ..reply
        }
    }

    /// A document that anyone may read, and cache for five minutes.
    pub fn public(body: Vec<u8>) -> Self {
        let headers = vec![("content-type", "application/json"), ("cache-control", "max-age=300")];
        Self { status: 200, headers, body, delivery: None }
    }
}

/// A token response before a [`Shape`] names its fields. It holds secrets, so it has no `Debug`.
pub struct Token<'a> {
    pub access_token: Cow<'a, str>,
    pub token_type: Cow<'a, str>,
    pub lifetime: Option<Lifetime>,
    pub refresh_token: Option<Cow<'a, str>>,
    pub scope: Option<Scope>,
    pub issued_at: Option<Stamp<'a>>,
    pub expires_at: Option<Stamp<'a>>,
    /// The order of the members in an upstream's response. The filter's own fields that are not
    /// listed here are written last.
    pub layout: Vec<Slot<'a>>,
}

pub enum Stamp<'a> {
    At(Timestamp),
    /// An upstream's JSON value, which passes untouched.
    Raw(&'a str),
}

pub enum Slot<'a> {
    Own(Field),
    Foreign { name: Cow<'a, str>, raw_name: &'a str, raw_value: Cow<'a, str> },
}

impl<'a> Token<'a> {
    /// A bearer token that starts its life at `now`.
    pub fn bearer(token: String, lifetime: Lifetime, scope: Option<Scope>, now: Timestamp) -> Self {
        Self {
            access_token: token.into(),
            token_type: "Bearer".into(),
            lifetime: Some(lifetime),
            refresh_token: None,
            scope,
            issued_at: Some(Stamp::At(now)),
            expires_at: Some(Stamp::At(lifetime.end(now))),
            layout: Vec::new(),
        }
    }
}
