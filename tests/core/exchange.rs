use fastrand::Rng;
use serde_json::{Value, json};
use tokenwright::endpoint::grant::TOKEN_EXCHANGE;

use crate::{
    support::{Answer, Filter, SECRET, merged, payload, public_jwk, service, signed},
    world::START,
};

const ACCESS_TOKEN: &str = "urn:ietf:params:oauth:token-type:access_token";
const SERVICES: [&str; 3] = ["s0", "s1", "s2"];

fn config(change: impl FnOnce(&mut Value)) -> Value {
    let of = |id, roles: &[&str], token| json!({"id": id, "secret": SECRET, "roles": roles, "exchange": {"from": ["self", "sso"]}, "token": token});
    let mut config = service(json!({
        "token": {"refresh": {}, "audience": "s0", "lifetime": "10m"},
        "trusted_issuers": {"sso": {"issuer": "sso", "jwks": {"keys": [public_jwk(1)]}}},
        "users": [{"name": "ada", "password": SECRET, "roles": ["a", "b", "c"]}],
        "clients": [
            {"id": "app", "secret": SECRET, "roles": ["a", "b"]},
            {"id": "api", "secret": SECRET, "can_introspect": true},
            of("s0", &["a", "b", "x"], json!({"audience": "s1", "resources": ["s1", "s2"], "lifetime": "1h"})),
            of("s1", &["a", "b", "c", "x"], json!({"audience": "s2", "resources": "s0", "format": "opaque"})),
            of("s2", &["a", "x"], json!({"audience": ["s0", "s2"], "lifetime": "5m"})),
        ],
    }));
    config["endpoints"][0]["grants"] =
        json!(["password", "client_credentials", "refresh_token", TOKEN_EXCHANGE]);
    change(&mut config);
    config
}

fn exchange(filter: &Filter, client: &str, token: &str, more: &str) -> Answer {
    let form = format!(
        "grant_type={TOKEN_EXCHANGE}&subject_token={token}&subject_token_type={ACCESS_TOKEN}&{more}"
    );
    filter.post("/token", client, &form)
}

#[test]
fn the_new_token_keeps_the_subject_and_names_each_actor() {
    let filter = Filter::new(config(|it| it["clients"][3]["token"]["format"] = "jwt".into()));
    let login = filter.login("a+b+c");
    filter.world.advance(60_000);
    let first = exchange(&filter, "s0", login.text("access_token"), "");
    assert_eq!(
        json!([
            first.1["issued_token_type"],
            first.1["scope"],
            first.1["expires_in"],
            first.1["refresh_token"]
        ]),
        json!([ACCESS_TOKEN, "a b", 540, null])
    );
    let claims = payload(
        exchange(&filter, "s1", first.text("access_token"), "scope=a").text("access_token"),
    );
    assert_eq!(
        json!([claims["sub"], claims["client_id"], claims["aud"], claims["act"]]),
        json!(["ada", "s1", "s2", {"sub": "s1", "act": {"sub": "s0"}}])
    );
}

#[test]
fn only_a_live_access_token_that_is_meant_for_the_client_is_exchanged() {
    let mut filter = Filter::new(config(|_| {}));
    let login = filter.login("a");
    let own = login.text("access_token");
    let foreign = |aud| {
        signed(
            1,
            json!({}),
            &json!({"iss": "sso", "sub": "ada", "aud": aud, "scope": "a", "exp": START / 1000 + 9}),
        )
    };
    for (client, token, more, outcome) in [
        ("s0", own, "scope=a", "a"),
        ("s0", own, "scope=b", "invalid_scope"),
        ("s0", own, "audience=s0", "invalid_target"),
        ("s0", own, "actor_token=x", "invalid_request"),
        (
            "s0",
            own,
            "requested_token_type=urn:ietf:params:oauth:token-type:refresh_token",
            "invalid_request",
        ),
        ("s1", own, "", "invalid_request"),
        ("app", own, "", "unauthorized_client"),
        ("s0", login.text("refresh_token"), "", "invalid_request"),
        ("s0", &foreign("s1"), "", "invalid_request"),
    ] {
        assert_eq!(exchange(&filter, client, token, more).outcome(), outcome, "{client} {more}");
    }
    let theirs = exchange(&filter, "s0", &foreign("s0"), "");
    assert_eq!(
        (&payload(theirs.text("access_token"))["sub"], &theirs.1["expires_in"]),
        (&json!("sso:ada"), &json!(9))
    );
    assert!(filter.is_active("api", theirs.text("access_token")));
    filter.reconfigure(config(|it| it["clients"][2]["exchange"]["from"] = "sso".into()));
    assert_eq!(exchange(&filter, "s0", own, "").outcome(), "invalid_request");
}

#[test]
fn another_issuers_token_is_held_to_its_actors_and_to_a_listed_user() {
    let users = json!([{"name": "sso:off", "enabled": false}, {"name": "sso:old", "revoked_before": "2027-01-15T07:00:00Z"}]);
    let introspection =
        json!({"cluster": "sso", "url": "http://sso/ask", "client_id": "a", "client_secret": "b"});
    let filter = Filter::new(config(|it| {
        (it["users"], it["trusted_issuers"]["sso"]["introspection"]) = (users, introspection)
    }));
    let trade = |changes| {
        filter.serve(
            "/ask",
            200,
            merged(json!({"active": true, "sub": "bo", "aud": "s0"}), changes),
        );
        exchange(&filter, "s0", "opaque", "")
    };
    for (changes, status) in [
        (json!({"aud": null}), 400),
        (json!({"sub": "off"}), 400),
        (json!({"sub": "old"}), 400),
        (json!({"sub": "old", "iat": START / 1000 - 7200}), 400),
        (json!({"sub": "old", "iat": START / 1000}), 200),
        (json!({"may_act": {"sub": "s1"}}), 400),
        (json!({"may_act": {"sub": "s0"}}), 200),
    ] {
        assert_eq!(trade(changes.clone()).0, status, "{changes}");
    }
    let claims = payload(trade(json!({"act": {"sub": "support"}})).text("access_token"));
    assert_eq!(claims["act"], json!({"sub": "s0", "act": {"sub": "sso:support"}}));
}

#[test]
fn no_chain_of_exchanges_widens_a_grant_or_outlives_a_revocation() {
    let (mut random, mut hops) = (Rng::with_seed(15), 0);
    let words = |value: &Value| match value {
        Value::Array(all) => all.iter().map(|it| it.as_str().unwrap().to_owned()).collect(),
        one => {
            Vec::from_iter(one.as_str().unwrap_or_default().split_whitespace().map(String::from))
        }
    };
    for _ in 0..150 {
        let policy = json!({
            "on_mismatch": random.choice(["strict", "lenient", "ignore_request"]),
            "when_not_requested": random.choice(["none", "all"]),
        });
        let mut written = config(|it| it["scope"] = policy);
        let mut filter = Filter::new(written.clone());
        let (scope, has_user) = (random.choice(["", "a", "a+b"]).unwrap(), random.bool());
        let root = if has_user {
            filter.login(scope)
        } else {
            filter.post("/token", "app", &format!("grant_type=client_credentials&scope={scope}"))
        };
        let look = |token: &str| filter.post("/introspect", "api", &format!("token={token}")).1;
        let mut chain = vec![root.text("access_token").to_owned()];
        for _ in 0..12 {
            filter.world.advance(random.u64(..20_000));
            let (client, parent) = (random.usize(..3), chain.last().unwrap());
            let asks = format!(
                "scope={}&audience={}",
                random.choice(["", "a", "a+x", "c"]).unwrap(),
                random.choice(["", "", "s0", "s2", "z"]).unwrap()
            );
            let answer = exchange(&filter, SERVICES[client], parent, &asks);
            let Some(child) = answer.1["access_token"].as_str() else { continue };
            let (old, new, own) = (look(parent), look(child), &written["clients"][client + 2]);
            let offered =
                [words(&own["token"]["audience"]), words(&own["token"]["resources"])].concat();
            assert!(words(&old["aud"]).iter().any(|it| it == SERVICES[client]), "{old}");
            assert!(words(&new["aud"]).iter().all(|it| offered.contains(it)), "{new}");
            assert!(
                words(&new["scope"]).iter().all(
                    |it| words(&old["scope"]).contains(it) && words(&own["roles"]).contains(it)
                ),
                "{old} {new}"
            );
            assert!(new["exp"].as_u64().unwrap() <= old["exp"].as_u64().unwrap(), "{old} {new}");
            assert_eq!((&new["sub"], &new["username"]), (&old["sub"], &old["username"]));
            chain.push(child.into());
        }
        hops += chain.len() - 1;
        let ended = json!({"revoked_before": "2027-01-15T08:00:01Z"});
        let mut end =
            |list: &str| written[list][0] = merged(written[list][0].take(), ended.clone());
        match random.u8(..3) {
            0 if has_user => {
                assert_eq!(filter.post("/revoke", "app", &format!("token={}", chain[0])).0, 200)
            }
            1 if has_user => end("users"),
            _ => end("clients"),
        }
        filter.reconfigure(written);
        for token in &chain {
            assert!(!filter.is_active("api", token));
            assert!(SERVICES.iter().all(|client| exchange(&filter, client, token, "").0 == 400));
        }
    }
    assert!(hops > 200, "{hops}");
}
