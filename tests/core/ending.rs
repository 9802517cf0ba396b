//! `revoke_all`, `token.max_logins`, and Apinizer's fields about the refresh token.

use serde_json::{Value, json};

use crate::support::{
    Answer, Filter, SECRET, etcd, issuing, merged, public_jwk, service, signed, try_load,
};

const EXCHANGE: &str = "urn:ietf:params:oauth:grant-type:token-exchange";

fn ending(changes: Value) -> Value {
    let client = |id| json!({"id": id, "secret": SECRET, "roles": ["a"], "exchange": {"from": ["self", "sso"], "audience": "https://auth.example.com"}});
    let admin =
        json!({"id": "admin", "secret": SECRET, "can_revoke_all": true, "can_introspect": true});
    let config = json!({
        "clients": [client("app"), client("other"), admin],
        "users": [{"name": "ada", "password": SECRET}, {"name": "bob", "password": SECRET}],
        "policies": {"p": {"clients": [admin]}},
        "user_service": {"cluster": "users", "url": "http://users/check"},
        "trusted_issuers": {"sso": {"issuer": "sso", "jwks": {"keys": [public_jwk(1)]}}},
        "endpoints": [
            {"path": "/token", "mode": "issue", "grants": ["client_credentials", "password", "refresh_token", EXCHANGE]},
            {"path": "/introspect", "mode": "introspect"},
            {"path": "/revoke", "mode": "revoke"},
            {"path": "/all", "mode": "revoke_all"},
            {"path": "/p/all", "mode": "revoke_all", "policy": "p"},
            {"path": "/api", "mode": "guard", "issuers": ["sso"], "cache": "0s"},
        ],
    });
    service(merged(config, changes))
}

fn filter(changes: Value) -> Filter {
    let filter = Filter::new(ending(changes));
    filter.serve("/check", 200, json!({"roles": []}));
    filter
}

/// An empty `user` gives a login of the client itself.
fn log_in(filter: &Filter, client: &str, user: &str) -> Answer {
    let form = match user {
        "" => "grant_type=client_credentials".into(),
        _ => format!("grant_type=password&username={user}&password={SECRET}"),
    };
    filter.post("/token", client, &form)
}

fn exchange(filter: &Filter, token: &str) -> Answer {
    let kind = "urn:ietf:params:oauth:token-type:access_token";
    filter.post(
        "/token",
        "other",
        &format!("grant_type={EXCHANGE}&subject_token_type={kind}&subject_token={token}"),
    )
}

fn works(filter: &Filter, login: &Answer) -> bool {
    let token = login.text("access_token");
    let is_active = filter.is_active("admin", token);
    assert_eq!(filter.call(token) == "allowed", is_active);
    is_active
}

#[test]
fn revoke_all_ends_just_the_earlier_tokens_of_its_name() {
    for (store, token) in [
        (json!({}), json!({})),
        (json!({}), json!({"refresh": {}, "format": "opaque"})),
        (etcd(), json!({"refresh": {}})),
    ] {
        // The tokens are ada's, bob's, eve's from the user service, app's own, and ada's exchanged.
        for (path, form, expected) in [
            ("/all", "username=ada", [false, true, true, true, false]),
            ("/all", "username=EVE", [true, true, false, true, true]),
            ("/all", "client=app", [false, true, false, false, false]),
            ("/all", "client=other", [true, false, true, true, false]),
            ("/all", "username=app", [true; 5]),
            ("/p/all", "client=app", [true; 5]),
        ] {
            let filter = filter(json!({"store": store, "token": token}));
            let logins = || {
                let [ada, bob, eve, own] =
                    [("app", "ada"), ("other", "bob"), ("app", "eve"), ("app", "")]
                        .map(|(client, user)| log_in(&filter, client, user));
                let exchanged = exchange(&filter, ada.text("access_token"));
                [ada, bob, eve, own, exchanged]
            };
            filter.world.advance(999);
            let before = logins();
            assert!(before.iter().all(|it| works(&filter, it)));
            assert_eq!(filter.post(path, "admin", form), Answer(200, json!({})));
            assert!(logins().iter().all(|it| works(&filter, it)), "{form}");
            assert_eq!(before.each_ref().map(|it| works(&filter, it)), expected, "{form}");
            assert_eq!(exchange(&filter, before[0].text("access_token")).0 == 200, expected[0]);
            if token.get("refresh").is_some() {
                assert_eq!(filter.refresh(&before[0], "").0 == 200, expected[0]);
            }
        }
    }
}

#[test]
fn a_replica_whose_clock_is_a_little_off_neither_spares_a_token_nor_loses_a_login() {
    for start in (0..1000).step_by(125) {
        let filter = filter(json!({}));
        let at = |millis| filter.world.elapsed.set(millis);
        at(start + 249);
        let ahead = log_in(&filter, "app", "ada");
        at(start);
        filter.post("/all", "admin", "username=ada");
        let answered = filter.world.elapsed.get();
        at(answered - 249);
        let behind = log_in(&filter, "app", "ada");
        // A revocation with an earlier time undoes nothing.
        at(0);
        filter.post("/all", "admin", "username=ada");
        assert!(!works(&filter, &ahead) && works(&filter, &behind) && answered - start <= 1505);
    }
}

#[test]
fn revoke_all_covers_another_issuers_tokens_and_the_reuse_cache() {
    let filter = filter(json!({"token": {"reuse": "10m"}}));
    let issued_at = |iat: u64| {
        let claims = json!({"iss": "sso", "aud": "https://auth.example.com", "sub": "ada", "iat": iat, "exp": iat + 99});
        signed(1, json!({}), &claims)
    };
    let (early, late, cached) =
        (issued_at(1_800_000_000), issued_at(1_800_000_001), log_in(&filter, "app", ""));
    assert_eq!(
        (filter.call(&early), log_in(&filter, "app", "").text("access_token")),
        ("allowed", cached.text("access_token"))
    );
    filter.post("/all", "admin", "username=sso:ada");
    filter.post("/all", "admin", "client=app");
    assert_eq!([filter.call(&early), filter.call(&late)], ["invalid_token", "allowed"]);
    assert_eq!([exchange(&filter, &early).0, exchange(&filter, &late).0], [400, 200]);
    assert!(!works(&filter, &cached) && works(&filter, &log_in(&filter, "app", "")));
}

#[test]
fn revoke_all_needs_the_right_and_one_name() {
    let filter = filter(json!({}));
    let login = log_in(&filter, "app", "ada");
    for (client, form, error) in [
        ("app", "username=ada", "unauthorized_client"),
        ("nobody", "username=ada", "invalid_client"),
        ("admin", "username=", "invalid_request"),
        ("admin", "username=ada&client=app", "invalid_request"),
    ] {
        assert_eq!(filter.post("/all", client, form).outcome(), error);
    }
    filter.world.advance(2000);
    assert!(works(&filter, &login));
}

#[test]
fn a_login_past_max_logins_ends_the_oldest_of_that_user_at_that_client() {
    for token in [json!({"max_logins": 2}), json!({"max_logins": 2, "refresh": {}})] {
        let filter = filter(json!({"token": token}));
        let others = [("other", "eve"), ("app", "bob"), ("app", "")]
            .map(|(client, user)| log_in(&filter, client, user));
        let [first, second, third] = ["eve", "Eve", "EVE"].map(|user| log_in(&filter, "app", user));
        assert_eq!([&first, &second, &third].map(|it| works(&filter, it)), [false, true, true]);
        // Neither a login that has ended nor an exchange counts.
        filter.post("/revoke", "app", &format!("token={}", third.text("access_token")));
        let exchanged = [(); 3].map(|()| exchange(&filter, second.text("access_token")));
        let fourth = log_in(&filter, "app", "eve");
        assert!(
            others.iter().chain(&exchanged).chain([&second, &fourth]).all(|it| works(&filter, it))
        );
    }
}

#[test]
fn with_max_logins_one_user_cannot_fill_the_store() {
    let filter = filter(json!({"store": {"capacity": 64}, "token": {"max_logins": 3}}));
    assert!((0..500).all(|_| log_in(&filter, "app", "ada").0 == 200));
    assert_eq!(log_in(&filter, "app", "bob").0, 200);
    assert!(filter.world.shared.borrow().values().map(|(page, _)| page.len()).sum::<usize>() < 400);
}

#[test]
fn settings_that_cannot_be_honoured_are_refused() {
    for (changes, path) in [
        (json!({"store": {"type": "none"}, "token": {"max_logins": 1}}), "token.max_logins"),
        (json!({"token": {"max_logins": 101}}), "token.max_logins"),
        (
            json!({"store": {"type": "none"}, "endpoints": [{"path": "/a", "mode": "revoke_all"}]}),
            "endpoints[0].mode",
        ),
        (
            json!({"clients": [{"id": "a", "public": true, "can_revoke_all": true}]}),
            "clients[0].can_revoke_all",
        ),
        (
            json!({"response": {"refresh_count": {"include": true, "name": "scope"}}}),
            "response.refresh_count.name",
        ),
    ] {
        let errors = try_load(&issuing(changes).to_string()).1.errors;
        assert_eq!(Vec::from_iter(errors.iter().map(|it| it.path.as_str())), [path]);
    }
}

#[test]
fn the_refresh_fields_come_with_a_refresh_token_where_they_are_included() {
    let on = json!({"include": true});
    let response = json!({"refresh_issued_at": on, "refresh_expires_at": on, "refresh_count": {"include": true, "name": "n\""}});
    let fields = |answer: &Answer| {
        json!(["X-RefreshTokenIssuedAt", "X-RefreshTokenExpiresAt", "n\""].map(|it| &answer.1[it]))
    };
    let with = filter(json!({"response": response}));
    let login = log_in(&with, "app", "ada");
    assert_eq!(
        fields(&login),
        json!(["2027-01-15T08:00:00.000Z", "2027-02-14T08:00:00.000Z", "0"])
    );
    with.world.advance(1500);
    assert_eq!(
        fields(&with.refresh(&login, "")),
        json!(["2027-01-15T08:00:01.500Z", "2027-02-14T08:00:01.500Z", "1"])
    );
    assert_eq!(fields(&log_in(&with, "app", "")), json!([null, null, null]));
    assert_eq!(fields(&log_in(&filter(json!({})), "app", "ada")), json!([null, null, null]));
}
