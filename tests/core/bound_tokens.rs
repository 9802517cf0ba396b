//! A binding through a token's life: login, refresh, exchange, introspection and guards.

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use serde_json::{Value, json};
use tokenwright::principal::digest;

use crate::{
    dpop::{HOST, binding, call_with_key, log_in, proof, request},
    support::{
        Answer, Filter, ISSUER, JWT_BEARER, issuing, merged, payload, public_jwk, signed, try_load,
    },
};

fn thumbprint(seed: u8) -> String {
    BASE64_URL_SAFE_NO_PAD
        .encode(digest(merged(public_jwk(seed), json!({"kid": null})).to_string().as_bytes()))
}

fn refresh(filter: &Filter, client: &str, seed: Option<u8>, previous: &Answer) -> Answer {
    request(
        filter,
        client,
        seed,
        &format!("grant_type=refresh_token&refresh_token={}", previous.text("refresh_token")),
    )
}

fn introspected(filter: &Filter, answer: &Answer) -> Value {
    filter.post("/introspect", "api", &format!("token={}", answer.text("access_token"))).1
}

fn use_certificate(filter: &Filter, byte: Option<u8>) {
    filter.world.certificate.borrow_mut().sha256 = byte.map(|it| format!("{it:02x}").repeat(32));
}

#[test]
fn each_setting_binds_as_it_says_in_both_formats() {
    let (key, certificate) = (
        json!({"jkt": thumbprint(1)}),
        json!({"x5t#S256": BASE64_URL_SAFE_NO_PAD.encode([7; 32])}),
    );
    for format in ["jwt", "opaque"] {
        for (setting, seed, byte, expected) in [
            ("none", Some(1), Some(7), Ok(("Bearer", Value::Null))),
            ("dpop", Some(1), Some(7), Ok(("DPoP", key.clone()))),
            ("dpop", None, Some(7), Err("invalid_dpop_proof")),
            ("offered", Some(1), None, Ok(("DPoP", key.clone()))),
            ("offered", None, Some(7), Ok(("Bearer", Value::Null))),
            ("certificate", Some(1), Some(7), Ok(("Bearer", certificate.clone()))),
            ("certificate", Some(1), None, Err("invalid_request")),
        ] {
            let filter = Filter::new(binding(setting, json!({"format": format}), json!({})));
            use_certificate(&filter, byte);
            let login = log_in(&filter, "spa", seed);
            let Ok((token_type, confirmation)) = expected else {
                assert_eq!(Err(login.outcome()), expected);
                continue;
            };
            for answer in [&login, &refresh(&filter, "spa", seed, &login)] {
                let (described, token) =
                    (introspected(&filter, answer), answer.text("access_token"));
                assert_eq!([&answer.1["token_type"], &described["token_type"]], [token_type; 2]);
                assert_eq!((&described["cnf"], described.get("tw_bound")), (&confirmation, None));
                assert_eq!(filter.call(token) == "allowed", token_type == "Bearer");
                assert_eq!(call_with_key(&filter, token, 1) == "allowed", token_type == "DPoP");
            }
        }
    }
}

#[test]
fn only_a_client_with_credentials_may_refresh_with_another_key_and_none_without_one() {
    for (client, with_another) in [("spa", "invalid_grant"), ("app", "(no scope)")] {
        let mut filter = Filter::new(binding("offered", json!({}), json!({})));
        let login = log_in(&filter, client, Some(1));
        filter.reconfigure(binding("none", json!({}), json!({})));
        assert_eq!(refresh(&filter, client, None, &login).outcome(), "invalid_dpop_proof");
        let next = refresh(&filter, client, Some(2), &login);
        assert_eq!(next.outcome(), with_another);
        // A thief's attempts have neither used the token up nor ended its family.
        filter.world.advance(10_000);
        let (last, seed) = if client == "spa" {
            (refresh(&filter, client, Some(1), &login), 1)
        } else {
            (next, 2)
        };
        assert_eq!(call_with_key(&filter, last.text("access_token"), seed), "allowed");
    }
    let filter = Filter::new(binding("certificate", json!({}), json!({})));
    use_certificate(&filter, Some(1));
    let login = log_in(&filter, "spa", None);
    for (byte, refreshed, called) in
        [(Some(2), 400, "invalid_token"), (None, 400, "invalid_token"), (Some(1), 200, "allowed")]
    {
        use_certificate(&filter, byte);
        assert_eq!(
            (refresh(&filter, "spa", None, &login).0, filter.call(login.text("access_token"))),
            (refreshed, called)
        );
    }
}

#[test]
fn a_bound_token_keeps_its_family() {
    let filter = Filter::new(binding("dpop", json!({}), json!({})));
    let login = log_in(&filter, "spa", Some(1));
    refresh(&filter, "spa", Some(1), &login);
    filter.world.advance(10_000);
    assert_eq!(refresh(&filter, "spa", Some(1), &login).outcome(), "invalid_grant");
    assert_eq!(call_with_key(&filter, login.text("access_token"), 1), "invalid_token revoked");
}

#[test]
fn only_its_holder_can_exchange_a_bound_token_and_the_api_gets_a_plain_jwt_to_exchange() {
    let filter = Filter::new(binding("offered", json!({}), json!({"forward": {"token": "jwt"}})));
    let exchange = |token: &str, seed| {
        let kind = "urn:ietf:params:oauth:token-type:jwt";
        let grant = "urn:ietf:params:oauth:grant-type:token-exchange";
        request(
            &filter,
            "app",
            seed,
            &format!("grant_type={grant}&subject_token_type={kind}&subject_token={token}"),
        )
    };
    let login = log_in(&filter, "spa", Some(1));
    let token = login.text("access_token");
    assert_eq!(
        [exchange(token, None).outcome(), exchange(token, Some(2)).outcome()],
        ["invalid_request"; 2]
    );
    assert_eq!(introspected(&filter, &exchange(token, Some(1)))["cnf"]["jkt"], thumbprint(1));

    let proof = proof(&filter, 1, Some(token), json!({}), json!({}));
    let edits = filter
        .guard(
            "GET",
            "/api",
            &[HOST, ("authorization", &format!("dpop {token}")), ("dpop", &proof)],
        )
        .1;
    let forwarded = edits["authorization"].as_str().unwrap().strip_prefix("Bearer ").unwrap();
    assert_eq!((&edits["dpop"], payload(forwarded).get("cnf")), (&json!(""), None));
    assert_eq!(exchange(forwarded, None).1["token_type"], "Bearer");
    assert_eq!(introspected(&filter, &exchange(forwarded, Some(2)))["cnf"]["jkt"], thumbprint(2));
}

#[test]
fn reuse_gives_a_token_only_to_its_own_key_or_certificate() {
    for setting in ["offered", "certificate"] {
        let filter = Filter::new(binding(setting, json!({"reuse": "10m"}), json!({})));
        let [first, other, again] = [1, 2, 1].map(|seed| {
            use_certificate(&filter, Some(seed));
            request(&filter, "app", Some(seed), "grant_type=client_credentials").1["access_token"]
                .clone()
        });
        assert!(first == again && first != other && other.is_string());
    }
}

#[test]
fn require_binding_refuses_a_bearer_token_and_each_challenge_names_its_scheme() {
    let filter = Filter::new(binding("offered", json!({}), json!({"require_binding": true})));
    let [bearer, bound] =
        [None, Some(1)].map(|seed| log_in(&filter, "app", seed).text("access_token").to_owned());
    let challenge = |authorization: &str| {
        filter.verdict("GET", "/api", &[("authorization", authorization)]).0.challenge.unwrap()
    };
    let algorithms =
        r#"algs="RS256 RS384 RS512 PS256 PS384 PS512 ES256 ES384 ES512 EdDSA Ed25519""#;
    assert_eq!(challenge(""), format!(r#"Bearer realm="api", DPoP {algorithms}"#));
    for token in [&bearer, &bound, "junk"] {
        assert_eq!(
            challenge(&format!("Bearer {token}")),
            format!(r#"Bearer realm="api", error="invalid_token", DPoP {algorithms}"#)
        );
        assert_eq!(
            challenge(&format!("DPoP {token}")),
            format!(r#"DPoP realm="api", error="invalid_dpop_proof", {algorithms}"#)
        );
    }
    assert_eq!(call_with_key(&filter, &bound, 1), "allowed");
}

#[test]
fn another_issuers_binding_counts_wherever_it_is_stated() {
    let server =
        json!({"cluster": "sso", "url": "http://sso/ask", "client_id": "a", "client_secret": "b"});
    let filter = Filter::new(json!({
        "trusted_issuers": {
            "signs": {"issuer": "signs", "jwks": {"keys": [public_jwk(9)]}},
            "tells": {"issuer": "tells", "introspection": server},
        },
        "clients": [{"id": "job", "federated": {"issuer": "signs", "subject": "ada"}}],
        "endpoints": [{"path": "/token", "mode": "issue"}, {"path": "/api", "mode": "guard", "issuers": ["signs", "tells"]}],
    }));
    let key = json!({"jkt": thumbprint(1), "kc-jkt-type": "DPoP"});
    let token = |issuer, more| {
        signed(
            9,
            json!({}),
            &merged(
                json!({"iss": issuer, "aud": ISSUER, "sub": "ada", "exp": 1_900_000_000}),
                more,
            ),
        )
    };
    let bound = token("signs", json!({"cnf": key, "typ": "DPoP"}));
    assert_eq!(
        (call_with_key(&filter, &bound, 1), filter.call(&bound)),
        ("allowed".into(), "invalid_token")
    );
    let login = format!(
        "grant_type=client_credentials&client_assertion_type={JWT_BEARER}&client_assertion={bound}"
    );
    assert_eq!(filter.bare("/token", &login).0, 401);
    for confirmation in [
        json!({"jwk": public_jwk(1)}),
        json!({"jkt": thumbprint(1), "x5t#S256": 1}),
        json!({"jkt": thumbprint(1), "x5t#S256": "x"}),
    ] {
        assert_ne!(
            call_with_key(&filter, &token("signs", json!({"cnf": confirmation})), 1),
            "allowed"
        );
    }
    filter.serve("/ask", 200, json!({"active": true, "sub": "ada"}));
    assert_eq!(
        [json!({}), json!({"cnf": key})].map(|it| filter.call(&token("tells", it))),
        ["allowed", "invalid_token"]
    );
}

#[test]
fn a_fixed_claim_named_cnf_binds_nothing() {
    let config = issuing(json!({"token": {"claims": {"cnf": {}}}}));
    assert_eq!(try_load(&config.to_string()).1.warnings[0].path, "token.claims.cnf");
    let filter = Filter::new(binding("none", json!({"claims": {"cnf": {"jkt": "x"}}}), json!({})));
    assert_eq!(filter.call(log_in(&filter, "app", None).text("access_token")), "allowed");
}

#[test]
fn the_metadata_names_the_bindings_and_check_asks_for_the_public_url() {
    for (setting, expected) in
        [("none", [false, false]), ("offered", [true, false]), ("certificate", [false, true])]
    {
        let mut config = binding(setting, json!({}), json!({"require_binding": setting != "none"}));
        config["endpoints"]
            .as_array_mut()
            .unwrap()
            .push(json!({"path": "/resource", "mode": "resource_metadata", "resource": ISSUER}));
        let filter = Filter::new(config.clone());
        let [server, resource] = ["/metadata", "/resource"].map(|path| filter.bare(path, "").1);
        let names =
            ["dpop_signing_alg_values_supported", "tls_client_certificate_bound_access_tokens"];
        assert_eq!(names.map(|it| server.get(it).is_some()), expected);
        assert_eq!(names.map(|it| resource.get(it).is_some()), [setting != "none", expected[1]]);
        assert_eq!(resource.get("dpop_bound_access_tokens_required").is_some(), expected[0]);
        let warnings = try_load(&issuing(config).to_string()).1.warnings;
        assert_eq!(
            warnings.iter().filter(|it| it.path.ends_with("public_url")).count(),
            2 * usize::from(expected[0])
        );
    }
    for (hosts, warnings) in [("api.example.com", 1), ("*.example.com", 2)] {
        let config = issuing(binding("dpop", json!({}), json!({"hosts": hosts})));
        let report = try_load(&config.to_string()).1;
        assert_eq!(
            report.warnings.iter().filter(|it| it.path.ends_with("public_url")).count(),
            warnings
        );
    }
    let config =
        issuing(binding("dpop", json!({}), json!({"request": {"public_url": "api.example.com"}})));
    assert_eq!(try_load(&config.to_string()).1.errors[0].path, "endpoints[3].request.public_url");
}
