//! The settings in force for one client at one endpoint, each with the layer that it came from. The
//! values come from the resolved configuration. The document is searched only to find the layer.

use std::{fmt::Debug, time::Duration};

use serde_json::{Value, json};
use tokenwright::{
    endpoint::{Binding, Endpoint, Mode, Rule, Settings},
    issue::{Format, TokenSettings},
    response::{Field, Shape},
    time::Lifetime,
};

/// A JSON pointer within a layer, and the value there.
type Row = (String, String);

pub fn table(document: &Value, endpoint: &Endpoint, client: &str, settings: &Settings) -> String {
    let policy =
        endpoint.realm.policy.as_ref().and_then(|name| document.get("policies")?.get(name));
    let clients = policy.unwrap_or(document).get("clients").and_then(Value::as_array);
    let client = clients
        .into_iter()
        .flatten()
        .find(|it| it.get("id").and_then(Value::as_str) == Some(client));
    let layers = [
        ("client", client),
        ("policy", policy),
        ("endpoint", document.pointer(&format!("/endpoints/{}", endpoint.index))),
        ("top level", Some(document)),
    ];
    let source = |pointer: &str| {
        // For a client in a policy, the policy's `token` settings replace the client's.
        let counts =
            |name: &str| !(name == "client" && policy.is_some() && pointer.starts_with("/token"));
        let found = layers.iter().find(|(name, layer)| {
            counts(name) && layer.and_then(|it| it.pointer(pointer)).is_some()
        });
        found.map_or("default", |(name, _)| name)
    };

    let mut rows = vec![
        row("/scope/on_mismatch", word(settings.scope.on_mismatch)),
        row("/scope/when_not_requested", word(settings.scope.when_not_requested)),
        row("/scope/reject_without_roles", settings.scope.reject_without_roles),
    ];
    if !matches!(endpoint.mode, Mode::Rewrite(_)) {
        rows.extend(token_rows(&settings.token));
    }
    rows.extend(response_rows(&settings.response));
    let width = rows.iter().map(|(_, value)| value.chars().count()).max().unwrap_or(0);
    let line = |(pointer, value): &Row| {
        let key = dotted(pointer);
        format!("  {key:<31} {value:<width$}  {}\n", source(pointer))
    };
    rows.iter().map(line).collect()
}

pub fn token_rows(token: &TokenSettings) -> Vec<Row> {
    let mut rows = vec![
        row("/token/format", word(token.format)),
        row("/token/lifetime", lifetime(token.lifetime)),
        row("/token/audience", json!(token.audience)),
        row("/token/key", token.key.as_ref().map_or("", |key| &key.id)),
        row(
            "/token/refresh",
            token
                .refresh
                .map_or("off", |it| if it.covers_clients { "on" } else { "on, for users" }),
        ),
    ];
    rows.extend((token.format == Format::Jwt).then(|| row("/token/typ", token.typ.name())));
    rows.extend(
        token.resources.as_ref().map(|resources| row("/token/resources", json!(resources))),
    );
    rows.extend(token.reuse.map(|millis| row("/token/reuse", lifetime(Lifetime::Millis(millis)))));
    rows.extend(
        (token.binding != Binding::None).then(|| row("/token/binding", word(token.binding))),
    );
    rows.extend(token.max_logins.map(|max| row("/token/max_logins", max)));
    if let Some(refresh) = token.refresh {
        rows.extend([
            row("/token/refresh/lifetime", lifetime(refresh.lifetime)),
            row(
                "/token/refresh/max_count",
                refresh.max_count.map_or("unlimited".into(), |count| count.to_string()),
            ),
            row("/token/refresh/grace", lifetime(Lifetime::Millis(refresh.grace))),
        ]);
    }
    rows.extend(token.claims.iter().map(|(name, value)| member("/token/claims", name, value)));
    rows
}

fn response_rows(shape: &Shape) -> Vec<Row> {
    let mut rows = vec![row("/response/expires_in/unit", word(shape.unit))];
    rows.extend(Field::ALL.map(|field| match shape.field(field) {
        Some(included) => row(&format!("/response/{}/name", field.key()), json!(included.name)),
        None => row(&format!("/response/{}/include", field.key()), false),
    }));
    rows.extend(
        shape
            .refresh_fields
            .iter()
            .map(|it| row(&format!("/response/{}/name", it.field.key()), json!(it.name))),
    );
    rows.extend((!shape.drop.is_empty()).then(|| row("/response/drop", json!(shape.drop))));
    rows.extend(shape.add.iter().map(|(name, value)| member("/response/add", name, value)));
    rows
}

/// Describes in words the scope that a guard's rule requires.
pub fn demand(rule: &Rule) -> String {
    let parts = [("all of", &rule.all_scopes), ("one of", &rule.any_scope)];
    let named = parts.iter().filter(|(_, scope)| !scope.is_empty());
    let text = Vec::from_iter(named.map(|(how, scope)| format!("{how} {:?}", scope.as_str())));
    if text.is_empty() { "any live token".into() } else { text.join(", and ") }
}

fn row(pointer: &str, value: impl ToString) -> Row {
    (pointer.into(), value.to_string())
}

fn member(object: &str, name: &str, value: impl ToString) -> Row {
    row(&format!("{object}/{}", pointer_step(name)), value)
}

pub fn dotted(pointer: &str) -> String {
    pointer.trim_start_matches('/').replace('/', ".").replace("~1", "/").replace("~0", "~")
}

/// A name as one step of a JSON pointer (RFC 6901 §3).
pub fn pointer_step(name: &str) -> String {
    name.replace('~', "~0").replace('/', "~1")
}

/// An enum variant as the configuration spells it: `IgnoreRequest` becomes `ignore_request`.
pub fn word(choice: impl Debug) -> String {
    let snake = |c: char| c.is_uppercase().then_some('_').into_iter().chain(c.to_lowercase());
    format!("{choice:?}").chars().flat_map(snake).skip(1).collect()
}

fn lifetime(lifetime: Lifetime) -> String {
    match lifetime {
        Lifetime::Millis(millis) => {
            humantime::format_duration(Duration::from_millis(millis)).to_string()
        }
        Lifetime::Never => "never".into(),
    }
}
