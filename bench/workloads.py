"""The configurations under test, and the requests and answers that go with them."""

from collections.abc import Callable
from typing import Any

import argon2
import jwt

from harness import SECRET, issuing, pem, private_key, wasm_filter
from measure import Load, Sample, post

Json = dict[str, Any]
Contestant = Callable[[float], Sample]

ALGORITHMS = ["HS256", "ES256", "EdDSA", "RS256"]
CAPACITY = 100_000
MANY_TOKENS = 20_000
PROOFS_PER_TURN = 3000  # more than a turn can send
FLOOD_SECONDS = 1.5  # long enough for several hashes
ISSUER = issuing()["issuer"]
LOGIN = f"grant_type=password&username=ada&password={SECRET}&scope=read"

# The size and shape of Keycloak's answer to client_credentials.
UPSTREAM_TOKEN = jwt.encode({"scope": "read", "more": "x" * 380}, pem("RS256"), "RS256")
UPSTREAM = {
    "access_token": UPSTREAM_TOKEN,
    "expires_in": 300,
    "refresh_expires_in": 0,
    "token_type": "Bearer",
    "not-before-policy": 0,
    "scope": "read",
}
RESHAPED = {
    "accessToken": UPSTREAM_TOKEN,
    "expires_in": 300_000,
    "refresh_expires_in": 0,
    "token_type": "Bearer",
    "scope": "read",
}
SHAPE = {
    "access_token": {"name": "accessToken"},
    "expires_in": {"unit": "milliseconds"},
    "drop": ["not-before-policy"],
}
JWT_BEARER = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer"
USUAL_ENDPOINTS = [
    {"path": "/oauth/token", "mode": "issue"},
    {"path": "/.well-known/jwks.json", "mode": "jwks"},
    {"path": "/legacy/token", "mode": "rewrite"},
]
GUARD: Json = {
    "path": "/guarded/**",
    "mode": "guard",
    "require": [{"any_scope": "read"}],
    "forward": {"headers": {"x-user": "sub"}},
}
ENDINGS: Json = {
    "token": {"max_logins": 1},
    "clients": [issuing()["clients"][0] | {"can_revoke_all": True}],
}


def with_clients(count: int) -> Json:
    others = (
        {"id": f"client-{n}", "secret": f"secret-{n}", "roles": ["read", "write"]}
        for n in range(count - 1)
    )
    config: Json = issuing(clients=[*others, *issuing()["clients"]])
    return config


def main_config() -> Json:
    return with_clients(10) | {
        "keys": [{"id": name, "algorithm": name, "key": pem(name)} for name in ALGORITHMS],
        "users": [
            {"name": "ada", "password": {"hash": argon2.PasswordHasher(2, 19456, 1).hash(SECRET)}}
        ],
        "endpoints": [
            *({"path": f"/{name}", "mode": "issue", "token": {"key": name}} for name in ALGORITHMS),
            {"path": "/reshape", "mode": "rewrite", "enforce_scope": False, "response": SHAPE},
            {"path": "/enforce", "mode": "rewrite", "response": SHAPE},
            {"path": "/kept", "mode": "rewrite", "response": SHAPE, "upstream": {"reuse": "10m"}},
            {"path": "/again", "mode": "issue", "token": {"key": "RS256", "reuse": "10m"}},
            GUARD,
        ],
    }


def is_signed(algorithm: str) -> Callable[[Json], bool]:
    key = pem(algorithm) if algorithm == "HS256" else private_key(algorithm).public_key()
    return lambda body: (
        jwt.decode(body["access_token"], key, [algorithm], audience=ISSUER)["scope"] == "read"
    )


def reusing(path: str) -> Any:
    endpoint = {
        "path": path,
        "mode": "rewrite",
        "upstream": {"reuse": "10m", "always_granted": ["email", "profile"]},
    }
    return wasm_filter(issuing(endpoints=[endpoint]))


def api_call(token: str, proof: str | None = None) -> str:
    credentials = f"DPoP {token}\r\ndpop: {proof}" if proof else f"Bearer {token}"
    return f"GET /guarded/orders HTTP/1.1\r\nhost: bench\r\nauthorization: {credentials}\r\n\r\n"


def proxying(envoy: Any) -> Contestant:
    return Load(envoy, post("/api/items"), check=UPSTREAM.__eq__)


def reshaping(envoy: Any, path: str) -> Contestant:
    return Load(envoy, post(path), check=RESHAPED.__eq__)


def issuing_at(envoy: Any, algorithm: str, connections: int = 32) -> Contestant:
    return Load(envoy, post(f"/{algorithm}"), check=is_signed(algorithm), connections=connections)
