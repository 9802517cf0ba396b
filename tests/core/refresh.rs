use base64::{Engine, prelude::BASE64_STANDARD};
use serde_json::{Value, json};

use crate::{
    configuration::assert_refused,
    support::{Filter, HMAC_KEY, SECRET, etcd, service},
    world::Fault,
};

/// The same on both stores.
fn filters(changes: Value) -> [Filter; 2] {
    [json!({}), etcd()].map(|store| {
        let mut changes = changes.clone();
        changes["store"] = store;
        Filter::new(service(changes))
    })
}

fn ada(roles: &[&str]) -> Value {
    json!([{"name": "ada", "password": SECRET, "roles": roles}])
}

#[test]
fn narrowing_affects_one_access_token() {
    for filter in filters(json!({})) {
        let narrow = filter.refresh(&filter.login("a+b"), "a");
        assert_eq!([narrow.outcome(), filter.refresh(&narrow, "").outcome()], ["a", "a b"]);
    }
}

#[test]
fn no_mode_goes_beyond_the_original_grant() {
    for (on_mismatch, granted, expected) in [
        ("strict", "a", "invalid_scope"),
        ("strict", "", "invalid_scope"),
        ("lenient", "a", "a"),
        ("lenient", "", ""),
        ("ignore_request", "a", "a"),
        ("ignore_request", "", ""),
    ] {
        let mut filter = Filter::new(service(json!({})));
        let login = filter.login(granted);
        filter.reconfigure(service(
            json!({"scope": {"on_mismatch": on_mismatch, "when_not_requested": "all"}}),
        ));
        assert_eq!(
            filter.refresh(&login, "a+b").outcome(),
            expected,
            "{on_mismatch} after {granted:?}"
        );
    }
}

#[test]
fn todays_configuration_decides() {
    for (changes, expected) in [
        (json!({"users": ada(&["a"])}), "a"),
        (json!({"users": []}), "invalid_grant"),
        (
            json!({"users": [{"name": "ada", "password": SECRET, "enabled": false}]}),
            "invalid_grant",
        ),
        (
            json!({"users": [{"name": "ada", "password": SECRET, "allowed_ips": ["192.0.2.1"]}]}),
            "invalid_grant",
        ),
        (
            json!({"clients": [{"id": "app", "secret": SECRET, "grants": ["refresh_token"]}]}),
            "invalid_grant",
        ),
        (
            json!({"clients": [{"id": "app", "secret": SECRET, "token": {"refresh": false}}]}),
            "invalid_grant",
        ),
        (json!({"issuer": "https://other.example.com"}), "invalid_grant"),
        (json!({"token": {}}), "unsupported_grant_type"),
    ] {
        let mut filter = Filter::new(service(json!({})));
        let login = filter.login("a+b");
        filter.reconfigure(service(changes.clone()));
        assert_eq!(filter.refresh(&login, "").outcome(), expected, "{changes}");
    }
}

#[test]
fn a_refusal_does_not_use_the_token_up() {
    for filter in filters(json!({"token": {"format": "opaque", "refresh": {"grace": "0s"}}})) {
        let login = filter.login("a");
        let form = |field| format!("grant_type=refresh_token&refresh_token={}", login.text(field));
        assert_eq!(filter.refresh(&login, "b").outcome(), "invalid_scope");
        assert_eq!(
            filter.post("/token", "other", &form("refresh_token")).outcome(),
            "invalid_grant"
        );
        assert_eq!(
            filter.post("/p/token", "app", &form("refresh_token")).outcome(),
            "invalid_grant"
        );
        for access_token in [form("access_token"), form("access_token").replace("twa1_", "twr1_")] {
            assert_eq!(filter.post("/token", "app", &access_token).outcome(), "invalid_grant");
        }
        assert_eq!(filter.refresh(&login, "").outcome(), "a");
    }
}

#[test]
fn a_retry_within_grace_succeeds_and_reuse_after_it_ends_the_family() {
    for filter in filters(json!({})) {
        let login = filter.login("a");
        let lost = filter.refresh(&login, "");
        filter.world.advance(4999);
        let retried = filter.refresh(&login, "");
        assert_ne!(retried.text("refresh_token"), lost.text("refresh_token"));
        assert!(filter.is_active("app", retried.text("access_token")));
        filter.world.advance(1);
        assert_eq!(filter.refresh(&login, "").outcome(), "invalid_grant");
        assert_eq!(filter.refresh(&retried, "").outcome(), "invalid_grant");
        assert!(!filter.is_active("app", retried.text("access_token")));
    }
}

#[test]
fn a_token_whose_successor_was_used_has_no_grace() {
    for filter in filters(json!({})) {
        let login = filter.login("a");
        let third = filter.refresh(&filter.refresh(&login, ""), "");
        assert_eq!([filter.refresh(&login, "").0, filter.refresh(&third, "").0], [400, 400]);
    }
}

#[test]
fn max_count_counts_refreshes_but_not_retries() {
    for filter in filters(json!({"token": {"refresh": {"max_count": 2}}})) {
        let first = filter.refresh(&filter.login("a"), "");
        assert_eq!(filter.refresh(&first, "").0, 200);
        let retried = filter.refresh(&first, "");
        assert_eq!(filter.refresh(&retried, "").outcome(), "invalid_grant");
        assert!(filter.is_active("app", retried.text("access_token")));
    }
}

#[test]
fn each_refresh_token_has_its_own_lifetime() {
    for filter in filters(json!({"token": {"lifetime": "1s", "refresh": {"lifetime": "60s"}}})) {
        let mut token = filter.login("a");
        for _ in 0..3 {
            filter.world.advance(59_999);
            token = filter.refresh(&token, "");
        }
        filter.world.advance(60_000);
        assert_eq!(filter.refresh(&token, "").outcome(), "invalid_grant");
    }
}

#[test]
fn client_credentials_refresh_only_where_a_client_or_a_policy_says_so() {
    let client = json!({"id": "app", "secret": SECRET});
    let filter = Filter::new(service(json!({
        "clients": [client, {"id": "legacy", "secret": SECRET, "token": {"refresh": true}}],
        "policies": {"p": {"clients": [client], "token": {"refresh": {"max_count": 1}}}},
    })));
    let has_refresh = |path, client| {
        filter.post(path, client, "grant_type=client_credentials").1["refresh_token"].is_string()
    };
    assert!(!has_refresh("/token", "app"));
    assert!(filter.world.shared.borrow().is_empty(), "a plain JWT touched the store");
    assert!(has_refresh("/token", "legacy") && has_refresh("/p/token", "app"));
}

#[test]
fn an_older_key_still_verifies_and_unseals() {
    let key = |id, secret: &str| json!({"id": id, "algorithm": "HS256", "key": secret});
    let (old, new) = (key("k1", HMAC_KEY), key("k2", &HMAC_KEY.to_uppercase()));
    let mut filter = Filter::new(service(json!({})));
    let (before, stale) = (filter.login("a"), filter.login("a"));
    filter.reconfigure(service(json!({"keys": [new, old]})));
    assert!(filter.is_active("app", before.text("access_token")));
    let after = filter.refresh(&before, "");
    filter.reconfigure(service(json!({"keys": [new]})));
    assert!(
        filter.is_active("app", after.text("access_token"))
            && !filter.is_active("app", stale.text("access_token"))
    );
    assert_eq!(
        [filter.refresh(&after, "").outcome(), filter.refresh(&stale, "").outcome()],
        ["a", "invalid_grant"]
    );
}

#[test]
fn without_a_store_a_token_works_until_it_expires() {
    let endpoints =
        json!([{"path": "/token", "mode": "issue"}, {"path": "/introspect", "mode": "introspect"}]);
    let none = service(
        json!({"store": {"type": "none"}, "endpoints": endpoints, "token": {"format": "opaque", "refresh": {}}}),
    );
    let mut filter = Filter::new(service(json!({})));
    let stored = filter.login("a");
    filter.reconfigure(none.clone());
    assert_eq!(filter.refresh(&stored, "").outcome(), "invalid_grant", "it may have been revoked");

    let (login, replica) = (filter.login("a"), Filter::new(none));
    assert!(replica.is_active("app", login.text("access_token")));
    for _ in 0..2 {
        replica.world.advance(60_000);
        assert_eq!(replica.refresh(&login, "").outcome(), "a");
    }
    replica.world.advance(30 * 86_400_000);
    assert_eq!(replica.refresh(&login, "").outcome(), "invalid_grant");
    assert!(replica.world.shared.borrow().is_empty());
}

#[test]
fn a_setting_that_the_store_cannot_honour_is_refused() {
    let none = json!({"type": "none"});
    assert_refused(&[
        (
            json!({"store": none, "token": {"refresh": {"max_count": 3}}}),
            "token.refresh.max_count",
            "none store",
        ),
        (
            json!({"store": none, "token": {"refresh": {"grace": "0s"}}}),
            "token.refresh.grace",
            "none store",
        ),
        (
            json!({"store": none, "endpoints": [{"path": "/r", "mode": "revoke"}]}),
            "endpoints[0].mode",
            "revocation",
        ),
        (json!({"store": {"type": "etcd"}}), "store.cluster", "name the Envoy cluster"),
        (json!({"store": {"cluster": "etcd"}}), "store.type", "add \"type\": \"etcd\""),
        (
            json!({"store": {"type": "etcd", "cluster": "etcd", "username": "u"}}),
            "store.password",
            "go together",
        ),
        (
            json!({"issuer": "me", "endpoints": [{"path": "/m", "mode": "metadata"}]}),
            "issuer",
            "a URL",
        ),
        (
            json!({"clients": [{"id": "a", "public": true, "can_introspect": true}]}),
            "clients[0].can_introspect",
            "public",
        ),
    ]);
}

#[test]
fn no_sequence_of_refreshes_leaves_the_original_grant() {
    const NAMES: [&str; 4] = ["a", "b", "c", "d"];
    let mut random = fastrand::Rng::with_seed(1);
    let some = |random: &mut fastrand::Rng| {
        NAMES.into_iter().filter(|_| random.bool()).collect::<Vec<_>>()
    };
    let config = |random: &mut fastrand::Rng, roles: &[&str]| {
        service(json!({"users": ada(roles), "scope": {
            "on_mismatch": random.choice(["strict", "lenient", "ignore_request"]),
            "when_not_requested": random.choice(["none", "all"]),
            "reject_without_roles": random.bool(),
        }}))
    };
    let mut with_scope = 0;
    for _ in 0..200 {
        let roles = some(&mut random);
        let mut filter = Filter::new(config(&mut random, &roles));
        let mut token = filter.login(&some(&mut random).join("+"));
        let original = token.1["scope"].as_str().unwrap_or_default().to_owned();
        for _ in 0..if token.0 == 200 { 8 } else { 0 } {
            let roles = some(&mut random);
            filter.reconfigure(config(&mut random, &roles));
            let next = filter.refresh(&token, &some(&mut random).join("+"));
            if next.outcome() == "invalid_scope" {
                continue;
            }
            let claimed =
                filter.post("/introspect", "app", &format!("token={}", next.text("access_token")));
            assert_eq!(claimed.1["scope"], next.1["scope"]);
            for name in next.1["scope"].as_str().unwrap_or_default().split_whitespace() {
                assert!(
                    original.contains(name) && roles.contains(&name),
                    "{name} of {original:?} and {roles:?}"
                );
                with_scope += 1;
            }
            token = next;
        }
    }
    assert!(with_scope > 200, "only {with_scope} scopes were granted");
}

#[test]
fn no_fault_of_etcd_loses_a_token_that_the_client_received() {
    let mut random = fastrand::Rng::with_seed(2);
    for grace in ["0s", "5s"] {
        let filter =
            Filter::new(service(json!({"store": etcd(), "token": {"refresh": {"grace": grace}}})));
        let login = filter.login("a");
        let (mut token, mut outages) = (filter.refresh(&login, ""), 0);
        for _ in 0..500 {
            let faults = [
                Fault::None,
                Fault::None,
                Fault::None,
                Fault::RequestLost,
                Fault::AnswerLost,
                Fault::Delayed,
            ];
            filter.world.faults.replace((0..4).map(|_| random.choice(faults).unwrap()).collect());
            let next = filter.refresh(&token, "");
            match next.0 {
                200 => token = next,
                503 => outages += 1,
                _ => panic!("{next:?} after {outages} outages"),
            }
            filter.world.advance(random.choice([0, 1000, 60_000]).unwrap());
            if random.bool() {
                filter.world.catch_up();
            }
        }
        filter.world.faults.take();
        filter.world.advance(5000);
        assert!(outages > 100 && filter.refresh(&token, "").0 == 200);
        assert_eq!(filter.refresh(&login, "").outcome(), "invalid_grant");
    }
}

#[test]
fn a_store_that_lost_its_last_writes_catches_up() {
    let filter = Filter::new(service(json!({"store": etcd()})));
    let login = filter.login("a");
    let backup = filter.world.etcd.borrow().clone();
    let newer = filter.refresh(&filter.refresh(&login, ""), "");
    filter.world.etcd.replace(backup);
    assert_eq!(
        [filter.refresh(&newer, "").outcome(), filter.refresh(&login, "").outcome()],
        ["a", "invalid_grant"]
    );
}

#[test]
fn a_family_revoked_in_the_middle_of_a_rotation_gives_no_token() {
    let filter = Filter::new(service(json!({"store": etcd()})));
    let login = filter.login("a");
    // The read, the claim and the confirmation.
    filter.world.faults.replace([Fault::None, Fault::None, Fault::AfterRevocation].into());
    assert_eq!(filter.refresh(&login, "").outcome(), "invalid_grant");
}

#[test]
fn a_claim_that_another_replica_changed_stands_unless_it_was_taken_over() {
    // The last byte of each field, as in docs/formats.md.
    const GENERATION: usize = 4;
    const ROTATED_AT: usize = 12;
    const CONFIRMED: usize = 21;
    fn raise(record: &mut String, fields: &[usize]) {
        let mut bytes = BASE64_STANDARD.decode(&record).unwrap();
        fields.iter().for_each(|field| bytes[*field] += 1);
        *record = BASE64_STANDARD.encode(bytes);
    }
    let confirmed_by_a_retry = Fault::AfterRival(|record| raise(record, &[CONFIRMED]));
    let rotated_further = Fault::AfterRival(|record| raise(record, &[GENERATION, ROTATED_AT]));
    let taken_over_by_a_fast_clock = Fault::AfterRival(|record| raise(record, &[ROTATED_AT]));
    for (rival, outcome) in [
        (confirmed_by_a_retry, "a"),
        (rotated_further, "a"),
        (taken_over_by_a_fast_clock, "invalid_grant"),
    ] {
        let filter = Filter::new(service(json!({"store": etcd()})));
        let login = filter.login("a");
        filter.world.faults.replace([Fault::None, Fault::None, rival].into());
        assert_eq!(filter.refresh(&login, "").outcome(), outcome);
    }
}
