"""Filters that users put around ours, and that wait."""

import contextlib
import time

from .envoy import TYPES
from .upstream import Answer, Upstream

RETRIES = {"retry_policy": {"retry_on": "reset,5xx", "num_retries": 3}}


def _filter(name, kind, **settings):
    return {"name": name, "typed_config": {"@type": TYPES + "filters.http." + kind, **settings}}


def ext_authz(name="authz"):
    """Waits for the cluster `slow` before a request goes on."""
    server = {"uri": "http://slow", "cluster": "slow", "timeout": "5s"}
    return _filter(name, "ext_authz.v3.ExtAuthz", http_service={"server_uri": server})


def response_waiter(name="waiter"):
    """Waits for the cluster `slow` before a response goes on."""
    code = """function envoy_on_response(handle)
      handle:httpCall("slow", {[":method"]="GET", [":path"]="/", [":authority"]="slow"}, "", 5000)
    end"""
    return _filter(name, "lua.v3.Lua", default_source_code={"inline_string": code})


def cors():
    """The filter, and the virtual host's settings for it."""
    policy = {
        "@type": TYPES + "filters.http.cors.v3.CorsPolicy",
        "allow_origin_string_match": [{"exact": "https://app.example"}],
        "allow_methods": "POST",
        "allow_headers": "authorization",
    }
    return _filter("cors", "cors.v3.Cors"), {"typed_per_filter_config": {"cors": policy}}


@contextlib.contextmanager
def slow_server(folder, delay=0.02):
    """It says 200 after its `delay`, which a test may change."""

    def answer(_seen):
        time.sleep(server.delay)
        return Answer()

    server = Upstream(folder / "slow.sock")
    server.delay, server.answer = delay, answer
    try:
        yield server
    finally:
        server.stop()


def chunk_rewriter():
    """Writes each chunk back as it is, which also sets content-length to that chunk's size."""
    code = """function envoy_on_request(handle)
      for chunk in handle:bodyChunks() do
        if chunk:length() > 0 then chunk:setBytes(chunk:getBytes(0, chunk:length())) end
      end
    end"""
    return _filter("chunks", "lua.v3.Lua", default_source_code={"inline_string": code})
