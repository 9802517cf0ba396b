use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use hmac::{Hmac, KeyInit, Mac};
use serde_json::{Value, json};

use crate::{
    configuration::assert_refused,
    guard::guarded,
    support::{Filter, SECRET, issuing, merged, payload, public_jwk, signed, try_load},
    world::START,
};

const SSO: &str = "https://sso.test";
const NOW: u64 = START / 1000;

fn sso() -> Value {
    json!({
        "issuer": SSO,
        "jwks": {"cluster": "sso", "url": "https://sso.test/certs"},
        "introspection": {"cluster": "sso", "url": "https://sso.test/ask", "client_id": "a", "client_secret": SECRET},
    })
}

fn trusting() -> Filter {
    let forward = json!({"headers": {"x-user": "sub", "x-scope": "scope"}});
    let guard = json!({"audience": "api", "issuers": ["sso"], "forward": forward});
    let unlisted = json!({"issuer": "https://unlisted.test", "jwks": {"keys": [public_jwk(1)]}});
    let changes =
        json!({"trusted_issuers": {"sso": sso(), "unlisted": unlisted}, "token": {"refresh": {}}});
    let filter = Filter::new(guarded(guard, changes));
    filter.serve("/certs", 200, json!({"keys": [{"kty": "new"}, public_jwk(1)]}));
    filter
}

fn claims(changes: Value) -> Value {
    merged(json!({"iss": SSO, "sub": "ada", "aud": ["x", "api"], "exp": NOW + 3600}), changes)
}

#[test]
fn a_jwt_counts_only_if_the_listed_issuers_key_signed_it_for_this_audience() {
    let filter = trusting();
    let good = format!("Bearer {}", signed(1, json!({}), &claims(json!({"scp": ["a", "b"]}))));
    let edits = json!({"x-user": "sso:ada", "x-scope": "a b"});
    assert_eq!(filter.guard("GET", "/api", &[("authorization", &good)]), ("allowed", edits));
    for (header, changes, passes) in [
        (
            json!({"kid": null, "typ": "application/at+JWT"}),
            json!({"exp": 1.9e9, "nbf": NOW + 30}),
            true,
        ),
        (json!({}), json!({"exp": null}), false),
        (json!({}), json!({"exp": NOW}), false),
        (json!({}), json!({"exp": "never"}), false),
        (json!({}), json!({"nbf": NOW + 120}), false),
        (json!({}), json!({"aud": "x"}), false),
        (json!({}), json!({"aud": null}), false),
        (json!({}), json!({"iss": "https://unlisted.test"}), false),
        (json!({}), json!({"iss": "https://auth.example.com"}), false),
        (json!({}), json!({"typ": "Refresh"}), false),
        (json!({}), json!({"token_use": "id"}), false),
        (json!({}), json!({"cnf": {"jkt": "x"}}), false),
        (json!({"typ": "logout+jwt"}), json!({}), false),
        (json!({"crit": ["x"]}), json!({}), false),
        (json!({"alg": "ES256"}), json!({}), false),
    ] {
        let outcome = filter.call(&signed(1, header.clone(), &claims(changes.clone())));
        assert_eq!(outcome, if passes { "allowed" } else { "invalid_token" }, "{header} {changes}");
    }
    let with_its_own_key = signed(2, json!({"kid": "1", "jwk": public_jwk(2)}), &claims(json!({})));
    assert_eq!(filter.call(&with_its_own_key), "invalid_token");
    assert!(filter.world.sent.borrow().iter().all(String::is_empty), "a JWT was introspected");
}

#[test]
fn none_and_an_hmac_made_with_the_public_key_are_refused() {
    let filter = trusting();
    let x = public_jwk(1)["x"].as_str().unwrap().to_owned();
    for (issuer, kid) in [(SSO, "1"), ("https://auth.example.com", "k1")] {
        let unsigned = |alg| {
            let jwt = signed(
                1,
                json!({"alg": alg, "kid": kid, "typ": "JWT"}),
                &claims(json!({"iss": issuer})),
            );
            jwt.rsplit_once('.').unwrap().0.to_owned()
        };
        assert_eq!(filter.call(&format!("{}.", unsigned("none"))), "invalid_token");
        for key in [BASE64_URL_SAFE_NO_PAD.decode(&x).unwrap(), public_jwk(1).to_string().into()] {
            let mac =
                Hmac::<sha2::Sha256>::new_from_slice(&key).unwrap().chain_update(unsigned("HS256"));
            let signature = BASE64_URL_SAFE_NO_PAD.encode(mac.finalize().into_bytes());
            assert_eq!(filter.call(&format!("{}.{signature}", unsigned("HS256"))), "invalid_token");
        }
    }
}

#[test]
fn a_withdrawn_key_goes_within_minutes_but_an_outage_loses_none() {
    let filter = trusting();
    let token = signed(1, json!({}), &claims(json!({})));
    assert_eq!(filter.call(&token), "allowed");
    filter.world.servers.take();
    filter.world.advance(600_000);
    assert_eq!(filter.call(&token), "allowed");
    filter.serve("/certs", 200, json!({"keys": [public_jwk(2)]}));
    filter.world.advance(300_000);
    assert_eq!(filter.call(&token), "invalid_token");
}

#[test]
fn an_introspection_counts_only_for_an_active_access_token_of_this_audience() {
    let filter = trusting();
    for (number, (answer, passes)) in [
        (json!({}), true),
        (json!({"aud": "api", "iss": SSO, "token_type": "Bearer"}), true),
        (json!({"active": false}), false),
        (json!({"aud": ["x"]}), false),
        (json!({"iss": "https://b.test"}), false),
        (json!({"exp": NOW}), false),
        (json!({"token_use": "refresh_token"}), false),
    ]
    .into_iter()
    .enumerate()
    {
        filter.serve("/ask", 200, merged(json!({"active": true}), answer.clone()));
        let expected = if passes { "allowed" } else { "invalid_token" };
        let token = format!("t&{number}");
        assert_eq!([filter.call(&token), filter.call(&token)], [expected; 2], "{answer}");
        assert_eq!(
            filter.world.sent.take(),
            [format!("token=t%26{number}&token_type_hint=access_token")]
        );
    }
}

#[test]
fn another_issuers_subject_stays_itself_and_gets_no_wider_audience() {
    let forward = json!({"token": "jwt", "headers": {"x-user": "sub"}});
    let guard = json!({"audience": ["api", "other"], "issuers": "sso", "forward": forward});
    let filter = Filter::new(guarded(guard, json!({"trusted_issuers": {"sso": sso()}})));
    filter.serve("/ask", 200, json!({"active": true, "sub": 7, "client_id": "app", "aud": "api"}));
    let edits = filter.guard("GET", "/api", &[("authorization", "Bearer t")]).1;
    let claims = payload(edits["authorization"].as_str().unwrap());
    assert_eq!(
        json!([edits["x-user"], claims["client_id"], claims["aud"]]),
        json!(["sso:7", "sso:app", "api"])
    );

    let posing =
        json!({"trusted_issuers": {"sso": sso()}, "clients": [{"id": "sso:a", "secret": SECRET}]});
    let warnings = try_load(&issuing(posing).to_string()).1.warnings;
    assert!(warnings.iter().any(|it| it.path == "trusted_issuers.sso.subject_prefix"));
}

#[test]
fn our_own_tokens_never_leave_even_if_they_are_damaged() {
    let filter = trusting();
    filter.serve("/ask", 200, json!({"active": true}));
    let login = filter.login("a");
    for token in [login.text("access_token"), login.text("refresh_token")] {
        let cut = token.split_at(token.len() - 44).0;
        for damaged in [
            token.into(),
            format!("{token}."),
            format!("\"{token}\""),
            cut.into(),
            token.replace('.', "%2E"),
            token.replace('.', "=."),
        ] {
            assert_eq!(filter.call(&damaged), "invalid_token");
        }
    }
    assert_eq!(filter.world.sent.take(), [""; 0]);
}

#[test]
fn junk_is_rationed_and_evicts_no_good_token() {
    let filter = trusting();
    filter.serve("/ask", 200, json!({"active": true}));
    assert!((0..500).all(|number| filter.call(&format!("good{number}")) == "allowed"));
    filter.serve("/ask", 200, json!({"active": false}));
    filter.world.sent.take();
    (0..20_000).for_each(|number| assert_ne!(filter.call(&format!("junk{number}")), "allowed"));
    assert_eq!((filter.call("good7"), filter.world.sent.take().len()), ("allowed", 100));
    filter.world.advance(5000);
    assert_eq!(filter.call("good7"), "invalid_token");
}

#[test]
fn an_issuer_that_could_be_misused_is_refused() {
    let issuer = |changes| json!({"trusted_issuers": {"a": merged(sso(), changes)}});
    let keys = |jwk: Value| issuer(json!({"jwks": {"keys": [jwk]}}));
    let both = json!({
        "trusted_issuers": {"a": sso(), "b": merged(sso(), json!({"issuer": "b"}))},
        "endpoints": [{"path": "/a", "mode": "guard", "issuers": ["a", "b"]}],
    });
    assert_refused(&[
        (
            issuer(json!({"issuer": "https://auth.example.com"})),
            "trusted_issuers.a.issuer",
            "our own",
        ),
        (issuer(json!({"jwks": {"url": SSO}})), "trusted_issuers.a.jwks.cluster", "required"),
        (
            issuer(json!({"jwks": {"cluster": "c", "url": "https://a:b@c/"}})),
            "trusted_issuers.a.jwks.url",
            "not a URL",
        ),
        (keys(json!({"kty": "oct", "k": SECRET})), "trusted_issuers.a.jwks.keys[0]", "secret"),
        (
            keys(merged(public_jwk(1), json!({"x": "AA"}))),
            "trusted_issuers.a.jwks.keys[0]",
            "damaged",
        ),
        (both, "endpoints[0].issuers", "just one"),
    ]);
}
