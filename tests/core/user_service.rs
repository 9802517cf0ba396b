use serde_json::{Value, json};

use crate::support::{Answer, Filter, SECRET, merged, payload, service};

pub fn with_service(keys: Value, changes: Value) -> Value {
    let users = merged(json!({"cluster": "users", "url": "http://users/check"}), keys);
    service(merged(json!({"user_service": users}), changes))
}

pub fn login(filter: &Filter, name: &str, password: &str) -> Answer {
    filter.post(
        "/token",
        "app",
        &format!("grant_type=password&username={name}&password={password}&scope=a"),
    )
}

#[test]
fn only_a_200_with_a_list_of_roles_logs_a_user_in() {
    let filter = Filter::new(with_service(json!({"roles": "/data/groups"}), json!({})));
    let roles = |roles| json!({"data": {"groups": roles}});
    for (status, body, outcome) in [
        (200, roles(json!(["a", "b"])), "a"),
        (200, roles(json!(["not a", "b"])), "invalid_scope"),
        (200, roles(json!("a")), "temporarily_unavailable"),
        (200, roles(json!(["a", 1])), "temporarily_unavailable"),
        (200, json!({"roles": ["a"]}), "temporarily_unavailable"),
        (204, roles(json!(["a"])), "temporarily_unavailable"),
        (429, json!({}), "temporarily_unavailable"),
        (400, json!({}), "invalid_grant"),
        (401, roles(json!(["a"])), "invalid_grant"),
        (403, json!({}), "invalid_grant"),
        (404, json!({}), "invalid_grant"),
    ] {
        filter.serve("/check", status, body.clone());
        assert_eq!(login(&filter, "bo", "%22%5C%0A").outcome(), outcome, "{status} {body}");
        assert_eq!(
            filter.world.sent.take(),
            [r#"{"username":"bo","password":"\"\\\n","client_id":"app"}"#]
        );
    }
}

#[test]
fn it_is_not_asked_for_a_stranger_or_about_a_name_that_could_be_anothers() {
    let filter =
        Filter::new(with_service(json!({}), json!({"trusted_issuers": {"sso": {"issuer": "s"}}})));
    filter.serve("/check", 200, json!({"roles": ["a"]}));
    for name in ["ada", "ADA", "other", "sso:bo", "bo+", "b%0Ao"] {
        assert_eq!(login(&filter, name, "wrong").outcome(), "invalid_grant", "{name}");
    }
    assert_eq!(
        filter.bare("/token", "grant_type=password&username=bo&password=x&client_id=app").0,
        401
    );
    assert_eq!(login(&filter, "ada", SECRET).0, 200);
    assert_eq!(filter.world.sent.take(), [""; 0]);
}

#[test]
fn a_refresh_gets_todays_roles_if_there_is_somewhere_to_ask() {
    let mut filter = Filter::new(with_service(json!({}), json!({})));
    filter.serve("/check", 200, json!({"roles": ["a"]}));
    let first = login(&filter, "Bo", "x");
    let second = filter.refresh(&first, "");
    assert_eq!(
        (second.outcome(), &payload(second.text("access_token"))["sub"]),
        ("a", &json!("Bo"))
    );
    assert!(filter.is_active("api", second.text("access_token")));

    filter.reconfigure(with_service(json!({"status_url": "http://users/status"}), json!({})));
    for (status, outcome) in [(500, "temporarily_unavailable"), (404, "invalid_grant"), (200, "")] {
        filter.serve("/status", status, json!({"roles": ["b"]}));
        assert_eq!(filter.refresh(&second, "").outcome(), outcome);
    }
    assert_eq!(filter.world.sent.take()[1], r#"{"username":"Bo","client_id":"app"}"#);

    for config in [
        service(json!({})),
        with_service(json!({}), json!({"users": [{"name": "bo", "enabled": false}]})),
    ] {
        filter.reconfigure(config);
        assert!(!filter.is_active("api", second.text("access_token")));
    }
}

#[test]
fn a_removed_users_tokens_do_not_pass_to_the_service() {
    let mut filter = Filter::new(with_service(json!({}), json!({})));
    let tokens = filter.login("a");
    filter.reconfigure(with_service(json!({}), json!({"users": []})));
    assert_eq!(filter.refresh(&tokens, "").outcome(), "invalid_grant");
}
