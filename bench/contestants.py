"""The servers under test, and the load that each gets."""

import json
import os
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import jwt

import warm_keycloak
from harness import (
    BUFFER,
    NEWEST,
    ROOT,
    SECRET,
    Envoy,
    Etcd,
    Host,
    composite_filter,
    dpop,
    eventually,
    free_port,
    issuing,
    jwks,
    pem,
    private_key,
    rendered_manager,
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
    ROUNDS,
    SERVER_CORE,
    Load,
    Sample,
    on_core,
    openssl_rsa,
    post,
    running,
)
from workloads import (
    ALGORITHMS,
    CAPACITY,
    ENDINGS,
    FLOOD_SECONDS,
    GUARD,
    ISSUER,
    JWT_BEARER,
    LOGIN,
    MANY_TOKENS,
    PROOFS_PER_TURN,
    UPSTREAM,
    UPSTREAM_TOKEN,
    USUAL_ENDPOINTS,
    Contestant,
    Json,
    api_call,
    is_signed,
    issuing_at,
    main_config,
    proxying,
    reshaping,
    reusing,
    with_clients,
)

HERE = Path(__file__).parent


class Field:
    """Starts each server when it is first needed, all on one core, and stops them when `stack` closes."""

    def __init__(self, stack: ExitStack) -> None:
        self.stack = stack
        self.upstream = free_port()
        body = json.dumps(UPSTREAM, separators=(",", ":"))
        stack.enter_context(running([LOAD, "serve", str(self.upstream), body], LOAD_CORE))

    def envoy(
        self,
        filters: list[Json],
        host: Any = NEWEST,
        direct: str = "-",
        routes: Sequence[Json] = (),
        **clusters: int,
    ) -> Any:
        """`routes` go in place of the one route to the upstream."""
        own: list[Json] = [
            {
                "match": {"path": path},
                "direct_response": {"status": 200, "body": {"inline_string": body}},
            }
            for path, body in [("/ready", "ready"), ("/direct", direct)]
        ]
        own += routes or [{"match": {"prefix": "/"}, "route": {"cluster": "upstream"}}]
        manager = {
            "route_config": {"virtual_hosts": [{"name": "all", "domains": ["*"], "routes": own}]}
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
        return self.envoy([wasm_filter(config, host.holds)], host, "-", (), **clusters)

    @cached_property
    def main(self) -> Any:
        return self.serving(main_config())

    @cached_property
    def unheld(self) -> Any:
        return self.serving(main_config(), Host("ENVOY", holds=False))

    @cached_property
    def oldest(self) -> Any:
        return self.serving(main_config(), Host("OLDEST_ENVOY"))

    def rendered(self, endpoints: list[Json], has_filter: bool = True) -> Any:
        """The filter and routes of `render envoy`. Without the filter, it has the same upstream routes."""
        config = main_config() | {"endpoints": endpoints}
        manager = rendered_manager(config, *[] if has_filter else ["--all-traffic"])
        [host] = manager["route_config"]["virtual_hosts"]
        for route in host["routes"]:
            route["route"]["cluster"] = "upstream"
        return self.envoy(manager["http_filters"][:1] if has_filter else [], routes=host["routes"])

    @cached_property
    def unaudited(self) -> Any:
        return self.serving(main_config() | {"audit": False})

    @cached_property
    def keycloak(self) -> int:
        return warm_keycloak.start_warm(self.stack)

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
        return Load(envoy, api_call(token), check=UPSTREAM.__eq__)

    def calling_own(self, changes: Json) -> Contestant:
        """With a user's token from the same Envoy, whose configuration has these changes."""
        config = main_config() | changes
        envoy = self.serving(config | {"users": service()["users"]})
        token = envoy.token("/ES256", "read", "ada").json["access_token"]
        return Load(envoy, api_call(token), check=UPSTREAM.__eq__)

    def calling_with_many(self, count: int) -> Contestant:
        """With `count` different tokens of 1.2 KB, all of which the guard has seen."""
        key, expiry = private_key("ES256"), int(time.time()) + 7200
        claims = {"iss": "sso", "aud": "a", "exp": expiry, "scope": "read", "more": "x" * 700}
        tokens = [
            jwt.encode(claims | {"sub": f"user-{n}"}, key, "ES256", {"kid": "ES256"})
            for n in range(count)
        ]
        file = Path(self.stack.enter_context(tempfile.TemporaryDirectory())) / "requests"
        file.write_text("\0".join(api_call(tokens[n % count]) for n in range(MANY_TOKENS)))
        config = {
            "trusted_issuers": {"sso": {"issuer": "sso", "jwks": jwks("ES256")}},
            "endpoints": [GUARD | {"audience": "a", "issuers": "sso"}],
        }
        load = Load(self.serving(config), f"@{file}", check=UPSTREAM.__eq__)
        load(120, MANY_TOKENS)
        return load

    def calling_with_proofs(self) -> Contestant:
        """Every call has a proof of its own. All are signed beforehand, and last a minute."""
        envoy = self.serving(main_config() | {"token": {"binding": "dpop"}})
        login = dpop.for_login("https://auth.example.com/ES256")
        token = envoy.token("/ES256", "read", headers=login).json["access_token"]
        folder, files = Path(self.stack.enter_context(tempfile.TemporaryDirectory())), []
        for turn in range(ROUNDS + 1):
            proofs = (
                dpop.proof("GET", "http://bench/guarded/orders", token)
                for _ in range(PROOFS_PER_TURN)
            )
            files.append(folder / str(turn))
            files[-1].write_text("\0".join(api_call(token, it) for it in proofs))
        return lambda seconds: Load(envoy, f"@{files.pop(0)}", check=UPSTREAM.__eq__)(seconds)

    def jwt_authn(self, caches: bool = True) -> Contestant:
        headers = [{"header_name": "x-user", "claim_name": "sub"}]
        cache: Json = {"jwt_cache_config": {}} if caches else {}
        verifier = jwt_authn(ISSUER, jwks("ES256"), forward=True, claim_to_headers=headers, **cache)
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
        return Load(self.serving(config, sso=port), api_call("t" * 40), check=UPSTREAM.__eq__)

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
        return {
            "plain": lambda: proxying(self.plain),
            "matched": lambda: proxying(self.rendered(USUAL_ENDPOINTS)),
            "composite": lambda: proxying(
                self.envoy([composite_filter(issuing(endpoints=USUAL_ENDPOINTS))])
            ),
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
            "django reused": lambda: self.before_django([reusing("/o/token/")]),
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
            "rendered guard": lambda: self.calling(self.rendered([GUARD])),
            "rendered routes": lambda: self.calling(self.rendered([GUARD], has_filter=False)),
            "unaudited guard": lambda: self.calling(self.unaudited),
            "unaudited HS256": lambda: issuing_at(self.unaudited, "HS256"),
            "guard with endings": lambda: self.calling_own(ENDINGS),
            "guard without": lambda: self.calling_own({}),
            "many tokens": lambda: self.calling_with_many(MANY_TOKENS),
            "one token": lambda: self.calling_with_many(1),
            "introspected": self.introspecting,
            "jwt_authn": self.jwt_authn,
            "jwt_authn uncached": lambda: self.jwt_authn(caches=False),
            "DPoP": self.calling_with_proofs,
            "empty": lambda: self.refreshing(self.serving(service())),
            "full": lambda: self.refreshing(self.serving(service()), CAPACITY * 98 // 100),
            "etcd": lambda: self.on_etcd("dist/tokenwright.wasm"),
            "etcd released": lambda: self.on_etcd(
                os.environ["RELEASED"] + "/dist/tokenwright.wasm"
            ),
            "Authlib HS256": lambda: self.authlib("HS256"),
            "Keycloak": lambda: warm_keycloak.logins(self.keycloak),
            "Keycloak proxied": lambda: warm_keycloak.logins(
                self.envoy([], upstream=self.keycloak)
            ),
            "Keycloak reused": lambda: warm_keycloak.logins(
                self.envoy([reusing(warm_keycloak.TOKEN_PATH)], upstream=self.keycloak)
            ),
        }
