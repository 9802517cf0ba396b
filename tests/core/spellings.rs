//! Configurations as people and their tools write them.

use serde_json::{Value, json};

use crate::support::{Filter, SECRET, issuing, try_load};

fn token(text: &str) -> Value {
    let (config, report) = try_load(text);
    let filter = Filter {
        config: config.unwrap_or_else(|| panic!("{:?}", report.errors)),
        world: Default::default(),
    };
    filter.post("/token", "app", "grant_type=client_credentials&scope=a+x").1
}

#[test]
fn another_spelling_gives_the_same_token() {
    let changes = json!({
        "scope": {"on_mismatch": "ignore_request"},
        "token": {"lifetime": "90s", "claims": {"n": 10}, "refresh": {"max_count": 10}},
    });
    let clean = serde_json::to_string_pretty(&issuing(changes)).unwrap();
    assert_eq!(token(&clean)["scope"], "a b");
    for spelt in [
        format!("\u{feff}{clean}"),
        clean.replace('\n', "\r\n"),
        clean
            .replace("ignore_request", "Ignore-Request")
            .replace("HS256", "hs256")
            .replace("\"issue\"", "\"ISSUE\""),
        clean.replace(": 10", ": 10.0"),
        clean.replace(": 10", ": 1e1"),
        clean.replace("90s", " 1m 30S"),
        clean.replace(&format!("\"{SECRET}\""), r#"{"env": "WITH_NEWLINE"}"#),
    ] {
        assert_ne!(spelt, clean);
        assert_eq!(token(&spelt), token(&clean), "{spelt}");
    }
}

#[test]
fn text_that_cannot_be_read_is_refused_with_its_cause() {
    for (text, message) in [
        (r#"{"clients": [{"id": "a", "id": "b"}]}"#.into(), "clients[0].id: duplicate key"),
        (format!("{{\n\"secret\": {SECRET}}}"), "not valid JSON: expected value at line 2"),
        (r#"{"a": 1,}"#.into(), "trailing comma"),
        ("{\n  // none\n}".into(), "JSON has no comments"),
        ("{\u{201c}a\u{201d}: 1}".into(), "curly quote"),
        (" ".into(), "empty"),
        ("[]".into(), "this is a list"),
        ("{\0}\0".into(), "UTF-16"),
        ("[".repeat(100_000), "nested over 32 deep"),
    ] {
        let (config, report) = try_load(&text);
        let [error] = report.errors.as_slice() else { panic!("{:?}", report.errors) };
        assert!(
            config.is_none()
                && error.to_string().contains(message)
                && !error.message.contains(SECRET),
            "{error}"
        );
    }
}
