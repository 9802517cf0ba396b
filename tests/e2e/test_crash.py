"""What a crash of the VM means on each host, with a module that is made to crash."""

import collections
import re
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import (
    ROOT,
    Envoy,
    EnvoyGateway,
    Host,
    IstioSidecar,
    Wire,
    composite_filter,
    eventually,
    rendered_filter,
    service,
)

CONFIG = service(token={"format": "opaque"})
CONFIG["endpoints"] += [
    {"path": "/api", "mode": "guard"},
    {"path": "/theirs", "mode": "rewrite"},
]
OLDEST = Host("OLDEST_ENVOY")


@pytest.fixture(scope="module")
def fragile(tmp_path_factory):
    """It gives a request's trailers to the SDK's `on_vm_start`, which panics for a stream."""
    module = (ROOT / "dist/tokenwright.wasm").read_bytes()
    own, other = b"proxy_on_request_trailers", b"proxy_on_vm_start"
    # An export is its name, a zero for a function, and that function's index in LEB128.
    entry = {
        name: own + re.search(name + rb"(\x00[\x80-\xff]*[\x00-\x7f])", module)[1]
        for name in (own, other)
    }
    assert len(entry[own]) == len(entry[other]) and module.count(entry[own]) == 1
    path = tmp_path_factory.mktemp("crash") / "fragile.wasm"
    path.write_bytes(module.replace(entry[own], entry[other]))
    return path


HOSTS = {
    "envoy": (lambda: Envoy(None, filters=[rendered_filter(CONFIG)]), True),
    "composite-oldest": (lambda: Envoy(None, OLDEST, filters=[composite_filter(CONFIG)]), True),
    "envoyfilter": (lambda: IstioSidecar(CONFIG, target="envoyfilter", render=["--pull"]), True),
    "trafficextension": (lambda: IstioSidecar(CONFIG, target="trafficextension"), True),
    "wasmplugin-reload": (lambda: IstioSidecar(CONFIG, OLDEST, render=["--reload"]), True),
    "wasmplugin": (lambda: IstioSidecar(CONFIG), False),
    "envoy-gateway": (lambda: EnvoyGateway(CONFIG), False),
}


@pytest.mark.parametrize("name", HOSTS)
def test_nothing_passes_unchecked_after_a_crash_and_a_reload_keeps_the_store(name, fragile):
    make, reloads = HOSTS[name]
    envoy = make()
    envoy.may_trap = True
    envoy.use_module(fragile)
    with envoy, ThreadPoolExecutor(4) as pool:
        token = envoy.token().json["access_token"]

        def intrude(deadline):
            statuses = collections.Counter()
            while time.monotonic() < deadline:
                statuses["api", envoy.send("GET", "/api").status] += 1
                statuses["admin", envoy.token("/theirs", "admin").status] += 1
            return statuses

        # A second crash follows the first reload closely, so that the backoff is met.
        statuses = collections.Counter()
        for _ in range(2):
            crash = envoy.post("/token", "a=b", wire=Wire(http2=True, trailers=True))
            assert crash.status == 503 and "panicked" in envoy.log
            statuses += sum(pool.map(intrude, [time.monotonic() + 0.3] * 4), collections.Counter())
            if reloads:
                # Under Istio these are two copies of the filter, and each has a backoff of its own.
                eventually(lambda: envoy.send("GET", "/api").status == 401)
                eventually(lambda: envoy.token("/theirs", "admin").status == 400)
        assert statuses["api", 503] and statuses["admin", 503]
        assert set(statuses) <= {("api", 401), ("api", 503), ("admin", 400), ("admin", 503)}
        assert [it for it in envoy.upstream.requests if it.target != "/token"] == []
        if not reloads:
            time.sleep(2)
        assert envoy.call("/api", token).status == (200 if reloads else 503)
        assert envoy.log.count("Function: proxy_") == (2 if reloads else 1)
