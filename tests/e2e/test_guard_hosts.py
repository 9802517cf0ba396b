"""Guards as `render` places them, and the command's other words on them."""

import functools
import json
import time

import pytest

from harness import (
    Envoy,
    EnvoyGateway,
    Etcd,
    IstioSidecar,
    jwks,
    manifests,
    pem,
    service,
    tokenwright,
)
from harness.configs import ISSUER
from harness.control_planes import http_filter, jwt_authn

GUARD = {
    "path": "/orders/**",
    "mode": "guard",
    "cache": "500ms",
    "require": [{"methods": "GET", "any_scope": "read"}, {"all_scopes": "write"}],
    "forward": {"token": "jwt", "headers": {"x-user": "sub"}},
}
CONFIG = service(
    keys=[{"id": "ES256", "algorithm": "ES256", "key": pem("ES256")}], token={"format": "opaque"}
)
CONFIG["endpoints"] += [GUARD, {"path": "/orders/login", "mode": "issue"}]
VERIFIER = jwt_authn(
    ISSUER, jwks("ES256"), claim_to_headers=[{"header_name": "x-verified", "claim_name": "sub"}]
)
BLOCKED = {
    "permissions": [{"header": {"name": "x-blocked", "present_match": True}}],
    "principals": [{"any": True}],
}
RBAC = http_filter(
    "rbac", "rbac.v3.RBAC", rules={"action": "DENY", "policies": {"blocked": BLOCKED}}
)
SSO = {"issuer": "https://sso.test", "jwks": {"cluster": "sso", "url": "https://sso.test/certs"}}
KINDS = {
    "wasmplugin": IstioSidecar,
    "trafficextension": functools.partial(IstioSidecar, target="trafficextension"),
    "envoyfilter": functools.partial(IstioSidecar, target="envoyfilter"),
    "envoy-gateway": EnvoyGateway,
}


FLEET = CONFIG | {"store": {"type": "etcd", "cluster": "families"}}


@pytest.fixture(scope="module")
def replica():
    with Etcd() as etcd, Envoy(FLEET, clusters={"families": etcd.port}) as envoy:
        yield envoy, ["--etcd", f"127.0.0.1:{etcd.port}"]


@pytest.mark.parametrize("kind", ["trafficextension", "envoyfilter", "envoy-gateway"])
def test_an_opaque_token_passes_jwt_authn_until_another_replica_revokes_it(kind, replica):
    other, flags = replica
    with KINDS[kind](FLEET, render=flags, policies=[VERIFIER, RBAC]) as one:
        token = one.token("/orders/login", "read", "ada").json["access_token"]
        assert one.call("/orders/7", token, headers={"x-user": "root"}).status == 200
        headers = one.upstream.seen[-1].headers
        assert (headers["x-user"], headers["x-verified"]) == ("ada", "ada")
        # Logins stay behind the host's authorization, even inside the guarded tree.
        for path in ("/token", "/orders/login"):
            assert one.token(path, headers={"x-blocked": "1"}).status == 403
        assert other.post("/revoke", {"token": token}).status == 200
        time.sleep(0.5)
        assert one.call("/orders/7", token).error == (401, "invalid_token")


@pytest.mark.parametrize(
    "options", [{}, {"target": "envoyfilter", "render": ["--pull"]}], ids=["wasmplugin", "pulled"]
)
def test_istios_two_copies_share_the_memory_store(options):
    with IstioSidecar(CONFIG, policies=[VERIFIER], **options) as envoy:
        token = envoy.token(scope="read").json["access_token"]
        assert envoy.call("/orders", token).status == 200
        envoy.post("/revoke", {"token": token})
        assert envoy.call("/orders", token).status == 401
        assert envoy.counter("orders.allowed") == 1


@pytest.mark.parametrize(
    "endpoints, order, warns",
    [
        ([GUARD], ["wasm", "jwt_authn", "rbac"], False),
        (CONFIG["endpoints"], ["rbac", "wasm", "jwt_authn"], True),
        ([CONFIG["endpoints"][0], GUARD | {"forward": {}}], ["jwt_authn", "rbac", "wasm"], False),
    ],
)
def test_envoy_gateway_moves_its_jwt_check_only_where_it_must_and_says_so(endpoints, order, warns):
    config = CONFIG | {"endpoints": endpoints}
    assert EnvoyGateway.order(order, manifests("envoy-gateway", config)[0]) == order
    assert (
        "JWT claims" in tokenwright("render", "envoy-gateway", "-", config=config).stderr
    ) == warns


@pytest.mark.parametrize("target", ["envoy", *KINDS])
def test_render_makes_the_clusters_of_trusted_issuers(target):
    config = {
        "trusted_issuers": {"sso": SSO},
        "endpoints": [{"path": "/**", "mode": "guard", "audience": "a", "issuers": "sso"}],
    }
    flags = ["--upstream", "127.0.0.1:1"] if target == "envoy" else []

    def rendered(*more):
        return json.dumps(manifests(target, config, *flags, *more))

    assert "UpstreamTlsContext" in rendered()
    assert "UpstreamTlsContext" not in rendered("--cluster", "sso=")
    assert "10.1.2.3" in rendered("--cluster", "sso=10.1.2.3:80")


def test_explain_follows_a_token_to_the_api():
    def explain(*flags, config=CONFIG):
        return tokenwright(
            "explain", "-", "--path", "/orders/7", "--client", "app", *flags, config=config
        ).stdout

    assert explain("--user", "ada", "--scope", "read").endswith(
        "The call passes.\n  x-user: ada\n  authorization: Bearer <JWT>\n"
    )
    refused = explain("--scope", "read", "--method", "delete")
    assert 'DELETE     all of "write"' in refused and "Response 403" in refused
    elsewhere = CONFIG | {"endpoints": [CONFIG["endpoints"][0], GUARD | {"audience": "orders"}]}
    assert "Response 401" in explain("--scope", "read", config=elsewhere)
    assert "gets 403" in explain("--scope", "write", config=CONFIG | {"endpoints": [GUARD]})


def test_diff_names_those_whom_a_stricter_rule_stops(tmp_path):
    clients = [
        *CONFIG["clients"],
        {"id": "root", "secret": "s", "roles": ["read", "write", "admin"]},
    ]
    for name, scope in [("old", "write"), ("new", "admin")]:
        guard = GUARD | {"require": [GUARD["require"][0], {"all_scopes": scope}]}
        (tmp_path / name).write_text(
            json.dumps(CONFIG | {"clients": clients, "endpoints": [guard]})
        )
    report = json.loads(tokenwright("diff", "--json", tmp_path / "old", tmp_path / "new").stdout)
    groups = report["affected"]
    [stopped] = [it for it in groups if it["clients"]]
    assert (stopped["clients"], stopped["users"], stopped["changes"][0]["after"]) == (
        ["app"],
        ["ada"],
        "GET",
    )
