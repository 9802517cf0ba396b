use serde_json::{Value, json};

use crate::{
    configuration::assert_refused,
    support::{Filter, SECRET, etcd, load, merged, service},
};

/// The token service, with a guard at /api/** that has `keys` of its own.
pub fn guarded(keys: Value, changes: Value) -> Value {
    let mut config = service(changes);
    let guard = merged(json!({"path": "/api/**", "mode": "guard"}), keys);
    config["endpoints"].as_array_mut().unwrap().push(guard);
    config
}

fn bearer(filter: &Filter, scope: &str) -> String {
    format!("Bearer {}", filter.login(scope).text("access_token"))
}

#[test]
fn the_first_rule_that_fits_each_possible_method_decides() {
    let rules = json!([
        {"methods": ["GET", "head"], "any_scope": ["a", "x"]},
        {"methods": "PUT", "all_scopes": ["a", "b"]},
        {"methods": "PATCH"},
    ]);
    let filter = Filter::new(guarded(json!({"require": rules}), json!({})));
    for (scope, method, target, header, allowed) in [
        ("a", "GET", "/api", None, true),
        ("a", "HEAD", "/api", None, true),
        ("b", "get", "/api", None, false),
        ("a", "PUT", "/api", None, false),
        ("a+b", "PUT", "/api", None, true),
        ("", "PATCH", "/api", None, true),
        ("a+b", "DELETE", "/api", None, false),
        ("a", "GET", "/api?_method=PUT", None, false),
        ("a", "GET", "/api?a=1;_method[]=PUT", None, false),
        ("a", "GET", "/api?%5Fmethod=GET", None, true),
        ("a", "GET", "/api", Some(("x_http_method_override", "GET, PUT")), false),
        ("b", "PATCH", "/api", Some(("x-http-method", "GET")), false),
    ] {
        let token = bearer(&filter, scope);
        let headers = Vec::from_iter(header.into_iter().chain([("authorization", &*token)]));
        let expected = if allowed { "allowed" } else { "insufficient_scope" };
        assert_eq!(filter.guard(method, target, &headers).0, expected, "{scope} {method} {target}");
    }
}

#[test]
fn only_one_bearer_token_or_a_bare_preflight_is_read() {
    let filter = Filter::new(guarded(json!({}), json!({})));
    let (good, asks) = (bearer(&filter, "a"), ("access-control-request-method", "PUT"));
    let auth = |value| ("authorization", value);
    let (lower, twice) = (good.replace("Bearer ", "bearer  "), format!("{good},{good}"));
    for (method, target, headers, outcome) in [
        ("GET", "/api", vec![auth(&*lower)], "allowed"),
        ("GET", "/api", vec![], "no_token"),
        ("GET", "/api", vec![auth("Basic YTpi")], "no_token"),
        ("GET", "/api", vec![auth("Bearer")], "invalid_token"),
        ("GET", "/api", vec![auth("Bearer é")], "invalid_token"),
        ("GET", "/api", vec![auth(&twice)], "invalid_request"),
        ("GET", "/api?access_token=x", vec![auth(&good)], "invalid_request"),
        ("GET", "/api?access.token%00=x", vec![auth(&good)], "invalid_request"),
        ("GET", "/api", vec![auth("Basic YTpi,Bearer x")], "invalid_request"),
        ("OPTIONS", "/api", vec![asks], "preflight"),
        ("OPTIONS", "/api", vec![], "no_token"),
        ("OPTIONS", "/api?_method=GET", vec![asks], "no_token"),
        ("OPTIONS", "/api", vec![asks, ("upgrade", "h2c")], "no_token"),
    ] {
        assert_eq!(filter.guard(method, target, &headers).0, outcome, "{target} {headers:?}");
    }
}

#[test]
fn only_live_access_tokens_of_its_realm_and_audience_pass() {
    for format in ["jwt", "opaque"] {
        let token = json!({"token": {"format": format, "refresh": {}, "resources": "elsewhere"}});
        let mut filter = Filter::new(guarded(json!({}), token.clone()));
        let login = filter.login("a");
        let other = |path, form: &str| {
            let answer = filter.post(path, "app", &format!("grant_type=client_credentials{form}"));
            filter.call(answer.text("access_token"))
        };
        assert_eq!(
            [other("/token", ""), other("/p/token", ""), other("/token", "&resource=elsewhere")],
            ["allowed", "invalid_token", "invalid_token"]
        );
        assert_eq!(filter.call(login.text("refresh_token")), "invalid_token");
        assert_eq!(filter.call(login.text("access_token")), "allowed");
        filter.world.advance(3_600_000);
        assert_eq!(filter.call(login.text("access_token")), "invalid_token");

        let fresh = filter.login("a");
        filter.reconfigure(guarded(json!({}), merged(token, json!({"issuer": "https://b.test"}))));
        assert_eq!(filter.call(fresh.text("access_token")), "invalid_token");
    }
}

#[test]
fn a_revocation_shows_at_once_in_memory_and_within_the_cache_on_etcd() {
    for (store, lag) in [(json!({}), 0), (etcd(), 5000)] {
        let filter = Filter::new(guarded(json!({}), json!({"store": store})));
        let login = filter.login("a");
        let token = login.text("access_token");
        assert_eq!(filter.call(token), "allowed");
        filter.post("/revoke", "app", &format!("token={token}"));
        if lag > 0 {
            filter.world.advance(lag - 1);
            assert_eq!(filter.call(token), "allowed");
            filter.world.advance(1);
        }
        assert_eq!(filter.call(token), "invalid_token");
    }
}

#[test]
fn the_jwt_in_an_opaque_tokens_place_is_renewed_and_dies_with_it() {
    let opaque = json!({"token": {"format": "opaque", "lifetime": "100s"}});
    let filter = Filter::new(guarded(json!({"forward": {"token": "jwt"}}), opaque));
    let token = bearer(&filter, "a");
    let stand_in = || {
        let edits = filter.guard("GET", "/api", &[("authorization", &token)]).1;
        edits["authorization"].as_str().unwrap().replace("Bearer ", "")
    };
    let first = stand_in();
    assert_eq!((filter.call(&first), stand_in()), ("allowed", first.clone()));
    filter.world.advance(61_000);
    let second = stand_in();
    assert_eq!([filter.call(&first), filter.call(&second)], ["invalid_token", "allowed"]);
    filter.world.advance(39_000);
    assert_eq!(filter.call(&second), "invalid_token");
}

#[test]
fn claims_become_headers_only_as_they_are() {
    let forward =
        json!({"token": "remove", "headers": {"X-User": "sub", "x-n": "n", "x-none": "none"}});
    let users = ["zoë", " ada", "a\r\nb: c"].map(|name| json!({"name": name, "password": SECRET}));
    let changes = json!({"users": users, "token": {"claims": {"n": [1, "a"]}}});
    let filter = Filter::new(guarded(json!({"forward": forward}), changes));
    let call = |name: &str| {
        let form = format!("grant_type=password&username={name}&password={SECRET}");
        let token = format!("Bearer {}", filter.post("/token", "app", &form).text("access_token"));
        filter.guard("GET", "/api", &[("authorization", &token), ("x_none", "forged")])
    };
    assert_eq!(
        call("zoë").1,
        json!({"x-user": "zoë", "x-n": "[1,\"a\"]", "x_none": "", "authorization": ""})
    );
    assert_eq!([call("+ada").0, call("a%0D%0Ab:+c").0], ["invalid_token"; 2]);
}

#[test]
fn the_innermost_endpoint_wins_under_every_spelling() {
    let guard = |path, header: &str| json!({"path": path, "mode": "guard", "forward": {"headers": {header: "sub"}}});
    let endpoints = json!([
        guard("/api/**", "x-outer"), guard("/api/admin/**", "x-inner"), guard("/t/*/x/**", "x-far"),
        {"path": "/api/token", "mode": "issue"},
    ]);
    let config = load(&crate::support::issuing(json!({"endpoints": endpoints})));
    let find = |path: &str| {
        config
            .routes
            .find(path.as_bytes(), Vec::new)
            .map(|it| it.map(|it| it.index))
            .map_err(|it| it.status)
    };
    for (path, found) in [
        ("/api", Ok(Some(0))),
        ("/API.json", Ok(Some(0))),
        ("/api/token/x", Ok(Some(0))),
        ("/api/a%20b/c;d/e/f/g", Ok(Some(0))),
        ("/x/..%2Fapi/a/b/c/d/e", Ok(Some(0))),
        ("/api/../public", Ok(Some(0))),
        ("//t/api/x/7", Err(400)),
        ("//api/token", Ok(Some(3))),
        ("//x/api/7", Ok(Some(0))),
        ("/\\x/api/7", Ok(Some(0))),
        ("/api/admin/", Ok(Some(1))),
        ("/api/%61dmin;x/1", Ok(Some(1))),
        ("/api/admin.json", Ok(Some(1))),
        ("/t/%20a/x/y/z", Ok(Some(2))),
        ("/api/token", Ok(Some(3))),
        ("/api/token/../x", Ok(Some(0))),
        ("/api/x/../token", Err(400)),
        ("/api/admin/..%2Fx", Err(400)),
        ("/apis/x", Ok(None)),
        ("/api.old/x%20", Ok(None)),
        ("/x/api/%20", Ok(None)),
    ] {
        assert_eq!(find(path), found, "{path}");
    }
    let reserved = |index, name| config.routes.endpoints().nth(index).unwrap().reserves(name);
    assert!(
        reserved(1, "x_outer")
            && reserved(3, "x-outer")
            && !reserved(3, "x-inner")
            && !reserved(0, "x-far")
    );
}

#[test]
fn a_guard_that_would_not_do_what_it_says_is_refused() {
    let guard =
        |keys| json!({"endpoints": [merged(json!({"path": "/a/**", "mode": "guard"}), keys)]});
    let header = |name: &str| guard(json!({"forward": {"headers": {name: "sub", "a-b": "sub"}}}));
    assert_refused(&[
        (guard(json!({"mode": "issue"})), "endpoints[0].path", "only a guard's"),
        (guard(json!({"path": "/**/a"})), "endpoints[0].path", "can only end"),
        (guard(json!({"issuers": "sso"})), "endpoints[0].issuers", "no trusted issuer"),
        (
            guard(json!({"require": [{"methods": "GET,PUT"}]})),
            "endpoints[0].require[0].methods",
            "not a method",
        ),
        (
            guard(json!({"require": [{"any_scope": []}]})),
            "endpoints[0].require[0].any_scope",
            "empty",
        ),
        (header("host"), "endpoints[0].forward.headers.host", "taken"),
        (header("a_b"), "endpoints[0].forward.headers.a_b", "taken"),
        (header(":path"), "endpoints[0].forward.headers.:path", "not a header"),
        (
            guard(json!({"path": "/a", "mode": "resource_metadata", "resource": "a"})),
            "endpoints[0].resource",
            "not a URL",
        ),
    ]);
}
