"""Bound tokens with openid-client as the client, and with Keycloak as the issuer."""

import pytest

from harness import NEWEST, SECRET, Answer, Envoy, Host, free_port, service
from harness.dpop import for_call, for_login
from harness.tls import Caller, Certificate, tls_listener
from realms import audience_mapper, client, client_of, create_realm
from servers import KEYCLOAK_URL, run_client


@pytest.mark.parametrize("host", [NEWEST, Host("OLDEST_ENVOY", holds=False)], ids=str)
def test_openid_client_logs_in_calls_through_a_guard_and_refreshes(host):
    envoy = Envoy({}, host)
    url = f"http://127.0.0.1:{envoy.port}"
    config = service(issuer=url, token={"refresh": {}, "binding": "dpop"})
    config["clients"].append({"id": "spa", "public": True})
    config["endpoints"] += [
        {"path": "/.well-known/openid-configuration", "mode": "metadata"},
        {"path": "/api/**", "mode": "guard"},
    ]
    envoy.reconfigure(config)
    options = {
        "issuer": url,
        "api": f"{url}/api/a%20b?q=1",
        "user": {"username": "ada", "password": SECRET},
    }
    calls = [200, 200, "dpop invalid_token", "bearer invalid_token"]
    with envoy:
        public = run_client("dpopClient", id="spa", algorithm="ES256", **options)
        assert public == {"type": "dpop", "calls": calls, "stolen": "invalid_grant"}
        confidential = run_client(
            "dpopClient", id="app", secret=SECRET, algorithm="Ed25519", **options
        )
        assert confidential == {"type": "dpop", "calls": calls}


def guard_for(keycloak, realm, way, **options):
    """An Envoy that guards /api, and checks the realm's tokens by "jwks" or "introspection"."""
    issuer = f"{KEYCLOAK_URL}/realms/{realm}"
    base = f"{issuer}/protocol/openid-connect"
    login = {"client_id": "app", "client_secret": SECRET}
    server = (
        {"url": f"{base}/certs"} if way == "jwks" else {"url": f"{base}/token/introspect", **login}
    )
    config = {
        "trusted_issuers": {"sso": {"issuer": issuer, way: server | {"cluster": "sso"}}},
        "endpoints": [{"path": "/api", "mode": "guard", "issuers": "sso", "audience": "app"}],
    }
    return Envoy(config, clusters={"sso": keycloak.port}, **options)


def test_a_guard_passes_keycloaks_dpop_token_with_its_proof_and_not_without(keycloak):
    create_realm(keycloak, "bound", [client("app", protocolMappers=[audience_mapper("app")])])
    app = client_of(keycloak, "bound", "app")
    tokens = app.password(headers=for_login(app.token_url)).json
    assert tokens["token_type"] == "DPoP"
    for way in ("jwks", "introspection"):
        with guard_for(keycloak, "bound", way) as envoy:
            token = tokens["access_token"]
            assert envoy.send("GET", "/api", for_call(token)).status == 200, way
            assert envoy.call("/api", token).status == 401
            assert envoy.send("GET", "/api", for_call(token, algorithm="ES384")).status == 401
            assert envoy.send("GET", "/api", for_call(tokens["refresh_token"])).status == 401


def test_a_guard_passes_keycloaks_certificate_bound_token_only_from_that_certificate(
    keycloak, tmp_path
):
    binds = {"tls.client.certificate.bound.access.tokens": "true"}
    create_realm(keycloak, "mtls", [client("app", binds, protocolMappers=[audience_mapper("app")])])
    own, other = (Caller(Certificate(tmp_path / it, "urn:same", keycloak.authority)) for it in "ab")
    form = f"grant_type=client_credentials&client_id=app&client_secret={SECRET}"
    tokens = own.post(keycloak.tls_port, "/realms/mtls/protocol/openid-connect/token", form)
    bearer, port = {"authorization": f"Bearer {tokens['access_token']}"}, free_port()

    def front(plain):
        return [tls_listener(plain, port, keycloak.authority)]

    for way in ("jwks", "introspection"):
        with guard_for(keycloak, "mtls", way, front=front) as envoy:
            envoy.upstream.answer = Answer({"passed": True})
            assert own.post(port, "/api", "", bearer) == {"passed": True}, way
            refusals = [it.post(port, "/api", "", bearer)["error"] for it in (other, Caller())]
            assert refusals == ["invalid_token"] * 2, way
