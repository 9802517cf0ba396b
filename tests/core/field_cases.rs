//! Audiences, keys and configurations as people ask for them and write them.

use serde_json::{Value, json};
use tokenwright::{
    keys::{Algorithm, Key},
    lifecycle::Presented,
};

use crate::{
    client_cases::basic,
    configuration::assert_refused,
    support::{Answer, FORM, Filter, SECRET, issuing, service, try_load},
};

fn with_resources(resources: Value) -> Value {
    service(json!({"token": {"audience": "a", "resources": resources, "refresh": {}}}))
}

/// The token's audience, or the error's code.
fn audience(filter: &Filter, answer: &Answer) -> Value {
    let describe =
        |token| filter.post("/introspect", "api", &format!("token={token}")).1["aud"].clone();
    answer.1["access_token"].as_str().map_or(answer.1["error"].clone(), describe)
}

#[test]
fn a_request_chooses_among_the_resources_and_a_refresh_can_only_narrow() {
    let refused = json!("invalid_target");
    for (at_login, first, at_refresh, second) in [
        ("", json!("a"), "&resource=a", json!("a")),
        ("&resource=", json!("a"), "&resource=b", refused.clone()),
        ("&resource=b", json!("b"), "", json!("b")),
        ("&audience=b/", json!("b"), "&audience=a", refused.clone()),
        ("&resource=c&audience=b&resource=c", json!(["c", "b"]), "&resource=b", json!("b")),
        ("&resource=b&resource=x", refused.clone(), "", Value::Null),
    ] {
        let filter = Filter::new(with_resources(json!(["a", "b", "c"])));
        let login = filter.login(&format!("a{at_login}"));
        assert_eq!(audience(&filter, &login), first, "{at_login}");
        if login.0 == 200 {
            let next = filter.refresh(&login, at_refresh);
            assert_eq!(audience(&filter, &next), second, "{at_login} then {at_refresh}");
            let last = filter.refresh(if next.0 == 200 { &next } else { &login }, "");
            assert_eq!(audience(&filter, &last), first, "one narrowing is for one token");
        }
    }
}

#[test]
fn resources_are_read_from_json_and_the_url_and_follow_the_configuration() {
    let mut filter = Filter::new(with_resources(json!(["b", "c"])));
    let headers =
        [("content-type", "application/json"), ("authorization", &basic(format!("app:{SECRET}")))];
    let body = br#"{"grant_type": "client_credentials", "resource": ["b"]}"#;
    assert_eq!(
        audience(&filter, &filter.send("/token?audience=c", &headers, body)),
        json!(["b", "c"])
    );

    let login = filter.login("a&resource=b&resource=c");
    for (resources, expected) in [(json!(["c"]), "c"), (json!(["d"]), "invalid_target")] {
        filter.reconfigure(with_resources(resources));
        assert_eq!(audience(&filter, &filter.refresh(&login, "")), expected);
    }
    filter.reconfigure(service(json!({})));
    assert_eq!(audience(&filter, &filter.login("a&resource=x")), "https://auth.example.com");
}

#[test]
fn a_secret_may_be_escaped_in_part() {
    let filter = Filter::new(json!({"clients": [{"id": "app", "secret": "a+b/c%41"}]}));
    for (written, status) in [
        ("a%2Bb%2Fc%2541", 200),
        ("a+b%2Fc%2541", 200),
        ("a+b%2Fc%41", 200),
        ("a+b/c%41", 200),
        ("a%20b/c%2541", 401),
        ("a+b/cA", 401),
    ] {
        let form = format!("grant_type=client_credentials&client_id=app&client_secret={written}");
        assert_eq!(
            filter.send("/token", &[("content-type", FORM)], form.as_bytes()).0,
            status,
            "{written}"
        );
        let headers = [("content-type", FORM), ("authorization", &basic(format!("app:{written}")))];
        assert_eq!(
            filter.send("/token", &headers, b"grant_type=client_credentials").0,
            status,
            "{written}"
        );
    }
}

#[test]
fn what_tools_write_means_the_same_as_the_clean_value() {
    for size in [json!("65536"), json!("6.5536e+04"), json!(65536.0)] {
        let endpoints = json!([{"path": "/token", "mode": "issue", "request": {"max_body": size}}]);
        assert_eq!(
            Filter::new(json!({"endpoints": endpoints})).endpoint("/token").rules.max_body,
            65536
        );
    }
    for time in [
        "2027-01-15T08:00:00+0000",
        "2027-01-15T09:30:00+0130",
        "2027-01-15 03:00:00-05",
        "2027-01-15 08:00:00 UTC",
        "2027-01-15 09:00:00 +0100 CET",
        "2027-01-15T09:00:00.000+01:00[Europe/Paris]",
    ] {
        let filter =
            Filter::new(json!({"clients": [{"id": "app", "secret": SECRET, "expires_at": time}]}));
        let client = filter.endpoint("/token").realm.clients.get("app").unwrap();
        assert_eq!(client.principal.expires_at.0, crate::world::START, "{time}");
    }
    let hash = bcrypt::hash(SECRET, 4).unwrap().replace("$2b$", "$2y$");
    for label in ["{bcrypt}", "bcrypt$"] {
        let users = json!([{"name": "ada", "password": {"hash": format!("{label}{hash}")}}]);
        assert_eq!(Filter::new(service(json!({"users": users}))).login("").0, 200);
    }
}

#[test]
fn what_cannot_be_used_is_refused_with_its_true_cause() {
    let hash = |hash: &str| json!({"users": [{"name": "ada", "password": {"hash": hash}}]});
    let key = |algorithm: &str, key: Value| json!({"keys": [{"id": "k", "algorithm": algorithm, "key": key}]});
    let one = "AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAE";
    let encoded = json!({"keys": [{"id": "k", "algorithm": "HS256", "key": "not base64!", "encoding": "base64"}]});
    #[rustfmt::skip]
    assert_refused(&[
        (hash("pbkdf2_sha256$870000$salt$aGFzaA=="), "users[0].password.hash", "PBKDF2 is not supported; hash the password again"),
        (hash("{scrypt}$e0801$c2FsdA==$aGFzaA=="), "users[0].password.hash", "scrypt is not supported"),
        (hash("$argon2i$v=19$m=64,t=1,p=1$c2FsdHNhbHQ$aGFzaGhhc2g"), "users[0].password.hash", "argon2i or argon2d is not supported"),
        (key("PS256", json!("x")), "keys[0].algorithm", "PS256 is not supported; use one of"),
        (key("ES256", json!("LS0tLS1CRUdJTiBQUklWQVRF")), "keys[0].key", "add \"encoding\": \"base64\""),
        (key("ES256", json!({"kty": "EC", "crv": "P-256", "x": one})), "keys[0].key", "a public key"),
        (key("ES256", json!({"kty": "EC", "crv": "P-256", "x": one, "d": one})), "keys[0].key", "damaged"),
        (key("ES256", json!({"kty": "EC", "crv": "P-384", "d": one})), "keys[0].key", "no P-256 JWK"),
        (key("HS256", json!({"kty": "RSA", "n": one, "e": "AQAB"})), "keys[0].key", "no oct JWK"),
        (key("RS256", json!({"kty": "RSA", "n": "AA", "e": "AA", "d": "AA"})), "keys[0].key", "too weak"),
        (key("ES256", json!({"keys": [{}, {}]})), "keys[0].key", "a set of keys"),
        (encoded, "keys[0].key", "not base64"),
        (json!({"clients": [{"id": 1.2e37, "secret": SECRET}]}), "clients[0].id", "quote it"),
    ]);
    assert!(try_load(&issuing(json!({"token": {"typ": "jwt"}})).to_string()).0.is_some());
}

#[test]
fn no_rsa_jwk_makes_the_loader_panic() {
    let modulus = "_".repeat(342) + "w";
    let numbers = ["AA", "AQ", "Aw", "AQAB", &modulus, ""];
    let mut random = fastrand::Rng::with_seed(5);
    for _ in 0..150 {
        let [e, d, p, q] = [(); 4].map(|()| random.choice(numbers));
        let jwk = json!({"kty": "RSA", "n": modulus, "e": e, "d": d, "p": p, "q": q});
        assert!(Key::new("k", Algorithm::Rs256, jwk.to_string().as_bytes()).is_err());
    }
}

/// The first release took such a text for the secret itself.
#[test]
fn a_token_that_was_sealed_with_the_text_of_a_jwk_still_opens() {
    const SEALED: &str = include_str!("../fixtures/sealed-with-jwk-text.txt");
    let text = json!({"kty": "oct", "k": "a".repeat(44)}).to_string();
    let filter = Filter::new(json!({"keys": [{"id": "k", "algorithm": "HS256", "key": text}]}));
    assert!(Presented::open(SEALED.trim(), &filter.config, &filter.world).is_some());
}
