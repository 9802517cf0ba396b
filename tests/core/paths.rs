use serde_json::json;

use crate::support::{issuing, load};

fn find(target: &str, host: &str) -> Result<Option<String>, u16> {
    let config = load(&issuing(json!({"endpoints": [
        {"path": "/realms/*/token", "mode": "rewrite"},
        {"path": "/realms/own/token", "mode": "issue"},
        {"path": "/oauth/token", "mode": "rewrite"},
        {"path": "/hosted", "mode": "issue", "hosts": ["Auth.example.com", "*.example.org", "[::1]:8443"]},
    ]})));
    let found = config.routes.find(target.as_bytes(), || host.into());
    found.map(|found| found.map(|endpoint| endpoint.path.clone())).map_err(|error| error.status)
}

#[test]
fn any_spelling_that_a_server_might_take_for_the_path_matches() {
    for target in [
        "/oauth/token?x=/..",
        "/OAuth/TOKEN",
        "//oauth///token/",
        "/oauth/%74oken",
        "/oauth/%2574oken",
        "/oauth%2Ftoken",
        "/oauth%252ftoken",
        "/oauth\\token",
        "/oauth%5Ctoken",
        "/./oauth/x/../token",
        "/../oauth/token/.",
        "/oauth/x/%2e%2E/token",
        "/oauth/x/..;/token",
        "/oauth/x//../token",
        "/oauth//../token",
        "/oauth/..;/../token",
        "/oauth/.;/../token",
        "/oauth/.%20/../token",
        "/oauth/x/..%20/token",
        "/oauth/a%2Fb/%2e%2e/token",
        "/x%2Fy/../oauth%2Ftoken",
        "/oauth/%252525252574oken",
        "/oauth/a%2Fb/../token",
        "/oauth;v=1/token;jsessionid=2",
        "/oauth;%2F../token",
        "/oauth/token%3Bx",
        "/oauth/token#x/y",
        "/oauth/token%3Fx/y",
        "/oauth/token%00x",
        "/oauth/token%20",
        "/oauth/token%0A",
        "/oauth/token.",
        "/oauth/token.json",
        "/oauth/to%E2%84%AAen",
    ] {
        assert_eq!(find(target, ""), Ok(Some("/oauth/token".into())), "{target}");
    }
    for target in
        ["/realms/a/token", "/realms/a%2Fb/token", "/realms/../token", "/realms/a%3Fb/token"]
    {
        assert_eq!(find(target, ""), Ok(Some("/realms/*/token".into())), "{target}");
    }
}

#[test]
fn other_paths_do_not_match() {
    let long = format!("/files/{}", "%20".repeat(2000));
    for target in [
        "",
        "/",
        "*",
        "/oauth",
        "/oauth/tokens",
        "/oauth/token/x",
        "/x/oauth/token",
        "/oauth/x/../y/token",
        "/realms/token",
        "/realms/a/b/token",
        "/oauth.x/token",
        "/hosted.json",
        "/%",
        "/%ff",
        &long,
    ] {
        assert_eq!(find(target, "auth.example.com"), Ok(None), "{target}");
    }
}

#[test]
fn the_most_specific_endpoint_wins_and_a_doubt_is_refused() {
    assert_eq!(find("/realms/own/token", ""), Ok(Some("/realms/own/token".into())));
    assert_eq!(find("/realms/..%2Foauth/token", ""), Err(400));
    assert_eq!(
        find(&format!("/oauth/token/b;c/d\\e/%252541{}/%00z", "/a".repeat(990)), ""),
        Err(414)
    );
    assert_eq!(find(&format!("/oauth/token/{}", "%2B".repeat(3000)), ""), Ok(None));
}

#[test]
fn hosts_narrow_an_endpoint() {
    for (host, matches) in [
        ("auth.example.com", true),
        ("AUTH.example.com.:443", true),
        ("eu.example.org", true),
        ("[::1]:8443", true),
        ("[::1]", false),
        ("example.org", false),
        ("badexample.org", false),
        ("auth.example.com.example.net", false),
    ] {
        assert_eq!(find("/hosted", host).unwrap().is_some(), matches, "{host}");
    }
}

#[test]
fn no_endpoint_hides_a_later_one() {
    for (first, second, host) in [
        (json!({"path": "/token"}), json!({"path": "/token.jwt"}), ""),
        (
            json!({"hosts": "*.example.com"}),
            json!({"hosts": "*.eu.example.com"}),
            "x.eu.example.com",
        ),
        (
            json!({"hosts": "*.example.com"}),
            json!({"hosts": ["*.example.org", "a.example.com"]}),
            "a.example.com",
        ),
        (
            json!({"hosts": "a.example.com"}),
            json!({"hosts": "a.example.com:8443"}),
            "a.example.com:8443",
        ),
    ] {
        let endpoints = [first, second].map(|mut endpoint| {
            endpoint["mode"] = "rewrite".into();
            endpoint.as_object_mut().unwrap().entry("path").or_insert("/token.jwt".into());
            endpoint
        });
        let config = load(&json!({"endpoints": endpoints}));
        assert_eq!(
            config.routes.find(b"/token.jwt", || host.into()).unwrap().unwrap().index,
            1,
            "{endpoints:?}"
        );
    }
}
