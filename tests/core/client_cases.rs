//! What clients really send, and what they try, in both modes.

use base64::{
    Engine,
    prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD},
};
use serde_json::json;

use crate::support::{FORM, Filter, rewriting};

const JSON: &str = "application/json";
const INVALID: &str = "invalid_request";

pub fn basic(credentials: impl AsRef<[u8]>) -> String {
    format!("Basic {}", BASE64_STANDARD.encode(credentials))
}

fn filter() -> Filter {
    Filter::new(json!({
        "scope": {"on_mismatch": "lenient"},
        "clients": [
            {"id": "app", "secret": "p+q/r:é", "roles": ["a", "b", "a+b"]},
            {"id": "urn:app", "secret": "s", "roles": ["a"]},
            {"id": "1234", "secret": "s", "roles": ["a"]},
            {"id": "off", "secret": "s", "enabled": false},
        ],
        "users": [{"name": "off", "enabled": false}],
        "endpoints": [{"path": "/issue", "mode": "issue"}, {"path": "/rewrite", "mode": "rewrite"}],
    }))
}

/// The scope or the error's code, which must be the same in both modes.
fn outcome(query: &str, headers: &[(&str, &str)], body: &[u8]) -> String {
    let filter = filter();
    let issued = filter.send(&format!("/issue{query}"), headers, body).outcome().to_owned();
    let forwarded = match filter.forward(&format!("/rewrite{query}"), headers, body) {
        Ok(form) => {
            let form = form.unwrap();
            let scope = form.split('&').find_map(|pair| pair.strip_prefix("scope="));
            scope.unwrap_or("(no scope)").replace("%20", " ").replace("%2B", "+")
        }
        Err(error) => error.code.as_str().into(),
    };
    assert_eq!(issued, forwarded, "{}", String::from_utf8_lossy(body));
    issued
}

#[test]
fn forms() {
    let many = |count| String::from_iter((0..count).map(|index| format!("x{index}=1&")));
    for (form, expected) in [
        ("scope=a+b", "a b"),
        ("scope=a%20b", "a b"),
        ("scope=a%2Bb", "a+b"),
        ("%73cope=a&&flag\r\n", "a"),
        ("scope=a;scope=b", ""),
        ("scope=a&resource=x&resource=y", "a"),
        ("scope=a&client_id=app&client_secret=", "a"),
        ("scope=a&client_id=1234", INVALID),
        ("scope=a&client_secret=s", INVALID),
        ("scope=a&client_assertion=x", INVALID),
        ("scope=a&scope=b", INVALID),
        ("scope=&%73cope=b", INVALID),
        ("scope=a&x=1&x=2", INVALID),
        ("scope=a&Scope=b", INVALID),
        ("%C5%BFcope=b", INVALID),
        ("scope[]=b", INVALID),
        ("[scope]=b", INVALID),
        ("+scope=b", INVALID),
        ("scope%00x=b", INVALID),
        ("grant.type=password", INVALID),
        ("scope=%FF", INVALID),
        (&format!("{}scope=a", many(62)), "a"),
        (&format!("{}scope=a", many(63)), INVALID),
        (&format!("scope={}", "a+".repeat(256)), "a"),
        (&format!("scope={}", "a+".repeat(257)), "invalid_scope"),
    ] {
        let headers = [("content-type", FORM), ("authorization", &basic("app:p+q/r:é"))];
        let got = outcome_or_empty(&headers, &format!("grant_type=client_credentials&{form}"));
        assert_eq!(got, expected, "{form}");
    }
}

/// An empty scope is reported by `issue`, and left out of what goes upstream.
fn outcome_or_empty(headers: &[(&str, &str)], form: &str) -> String {
    let filter = filter();
    if filter.send("/issue", headers, form.as_bytes()).outcome().is_empty() {
        assert!(
            !filter
                .forward("/rewrite", headers, form.as_bytes())
                .unwrap()
                .unwrap()
                .contains("scope")
        );
        return String::new();
    }
    outcome("", headers, form.as_bytes())
}

#[test]
fn json_bodies() {
    for (members, expected) in [
        (r#""scope": "a", "extra": {"x": [1]}, "none": null"#, "a"),
        (r#""sc\u006fpe": "\u0061""#, "a"),
        (r#""scope": "a", "scope": "b""#, INVALID),
        (r#""SCOPE": "a""#, INVALID),
        (r#""scope": ["a"]"#, INVALID),
        (r#""scope": "\ud800""#, INVALID),
        (r#""scope": "a"} {"#, INVALID),
        (&format!(r#""x": {}{}"#, "[".repeat(32), "]".repeat(32)), INVALID),
    ] {
        let body = format!(
            r#"{{"grant_type": "client_credentials", "client_id": 1234, "client_secret": "s", {members}}}"#
        );
        assert_eq!(outcome("", &[("content-type", JSON)], body.as_bytes()), expected, "{members}");
        assert_eq!(outcome("", &[("content-type", FORM)], body.as_bytes()), INVALID);
    }
}

#[test]
fn headers_and_urls() {
    let good = basic("1234:s");
    let (form, authorized) = (("content-type", FORM), ("authorization", good.as_str()));
    let (joined, unpadded) = (
        format!("{good},{good}"),
        basic("urn%3Aapp:s").replace("Basic ", "bAsic  ").replace('=', ""),
    );
    type Row<'a> = (&'a str, &'a [(&'a str, &'a str)], &'a str);
    #[rustfmt::skip]
    let table: &[Row] = &[
        ("", &[("content-type", "Application/X-WWW-Form-URLEncoded ; Charset=\"UTF-8\""), authorized], "a"),
        ("", &[form, ("authorization", &unpadded)], "a"),
        ("", &[form, authorized, ("content-encoding", "identity")], "a"),
        ("?tenant=x&tenant=y&", &[form, authorized], "a"),
        ("?scope=b", &[form, authorized], INVALID),
        ("?SCOPE=b", &[form, authorized], INVALID),
        ("?client_secret=s", &[form, authorized], INVALID),
        ("", &[authorized], INVALID),
        ("", &[("content-type", JSON), authorized], INVALID),
        ("", &[("content-type", "multipart/form-data; boundary=x"), authorized], INVALID),
        ("", &[form, ("content-type", JSON), authorized], INVALID),
        ("", &[("content-type", "application/x-www-form-urlencoded; a=b,application/json"), authorized], INVALID),
        ("", &[form, authorized, authorized], INVALID),
        ("", &[form, ("authorization", &joined)], INVALID),
        ("", &[form, authorized, ("content-encoding", "gzip")], INVALID),
        ("", &[form, authorized, ("content-length", "99999999999")], INVALID),
        ("", &[form, ("authorization", "Basic !")], "invalid_client"),
        ("", &[form, ("authorization", "Bearer x")], "invalid_client"),
    ];
    for (query, headers, expected) in table {
        assert_eq!(
            outcome(query, headers, b"grant_type=client_credentials&scope=a"),
            *expected,
            "{query} {headers:?}"
        );
    }
}

#[test]
fn a_secret_in_basic_may_be_form_encoded_raw_or_latin_1() {
    for (credentials, status) in [
        ("app:p+q/r:é".as_bytes(), 200),
        (b"app:p%2Bq%2Fr%3A%C3%A9", 200),
        (b"app:p+q/r:\xe9", 200),
        ("app:p q/r:é".as_bytes(), 401),
        (b"app", 401),
    ] {
        let headers = [("content-type", FORM), ("authorization", &basic(credentials))];
        assert_eq!(filter().send("/issue", &headers, b"grant_type=client_credentials").0, status);
    }
    let latin1 = [("content-type", "application/x-www-form-urlencoded; charset=ISO-8859-1")];
    let form = b"grant_type=client_credentials&client_id=app&client_secret=p%2Bq/r:%E9";
    assert_eq!(filter().send("/issue", &latin1, form).0, 200);
}

#[test]
fn the_policy_is_that_of_whom_the_upstream_will_authenticate() {
    let assertion = |claims: &str| {
        format!("client_assertion=e30.{}.c2ln", BASE64_URL_SAFE_NO_PAD.encode(claims))
    };
    for (form, expected) in [
        (assertion(r#"{"iss": "app", "sub": "app"}"#), Ok(true)),
        (assertion(r#"{"sub": "stranger"}"#), Ok(false)),
        (assertion(r#"{"sub": "stranger"}"#) + "&client_id=app", Err(INVALID)),
        (assertion(r#"{"sub": "app", "sub": "stranger"}"#), Err("invalid_client")),
        (assertion(r#"{"sub": "app", "SUB": "stranger"}"#), Err("invalid_client")),
        (assertion(r#"{"iss": "stranger", "sub": "app"}"#), Err("invalid_client")),
        ("client_assertion=saml&client_id=app".into(), Err("invalid_client")),
        ("client_id=OFF".into(), Err("invalid_client")),
        ("client_id=off+".into(), Err("invalid_client")),
    ] {
        let body = format!("grant_type=client_credentials&scope=a&{form}");
        let forwarded = filter().forward("/rewrite", &[("content-type", FORM)], body.as_bytes());
        assert_eq!(
            forwarded.map(|it| it.unwrap().contains("scope=a")).map_err(|it| it.code.as_str()),
            expected,
            "{form}"
        );
    }
    let refused = filter().forward(
        "/rewrite",
        &[("content-type", FORM)],
        b"grant_type=password&username=Off",
    );
    assert_eq!(refused.unwrap_err().code.as_str(), "invalid_grant");
}

#[test]
fn json_goes_upstream_as_a_form_unless_told_otherwise() {
    let body = br#"{"grant_type": "client_credentials", "client_id": "app", "scope": "b b", "x": [1, "&"]}"#;
    let sent = |upstream| {
        rewriting(json!({"upstream": upstream}))
            .forward("/token", &[("content-type", JSON)], body)
            .unwrap()
            .unwrap()
    };
    assert_eq!(
        sent(json!({})),
        "grant_type=client_credentials&client_id=app&scope=b&x=%5B1%2C%20%22%26%22%5D"
    );
    assert_eq!(
        sent(json!({"request_format": "as_sent"})),
        r#"{"grant_type":"client_credentials","client_id":"app","scope":"b","x":[1, "&"]}"#
    );
}

#[test]
fn a_vendors_own_requests_pass_where_there_is_no_policy_to_get_around() {
    let filter =
        rewriting(json!({"enforce_scope": false, "upstream": {"request_format": "as_sent"}}));
    let headers = [("content-type", JSON), ("authorization", "Digest a=1, b=2")];
    assert_eq!(
        filter.forward("/token?_token=x", &headers, br#"{"clientId": "a", "scope": ["a"]}"#),
        Ok(None)
    );
    assert!(filter.forward("/token", &[("content-type", FORM)], b"scope=a&scope=b").is_err());
}
