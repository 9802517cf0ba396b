//! What the access log and the counters make of a request. `tests/e2e` reads both in Envoy.

use serde_json::{Value, json};
use tokenwright::{
    audit::{Caller, Delivery, Outcome},
    scope::MAX_REQUESTED,
};

use crate::{
    client_cases::basic,
    support::{FORM, Filter, rewriting},
};

fn caller(filter: &Filter, credentials: &str, scope: &str) -> Caller {
    let headers = [("content-type", FORM), ("authorization", &basic(credentials))];
    let body = format!("grant_type=client_credentials&scope={scope}");
    let (_, request) = filter.read("/token", &headers, body.as_bytes()).unwrap();
    Caller::of(&request, filter.endpoint("/token"))
}

fn delivery(scope: &str) -> Delivery {
    Delivery { user: None, scope: Some(scope.split(' ').collect()), unit: None }
}

#[test]
fn a_client_is_named_only_if_its_name_cannot_be_a_secret() {
    let (filter, delivery) = (rewriting(json!({})), delivery("a"));
    let (success, failure) = (Outcome::Rewritten(&delivery), Outcome::UpstreamError);
    for (credentials, outcome, shown) in [
        ("app:secret", failure, "app"),
        ("app:", success, "app"),
        ("stranger:secret", success, "stranger"),
        ("stranger:secret", failure, "?"),
        ("an-api-key:", success, "?"),
    ] {
        let caller = caller(&filter, credentials, "a");
        let record = caller.record(&filter.config, filter.endpoint("/token"), outcome);
        let record: Value = serde_json::from_slice(&record).unwrap();
        assert_eq!(record["client"], shown, "{credentials}");
    }
}

#[test]
fn narrowing_is_judged_on_no_more_scopes_than_a_request_may_have() {
    let filter = rewriting(json!({"enforce_scope": false}));
    for (requested, is_narrowed) in [
        ("a".into(), false),
        ("a+b".into(), true),
        ("a+".repeat(MAX_REQUESTED - 1) + "b", true),
        ("a+".repeat(MAX_REQUESTED) + "b", false),
    ] {
        let caller = caller(&filter, "app:secret", &requested);
        assert_eq!(caller.was_narrowed(&delivery("a")), is_narrowed, "{requested}");
    }
}

#[test]
fn a_form_with_the_wrong_separator_puts_no_secret_into_the_record() {
    let (filter, delivery) = (rewriting(json!({"enforce_scope": false})), delivery("a"));
    for form in
        ["grant_type=password;", "client_id=x;", "grant_type=password&username=x;", "scope=a;"]
    {
        let body = format!("{form}client_secret=hunter2");
        let (_, request) =
            filter.read("/token", &[("content-type", FORM)], body.as_bytes()).unwrap();
        let endpoint = filter.endpoint("/token");
        let record = Caller::of(&request, endpoint).record(
            &filter.config,
            endpoint,
            Outcome::Rewritten(&delivery),
        );
        let record = String::from_utf8(record).unwrap();
        assert!(record.contains(";client_secret=?") && !record.contains("hunter2"), "{record}");
    }
}
