"""A rewrite endpoint without a policy: whatever works without the filter works with it."""

import gzip
import json
import random

import pytest

from harness import FORM, Answer, Envoy, Wire, basic, eventually

pytestmark = pytest.mark.two_hosts

CONFIG = {
    "response": {"expires_in": {"unit": "seconds"}, "access_token": {"name": "token"}},
    "endpoints": [
        {
            "path": "/token",
            "mode": "rewrite",
            "request": {"allow_query": True},
            "upstream": {"request_format": "as_sent"},
        },
        {"path": "/plain", "mode": "rewrite"},
    ],
}
JSON = "application/json"
METHODS = ["POST"] * 5 + ["GET", "PUT", "PATCH", "DELETE", "OPTIONS"]
QUERIES = [
    "",
    "",
    "?",
    "?a=1&a=2",
    "?x=%ff",
    "?scope=a&scope=b",
    "?grant_type=x&y=+",
    "?" + "p=1&" * 70,
]
TYPES = [FORM, FORM, JSON, None, "text/plain", "multipart/form-data; boundary=x", f"{FORM}; charset=koi8-r", "a/b, c/d"]  # fmt: skip
EXTRAS = [
    [], [("authorization", "Bearer t")], [("authorization", "Basic !")], [("authorization", 'Digest a="1", b=2')],
    [("authorization", basic("%61pp", "s"))], [("content-encoding", "gzip")],
]  # fmt: skip
BODIES = [
    None, b"", b"permission=a&permission=b", b"scope=a&scope=b&Scope[]=c", b"x=%ff\xfe;y\r\n", b"p=1&" * 70,
    b'{"grant_type": "x", "a": 1, "a": 2}', b"[1, 2]", b'{"broken', b"[" * 40 + b"]" * 40, b"--x\r\n\r\n1\r\n--x--",
    b"grant_type=client_credentials&client_id=a&client_secret=b+c", gzip.compress(b"a=1", mtime=0),
]  # fmt: skip
ANSWERS = [
    (JSON, b'{"result":true}'), (JSON, b'[{"rsname":"invoice"}]'), (JSON, b' { "ok": false, "error": "no", "x": "y" }\n'),
    (JSON, b'"text"'), (JSON, b"null"), (JSON, b'{"access_token":7}'), (JSON, b"[" * 40 + b"]" * 40),
    ("application/xml", b"<token>t</token>"), ("application/jwt", b"e30.e30.x"), ("text/html", b"<p>a page</p>"),
    ("text/plain", b"[ok] done"), (JSON, '{"result":true}'.encode("utf-16")), (FORM, b"error=slow_down&interval=10"),
]  # fmt: skip


@pytest.fixture(scope="module")
def envoy(host):
    with Envoy(CONFIG, host) as envoy:
        yield envoy


def test_the_upstream_and_the_client_see_what_they_would_without_the_filter(envoy):
    rng = random.Random(11)
    passed = envoy.counter("token.passed") if envoy.host.binary != "compose" else None
    successes = 0
    for case in range(300):
        method, query, body = rng.choice(METHODS), rng.choice(QUERIES), rng.choice(BODIES)
        headers = [("content-type", kind) for kind in [rng.choice(TYPES)] if kind] + rng.choice(
            EXTRAS
        )
        wire = Wire(http2=rng.random() < 0.5, streamed=bool(body) and rng.random() < 0.2)
        (kind, content), status = rng.choice(ANSWERS), rng.choice([200, 200, 200, 202, 302, 400])
        packs = rng.random() < 0.2
        own = {"content-type": kind, "etag": '"1"'} | (
            {"content-encoding": "gzip"} if packs else {}
        )
        envoy.upstream.reset()
        envoy.upstream.answer = Answer(
            gzip.compress(content, mtime=0) if packs else content, status, own
        )

        direct, through = (
            envoy.send(method, path + query, headers, body, wire) for path in ("/other", "/token")
        )

        where = case, method, query, headers, body, wire, kind, content, status
        views = [
            (it.method, it.target[6:], it.body, *map(it.headers.get, ["content-type", "authorization"]))
            for it in envoy.upstream.requests
        ]  # fmt: skip
        assert len(views) == 2 and views[0] == views[1], where
        lengths = [it.headers.get("content-length") for it in envoy.upstream.requests]
        assert lengths[0] in (None, lengths[1]), where
        if envoy.host.holds or status >= 300:
            assert (through.status, through.body) == (direct.status, direct.body), where
            assert through.headers.items() >= own.items(), where
        else:
            # The headers left first, as those of a token response.
            unpack = gzip.decompress if "content-encoding" in through.headers else bytes
            assert through.status in (200, status) and unpack(through.body) == content, where
        successes += status < 300
    eventually(lambda: passed is None or envoy.counter("token.passed") == passed + successes)


def test_a_token_is_still_reshaped_whatever_asked_for_it(envoy):
    envoy.upstream.reset()
    for method, kind in [("POST", "multipart/form-data; boundary=x"), ("PUT", FORM)]:
        assert (
            envoy.send(method, "/plain", {"content-type": kind}, b"--x--").json["token"] == "tok-1"
        )
    sent = json.dumps({"resource": ["a", "b"]}).encode()
    assert envoy.send("POST", "/plain?flag", {"content-type": JSON}, sent).json["token"] == "tok-1"
    converted = envoy.upstream.requests[-1]
    assert (converted.target, converted.body) == ("/plain?flag", b"resource=a&resource=b")


def test_what_is_still_refused(envoy):
    envoy.upstream.reset()
    assert envoy.send("GET", "/plain").status == 405
    assert envoy.send("POST", "/plain?x=%ff&client_secret=s").status == 400
    for broken in [
        Answer(b""),
        Answer(b" "),
        Answer(b'{"access_token":"tok-1"'),
        Answer(b"nonsense"),
    ]:
        envoy.upstream.answer = broken
        assert envoy.token("/plain").json["error"] == "server_error"
    envoy.upstream.answer = Answer(status=204)
    assert [envoy.send(method, "/plain").status for method in ("POST", "DELETE")] == [502, 204]
