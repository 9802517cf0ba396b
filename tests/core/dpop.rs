//! DPoP proofs: each check of RFC 9449 §4.3, the RFC's own example, and the memory of used proofs.

use std::sync::atomic::{AtomicU64, Ordering};

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use serde_json::{Value, json};
use tokenwright::{Platform, principal::digest};

use crate::{
    support::{Answer, FORM, Filter, SECRET, merged, public_jwk, service, signed},
    world::START,
};

pub const HOST: (&str, &str) = (":authority", "auth.example.com");

/// A service whose tokens have this `binding`, with a guard at /api that has `guard` over its keys.
pub fn binding(binding: &str, token: Value, guard: Value) -> Value {
    let exchange = "urn:ietf:params:oauth:grant-type:token-exchange";
    service(json!({
        "token": merged(json!({"binding": binding, "refresh": {}}), token),
        "clients": [
            {"id": "app", "secret": SECRET, "roles": ["a"], "exchange": {"from": "self", "audience": "https://auth.example.com"}},
            {"id": "spa", "public": true},
            {"id": "api", "secret": SECRET, "can_introspect": true},
        ],
        "endpoints": [
            {"path": "/token", "mode": "issue", "grants": ["client_credentials", "password", "refresh_token", exchange]},
            {"path": "/introspect", "mode": "introspect"},
            {"path": "/metadata", "mode": "metadata"},
            merged(json!({"path": "/api/**", "mode": "guard"}), guard),
        ],
    }))
}

/// A fresh proof by the key of `seed`. `header` and `claims` go over the right ones.
pub fn proof(
    filter: &Filter,
    seed: u8,
    token: Option<&str>,
    header: Value,
    claims: Value,
) -> String {
    // The fixture has used the lowest numbers.
    static NEXT: AtomicU64 = AtomicU64::new(1_000_000);
    let (method, path) = if token.is_some() { ("GET", "api") } else { ("POST", "token") };
    let usual = json!({
        "jti": NEXT.fetch_add(1, Ordering::Relaxed).to_string(), "htm": method, "htu": format!("https://auth.example.com/{path}"),
        "iat": filter.world.now().seconds(), "ath": token.map(|it| BASE64_URL_SAFE_NO_PAD.encode(digest(it.as_bytes()))),
    });
    signed(
        seed,
        merged(json!({"typ": "dpop+jwt", "jwk": public_jwk(seed)}), header),
        &merged(usual, claims),
    )
}

/// A token request, with a proof by the key of `seed` if there is one.
pub fn request(filter: &Filter, client: &str, seed: Option<u8>, form: &str) -> Answer {
    let secret = if client == "spa" { "-" } else { SECRET };
    let proof = seed.map(|seed| proof(filter, seed, None, json!({}), json!({})));
    let headers = Vec::from_iter(
        [HOST, ("content-type", FORM)].into_iter().chain(proof.as_deref().map(|it| ("dpop", it))),
    );
    filter.send(
        "/token",
        &headers,
        format!("client_id={client}&client_secret={secret}&{form}").as_bytes(),
    )
}

pub fn log_in(filter: &Filter, client: &str, seed: Option<u8>) -> Answer {
    request(filter, client, seed, &format!("grant_type=password&username=ada&password={SECRET}"))
}

/// The outcome and the reason of a GET with the DPoP scheme.
fn call(
    filter: &Filter,
    target: &str,
    token: &str,
    proofs: &[&str],
    more: &[(&str, &str)],
) -> String {
    let authorization = format!("DPoP {token}");
    let proofs = Vec::from_iter(proofs.iter().map(|it| ("dpop", *it)));
    let verdict = filter
        .verdict(
            "GET",
            target,
            &[more, &[HOST, ("authorization", &authorization)], &proofs].concat(),
        )
        .0;
    format!("{} {}", verdict.outcome(), verdict.reason().map_or("", |it| it.name())).trim().into()
}

pub fn call_with_key(filter: &Filter, token: &str, seed: u8) -> String {
    call(filter, "/api", token, &[&proof(filter, seed, Some(token), json!({}), json!({}))], &[])
}

fn filter_and_token(guard: Value) -> (Filter, String) {
    let filter = Filter::new(binding("dpop", json!({}), guard));
    let token = log_in(&filter, "app", Some(1)).text("access_token").into();
    (filter, token)
}

#[test]
fn each_check_of_a_proof_fails_alone_at_a_guard_and_at_the_token_endpoint() {
    let (filter, token) = filter_and_token(json!({}));
    let now = START / 1000;
    for token in [Some(token.as_str()), None] {
        let made = |header, claims| proof(&filter, 1, token, header, claims);
        let (header, claims) = (|it| vec![made(it, json!({}))], |it| vec![made(json!({}), it)]);
        let good = made(json!({}), json!({}));
        let signature = made(json!({}), json!({})).rsplit('.').next().unwrap().to_owned();
        let cases = [
            (vec![], "no_proof"),
            (vec![good.clone(), made(json!({}), json!({}))], "malformed"),
            (vec![format!("{good},{good}")], "malformed"),
            (vec!["a.b.c".into()], "malformed"),
            (claims(json!({"jti": null})), "malformed"),
            (claims(json!({"htm": null})), "malformed"),
            (claims(json!({"htu": null})), "malformed"),
            (claims(json!({"iat": null})), "malformed"),
            (claims(json!({"more": "x".repeat(8000)})), "too_large"),
            (header(json!({"jwk": null})), "malformed"),
            (header(json!({"typ": "JWT"})), "wrong_type"),
            (header(json!({"typ": null})), "wrong_type"),
            (header(json!({"alg": "none"})), "unsupported_algorithm"),
            (header(json!({"alg": "HS256"})), "unsupported_algorithm"),
            (header(json!({"crit": ["x"]})), "unsupported_algorithm"),
            (header(json!({"alg": "ES256"})), "bad_signature"),
            (vec![format!("{}.{signature}", good.rsplit_once('.').unwrap().0)], "bad_signature"),
            (header(json!({"jwk": merged(public_jwk(1), json!({"d": "AQ"}))})), "malformed"),
            (claims(json!({"htm": "PUT"})), "wrong_method"),
            (claims(json!({"htu": "https://auth.example.com/other"})), "wrong_url"),
            (claims(json!({"iat": now - 60})), "expired"),
            (claims(json!({"iat": now + 16})), "not_yet_valid"),
            (claims(json!({"iat": now - 59})), ""),
            (claims(json!({"iat": now + 15})), ""),
            (vec![good.clone()], ""),
            (vec![good], "replayed"),
        ];
        for (number, (proofs, reason)) in cases.iter().enumerate() {
            let proofs = Vec::from_iter(proofs.iter().map(String::as_str));
            let Some(token) = token else {
                let headers = Vec::from_iter(
                    proofs.iter().map(|it| ("dpop", *it)).chain([HOST, ("content-type", FORM)]),
                );
                let form =
                    format!("grant_type=client_credentials&client_id=app&client_secret={SECRET}");
                let answer = filter.send("/token", &headers, form.as_bytes());
                let expected = if reason.is_empty() {
                    (200, "(no scope)")
                } else {
                    (400, "invalid_dpop_proof")
                };
                assert_eq!((answer.0, answer.outcome()), expected, "{number}");
                continue;
            };
            let expected = if reason.is_empty() {
                "allowed".into()
            } else {
                format!("invalid_dpop_proof {reason}")
            };
            assert_eq!(call(&filter, "/api", token, &proofs, &[]), expected, "{number}");
        }
    }
    for hash in [json!(null), json!("other")] {
        let proof = proof(&filter, 1, Some(&token), json!({}), json!({"ath": hash}));
        assert_eq!(
            call(&filter, "/api", &token, &[&proof], &[]),
            "invalid_dpop_proof wrong_binding"
        );
    }
    assert_eq!(call_with_key(&filter, &token, 2), "invalid_token wrong_binding");
}

#[test]
fn the_url_is_the_one_that_the_client_used() {
    let public =
        json!({"public_url": ["https://Public.example.com:443/v1/", "http://127.0.0.1:8080"]});
    for (request, scheme, host, target, url, passes) in [
        (json!({}), "https", "a.example", "/api/x?q=1", "https://a.example/api/x#f", true),
        (
            json!({}),
            "https",
            "A.example:443",
            "/api/%7ex%2f",
            "HTTPS://a.EXAMPLE/api/y/../~x%2F?q",
            true,
        ),
        (json!({}), "https", "a", "/api/a%7Cb%c3%a9/c", "https://a/api/a|bé//c", true),
        (json!({}), "https", "a", "/api/%", "https://a/api/%", true),
        (json!({}), "https", "a", "/api/a;b", "https://a/api/a%3Bb", false),
        (json!({}), "http", "a.example", "/api/x", "https://a.example/api/x", true),
        (json!({}), "http", "a.example", "/api/x", "http://a.example:80/api/x", true),
        (json!({}), "https", "a.example", "/api/x", "http://a.example/api/x", false),
        (json!({}), "https", "a.example", "/api/x", "https://b.example/api/x", false),
        (json!({}), "https", "a.example", "/api/x", "https://a.example:8443/api/x", false),
        (json!({}), "https", "a.example", "/api/x", "https://a.example/api/x/", false),
        (json!({}), "https", "a.example", "/api/x", "https://a.example/api/X", false),
        (json!({}), "https", "a.example", "/api/x%2Fy", "https://a.example/api/x/y", false),
        (json!({}), "https", "a.example/api/y?", "/api/x", "https://a.example/api/y", false),
        (public.clone(), "http", "inner", "/api/x", "https://public.example.com/v1/api/x", true),
        (public.clone(), "http", "inner", "/api/x", "http://127.0.0.1:8080/api/x", true),
        (public.clone(), "http", "inner", "/api/x", "https://public.example.com/api/x", false),
        (public, "https", "other", "/api/x", "https://other/api/x", false),
    ] {
        let (filter, token) = filter_and_token(json!({"request": request}));
        let proof = proof(&filter, 1, Some(&token), json!({}), json!({"htu": url}));
        let outcome =
            call(&filter, target, &token, &[&proof], &[(":scheme", scheme), (":authority", host)]);
        assert_eq!(
            outcome,
            if passes { "allowed" } else { "invalid_dpop_proof wrong_url" },
            "{url}"
        );
    }
}

/// The token, proof and thumbprint are those of RFC 9449 §6.2 and §7.1.
#[test]
fn the_example_of_the_rfc_passes() {
    const TOKEN: &str = "Kz~8mXK1EalYznwH-LC-1fBAo.4Ljp~zsPE_NeO.gxU";
    const PROOF: &str = "eyJ0eXAiOiJkcG9wK2p3dCIsImFsZyI6IkVTMjU2IiwiandrIjp7Imt0eSI6IkVDIiwieCI6Imw4dEZyaHgtMzR0VjNoUklDUkRZOXpDa0Rs\
        cEJoRjQyVVFVZldWQVdCRnMiLCJ5IjoiOVZFNGpmX09rX282NHpiVFRsY3VOSmFqSG10NnY5VERWclUwQ2R2R1JEQSIsImNydiI6IlAtMjU2In19.\
        eyJqdGkiOiJlMWozVl9iS2ljOC1MQUVCIiwiaHRtIjoiR0VUIiwiaHR1IjoiaHR0cHM6Ly9yZXNvdXJjZS5leGFtcGxlLm9yZy9wcm90ZWN0ZWRyZXNvdXJj\
        ZSIsImlhdCI6MTU2MjI2MjYxOCwiYXRoIjoiZlVIeU8ycjJaM0RaNTNFc05yV0JiMHhXWG9hTnk1OUlpS0NBcWtzbVFFbyJ9.\
        2oW9RP35yRqzhrtNP86L-Ey71EOptxRimPPToA1plemAgR6pxHF8y6-yqyVnmcw6Fy1dqd-jfxSYoMxhAJpLjA";
    let server =
        json!({"cluster": "sso", "url": "http://sso/ask", "client_id": "a", "client_secret": "b"});
    let filter = Filter::new(json!({
        "trusted_issuers": {"sso": {"issuer": "sso", "introspection": server}},
        "endpoints": [{"path": "/protectedresource", "mode": "guard", "issuers": "sso"}],
    }));
    filter.world.elapsed.set(1_562_262_618_000_u64.wrapping_sub(START));
    let key = json!({"jkt": "0ZcOCORZNYy-DWpqq30jZyJGHTN0d2HglBV3uiguA4I"});
    filter.serve(
        "/ask",
        200,
        json!({"active": true, "token_type": "DPoP", "sub": "someone", "cnf": key}),
    );
    let host = [(":authority", "resource.example.org")];
    assert_eq!(call(&filter, "/protectedresource", TOKEN, &[PROOF], &host), "allowed");
    assert_eq!(
        filter
            .guard("GET", "/protectedresource", &[("authorization", &format!("Bearer {TOKEN}"))])
            .0,
        "invalid_token"
    );
}

#[test]
fn a_full_page_refuses_until_its_proofs_expire_and_one_caller_cannot_fill_it() {
    let (filter, token) = filter_and_token(json!({}));
    let other = request(&filter, "app", Some(1), "grant_type=client_credentials");
    let try_with = |token| {
        call(
            &filter,
            "/api",
            token,
            &[&proof(&filter, 1, Some(token), json!({}), json!({"jti": "same"}))],
            &[],
        )
    };
    filter.world.shared.borrow_mut().retain(|key, _| !key.contains("proofs1/"));
    assert_eq!(try_with(&token), "allowed");
    let (key, (entry, _)) = filter
        .world
        .shared
        .borrow()
        .clone()
        .into_iter()
        .find(|(key, _)| key.contains("proofs1/"))
        .unwrap();
    // The page is made to hold this many other proofs of the same caller.
    let fill = |count: u64| {
        let page = (0..count).flat_map(|number| [&number.to_be_bytes(), &entry[8..]].concat());
        filter.world.shared.borrow_mut().insert(key.clone(), (page.collect(), 1));
    };
    const FULL: &str = "temporarily_unavailable unavailable";
    for (count, expected) in [
        (50, ["allowed", "invalid_dpop_proof replayed"]),
        (51, [FULL, "allowed"]),
        (64, [FULL, FULL]),
    ] {
        fill(count);
        assert_eq!([try_with(&token), try_with(other.text("access_token"))], expected, "{count}");
    }
    filter.world.advance(61_000);
    assert_eq!(try_with(&token), FULL);
    filter.world.advance(1000);
    assert_eq!((try_with(&token), filter.world.shared(&key).0.len()), ("allowed".into(), 16));
}

#[test]
fn a_stranger_leaves_nothing_in_the_memory_of_proofs() {
    let filter = Filter::new(binding("dpop", json!({}), json!({})));
    assert_eq!(
        request(&filter, "spa", Some(1), "grant_type=password&username=ada&password=wrong")
            .outcome(),
        "invalid_grant"
    );
    assert_eq!(call_with_key(&filter, "junk", 1), "invalid_token malformed");
    assert!(filter.world.shared.borrow().is_empty());
}
