//! Apinizer's fields about the refresh token, which a response has only if they are asked for.

use serde_json::Value;

use super::{Field, Shape, Slot, Token};
use crate::time::{Lifetime, Timestamp};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum RefreshField {
    IssuedAt,
    ExpiresAt,
    Count,
}

/// A [`RefreshField`] that the response includes.
#[derive(Debug)]
pub struct RefreshFieldShape {
    pub field: RefreshField,
    pub name: String,
    /// The name as a JSON string.
    raw_name: String,
}

impl RefreshField {
    pub const ALL: [Self; 3] = [Self::IssuedAt, Self::ExpiresAt, Self::Count];

    /// The field's key in the configuration.
    pub fn key(self) -> &'static str {
        match self {
            Self::IssuedAt => "refresh_issued_at",
            Self::ExpiresAt => "refresh_expires_at",
            Self::Count => "refresh_count",
        }
    }

    pub fn default_name(self) -> &'static str {
        match self {
            Self::IssuedAt => "X-RefreshTokenIssuedAt",
            Self::ExpiresAt => "X-RefreshTokenExpiresAt",
            Self::Count => "X-RefreshCount",
        }
    }

    pub(crate) fn named(self, name: &str) -> RefreshFieldShape {
        RefreshFieldShape {
            field: self,
            name: name.into(),
            raw_name: Value::from(name).to_string(),
        }
    }
}

impl Shape {
    /// Puts the included fields after the token's own. `count` is the number of refreshes so far.
    pub(crate) fn add_refresh_fields<'a>(
        &'a self,
        token: &mut Token<'a>,
        now: Timestamp,
        lifetime: Lifetime,
        count: u32,
    ) {
        if self.refresh_fields.is_empty() {
            return;
        }
        token.layout.extend(Field::ALL.map(Slot::Own));
        token.layout.extend(self.refresh_fields.iter().filter_map(|shape| {
            let text = match shape.field {
                RefreshField::IssuedAt => now.rfc3339()?,
                RefreshField::ExpiresAt => lifetime.end(now).rfc3339()?,
                RefreshField::Count => count.to_string(),
            };
            let raw_value = Value::from(text).to_string().into();
            Some(Slot::Foreign {
                name: shape.name.as_str().into(),
                raw_name: &shape.raw_name,
                raw_value,
            })
        }));
    }
}
