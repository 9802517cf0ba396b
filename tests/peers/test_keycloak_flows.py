"""Through `rewrite` with no changes configured, each of Keycloak's flows gives what it gives directly."""

import json
import secrets
import time

import pytest

from flows import DEVICE, JWT_BEARER, UMA, unverified
from harness import NEWEST, SECRET, Envoy, Host, basic, jwks, signed
from harness.dpop import for_login
from realms import client, client_of, create_realm
from servers import KEYCLOAK_URL, post

TOKEN = "/realms/flows/protocol/openid-connect/token"
# RFC 6749's unit is the one setting that it takes to change nothing.
CONFIG = {
    "response": {"expires_in": {"unit": "seconds"}},
    "endpoints": [{"path": TOKEN, "mode": "rewrite"}],
}
UNIQUE = {"exp", "iat", "jti", "sid", "at_hash", "auth_time", "session_state"}


@pytest.fixture(scope="module", params=[NEWEST, Host("OLDEST_ENVOY", holds=False)], ids=str)
def envoy(request, keycloak, realm):
    with Envoy(CONFIG, request.param, clusters={"upstream": keycloak.port}) as envoy:
        yield envoy


@pytest.fixture(scope="module")
def realm(keycloak):
    keys = {"keys": [key | {"use": "sig", "alg": "RS256"} for key in jwks("RS256")["keys"]]}
    own_keys = {"use.jwks.string": "true", "jwks.string": json.dumps(keys)}
    create_realm(keycloak, "flows", scopes=["read"], clients=[
        client("app", authorizationServicesEnabled=True, id="flows-app"),
        client("signer", own_keys, clientAuthenticatorType="client-jwt"),
    ])  # fmt: skip
    server = "/flows/clients/flows-app/authz/resource-server"
    keycloak.admin(
        "PUT", server, {"policyEnforcementMode": "PERMISSIVE", "decisionStrategy": "UNANIMOUS"}
    )
    for name in ("orders", "stock"):
        keycloak.admin("POST", f"{server}/resource", {"name": name})


def by_basic(app, secret=SECRET):
    form = {"grant_type": "client_credentials", "scope": "read"}
    return post(app.port, TOKEN, form, {"authorization": basic("app", secret)})


def by_assertion(app):
    audience = f"{KEYCLOAK_URL}/realms/flows"
    claims = {"iss": "signer", "sub": "signer", "aud": audience, "jti": secrets.token_hex()}
    form = {
        "client_assertion_type": JWT_BEARER,
        "client_assertion": signed("RS256", iat=int(time.time()), **claims),
    }
    return post(app.port, TOKEN, {"grant_type": "client_credentials", **form})


def uma(app, response_mode=None):
    form = [("grant_type", UMA), ("audience", "app"), ("response_mode", response_mode)]
    form += [("permission", "orders"), ("permission", "stock")]
    token = app.password().json["access_token"]
    return post(app.port, TOKEN, form, {"authorization": f"Bearer {token}"})


def bound(app):
    return app.password(headers=for_login(app.token_url))


def device_pending(app):
    return app.grant(DEVICE, device_code=app.post("/auth/device").json["device_code"])


FLOWS = {
    "secret in Basic": (200, by_basic),
    "secret in the body": (200, lambda app: app.grant("client_credentials")),
    "wrong secret": (401, lambda app: by_basic(app, "wrong")),
    "assertion": (200, by_assertion),
    "password": (200, lambda app: app.password(scope="openid read")),
    "unknown scope": (400, lambda app: app.password(scope="root")),
    "code with PKCE": (200, lambda app: app.code_flow(nonce="n")),
    "refresh": (200, lambda app: app.refresh(app.password(scope="openid").json)),
    "offline": (200, lambda app: app.refresh(app.password(scope="offline_access").json)),
    "device": (200, lambda app: app.device_flow()),
    "device, too early": (400, device_pending),
    "exchange": (200, lambda app: app.exchange(app.password().json["access_token"], scope="read")),
    "UMA token": (200, uma),
    "UMA decision": (200, lambda app: uma(app, "decision")),
    "UMA permissions": (200, lambda app: uma(app, "permissions")),
    "DPoP": (200, bound),
    "DPoP refresh": (200, lambda app: app.refresh(bound(app).json, for_login(app.token_url))),
}


def comparable(value, name=None):
    """Tokens become their claims, and what differs at each login goes. The fields keep their order."""
    if isinstance(value, dict):
        return [(key, key in UNIQUE or comparable(it, key)) for key, it in value.items()]
    if isinstance(value, list):
        return sorted(map(comparable, value), key=str)
    if name in ("access_token", "refresh_token", "id_token"):
        return comparable(unverified(value))
    if name in ("expires_in", "refresh_expires_in"):
        return round(value, -1)
    return sorted(value.split()) if name == "scope" else value


@pytest.mark.parametrize("name", FLOWS)
def test_a_flow_gives_the_same_answer(keycloak, envoy, name):
    status, flow = FLOWS[name]
    direct, rewritten = (flow(client_of(it, "flows", "app")) for it in (keycloak, envoy))
    assert (direct.status, rewritten.status) == (status, status), direct.body
    assert comparable(rewritten.json) == comparable(direct.json)
