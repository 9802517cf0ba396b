"""Each crossing of the VM's boundary on the main paths, from Envoy's trace log.

Crossings are most of what the filter costs. Add one to these lists only if it is worth that.
"""

import re
import socket
from http.client import HTTPResponse

import pytest

from harness import (
    Answer,
    Envoy,
    eventually,
    free_port,
    issuing,
    raw_post,
    rendered_filter,
    wasm_filter,
)
from harness.envoy import with_filters

GUARD = {"path": "/api/**", "mode": "guard", "forward": {"headers": {"x-user": "sub"}}}
CONFIG = issuing(
    endpoints=[
        {"path": "/token", "mode": "issue"},
        {"path": "/reshape", "mode": "rewrite", "enforce_scope": False},
        {"path": "/cached", "mode": "rewrite", "upstream": {"reuse": "10m"}},
        GUARD,
    ]
)
TOKEN = {"access_token": "theirs", "expires_in": 3600, "scope": "read"}
BODY = "grant_type=client_credentials&scope=read"

# A name that starts with `on_` is Envoy entering the VM. Any other is a call from the VM to Envoy.
START = "on_context_create on_request_headers"
READ_HEADERS = "get_header_map_pairs on_memory_allocate"
READ_BODY = "get_buffer_bytes on_memory_allocate"
CLOCK, AUDIT = "get_current_time_nanoseconds", "set_property"
SET_HEADER, WRITE_BODY = "replace_header_map_value", "set_buffer_bytes"
# Over HTTP/1, Envoy gives the end of a body a callback of its own.
REQUEST = f"{START} {READ_HEADERS} on_request_body on_request_body {READ_BODY}"
LOCAL_REPLY = f"send_local_response on_response_headers {READ_HEADERS} on_response_body on_delete"
UNTOUCHED_RESPONSE = "on_response_headers on_response_body on_response_body on_delete"
GUARDED = f"{START} {READ_HEADERS} {CLOCK} {AUDIT} {SET_HEADER}"

CROSSINGS = {
    "/token": f"{REQUEST} {CLOCK} {AUDIT} {LOCAL_REPLY}",
    "/reshape": f"""{REQUEST} {SET_HEADER} {SET_HEADER} {AUDIT}
        on_response_headers {READ_HEADERS} on_response_body {READ_BODY} {AUDIT}
        {SET_HEADER} {SET_HEADER} {SET_HEADER} {WRITE_BODY} on_response_body on_delete""",
    "/cached": f"{REQUEST} get_property get_property {CLOCK} {AUDIT} {LOCAL_REPLY}",
    "/api/orders": f"{GUARDED} {UNTOUCHED_RESPONSE}",
    "/other": f"{START} get_header_map_value on_memory_allocate get_property {UNTOUCHED_RESPONSE}",
}


@pytest.fixture(scope="module")
def envoy():
    """It has further listeners, on its `ports`."""
    filters = {
        "no audit": wasm_filter(CONFIG | {"audit": False}),
        "guards alone": rendered_filter(CONFIG | {"endpoints": [GUARD]}),
    }
    ports = {name: free_port() for name in filters}

    def front(plain):
        return [with_filters(plain, ports[name], [it]) for name, it in filters.items()]

    with Envoy(CONFIG, flags=["--component-log-level", "wasm:trace"], front=front) as envoy:
        envoy.upstream.answer = Answer(TOKEN)
        envoy.ports = ports
        yield envoy


def streams_in(log):
    """Each stream's crossings, without those of the worker's timer, which requests share."""
    names = " ".join(re.findall(r"\[(?:host->vm|vm->host)\] (?:\w+\.)?(?:proxy_)?(\w+)\(", log))
    names = names.replace(f"{CLOCK} set_tick_period_milliseconds ", "")
    return [it.split() for it in re.findall(r"on_context_create .*?on_delete", names)]


def crossings(envoy, port, path):
    """Those of a request at a worker that is busy enough to add up its counters."""
    request = raw_post(path, BODY)
    if path in ("/api/orders", "/other"):
        token = envoy.token(scope="read").json["access_token"]
        request = (
            f"GET {path} HTTP/1.1\r\nhost: a\r\nauthorization: Bearer {token}\r\n\r\n".encode()
        )
    start = len(envoy.log)
    with socket.create_connection(("127.0.0.1", port)) as sock:
        for _ in range(120):
            # In one packet, so that the body comes in one callback.
            sock.sendall(request)
            response = HTTPResponse(sock)
            response.begin()
            assert response.status == 200 and response.read()
    eventually(lambda: len(streams_in(envoy.log[start:])) >= 120)
    # The log lags, so the first may be an earlier request. Some also fill a cache or meet a tick.
    return min(streams_in(envoy.log[start:])[-100:], key=len)


@pytest.mark.parametrize("path", CROSSINGS)
def test_a_warm_request_makes_just_these_crossings(envoy, path):
    assert crossings(envoy, envoy.port, path) == CROSSINGS[path].split()


@pytest.mark.parametrize("path", ["/token", "/reshape", "/api/orders"])
def test_without_the_audit_record_no_filter_state_is_set(envoy, path):
    expected = [it for it in CROSSINGS[path].split() if it != AUDIT]
    assert crossings(envoy, envoy.ports["no audit"], path) == expected


def test_guards_alone_are_rendered_to_see_no_response(envoy):
    expected = f"{GUARDED} on_delete".split()
    assert crossings(envoy, envoy.ports["guards alone"], "/api/orders") == expected
