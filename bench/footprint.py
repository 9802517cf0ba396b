"""The module's size, its load time and its memory."""

import statistics
import time
from typing import Any

from harness import ROOT, Envoy, free_port, issuing
from measure import LOAD, LOAD_CORE, Load, post, running
from workloads import with_clients

Row = tuple[str, str, str]


def started(config: Any, workers: int = 1) -> tuple[float, float]:
    """Seconds until Envoy serves, and its MB once every worker has served."""
    start = time.monotonic()
    with Envoy(config, filters=None if config else [], workers=workers) as envoy:
        elapsed = time.monotonic() - start
        for _ in range(200 * workers):
            envoy.token(headers={"x-route": "direct"})
        return elapsed, envoy.memory


def growth(load: Load, envoy: Any) -> str:
    """Over a million requests, once the caches are full."""
    load(60, 100_000)
    before = envoy.memory
    load(600, 1_000_000)
    return f"{envoy.memory - before:.1f} MB"


def growth_under_junk() -> str:
    """Each token is new, and one for a server that says that none is active."""
    port = free_port()
    introspection = {"cluster": "sso", "url": "http://sso/", "client_id": "a", "client_secret": "b"}
    config = {
        "trusted_issuers": {"sso": {"issuer": "sso", "introspection": introspection}},
        "endpoints": [{"path": "/api/**", "mode": "guard", "audience": "a", "issuers": "sso"}],
    }
    call = "GET /api HTTP/1.1\r\nhost: bench\r\nauthorization: Bearer junk{n}\r\n\r\n"
    with (
        running([LOAD, "serve", str(port), '{"active":false}'], LOAD_CORE),
        Envoy(config, clusters={"sso": port}, workers=2) as envoy,
    ):
        return growth(Load(envoy, call, '"error"'), envoy)


def growth_under_reuse() -> list[str]:
    """Each request differs from all before it, so each token is kept and none is reused."""
    port = free_port()
    endpoints = [
        {"path": "/*/token", "mode": "issue", "token": {"reuse": "10m"}},
        {"path": "/*/theirs", "mode": "rewrite", "upstream": {"reuse": "10m"}},
    ]
    token = '{"access_token":"t","expires_in":3600,"scope":"read"}'
    with (
        running([LOAD, "serve", str(port), token], LOAD_CORE),
        Envoy(issuing(endpoints=endpoints), clusters={"upstream": port}) as envoy,
    ):
        return [growth(Load(envoy, post(f"/{{n}}/{name}")), envoy) for name in ("token", "theirs")]


def measure() -> list[Row]:
    (bare_time, bare_one), (_, bare_five) = started(None), started(None, 5)
    (time_one, one), (_, five) = started(issuing()), started(issuing(), 5)
    per_worker = ((five - one) - (bare_five - bare_one)) / 4

    with Envoy(issuing(), workers=2) as envoy:
        updates = []
        for config in [with_clients(10_000)] * 3:
            start = time.monotonic()
            envoy.update(config)
            updates.append(time.monotonic() - start)

    size = (ROOT / "dist/tokenwright.wasm").stat().st_size
    return [
        ("The module's size", f"{size / 1e6:.2f} MB", "1.6 MB at most"),
        ("Added to Envoy's start, on two cores", f"{time_one - bare_time:.1f} s", ""),
        (
            "An update to 10,000 clients, until it serves",
            f"{statistics.median(updates):.2f} s",
            "under 1 s",
        ),
        (
            "Extra memory with one worker, V8 and compiled code included",
            f"{one - bare_one:.0f} MB",
            "",
        ),
        ("Extra memory for each further worker", f"{per_worker:.1f} MB", "16 MB at most"),
        ("Growth over a million different junk tokens at a guard", growth_under_junk(), "level"),
        (
            "Growth over a million different requests with token.reuse, and with upstream.reuse",
            ", ".join(growth_under_reuse()),
            "level",
        ),
    ]
