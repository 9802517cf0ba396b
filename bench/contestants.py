"""The servers under test, and the load that each gets."""

import json
import os
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import argon2
import jwt

from harness import (
    NEWEST,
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
    send,
    service,
)
from harness.control_planes import jwt_authn
from measure import LOAD, LOAD_CORE, SERVER_CORE, Load, Sample, on_core, openssl_rsa, post, running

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
GUARD = {
    "path": "/api/**",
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
        ],
    }


def is_signed(algorithm: str) -> Callable[[Json], bool]:
    key = pem(algorithm) if algorithm == "HS256" else private_key(algorithm).public_key()
    return lambda body: (
        jwt.decode(body["access_token"], key, [algorithm], audience=ISSUER)["scope"] == "read"
    )


class Field:
    """Starts servers, all on one core, and stops them when `stack` closes."""

    def __init__(self, stack: ExitStack) -> None:
        self.stack = stack
        self.upstream = free_port()
        stack.enter_context(
            running(
                [LOAD, "serve", str(self.upstream), json.dumps(UPSTREAM, separators=(",", ":"))],
                LOAD_CORE,
            )
        )

    def envoy(
        self,
        config: Json | None,
        host: Any = NEWEST,
        direct: str = "",
        etcd: int = 0,
        **options: Any,
    ) -> Any:
        routes = [
            {
                "match": {"path": path},
                "direct_response": {"status": 200, "body": {"inline_string": body}},
            }
            for path, body in [("/ready", "ready"), ("/direct", direct or "-")]
        ]
        routes.append({"match": {"prefix": "/"}, "route": {"cluster": "upstream"}})
        manager = {
            "route_config": {"virtual_hosts": [{"name": "all", "domains": ["*"], "routes": routes}]}
        }
        clusters = {"upstream": self.upstream} | ({"etcd": etcd} if etcd else {})
        with on_core(SERVER_CORE):
            return self.stack.enter_context(
                Envoy(config, host, manager=manager, clusters=clusters, **options)
            )

    def proxying_and_issuing(self) -> dict[str, Contestant]:
        main, oldest = self.envoy(main_config()), self.envoy(main_config(), Host("OLDEST_ENVOY"))
        plain = self.envoy(None, filters=[], direct=main.token("/HS256", "read").body.decode())
        source = {"inline_string": (HERE / "reshape.lua").read_text()}
        typed = {
            "@type": "type.googleapis.com/envoy.extensions.filters.http.lua.v3.Lua",
            "default_source_code": source,
        }
        lua = self.envoy(None, filters=[{"name": "lua", "typed_config": typed}])
        few, many = self.envoy(with_clients(10)), self.envoy(with_clients(10_000))
        other = Load(main.port, post("/api/orders"), check=UPSTREAM.__eq__)
        guesses = Load(
            main.port, post("/HS256", LOGIN.replace(SECRET, "wrong")), '"error"', connections=1
        )

        def during_flood(_seconds: float) -> Sample:
            # The pause lets the flood spend the burst that a quiet worker is allowed.
            with running(guesses.command(60), LOAD_CORE) as flood:
                time.sleep(0.7)
                sample = other(FLOOD_SECONDS)
                if flood.poll() is not None:
                    raise RuntimeError("the flood stopped")
            return sample

        return {
            "flooded": during_flood,
            "calm": lambda _: other(FLOOD_SECONDS),
            "other": other,
            "plain": Load(plain.port, post("/api/orders"), check=UPSTREAM.__eq__),
            "reshape": Load(main.port, post("/reshape"), check=RESHAPED.__eq__),
            "lua": Load(lua.port, post("/reshape"), check=RESHAPED.__eq__),
            "enforce": Load(main.port, post("/enforce"), check=RESHAPED.__eq__),
            # With a body, Envoy would answer before reading it and close the connection.
            "direct": Load(plain.port, post("/direct", "")),
            **{
                name: Load(main.port, post(f"/{name}"), check=is_signed(name))
                for name in ALGORITHMS
            },
            "openssl": openssl_rsa,
            **{
                f"{name} in Wasm": Load(
                    oldest.port, post(f"/{name}"), check=is_signed(name), connections=4
                )
                for name in ("ES256", "RS256")
            },
            "few": Load(few.port, post("/token"), check=is_signed("HS256")),
            "many": Load(many.port, post("/token"), check=is_signed("HS256")),
        }

    def guarding(self) -> dict[str, Contestant]:
        config = issuing(keys=[{"id": "ES256", "algorithm": "ES256", "key": pem("ES256")}])
        config["endpoints"].append(GUARD)
        guard = self.envoy(config)
        token = guard.token(scope="read").json["access_token"]
        verifier = jwt_authn(
            ISSUER,
            jwks("ES256"),
            forward=True,
            jwt_cache_config={},
            claim_to_headers=[{"header_name": "x-user", "claim_name": "sub"}],
        )
        call = f"GET /api/orders HTTP/1.1\r\nhost: bench\r\nauthorization: Bearer {token}\r\n\r\n"
        servers = {
            "guard": guard,
            "jwt_authn": self.envoy(None, filters=[verifier]),
            "unguarded": self.envoy(None, filters=[]),
        }
        return {name: Load(it.port, call, check=UPSTREAM.__eq__) for name, it in servers.items()}

    def refreshing(self) -> dict[str, Contestant]:
        with on_core(LOAD_CORE):
            etcd = self.stack.enter_context(Etcd())
        empty, full = self.envoy(service()), self.envoy(service())
        fleet = self.envoy(service(store={"type": "etcd", "cluster": "etcd"}), etcd=etcd.port)
        Load(full.port, post("/token", LOGIN))(120, CAPACITY * 98 // 100)
        refresh = post("/token", "grant_type=refresh_token&refresh_token={}")
        return {
            name: Load(envoy.port, post("/token", LOGIN), check=is_signed("HS256"), refresh=refresh)
            for name, envoy in [("empty", empty), ("full", full), ("etcd", fleet)]
        }

    def authlib(self, algorithm: str) -> Contestant:
        port = free_port()
        env = {
            "ALGORITHM": algorithm,
            "KEY": pem(algorithm),
            "SECRET": SECRET,
            "ISSUER": ISSUER,
            "AUTHLIB_INSECURE_TRANSPORT": "1",
        }
        command = [
            sys.executable,
            "-m",
            "gunicorn",
            "--no-control-socket",
            "--log-level=warning",
            "-k",
            "gthread",
            "-b",
            f"127.0.0.1:{port}",
            "authlib_server",
        ]
        self.stack.enter_context(running(command, SERVER_CORE, cwd=HERE, env=os.environ | env))

        def is_up() -> bool:
            try:
                return bool(send(port, "GET", "/"))
            except OSError:
                return False

        eventually(is_up, 30)
        return Load(port, post("/token"), "access_token", is_signed(algorithm), connections=4)

    def everyone(self) -> dict[str, Contestant]:
        peers = {f"Authlib {name}": self.authlib(name) for name in ("HS256", "ES256")}
        return self.proxying_and_issuing() | self.guarding() | self.refreshing() | peers
