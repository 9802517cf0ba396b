//! What servers really send, and what the client must get.

use std::io::Read;

use flate2::{
    Compression,
    bufread::{DeflateEncoder, GzEncoder, ZlibEncoder},
};
use serde_json::{Value, json};

use crate::{support::rewriting, world::START};

const AT: &str = r#""access_token":"tok-1""#;
const BEARER: &str = r#""token_type":"Bearer""#;
const WITHHELD: &str = "withheld";

/// Each row has the `upstream` settings, the upstream's body, and the client's. In both bodies
/// `AT` and `BEARER` stand for those members.
fn assert_reshaped(table: &[(Value, &str, &str)]) {
    let expand = |text: &str| text.replace("AT", AT).replace("BEARER", BEARER);
    for (upstream, sent, expected) in table {
        let (status, body) =
            rewriting(json!({"upstream": upstream})).reshape(None, &[], expand(sent).as_bytes());
        if *expected == WITHHELD {
            assert!(status == 502 && !body.contains("tok-1"), "{sent} gave {body}");
        } else {
            assert_eq!((status, body), (200, expand(expected)), "{sent}");
        }
    }
}

#[test]
fn lifetimes() {
    let unit = |unit| json!({"expires_in_unit": unit});
    let (in_90_s, in_90_000_ms) =
        ((START / 1000 + 90).to_string(), format!("\"{}\"", START + 90_000));
    #[rustfmt::skip]
    let table = [
        (json!({}), r#""1200""#, Ok(Some(1_200_000))),
        (json!({}), r#"" 1200 ""#, Ok(Some(1_200_000))),
        (json!({}), "1199.7", Ok(Some(1_199_700))),
        (json!({}), "1.005", Ok(Some(1005))),
        (json!({}), r#""3.6E3""#, Ok(Some(3_600_000))),
        (json!({}), "-5", Ok(Some(0))),
        (json!({}), "-1e999", Ok(Some(0))),
        (json!({}), "10368000", Ok(Some(10_368_000_000))),
        (json!({}), "8000000000001", Ok(Some(8_000_000_000_001_000))),
        (unit("milliseconds"), "10368000", Ok(Some(10_368_000))),
        (unit("epoch_seconds"), &in_90_s, Ok(Some(90_000))),
        (unit("epoch_milliseconds"), &in_90_000_ms, Ok(Some(90_000))),
        (unit("epoch_seconds"), "60", Ok(Some(0))),
        (json!({}), "null", Ok(None)),
        (json!({}), r#""""#, Ok(None)),
        (json!({"default_lifetime": "2h"}), "null", Ok(Some(7_200_000))),
        (json!({}), r#""1200x""#, Err(502)),
        (json!({}), r#""1,200""#, Err(502)),
        (json!({}), r#""NaN""#, Err(502)),
        (json!({}), r#""inf""#, Err(502)),
        (json!({}), "true", Err(502)),
        (json!({}), "[60]", Err(502)),
        (json!({}), "9223372036854775807", Err(502)),
        (json!({}), "1e2147483647", Err(502)),
    ];
    for (upstream, sent, millis) in table {
        for (unit, divisor) in [("milliseconds", 1), ("seconds", 1000)] {
            let filter = rewriting(
                json!({"upstream": upstream, "response": {"expires_in": {"unit": unit}}}),
            );
            let (status, body) =
                filter.reshape(None, &[], format!(r#"{{{AT},"expires_in":{sent}}}"#).as_bytes());
            let body: Value = serde_json::from_str(&body).unwrap();
            let got = if status == 200 {
                Ok(body.get("expires_in").map(|it| it.as_u64().unwrap()))
            } else {
                Err(status)
            };
            assert_eq!(
                got,
                millis.map(|it: Option<u64>| it.map(|it| it / divisor)),
                "{sent} in {unit}"
            );
        }
    }
}

#[test]
fn fields_with_other_names_and_places() {
    let fields = |fields: Value| json!({"fields": fields});
    let nested = fields(json!({"access_token": "/data/access_token", "expires_in": "/data/ttl"}));
    #[rustfmt::skip]
    assert_reshaped(&[
        (fields(json!({"expires_in": "expires"})), r#"{AT,"expires":5}"#, r#"{AT,"expires_in":5,BEARER}"#),
        (fields(json!({"expires_in": "expires"})), r#"{"expires_in":1,AT,"expires":5}"#, r#"{"expires_in":5,AT,BEARER}"#),
        (fields(json!({"access_token": "accessToken"})), r#"{"accessToken":"tok-1"}"#, "{AT,BEARER}"),
        (fields(json!({"access_token": "accessToken"})), "{AT}", "{AT,BEARER}"),
        (nested.clone(), r#"{"ok":true,"data":{AT,"ttl":5}}"#, r#"{"ok":true,AT,"expires_in":5,BEARER}"#),
        (nested.clone(), r#"{"data":{"id": 1.0,AT}}"#, r#"{AT,"data":{"id":1.0},BEARER}"#),
        (nested.clone(), r#"{AT,"data":{ "id": 1 }}"#, r#"{AT,"data":{ "id": 1 },BEARER}"#),
        (nested, r#"{"data":"tok-1"}"#, WITHHELD),
        (fields(json!({"access_token": "/a~1b/1/v"})), r#"{"a/b":[0,{"v":"tok-1"},2]}"#, r#"{AT,"a/b":[0,2],BEARER}"#),
        (fields(json!({"access_token": "scope", "scope": "access_token"})), r#"{"scope":"tok-1","access_token":"a"}"#, r#"{AT,"scope":"a",BEARER}"#),
        (json!({}), r#"{"accessToken":"tok-1"}"#, WITHHELD),
    ]);
}

#[test]
fn scopes_and_token_types() {
    #[rustfmt::skip]
    assert_reshaped(&[
        (json!({}), r#"{AT,"scope":["a","b","a"]}"#, r#"{AT,"scope":"a b",BEARER}"#),
        (json!({}), r#"{AT,"scope":"repository:x:pull,push"}"#, r#"{AT,"scope":"repository:x:pull,push",BEARER}"#),
        (json!({"scope_separator": ","}), r#"{AT,"scope":"a,b, c"}"#, r#"{AT,"scope":"a b c",BEARER}"#),
        (json!({}), r#"{AT,"scope":null,"refresh_token":""}"#, "{AT,BEARER}"),
        (json!({}), r#"{AT,"scope":[1]}"#, WITHHELD),
        (json!({}), r#"{AT,"token_type":"bearer"}"#, "{AT,BEARER}"),
        (json!({}), r#"{AT,"token_type":"BearerToken"}"#, "{AT,BEARER}"),
        (json!({}), r#"{AT,"token_type":"DPoP"}"#, r#"{AT,"token_type":"DPoP"}"#),
        (json!({}), r#"{AT,"token_type":"N_A"}"#, r#"{AT,"token_type":"N_A"}"#),
        (json!({}), &format!(r#"{{AT,"scope":"{}"}}"#, "a ".repeat(1025)), WITHHELD),
    ]);
}

#[test]
fn bodies() {
    let nested = |depth| format!("{{AT,\"x\":{}{}}}", "[".repeat(depth), "]".repeat(depth));
    #[rustfmt::skip]
    assert_reshaped(&[
        (json!({"scope_separator": ","}), "access_token=tok-1&scope=a%2Cb&expires_in=5&x=%22+\n", r#"{AT,"scope":"a b","expires_in":5,"x":"\" ",BEARER}"#),
        (json!({}), "\u{feff} {AT}\r\n", "{AT,BEARER}"),
        (json!({}), r#"{"not-before-policy":0,"n":12345678901234567890123.0,AT}"#, r#"{"not-before-policy":0,"n":12345678901234567890123.0,AT,BEARER}"#),
        (json!({}), r#"{"x":1,AT,"\u0078":2,AT}"#, r#"{AT,"\u0078":2,BEARER}"#),
        (json!({}), r#"{AT,"error":null}"#, r#"{AT,"error":null,BEARER}"#),
        (json!({}), r#"{AT,"scope":"a","sc\u006fpe":"admin"}"#, WITHHELD),
        (json!({}), r#"{"token":"tok-1","error":0}"#, WITHHELD),
        (json!({}), r#"{"access_token":""}"#, WITHHELD),
        (json!({}), r#"{"access_token":1}"#, WITHHELD),
        (json!({}), "[{AT}]", WITHHELD),
        (json!({}), "{AT}{AT}", WITHHELD),
        (json!({}), "<a href='?x&access_token=tok-1'>", WITHHELD),
        (json!({}), &nested(31), &nested(31).replace("]}", "],BEARER}")),
        (json!({}), &nested(32), WITHHELD),
        (json!({"max_body": 23}), "{AT}", WITHHELD),
    ]);
}

#[test]
fn an_error_sent_as_a_success_gains_no_fields() {
    let filter = rewriting(json!({"response": {"add": {"v": 1}}}));
    for sent in [
        r#"{"error":"invalid_grant"}"#,
        "error=invalid_grant",
        r#"{"error":"invalid_grant","data":{"access_token":"tok-1"}}"#,
    ] {
        assert_eq!(
            filter.reshape(Some("a"), &[], sent.as_bytes()),
            (400, r#"{"error":"invalid_grant"}"#.into())
        );
    }
}

#[test]
fn a_field_that_has_a_renames_target_name_gives_way() {
    let filter = rewriting(
        json!({"response": {"access_token": {"name": "token"}, "scope": {"name": "s"}, "add": {"v": 1}}}),
    );
    let sent = format!(r#"{{"token":"theirs",{AT},"s":"admin","v":0}}"#);
    assert_eq!(
        filter.reshape(None, &[], sent.as_bytes()).1,
        format!(r#"{{"token":"tok-1",{BEARER},"v":1}}"#)
    );
}

#[test]
fn encodings() {
    fn all(mut encoder: impl Read) -> Vec<u8> {
        let mut bytes = Vec::new();
        encoder.read_to_end(&mut bytes).unwrap();
        bytes
    }
    let (json, level) = (format!(r#"{{{AT},"n":"é"}}"#), Compression::default());
    let gzip = all(GzEncoder::new(json.as_bytes(), level));
    let bomb = all(GzEncoder::new(format!("{json}{}", " ".repeat(256 * 1024)).as_bytes(), level));
    let latin1: Vec<u8> = json.chars().map(|c| c as u8).collect();
    for (header, body, status) in [
        (("content-encoding", "GZIP"), gzip.clone(), 200),
        (("content-type", "text/plain"), gzip.clone(), 200),
        (("content-encoding", "deflate"), all(ZlibEncoder::new(json.as_bytes(), level)), 200),
        (("content-encoding", "deflate"), all(DeflateEncoder::new(json.as_bytes(), level)), 200),
        (("content-encoding", "UTF-8"), json.clone().into(), 200),
        (("content-type", "application/json;charset=ISO-8859-1"), latin1.clone(), 200),
        (("content-type", "application/json"), latin1, 502),
        (("content-encoding", "gzip"), gzip[..gzip.len() - 1].to_vec(), 502),
        (("content-encoding", "gzip"), bomb, 502),
        (("content-encoding", "br"), json.clone().into(), 502),
    ] {
        let reply = rewriting(json!({})).reshape(None, &[header], &body);
        assert_eq!((reply.0, reply.1.contains('é')), (status, status == 200), "{header:?}");
    }
}

#[test]
fn an_empty_scope_field_does_not_hide_what_the_token_claims() {
    // The claim is {"scope":"a admin"}.
    for (token, status) in [("e30.eyJzY29wZSI6ImEgYWRtaW4ifQ.c2ln", 502), ("opaque", 200)] {
        for field in ["\"\"", "[]"] {
            let sent = format!(r#"{{"access_token":"{token}","scope":{field}}}"#);
            let reply = rewriting(json!({})).reshape(Some("a"), &[], sent.as_bytes());
            assert_eq!((reply.0, reply.1.contains(r#""scope":"""#)), (status, status == 200));
        }
    }
}
