//! What must hold for any bytes at all. The seeded property tests and the fuzz targets share these.

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use serde_json::{Value, json};
use tokenwright::{config, lifecycle::Presented, principal::digest, request::Request};

use crate::support::{
    FORM, Filter, ISSUER, JWT_BEARER, SECRET, merged, public_jwk, rewriting, service, signed,
    try_load,
};

thread_local! {
    static FRONT: Filter = Filter::new(json!({
        "scope": {"on_mismatch": "lenient"},
        "users": [{"name": "ada", "password": SECRET, "roles": ["a"]}],
        "endpoints": [
            {"path": "/issue", "mode": "issue", "request": {"allow_query": true}},
            {"path": "/rewrite", "mode": "rewrite", "request": {"allow_query": true}, "grants": ["client_credentials", "password"]},
            {"path": "/realms/*/token", "mode": "rewrite"},
        ],
    }));
    static BACK: Filter = rewriting(json!({
        "response": {"access_token": {"name": "token"}, "expires_at": {"include": true}, "add": {"v": 1}},
        "upstream": {"fields": {"access_token": "/data/0/token", "expires_in": "/data/ttl"}, "max_body": 4096},
    }));
    static SERVICE: (Filter, Vec<String>) = {
        let filter = Filter::new(service(json!({"token": {"format": "opaque", "refresh": {}}})));
        let (login, plain) = (filter.login("a"), Filter::new(json!({})).post("/token", "app", "grant_type=client_credentials"));
        let tokens = [login.text("access_token"), login.text("refresh_token"), plain.text("access_token")].map(Into::into);
        (filter, tokens.into())
    };
}

/// `data` is lines: a query, an `Authorization` header, a content type, and the body.
/// Returns whether the request was accepted.
pub fn request(data: &[u8]) -> bool {
    let mut lines = data.splitn(4, |byte| *byte == b'\n');
    let [query, authorization, content_type] =
        [(); 3].map(|()| String::from_utf8_lossy(lines.next().unwrap_or_default()));
    let headers = [("authorization", &*authorization), ("content-type", &*content_type)];
    let body = lines.next().unwrap_or_default();
    let within_roles = |request: &Request, scope: Option<&str>| {
        let roles: &[&str] = match (request.get("grant_type"), request.get("username")) {
            (Some("password"), Some("ada")) => &["a"],
            (Some("password"), _) => &[],
            _ if request.client_ids().any(|id| id == "app")
                || request.get("client_assertion").is_some() =>
            {
                &["a", "b"]
            }
            _ => &[],
        };
        assert!(
            scope.unwrap_or_default().split_whitespace().all(|name| roles.contains(&name)),
            "{scope:?}"
        );
    };
    FRONT.with(|filter| {
        let _ = filter.config.routes.find(data, Vec::new);
        let issued = filter.send(&format!("/issue?{query}"), &headers, body);
        let read =
            filter.read(&format!("/rewrite?{query}"), &headers, body).map(|(_, request)| request);
        if let Some(scope) = issued.1["scope"].as_str() {
            within_roles(read.as_ref().unwrap(), Some(scope));
        }
        let Ok(forwarded) = filter.forward(&format!("/rewrite?{query}"), &headers, body) else {
            return false;
        };
        // What goes upstream has one reading, and that is the one that was checked.
        let form = forwarded.unwrap();
        assert!(
            form.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._~%=&".contains(&byte)),
            "{form}"
        );
        let (_, reread) =
            filter.read("/rewrite", &[("content-type", FORM)], form.as_bytes()).unwrap();
        assert_eq!(reread.parameters.to_form(), form);
        within_roles(&read.unwrap(), reread.get("scope"));
        true
    })
}

/// Returns whether a token was delivered.
pub fn upstream_response(data: &[u8]) -> bool {
    let mut delivered = false;
    for headers in [
        &[][..],
        &[("content-encoding", "deflate"), ("content-type", "text/plain; charset=iso-8859-1")],
    ] {
        let (status, body) = BACK.with(|filter| filter.reshape(Some("a b"), headers, data));
        let names: Vec<String> = member_names(&body);
        if status == 200 {
            assert!(
                names.iter().all(|name| names.iter().filter(|other| *other == name).count() == 1),
                "{body}"
            );
            assert!(names.iter().any(|name| name == "token"), "{body}");
            if let Ok(body) = serde_json::from_str::<Value>(&body) {
                assert!(
                    body["scope"]
                        .as_str()
                        .unwrap()
                        .split_whitespace()
                        .all(|name| ["a", "b"].contains(&name)),
                    "{body}"
                );
            }
            delivered = true;
        }
    }
    delivered
}

/// `data` is tried as a token, and as pairs of a place and a byte to put into each real token.
/// Returns whether anything opened, which only an unchanged token may.
pub fn sealed_token(data: &[u8]) -> bool {
    SERVICE.with(|(filter, tokens)| {
        let edited = tokens.iter().map(|token| {
            let mut bytes = token.clone().into_bytes();
            for [high, low, byte] in data.as_chunks().0 {
                let at = usize::from(u16::from_be_bytes([*high, *low])) % bytes.len();
                bytes[at] = *byte;
            }
            bytes
        });
        let texts =
            edited.chain([data.to_vec()]).map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
        let opened: Vec<String> = texts
            .filter(|text| Presented::open(text, &filter.config, &filter.world).is_some())
            .collect();
        assert!(opened.iter().all(|text| tokens.contains(text)), "{opened:?}");
        !opened.is_empty()
    })
}

/// Returns whether the configuration loaded.
pub fn configuration(data: &[u8]) -> bool {
    let _ = config::parse(data);
    let (config, report) = try_load(&String::from_utf8_lossy(data));
    assert_eq!(config.is_some(), report.errors.is_empty());
    // A problem is one line of the log, whatever the configuration says.
    assert!(
        report
            .errors
            .iter()
            .chain(&report.warnings)
            .all(|problem| !problem.to_string().contains('\n')),
        "{report:?}"
    );
    config.is_some()
}

/// The names of a JSON object's members, repeats included. It panics on anything else.
pub fn member_names(json: &str) -> Vec<String> {
    struct Names;
    impl<'de> serde::de::Visitor<'de> for Names {
        type Value = Vec<String>;

        fn expecting(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
            formatter.write_str("an object")
        }

        fn visit_map<A: serde::de::MapAccess<'de>>(
            self,
            mut map: A,
        ) -> Result<Vec<String>, A::Error> {
            std::iter::from_fn(|| map.next_entry::<_, serde::de::IgnoredAny>().transpose())
                .map(|entry| Ok(entry?.0))
                .collect()
        }
    }
    let mut reader = serde_json::Deserializer::from_str(json);
    let names = serde::Deserializer::deserialize_map(&mut reader, Names).unwrap();
    reader.end().unwrap();
    names
}

fn with_keys(jwks: Value) -> Filter {
    Filter::new(json!({
        "trusted_issuers": {"cluster": {"issuer": "cluster", "jwks": jwks}},
        "clients": [
            {"id": "partner", "jwks": {"keys": [public_jwk(1)]}},
            {"id": "job", "federated": {"issuer": "cluster", "subject": "job"}},
        ],
    }))
}

fn asserts(filter: &Filter, assertion: &str) -> bool {
    let form = format!(
        "grant_type=client_credentials&client_assertion_type={JWT_BEARER}&client_assertion={assertion}"
    );
    filter.bare("/token", &form).0 == 200
}

/// `data` is an assertion's claims, or else the assertion itself. Returns whether it got a token.
pub fn assertion(data: &[u8]) -> bool {
    let filter = with_keys(json!({"keys": [public_jwk(1)]}));
    assert!(!asserts(&filter, &String::from_utf8_lossy(data).replace('&', "")));
    let Ok(claims) = serde_json::from_slice::<Value>(data) else { return false };
    assert!(!asserts(&filter, &signed(2, json!({"kid": "1"}), &claims)));
    let jwt = signed(1, json!({}), &claims);
    let is_accepted = asserts(&filter, &jwt);
    if is_accepted {
        assert!(
            claims["aud"].to_string().contains(ISSUER) && claims["exp"].is_number(),
            "{claims}"
        );
        let names = [&claims["iss"], &claims["sub"]];
        assert!(
            names == ["cluster", "job"] || names == ["partner"; 2] && !asserts(&filter, &jwt),
            "{claims}"
        );
    }
    is_accepted
}

/// `data` is what a JWKS URL answers. Returns whether an assertion by the key of seed 1 got a token.
pub fn jwks(data: &[u8]) -> bool {
    let Ok(document) = serde_json::from_slice::<Value>(data) else { return false };
    let filter = with_keys(json!({"cluster": "keys", "url": "https://keys.test/certs"}));
    filter.serve("/certs", 200, document);
    let claims = json!({"iss": "cluster", "sub": "job", "aud": ISSUER, "exp": 2e9});
    for alg in ["RS256", "RS512", "ES256", "ES384", "ES512", "EdDSA"] {
        assert!(!asserts(&filter, &signed(77, json!({"alg": alg, "kid": null}), &claims)));
    }
    asserts(&filter, &signed(1, json!({}), &claims))
}

/// `data` is a list of what goes over a right DPoP proof's header and claims, or else the proof
/// itself. Returns whether a guard passed the call.
pub fn dpop_proof(data: &[u8]) -> bool {
    let filter = Filter::new(json!({
        "token": {"binding": "dpop"},
        "endpoints": [{"path": "/token", "mode": "issue"}, {"path": "/api/**", "mode": "guard"}],
    }));
    let host = (":authority", "h.test");
    let header = |seed| json!({"typ": "dpop+jwt", "jwk": public_jwk(seed)});
    let claims = json!({"jti": "1", "htm": "POST", "htu": "https://h.test/token", "iat": 18e8});
    let login = filter.send(
        "/token",
        &[host, ("content-type", FORM), ("dpop", &signed(1, header(1), &claims))],
        format!("grant_type=client_credentials&client_id=app&client_secret={SECRET}").as_bytes(),
    );
    let token = login.text("access_token");
    let passes = |proof: &str| {
        let headers = [host, ("authorization", &format!("DPoP {token}")), ("dpop", proof)];
        filter.guard("GET", "/api/7", &headers).0 == "allowed"
    };
    assert!(!passes(&String::from_utf8_lossy(data)));

    let Ok([new_header @ Value::Object(_), new_claims @ Value::Object(_)]) =
        serde_json::from_slice::<[Value; 2]>(data)
    else {
        return false;
    };
    let hash = BASE64_URL_SAFE_NO_PAD.encode(digest(token.as_bytes()));
    let call = json!({"jti": "2", "htm": "GET", "htu": "https://h.test/api/7", "ath": hash});
    let claims = merged(merged(claims, call), new_claims);
    let proof = |by, naming| signed(by, merged(header(naming), new_header.clone()), &claims);
    assert!(!passes(&proof(2, 2)) && !passes(&proof(2, 1)));
    let is_accepted = passes(&proof(1, 1));
    if is_accepted {
        let url = claims["htu"].as_str().unwrap().to_ascii_lowercase();
        let host = url.strip_prefix("https://").unwrap().split('/').next().unwrap();
        assert!(["h.test", "h.test:", "h.test:443"].contains(&host), "{claims}");
        assert!(claims["htm"] == "GET" && claims["ath"] == hash, "{claims}");
        assert!((claims["iat"].as_f64().unwrap() - 18e8).abs() <= 60.0, "{claims}");
        assert!(!passes(&proof(1, 1)), "{claims}");
    }
    is_accepted
}
