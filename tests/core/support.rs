use serde_json::{Value, json};
use tokenwright::{Config, config::Report};

pub const SECRET: &str = "a-client-secret";
pub const HMAC_KEY: &str = "an-hmac-key-of-at-least-32-bytes!";

/// The least that issues tokens, with `changes` put over its top level. Null removes a key.
pub fn issuing(changes: Value) -> Value {
    let mut config = json!({
        "issuer": "https://auth.example.com",
        "keys": [{"id": "k1", "algorithm": "HS256", "key": HMAC_KEY}],
        "response": {"expires_in": {"unit": "seconds"}},
        "clients": [{"id": "app", "secret": SECRET, "roles": ["a", "b"]}],
        "endpoints": [{"path": "/token", "mode": "issue"}],
    });
    let members = config.as_object_mut().unwrap();
    members.extend(changes.as_object().unwrap().clone());
    members.retain(|_, value| !value.is_null());
    config
}

pub fn try_load(text: &str) -> (Option<Config>, Report) {
    Config::load(text.as_bytes(), &|name| match name {
        "EMPTY" => Some(Vec::new()),
        "WITH_NEWLINE" => Some(format!("{SECRET}\r\n").into_bytes()),
        _ => None,
    })
}

pub fn load(config: &Value) -> Config {
    let (config, report) = try_load(&config.to_string());
    config.unwrap_or_else(|| panic!("{:#?}", report.errors))
}
