use serde_json::json;

use crate::support::{Answer, Filter, SECRET, service};

fn filter(capacity: u32, clients: &[&str]) -> Filter {
    Filter::new(service(json!({
        "store": {"capacity": capacity},
        "token": {"format": "opaque", "lifetime": "1m"},
        "clients": Vec::from_iter(clients.iter().map(|id| json!({"id": id, "secret": SECRET}))),
        "endpoints": [{"path": "/token", "mode": "issue"}, {"path": "/introspect", "mode": "introspect"}, {"path": "/revoke", "mode": "revoke"}],
    })))
}

/// All that a client gets before its first refusal.
fn fill(filter: &Filter, client: &str) -> Vec<Answer> {
    let answers =
        std::iter::repeat_with(|| filter.post("/token", client, "grant_type=client_credentials"));
    answers.take_while(|answer| answer.outcome() != "temporarily_unavailable").take(5000).collect()
}

#[test]
fn it_holds_exactly_its_capacity_and_evicts_nothing() {
    for capacity in [1, 64, 65, 1200] {
        let filter = filter(capacity, &["app"]);
        let tokens = fill(&filter, "app");
        assert_eq!(tokens.len(), capacity as usize);
        assert!(tokens.iter().all(|token| filter.is_active("app", token.text("access_token"))));
    }
}

#[test]
fn expired_and_revoked_families_make_room_under_the_same_keys() {
    let filter = filter(100, &["app"]);
    let tokens = fill(&filter, "app");
    filter.post("/revoke", "app", &format!("token={}", tokens[7].text("access_token")));
    assert_eq!(fill(&filter, "app").len(), 1);
    filter.world.advance(60_000);
    assert_eq!(fill(&filter, "app").len(), 100);
    assert_eq!(filter.world.shared.borrow().len(), 2);
}

#[test]
fn one_client_cannot_crowd_out_the_rest() {
    for (capacity, expected) in [(2, [1, 1, 0]), (10, [8, 1, 1]), (640, [510, 100, 20])] {
        let filter = filter(capacity, &["a", "b", "c"]);
        assert_eq!(["a", "b", "c"].map(|client| fill(&filter, client).len()), expected);
    }
}

#[test]
fn a_change_of_capacity_loses_no_family() {
    let mut large = filter(200, &["app"]);
    let tokens = fill(&large, "app");
    large.config = filter(10, &["app"]).config;
    assert!(tokens.iter().all(|token| large.is_active("app", token.text("access_token"))));
}

#[test]
fn a_client_that_can_start_no_family_takes_no_share() {
    for api in [json!({"grants": []}), json!({"token": {"format": "jwt"}})] {
        let mut config = service(json!({"store": {"capacity": 100}, "users": []}));
        config["token"] = json!({"format": "opaque", "refresh": {}});
        config["endpoints"] = json!([{"path": "/token", "mode": "issue"}]);
        config["clients"] = json!([{"id": "app", "secret": SECRET}, api]);
        (config["clients"][1]["id"], config["clients"][1]["secret"]) =
            ("api".into(), SECRET.into());
        assert_eq!(fill(&Filter::new(config), "app").len(), 100);
    }
}
