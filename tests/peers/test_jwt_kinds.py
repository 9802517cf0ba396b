"""Every kind of JWT that each server signs, offered at a guard, at exchange and as an assertion.

The clients there have our issuer as their id. So each kind has the audience that all three want, and
only its kind can keep it out.
"""

import jwt
import pytest

from flows import ACCESS_TOKEN, CALLBACK, EXCHANGE, JWT_BEARER, UMA, Browser, Client
from harness import NEWEST, SECRET, Envoy, Host, basic, eventually, issuing, private_key, send
from harness.configs import ISSUER
from harness.dpop import for_login
from realms import audience_mapper, client, client_of, create_realm
from servers import KEYCLOAK_URL, NodeServer, post

PLACES = {"guard", "exchange", "assertion"}
LAB = "/realms/lab/protocol/openid-connect"


def trusting(issuer, subject):
    return issuing(
        trusted_issuers={"sso": issuer},
        clients=[
            {"id": "app", "secret": SECRET, "exchange": {"from": "sso", "audience": ISSUER}},
            {"id": "job", "federated": {"issuer": "sso", "subject": subject}},
        ],
        endpoints=[
            {"path": "/token", "mode": "issue", "grants": ["client_credentials", EXCHANGE]},
            {"path": "/api", "mode": "guard", "issuers": "sso"},
        ],
    )


def places_that_take(envoy, token):
    exchange = {"grant_type": EXCHANGE, "subject_token": token, "subject_token_type": ACCESS_TOKEN}
    login = {"client_assertion_type": JWT_BEARER, "client_assertion": token}
    answers = {
        "guard": envoy.call("/api", token),
        "exchange": envoy.post("/token", exchange),
        "assertion": envoy.post("/token", {"grant_type": "client_credentials", **login}, None),
    }
    assert all(it.status in (200, 400, 401) for it in answers.values()), answers
    return {place for place, it in answers.items() if it.status == 200}


def taken(envoy, tokens):
    found = {kind: places_that_take(envoy, token) for kind, token in tokens.items()}
    return {kind: places for kind, places in found.items() if places}


def everywhere(*kinds):
    return dict.fromkeys(kinds, PLACES)


def user_info(port, path, tokens):
    headers = {"authorization": f"Bearer {tokens['access_token']}"}
    return send(port, "GET", path, headers.items()).body.decode()


def authorization_responses(app, with_token):
    """JARM. The first takes no login."""
    kinds = {"error": {"prompt": "none"}, "code": {}, "token": with_token}
    return {
        f"authorization response with {name}": app.authorize(response_mode="jwt", **query)[
            "response"
        ]
        for name, query in kinds.items()
    }


@pytest.fixture(scope="module")
def keycloak_tokens(keycloak, logouts):
    url, logout_tokens = logouts
    for_us = {"protocolMappers": [audience_mapper(ISSUER)]}
    signs = {"user.info.response.signature.alg": "RS256", "backchannel.logout.url": url}
    create_realm(keycloak, "lab", [
        client(ISSUER, signs, authorizationServicesEnabled=True, id="us", **for_us),
        client("typed", {"access.token.header.type.rfc9068": "true"}, **for_us),
        client("light", {"client.use.lightweight.access.token.enabled": "true"}, **for_us),
        client("stranger"),
    ])  # fmt: skip
    keycloak.admin("POST", "/lab/clients/us/authz/resource-server/resource", {"name": "orders"})
    permissive = {"policyEnforcementMode": "PERMISSIVE", "decisionStrategy": "UNANIMOUS"}
    keycloak.admin("PUT", "/lab/clients/us/authz/resource-server", permissive)

    app, browser = client_of(keycloak, "lab", ISSUER), Browser(keycloak.port, "ada")
    login = app.code_flow(browser, nonce="n").json
    as_ada = {"authorization": f"Bearer {login['access_token']}"}
    asked = {"grant_type": UMA, "audience": ISSUER, "permission": "orders"}
    uma = post(keycloak.port, f"{LAB}/token", asked, as_ada)
    assert uma.status == 200, uma.body
    registration = keycloak.admin("POST", "/lab/clients/us/registration-access-token")
    ended = app.password(scope="openid").json
    keycloak.admin("DELETE", f"/lab/sessions/{ended['session_state']}")
    tokens = {
        "access": login["access_token"],
        "permission": uma.json["access_token"],
        "bound": app.password(headers=for_login(app.token_url)).json["access_token"],
        "ID with a nonce": login["id_token"],
        "ID": app.password(scope="openid").json["id_token"],
        "refresh": login["refresh_token"],
        "offline": app.password(scope="offline_access").json["refresh_token"],
        "user info": user_info(keycloak.port, f"{LAB}/userinfo", login),
        "logout": eventually(lambda: logout_tokens).pop(),
        "identity cookie": browser.cookies["KEYCLOAK_IDENTITY"],
        "initial access": keycloak.admin("POST", "/lab/clients-initial-access", {})["token"],
        "registration access": registration["registrationAccessToken"],
        **authorization_responses(app, {"response_type": "token", "nonce": "n"}),
        **{
            name: client_of(keycloak, "lab", name).password().json["access_token"]
            for name in ("typed", "light", "stranger")
        },
    }
    assert all(jwt.get_unverified_header(it)["alg"] for it in tokens.values())
    return tokens


@pytest.mark.parametrize("kind", [NEWEST, Host("OLDEST_ENVOY", holds=False)], ids=str)
def test_of_keycloaks_jwts_only_the_right_ones_pass(keycloak, keycloak_tokens, kind):
    def at(path):
        return {"cluster": "sso", "url": f"{KEYCLOAK_URL}{LAB}/{path}", "timeout": "10s"}

    issuer = {"issuer": f"{KEYCLOAK_URL}/realms/lab", "jwks": at("certs")}
    asks = {
        "introspection": at("token/introspect") | {"client_id": ISSUER, "client_secret": SECRET}
    }
    usual = everywhere("access", "permission", "typed")
    # An assertion is never introspected, and a lightweight token has no subject without that.
    asked = dict.fromkeys([*usual, "light"], {"guard", "exchange"})
    with Envoy(trusting(issuer, "lab-ada"), kind, clusters={"sso": keycloak.port}) as envoy:
        assert taken(envoy, keycloak_tokens) == usual
        for settings, expected in [
            (issuer | {"jwt_type": "at+jwt"}, everywhere("typed")),
            (issuer | {"jwt_type": "id"}, usual | everywhere("ID", "ID with a nonce")),
            (issuer | asks, asked | usual),
        ]:
            envoy.update(trusting(settings, "lab-ada"))
            assert taken(envoy, keycloak_tokens) == expected, settings

        config = trusting({"issuer": issuer["issuer"]} | asks, "lab-ada")
        envoy.update(config | {"clients": config["clients"][:1]})
        assert taken(envoy, keycloak_tokens) == asked


@pytest.fixture(scope="module")
def provider(logouts):
    def private_jwk(algorithm):
        jwk = jwt.get_algorithm_by_name(algorithm).to_jwk(private_key(algorithm), as_dict=True)
        return {name: value for name, value in jwk.items() if name != "key_ops"}

    app = {
        "client_id": ISSUER, "client_secret": SECRET, "token_endpoint_auth_method": "client_secret_post",
        "redirect_uris": [CALLBACK], "response_types": ["code", "code id_token", "id_token"],
        "grant_types": ["authorization_code", "implicit", "refresh_token"],
        "userinfo_signed_response_alg": "RS256", "introspection_signed_response_alg": "RS256",
        "backchannel_logout_uri": logouts[0],
    }  # fmt: skip
    gateway = {"client_id": "gateway", "client_secret": SECRET, "response_types": []}
    clients = [app, gateway | {"grant_types": ["client_credentials"]}]
    keys = [private_jwk("RS256"), private_jwk("EdDSA") | {"alg": "Ed25519"}]
    with NodeServer("provider.js", clients=clients, keys=keys, audience=ISSUER) as server:
        yield server


@pytest.fixture(scope="module")
def provider_tokens(provider, logouts):
    app = Client(provider.port, "", ISSUER)

    def access(resource, headers=None):
        flow = app.code_flow(headers=headers, scope="read", resource=resource)
        return flow.json["access_token"]

    login, leaving = app.code_flow(nonce="n").json, Browser(provider.port, "ada")
    as_jwt = {"accept": "application/token-introspection+jwt"}
    app.code_flow(leaving)
    leaving.answers["logout"] = "yes"
    leaving.visit("/session/end")
    tokens = {
        "access": access("urn:RS256"),
        "access by Ed25519": access("urn:Ed25519"),
        "bound": access("urn:RS256", for_login(app.token_url)),
        "ID with a nonce": login["id_token"],
        "ID beside a code": app.authorize(response_type="code id_token", nonce="n")["id_token"],
        "ID": app.code_flow().json["id_token"],
        "user info": user_info(provider.port, "/me", login),
        "introspection": app.post("/token/introspection", as_jwt, token=access("urn:opaque")).body.decode(),
        "logout": eventually(lambda: logouts[1]).pop(),
        **authorization_responses(app, {"response_type": "id_token", "nonce": "n"}),
    }  # fmt: skip
    assert all(jwt.get_unverified_header(it)["alg"] for it in tokens.values())
    return tokens


def test_of_oidc_providers_jwts_only_the_right_ones_pass(provider, provider_tokens):
    issuer = {"issuer": provider.url, "jwks": {"cluster": "sso", "url": f"{provider.url}/jwks"}}
    access = everywhere("access", "access by Ed25519")
    # Nothing tells these two from an access token without a scope, which is why `check` warns.
    unmarked = everywhere("ID", "user info")
    marked = everywhere("ID with a nonce", "ID beside a code")
    with Envoy(trusting(issuer, "ada"), clusters={"sso": provider.port}) as envoy:
        assert taken(envoy, provider_tokens) == access | unmarked
        for jwt_type, expected in [("at+jwt", access), ("id", access | unmarked | marked)]:
            envoy.update(trusting(issuer | {"jwt_type": jwt_type}, "ada"))
            assert taken(envoy, provider_tokens) == expected, jwt_type


def test_introspection_passes_only_its_access_tokens_and_our_own_mistake_is_logged(
    provider, provider_tokens
):
    def config(**changes):
        ask = {"cluster": "sso", "url": f"{provider.url}/token/introspection"}
        ask |= {"client_id": "gateway", "client_secret": SECRET} | changes
        whole = trusting({"issuer": provider.url, "introspection": ask}, "ada")
        return whole | {"clients": whole["clients"][:1]}

    form = {"grant_type": "client_credentials", "resource": "urn:opaque"}
    opaque = post(provider.port, "/token", form, {"authorization": basic("gateway", SECRET)})
    opaque = opaque.json["access_token"]
    with Envoy(config(), clusters={"sso": provider.port}) as envoy:
        assert envoy.call("/api", opaque).status == 200
        assert envoy.call("/api", provider_tokens["access"]).error == (401, "invalid_token")
        assert "[error]" not in envoy.log

        # Its introspection does not say that this is a refresh token.
        refresh = Client(provider.port, "", ISSUER).code_flow().json["refresh_token"]
        assert envoy.call("/api", refresh).status == 200
        envoy.update(config(untyped="refuse"))
        assert [envoy.call("/api", it).status for it in (refresh, opaque)] == [401, 200]

        envoy.update(config(url=f"{provider.url}/token"))
        assert envoy.call("/api", opaque).status == 503
        eventually(lambda: "introspection: it answered 400 invalid_request" in envoy.log)
