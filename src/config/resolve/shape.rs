//! The `response` settings.

use std::collections::BTreeMap;

use super::{
    Resolver,
    layers::{Layer, Stack},
};
use crate::{
    config::{
        file::{ExtraField, Response},
        read::At,
    },
    response::{Field, FieldShape, RefreshField, Shape, Unit},
};

impl Resolver<'_> {
    pub fn check_response(&mut self, response: &Response, at: &At) {
        if written(response, Field::AccessToken).1 == Some(false) {
            let message = "a response cannot do without its access token; remove this";
            self.report.error(at.key("access_token").key("include"), message);
        }
        for (index, name) in response.drop.iter().flatten().enumerate() {
            if let Some(field) = Field::ALL.into_iter().find(|field| field.default_name() == name) {
                let message =
                    format!("drop is for other fields; set {}.include to false", field.key());
                self.report.error(at.key("drop").index(index), message);
            }
        }
    }

    pub fn shape(&mut self, stack: Stack) -> Shape {
        // Each name in use, with its layer's position in the stack and the JSON path that set it.
        let mut names: Vec<(&str, usize, String)> = Vec::new();
        let mut fields = Vec::new();
        for field in Field::ALL {
            let include =
                nearest(stack, |response| written(response, field).1).map(|(include, ..)| include);
            if include == Some(false) {
                continue;
            }
            let named = nearest(stack, |response| written(response, field).0);
            let (name, depth, path) = match named {
                Some((name, depth, layer)) => {
                    (name, depth, format!("{}response.{}.name", layer.prefix, field.key()))
                }
                None => (field.default_name(), stack.len(), format!("response.{}", field.key())),
            };
            names.push((name, depth, path));
            fields.push(FieldShape {
                field,
                name: name.to_owned(),
                demanded: include == Some(true),
            });
        }

        let mut refresh_fields = Vec::new();
        for field in RefreshField::ALL {
            let Some((true, depth, layer)) = nearest(stack, |it| extra(it, field)?.include) else {
                continue;
            };
            let (name, depth, layer) = nearest(stack, |it| extra(it, field)?.name.as_deref())
                .unwrap_or((field.default_name(), depth, layer));
            names.push((name, depth, format!("{}response.{}.name", layer.prefix, field.key())));
            refresh_fields.push(field.named(name));
        }

        let mut added = BTreeMap::new();
        for (depth, layer) in stack.iter().enumerate().rev() {
            let Some(response) = layer.response else { continue };
            added.retain(|name, _| !response.drop.iter().flatten().any(|dropped| dropped == *name));
            added.extend(
                response.add.iter().flatten().map(|(name, value)| (name, (value, depth, layer))),
            );
        }
        for (name, (_, depth, layer)) in &added {
            names.push((
                name,
                *depth,
                format!("{}response.add.{}", layer.prefix, name.escape_debug()),
            ));
        }
        self.check_collisions(names);

        Shape {
            fields,
            refresh_fields,
            unit: nearest(stack, unit).map(|(unit, ..)| unit).unwrap_or_default(),
            drop: nearest(stack, |response| response.drop.as_ref())
                .map(|(drop, ..)| drop.clone())
                .unwrap_or_default(),
            add: added
                .into_iter()
                .map(|(name, (value, ..))| (name.clone(), value.to_string()))
                .collect(),
        }
    }

    /// Warns where the settings depart from RFC 6749 §5.1. Call this only for settings that some
    /// client really gets.
    pub fn warn_of_departures(&mut self, stack: Stack, shape: &Shape) {
        if nearest(stack, unit).is_none() && shape.field(Field::ExpiresIn).is_some() {
            let message = "the unit is unset, so expires_in is in milliseconds, which a client that follows RFC 6749 \
                           reads as seconds; set \"seconds\", or \"milliseconds\" to keep it";
            self.warn_once("unit", "response.expires_in.unit".into(), message);
        }
        for (field, message) in [
            (
                Field::TokenType,
                "token_type is dropped, though RFC 6749 requires it; strict clients will refuse the response",
            ),
            (
                Field::Scope,
                "scope is dropped, so a client cannot tell when it got less than it asked for",
            ),
        ] {
            if let Some((false, _, layer)) = nearest(stack, |response| written(response, field).1) {
                self.warn_once(
                    field.key(),
                    format!("{}response.{}.include", layer.prefix, field.key()),
                    message,
                );
            }
        }
    }

    fn check_collisions(&mut self, mut names: Vec<(&str, usize, String)>) {
        names.sort_unstable();
        for pair in names.windows(2) {
            if let [(name, _, nearer), (other, _, farther)] = pair
                && name == other
            {
                self.report.error(
                    nearer,
                    format!("the name {name:?} collides with {farther}; rename one of them"),
                );
            }
        }
    }
}

/// The nearest layer's value, with that layer and its place in the stack.
fn nearest<'s, 'a, T>(
    stack: Stack<'s, 'a>,
    get: impl Fn(&'a Response) -> Option<T>,
) -> Option<(T, usize, &'s Layer<'a>)> {
    stack.iter().enumerate().find_map(|(depth, layer)| Some((get(layer.response?)?, depth, *layer)))
}

fn unit(response: &Response) -> Option<Unit> {
    response.expires_in.as_ref()?.unit
}

fn extra(response: &Response, field: RefreshField) -> Option<&ExtraField> {
    match field {
        RefreshField::IssuedAt => response.refresh_issued_at.as_ref(),
        RefreshField::ExpiresAt => response.refresh_expires_at.as_ref(),
        RefreshField::Count => response.refresh_count.as_ref(),
    }
}

/// A field's `name` and `include` in one layer.
fn written(response: &Response, field: Field) -> (Option<&str>, Option<bool>) {
    let plain = match field {
        Field::ExpiresIn => {
            return response
                .expires_in
                .as_ref()
                .map_or((None, None), |it| (it.name.as_deref(), it.include));
        }
        Field::AccessToken => &response.access_token,
        Field::TokenType => &response.token_type,
        Field::RefreshToken => &response.refresh_token,
        Field::Scope => &response.scope,
        Field::IssuedAt => &response.issued_at,
        Field::ExpiresAt => &response.expires_at,
    };
    plain.as_ref().map_or((None, None), |it| (it.name.as_deref(), it.include))
}
