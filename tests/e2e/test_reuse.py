"""`token.reuse` and `upstream.reuse`."""

import itertools
import time

import pytest

from harness import SECRET, Answer, Envoy, Host, claims, eventually, issuing
from harness.envoy import AUDIT_LOG

HOSTS = [Host("ENVOY"), Host("OLDEST_ENVOY", holds=False)]
SECONDS = {"expires_in": {"unit": "seconds"}}
CONFIG = issuing(
    clients=[
        {"id": "app", "secret": [SECRET, "second"], "roles": ["read", "write"]},
        {"id": "other", "secret": SECRET, "roles": ["read"], "response": SECONDS},
    ],
    endpoints=[
        {"path": "/*/issue", "mode": "issue", "token": {"reuse": "1m", "resources": ["a", "b"]}},
        {"path": "/*/theirs", "mode": "rewrite", "upstream": {"reuse": "1m"}},
        {
            "path": "/*/open",
            "mode": "rewrite",
            "enforce_scope": False,
            "upstream": {"reuse": "1m"},
            "response": {"refresh_token": {"include": False}},
        },
    ],
)
PLACES = itertools.count()


@pytest.fixture(scope="module", params=HOSTS, ids=str)
def envoy(request):
    host = request.param
    with Envoy(CONFIG, host, manager={"access_log": [AUDIT_LOG]}) as envoy:
        yield envoy


def minting(envoy, headers=None, status=200, **more):
    def answer(_seen):
        body = {"access_token": f"tok-{next(PLACES)}", "expires_in": 100, **more}
        return Answer(body, status, {"content-type": "application/json", **(headers or {})})

    envoy.upstream.reset()
    envoy.upstream.answer = answer


@pytest.mark.parametrize("kind", ["issue", "theirs", "open"])
def test_only_the_very_same_request_gets_a_kept_token(gateway, kind):
    minting(gateway)
    path = f"/{next(PLACES)}/{kind}"

    def token(path=path, scope="read", resource=None, **options):
        form = {"grant_type": "client_credentials", "scope": scope, "resource": resource}
        return gateway.post(path, form, **options).json["access_token"]

    gateway.settle()
    hits = gateway.counter(f"any_{kind}.reuse_hit")
    changes = [{}, {"client": "other"}, {"secret": "second"}, {"scope": "write"}, {"scope": None}, {"resource": "a"}, {"resource": "b"}, {"headers": {"host": "b.example.com"}}, {"path": "/x" + path[1:]}]  # fmt: skip
    first = [token(**it) for it in changes]
    assert len(set(first)) == len(changes)
    assert [token(**it) for it in changes] == first
    eventually(lambda: gateway.counter(f"any_{kind}.reuse_hit") == hits + len(changes))
    assert len(gateway.upstream.requests) == (0 if kind == "issue" else len(changes))
    gateway.upstream.answer = Answer({"error": "invalid_client"}, 401)
    assert gateway.token(path, "read", secret="wrong").status == 401
    eventually(lambda: '"reused":true' in gateway.log)


def test_expires_in_counts_down_in_both_units(envoy):
    minting(envoy)
    asks = [
        (f"/clock/{kind}", client) for kind in ("issue", "theirs") for client in ("app", "other")
    ]
    start = time.time()
    first = [envoy.token(path, client=client).json for path, client in asks]
    answered = time.time()
    time.sleep(1.1)
    for (path, client), old in zip(asks, first, strict=True):
        before, new, after = time.time(), envoy.token(path, client=client).json, time.time()
        ends = (
            [claims(old["access_token"])["exp"]] * 2
            if "issue" in path
            else [start + 100, answered + 100]
        )
        left, step = (
            (new["expires_in"], 1) if client == "other" else (new["expires_in"] / 1000, 0.002)
        )
        assert ends[0] - after - step <= left <= ends[1] - before + 0.002
        assert new | {"expires_in": 0} == old | {"expires_in": 0}


def test_what_must_not_be_reused_reaches_the_upstream_each_time(envoy):
    grant = {"grant_type": "client_credentials"}
    for answer, form, request in [
        ({"refresh_token": "r"}, grant, {}),
        ({"data": [{"refreshToken": "r"}]}, grant, {}),
        ({"headers": {"set-cookie": "a=b"}}, grant, {}),
        ({"expires_in": None}, grant, {}),
        ({"expires_in": 0}, grant, {}),
        ({"status": 400}, grant, {}),
        ({}, grant | {"client_id": "app"}, {"client": None}),
        ({}, grant | {"client_assertion": "a.b.c"}, {}),
        ({}, grant, {"headers": {"dpop": "proof"}}),
        ({}, grant, {"headers": {"client-cert": ":AA==:"}}),
        ({}, {"grant_type": "password", "username": "ada", "password": "x"}, {}),
    ]:
        minting(envoy, **answer)
        path = f"/{next(PLACES)}/open"
        tokens = {envoy.post(path, form, **request).json["access_token"] for _ in range(2)}
        assert len(tokens) == 2, (answer, form, request)


def test_another_header_is_another_request_and_an_update_drops_what_was_kept():
    with Envoy(CONFIG) as envoy:
        minting(envoy)

        def token(**headers):
            return envoy.token("/a/theirs", headers=headers).json["access_token"]

        first = token()
        assert token(traceparent="00-1") == first != token(dateline="b")
        envoy.update(CONFIG)
        assert token() != first
