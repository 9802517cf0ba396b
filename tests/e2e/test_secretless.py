"""Clients that prove themselves by mutual TLS or by an assertion, and token exchange."""

import json
import time
from types import SimpleNamespace

import pytest
from authlib.integrations.requests_client import OAuth2Session
from authlib.oauth2.rfc7523 import PrivateKeyJWT

from harness import (
    SECRET,
    Answer,
    Envoy,
    Etcd,
    Host,
    Upstream,
    claims,
    eventually,
    free_port,
    jwks,
    manifests,
    pem,
    service,
    signed,
    tokenwright,
)
from harness.configs import ISSUER
from harness.envoy import AUDIT_LOG, TYPES
from harness.tls import Caller, Certificate, tls_listener

BILLING = "spiffe://cluster.local/ns/shop/sa/billing"
GRANT = "grant_type=client_credentials"
JWT_BEARER = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer"
EXCHANGE = "urn:ietf:params:oauth:grant-type:token-exchange"


def tunnel(plain, port, authority):
    """As on an Istio waypoint: TLS ends on one listener, which hands the peer's name to another."""
    outer = tls_listener(plain, port, authority)
    manager = plain["filter_chains"][0]["filters"][0]["typed_config"]
    state = {
        "@type": TYPES + "filters.http.set_filter_state.v3.Config",
        "on_request_headers": [{
            "object_key": "io.istio.peer_principal",
            "factory_key": "envoy.string",
            "format_string": {"text_format_source": {"inline_string": "%DOWNSTREAM_PEER_URI_SAN%"}},
            "shared_with_upstream": "ONCE",
        }],
    }  # fmt: skip
    host = {
        "name": "all",
        "domains": ["*"],
        "routes": [{"match": {"prefix": "/"}, "route": {"cluster": "internal"}}],
    }
    filters = [{"name": "state", "typed_config": state}, manager["http_filters"][-1]]
    terminator = manager | {
        "http_filters": filters,
        "route_config": {"virtual_hosts": [host]},
        "access_log": [],
    }
    outer["filter_chains"][0]["filters"] = [{"name": "manager", "typed_config": terminator}]
    inner = {
        name: it
        for name, it in plain.items()
        if name not in ("address", "connection_balance_config")
    }
    return [outer, inner | {"name": "main_internal", "internal_listener": {}}]


INTERNAL = {
    # Istio's string is hashable, which keeps peers' connections apart in the same way.
    "max_requests_per_connection": 1,
    "load_assignment": {"cluster_name": "internal", "endpoints": [{"lb_endpoints": [{"endpoint": {"address": {"envoy_internal_address": {"server_listener_name": "main_internal"}}}}]}]},
    "transport_socket": {"name": "internal", "typed_config": {
        "@type": TYPES + "transport_sockets.internal_upstream.v3.InternalUpstreamTransport",
        "transport_socket": {"name": "raw", "typed_config": {"@type": TYPES + "transport_sockets.raw_buffer.v3.RawBuffer"}},
    }},
}  # fmt: skip


@pytest.fixture(scope="module", params=[Host("ENVOY"), Host("OLDEST_ENVOY", holds=False)], ids=str)
def mesh(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("tls")
    ours, theirs = Certificate(folder / "ours"), Certificate(folder / "theirs")
    it = SimpleNamespace(
        billing=Certificate(folder / "billing", BILLING, ours),
        other=Certificate(folder / "other", BILLING + "2", ours),
        impostor=Certificate(folder / "impostor", BILLING, theirs),
        pinned=Certificate(folder / "pinned", "urn:self"),
        strict=free_port(),
        lax=free_port(),
        waypoint=free_port(),
    )
    clients = [
        {"id": "billing", "certificate": {"uri": BILLING}, "roles": ["read"]},
        {"id": "pinned", "certificate": {"sha256": it.pinned.sha256}},
    ]

    def front(plain):
        lax = tls_listener(plain, it.lax, ours, trust_chain_verification="ACCEPT_UNTRUSTED")
        return [tls_listener(plain, it.strict, ours), lax, *tunnel(plain, it.waypoint, ours)]

    options = {
        "front": front,
        "clusters": {"internal": INTERNAL},
        "manager": {"access_log": [AUDIT_LOG]},
        "workers": 2,
    }
    it.config = service(clients=clients)
    envoy = Envoy(it.config, request.param, **options)
    bootstrap = json.loads((envoy.folder / "envoy.yaml").read_text())
    internal = {"@type": TYPES + "bootstrap.internal_listener.v3.InternalListener"}
    bootstrap["bootstrap_extensions"] = [{"name": "internal", "typed_config": internal}]
    (envoy.folder / "envoy.yaml").write_text(json.dumps(bootstrap))
    with envoy as it.envoy:
        yield it


def who(answer):
    return answer and (answer.get("error") or claims(answer["access_token"])["sub"])


@pytest.mark.parametrize("way", ["strict", "waypoint"])
def test_a_spiffe_id_gets_a_token_with_no_secret_and_nothing_else_does(mesh, way):
    port, forged = (
        getattr(mesh, way),
        {"x-forwarded-client-cert": f"URI={BILLING}", "io.istio.peer_principal": BILLING},
    )
    answer = Caller(mesh.billing).post(port, "/token", f"{GRANT}&scope=read")
    assert (who(answer), answer["scope"]) == ("billing", "read")
    assert Caller(mesh.billing).post(port, "/introspect", f"token={answer['access_token']}")[
        "active"
    ]
    strangers = [
        Caller(it).post(port, "/token", f"{GRANT}&client_id=billing", forged)
        for it in (mesh.other, None, mesh.impostor)
    ]
    assert list(map(who, strangers)) == ["invalid_client", "invalid_client", None]
    assert mesh.envoy.post("/token", GRANT, client=None, headers=forged).status == 401
    eventually(
        lambda: (
            '"client":"billing","user":null,"grant":"client_credentials","requested_scope":"read","granted_scope":"read","outcome":"issued","unit":"milliseconds","client_auth":"certificate"}'
            in mesh.envoy.log
        )
    )
    assert mesh.envoy.counter("token.client_auth.certificate") > 0


def test_a_resumed_tls_session_is_still_its_client(mesh):
    caller = Caller(mesh.billing, resumes=True)
    assert [who(caller.post(mesh.strict, "/token", GRANT)) for _ in range(4)] == ["billing"] * 4
    assert caller.has_resumed


def test_a_listener_that_takes_any_certificate_serves_pins_and_a_new_envoy_tells_the_rest(mesh):
    assert who(Caller(mesh.pinned).post(mesh.lax, "/token", GRANT)) == "pinned"
    assert who(Caller(mesh.billing).post(mesh.lax, "/token", GRANT)) == "billing"
    impostor = Caller(mesh.impostor, resumes=True)
    # The manual warns that an older Envoy gives the filter no way to tell.
    expected = "invalid_client" if mesh.envoy.host.binary == "ENVOY" else "billing"
    assert [who(impostor.post(mesh.lax, "/token", GRANT)) for _ in range(3)] == [expected] * 3


def test_where_the_listener_does_not_validate_no_envoy_takes_an_impostors_name(mesh):
    assert "listener_validates: this is unset" in mesh.envoy.log
    mesh.envoy.update(mesh.config | {"listener_validates": False})
    try:
        eventually(
            lambda: who(Caller(mesh.impostor).post(mesh.lax, "/token", GRANT)) == "invalid_client"
        )
        assert who(Caller(mesh.pinned).post(mesh.lax, "/token", GRANT)) == "pinned"
        expected = "billing" if mesh.envoy.host.binary == "ENVOY" else "invalid_client"
        assert who(Caller(mesh.billing).post(mesh.lax, "/token", GRANT)) == expected
    finally:
        mesh.envoy.update(mesh.config)


def fleet_config(issuer=ISSUER):
    config = service(
        issuer=issuer,
        store={"type": "etcd", "cluster": "etcd"},
        response={"expires_in": {"unit": "seconds"}},
        token={"refresh": {}, "audience": "orders"},
        trusted_issuers={
            "cluster": {
                "issuer": "https://kubernetes.default.svc",
                "jwks": {"cluster": "kube", "url": "https://kube/openid/v1/jwks"},
            }
        },
        clients=[
            {"id": "app", "secret": SECRET},
            {"id": "partner", "jwks": jwks("RS256", "ES384"), "roles": ["read"]},
            {
                "id": "job",
                "federated": {"issuer": "cluster", "subject": "system:serviceaccount:shop:job"},
            },
            {
                "id": "orders",
                "secret": SECRET,
                "roles": ["read"],
                "exchange": {"from": "self"},
                "token": {"audience": "stock"},
            },
        ],
    )
    config["endpoints"][0]["grants"] = ["client_credentials", "password", "refresh_token", EXCHANGE]
    config["endpoints"].append(
        {
            "path": "/stock/**",
            "mode": "guard",
            "audience": "stock",
            "cache": "0s",
            "forward": {"headers": {"x-act": "act"}},
        }
    )
    return config


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    kube = Upstream(tmp_path_factory.mktemp("kube") / "kube.sock")
    with Etcd() as etcd:
        clusters = {"etcd": etcd.port, "kube": kube.server_address}
        one = Envoy(fleet_config(), clusters=clusters)
        config = fleet_config(f"http://127.0.0.1:{one.port}")
        one.reconfigure(config)
        with one, Envoy(config, Host("OLDEST_ENVOY", holds=False), clusters=clusters) as other:
            yield one, other, kube
    kube.stop()


def test_authlibs_assertion_works_once_across_the_fleet(fleet, monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    one, other, _ = fleet
    url, sent = f"http://127.0.0.1:{one.port}/token", []
    client = OAuth2Session(
        "partner",
        pem("RS256"),
        token_endpoint_auth_method=PrivateKeyJWT(url),
        scope="read",
    )
    client.hooks["response"].append(lambda response, **_: sent.append(response.request.body))
    assert who(client.fetch_token(url, grant_type="client_credentials")) == "partner"
    assert [it.post("/token", sent[0], client=None).error for it in (one, other)] == [
        (401, "invalid_client")
    ] * 2


def test_a_service_accounts_token_works_through_a_rotation_of_the_clusters_keys(fleet):
    one, other, kube = fleet

    def login(algorithm):
        now = int(time.time())
        token = signed(
            algorithm, {"typ": None}, iss="https://kubernetes.default.svc", sub="system:serviceaccount:shop:job",
            aud=[f"http://127.0.0.1:{one.port}"], iat=now, nbf=now, **{"kubernetes.io": {"namespace": "shop"}},
        )  # fmt: skip
        return who(
            other.post(
                "/token",
                f"{GRANT}&client_assertion_type={JWT_BEARER}&client_assertion={token}",
                client=None,
            ).json
        )

    kube.answer = Answer(jwks("RS256"))
    assert [login("RS256"), login("RS256")] == ["job", "job"]
    kube.answer = Answer(jwks("ES256"))
    assert [login("ES256"), login("RS256")] == ["job", "invalid_client"]
    kube.answer = Answer(status=503)
    assert login("ES256") == "job"


def test_an_exchanged_token_passes_the_next_guard_until_the_login_is_revoked(fleet):
    one, other, _ = fleet
    login = one.token(scope="read write", user="ada").json["access_token"]
    form = {
        "grant_type": EXCHANGE,
        "subject_token": login,
        "subject_token_type": "urn:ietf:params:oauth:token-type:access_token",
    }
    traded = other.post("/token", form, client="orders").json
    assert (traded["scope"], other.counter("token.exchanged")) == ("read", 1)
    assert [one.call("/stock", it).status for it in (login, traded["access_token"])] == [401, 200]
    assert one.upstream.seen[-1].headers["x-act"] == '{"sub":"orders"}'
    other.post("/revoke", {"token": login})
    assert one.call("/stock", traded["access_token"]).status == 401


def test_render_vouches_for_the_listeners_that_istio_itself_sets_up():
    config = service(clients=[{"id": "billing", "certificate": {"uri": BILLING}}])
    for proxy, expected in [("sidecar", True), ("waypoint", True), ("ingress", None)]:
        [plugin] = manifests("wasmplugin", config, "--proxy", proxy)
        assert plugin["spec"]["pluginConfig"].get("listener_validates") is expected


def test_explain_knows_proofs_exchange_and_users_kept_elsewhere():
    config = fleet_config() | {
        "user_service": {
            "cluster": "users",
            "url": "http://users/",
            "headers": {"x-key": {"env": "UNSET"}},
        }
    }

    def explain(*flags):
        return tokenwright(
            "explain", "-", "--path", "/token", "--client", *flags, config=config
        ).stdout

    assert "proof      private_key_jwt" in explain("partner") and "Response 200" in explain("job")
    traded = explain("orders", "--user", "ada", "--exchange", "read write")
    assert '"issued_token_type"' in traded and 'granted    "read"' in traded
    assert "Response 200" in explain("app", "--user", "bo", "--scope", "x")
    assert "invalid_scope" in explain("app", "--user", "bo", "--scope", "x", "--roles", "y")
