"""DPoP with openid-client as the client, and with Keycloak as the issuer."""

import pytest

from harness import NEWEST, SECRET, Envoy, Host, service
from harness.dpop import for_call, for_login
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


def test_a_guard_passes_keycloaks_bound_token_with_its_proof_and_not_without(keycloak):
    create_realm(keycloak, "bound", [client("app", protocolMappers=[audience_mapper("app")])])
    app, issuer = client_of(keycloak, "bound", "app"), f"{KEYCLOAK_URL}/realms/bound"
    tokens = app.password(headers=for_login(app.token_url)).json
    assert tokens["token_type"] == "DPoP"
    base = f"{issuer}/protocol/openid-connect"
    ways = {
        "jwks": {"url": f"{base}/certs"},
        "introspection": {
            "url": f"{base}/token/introspect",
            "client_id": "app",
            "client_secret": SECRET,
        },
    }
    guard = {"path": "/api", "mode": "guard", "issuers": "sso", "audience": "app"}
    for way, server in ways.items():
        sso = {"issuer": issuer, way: server | {"cluster": "sso"}}
        with Envoy(
            {"trusted_issuers": {"sso": sso}, "endpoints": [guard]}, clusters={"sso": keycloak.port}
        ) as envoy:
            token = tokens["access_token"]
            assert envoy.send("GET", "/api", for_call(token)).status == 200, way
            assert envoy.call("/api", token).status == 401
            assert envoy.send("GET", "/api", for_call(token, algorithm="ES384")).status == 401
            assert envoy.send("GET", "/api", for_call(tokens["refresh_token"])).status == 401
