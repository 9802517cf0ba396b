"""The operator learns why each request was refused, and the caller does not."""

import re
import time

import jwt
import pytest

from harness import (
    FORM,
    ROOT,
    SECRET,
    Answer,
    Envoy,
    Host,
    Upstream,
    eventually,
    jwks,
    private_key,
    service,
    signed,
)  # fmt: skip
from harness.audit import LOGGED, mark, record_of
from harness.configs import HMAC_KEY, ISSUER
from harness.dpop import for_call

SERVER = {"cluster": "sso", "url": "http://sso/", "client_id": "a", "client_secret": SECRET}
CLIENT, USER = {"secret": SECRET, "roles": ["read"]}, {"password": SECRET}
CONFIG = service(
    token={"refresh": {"grace": "0s"}},
    guessing={"max_failures": 3},
    unmatched="refuse",
    trusted_issuers={"sso": {"issuer": "sso", "jwks": jwks("ES256"), "introspection": SERVER}},
    clients=[
        CLIENT | {"id": "app"},
        CLIENT | {"id": "other"},
        CLIENT | {"id": "off", "enabled": False},
        CLIENT | {"id": "far", "allowed_ips": "10.0.0.0/8"},
    ],
    users=[USER | {"name": "ada"}, USER | {"name": "off", "enabled": False}],
)
CONFIG["endpoints"] += [
    {"path": "/api", "mode": "guard", "issuers": "sso", "require": [{"any_scope": "read"}]},
    {"path": "/rewrite", "mode": "rewrite", "request": {"max_body": 200, "body_timeout": "200ms"}},
    {"path": "/ready", "mode": "open"},
]
CLAIMS = {"iss": "sso", "aud": ISSUER, "sub": "ada", "scope": "read"}


@pytest.fixture(scope="module")
def envoy(tmp_path_factory):
    sso = Upstream(tmp_path_factory.mktemp("reasons") / "sso.sock")
    sso.answer = lambda seen: Answer(
        {"active": False}, 500 if "down" in seen.form["token"] else 200
    )
    flags = ["--component-log-level", "wasm:debug"]
    with Envoy(CONFIG, clusters={"sso": sso.server_address}, manager=LOGGED, flags=flags) as envoy:
        yield envoy
    sso.stop()


def foreign(headers=None, **claims):
    return signed("ES256", headers, **CLAIMS | claims)


def own(key=HMAC_KEY, algorithm="HS256", kid="k1", **claims):
    usual = CLAIMS | {"iss": ISSUER, "sub": "app", "client_id": "app", "iat": 1, "jti": "1"}
    return jwt.encode(usual | claims, key, algorithm, {"kid": kid})


def revoked(envoy):
    tokens = envoy.token(user="ada").json
    assert envoy.post("/revoke", {"token": tokens["access_token"]}).status == 200
    return tokens


def used(envoy):
    token = envoy.token(user="ada").json["refresh_token"]
    assert envoy.refresh(token).status == 200
    return token


def at_guard(envoy):
    forged = jwt.encode(CLAIMS | {"exp": 2**32}, private_key("ES384"), "ES384").split(".")[2]
    tokens = [
        ("malformed", ""),
        ("unknown_issuer", foreign(iss="stranger")),
        ("unknown_key", foreign({"kid": "old"})),
        ("unknown_key", own(kid="old")),
        ("unknown_key", "twa1_" + "A" * 80),
        ("unsupported_algorithm", jwt.encode(CLAIMS | {"exp": 2**32}, None, "none")),
        ("unsupported_algorithm", own(algorithm="HS512")),
        ("bad_signature", foreign().rsplit(".", 1)[0] + "." + forged),
        ("bad_signature", own("another key, of sufficient length")),
        ("expired", foreign(exp=1)),
        ("expired", own(exp=1)),
        ("not_yet_valid", foreign(nbf=int(time.time()) + 200)),
        ("wrong_audience", foreign(aud="other")),
        ("wrong_audience", own(aud="other")),
        ("wrong_type", foreign(at_hash="x")),
        ("wrong_type", envoy.token(user="ada").json["refresh_token"]),
        ("wrong_client", own(tw_policy="p")),
        ("revoked", revoked(envoy)["access_token"]),
        ("disabled", own(sub="off")),
        ("unknown_client", own(client_id="gone", sub="gone")),
        ("unknown_user", own(sub="gone")),
        ("inactive", "opaque"),
        ("no_proof", foreign(cnf={"jkt": "x"})),
    ]
    return [
        (it, lambda h, token=token: envoy.call("/api", token, headers=h)) for it, token in tokens
    ]


def logins(envoy, *cases):
    return [(it, lambda h, how=how: envoy.token(headers=h, **how)) for it, how in cases]


def at_client_authentication(envoy):
    return logins(
        envoy,
        ("unknown_client", {"client": "nobody"}),
        ("wrong_secret", {"secret": "wrong"}),
        ("disabled", {"client": "off"}),
        ("wrong_address", {"client": "far"}),
    )


def at_user_authentication(envoy):
    return logins(
        envoy,
        ("unknown_user", {"user": "nobody"}),
        ("wrong_password", {"user": "ada", "password": "wrong"}),
        ("disabled", {"user": "off"}),
    )


def refresh_tokens(envoy):
    return [
        ("malformed", "junk"),
        ("unknown_key", "twr1_" + "A" * 80),
        ("wrong_client", envoy.token(user="ada", client="other").json["refresh_token"]),
        ("revoked", revoked(envoy)["refresh_token"]),
        ("replayed", used(envoy)),
    ]


def at_refresh(envoy):
    tokens = [*refresh_tokens(envoy), ("wrong_type", own())]
    return [(it, lambda h, token=token: envoy.refresh(token, headers=h)) for it, token in tokens]


def at_introspection(envoy):
    forms = [
        (it, {"token": token}) for it, token in [*refresh_tokens(envoy), ("expired", own(exp=1))]
    ]
    return [
        (it, lambda h, form=form: envoy.post("/introspect", form, headers=h)) for it, form in forms
    ]


def told_to_the_caller(envoy):
    def rewritten(answer, headers, **options):
        envoy.upstream.answer = answer
        return envoy.token("/rewrite", "read", headers=headers, **options)

    def unfinished(headers):
        sent = headers | {"content-type": FORM}
        return envoy.send("POST", "/rewrite", sent, [b"a=b"], unfinished=True)

    def guessed(headers):
        return [envoy.token(user="eve", headers=it) for it in ({}, {}, {}, headers)][-1]

    return [
        ("no_token", lambda h: envoy.send("GET", "/api", h)),
        ("wrong_scope", lambda h: envoy.call("/api", own(scope="other"), headers=h)),
        ("wrong_scope", lambda h: envoy.token(scope="admin", headers=h)),
        ("wrong_scope", lambda h: rewritten(Answer({"access_token": "t", "scope": "admin"}), h)),
        ("bad_response", lambda h: rewritten(Answer(b"<html>"), h)),
        ("unavailable", lambda h: envoy.call("/api", "down", headers=h)),
        ("wrong_method", lambda h: envoy.send("PUT", "/token", h)),
        ("too_large", lambda h: envoy.post("/rewrite", "a" * 300, headers=h)),
        ("too_slow", unfinished),
        ("unmatched", lambda h: envoy.send("GET", "/elsewhere", h)),
        ("not_allowed", lambda h: envoy.post("/token", {"grant_type": "other"}, headers=h)),
        ("rate_limited", guessed),
        (
            "wrong_url",
            lambda h: envoy.send("GET", "/api", h | for_call(own(), "https://other/api")),
        ),
        ("wrong_binding", lambda h: envoy.send("GET", "/api", h | for_call(own()))),
    ]


ALIKE = [at_guard, at_client_authentication, at_user_authentication, at_refresh, at_introspection]


def run(envoy, cases):
    """Checks each reason, and returns the different answers."""
    answers = set()
    for number, (reason, request) in enumerate(cases):
        marked = mark()
        response = request(marked)
        assert record_of(envoy, marked).get("reason") == reason, (number, response)
        del response.headers["date"]
        answers.add(repr(response))
    return answers


@pytest.mark.parametrize("place", ALIKE, ids=lambda it: it.__name__)
def test_each_cause_has_its_reason_and_all_get_the_same_answer(envoy, place):
    cases = place(envoy)
    assert len(run(envoy, cases)) == 1 < len(cases)


def test_the_other_refusals_have_their_reasons_too(envoy):
    run(envoy, told_to_the_caller(envoy))
    eventually(lambda: "/api: no_token (no_token)" in envoy.log)
    eventually(lambda: "/token: 400 invalid_scope (wrong_scope)" in envoy.log)


def test_a_route_that_answers_too_early_is_an_internal_error():
    with Envoy(service(), Host("ENVOY", holds=False), manager=LOGGED) as envoy:
        run(envoy, [("internal_error", lambda h: envoy.token(headers=h | {"x-route": "direct"}))])


def test_the_manual_lists_just_the_reasons_that_are_produced_here(envoy):
    table = (ROOT / "docs/monitoring.md").read_text().split("## Reasons")[1].split("##")[0]
    listed = {
        it for row in re.findall(r"^\| (`.*?) \|", table, re.M) for it in re.findall(r"\w+", row)
    }
    in_code = set(re.findall(r'=> "(\w+)"', (ROOT / "src/error/reason.rs").read_text()))
    produced = {it for place in [*ALIKE, told_to_the_caller] for it, _ in place(envoy)}
    assert listed == in_code == produced | {"internal_error"}
