"""The servers under test, and the load that each gets."""

import json
import os
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import argon2
import jwt

from harness import (
    BUFFER,
    NEWEST,
    ROOT,
    SECRET,
    Envoy,
    Etcd,
    Host,
    eventually,
    free_port,
    issuing,
    jwks,
    pem,
    private_key,
    rendered_filter,
    send,
    service,
    signed,
    wasm_filter,
)
from harness.control_planes import jwt_authn
from harness.envoy import TYPES
from measure import (
    GRANT,
    LOAD,
    LOAD_CORE,
    SERVER_CORE,
    Load,
    Sample,
    on_core,
    openssl_rsa,
    post,
    running,
)

Json = dict[str, Any]
Contestant = Callable[[float], Sample]

HERE = Path(__file__).parent
ALGORITHMS = ["HS256", "ES256", "EdDSA", "RS256"]
CAPACITY = 100_000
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


class Field:
    """Starts each server when it is first needed, all on one core, and stops them when `stack` closes."""

    def __init__(self, stack: ExitStack) -> None:
        self.stack = stack
        self.upstream = free_port()
        body = json.dumps(UPSTREAM, separators=(",", ":"))
        stack.enter_context(running([LOAD, "serve", str(self.upstream), body], LOAD_CORE))

    def envoy(
        self, filters: list[Json], host: Any = NEWEST, direct: str = "-", **clusters: int
    ) -> Any:
        routes: list[Json] = [
            {
                "match": {"path": path},
                "direct_response": {"status": 200, "body": {"inline_string": body}},
            }
            for path, body in [("/ready", "ready"), ("/direct", direct)]
        ]
        routes.append({"match": {"prefix": "/"}, "route": {"cluster": "upstream"}})
        manager = {
            "route_config": {"virtual_hosts": [{"name": "all", "domains": ["*"], "routes": routes}]}
        }
        options = {
            "filters": filters,
            "manager": manager,
            "clusters": {"upstream": self.upstream} | clusters,
        }
        with on_core(SERVER_CORE):
            return self.stack.enter_context(Envoy(None, host, **options))

    def serving(self, config: Json, host: Any = NEWEST, **clusters: int) -> Any:
        """With no matcher, as the floor filter and the released module have none."""
        return self.envoy([wasm_filter(config, host.holds)], host, "-", **clusters)

    @cached_property
    def main(self) -> Any:
        return self.serving(main_config())

    @cached_property
    def unheld(self) -> Any:
        return self.serving(main_config(), Host("ENVOY", holds=False))

    @cached_property
    def oldest(self) -> Any:
        return self.serving(main_config(), Host("OLDEST_ENVOY"))

    @cached_property
    def rendered(self) -> Any:
        return self.envoy([rendered_filter(issuing(endpoints=USUAL_ENDPOINTS))])

    @cached_property
    def plain(self) -> Any:
        return self.envoy([])

    @cached_property
    def token_body(self) -> str:
        return str(self.main.token("/HS256", "read").body.decode())

    @cached_property
    def floor(self) -> Any:
        return self.envoy([wasm_filter(self.token_body, module=".tools/floor.wasm")])

    @cached_property
    def etcd(self) -> int:
        with on_core(LOAD_CORE):
            return int(self.stack.enter_context(Etcd()).port)

    @cached_property
    def django(self) -> int:
        folder = self.stack.enter_context(tempfile.TemporaryDirectory())
        env = {"DATABASE": f"{folder}/db", "SECRET": SECRET}
        return self.gunicorn(
            ["--preload", "django_server"], ROOT / "tests/e2e/harness", env, LOAD_CORE
        )

    def gunicorn(self, arguments: list[str], folder: Path, env: dict[str, str], core: int) -> int:
        port = free_port()
        command = [sys.executable, "-m", "gunicorn", "--no-control-socket", "--log-level=warning"]
        command += ["-k", "gthread", "-b", f"127.0.0.1:{port}", *arguments]
        self.stack.enter_context(running(command, core, cwd=folder, env=os.environ | env))

        def is_up() -> bool:
            try:
                return bool(send(port, "GET", "/"))
            except OSError:
                return False

        eventually(is_up, 60)
        return int(port)

    def authlib(self, algorithm: str) -> Contestant:
        env = {
            "ALGORITHM": algorithm,
            "KEY": pem(algorithm),
            "SECRET": SECRET,
            "ISSUER": ISSUER,
            "AUTHLIB_INSECURE_TRANSPORT": "1",
        }
        port = self.gunicorn(["authlib_server"], HERE, env, SERVER_CORE)
        return Load(port, post("/token"), "access_token", is_signed(algorithm), connections=4)

    def lua(self) -> Contestant:
        source = {"inline_string": (HERE / "reshape.lua").read_text()}
        typed = {"@type": TYPES + "filters.http.lua.v3.Lua", "default_source_code": source}
        return reshaping(self.envoy([{"name": "lua", "typed_config": typed}]), "/reshape")

    def during_flood(self) -> Contestant:
        wrong = post("/HS256", LOGIN.replace(SECRET, "wrong"))
        guesses = Load(self.main, wrong, '"error"', connections=1)

        def turn(_seconds: float) -> Sample:
            # The pause lets the flood spend the burst that a quiet worker is allowed.
            with running(guesses.command(60), LOAD_CORE) as flood:
                time.sleep(0.7)
                sample = proxying(self.main)(FLOOD_SECONDS)
                if flood.poll() is not None:
                    raise RuntimeError("the flood stopped")
            return sample

        return turn

    def calling(self, envoy: Any) -> Contestant:
        token = self.main.token("/ES256", "read").json["access_token"]
        call = (
            f"GET /guarded/orders HTTP/1.1\r\nhost: bench\r\nauthorization: Bearer {token}\r\n\r\n"
        )
        return Load(envoy, call, check=UPSTREAM.__eq__)

    def jwt_authn(self) -> Contestant:
        headers = [{"header_name": "x-user", "claim_name": "sub"}]
        verifier = jwt_authn(
            ISSUER, jwks("ES256"), forward=True, jwt_cache_config={}, claim_to_headers=headers
        )
        return self.calling(self.envoy([verifier]))

    def introspecting(self) -> Contestant:
        port = free_port()
        answer = '{"active":true,"sub":"ada","scope":"read"}'
        self.stack.enter_context(running([LOAD, "serve", str(port), answer], LOAD_CORE))
        server = {"cluster": "sso", "url": "http://sso/", "client_id": "a", "client_secret": "b"}
        config = {
            "trusted_issuers": {"sso": {"issuer": "sso", "introspection": server}},
            "endpoints": [GUARD | {"audience": "a", "issuers": "sso"}],
        }
        call = f"GET /guarded/orders HTTP/1.1\r\nhost: bench\r\nauthorization: Bearer {'t' * 40}\r\n\r\n"
        return Load(self.serving(config, sso=port), call, check=UPSTREAM.__eq__)

    def federated(self) -> Contestant:
        config = issuing(
            trusted_issuers={"cluster": {"issuer": "cluster", "jwks": jwks("RS256")}},
            clients=[
                {
                    "id": "job",
                    "federated": {"issuer": "cluster", "subject": "job"},
                    "roles": ["read"],
                }
            ],
        )
        assertion = signed(
            "RS256", iss="cluster", sub="job", aud=ISSUER, exp=int(time.time()) + 7200
        )
        form = f"{GRANT}&client_assertion_type={JWT_BEARER}&client_assertion={assertion}"
        return Load(
            self.serving(config), post("/token", form, client=None), check=is_signed("HS256")
        )

    def refreshing(self, envoy: Any, families: int = 0) -> Contestant:
        if families:
            Load(envoy, post("/token", LOGIN))(120, families)
        refresh = post("/token", "grant_type=refresh_token&refresh_token={}")
        return Load(envoy, post("/token", LOGIN), check=is_signed("HS256"), refresh=refresh)

    def on_etcd(self, module: str) -> Contestant:
        config = service(store={"type": "etcd", "cluster": "etcd"})
        load = self.refreshing(self.envoy([wasm_filter(config, module=module)], etcd=self.etcd))
        # Each connection's first request is a login, which must be a small part of the turn.
        return lambda _: load(1)

    def before_django(self, filters: list[Json]) -> Contestant:
        envoy = self.envoy(filters, upstream=self.django)
        return Load(envoy, post("/o/token/"), "access_token", connections=4)

    def everyone(self) -> dict[str, Callable[[], Contestant]]:
        """What makes each contestant."""
        reusing = issuing(
            endpoints=[{"path": "/o/token/", "mode": "rewrite", "upstream": {"reuse": "10m"}}]
        )
        return {
            "plain": lambda: proxying(self.plain),
            "matched": lambda: proxying(self.rendered),
            "other": lambda: proxying(self.main),
            "flooded": self.during_flood,
            "calm": lambda: lambda _: proxying(self.main)(FLOOD_SECONDS),
            "reshape": lambda: reshaping(self.main, "/reshape"),
            "enforce": lambda: reshaping(self.main, "/enforce"),
            "reshape floor": lambda: Load(self.floor, post("/reshape"), check=UPSTREAM.__eq__),
            "lua": self.lua,
            "upstream.reuse": lambda: Load(
                self.main, post("/kept"), check=lambda it: it["accessToken"] == UPSTREAM_TOKEN
            ),
            "django": lambda: self.before_django([]),
            "django reused": lambda: self.before_django([wasm_filter(reusing)]),
            # The buffer filter makes Envoy read the POST, as the filter must.
            "direct": lambda: Load(self.envoy([BUFFER], direct=self.token_body), post("/direct")),
            "HS256 floor": lambda: issuing_at(self.floor, "HS256"),
            **{name: partial(lambda it: issuing_at(self.main, it), name) for name in ALGORITHMS},
            # Two that run at once need an Envoy each.
            "HS256 twin": lambda: issuing_at(self.serving(main_config()), "HS256"),
            "token.reuse": lambda: Load(self.main, post("/again"), check=is_signed("RS256")),
            "unheld": lambda: issuing_at(self.unheld, "HS256"),
            "held alone": lambda: issuing_at(self.main, "HS256", 1),
            "unheld alone": lambda: issuing_at(self.unheld, "HS256", 1),
            "federated": self.federated,
            "openssl": lambda: openssl_rsa,
            "ES256 in Wasm": lambda: issuing_at(self.oldest, "ES256", 4),
            "RS256 in Wasm": lambda: issuing_at(self.oldest, "RS256", 4),
            "many": lambda: Load(
                self.serving(with_clients(10_000)), post("/token"), check=is_signed("HS256")
            ),
            "few": lambda: Load(
                self.serving(with_clients(10)), post("/token"), check=is_signed("HS256")
            ),
            "unguarded": lambda: self.calling(self.plain),
            "guard": lambda: self.calling(self.main),
            "introspected": self.introspecting,
            "jwt_authn": self.jwt_authn,
            "empty": lambda: self.refreshing(self.serving(service())),
            "full": lambda: self.refreshing(self.serving(service()), CAPACITY * 98 // 100),
            "etcd": lambda: self.on_etcd("dist/tokenwright.wasm"),
            "etcd released": lambda: self.on_etcd(
                os.environ["RELEASED"] + "/dist/tokenwright.wasm"
            ),
            "Authlib HS256": lambda: self.authlib("HS256"),
        }


def proxying(envoy: Any) -> Contestant:
    return Load(envoy, post("/api/items"), check=UPSTREAM.__eq__)


def reshaping(envoy: Any, path: str) -> Contestant:
    return Load(envoy, post(path), check=RESHAPED.__eq__)


def issuing_at(envoy: Any, algorithm: str, connections: int = 32) -> Contestant:
    return Load(envoy, post(f"/{algorithm}"), check=is_signed(algorithm), connections=connections)
