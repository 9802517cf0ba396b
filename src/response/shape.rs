//! The names, the omissions and the unit of a token response.

use super::{Slot, Stamp, Token};
use crate::{json, time::Lifetime};

/// The fields that the filter owns, in the order in which it writes them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Field {
    AccessToken,
    TokenType,
    ExpiresIn,
    RefreshToken,
    Scope,
    IssuedAt,
    ExpiresAt,
}

impl Field {
    pub const ALL: [Self; 7] = [
        Self::AccessToken,
        Self::TokenType,
        Self::ExpiresIn,
        Self::RefreshToken,
        Self::Scope,
        Self::IssuedAt,
        Self::ExpiresAt,
    ];

    /// The field's key in the configuration.
    pub fn key(self) -> &'static str {
        match self {
            Self::AccessToken => "access_token",
            Self::TokenType => "token_type",
            Self::ExpiresIn => "expires_in",
            Self::RefreshToken => "refresh_token",
            Self::Scope => "scope",
            Self::IssuedAt => "issued_at",
            Self::ExpiresAt => "expires_at",
        }
    }

    pub fn default_name(self) -> &'static str {
        match self {
            Self::IssuedAt => "X-IssuedAt",
            Self::ExpiresAt => "X-ExpiresAt",
            _ => self.key(),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Unit {
    #[default]
    Milliseconds,
    Seconds,
}

#[derive(Debug)]
pub struct FieldShape {
    pub field: Field,
    pub name: String,
    /// `include: true` was written out, rather than left to the default.
    pub demanded: bool,
}

/// The `response` settings in force. All its names are distinct.
#[derive(Debug)]
pub struct Shape {
    /// The included fields, in the order of [`Field::ALL`].
    pub fields: Vec<FieldShape>,
    pub refresh_fields: Vec<super::RefreshFieldShape>,
    pub unit: Unit,
    pub drop: Vec<String>,
    /// Names with their values as JSON.
    pub add: Vec<(String, String)>,
}

impl Shape {
    pub fn field(&self, field: Field) -> Option<&FieldShape> {
        self.fields.iter().find(|shape| shape.field == field)
    }

    pub fn write(&self, token: &Token) -> Vec<u8> {
        let mut body = json::Object::new();
        let mut unwritten: Vec<&FieldShape> = self.fields.iter().collect();
        for slot in &token.layout {
            match slot {
                Slot::Own(field) => {
                    if let Some(at) = unwritten.iter().position(|shape| shape.field == *field) {
                        self.write_field(unwritten.remove(at), token, &mut body);
                    }
                }
                Slot::Foreign { name, .. } if self.displaces(name) => {}
                Slot::Foreign { raw_name, raw_value, .. } => body.raw_member(raw_name, raw_value),
            }
        }
        for shape in unwritten {
            self.write_field(shape, token, &mut body);
        }
        for (name, value) in &self.add {
            body.raw_value(name, value);
        }
        body.finish()
    }

    /// Whether an upstream's member of this name is left out. A member is left out even if its name
    /// is that of one of the filter's own fields which this response lacks, because the client
    /// would mistake the member for that field.
    fn displaces(&self, name: &str) -> bool {
        self.fields.iter().any(|shape| shape.name == name)
            || self.drop.iter().any(|dropped| dropped == name)
            || self.add.iter().any(|(added, _)| added == name)
    }

    fn write_field(&self, shape: &FieldShape, token: &Token, body: &mut json::Object) {
        let name = &shape.name;
        let mut stamp = |stamp: &Option<Stamp>| match stamp {
            Some(Stamp::Raw(raw)) => body.raw_value(name, raw),
            Some(Stamp::At(time)) => time.rfc3339().iter().for_each(|text| body.string(name, text)),
            None => {}
        };
        match shape.field {
            Field::IssuedAt => stamp(&token.issued_at),
            Field::ExpiresAt => stamp(&token.expires_at),
            Field::AccessToken => body.string(name, &token.access_token),
            Field::TokenType => body.string(name, &token.token_type),
            Field::RefreshToken => {
                token.refresh_token.iter().for_each(|text| body.string(name, text))
            }
            Field::Scope => token.scope.iter().for_each(|scope| body.string(name, scope.as_str())),
            Field::ExpiresIn => match (token.lifetime, self.unit) {
                (Some(Lifetime::Millis(millis)), Unit::Milliseconds) => body.number(name, millis),
                (Some(Lifetime::Millis(millis)), Unit::Seconds) => body.number(name, millis / 1000),
                (Some(Lifetime::Never), Unit::Milliseconds) => body.number(name, 0),
                (Some(Lifetime::Never), Unit::Seconds) | (None, _) => {}
            },
        }
    }
}
