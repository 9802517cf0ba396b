use serde_json::{Value, json};

use crate::support::{Filter, SECRET, service};

fn token(filter: &Filter) -> (String, Value) {
    let answer = filter.post("/token", "app", "grant_type=client_credentials");
    (answer.text("access_token").into(), answer.1["expires_in"].clone())
}

#[test]
fn a_token_is_reused_for_that_long_and_never_past_half_of_its_life() {
    for (lifetime, last, left) in
        [("1h", 59_999, json!(3540)), ("40s", 19_999, json!(20)), ("never", 59_999, json!(null))]
    {
        let filter = Filter::new(json!({"token": {"reuse": "1m", "lifetime": lifetime}}));
        let (first, _) = token(&filter);
        filter.world.advance(last);
        assert_eq!(token(&filter), (first.clone(), left));
        filter.world.advance(1);
        assert_ne!(token(&filter).0, first);
    }
}

#[test]
fn a_users_token_one_with_a_family_and_a_dead_one_are_not_reused() {
    let client = |key: &str, value: Value| json!({"token": {"reuse": "1m"}, "clients": [{"id": "app", "secret": SECRET, key: value}]});
    for config in [
        client("token", json!({"format": "opaque"})),
        client("token", json!({"refresh": true})),
        client("token", json!({"reuse": "0s"})),
        client("revoked_before", json!("2027-01-15T08:00:01Z")),
    ] {
        let filter = Filter::new(config);
        assert_ne!(token(&filter), token(&filter));
    }
    let filter = Filter::new(service(json!({"token": {"reuse": "1m"}})));
    assert_ne!(filter.login("a"), filter.login("a"));
}
