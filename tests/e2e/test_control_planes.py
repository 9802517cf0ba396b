"""What `render` writes, in the chains that Istio and Envoy Gateway build."""

import collections
import functools
import json
import subprocess

import httpx
import jwt
import pytest
import requests

from harness import (
    SECRET,
    Answer,
    EnvoyGateway,
    Etcd,
    Host,
    IstioSidecar,
    claims,
    eventually,
    free_port,
    issuing,
    pem,
    service,
)
from harness.configs import ISSUER
from harness.control_planes import (
    global_limiter_refusing_all,
    jwt_authn,
    local_limiter,
    rbac_refusing_all,
)

CONFIG = issuing(
    endpoints=[
        {"path": "/token", "mode": "issue"},
        {"path": "/jwks", "mode": "jwks"},
        {
            "path": "/theirs",
            "mode": "rewrite",
            "response": {"access_token": {"name": "accessToken"}},
        },
    ]
)
FORM = {"grant_type": "client_credentials", "scope": "read"}
LOGINS = 1000
HOSTS = pytest.mark.parametrize("kind", [IstioSidecar, EnvoyGateway])


def with_requests(url):
    with requests.Session() as session:
        session.trust_env = False
        return [
            (it.status_code, it.text)
            for it in (
                session.post(url, FORM, auth=("app", SECRET), timeout=15) for _ in range(LOGINS)
            )
        ]


def with_httpx(url):
    with httpx.Client(auth=("app", SECRET), trust_env=False, timeout=15) as client:
        return [
            (it.status_code, it.text) for it in (client.post(url, data=FORM) for _ in range(LOGINS))
        ]


def with_curl(url):
    command = [
        "curl",
        "-sS",
        "--noproxy",
        "*",
        "-m",
        "15",
        "-u",
        f"app:{SECRET}",
        "-w",
        r"\t%{http_code}\n",
    ]
    command += [f"-d{name}={value}" for name, value in FORM.items()]
    lines = subprocess.check_output([*command, *[url] * LOGINS], text=True).splitlines()
    return [(int(status), body) for body, status in (line.rsplit("\t", 1) for line in lines)]


@pytest.fixture(scope="module", params=[IstioSidecar, EnvoyGateway])
def unheld(request):
    with request.param(CONFIG) as envoy:
        yield envoy


@pytest.mark.parametrize("client", [with_requests, with_httpx, with_curl])
def test_every_login_is_issued_a_token_before_a_quick_app(unheld, client):
    unheld.upstream.reset()
    unheld.upstream.early, unheld.upstream.answer = True, Answer(status=404)
    answers = client(f"http://127.0.0.1:{unheld.port}/token")
    assert collections.Counter(status for status, _ in answers) == {200: LOGINS}
    assert len({claims(json.loads(body)["access_token"])["jti"] for _, body in answers}) == LOGINS
    assert not any(seen.body for seen in unheld.upstream.seen)


@pytest.mark.parametrize("client", [with_requests, with_httpx, with_curl])
def test_every_login_is_rewritten(unheld, client):
    unheld.upstream.reset()
    answers = client(f"http://127.0.0.1:{unheld.port}/theirs")
    assert collections.Counter(status for status, _ in answers) == {200: LOGINS}
    assert {json.loads(body)["accessToken"] for _, body in answers} == {"tok-1"}
    assert [seen.form for seen in unheld.upstream.requests] == [FORM] * LOGINS


@pytest.mark.parametrize(
    "kind, policy, admitted, status",
    [
        pytest.param(EnvoyGateway, rbac_refusing_all(), 0, 403, id="rbac"),
        pytest.param(EnvoyGateway, local_limiter(2), 2, 429, id="local"),
        pytest.param(EnvoyGateway, global_limiter_refusing_all(), 0, 429, id="global"),
        pytest.param(IstioSidecar, rbac_refusing_all(), 0, 403, id="istio-rbac"),
    ],
)
def test_a_refusing_limiter_or_rule_means_no_token(kind, policy, admitted, status):
    with kind(CONFIG, policies=[policy]) as envoy:
        assert all("access_token" in envoy.token().json for _ in range(admitted))
        refused = [envoy.token(path) for path in ["/token", "/theirs"] * 10]
        # The filter answers this on its headers, so nothing behind it could win a race to refuse.
        refused.append(envoy.send("GET", "/jwks"))
        assert {it.status for it in refused} == {status}
        assert not any(b"token" in it.body.lower() for it in refused)
        assert envoy.upstream.requests == []


def test_a_sidecars_request_authentication_lets_logins_in_and_takes_their_tokens():
    key = jwt.algorithms.ECAlgorithm(jwt.algorithms.ECAlgorithm.SHA256).prepare_key(pem("ES256"))
    jwks = {"keys": [jwt.algorithms.ECAlgorithm.to_jwk(key.public_key(), as_dict=True)]}
    config = issuing(keys=[{"id": "k1", "algorithm": "ES256", "key": pem("ES256")}])
    with IstioSidecar(
        config, target="trafficextension", policies=[jwt_authn(ISSUER, jwks)]
    ) as envoy:
        token = envoy.token().json["access_token"]
        statuses = [
            envoy.send("GET", "/api", {"authorization": f"Bearer {it}"}).status
            for it in (token, token[:-8])
        ]
        assert statuses == [200, 401]


@pytest.mark.parametrize(
    "flags, release, status",
    [([], (1, 27), 502), (["--pull"], (1, 28), 502), (["--pull"], (1, 27), 200)],
    ids=["mounted-1.27", "pulled-1.28", "pulled-1.27-unheld"],
)
def test_an_envoyfilter_holds_headers_where_the_release_allows(flags, release, status):
    with IstioSidecar(
        CONFIG, Host("OLDEST_ENVOY"), target="envoyfilter", render=flags, release=release
    ) as envoy:
        assert envoy.token("/theirs", "read").json["accessToken"] == "tok-1"
        envoy.upstream.answer = Answer({"access_token": "too-wide", "scope": "admin"})
        withheld = envoy.token("/theirs", "read")
        assert withheld.error == (status, "server_error") and b"too-wide" not in withheld.body


@HOSTS
def test_a_variable_passed_ahead_serves_a_rotation_without_a_restart(kind):
    def keys(*names):
        return service(
            keys=[
                {"id": it, "algorithm": "ES256", "key": {"env": it}}
                if it == "NEXT"
                else {"id": it, "algorithm": "HS256", "key": {"env": it}}
                for it in names
            ]
        )

    env = {"NOW": pem("HS256"), "NEXT": pem("ES256")}
    with kind(keys("NOW"), Host("OLDEST_ENVOY"), env=env, render=["--env", "NEXT"]) as envoy:
        before = envoy.token(user="ada").json
        envoy.update(keys("NEXT", "NOW"))
        after = envoy.refresh(before["refresh_token"]).json
    assert [jwt.get_unverified_header(it["access_token"])["kid"] for it in (before, after)] == [
        "NOW",
        "NEXT",
    ]


@pytest.mark.parametrize(
    "kind",
    [IstioSidecar, functools.partial(IstioSidecar, target="envoyfilter"), EnvoyGateway],
    ids=["wasmplugin", "envoyfilter", "envoy-gateway"],
)
def test_an_etcd_store_gets_a_cluster_that_avoids_a_dead_member(kind):
    config = service(store={"type": "etcd", "cluster": "families"})
    with (
        Etcd() as etcd,
        kind(config, render=["--etcd", f"127.0.0.1:{free_port()},localhost:{etcd.port}"]) as envoy,
    ):
        eventually(lambda: "membership_healthy: 1" in envoy.admin("/stats?filter=cluster.families"))
        assert [envoy.token(user="ada").status for _ in range(10)] == [200] * 10
        assert len(etcd.records("tokenwright/")) == 10
