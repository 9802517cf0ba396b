//! Clients without a shared secret.

use serde_json::{Value, json};
use tokenwright::platform::PeerCertificate;

use crate::{
    configuration::assert_refused,
    support::{
        FORM, Filter, ISSUER, JWT_BEARER, SECRET, etcd, merged, payload, public_jwk, service,
        signed,
    },
    world::{Fault, START},
};

const NOW: u64 = START / 1000;
const CLUSTER: &str = "https://kubernetes.default.svc";

fn secretless(changes: Value) -> Value {
    let clients = json!([
        {"id": "billing", "certificate": {"uri": "spiffe://a/billing"}, "roles": ["a"]},
        {"id": "app", "secret": SECRET, "certificate": {"dns": "App.example.com"}},
        {"id": "pinned", "certificate": {"sha256": (["AB"; 32].join(":"))}},
        {"id": "twin1", "certificate": {"uri": "spiffe://a/twin"}},
        {"id": "twin2", "certificate": {"uri": "spiffe://a/twin"}},
        {"id": "off", "certificate": {"uri": "spiffe://a/off"}, "enabled": false},
        {"id": "partner", "jwks": {"keys": [public_jwk(1)]}},
        {"id": "job", "federated": {"issuer": "cluster", "subject": "sa:job"}, "roles": ["a"]},
    ]);
    let cluster = json!({"issuer": CLUSTER, "jwks": {"keys": [public_jwk(2)]}});
    service(merged(json!({"clients": clients, "trusted_issuers": {"cluster": cluster}}), changes))
}

/// The client that got a token, or the error.
fn who(filter: &Filter, form: &str) -> String {
    let answer = filter.bare("/token", &format!("grant_type=client_credentials&{form}"));
    let client = answer.1["access_token"].as_str().map(|token| payload(token)["client_id"].clone());
    client.as_ref().and_then(Value::as_str).unwrap_or(answer.outcome()).into()
}

fn asserting(seed: u8, claims: Value) -> String {
    format!(
        "client_assertion_type={JWT_BEARER}&client_assertion={}",
        signed(seed, json!({}), &claims)
    )
}

fn partners(changes: Value) -> Value {
    merged(
        json!({"iss": "partner", "sub": "partner", "aud": ISSUER, "exp": NOW + 60, "jti": changes.to_string()}),
        changes,
    )
}

fn jobs(changes: Value) -> Value {
    merged(json!({"iss": CLUSTER, "sub": "sa:job", "aud": [ISSUER], "exp": NOW + 86_400}), changes)
}

#[test]
fn a_certificate_stands_for_the_one_client_that_has_it() {
    let (filter, pin) = (Filter::new(secretless(json!({}))), "ab".repeat(32));
    for (uri, dns, sha256, form, expected) in [
        ("spiffe://a/billing", "", "", "", "billing"),
        ("spiffe://a/billing", "", "", "client_id=billing", "billing"),
        ("spiffe://a/billing", "", "", "client_id=app", "invalid_client"),
        ("spiffe://a/billing", "", "", "client_id=billing&client_secret=x", "invalid_client"),
        ("spiffe://a/billing", "", "", &*format!("client_id=app&client_secret={SECRET}"), "app"),
        ("spiffe://a/billing/x", "", "", "", "invalid_client"),
        ("", "spiffe://a/billing", "", "", "invalid_client"),
        ("", "", "", "client_id=billing", "invalid_client"),
        ("", "app.EXAMPLE.com", "", "", "app"),
        ("", "", &*pin, "", "pinned"),
        ("spiffe://a/billing", "", &*pin, "", "invalid_client"),
        ("spiffe://a/twin", "", "", "", "invalid_client"),
        ("spiffe://a/twin", "", "", "client_id=twin2", "twin2"),
        ("spiffe://a/off", "", "", "", "invalid_client"),
    ] {
        let mut peer = PeerCertificate::default();
        [peer.uri, peer.dns, peer.sha256] =
            [uri, dns, sha256].map(|it| (!it.is_empty()).then(|| it.into()));
        filter.world.certificate.replace(peer);
        assert_eq!(who(&filter, form), expected, "{uri} {dns} {form}");
    }
}

#[test]
fn a_name_that_envoy_has_not_validated_counts_only_on_the_operators_word() {
    for (validates, expected) in [(false, "invalid_client"), (true, "billing")] {
        let filter = Filter::new(secretless(json!({"listener_validates": validates})));
        let mut peer = PeerCertificate::default();
        (peer.uri, peer.is_doubtful) = (Some("spiffe://a/billing".into()), true);
        filter.world.certificate.replace(peer);
        assert_eq!(who(&filter, ""), expected);
    }
}

#[test]
fn a_clients_own_assertion_must_be_short_lived_and_meant_for_us() {
    let filter = Filter::new(secretless(json!({})));
    for (changes, is_good) in [
        (json!({}), true),
        (json!({"aud": [format!("{ISSUER}/token")], "iat": NOW, "exp": NOW + 3600}), true),
        (json!({"aud": "https://elsewhere.test/token"}), false),
        (json!({"aud": format!("{ISSUER}/p/token")}), false),
        (json!({"aud": null}), false),
        (json!({"exp": NOW + 3700}), false),
        (json!({"iat": NOW - 3700}), false),
        (json!({"exp": NOW}), false),
        (json!({"exp": null}), false),
        (json!({"jti": null}), false),
        (json!({"iss": "app"}), false),
        (json!({"iss": "app", "sub": "app"}), false),
    ] {
        let expected = if is_good { "partner" } else { "invalid_client" };
        assert_eq!(who(&filter, &asserting(1, partners(changes.clone()))), expected, "{changes}");
    }
    let fresh = partners(json!({"jti": "fresh"}));
    assert_eq!(who(&filter, &asserting(2, fresh.clone())), "invalid_client");
    assert_eq!(who(&filter, &(asserting(1, fresh.clone()) + "&client_id=app")), "invalid_client");
    assert_eq!(
        who(&filter, &asserting(1, fresh.clone()).replace("jwt-bearer", "saml")),
        "invalid_request"
    );
    assert_eq!(
        filter.bare("/introspect", &(asserting(1, fresh) + "&token=x")).1,
        json!({"active": false})
    );
}

#[test]
fn an_assertion_works_once_even_if_etcd_gets_its_write_twice() {
    for store in [json!({}), etcd()] {
        let mut filter = Filter::new(secretless(json!({"store": store})));
        filter.world.faults.replace([Fault::None, Fault::CutOff].into());
        let form = asserting(1, partners(json!({})));
        assert_eq!(who(&filter, &form), "partner");
        filter.reconfigure(secretless(json!({"store": merged(store, json!({"capacity": 7}))})));
        filter.world.advance(59_000);
        assert_eq!(who(&filter, &form), "invalid_client");
    }
}

#[test]
fn a_federated_assertion_needs_its_issuers_key_and_may_come_again() {
    let filter = Filter::new(secretless(json!({})));
    for (seed, changes, expected) in [
        (2, json!({}), "job"),
        (2, json!({}), "job"),
        (1, json!({}), "invalid_client"),
        (2, json!({"sub": "sa:other"}), "invalid_client"),
        (2, json!({"aud": CLUSTER}), "invalid_client"),
        (2, json!({"exp": null}), "invalid_client"),
        (2, json!({"iss": "job", "sub": "job", "jti": "1"}), "invalid_client"),
    ] {
        assert_eq!(who(&filter, &asserting(seed, jobs(changes.clone()))), expected, "{changes}");
    }
}

#[test]
fn in_rewrite_a_federated_assertion_gets_its_clients_policy_without_keys() {
    let filter = Filter::new(secretless(json!({
        "trusted_issuers": {"cluster": {"issuer": CLUSTER}},
        "scope": {"on_mismatch": "lenient"},
        "endpoints": [{"path": "/token", "mode": "rewrite"}],
    })));
    let forwarded = |changes, more: &str| {
        let form = format!(
            "grant_type=client_credentials&{}{more}&scope=a+x",
            asserting(9, jobs(changes))
        );
        filter.forward("/token", &[("content-type", FORM)], form.as_bytes()).map_err(|it| it.status)
    };
    assert!(forwarded(json!({}), "&client_id=job").unwrap().unwrap().ends_with("&scope=a"));
    assert_eq!(forwarded(json!({}), "&client_id=app"), Err(401));
    assert_eq!(forwarded(json!({"SUB": "sa:root"}), ""), Err(401));
}

#[test]
fn metadata_lists_the_methods_that_are_configured() {
    let endpoints =
        json!([{"path": "/token", "mode": "issue"}, {"path": "/meta", "mode": "metadata"}]);
    let document =
        Filter::new(secretless(json!({"endpoints": endpoints}))).send("/meta", &[], b"").1;
    let methods = &document["token_endpoint_auth_methods_supported"].as_array().unwrap()[2..];
    assert_eq!(methods, ["tls_client_auth", "self_signed_tls_client_auth", "private_key_jwt"]);
    assert_eq!(document["token_endpoint_auth_signing_alg_values_supported"][0], "RS256");
}

#[test]
fn a_proof_that_cannot_be_checked_is_refused() {
    let client = |keys| json!({"clients": [merged(json!({"id": "a"}), keys)], "store": {"type": "none"}, "trusted_issuers": {"c": {"issuer": "c"}}});
    assert_refused(&[
        (client(json!({"certificate": {}})), "clients[0].certificate", "exactly one"),
        (
            client(json!({"certificate": {"sha256": "abcd"}})),
            "clients[0].certificate.sha256",
            "fingerprint",
        ),
        (
            client(json!({"certificate": {"dns": "a"}, "public": true})),
            "clients[0].public",
            "proves nothing",
        ),
        (client(json!({"jwks": {"keys": []}})), "clients[0].jwks", "single use"),
        (
            client(json!({"federated": {"issuer": "c", "subject": "s"}})),
            "clients[0].federated.issuer",
            "jwks",
        ),
        (
            client(json!({"public": true, "exchange": {"from": "self"}})),
            "clients[0].exchange",
            "public",
        ),
    ]);
}
