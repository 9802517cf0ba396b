"""`explain --token`, and what `explain`, `diff` and `check` say of the settings for operators."""

import json

import pytest

from harness import SECRET, Envoy, jwks, service, signed, tokenwright
from harness.configs import HMAC_KEY, ISSUER

ENV = {"KEY": HMAC_KEY}
SERVER = {"cluster": "sso", "url": "http://sso/"}
ASKED = SERVER | {"client_id": "a", "client_secret": {"env": "UNSET"}}
CONFIG = service(
    keys=[{"id": "k1", "algorithm": "HS256", "key": {"env": "KEY"}}],
    trusted_issuers={
        "fixed": {"issuer": "fixed", "jwks": jwks("ES256")},
        "far": {"issuer": "far", "jwks": SERVER, "introspection": ASKED},
    },
)
GUARD = {"mode": "guard", "issuers": ["fixed", "far"], "require": [{"any_scope": "read"}]}
CONFIG["endpoints"] += [
    {"path": "/opaque", "mode": "issue", "token": {"format": "opaque"}},
    {"path": "/plain", "mode": "issue", "token": {"refresh": False}},
    GUARD | {"path": "/api/**"},
    GUARD | {"path": "/billing/**", "audience": "billing"},
]


@pytest.fixture(scope="module")
def tokens():
    config = CONFIG | {"trusted_issuers": {}, "endpoints": CONFIG["endpoints"][:-2]}
    with Envoy(config, env=ENV) as envoy:
        opaque = envoy.token("/opaque", "read", "ada").json
        plain = envoy.token(scope="read").json["access_token"]
    foreign = {"aud": ISSUER, "sub": "ada", "scope": "read"}
    return {
        "jwt": plain,
        "opaque": opaque["access_token"],
        "refresh": opaque["refresh_token"],
        "fixed": signed("ES256", iss="fixed", **foreign),
        "expired": signed("ES256", iss="far", exp=1, **foreign),
        "far": signed("ES256", iss="far", **foreign),
        "theirs": "an-opaque-token",
    }


def explain(tmp_path, text, *flags, env=ENV, status=0):
    file = tmp_path / "config.json"
    file.write_text(json.dumps(CONFIG))
    given = text if isinstance(text, bytes) else text.encode()
    return tokenwright("explain", file, "--token", *flags, config=given, env=env, status=status)


@pytest.mark.parametrize(
    ("kind", "env", "expected"),
    [
        ("jwt", ENV, ["(guard, GET): passes\n", "/billing/** (guard, GET): fails: wrong_audience"]),
        ("jwt", {"KEY": "x" * 40}, ["/api/** (guard, GET): fails: bad_signature"]),
        ("jwt", {}, ["KEY, which is not set here. If it is right, the token passes", "wrong_audience"]),
        ("opaque", ENV, ["An opaque access token", '"ada"', "which only the store knows"]),
        ("opaque", {}, ["cannot be known: its key may be in KEY"]),
        ("refresh", ENV, ["refreshes  0", "/token (refresh): passes, unless", "fails: wrong_type", "/plain (refresh): fails: not_allowed"]),
        ("fixed", {}, ["/api/** (guard, GET): passes\n", "(introspect): fails: unknown_issuer"]),
        ("expired", {}, ["1 (1970-01-01T00:00:01.000Z)", "fails: expired"]),
        ("far", {}, ["must be fetched. If it is right, the token fails: wrong_audience"]),
        ("theirs", {}, ["only its issuer's introspection can say"]),
    ],
)  # fmt: skip
def test_it_says_what_a_token_holds_and_what_cannot_be_known(tmp_path, tokens, kind, env, expected):
    done = explain(tmp_path, tokens[kind], env=env)
    assert [it for it in expected if it not in done.stdout] == [], done.stdout
    assert tokens[kind][-12:] not in done.stdout + done.stderr


def test_it_takes_a_token_as_people_paste_it(tmp_path, tokens):
    token = tokens["jwt"]
    for text in (f'"{token}"', f"Authorization: Bearer {token}\r\n", token.encode("utf-16")):
        output = explain(tmp_path, text, "--path=/api/7").stdout
        assert output.endswith("Endpoints\n  /api/** (guard, GET): passes\n")
    assert "one token" in explain(tmp_path, "", status=2).stderr


def test_check_explain_and_diff_know_the_settings(tmp_path):
    old, new = service(), service(token={"refresh": {}, "max_logins": 1})
    for config, is_dry in [(old, False), (new, True)]:
        config["endpoints"].append({"path": "/old", "mode": "rewrite", "dry_run": is_dry})
    new["response"] = {"refresh_count": {"include": True}}
    new["clients"] = [{"id": "app", "secret": SECRET, "roles": ["read"], "can_revoke_all": True}]
    assert "dry_run: this endpoint protects nothing" in tokenwright("check", "-", config=new).stderr
    assert "dry_run" not in tokenwright("check", "-", config=old).stderr

    def explained(*flags):
        return tokenwright("explain", "-", "--client=app", *flags, config=new).stdout

    assert "token.max_logins" in (text := explained("--path=/token", "--user=ada"))
    assert '"X-RefreshCount":"0"' in text
    assert "invalid_scope" in (text := explained("--path=/old", "--scope=admin"))
    assert "dry_run is on" in text
    (tmp_path / "old.json").write_text(json.dumps(old))
    changes = tokenwright("diff", tmp_path / "old.json", "-", config=new).stdout
    for topic in ("dry_run", "token.max_logins", "refresh_count field", "can_revoke_all"):
        assert topic in changes
