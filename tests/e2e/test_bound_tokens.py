"""DPoP and certificate-bound tokens in real Envoy. `tests/core` has the tables of rules."""

import base64
import collections
import contextlib
import socket

import pytest

from harness import SECRET, Answer, Envoy, basic, claims, free_port, service, tokenwright
from harness.chain import ext_authz, response_waiter, slow_server
from harness.crowd import Request, ask, login
from harness.dpop import for_call, for_login
from harness.etcd import EtcdCluster
from harness.tls import Caller, Certificate, tls_listener

pytestmark = [pytest.mark.two_hosts, pytest.mark.more_ports]

CONFIG = service(token={"refresh": {}, "binding": "dpop"})
CONFIG["endpoints"] += [
    {"path": "/tls/token", "mode": "issue", "token": {"binding": "certificate"}},
    {"path": "/api", "mode": "guard", "require_binding": True, "forward": {"token": "jwt"}},
    {"path": "/kept/**", "mode": "guard"},
    {"path": "/theirs", "mode": "rewrite", "upstream": {"reuse": "10m"}},
]


@pytest.fixture(scope="module")
def envoy(host, tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("bound"), free_port()
    authority = Certificate(folder / "authority")
    with slow_server(folder, 0) as slow:
        options = {
            "front": lambda plain: [tls_listener(plain, port, authority)],
            "before": [ext_authz()],
            "after": [response_waiter()],
            "manager": {"normalize_path": True, "merge_slashes": True},
            "clusters": {"slow": slow.server_address},
        }
        with Envoy(CONFIG, host, workers=2, **options) as envoy:
            envoy.tls_port = port
            envoy.certificates = [Certificate(folder / it, "urn:same", authority) for it in "ab"]
            yield envoy


@pytest.mark.parametrize(
    "algorithm", ["ES256", "ES384", "ES512", "RS256", "RS512", "PS256", "EdDSA"]
)
def test_a_token_works_with_its_key_and_the_api_gets_a_plain_jwt(envoy, algorithm):
    tokens = envoy.token(user="ada", headers=for_login(algorithm=algorithm)).json
    tokens = envoy.refresh(tokens["refresh_token"], headers=for_login(algorithm=algorithm)).json
    token = tokens["access_token"]
    assert envoy.send("GET", "/api", for_call(token, algorithm=algorithm)).status == 200
    seen = envoy.upstream.seen[-1].headers
    assert "cnf" not in claims(seen["authorization"].removeprefix("Bearer ")) and "dpop" not in seen

    forged, other = (for_call(token, algorithm=algorithm) for _ in range(2))
    forged["dpop"] = forged["dpop"].rsplit(".", 1)[0] + "." + other["dpop"].rsplit(".", 1)[1]
    refusal = envoy.send("GET", "/api", forged)
    assert refusal.error == (401, "invalid_dpop_proof")
    assert refusal.headers["www-authenticate"].startswith('DPoP realm="api", error="invalid_dpop')
    assert envoy.call("/api", token).error == (401, "invalid_token")


def test_a_path_that_envoy_normalizes_is_still_the_proofs(envoy):
    token = envoy.token(headers=for_login()).json["access_token"]
    for path in ("/kept/auth0|1", "/kept/{a}^", "/kept//a/../b"):
        headers = for_call(token, f"https://auth.example.com{path}")
        assert envoy.send("GET", path, headers).status == 200


def test_a_replay_fails_on_every_worker_and_after_an_update(envoy):
    headers = for_call(
        envoy.token(headers=for_login()).json["access_token"], "https://auth.example.com/kept"
    )
    statuses = []
    # A connection goes to the worker with the fewest, so idle ones move the calls along.
    with contextlib.ExitStack() as idle:
        for _ in range(4):
            statuses.append(envoy.send("GET", "/kept", headers).status)
            idle.enter_context(socket.create_connection(("127.0.0.1", envoy.port)))
    assert statuses == [200, 401, 401, 401]
    assert headers.items() <= envoy.upstream.seen[-1].headers.items()
    envoy.update(CONFIG)
    assert envoy.send("GET", "/kept", headers).error == (401, "invalid_dpop_proof")


def test_a_certificates_token_fails_from_another_and_from_none_but_not_after_a_resumption(envoy):
    envoy.upstream.answer = Answer({"passed": True})
    own, other = envoy.certificates
    caller = Caller(own, resumes=True)
    app = {"authorization": basic("app", SECRET)}
    token = caller.post(envoy.tls_port, "/tls/token", "grant_type=client_credentials", app)[
        "access_token"
    ]
    digest = base64.urlsafe_b64decode(claims(token)["cnf"]["x5t#S256"] + "=")
    assert digest.hex() == own.sha256

    def call(caller):
        return caller.post(envoy.tls_port, "/api", "", {"authorization": f"Bearer {token}"})

    assert [call(caller) for _ in range(3)] == [{"passed": True}] * 3 and caller.has_resumed
    assert [call(Caller(it))["error"] for it in (other, None)] == ["invalid_token"] * 2
    assert envoy.call("/api", token).status == 401


def test_a_public_client_binds_its_tokens_to_a_certificate_that_it_signed_itself(host, tmp_path):
    """RFC 8705 §4."""
    port, server = free_port(), Certificate(tmp_path / "server")
    own, other = (Caller(Certificate(tmp_path / it, "urn:same"), resumes=True) for it in "ab")
    config = CONFIG | {"clients": [{"id": "spa", "public": True}]}

    def front(plain):
        return [tls_listener(plain, port, server, trust_chain_verification="ACCEPT_UNTRUSTED")]

    with Envoy(config, host, front=front) as envoy:
        envoy.upstream.answer = Answer({"passed": True})
        form = f"client_id=spa&grant_type=password&username=ada&password={SECRET}"
        refresh = "client_id=spa&grant_type=refresh_token&refresh_token="
        refresh += own.post(port, "/tls/token", form)["refresh_token"]
        assert other.post(port, "/tls/token", refresh)["error"] == "invalid_grant"
        bearer = {
            "authorization": "Bearer " + own.post(port, "/tls/token", refresh)["access_token"]
        }
        assert own.post(port, "/api", "", bearer) == {"passed": True}
        assert other.post(port, "/api", "", bearer)["error"] == "invalid_token"


def test_a_rewrite_leaves_a_proof_and_its_token_as_they_are(envoy):
    for token in ("first", "second"):
        envoy.upstream.answer = Answer(
            {"access_token": token, "token_type": "DPoP", "expires_in": 60}
        )
        headers = for_login("https://auth.example.com/theirs")
        answer = envoy.token("/theirs", headers=headers).json
        assert (answer["access_token"], answer["token_type"]) == (token, "DPoP")
        assert envoy.upstream.seen[-1].headers["dpop"] == headers["dpop"]


@pytest.mark.parametrize(
    ("path", "expected"),
    [
        ("/token", '"token_type":"DPoP"'),
        ("/tls/token", "Response 200"),
        ("/api", "The call passes"),
    ],
)
def test_explain_takes_the_client_to_have_its_key(path, expected):
    assert (
        expected
        in tokenwright("explain", "-", "--client=app", "--path", path, config=CONFIG).stdout
    )


@pytest.mark.crowds
def test_in_a_crowd_with_an_etcd_member_down_each_proof_works_just_once():
    config = CONFIG | {"store": {"type": "etcd", "cluster": "etcd", "timeout": "20s"}}
    with EtcdCluster() as etcd:
        follower = next(it for it in etcd.members if it is not etcd.leader())
        with (
            Envoy(config, clusters={"etcd": etcd.envoy_cluster(False)}, workers=2) as envoy,
            etcd.without(follower, "kill"),
        ):
            logins = [login("ada", headers=for_login("http://a/token")) for _ in range(500)]
            answers = ask(envoy, logins * 2)
            assert collections.Counter(it.status for it in answers) == {200: 500, 400: 500}
            tokens = [it.json["access_token"] for it in answers if it.status == 200]
            calls = [Request("GET", "/api", for_call(it, "http://a/api")) for it in tokens[:200]]
            statuses = [it.status for it in ask(envoy, calls * 5)]
            assert [sorted(statuses[at::200]) for at in range(200)] == [[200] + [401] * 4] * 200
