"""The module's size, its load time and its memory."""

import statistics
import time
from typing import Any

from contestants import with_clients
from harness import ROOT, Envoy, issuing
from measure import Load, post

Row = tuple[str, str, str]


def started(config: Any, workers: int = 1) -> tuple[float, float]:
    """Seconds until Envoy serves, and its MB once every worker has served."""
    start = time.monotonic()
    with Envoy(config, filters=None if config else [], workers=workers) as envoy:
        elapsed = time.monotonic() - start
        for _ in range(200 * workers):
            envoy.token(headers={"x-route": "direct"})
        return elapsed, envoy.memory


def measure() -> list[Row]:
    (bare_time, bare_one), (_, bare_five) = started(None), started(None, 5)
    (time_one, one), (_, five) = started(issuing()), started(issuing(), 5)
    per_worker = ((five - one) - (bare_five - bare_one)) / 4

    # Two workers, to get through the million sooner.
    with Envoy(issuing(), workers=2) as envoy:
        load = Load(envoy.port, post("/token"))
        load(60, 50_000)
        before = envoy.memory
        load(600, 1_000_000)
        growth = envoy.memory - before
        updates = []
        for config in [with_clients(10_000)] * 3:
            start = time.monotonic()
            envoy.update(config)
            updates.append(time.monotonic() - start)

    size = (ROOT / "dist/tokenwright.wasm").stat().st_size
    return [
        ("The module's size", f"{size / 1e6:.2f} MB", "1.5 MB at most"),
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
        ("Growth over a million tokens", f"{growth:.1f} MB", "level"),
    ]
