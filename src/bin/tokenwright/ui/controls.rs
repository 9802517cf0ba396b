//! The settings that the screen offers, and where each one's value comes from.

use serde::Serialize;
use serde_json::{Value, json};
use tokenwright::{
    response::{Field, RefreshField, Unit},
    scope::Policy,
};

use crate::settings::word;

const MAX_LOGINS: &str = "token.max_logins";

#[derive(Serialize)]
pub struct Control {
    /// The setting's dotted path within a layer.
    pub key: String,
    label: String,
    help: &'static str,
    pub default: Value,
    choices: &'static [&'static str],
}

pub fn all() -> Vec<Control> {
    let control = |key: &str, label: &str, help, default, choices| Control {
        key: key.into(),
        label: label.into(),
        help,
        default,
        choices,
    };
    let mut controls = Vec::new();
    for (field, what, omission) in [
        (Field::AccessToken, "The token itself, which no response can do without.", ""),
        (
            Field::TokenType,
            "The kind of token, which is Bearer or DPoP.",
            "RFC 6749 requires it, so strict clients refuse a response without it.",
        ),
        (
            Field::ExpiresIn,
            "How long the token lasts.",
            "Without it, a client learns of expiry only from a refusal.",
        ),
        (
            Field::RefreshToken,
            "The token that gets the next one, where refresh is on.",
            "Without it, a client must log in again.",
        ),
        (
            Field::Scope,
            "The scope that was granted.",
            "Without it, a client cannot tell that it got less than it asked for.",
        ),
    ] {
        let key = field.key();
        controls.push(control(
            &format!("response.{key}.name"),
            &format!("{key} name"),
            what,
            json!(field.default_name()),
            &[],
        ));
        if field != Field::AccessToken {
            controls.push(control(
                &format!("response.{key}.include"),
                &format!("Include {key}"),
                omission,
                json!(true),
                &[],
            ));
        }
    }
    controls.push(control(
        "response.expires_in.unit",
        "expires_in unit",
        "RFC 6749 says seconds. Legacy clients count milliseconds.",
        json!(word(Unit::default())),
        &["milliseconds", "seconds"],
    ));
    for (field, what) in RefreshField::ALL.into_iter().zip([
        "When the refresh token was issued.",
        "When the refresh token expires.",
        "The number of refreshes so far.",
    ]) {
        let key = field.key();
        controls.extend([
            control(
                &format!("response.{key}.name"),
                &format!("{key} name"),
                what,
                json!(field.default_name()),
                &[],
            ),
            control(
                &format!("response.{key}.include"),
                &format!("Include {key}"),
                "Apinizer sends it. It comes only with a refresh token that the filter issues.",
                json!(false),
                &[],
            ),
        ]);
    }
    controls.push(control(MAX_LOGINS, "Most logins at once", "How many logins one user may have at one client, from 1 to 100. A further one ends the oldest.", json!("unlimited"), &[]));
    let policy = Policy::default();
    controls.extend([
        control("scope.on_mismatch", "On scope mismatch", "For a scope outside the roles: refuse, drop it, or grant all the roles whatever was asked.", json!(word(policy.on_mismatch)), &["strict", "lenient", "ignore_request"]),
        control("scope.when_not_requested", "When no scope is requested", "Give a token without scope, or one with all the roles.", json!(word(policy.when_not_requested)), &["none", "all"]),
        control("scope.reject_without_roles", "Reject without roles", "Refuse a scope request from a client or user with no roles, rather than grant an empty scope.", json!(policy.reject_without_roles), &[]),
    ]);
    controls
}

impl Control {
    /// The value in force under `layers`, which lists the most specific layer first, and the index
    /// of the layer that sets the value.
    pub fn find(&self, document: &Value, layers: &[String]) -> (Value, Option<usize>) {
        let at =
            |layer: &String| document.pointer(&format!("{layer}/{}", self.key.replace('.', "/")));
        let Some((depth, value)) =
            layers.iter().enumerate().find_map(|(depth, it)| Some((depth, at(it)?)))
        else {
            return (self.default.clone(), None);
        };
        if let Some(on) = tokenwright::config::boolean(value).filter(|_| self.default.is_boolean())
        {
            return (on.into(), Some(depth));
        }
        if value.is_number() {
            return (value.to_string().into(), Some(depth));
        }
        // The configuration takes a choice in any letter case.
        let decoded = value.as_str().map(|text| text.trim().replace('-', "_").to_ascii_lowercase());
        let choice = decoded.filter(|decoded| self.choices.contains(&decoded.as_str()));
        (choice.map_or_else(|| value.clone(), Value::from), Some(depth))
    }

    /// The value to write for what the page has sent. The page sends a number as text.
    pub fn written(&self, value: Value) -> Value {
        let number = value
            .as_str()
            .filter(|_| self.key == MAX_LOGINS)
            .and_then(|it| it.trim().parse::<u32>().ok());
        number.map_or(value, Value::from)
    }

    pub fn takes(&self, value: &Value) -> bool {
        value.is_boolean() && self.default.is_boolean()
            || value.is_string() && self.default.is_string()
    }
}
